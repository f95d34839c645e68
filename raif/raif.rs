// SPDX-License-Identifier: GPL-2.0

//! RAIF: a stackable file system that gives each file its own RAID level.
//!
//! [`vfs`] wraps the kernel and holds all the unsafe code. The core decides what goes where on the
//! branches. [`fs`] joins the two.

#![deny(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]
#![deny(clippy::undocumented_unsafe_blocks)]

mod fs;
// The core is also a crate, whose public items serve raifctl and the simulation.
#[allow(dead_code, unreachable_pub, unused_imports)]
#[path = "core/lib.rs"]
mod raif_core;
mod vfs;

use fs::sys;
use raif_core::*;

kernel::macros::module! {
    type: vfs::Module<fs::Raif>,
    name: "raif",
    description: "Stackable file system with a RAID level for each file",
    license: "GPL",
    alias: ["fs-raif"],
}
