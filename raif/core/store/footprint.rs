// SPDX-License-Identifier: GPL-2.0

//! What the catalog's files take of a name branch, and what the changes in memory will add.
//!
//! Free pages inside the tree file do not count as room, since overwriting them takes new space on
//! a file system that copies on write.

use super::memtable::Load;
use crate::format::key::Key;
use crate::format::log::RootRecord;
use crate::format::page::{ITEM_HEADER_SIZE, PAGE_SIZE};
use crate::format::paths::Half;
use crate::sys::Arc;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(super) const PAGE_BYTES: u64 = PAGE_SIZE as u64;
/// The bytes that a change takes in the log beyond its value.
const LOG_ENTRY: u64 = Key::SIZE as u64 + 3;

/// What the catalog needs of each name branch, in bytes. It can be read without a lock.
#[derive(Default)]
pub struct Claim {
    grown: AtomicU64,
    added: AtomicU64,
    lasting: AtomicU64,
    peak: AtomicU64,
    logged: AtomicU64,
}

impl Claim {
    /// How much its files have grown since the mount. Shrinking them takes nothing off.
    pub(crate) fn grown(&self) -> u64 {
        self.grown.load(Relaxed)
    }

    /// The size of all changes since the mount.
    pub fn added(&self) -> u64 {
        self.added.load(Relaxed)
    }

    /// The most that the changes in memory will add to the logs and to the pages in use.
    pub(crate) fn lasting(&self) -> u64 {
        self.lasting.load(Relaxed)
    }

    /// That, and the copies that their checkpoint makes of the pages that it changes.
    pub(crate) fn peak(&self) -> u64 {
        self.peak.load(Relaxed)
    }

    /// The commits since the last checkpoint.
    pub(crate) fn logged(&self) -> u64 {
        self.logged.load(Relaxed)
    }
}

/// The lengths of the catalog's files, in bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Lengths {
    pub(super) tree: u64,
    pub(super) logs: [u64; 2],
}

impl Lengths {
    pub(super) fn max(self, other: Self) -> Self {
        let ([even, odd], [other_even, other_odd]) = (self.logs, other.logs);
        Self { tree: self.tree.max(other.tree), logs: [even.max(other_even), odd.max(other_odd)] }
    }

    pub(super) fn sum(self) -> u64 {
        self.logs.into_iter().fold(self.tree, u64::saturating_add)
    }
}

/// The pages of a tree.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Extent {
    pub(super) used: u64,
    /// The address after the last.
    pub(super) end: u64,
    height: u64,
}

impl Extent {
    pub(super) fn of(root: &RootRecord) -> Self {
        let last = root.used.iter().zip(1..).filter(|(&word, _)| word != 0).last();
        Self {
            used: root.used.iter().map(|word| u64::from(word.count_ones())).sum(),
            end: last.map_or(0, |(word, words)| words * 64 - u64::from(word.leading_zeros())),
            height: root.top.map_or(0, |top| top.height.into()),
        }
    }

    /// The most pages that are written for changes in so many places, beyond what the changes add.
    fn copies_for(self, places: u64) -> u64 {
        let leaves = places.min(self.used);
        // Each may split, or take in a neighbour.
        2 * leaves + (leaves * self.height).min(self.used / 32) + self.height + 1
    }
}

/// Keeps the [`Claim`] up to date.
pub(super) struct Footprint {
    claim: Arc<Claim>,
    /// Each file's length on the name branch where it is longest.
    pub(super) lengths: Lengths,
    pub(super) extent: Extent,
    /// The log that is being written, and where its commits end.
    log: (Half, u64),
    active: Load,
    frozen: Load,
    unlogged: u64,
}

impl Footprint {
    pub(super) fn new(claim: Arc<Claim>, root: &RootRecord, replayed: Load) -> Self {
        let extent = Extent::of(root);
        let footprint = Self {
            claim,
            lengths: Lengths { tree: extent.end * PAGE_BYTES, logs: [0; 2] },
            extent,
            log: (Half::of(root.generation), 0),
            active: replayed,
            frozen: Load::default(),
            unlogged: 0,
        };
        footprint.publish();
        footprint
    }

    /// Takes in a `batch`, after which the table in memory has `table`.
    pub(super) fn note_changes(&mut self, batch: Load, table: Load) {
        let bytes = |load: Load| load.values + load.keys * LOG_ENTRY;
        self.claim.added.store(self.claim.added() + bytes(batch), Relaxed);
        self.unlogged = (self.unlogged + bytes(batch)).min(bytes(table));
        self.active = Load { places: (self.active.places + batch.places).min(table.keys), ..table };
        self.publish();
    }

    /// All changes are now in a commit that ends at `end` of `log`.
    pub(super) fn note_commit(&mut self, log: Half, end: u64) {
        (self.log, self.unlogged) = ((log, end), 0);
        let mut lengths = Lengths::default();
        *log.pick(&mut lengths.logs) = end;
        self.grow_to(lengths);
    }

    /// A checkpoint takes over all changes in memory, which are `table`.
    pub(super) fn note_freeze(&mut self, table: Load) {
        let places = (self.frozen.places + self.active.places).min(table.keys);
        (self.frozen, self.active) = (Load { places, ..table }, Load::default());
        self.publish();
    }

    pub(super) fn note_checkpoint(&mut self, extent: Extent) {
        (self.extent, self.frozen) = (extent, Load::default());
        self.grow_to(Lengths { tree: extent.end * PAGE_BYTES, logs: [0; 2] });
    }

    fn grow_to(&mut self, lengths: Lengths) {
        let before = self.lengths.sum();
        self.lengths = self.lengths.max(lengths);
        self.claim.grown.fetch_add(self.lengths.sum() - before, Relaxed);
        self.publish();
    }

    fn publish(&self) {
        let (mut lengths, (log, end)) = (self.lengths.logs, self.log);
        let mut lasting = (end + self.unlogged).saturating_sub(*log.pick(&mut lengths));
        let mut copies = 0;
        for load in [self.active, self.frozen].into_iter().filter(|load| load.keys > 0) {
            // Long values leave up to an eighth of a page unused.
            lasting += (load.values + load.keys * ITEM_HEADER_SIZE as u64) * 8 / 7;
            copies += self.extent.copies_for(load.places);
        }
        self.claim.lasting.store(lasting, Relaxed);
        self.claim.peak.store(lasting + copies * PAGE_BYTES, Relaxed);
        self.claim.logged.store(end, Relaxed);
    }
}
