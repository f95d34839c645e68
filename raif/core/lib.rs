// SPDX-License-Identifier: GPL-2.0

//! Everything in RAIF that can be decided without the kernel.
//!
//! This source is compiled twice: into the module, and as a crate for raifctl and the simulation.
//! It reaches its surroundings through `crate::sys` (memory, locks, workers, arithmetic) and through
//! the traits in [`lower`] (the branches).

#![cfg_attr(not(MODULE), no_std)]
#![forbid(unsafe_code)]
#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[cfg(not(MODULE))]
extern crate std;

mod base;
pub mod branch;
pub mod control;
pub mod data;
pub mod format;
pub mod frontend;
pub mod jobs;
pub mod membership;
pub mod mount;
pub mod raiftab;
pub mod store;
pub mod upkeep;
pub mod volume;
pub mod witness;

pub use base::*;
