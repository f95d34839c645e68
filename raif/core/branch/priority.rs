// SPDX-License-Identifier: GPL-2.0

//! Lets the reads that programs wait for go before bulk transfers, on a disk that seeks.
//!
//! Such a disk serves one request at a time, and a flush makes it empty its whole cache first. So
//! bulk transfers come in slices, and little is left in that cache while programs are reading.

use super::lanes::Lanes;
use super::{Branches, IoContext, SECOND};
use crate::error::Result;
use crate::format::paths::BranchFile;
use crate::set::BranchSet;
use crate::sys::{self, Arc, Signal};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

/// A slice gives way for no longer than this, so that programs cannot starve a rebuild.
const PATIENCE: u64 = SECOND / 20;
/// Writes are paced for this long after a program has waited for a read.
const PACING: u64 = SECOND;
/// The disk's cache is emptied whenever paced writes have put this much into it.
const PACED_BYTES: usize = 2 << 20;

/// Whose turn a request waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Priority {
    /// A short read that something waits for. Long transfers give way to it.
    Prompt,
    /// It runs at once.
    Ordinary,
    /// A slice of a program's stream. Those start in order, with enough at once to keep the disk busy.
    Stream,
    /// A slice of a job's read. Those run one at a time and in order.
    Bulk,
}

impl Priority {
    pub(crate) fn gives_way(self) -> bool {
        matches!(self, Self::Stream | Self::Bulk)
    }
}

/// What one disk's requests know of each other.
pub(super) struct Traffic {
    prompt_reads: AtomicUsize,
    has_no_prompt_reads: Signal,
    paced_until: AtomicU64,
    /// Written at that pace since the disk's cache was last emptied.
    cached_bytes: AtomicUsize,
}

impl Traffic {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            prompt_reads: 0.into(),
            has_no_prompt_reads: Signal::new()?,
            paced_until: 0.into(),
            cached_bytes: 0.into(),
        })
    }

    fn give_way(&self) {
        if self.prompt_reads.load(SeqCst) == 0 {
            return;
        }
        let until = sys::monotonic_nanos() + PATIENCE;
        while self.prompt_reads.load(SeqCst) > 0 {
            let Some(left) = until.checked_sub(sys::monotonic_nanos()) else { return };
            self.has_no_prompt_reads.wait(left);
        }
        // A signal is sure to wake only one, so each wakes the next.
        self.has_no_prompt_reads.raise();
    }
}

/// Counts as a prompt read of a disk for as long as it lives.
pub(super) struct PromptRead(Arc<Lanes>);

impl PromptRead {
    pub(super) fn on(lanes: &Arc<Lanes>) -> Option<Self> {
        let traffic = &lanes.spindle.as_ref()?.traffic;
        traffic.prompt_reads.fetch_add(1, SeqCst);
        Some(Self(lanes.clone()))
    }
}

impl Drop for PromptRead {
    fn drop(&mut self) {
        let Some(spindle) = &self.0.spindle else { return };
        if spindle.traffic.prompt_reads.fetch_sub(1, SeqCst) == 1 {
            spindle.traffic.has_no_prompt_reads.raise();
        }
    }
}

impl IoContext {
    fn traffic(&self) -> Option<&Traffic> {
        self.lanes.spindle.as_ref().map(|spindle| &spindle.traffic)
    }

    /// Comes before each slice of a bulk transfer.
    pub(crate) fn give_way(&self) {
        self.traffic().inspect(|traffic| traffic.give_way());
    }

    /// Says that a program waits for this request, and may well want more soon.
    pub(crate) fn note_waiting_program(&self) {
        self.traffic().inspect(|it| it.paced_until.store(sys::monotonic_nanos() + PACING, Relaxed));
    }

    /// Follows a write of `bytes` that has gone straight to the disk. An error is the whole branch's.
    pub(crate) fn pace_write(&self, bytes: usize) -> Result {
        let is_pacing = |it: &&Traffic| sys::monotonic_nanos() < it.paced_until.load(Relaxed);
        let Some(traffic) = self.traffic().filter(is_pacing) else { return Ok(()) };
        if traffic.cached_bytes.fetch_add(bytes, Relaxed) + bytes < PACED_BYTES {
            return Ok(());
        }
        traffic.cached_bytes.store(0, Relaxed);
        // Syncing a clean file only empties the cache. The piece would need the lower journal too.
        self.sync(BranchFile::Label)
    }
}

impl Branches {
    /// Those of `branches` that are attached, and whose disks seek.
    pub(crate) fn seeking(&self, branches: BranchSet) -> BranchSet {
        branches.filter(|id| self.ask(id, |to| to.lanes.spindle.is_some()) == Some(true))
    }
}
