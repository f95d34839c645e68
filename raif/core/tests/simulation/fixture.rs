// SPDX-License-Identifier: GPL-2.0

//! A volume on three disks, perhaps with a spare, and files of known content, for set sequences.

use crate::client;
use crate::disk::BLOCK;
use crate::machine::{path_of, Shared};
use crate::oracle::Bytes;
use raif_core::format::record::mode;
use raif_core::level::Level;
use raif_core::raiftab::Raiftab;
use raif_core::sys;
use raif_core::volume::BackgroundWorker;
use raif_core::volume::Purpose;
use raif_core::volume::{NewNode, Node, Options, Volume};
use std::ops::Range;
use std::sync::Arc;

/// The disk after the third, on a machine that has one.
pub const SPARE: usize = 3;

pub fn raiftab(machine: &Shared, default_level: u8) -> Raiftab {
    let branch = |bay| {
        let role = if bay == SPARE { "spare\n" } else { "" };
        format!("raif-branch d{bay}\nbranch {}\n{role}", path_of(bay))
    };
    let branches: String = (0..machine.lock().bays.len()).map(branch).collect();
    let rules =
        format!("raif-rule owned\nraif-level 1\nuid 1\nraif-rule rest\nraif-level {default_level}");
    Raiftab::parse((branches + &rules).as_bytes()).unwrap()
}

pub fn mount(machine: &Shared, options: Options) -> Arc<Volume> {
    let (raiftab, finder) = (raiftab(machine, 0), Arc::new(machine.clone()));
    Volume::open(Purpose::Use, b"raiftab", raiftab, options, finder, &mut |_| true).unwrap()
}

pub fn new_volume(machine: &Shared) -> Arc<Volume> {
    sys::seed_world(1);
    mount(machine, Options { create: true, ..Options::default() })
}

/// Lets the worker take so many steps, with the waits that it asks for.
pub fn run_worker(volume: &Arc<Volume>, steps: usize) {
    let mut worker = BackgroundWorker::default();
    (0..steps).for_each(|_| sys::advance_clock(worker.step(volume)));
}

/// A file, and what it should hold.
pub struct Known(pub Node, pub Bytes);

impl Known {
    pub fn new(volume: &Arc<Volume>, name: &[u8], blocks: u64) -> Self {
        let (root, new) = (
            client::open(volume, b"").unwrap(),
            NewNode { mode: mode::FILE, ..NewNode::default() },
        );
        let node = root.create(Some(name), &new, sys::wall_time()).unwrap();
        let mut file = Self(node, Bytes { size: blocks * BLOCK, ..Bytes::default() });
        file.write(0..blocks, 1);
        file
    }

    pub fn write(&mut self, blocks: Range<u64>, value: u8) {
        self.1.blocks.extend(
            blocks.clone().map(|block| (block, Arc::new([value ^ block as u8; BLOCK as usize]))),
        );
        client::write(&self.0, &[blocks], &self.1).unwrap();
    }

    pub fn level(&self) -> Level {
        self.0.file().unwrap().content().body.unwrap().layout.level()
    }
}
