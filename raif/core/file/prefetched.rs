// SPDX-License-Identifier: GPL-2.0

//! Small files that have been read ahead, until they are wanted.

use crate::branch::Tick;
use crate::error::Result;
use crate::format::record::NodeId;
use crate::layout::BLOCK_BYTES;
use crate::stripe::Rows;
use crate::sys::{Arc, Map, Vec};

/// A generation is full with so many bytes, or files. A span may take it past that, but the two
/// together never have more than twice the bytes.
const MOST_BYTES: usize = 16 << 20;
const MOST_FILES: usize = 8192;

/// All of a file, verified against these cells.
pub(super) struct SmallFile {
    pub(super) rows: Rows,
    pub(super) bytes: Vec<u8>,
}

enum Slot {
    /// It may be being read, by whoever has claimed it then.
    Claimed(Tick),
    Filled(Arc<SmallFile>),
    /// A program has had it, so the page cache may have it.
    Taken,
}

impl Slot {
    fn bytes(&self) -> usize {
        match self {
            Self::Filled(file) => file.bytes.len(),
            Self::Claimed(_) | Self::Taken => 0,
        }
    }
}

#[derive(Default)]
struct Generation {
    slots: Map<NodeId, Slot>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Prefetched {
    newer: Generation,
    older: Generation,
}

impl Prefetched {
    /// So many blocks can be read at once without pushing each other out.
    pub(super) const SPAN_BLOCKS: u64 = MOST_BYTES as u64 / BLOCK_BYTES;

    pub(super) fn bytes(&self) -> usize {
        self.newer.bytes + self.older.bytes
    }

    pub(super) fn knows(&self, id: NodeId) -> bool {
        self.newer.slots.get(&id).or_else(|| self.older.slots.get(&id)).is_some()
    }

    /// Comes before a file's cells are loaded, and says whether it is still to be read.
    pub(super) fn claim(&mut self, id: NodeId, now: Tick) -> Result<bool> {
        self.add(id, Slot::Claimed(now))
    }

    /// Does nothing if the file has been outdated since it was `claimed`, or finds no room.
    pub(super) fn fill(&mut self, id: NodeId, claimed: Tick, file: Arc<SmallFile>) {
        let is_own = |slot: &Slot| matches!(slot, Slot::Claimed(tick) if *tick == claimed);
        let fits = |own: &Self| own.bytes() + file.bytes.len() <= 2 * MOST_BYTES;
        if !fits(self) && self.newer.slots.get(&id).is_some_and(is_own) {
            self.older = Generation::default();
        }
        if fits(self) {
            self.change(id, |slot| is_own(slot).then_some(Slot::Filled(file)));
        }
    }

    /// Gives the file if it is here, and keeps it unless this `is_last` use.
    pub(super) fn take(&mut self, id: NodeId, is_last: bool) -> Option<Arc<SmallFile>> {
        // Without memory for this, it may be read once more.
        let _ = self.add(id, Slot::Taken);
        let mut found = None;
        self.change(id, |slot| {
            if let Slot::Filled(file) = slot {
                found = Some(file.clone());
            }
            is_last.then_some(Slot::Taken)
        });
        found
    }

    /// Follows each write to the file. Equal checksums would not prove that it is as it was.
    pub(super) fn outdate(&mut self, id: NodeId) {
        self.change(id, |_| Some(Slot::Taken));
    }

    /// Gives up a claim that will not be filled.
    pub(super) fn forget(&mut self, id: NodeId) {
        if matches!(self.newer.slots.get(&id), Some(Slot::Claimed(_))) {
            self.newer.slots.remove(&id);
        }
    }

    /// Drops the older generation, and says whether the newer has any file.
    pub(super) fn age(&mut self) -> bool {
        self.older = core::mem::take(&mut self.newer);
        !self.older.slots.is_empty()
    }

    fn add(&mut self, id: NodeId, slot: Slot) -> Result<bool> {
        if self.knows(id) {
            return Ok(false);
        }
        if self.newer.bytes >= MOST_BYTES || self.newer.slots.len() >= MOST_FILES {
            self.age();
        }
        self.newer.slots.insert(id, slot).map(|()| true)
    }

    fn change(&mut self, id: NodeId, next: impl FnOnce(&Slot) -> Option<Slot>) {
        let has_it = self.newer.slots.get(&id).is_some();
        let Generation { slots, bytes } = if has_it { &mut self.newer } else { &mut self.older };
        let Some(slot) = slots.get_mut(&id) else { return };
        if let Some(next) = next(slot) {
            *bytes = *bytes + next.bytes() - slot.bytes();
            *slot = next;
        }
    }
}
