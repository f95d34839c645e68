// SPDX-License-Identifier: GPL-2.0

//! How often a file has been opened in about the last hour.

use crate::branch::SECOND;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The count loses a sixteenth in this time, so an open lasts an hour on average.
const STEP: u64 = 225 * SECOND;
/// One open, with room for fractions.
const ONE: u64 = 256;

/// A decaying count of opens in the low half, and its step of time in the high half.
#[derive(Default)]
pub struct Heat(AtomicU64);

fn count_at(word: u64, now: u64) -> u64 {
    let steps = (now / STEP).saturating_sub(word >> 32).min(400);
    (0..steps).fold(word & u64::from(u32::MAX), |count, _| count - count.div_ceil(16))
}

impl Heat {
    /// Counts an open at the monotonic time `now`.
    pub fn add(&self, now: u64) {
        let add =
            |word| Some(((now / STEP) << 32) | (count_at(word, now) + ONE).min(u32::MAX.into()));
        let _ = self.0.fetch_update(Relaxed, Relaxed, add);
    }

    /// The opens per hour.
    pub fn rate(&self, now: u64) -> u32 {
        ((count_at(self.0.load(Relaxed), now) + ONE / 2) / ONE) as u32
    }
}
