// SPDX-License-Identifier: GPL-2.0

//! Lets the small files that one step of a walk moves share their syncs.
//!
//! Each is copied to its shadow as the walk passes it. Only after the walk's step does it take its
//! new body, by way of the same checks as a file that moves alone.

use super::mover::Mover;
use super::walk::cause_of;
use super::work::Step;
use super::{JobKind, JobRecord, JobRunner, Jobs};
use crate::error::{Error, Result};
use crate::file::FileRef;
use crate::set::BranchSet;
use crate::sys::Vec;

/// A larger file takes longer to write than to sync.
const SMALL_BLOCKS: u64 = 1024;
const MOST_FILES: usize = 256;

/// The files that have been copied, in the order of their ids.
#[derive(Default)]
pub(super) struct MoveGroup {
    movers: Vec<Mover>,
    is_closed: bool,
}

impl MoveGroup {
    pub(super) fn suits(jobs: &Jobs, kind: JobKind, file: FileRef<'_>, to: BranchSet) -> bool {
        // A replacement lists each file that it fails on as the walk passes it.
        let is_replacing = kind == JobKind::Drain && jobs.members.replacement().is_some();
        // Otherwise each file would still need its own syncs, and all of them in one step.
        let can_share = jobs.branches.with_barriers(to) == to;
        file.content().blocks <= SMALL_BLOCKS && !is_replacing && can_share
    }

    pub(super) fn add(&mut self, mover: Mover) -> Result {
        self.movers.push(mover)
    }

    /// Whether the walk has to end its step.
    pub(super) fn is_full(&self) -> bool {
        self.is_closed || self.movers.len() >= MOST_FILES
    }

    /// If it has any files, this ends the step and says so.
    pub(super) fn close(&mut self) -> bool {
        self.is_closed = !self.movers.is_empty();
        self.is_closed
    }
}

impl JobRunner {
    /// Gives the files their new bodies. Says whether it has dealt with all, and else sends the walk
    /// back to the first that is left.
    pub(super) fn finish_moves(
        &mut self,
        jobs: &Jobs,
        kind: JobKind,
        MoveGroup { movers, .. }: MoveGroup,
        record: &mut JobRecord,
    ) -> Result<bool> {
        let members = movers.iter().fold(BranchSet::EMPTY, |all, one| all | one.members());
        // Each file syncs by itself whatever this has not covered.
        let _ = jobs.branches.flush_if_many(movers.len(), members);
        let mut outcome = Ok(true);
        for mover in movers {
            let (id, step) = (mover.file(), jobs.step_move(&mover, record));
            match jobs.follow_move(kind, mover.node(), step) {
                Ok(Step::Done) => record.count_file(),
                Ok(_) => {
                    record.go_back_to(id);
                    outcome = outcome.and(self.movers.push((kind, mover)).map(|()| false));
                }
                Err(error @ (Error::NoMemory | Error::ReadOnly)) => {
                    record.go_back_to(id);
                    outcome = Err(error);
                }
                // The walk comes to it again.
                Err(_) if outcome != Ok(true) => {}
                Err(error) => jobs.note_failure(kind, id, record, cause_of(error)),
            }
        }
        outcome
    }
}
