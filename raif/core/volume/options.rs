// SPDX-License-Identifier: GPL-2.0

//! The mount options.

/// The mount options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// Make a new volume if every branch is empty.
    pub create: bool,
    /// Write without a majority of the branches.
    pub degraded: bool,
    /// Write nothing.
    pub read_only: bool,
    /// Share reads out among the copies.
    pub balance: bool,
    /// How long a branch may take to answer.
    pub timeout_seconds: u32,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            create: false,
            degraded: false,
            read_only: false,
            balance: true,
            timeout_seconds: 60,
        }
    }
}
