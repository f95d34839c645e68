// SPDX-License-Identifier: GPL-2.0

//! Everything in RAIF that can be decided without the kernel.
//!
//! This source is compiled twice: into the module, and as a crate for raifctl and the simulation.
//! It reaches its surroundings through `crate::sys` (memory, locks, workers, arithmetic) and through
//! the traits in [`lower`] (the branches).

#![cfg_attr(not(any(MODULE, test)), no_std)]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[cfg(not(MODULE))]
extern crate std;

/// The layers, from the bottom up. Each may import only those before it. The blank lines keep
/// rustfmt from sorting them.
#[path = ""]
mod layers {
    pub(crate) mod base;

    pub mod format;

    pub mod raiftab;

    pub mod branch;

    pub mod members;

    pub mod store;

    pub mod catalog;

    pub(crate) mod space;

    pub(crate) mod stripe;

    pub(crate) mod placement;

    pub(crate) mod file;

    pub(crate) mod namespace;

    pub(crate) mod view;

    pub(crate) mod sync;

    pub mod jobs;

    pub(crate) mod admin;

    pub mod volume;

    pub mod frontend;
}

pub use layers::base::*;
pub use layers::*;

#[cfg(not(MODULE))]
mod released;
#[cfg(not(MODULE))]
#[allow(deprecated)]
pub use released::{branch, control, data, format, membership, mount, store, upkeep, witness};

#[cfg(test)]
extern crate self as raif_core;
#[cfg(test)]
#[path = "tests/unit/mod.rs"]
mod unit;
