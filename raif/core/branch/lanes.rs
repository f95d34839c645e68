// SPDX-License-Identifier: GPL-2.0

//! Each branch has workers of its own, so that however much waits for one, the others go on.

use super::pace::Pace;
use super::priority::{Priority, Traffic};
use super::turns::Turn;
use super::Branches;
use crate::error::Result;
use crate::layout::{Layout, Segment};
use crate::set::{BranchId, BranchSet};
use crate::sys::{Arc, Lane};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

/// With this many requests on their way to a branch, further readers wait in its lane.
const CROWD: usize = 32;
/// More than a crowd, since that many readers may be stuck at some other branch before it shows.
const READERS: usize = 2 * CROWD;
/// Enough that readers alone keep no other request waiting for its turn.
const REQUESTS: usize = 2 * READERS;

/// As many slices as a SATA disk can queue.
const STREAM_DEPTH: usize = 32;

/// The workers of one attachment.
pub struct Lanes {
    requests: Lane,
    pub(super) spindle: Option<Spindle>,
    /// For readers that would otherwise wait for this branch on a worker that all branches share.
    pub readers: Lane,
    /// Rises whenever a request begins or has an answer.
    pub(super) progress: AtomicU64,
    pub(super) pace: Pace,
    /// The requests that have begun and not ended.
    pub(super) under_way: AtomicU64,
    /// The requests that have had no answer for a while, but have not timed out.
    overdue: AtomicUsize,
}

/// What only a disk that seeks has.
pub(super) struct Spindle {
    streams: Lane,
    bulk_reads: Lane,
    pub(super) traffic: Traffic,
    pub(super) write_turn: Turn,
    pub(super) queue_turn: Turn,
}

impl Spindle {
    fn new() -> Result<Self> {
        let (streams, bulk_reads) = (Lane::new(STREAM_DEPTH)?, Lane::new(1)?);
        let (write_turn, queue_turn) = (Turn::new()?, Turn::new()?);
        Ok(Self { streams, bulk_reads, traffic: Traffic::new()?, write_turn, queue_turn })
    }
}

/// Counts as an overdue request for as long as it lives.
pub(super) struct Overdue<'a>(&'a Lanes);

impl Drop for Overdue<'_> {
    fn drop(&mut self) {
        self.0.overdue.fetch_sub(1, Relaxed);
    }
}

impl Lanes {
    pub(super) fn new(seeks: bool) -> Result<Self> {
        let (requests, readers) = (Lane::new(REQUESTS)?, Lane::new(READERS)?);
        let spindle = seeks.then(Spindle::new).transpose()?;
        let (progress, pace, under_way, overdue) = Default::default();
        Ok(Self { requests, spindle, readers, progress, pace, under_way, overdue })
    }

    pub(super) fn for_requests(&self, priority: Priority) -> &Lane {
        match (&self.spindle, priority) {
            (Some(spindle), Priority::Stream) => &spindle.streams,
            (Some(spindle), Priority::Bulk) => &spindle.bulk_reads,
            _ => &self.requests,
        }
    }

    pub(super) fn note_overdue(&self) -> Overdue<'_> {
        self.overdue.fetch_add(1, Relaxed);
        Overdue(self)
    }
}

impl Branches {
    /// The lanes of a branch, if it is attached.
    pub(crate) fn lanes(&self, id: BranchId) -> Option<Arc<Lanes>> {
        self.get(id).link.lock().attachment.as_ref().map(|to| to.lanes.clone())
    }

    /// Those of `branches` that are in service, but have left a request without an answer for a
    /// while.
    pub fn stalled(&self, branches: BranchSet) -> BranchSet {
        let is_stalled = |id| self.lanes(id).is_some_and(|lanes| lanes.overdue.load(Relaxed) > 0);
        branches.filter(|id| !self.get(id).is_idle() && is_stalled(id))
    }

    fn crowded(&self, branches: BranchSet) -> BranchSet {
        branches.filter(|id| self.get(id).running() >= CROWD)
    }

    /// Those of `branches` that should be asked last for what others have too.
    pub(crate) fn backed_up(&self, branches: BranchSet) -> BranchSet {
        self.crowded(branches) | self.stalled(branches)
    }

    /// The most crowded branch that a read of `blocks` cannot do without, if any is crowded.
    pub(crate) fn bottleneck(
        &self,
        layout: &Layout,
        blocks: Range<u64>,
        balance: bool,
    ) -> Option<BranchId> {
        let usable = layout.branches() & self.supplying();
        let crowded = self.crowded(usable);
        if crowded.is_empty() {
            return None;
        }
        let needed_for = |segment: Segment| {
            let holders = layout.row(segment.row).holders(segment.column);
            let copies = holders.map(|member| layout.branch(member));
            let choices = if balance { usize::MAX } else { 1 };
            let sources: BranchSet =
                copies.filter(|&id| usable.contains(id)).take(choices).collect();
            match sources {
                // It is rebuilt from all the others.
                BranchSet::EMPTY if layout.parities() > 0 => usable,
                _ if (sources - crowded).is_empty() => sources,
                _ => BranchSet::EMPTY,
            }
        };
        let needed =
            layout.segments(blocks).fold(BranchSet::EMPTY, |all, one| all | needed_for(one));
        (needed & crowded).iter().max_by_key(|&id| self.get(id).running())
    }
}
