// SPDX-License-Identifier: GPL-2.0

//! Removes the pieces and chunks of bodies that no file has any more.
//!
//! A piece that cannot be removed yet is *postponed*: its entry moves below all tickets, where only
//! a retry looks.

use super::rounds::AllProgress;
use super::shelves::Shelves;
use super::Views;
use crate::branch::{IoContext, Timeout};
use crate::catalog::tables::{DeferredOps, Frees, Garbage};
use crate::catalog::{first_ticket, Keys, QueuePlace, Table};
use crate::error::{Error, Result};
use crate::format::paths::BranchFile;
use crate::format::record::BodyId;
use crate::invariant::OrBug;
use crate::set::{BranchId, BranchSet};
use crate::store::{Next, Version};
use crate::sys::{self, share, Map, Vec};
use core::ops::RangeInclusive;

/// The most pieces of a branch that share one commit and one sync.
const BATCH: usize = 4096;

/// The keys of a branch's postponed pieces.
pub(super) fn postponed(branch: BranchId) -> RangeInclusive<QueuePlace> {
    QueuePlace::new(branch, 0)..=QueuePlace { branch, ticket: first_ticket() - 1, index: u64::MAX }
}

pub(super) fn keys(places: &RangeInclusive<QueuePlace>) -> Keys<Frees> {
    Frees.between(*places.start(), *places.end())
}

/// How far the frees have come on one branch.
#[derive(Default)]
pub(super) struct FreeCursor {
    new: Option<RangeInclusive<QueuePlace>>,
    retry: Option<RangeInclusive<QueuePlace>>,
    /// The postponed pieces are to be tried once the operations are done.
    wants_retry: bool,
}

impl FreeCursor {
    pub(super) fn ask_for_retry(&mut self) {
        self.wants_retry = true;
    }

    /// Lets the entries up to `last_ticket` be taken, and a retry begin if `has_done_ops`.
    pub(super) fn allow(&mut self, branch: BranchId, last_ticket: u64, has_done_ops: bool) {
        let key = |ticket| QueuePlace::new(branch, ticket);
        self.new = Some(key(first_ticket())..=key(last_ticket));
        if has_done_ops && core::mem::take(&mut self.wants_retry) {
            self.retry = Some(postponed(branch));
        }
    }

    /// The postponed go first, so that none is tried twice in a row.
    fn keys(&mut self) -> &mut Option<RangeInclusive<QueuePlace>> {
        match self.retry {
            Some(_) => &mut self.retry,
            None => &mut self.new,
        }
    }

    fn pass(&mut self, last: QueuePlace) {
        let keys = self.keys();
        *keys = keys.take().and_then(|keys| Some(last.next()?..=*keys.end()));
    }
}

/// Some entries of one branch's queue.
struct FreeBatch {
    bodies: Vec<(QueuePlace, BodyId)>,
    /// No operation is left that could want to take one of the pieces out of the view.
    view_is_exact: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FreeOutcome {
    Freed,
    /// The view's link has to go first: as the last, it would pass for someone else's file.
    StillShown,
    Stuck(Error),
}

impl FreeBatch {
    /// Gives the outcomes of the first entries, as many as there was time for.
    fn carry_out(&self, on: &IoContext, allowed: u64) -> Result<Vec<FreeOutcome>> {
        let until = sys::monotonic_nanos() + allowed;
        let (mut outcomes, mut shelves) =
            (Vec::with_capacity(self.bodies.len())?, Shelves::new(on));
        for &(_, body) in self.bodies.iter() {
            let freed = self.free(&mut shelves, body);
            on.forgive(freed)?;
            outcomes.push(freed.unwrap_or_else(FreeOutcome::Stuck))?;
            on.note_answer();
            if sys::monotonic_nanos() > until {
                break;
            }
        }
        shelves.remove_emptied().map(|()| outcomes)
    }

    fn free(&self, shelves: &mut Shelves<'_>, body: BodyId) -> Result<FreeOutcome> {
        if !self.view_is_exact && shelves.status(body)?.is_some_and(|piece| piece.links > 1) {
            return Ok(FreeOutcome::StillShown);
        }
        shelves.remove(body).map(|()| FreeOutcome::Freed)
    }
}

impl Views {
    /// Frees the pieces that the cursors allow, all given up by `version`. Says whether it got to the
    /// end.
    pub(super) fn free_pieces(
        &self,
        all: &mut AllProgress,
        mut open: BranchSet,
        version: Version,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        loop {
            let mut lists = Map::new();
            for branch in open.iter() {
                // There may have been no memory for it.
                let Some(progress) = all.get_mut(&branch) else { continue };
                if let Some(frees) = self.next_frees(branch, &mut progress.frees)? {
                    lists.insert(branch, frees)?;
                }
            }
            if lists.is_empty() {
                return Ok(true);
            }
            // A crash must not bring back a file whose pieces are gone.
            self.catalog.commit_up_to(version)?;
            let listed: BranchSet = lists.iter().map(|(&branch, _)| branch).collect();
            open = self.free_listed(all, listed, lists)?;
            self.note_setback(listed - open);
            if !may_go_on() {
                return Ok(open.is_empty());
            }
        }
    }

    fn next_frees(&self, branch: BranchId, cursor: &mut FreeCursor) -> Result<Option<FreeBatch>> {
        let mut bodies = Vec::new();
        while let Some(places) = cursor.keys().clone() {
            self.catalog.scan(keys(&places), |key, body| {
                bodies.push((key, body))?;
                Ok(if bodies.len() < BATCH { Next::Continue } else { Next::Stop })
            })?;
            if !bodies.is_empty() {
                let view_is_exact = self
                    .catalog
                    .first_key(DeferredOps.starting_at(QueuePlace::new(branch, 0)))?
                    .is_none();
                return Ok(Some(FreeBatch { bodies, view_is_exact }));
            }
            *cursor.keys() = None;
        }
        Ok(None)
    }

    /// Returns the branches on which the work can go on.
    fn free_listed(
        &self,
        all: &mut AllProgress,
        branches: BranchSet,
        lists: Map<BranchId, FreeBatch>,
    ) -> Result<BranchSet> {
        let (lists, allowed, since) =
            (share(lists)?, self.branches.timeout() / 2, self.branches.tick());
        let (mut ended, shared) = (Vec::with_capacity(branches.len())?, lists.clone());
        let free =
            move |branch, on: &IoContext| shared.get(&branch).or_bug()?.carry_out(on, allowed);
        self.branches.run_each(
            branches,
            Timeout::Long,
            free,
            |request, outcome| match outcome {
                Ok(outcomes) => drop(ended.push((request.branch, outcomes))),
                Err(error) => self.branches.blame(request, error),
            },
        )?;
        let changed: BranchSet = ended
            .iter()
            .filter(|(_, outcomes)| outcomes.contains(&FreeOutcome::Freed))
            .map(|(branch, _)| *branch)
            .collect();
        let durable = self.branches.flush(changed)? & self.branches.intact_since(since);
        let mut open = BranchSet::EMPTY;
        for (branch, outcomes) in ended.iter().filter(|(id, _)| !(changed - durable).contains(*id))
        {
            let (list, progress) = lists.get(branch).zip(all.get_mut(branch)).or_bug()?;
            self.record_outcomes(*branch, list, outcomes, &mut progress.frees)?;
            open.insert(*branch);
        }
        self.space.measure(durable).map(|()| open)
    }

    fn record_outcomes(
        &self,
        branch: BranchId,
        list: &FreeBatch,
        outcomes: &[FreeOutcome],
        cursor: &mut FreeCursor,
    ) -> Result {
        let (mut transaction, mut last) = (self.catalog.begin(), None);
        for (&(key, body), &freed) in list.bodies.iter().zip(outcomes) {
            last = Some(key);
            if freed == FreeOutcome::Freed {
                transaction.delete(Frees, key)?;
            } else if !postponed(branch).contains(&key) {
                transaction.delete(Frees, key)?;
                transaction.put(Frees, QueuePlace { branch, ticket: 0, index: body.0 }, &body)?;
                self.catalog.owing.add(BranchSet::of(branch));
                match freed {
                    FreeOutcome::Stuck(error) => self.report_stuck(branch, body, error),
                    _ => cursor.ask_for_retry(),
                }
            }
        }
        self.space.prepare_change()?;
        transaction.apply()?;
        last.into_iter().for_each(|last| cursor.pass(last));
        Ok(())
    }

    fn report_stuck(&self, branch: BranchId, body: BodyId, error: Error) {
        let is_due = self.note_local_fault(branch, error);
        if let Some(piece) = BranchFile::Piece(body).path().ok().filter(|_| is_due) {
            self.log_local_fault(branch, format_args!("remove {piece}"), error);
        }
    }

    /// Deletes the chunks of released bodies, and says whether it got to the end.
    pub(super) fn collect_garbage(&self, may_go_on: &dyn Fn() -> bool) -> Result<bool> {
        // A steady stream of deletions must not keep a sync here for ever.
        let (bodies, mut is_finished) =
            (Garbage.between(BodyId(0), self.catalog.next_body()), true);
        self.catalog.scan(bodies, |body, layout| loop {
            self.space.prepare_change()?;
            let is_empty = match self.catalog.collect_some(body, &layout) {
                Err(Error::Damaged) => return Ok(Next::Continue),
                is_empty => is_empty?,
            };
            is_finished = may_go_on();
            match (is_finished, is_empty) {
                (false, _) => return Ok(Next::Stop),
                (true, true) => return Ok(Next::Continue),
                (true, false) => {}
            }
        })?;
        Ok(is_finished)
    }
}
