// SPDX-License-Identifier: GPL-2.0

//! How fast a branch streams.

use super::{Branches, IoContext};
use crate::set::BranchId;
use crate::sys;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The estimate is of about so many of the last blocks, which spreads a seek over them.
const HORIZON: u64 = 2048;

/// Decaying sums over the slices of streams. Updates race, which only loses a sample.
#[derive(Default)]
pub(super) struct Pace {
    last_answer: AtomicU64,
    nanos: AtomicU64,
    blocks: AtomicU64,
}

impl Pace {
    fn nanos_per_block(&self) -> Option<u64> {
        self.nanos.load(Relaxed).checked_div(self.blocks.load(Relaxed))
    }
}

impl IoContext {
    /// Takes in a slice that has just been read.
    pub(crate) fn note_streamed(&self, started: u64, blocks: u64) {
        let (pace, now) = (&self.lanes.pace, sys::monotonic_nanos());
        // Many are under way at once, so each has taken the time since the one before.
        let own = now.saturating_sub(pace.last_answer.swap(now, Relaxed).max(started));
        for (sum, sample) in [(&pace.nanos, own), (&pace.blocks, blocks)] {
            let before = sum.load(Relaxed);
            sum.store(before - before * blocks.min(HORIZON) / HORIZON + sample, Relaxed);
        }
    }
}

impl Branches {
    /// The nanoseconds that a branch takes for a block of a stream, once it has had one.
    pub(crate) fn pace(&self, id: BranchId) -> Option<u64> {
        self.ask(id, |to| to.lanes.pace.nanos_per_block())?
    }

    /// Thinks a little better of a branch that was too slow to get any of a stream, so that it is
    /// tried again in the end. What it does then counts for more than what it did before.
    pub(crate) fn forgive_pace(&self, id: BranchId) {
        self.ask(id, |to| {
            let Pace { nanos, blocks, .. } = &to.lanes.pace;
            let share = if blocks.load(Relaxed) > HORIZON / 32 { 2 } else { 1 };
            let fewer = nanos.load(Relaxed) / share;
            nanos.store(fewer - fewer / 32, Relaxed);
            blocks.store(blocks.load(Relaxed) / share, Relaxed);
        });
    }
}
