// SPDX-License-Identifier: GPL-2.0

//! Holds work on large volumes to its cost, on the disks of `bench/scale`, which count it.

#[allow(dead_code)]
#[path = "../../../../../bench/scale"]
mod bench {
    pub mod cost;
    pub mod disk;
    pub mod machine;
    pub mod readers;
    pub mod rig;
}

mod catalog;
mod checkpoints;
mod moves;
mod recovery;
