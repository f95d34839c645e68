// SPDX-License-Identifier: GPL-2.0

//! Reads a batch before a job comes to it, and with the file's writers let in meanwhile. So the disks
//! go on while the job computes or writes, and no program waits for the job's reads.

use super::recopy::{Recopied, Recopy};
use super::Editor;
use crate::branch::{Branches, Tick};
use crate::error::Result;
use crate::format::chunk::Checksum;
use crate::set::{BranchId, BranchSet};
use crate::stripe::{whole_chunk_rows, Fetching, Reading, StripeBatch};

/// What a job reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wanted {
    /// Every member's blocks.
    All,
    /// What it takes to compute the missed blocks.
    Missed,
    /// The blocks of the member on this branch.
    Piece(BranchId),
}

/// A batch whose first round of reads has been started.
pub(crate) struct EarlyBatch {
    batch: StripeBatch,
    fetching: Option<Fetching>,
    /// Before that, and the branches that could be read then.
    since: Tick,
    supplying: BranchSet,
}

impl EarlyBatch {
    /// The most blocks that it takes in memory.
    pub(crate) fn blocks(&self) -> u64 {
        self.batch.rows.cells.len() as u64
    }

    /// Waits for its reads, and verifies them. It is of no use if that fails.
    pub(crate) fn wait(mut self, branches: &Branches) -> Option<Self> {
        let fetching = self.fetching.take()?;
        self.batch.finish_fetch(branches, fetching).ok().map(|()| self)
    }
}

impl Editor<'_> {
    /// Starts on the batch that a job's step from row `from` would read, if that has any blocks.
    /// Gives the row at which it ends too, unless the file ends before.
    pub(crate) fn read_early(
        &self,
        wanted: Wanted,
        from: u64,
    ) -> Result<(Option<EarlyBatch>, Option<u64>)> {
        let Some(body) = self.file.content().body else { return Ok((None, None)) };
        let first = match wanted {
            Wanted::Missed => Some(from),
            Wanted::All | Wanted::Piece(_) => self.file.next_mapped_row(&body, from)?,
        };
        let Some(first) = first else { return Ok((None, None)) };
        let (rows, branches) = (first..first + whole_chunk_rows(&body.layout), self.branches());
        let (since, supplying, end) = (branches.tick(), branches.supplying(), Some(rows.end));
        let batch = match wanted {
            Wanted::All => self.batch_to_scrub(&body, rows)?,
            Wanted::Missed => {
                let found =
                    self.batch_to_copy(&body, rows, Recopy::Resync, &mut Recopied::default());
                found?.map(|(batch, _)| batch)
            }
            Wanted::Piece(branch) => {
                let member = body.layout.members_on(BranchSet::of(branch)).iter().next();
                member.map(|member| self.batch_to_transfer(&body, member, rows)).transpose()?
            }
        };
        let Some(mut batch) = batch else { return Ok((None, end)) };
        let fetching = Some(match wanted {
            Wanted::All => batch.start_fetch(branches, Reading::Bulk)?,
            Wanted::Missed | Wanted::Piece(_) => batch.start_gather(branches, Reading::Bulk)?,
        });
        Ok((Some(EarlyBatch { batch, fetching, since, supplying }), end))
    }

    /// Gives a `batch` that has read nothing what `early` has read of its rows, unless that may be
    /// outdated. Says whether it has.
    pub(super) fn take_over(
        &self,
        early: &mut Option<EarlyBatch>,
        batch: &mut StripeBatch,
    ) -> bool {
        let (rows, branches) = (&batch.rows, self.branches());
        let is_same = |early: &mut EarlyBatch| {
            let then = &early.batch.rows;
            (&then.body, &then.range, &*then.cells) == (&rows.body, &rows.range, &*rows.cells)
        };
        let Some(EarlyBatch { batch: mut read, fetching: None, since, supplying }) =
            early.take_if(is_same)
        else {
            return false;
        };
        let members = rows.body.layout.branches();
        let is_steady = members & supplying == members & branches.supplying()
            && members.iter().all(|id| branches.get(id).attached_at() < since);
        // A writer may have left the same cells with other bytes, or have made good ones look bad.
        let speaks_for_itself = || {
            rows.cells.iter().all(|cell| cell.is_hole() || cell.checksum() == Some(Checksum::Nh))
                && read.states.iter().all(|state| state.bad.is_empty())
        };
        if !is_steady || (self.progress.changed_at > since && !speaks_for_itself()) {
            return false;
        }
        read.states
            .iter_mut()
            .zip(batch.states.iter())
            .for_each(|(then, now)| then.needed = now.needed);
        read.former = core::mem::take(&mut batch.former);
        *batch = read;
        true
    }
}
