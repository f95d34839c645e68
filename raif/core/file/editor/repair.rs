// SPDX-License-Identifier: GPL-2.0

//! Reads with a file's writers held off, and repairs the blocks that a member got wrong.

use super::update::{Effect, Update};
use super::Editor;
use crate::catalog::List;
use crate::error::Result;
use crate::format::chunk::{Cell, Place};
use crate::format::event::EventKind;
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::{MemberSet, Segment};
use crate::stripe::{Reading, RowState, Sink, StripeBatch};
use crate::sys::with_stack;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

impl Editor<'_> {
    /// Gives `sink` every block of `segments` that can be had.
    pub(in super::super) fn read_and_repair(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        sink: Sink<'_>,
    ) -> Result {
        self.read_what_is_left(body, rows, segments, sink)?
    }

    /// The same, where only the inner error says that some blocks cannot be had.
    pub(super) fn read_what_is_left(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        sink: Sink<'_>,
    ) -> Result<Result> {
        let mut batch = self.file.gather(body, rows.clone(), segments, Reading::Background)?;
        if batch.has_unexplained_loss() || batch.has_unreadable_blocks(self.branches()) {
            batch = self.file.gather(body, rows, segments, Reading::Careful)?;
        }
        let outcome = batch.deliver(segments, sink);
        // The reader has what it came for, whatever becomes of the repair.
        let is_rotten = batch.states.iter().any(|state| !state.rotten.is_empty());
        if is_rotten || batch.has_unreadable_blocks(self.branches()) {
            let _ = self.file.files.list(List::Suspect, self.file.id);
        }
        let _ = self.repair(batch);
        Ok(outcome)
    }

    /// Follows a read for a copy or a write, which goes round bad blocks. The file is listed for a
    /// repair, but the piece of a `leaving` member will be gone by then, so that is reported now.
    pub(super) fn note_damage(&self, batch: &StripeBatch, leaving: MemberSet) {
        // A row that is lost is reported as such.
        let rows = || batch.states.iter().filter(|state| !state.lost);
        let bad = rows().fold(MemberSet::EMPTY, |all, state| all | state.bad);
        if bad.is_empty() {
            return;
        }
        let (layout, branches) = (batch.layout(), self.branches());
        let damaged = bad & layout.members_on(branches.supplying());
        if !(damaged - leaving).is_empty() {
            let _ = self.file.files.list(List::Suspect, self.file.id);
        }
        for member in (damaged & leaving).iter() {
            let rotten = rows().filter(|state| state.rotten.contains(member)).count();
            branches
                .get(layout.branch(member))
                .counters
                .mismatches
                .fetch_add(rotten as u64, Relaxed);
            if branches.may_log() {
                let path = self.catalog().describe(self.file.id);
                branches.report_on(
                    layout.branch(member),
                    EventKind::Rot,
                    path.path(),
                    format_args!("has bad blocks of {path}; read from the other branches"),
                );
            }
        }
    }

    /// Counts and logs a batch's bad blocks, and writes back those that were rebuilt. Says whether
    /// every member that had some has taken them.
    pub(super) fn repair(&mut self, mut batch: StripeBatch) -> Result<bool> {
        with_stack::<8, _>(|| {
            let (layout, branches) = (*batch.layout(), self.branches());
            let (readable, online) =
                (layout.members_on(branches.supplying()), layout.members_on(branches.serving()));
            let (mut damaged, mut any_lost) = (MemberSet::EMPTY, false);
            for offset in 0..batch.rows.count() {
                let (state, stored) =
                    (*batch.states.at(offset)?, batch.rows.members(offset, Cell::is_stored)?);
                let is_rebuilt = |member| batch.has_bytes_for(offset, member);
                batch.states.at_mut(offset)?.chosen =
                    (state.bad & online & stored).filter(is_rebuilt);
                for member in state.rotten.iter() {
                    branches.get(layout.branch(member)).counters.mismatches.fetch_add(1, Relaxed);
                }
                damaged = damaged | (state.bad & readable);
                any_lost |= state.lost;
            }
            if damaged.is_empty() {
                return Ok(true);
            }
            let mut update = Update::of(batch)?;
            let is_writable = self.catalog().writes_now();
            let repaired =
                if is_writable { self.write_back(&mut update)? } else { MemberSet::EMPTY };
            let batch = &update.batch;
            let path = self.catalog().describe(self.file.id);
            for member in damaged.iter() {
                let branch = branches.get(layout.branch(member));
                let count = |test: &dyn Fn(&RowState) -> bool| {
                    batch.states.iter().filter(|state| test(state)).count()
                };
                let blocks = count(&|state| state.bad.contains(member));
                if repaired.contains(member) {
                    branch
                        .counters
                        .repairs
                        .fetch_add(count(&|state| state.chosen.contains(member)) as u64, Relaxed);
                }
                let (kind, result) = match (any_lost, repaired.contains(member)) {
                    (true, _) => (EventKind::DataLoss, "some cannot be rebuilt"),
                    (false, true) => (EventKind::Rot, "repaired"),
                    (false, false) => (EventKind::Rot, "read from the other branches"),
                };
                if self.branches().may_log() {
                    branches.report_on(
                        layout.branch(member),
                        kind,
                        path.path(),
                        format_args!("has {blocks} bad blocks of {path}; {result}"),
                    );
                }
            }
            Ok((damaged - repaired).is_empty())
        })
    }

    /// Writes the right bytes over bad ones, which no crash can make worse. Returns the members that
    /// have taken theirs.
    fn write_back(&mut self, update: &mut Update) -> Result<MemberSet> {
        let (body, chosen, branches) =
            (update.batch.rows.body, update.batch.chosen(), self.branches());
        if chosen.is_empty() {
            return Ok(MemberSet::EMPTY);
        }
        self.expect_new_pieces();
        let taken = self.apply(update, Effect::Copies)?;
        let (layout, rows) = (&body.layout, update.batch.rows.range.clone());
        // No cell changes, so publishing would not look at these blocks if they stick at the sync.
        let unpublished = *self.begin_change()?;
        let synced = self.sync_members(&body, &unpublished)?;
        let taken = taken & layout.members_on(synced - self.doubts(&body, &unpublished).branches());
        let sticking = chosen & layout.members_on(branches.with_stuck_blocks(layout.branches()));
        let condemning = branches.condemning(layout.branches(), BranchFile::Piece(body.id));
        let condemned = chosen & layout.members_on(condemning);
        if (sticking | condemned).is_empty() {
            return Ok(taken);
        }
        self.stage_stuck_in(&body, rows.clone(), sticking)?;
        self.flush_and_publish()?;
        // The file lacks what has found no place, and the catalog should say so.
        let mut marks = self.begin_update(&body, rows)?;
        let rows = &mut marks.batch.rows;
        for (offset, state) in update.batch.states.iter().enumerate() {
            for member in state.chosen.iter() {
                let cell = rows.cell(offset, member)?;
                let is_condemned =
                    condemned.contains(member) && cell.is_stored() && !cell.is_staged();
                if is_condemned || self.is_stuck(&body, rows.number(offset), member, cell) {
                    rows.set(offset, member, cell.at(Place::Missed))?;
                }
            }
        }
        self.publish_cells(&mut marks).map(|()| taken - condemned)
    }
}
