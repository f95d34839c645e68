// SPDX-License-Identifier: GPL-2.0

//! Keeps long transfers to the same disks from getting in each other's way.

use super::lanes::{Lanes, Spindle};
use super::Branches;
use crate::error::Result;
use crate::format::record::Body;
use crate::layout::Layout;
use crate::set::BranchSet;
use crate::sys::{crc32c, mutex, Arc, Guard, Mutex};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A disk that seeks takes several times as long for so many blocks as to get to them.
const TURN_BLOCKS: u64 = (16 << 20) / crate::layout::BLOCK_BYTES;

/// A lock for which only those wait who want it for the same thing. Each branch has those of the
/// layouts in which it is the first that seeks.
pub(super) struct Turn {
    lock: Mutex<()>,
    /// How many have it or wait for it, and above those 32 bits a hash of what for.
    takers: AtomicU64,
}

impl Turn {
    pub(super) fn new() -> Result<Self> {
        Ok(Self { lock: mutex!(Turn, ())?, takers: 0.into() })
    }

    fn take(&self, purpose: u64) -> Option<TakenTurn<'_>> {
        let own = u64::from(crc32c(0, &purpose.to_le_bytes()));
        let join = |takers: u64| match takers as u32 {
            0 => Some((own << 32) + 1),
            _ => (takers >> 32 == own).then_some(takers + 1),
        };
        self.takers.fetch_update(SeqCst, SeqCst, join).ok()?;
        Some(TakenTurn { takers: &self.takers, _guard: self.lock.lock() })
    }
}

/// One disk's turn, and what it is wanted for.
pub(crate) struct WantedTurn {
    lanes: Arc<Lanes>,
    which: fn(&Spindle) -> &Turn,
    purpose: u64,
}

impl WantedTurn {
    pub(crate) fn take(&self) -> Option<TakenTurn<'_>> {
        (self.which)(self.lanes.spindle.as_ref()?).take(self.purpose)
    }
}

/// Has the turn until it is dropped.
pub(crate) struct TakenTurn<'a> {
    takers: &'a AtomicU64,
    _guard: Guard<'a, ()>,
}

impl Drop for TakenTurn<'_> {
    fn drop(&mut self) {
        self.takers.fetch_sub(1, SeqCst);
    }
}

impl Branches {
    /// The blocks that each member should read or write in one go, if any of them seeks.
    pub(crate) fn blocks_per_seek(&self, layout: &Layout) -> Option<u64> {
        (!self.seeking(layout.branches()).is_empty()).then_some(TURN_BLOCKS)
    }

    /// Written side by side, files would get interleaved pieces, and each one's sync would hold up the
    /// others. This waits only for one with the very same `branches`, since any other might hang
    /// without them.
    pub(crate) fn turn_to_write(&self, branches: BranchSet) -> Option<WantedTurn> {
        let lanes = self.first_seeking(branches)?;
        Some(WantedTurn { lanes, which: |disk| &disk.write_turn, purpose: branches.bits() })
    }

    /// Keeps the slices of one window from being queued among those of the window before.
    pub(crate) fn turn_to_queue(&self, body: &Body) -> Option<WantedTurn> {
        let lanes = self.first_seeking(body.layout.branches())?;
        Some(WantedTurn { lanes, which: |disk| &disk.queue_turn, purpose: body.id.0 })
    }

    fn first_seeking(&self, branches: BranchSet) -> Option<Arc<Lanes>> {
        branches.iter().filter_map(|id| self.lanes(id)).find(|lanes| lanes.spindle.is_some())
    }
}
