// SPDX-License-Identifier: GPL-2.0

//! Finds a body in a branch's queue of frees. That is in the order of arrival, and a job asks once
//! for each file, so what has been read of it is remembered.

use super::tables::Frees;
use super::{Catalog, QueuePlace, Table};
use crate::error::Result;
use crate::format::record::BodyId;
use crate::set::BranchId;
use crate::store::Next;
use crate::sys::Map;

/// The bodies that one queue has had. Some may have been freed since.
#[derive(Default)]
pub(super) struct SeenFrees {
    /// A bit for each, since ids are given out in order.
    words: Map<u64, u64>,
    /// The entries from this ticket on are yet to be read.
    unread: u64,
}

fn word_and_bit(body: BodyId) -> (u64, u64) {
    (body.0 / 64, 1 << (body.0 % 64))
}

impl SeenFrees {
    fn has(&self, body: BodyId) -> bool {
        let (word, bit) = word_and_bit(body);
        self.words.get(&word).is_some_and(|bits| bits & bit != 0)
    }

    fn add(&mut self, body: BodyId) -> Result {
        let (word, bit) = word_and_bit(body);
        match self.words.get_mut(&word) {
            Some(bits) => *bits |= bit,
            None => self.words.insert(word, bit)?,
        }
        Ok(())
    }
}

impl Catalog {
    /// Whether `branch` is still to remove a piece of `body`. It would take a new one for that.
    /// It is for jobs, which hold the command lock.
    pub(crate) fn is_yet_to_free(&self, branch: BranchId, body: BodyId) -> Result<bool> {
        let is_postponed = || self.contains(Frees, QueuePlace { branch, ticket: 0, index: body.0 });
        if is_postponed()? {
            return Ok(true);
        }
        // Under this lock, no transaction has a ticket that is not in the catalog yet.
        let mut state = self.state.lock();
        let (seen, next_ticket) = (state.seen_frees.remove(&branch), self.next_ticket());
        drop(state);
        let mut seen = seen.unwrap_or_default();
        // Only the queue itself can tell whether a body that it has had is still there.
        if seen.has(body) && !self.lists_free(branch, body)? {
            seen = SeenFrees::default();
        }
        let unread = Frees.starting_at(QueuePlace::new(branch, seen.unread));
        self.scan_readable(unread.clone(), |_, freed| seen.add(freed).map(|()| Next::Continue))?;
        // What a lost page hides may come back.
        if !self.has_gap_in(unread) {
            seen.unread = next_ticket;
        }
        let is_listed = seen.has(body);
        self.state.lock().seen_frees.insert(branch, seen)?;
        // Postponing may have moved it behind the scan meanwhile.
        Ok(is_listed || is_postponed()?)
    }

    fn lists_free(&self, branch: BranchId, body: BodyId) -> Result<bool> {
        let mut is_listed = false;
        self.scan_readable(Frees.starting_at(QueuePlace::new(branch, 0)), |_, freed| {
            is_listed |= freed == body;
            Ok(if is_listed { Next::Stop } else { Next::Continue })
        })?;
        Ok(is_listed)
    }

    /// Frees the memory of that.
    pub(crate) fn forget_seen_frees(&self) {
        let seen = core::mem::take(&mut self.state.lock().seen_frees);
        drop(seen);
    }
}
