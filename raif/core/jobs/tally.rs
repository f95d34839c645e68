// SPDX-License-Identifier: GPL-2.0

//! Adds up the work of a walk that cannot wait for that, a little before each of its steps.

use super::{JobKind, JobNode, JobRecord, Jobs, Phase};
use crate::branch::SECOND;
use crate::error::{Error, Result};
use crate::format::record::NodeId;
use crate::sys::monotonic_nanos;

/// One slice takes at most so long, and so many nodes.
const SLICE: u64 = SECOND / 16;
const STRIDE: usize = 4096;

/// How far a walk's work has been added up since the mount.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Tally {
    #[default]
    NotBegun,
    UpTo(NodeId),
    Complete,
}

/// These bring a new disk into service or get files off a failing one.
pub(super) fn starts_at_once(kind: JobKind) -> bool {
    matches!(kind, JobKind::Handover | JobKind::Drain)
}

impl Jobs {
    /// Whether a job is at work, and knows how much there is. Does no I/O.
    pub(crate) fn is_counted(&self, kind: JobKind) -> bool {
        self.record(kind).phase == Phase::Working
            && (!starts_at_once(kind) || self.notes(kind).tally == Tally::Complete)
    }

    /// `next` gives the walk's first node from an id on.
    pub(super) fn tally_some(
        &self,
        kind: JobKind,
        record: &mut JobRecord,
        next: &dyn Fn(NodeId) -> Result<Option<NodeId>>,
    ) -> Result {
        if record.phase == Phase::Counting {
            (record.phase, record.node, record.row) = (Phase::Working, NodeId(0), 0);
        }
        let from = match self.notes(kind).tally {
            Tally::Complete => return Ok(()),
            Tally::UpTo(from) if from >= record.node => from,
            _ => {
                record.total = record.done;
                record.node
            }
        };
        let (mut tally, mut work, until) = (Tally::UpTo(from), 0u64, monotonic_nanos() + SLICE);
        for _ in 0..STRIDE {
            let Tally::UpTo(from) = tally else { break };
            let Some(id) = next(from)? else {
                tally = Tally::Complete;
                break;
            };
            // The walk itself reports a node that cannot be read.
            let node = JobNode::load(self.files.clone(), id);
            work = work.saturating_add(node.and_then(|it| self.weigh(kind, &it)).unwrap_or(0));
            tally = Tally::UpTo(NodeId(id.0.checked_add(1).ok_or(Error::Damaged)?));
            if monotonic_nanos() >= until {
                break;
            }
        }
        record.total = record.total.saturating_add(work);
        self.edit_notes(kind, |notes| notes.tally = tally);
        Ok(())
    }
}
