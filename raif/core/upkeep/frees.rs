// SPDX-License-Identifier: GPL-2.0

//! Removes the pieces and chunks of bodies that no file has any more.

use crate::branch::{Attachment, Errand, Patience};
use crate::data::discard_chunks;
use crate::error::{Error, Result};
use crate::format::items::decode_field;
use crate::format::key::{Key, Table};
use crate::format::paths::{self, BranchFile};
use crate::format::record::BodyId;
use crate::set::{BranchId, BranchSet};
use crate::store::{Batch, Next};
use crate::sys::{self, share, Map, Vec};
use crate::volume::Volume;

/// The most pieces of a branch that share one commit and one sync.
const BATCH: usize = 1024;

/// Some entries of one branch's queue.
struct Frees {
    bodies: Vec<(Key, BodyId)>,
    /// No chore is left that could want to take one of the pieces out of the view.
    view_is_exact: bool,
}

/// The entries that are done, and the last that was looked at.
type Freed = (Vec<Key>, Option<Key>);

impl Frees {
    fn carry_out(&self, on: &Attachment, allowed: u64) -> Result<Freed> {
        let until = sys::monotonic_nanos() + allowed;
        let (mut done, mut last) = (Vec::with_capacity(self.bodies.len())?, None);
        for &(key, body) in self.bodies.iter() {
            // The view's link has to go first: as the last, it would pass for someone else's file.
            let is_shown = |status: crate::lower::Status| status.links > 1;
            let is_due = self.view_is_exact
                || !on.lower.status(BranchFile::Piece(body).path()?.as_bytes()).is_ok_and(is_shown);
            if is_due && on.forgive(remove_piece(on, body))?.is_some() {
                done.push(key)?;
            }
            last = Some(key);
            if sys::monotonic_nanos() > until {
                break;
            }
        }
        Ok((done, last))
    }
}

/// Removes a piece, and its shelf with the last.
pub(super) fn remove_piece(on: &Attachment, body: BodyId) -> Result {
    on.remove(BranchFile::Piece(body))?;
    on.remove_shelf_if_empty(paths::shelf_of(body))
}

impl Volume {
    /// Frees the pieces up to `last_ticket`, and says whether it got to the end.
    pub(super) fn free_pieces(
        &self,
        branches: BranchSet,
        last_ticket: u64,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let mut cursors = Map::new();
        for branch in branches.iter() {
            cursors.insert(branch, *Table::Frees.all_on(branch).start())?;
        }
        loop {
            let mut lists = Map::new();
            for (&branch, &from) in cursors.iter() {
                let frees = self.next_frees(branch, from..=Key { id: last_ticket, ..from })?;
                if !frees.bodies.is_empty() {
                    lists.insert(branch, frees)?;
                }
            }
            if lists.is_empty() {
                return Ok(true);
            }
            // A crash must not bring back a file whose pieces are gone.
            self.store.commit()?;
            cursors = self.free_listed(lists)?;
            if !may_go_on() {
                return Ok(cursors.is_empty());
            }
        }
    }

    fn next_frees(&self, branch: BranchId, keys: core::ops::RangeInclusive<Key>) -> Result<Frees> {
        let mut bodies = Vec::new();
        self.store.scan(keys, |key, value| {
            bodies.push((key, decode_field(value)?))?;
            Ok(if bodies.len() < BATCH { Next::Continue } else { Next::Stop })
        })?;
        let view_is_exact =
            bodies.is_empty() || self.store.first_key(Table::Chores.all_on(branch))?.is_none();
        Ok(Frees { bodies, view_is_exact })
    }

    fn free_listed(&self, lists: Map<BranchId, Frees>) -> Result<Map<BranchId, Key>> {
        let branches: BranchSet = lists.iter().map(|(&branch, _)| branch).collect();
        let (lists, allowed, since) =
            (share(lists)?, self.branches.timeout() / 2, self.branches.tick());
        let mut freed = Vec::with_capacity(branches.len())?;
        let free = move |branch, on: &Errand| {
            lists.get(&branch).ok_or(Error::Invalid)?.carry_out(on, allowed)
        };
        self.branches.run_each(branches, Patience::Long, free, |job, outcome| match outcome {
            Ok(outcome) => drop(freed.push((job.branch, outcome))),
            Err(error) => self.branches.blame(job, error),
        })?;
        let changed: BranchSet = freed
            .iter()
            .filter(|(_, (done, _))| !done.is_empty())
            .map(|(branch, _)| *branch)
            .collect();
        let durable = self.branches.flush(changed)? & self.branches.intact_since(since);
        let (mut batch, mut cursors) = (Batch::new(), Map::new());
        for (branch, (done, last)) in freed {
            done.iter()
                .filter(|_| durable.contains(branch))
                .try_for_each(|&key| batch.delete(key))?;
            last.and_then(Key::next).map_or(Ok(()), |next| cursors.insert(branch, next))?;
        }
        self.make_room()?;
        self.store.apply(batch)?;
        self.measure_space(durable)?;
        Ok(cursors)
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
