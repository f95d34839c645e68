// SPDX-License-Identifier: GPL-2.0

//! The three queues that share a branch's part of the table of chores.
//!
//! A new chore's key is its ticket. One that is going to stay for a while moves to a key that
//! follows from what it looks at, and so merges with any like it. Those keys lie below every ticket
//! in both id and index, so a version that knows only tickets takes them for its oldest chores.

use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::key::{Key, Table};
use crate::format::record::BodyId;
use crate::set::BranchId;
use crate::store::Batch;
use crate::sys::{Map, Vec};
use crate::volume::Volume;
use core::ops::{Range, RangeInclusive};

/// One of a branch's queues, in the order of their keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    /// Long chores, and those of an absent branch.
    Merged,
    /// Chores that have failed. They are merged too.
    Postponed,
    /// Chores as they were given.
    New,
}

/// The lowest ticket of any mount.
pub(super) fn first_ticket() -> u64 {
    BodyId::first_of_mount(1).0
}

impl Queue {
    fn ids(self) -> RangeInclusive<u64> {
        let half = first_ticket() / 2;
        match self {
            Self::Merged => 0..=half - 1,
            Self::Postponed => half..=first_ticket() - 1,
            Self::New => first_ticket()..=u64::MAX,
        }
    }

    pub(super) fn start(self, branch: BranchId) -> Key {
        Table::Chores.key(*self.ids().start(), 0).on(branch)
    }

    /// The keys from `first` to the end of the queue.
    pub(super) fn rest(self, first: Key) -> RangeInclusive<Key> {
        first..=Key { id: *self.ids().end(), index: u64::MAX, ..first }
    }

    pub(super) fn all_on(self, branch: BranchId) -> RangeInclusive<Key> {
        self.rest(self.start(branch))
    }
}

impl Volume {
    /// Where a chore goes in a queue that merges, unless another is there.
    fn home_of(&self, queue: Queue, branch: BranchId, chore: &DeferredOp<'_>) -> Key {
        let half = first_ticket() / 2;
        let (node, index) = match *chore {
            DeferredOp::Present { file, .. } => (file.0, 0),
            DeferredOp::Sweep { first } => (0, first.mount() % half),
            DeferredOp::Show { directory, name, deep } => {
                (directory.0, (self.cookie(directory, name) ^ u64::from(deep)) % half)
            }
        };
        Table::Chores.key(queue.ids().start() + node % half, index).on(branch)
    }

    /// The key of `chore` in the merged queue, if it is at home there.
    pub(super) fn find_merged(
        &self,
        branch: BranchId,
        chore: &DeferredOp<'_>,
    ) -> Result<Option<Key>> {
        let key = self.home_of(Queue::Merged, branch, chore);
        let is_same = |value: &[u8]| Ok(DeferredOp::decode(value).as_ref() == Ok(chore));
        Ok(self.store.get(key, is_same)?.and_then(|is_same| is_same.then_some(key)))
    }
}

/// One chore that does the work of both, if they look at the same thing.
fn union<'a>(old: DeferredOp<'_>, new: &DeferredOp<'a>) -> Option<DeferredOp<'a>> {
    match (old, new) {
        (DeferredOp::Present { file, loose }, DeferredOp::Present { file: other, loose: more }) => {
            (file == *other).then(|| DeferredOp::Present { file, loose: hull(loose, more.clone()) })
        }
        (old, new) => (old == *new).then(|| new.clone()),
    }
}

fn hull(one: Range<u64>, other: Range<u64>) -> Range<u64> {
    match (one.is_empty(), other.is_empty()) {
        (true, _) => other,
        (_, true) => one,
        _ => one.start.min(other.start)..one.end.max(other.end),
    }
}

/// Changes to one branch's queues that happen together. Its user holds the lock of the chores.
pub(super) struct Requeue<'a> {
    volume: &'a Volume,
    branch: BranchId,
    edits: Map<Key, Option<Vec<u8>>>,
}

impl<'a> Requeue<'a> {
    pub(super) fn new(volume: &'a Volume, branch: BranchId) -> Self {
        Self { volume, branch, edits: Map::new() }
    }

    pub(super) fn remove(&mut self, key: Key) -> Result {
        self.edits.insert(key, None)
    }

    /// Puts a chore into a queue that merges, and says whether the catalog has nothing at its key.
    pub(super) fn merge(&mut self, queue: Queue, chore: &DeferredOp<'_>) -> Result<bool> {
        let mut key = self.volume.home_of(queue, self.branch, chore);
        loop {
            let stored = self.volume.store.get(key, Vec::from_slice)?;
            let merged = match self.edits.get(&key).unwrap_or(&stored) {
                Some(old) => DeferredOp::decode(old).ok().and_then(|old| union(old, chore)),
                None => Some(chore.clone()),
            };
            if let Some(merged) = merged {
                self.edits.insert(key, Some(merged.encode()?))?;
                return Ok(stored.is_none());
            }
            key = key.next().ok_or(Error::Damaged)?;
        }
    }

    /// Whether a chore has been merged into the one at `key`.
    pub(super) fn renews(&self, key: Key) -> bool {
        self.edits.get(&key).is_some_and(Option::is_some)
    }

    pub(super) fn apply(self) -> Result {
        let (store, mut batch) = (&self.volume.store, Batch::new());
        for (&key, edit) in self.edits.iter() {
            match edit.as_deref() {
                None => batch.delete(key)?,
                // A retry that changes nothing writes nothing.
                Some(new) if store.get(key, |old| Ok(old == new))? == Some(true) => {}
                Some(new) => batch.put(key, Vec::from_slice(new)?)?,
            }
        }
        if !batch.is_empty() {
            self.volume.make_room()?;
        }
        store.apply(batch).map(drop)
    }
}
