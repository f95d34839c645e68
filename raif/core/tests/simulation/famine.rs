// SPDX-License-Identifier: GPL-2.0

//! Disks that run out of inodes, under a page cache that writes long after it has accepted.

use crate::client::{self, join, open};
use crate::disk::BLOCK;
use crate::machine::Fault;
use crate::oracle::Bytes;
use crate::schedule::Run;
use fastrand::Rng;
use raif_core::error::Error;
use raif_core::format::record::mode;
use raif_core::set::BranchSet;
use raif_core::volume::Node;
use std::ops::Range;
use std::sync::Arc;

/// It draws from a generator of its own, so a schedule without a famine does not notice it.
pub struct Famine {
    rng: Rng,
    pub is_possible: bool,
    /// The operation asks for an inode, and so may be told that there is none.
    pub is_asking: bool,
}

impl Famine {
    pub fn of_seed(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed ^ u64::from_le_bytes(*b"inodes\0\0"));
        Self { is_possible: rng.u32(..8) == 7, rng, is_asking: false }
    }

    /// Another program may take a disk's inodes in place of its blocks.
    pub fn vary(&mut self, fault: Fault) -> Fault {
        match fault {
            Fault::Full(bay) if self.is_possible && self.rng.bool() => Fault::NoInodes(bay),
            other => other,
        }
    }
}

/// Blocks that `write` has accepted.
pub struct Promise(Option<Node>, u64);

impl Drop for Promise {
    fn drop(&mut self) {
        self.0.iter().for_each(|node| node.release(self.1));
    }
}

impl Run {
    /// Whether an operation has a reason to give ENOSPC.
    pub fn may_lack_inodes(&self) -> bool {
        (self.famine.is_asking || self.is_reserving)
            && self.machine.lock().bays.iter().any(|bay| bay.disk.inode_limit.is_some())
    }

    /// Asks for room as `write` does, if inodes can run out in this schedule.
    pub fn accept(&mut self, path: &[u8], runs: &[Range<u64>]) -> Option<Promise> {
        if !self.famine.is_possible {
            return Some(Promise(None, 0));
        }
        let node = self.attempt(|run| open(run.volume(), path)).ok()?;
        let mut promise = Promise(Some(node), 0);
        for blocks in runs {
            let count = blocks.end - blocks.start;
            self.famine.is_asking = true;
            let outcome =
                self.attempt(|_| promise.0.as_ref().unwrap().reserve(blocks.clone(), count));
            self.famine.is_asking = false;
            self.tally.writes_without_inode += u64::from(outcome == Err(Error::NoSpace));
            outcome.ok()?;
            promise.1 += count;
        }
        Some(promise)
    }

    /// Now and then, makes more nodes than some disks have inodes for.
    pub fn perhaps_flood(&mut self) {
        if !self.famine.is_possible || self.famine.rng.u32(..40) > 0 {
            return;
        }
        self.ration_inodes();
        let serving = self.volume().branches.serving();
        let (mut directory, mut accepted) = (Vec::new(), Vec::new());
        for _ in 0..self.famine.rng.u32(10..40) {
            let kinds = [mode::FILE, mode::FILE, mode::FILE, mode::DIRECTORY, mode::SYMLINK];
            let kind = self.famine.rng.choice(kinds).unwrap();
            let path = join(&directory, format!("flood{}", self.serial).as_bytes());
            self.create_at(path.clone(), kind);
            let blocks = 0..self.famine.rng.u64(..4);
            match self.oracle.latest().tree.get(&path).map(|object| object.serial) {
                Some(_) if kind == mode::DIRECTORY => directory = path,
                Some(serial) if kind == mode::FILE && !blocks.is_empty() => {
                    let promise = self.accept(&path, std::slice::from_ref(&blocks));
                    accepted.extend(promise.map(|promise| (path, serial, blocks, promise)));
                }
                _ => {}
            }
        }
        // The views and the empty files' pieces get their chance to take what was promised.
        self.sync();
        for (path, serial, blocks, _promise) in accepted {
            self.write_back(&path, serial, blocks, serving);
        }
    }

    fn ration_inodes(&mut self) {
        for bay in self.machine.lock().bays.iter_mut().filter(|bay| bay.fault.is_none()) {
            if self.famine.rng.bool() {
                bay.disk.inode_limit = Some(bay.disk.used_inodes() + self.famine.rng.u64(6..20));
            }
        }
        self.note(format_args!("ration inodes"));
        self.tally.famines += 1;
        self.volume().capacity();
    }

    /// No sound disk may lack an inode for what was accepted, even if others make up for it.
    fn write_back(&mut self, path: &[u8], serial: u32, blocks: Range<u64>, served: BranchSet) {
        let refusals = |run: &Self| -> Vec<u64> {
            run.machine.lock().bays.iter().map(|bay| bay.disk.refused_inodes).collect()
        };
        let (before, size) = (refusals(self), blocks.end * BLOCK);
        self.note(format_args!("write back {blocks:?} of {serial}"));
        let block = |index| (index, Arc::new([serial as u8 ^ index as u8; BLOCK as usize]));
        let bytes = Bytes { size, blocks: blocks.clone().map(block).collect() };
        self.change_bytes(path, serial, bytes, |node, bytes| client::write(node, &[blocks], bytes));
        // A disk that has left may be the one that had the inode. The write must work all the same.
        let has_lost_one = !(served - self.volume().branches.serving()).is_empty();
        for (bay, (before, after)) in before.into_iter().zip(refusals(self)).enumerate() {
            let is_excused = has_lost_one || self.weak.contains(&bay);
            assert!(before == after || is_excused, "disk {bay} had no inode");
        }
        self.tally.writes_in_famine += 1;
    }

    /// The volume is asked to look, as the module would before any ENOSPC is final.
    pub fn return_inodes(&mut self, bay: usize) {
        let (limit, refusals) = {
            let disk = &mut self.machine.lock().bays[bay].disk;
            (disk.inode_limit.take(), std::mem::take(&mut disk.refused_inodes))
        };
        self.tally.refused_inodes += refusals;
        if let Some(volume) = self.volume.as_ref().filter(|_| limit.is_some()) {
            volume.capacity();
        }
    }
}
