// SPDX-License-Identifier: GPL-2.0

//! Has the files on the same disks take turns at long writes. Written side by side, their pieces
//! would be interleaved, and each file's sync would hold up the others' last blocks.

use super::Branches;
use crate::error::Result;
use crate::layout::Layout;
use crate::set::{BranchSet, SharedSet};
use crate::sys::{mutex, Guard, Mutex};

/// A disk that seeks takes several times as long for so many blocks as to get to them.
const TURN_BLOCKS: u64 = (16 << 20) / crate::layout::BLOCK_BYTES;

/// The turn of the layouts whose first branch has it.
pub(super) struct Turn {
    lock: Mutex<()>,
    /// All branches of the layout that took it last.
    taken_for: SharedSet,
}

impl Turn {
    pub(super) fn new() -> Result<Self> {
        Ok(Self { lock: mutex!(WriteTurn, ())?, taken_for: SharedSet::default() })
    }
}

impl Branches {
    /// The blocks that each member should read or write in one go, if any of them seeks.
    pub(crate) fn blocks_per_seek(&self, layout: &Layout) -> Option<u64> {
        (!self.seeking(layout.branches()).is_empty()).then_some(TURN_BLOCKS)
    }

    /// Waits only for a file with the very same `branches`, since any other might hang without them.
    pub(crate) fn take_turn(&self, branches: BranchSet) -> Option<Guard<'_, ()>> {
        let turn = &self.get(self.seeking(branches).iter().next()?).turn;
        let is_shared = || turn.taken_for.get() == branches;
        let guard = turn.lock.try_lock().or_else(|| is_shared().then(|| turn.lock.lock()))?;
        turn.taken_for.set(branches);
        Some(guard)
    }
}
