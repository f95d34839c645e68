// SPDX-License-Identifier: GPL-2.0

//! Bad sectors and bad inodes, as a file system with a page cache shows them.

use super::disk::{Disk, BLOCK};
use fastrand::Rng;
use raif_core::error::{Error, Result};
use raif_core::format::paths;
use raif_core::lower::{Kind, LEAST_DIRECT_WRITE};
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sector {
    /// It cannot be read until it is written.
    Pending,
    /// It takes writes, and still cannot be read.
    Unreadable,
    Unwritable,
    Dead,
}

impl Sector {
    pub const ALL: [Self; 4] = [Self::Pending, Self::Unreadable, Self::Unwritable, Self::Dead];

    fn fails_reads(self) -> bool {
        self != Self::Unwritable
    }

    fn fails_writes(self) -> bool {
        matches!(self, Self::Unwritable | Self::Dead)
    }
}

/// How often each kind of fault has really struck.
#[derive(Clone, Copy, Debug, Default)]
pub struct Strikes {
    pub reads: u64,
    /// Writes that failed at once, and those that failed on their way from the cache.
    pub direct_writes: u64,
    pub cached_writes: u64,
    pub inodes: u64,
    pub lying_syncs: u64,
}

impl Strikes {
    pub fn add(&mut self, other: Self) {
        self.reads += other.reads;
        self.direct_writes += other.direct_writes;
        self.cached_writes += other.cached_writes;
        self.inodes += other.inodes;
        self.lying_syncs += other.lying_syncs;
    }

    pub fn has_every_kind(&self) -> bool {
        ![self.reads, self.direct_writes, self.cached_writes, self.inodes, self.lying_syncs]
            .contains(&0)
    }
}

#[derive(Clone, Default)]
pub struct Scars {
    /// By inode and block. A block that is freed takes its sector out of the file.
    pub sectors: BTreeMap<(usize, u64), Sector>,
    /// A bad inode is corrupt, and not just unreadable.
    pub has_corrupt_inodes: bool,
    /// Sectors that lie in wait, each for the block that is written after so many others.
    pub traps: Vec<(u32, Sector)>,
    /// Large writes go to the cache too, as on a server.
    pub caches_all: bool,
    /// It copies on write, and offers a bad sector to each write that has no space set aside.
    pub has_bad_free_space: bool,
    pub set_aside: BTreeSet<(usize, u64)>,
    /// The cached blocks that will not reach the disk.
    doomed: BTreeSet<(usize, u64)>,
    /// By inode, how often that has happened.
    losses: BTreeMap<usize, u64>,
    pub strikes: std::cell::Cell<Strikes>,
}

impl Scars {
    pub fn count(&self, kind: impl FnOnce(&mut Strikes) -> &mut u64) {
        let mut strikes = self.strikes.get();
        *kind(&mut strikes) += 1;
        self.strikes.set(strikes);
    }

    pub fn meet_bad_inode(&self) -> Error {
        self.count(|strikes| &mut strikes.inodes);
        if self.has_corrupt_inodes {
            Error::Damaged
        } else {
            Error::Io
        }
    }

    pub fn losses_of(&self, inode: usize) -> u64 {
        self.losses.get(&inode).copied().unwrap_or(0)
    }

    pub fn free(&mut self, inode: usize, blocks: Range<u64>) {
        let is_kept = |place: &(usize, u64)| place.0 != inode || !blocks.contains(&place.1);
        self.sectors.retain(|place, _| is_kept(place));
        self.doomed.retain(is_kept);
    }
}

impl Disk {
    /// What is in the cache stays doomed.
    pub fn heal(&mut self) {
        self.scars.sectors.clear();
        self.scars.traps.clear();
        self.bad_inodes.clear();
    }

    /// Fails if any of `bytes` has to come from a sector that cannot be read.
    pub fn fetch(&self, inode: usize, bytes: Range<u64>) -> Result {
        let end = bytes.end.min(self.status(inode).size).div_ceil(BLOCK);
        let blocks = (inode, (bytes.start / BLOCK).min(end))..(inode, end);
        let mut sectors = self.scars.sectors.range(blocks);
        if sectors.any(|(place, sector)| sector.fails_reads() && !self.is_dirty(inode, place.1)) {
            self.scars.count(|strikes| &mut strikes.reads);
            return Err(Error::Io);
        }
        Ok(())
    }

    /// A file's length changes only once the block in which it ends, or will end, has been read.
    pub fn fetch_end(&self, inode: usize, size: u64) -> Result {
        let end = size.min(self.status(inode).size);
        if end % BLOCK == 0 {
            Ok(())
        } else {
            self.fetch(inode, end - 1..end)
        }
    }

    pub fn write_over_scars(&mut self, inode: usize, offset: u64, bytes: &[u8]) -> Result {
        if self.scars.sectors.is_empty()
            && self.scars.traps.is_empty()
            && !self.scars.has_bad_free_space
        {
            return self.write(inode, offset, bytes);
        }
        if offset >= self.status(inode).size {
            self.fetch_end(inode, offset)?;
        }
        let is_direct = bytes.len() >= LEAST_DIRECT_WRITE && !self.scars.caches_all;
        let blocks = offset / BLOCK..(offset + bytes.len() as u64).div_ceil(BLOCK);
        for (index, part) in blocks.clone().zip(bytes.chunks(BLOCK as usize)) {
            let is_whole = part.len() as u64 == BLOCK;
            if !is_whole {
                self.fetch(inode, index * BLOCK..(index + 1) * BLOCK)?;
            }
            let scars = &mut self.scars;
            for (wait, sector) in &mut scars.traps {
                *wait = wait.wrapping_sub(1);
                if *wait == u32::MAX {
                    scars.sectors.insert((inode, index), *sector);
                }
            }
            scars.traps.retain(|trap| trap.0 != u32::MAX);
            let is_offered = scars.has_bad_free_space && !scars.set_aside.remove(&(inode, index));
            match scars.sectors.get(&(inode, index)).or(is_offered.then_some(&Sector::Dead)) {
                Some(Sector::Pending) => drop(scars.sectors.remove(&(inode, index))),
                Some(sector) if sector.fails_writes() && is_direct && is_whole => {
                    scars.count(|strikes| &mut strikes.direct_writes);
                    return Err(Error::Io);
                }
                // The whole request fails with its one sector.
                Some(sector) if sector.fails_writes() => {
                    let lost = if is_direct { index..index + 1 } else { blocks.clone() };
                    scars.doomed.extend(lost.map(|index| (inode, index)));
                }
                _ => {}
            }
            self.write(inode, index * BLOCK, part)?;
        }
        Ok(())
    }

    /// Comes before a sync of the inodes that are `meant`.
    pub fn drop_doomed_writes(&mut self, meant: impl Fn(usize) -> bool) {
        let doomed = std::mem::take(&mut self.scars.doomed);
        let (lost, kept): (BTreeSet<_>, _) = doomed.into_iter().partition(|place| meant(place.0));
        self.scars.doomed = kept;
        for (inode, index) in lost {
            self.drop_unsynced(inode, index);
            *self.scars.losses.entry(inode).or_default() += 1;
            self.scars.count(|strikes| &mut strikes.cached_writes);
        }
    }

    /// RAIF's files but the label, without which a branch is no longer known.
    fn private_files(&self) -> Vec<usize> {
        let (all, label) = (self.walk(paths::PRIVATE).into_iter(), self.find(b".raif/label"));
        let files = all.map(|(_, inode)| inode).filter(|&inode| Ok(inode) != label);
        files.filter(|&inode| self.status(inode).kind == Kind::File).collect()
    }

    /// Spoils `count` sectors: some that are in use, and some that are about to be.
    pub fn spoil_sectors(&mut self, count: usize, rng: &mut Rng) {
        self.scars.caches_all = rng.u32(..4) == 0;
        let files = self.private_files();
        for _ in 0..count {
            let sector = rng.choice(Sector::ALL).unwrap();
            let stored = rng.choice(&files).and_then(|&inode| {
                rng.choice(self.stored_blocks(inode)).map(|index| (inode, index))
            });
            match stored.filter(|_| rng.bool()) {
                Some(place) => drop(self.scars.sectors.insert(place, sector)),
                None => self.scars.traps.push((rng.u32(..10).max(rng.u32(..100)), sector)),
            }
        }
    }

    pub fn spoil_inode(&mut self, rng: &mut Rng) {
        self.scars.has_corrupt_inodes = rng.bool();
        self.bad_inodes.extend(rng.choice(self.private_files()));
    }
}
