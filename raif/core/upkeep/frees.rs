// SPDX-License-Identifier: GPL-2.0

//! Removes the pieces and chunks of bodies that no file has any more.
//!
//! A piece that cannot be removed yet is *postponed*: its entry moves below all tickets, where only
//! a retry looks.

use super::chores::AllProgress;
use super::queues::first_ticket;
use super::shelves::Shelves;
use crate::branch::{IoContext, Timeout};
use crate::data::discard_chunks;
use crate::error::{Error, Result};
use crate::format::items::{decode_field, encode_field};
use crate::format::key::{Key, Table};
use crate::format::paths::BranchFile;
use crate::format::record::BodyId;
use crate::set::{BranchId, BranchSet};
use crate::store::{Batch, Next};
use crate::sys::{self, share, Map, Vec};
use crate::volume::Volume;
use core::ops::RangeInclusive;

/// The most pieces of a branch that share one commit and one sync.
const BATCH: usize = 1024;

/// The keys of a branch's postponed pieces.
pub(super) fn postponed(branch: BranchId) -> RangeInclusive<Key> {
    let start = *Table::Frees.all_on(branch).start();
    start..=Key { id: first_ticket() - 1, index: u64::MAX, ..start }
}

/// How far the frees have come on one branch.
#[derive(Default)]
pub(super) struct FreeCursor {
    new: Option<RangeInclusive<Key>>,
    retry: Option<RangeInclusive<Key>>,
    /// The postponed pieces are to be tried once the chores are done.
    wants_retry: bool,
}

impl FreeCursor {
    pub(super) fn ask_for_retry(&mut self) {
        self.wants_retry = true;
    }

    /// Lets the entries up to `last_ticket` be taken, and a retry begin if `has_done_chores`.
    pub(super) fn allow(&mut self, branch: BranchId, last_ticket: u64, has_done_chores: bool) {
        let key = |ticket| Table::Frees.key(ticket, 0).on(branch);
        self.new = Some(key(first_ticket())..=key(last_ticket));
        if has_done_chores && core::mem::take(&mut self.wants_retry) {
            self.retry = Some(postponed(branch));
        }
    }

    /// The postponed go first, so that none is tried twice in a row.
    fn keys(&mut self) -> &mut Option<RangeInclusive<Key>> {
        match self.retry {
            Some(_) => &mut self.retry,
            None => &mut self.new,
        }
    }

    fn pass(&mut self, last: Key) {
        let keys = self.keys();
        *keys = keys.take().and_then(|keys| Some(last.next()?..=*keys.end()));
    }
}

/// Some entries of one branch's queue.
struct Frees {
    bodies: Vec<(Key, BodyId)>,
    /// No chore is left that could want to take one of the pieces out of the view.
    view_is_exact: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Freed,
    /// The view's link has to go first: as the last, it would pass for someone else's file.
    StillShown,
    Stuck(Error),
}

impl Frees {
    /// Gives the fates of the first entries, as many as there was time for.
    fn carry_out(&self, on: &IoContext, allowed: u64) -> Result<Vec<Fate>> {
        let until = sys::monotonic_nanos() + allowed;
        let (mut fates, mut shelves) = (Vec::with_capacity(self.bodies.len())?, Shelves::new(on));
        for &(_, body) in self.bodies.iter() {
            let fate = self.free(&mut shelves, body);
            on.forgive(fate)?;
            fates.push(fate.unwrap_or_else(Fate::Stuck))?;
            on.note_answer();
            if sys::monotonic_nanos() > until {
                break;
            }
        }
        Ok(fates)
    }

    fn free(&self, shelves: &mut Shelves<'_>, body: BodyId) -> Result<Fate> {
        if !self.view_is_exact && shelves.status(body)?.is_some_and(|piece| piece.links > 1) {
            return Ok(Fate::StillShown);
        }
        shelves.remove(body).map(|()| Fate::Freed)
    }
}

impl Volume {
    /// Frees the pieces that the cursors allow, and says whether it got to the end.
    pub(super) fn free_pieces(
        &self,
        all: &mut AllProgress,
        mut open: BranchSet,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        loop {
            let mut lists = Map::new();
            for branch in open.iter() {
                let cursor = &mut all.get_mut(&branch).ok_or(Error::Invalid)?.frees;
                if let Some(frees) = self.next_frees(branch, cursor)? {
                    lists.insert(branch, frees)?;
                }
            }
            if lists.is_empty() {
                return Ok(true);
            }
            // A crash must not bring back a file whose pieces are gone.
            self.store.commit()?;
            let listed: BranchSet = lists.iter().map(|(&branch, _)| branch).collect();
            open = self.free_listed(all, listed, lists)?;
            self.note_setback(listed - open);
            if !may_go_on() {
                return Ok(open.is_empty());
            }
        }
    }

    fn next_frees(&self, branch: BranchId, cursor: &mut FreeCursor) -> Result<Option<Frees>> {
        let mut bodies = Vec::new();
        while let Some(keys) = cursor.keys().clone() {
            self.store.scan(keys, |key, value| {
                bodies.push((key, decode_field(value)?))?;
                Ok(if bodies.len() < BATCH { Next::Continue } else { Next::Stop })
            })?;
            if !bodies.is_empty() {
                let view_is_exact = self.store.first_key(Table::Chores.all_on(branch))?.is_none();
                return Ok(Some(Frees { bodies, view_is_exact }));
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
        lists: Map<BranchId, Frees>,
    ) -> Result<BranchSet> {
        let (lists, allowed, since) =
            (share(lists)?, self.branches.timeout() / 2, self.branches.tick());
        let (mut ended, shared) = (Vec::with_capacity(branches.len())?, lists.clone());
        let free = move |branch, on: &IoContext| {
            shared.get(&branch).ok_or(Error::Invalid)?.carry_out(on, allowed)
        };
        self.branches.run_each(branches, Timeout::Long, free, |job, outcome| match outcome {
            Ok(fates) => drop(ended.push((job.branch, fates))),
            Err(error) => self.branches.blame(job, error),
        })?;
        let changed: BranchSet = ended
            .iter()
            .filter(|(_, fates)| fates.contains(&Fate::Freed))
            .map(|(branch, _)| *branch)
            .collect();
        let durable = self.branches.flush(changed)? & self.branches.intact_since(since);
        let mut open = BranchSet::EMPTY;
        for (branch, fates) in ended.iter().filter(|(id, _)| !(changed - durable).contains(*id)) {
            let (list, progress) =
                lists.get(branch).zip(all.get_mut(branch)).ok_or(Error::Invalid)?;
            self.record_fates(*branch, list, fates, &mut progress.frees)?;
            open.insert(*branch);
        }
        self.measure_space(durable).map(|()| open)
    }

    fn record_fates(
        &self,
        branch: BranchId,
        list: &Frees,
        fates: &[Fate],
        cursor: &mut FreeCursor,
    ) -> Result {
        let (mut batch, mut last) = (Batch::new(), None);
        for (&(key, body), &fate) in list.bodies.iter().zip(fates) {
            last = Some(key);
            if fate == Fate::Freed {
                batch.delete(key)?;
            } else if !postponed(branch).contains(&key) {
                batch.delete(key)?;
                batch.put(Table::Frees.key(0, body.0).on(branch), encode_field(body)?)?;
                self.upkeep.owing.add(BranchSet::of(branch));
                match fate {
                    Fate::Stuck(error) => self.report_stuck(branch, body, error),
                    _ => cursor.ask_for_retry(),
                }
            }
        }
        self.make_room()?;
        self.store.apply(batch)?;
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
        let last = Table::Garbage.key(self.next_body().0, 0);
        let mut is_finished = true;
        self.store.scan(*Table::Garbage.all().start()..=last, |key, value| loop {
            self.make_room()?;
            let mut batch = Batch::new();
            let is_empty = match discard_chunks(
                &self.store,
                BodyId(key.id),
                &decode_field(value)?,
                &mut batch,
            ) {
                Err(Error::Damaged) => return Ok(Next::Continue),
                is_empty => is_empty?,
            };
            if is_empty {
                batch.delete(key)?;
            }
            self.store.apply(batch)?;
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
