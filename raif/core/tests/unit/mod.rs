// SPDX-License-Identifier: GPL-2.0

//! Each layer alone, on the simulation's disks, with only the layers below it and no volume. They
//! are private to the crate, so these tests are compiled with it.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing)]

#[allow(dead_code)]
#[path = "../simulation"]
mod simulated {
    pub mod accesses;
    pub mod disk;
    pub mod machine;
    pub mod meter;
    pub mod scars;
}

mod bugs;
mod catalog;
mod file;
mod jobs;
mod members;
mod namespace;
mod paths;
mod scrub;
mod space;
mod stack;
mod stripe;
