// SPDX-License-Identifier: GPL-2.0

//! The three queues that share a branch's part of the table of operations.
//!
//! A new operation's key is its ticket. One that is going to stay for a while moves to a key that
//! follows from what it looks at, and so merges with any like it. Those keys lie below every ticket
//! in both id and index, so a version that knows only tickets takes them for its oldest operations.

use super::Views;
use crate::catalog::tables::DeferredOps;
use crate::catalog::{first_ticket, Keys, QueuePlace, StoredOp, Table};
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::layout::hull;
use crate::set::BranchId;
use crate::sys::{Map, Vec};
use core::ops::RangeInclusive;

/// One of a branch's queues, in the order of their keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    /// Long operations, and those of an absent branch.
    Merged,
    /// Operations that have failed. They are merged too.
    Postponed,
    /// Operations as they were given.
    New,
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

    pub(super) fn start(self, branch: BranchId) -> QueuePlace {
        QueuePlace::new(branch, *self.ids().start())
    }

    /// The keys from `first` to the end of the queue.
    pub(super) fn rest(self, first: QueuePlace) -> Keys<DeferredOps> {
        DeferredOps
            .between(first, QueuePlace { ticket: *self.ids().end(), index: u64::MAX, ..first })
    }

    pub(super) fn all_on(self, branch: BranchId) -> Keys<DeferredOps> {
        self.rest(self.start(branch))
    }
}

impl Views {
    /// Where an operation goes in a queue that merges, unless another is there.
    fn home_of(&self, queue: Queue, branch: BranchId, op: &DeferredOp<'_>) -> QueuePlace {
        let half = first_ticket() / 2;
        let (node, index) = match *op {
            DeferredOp::Present { file, .. } => (file.0, 0),
            DeferredOp::Sweep { first } => (0, first.mount() % half),
            DeferredOp::Show { directory, name, deep } => {
                (directory.0, (self.catalog.cookie(directory, name) ^ u64::from(deep)) % half)
            }
        };
        QueuePlace { branch, ticket: queue.ids().start() + node % half, index }
    }

    /// The key of `op` in the merged queue, if it is at home there.
    pub(super) fn find_merged(
        &self,
        branch: BranchId,
        op: &DeferredOp<'_>,
    ) -> Result<Option<QueuePlace>> {
        let key = self.home_of(Queue::Merged, branch, op);
        let is_same = |stored: StoredOp<'_>| Ok(stored.decode().as_ref() == Ok(op));
        Ok(self
            .catalog
            .get_with(DeferredOps, key, is_same)?
            .and_then(|is_same| is_same.then_some(key)))
    }
}

/// One operation that does the work of both, if they look at the same thing.
fn union<'a>(old: DeferredOp<'_>, new: &DeferredOp<'a>) -> Option<DeferredOp<'a>> {
    match (old, new) {
        (DeferredOp::Present { file, loose }, DeferredOp::Present { file: other, loose: more }) => {
            (file == *other).then(|| DeferredOp::Present { file, loose: hull(loose, more.clone()) })
        }
        (old, new) => (old == *new).then(|| new.clone()),
    }
}

/// Where an operation has gone in a queue that merges.
pub(super) struct Merged {
    pub(super) key: QueuePlace,
    /// The catalog has nothing there.
    pub(super) is_new: bool,
}

/// Changes to one branch's queues that happen together. Its user holds the lock of the operations.
pub(super) struct Requeue<'a> {
    views: &'a Views,
    branch: BranchId,
    edits: Map<QueuePlace, Option<Vec<u8>>>,
}

impl<'a> Requeue<'a> {
    pub(super) fn new(views: &'a Views, branch: BranchId) -> Self {
        Self { views, branch, edits: Map::new() }
    }

    pub(super) fn remove(&mut self, key: QueuePlace) -> Result {
        self.edits.insert(key, None)
    }

    /// Puts an operation into a queue that merges.
    pub(super) fn merge(&mut self, queue: Queue, op: &DeferredOp<'_>) -> Result<Merged> {
        let mut key = self.views.home_of(queue, self.branch, op);
        loop {
            let stored =
                self.views.catalog.get_with(DeferredOps, key, |op| Vec::from_slice(op.0))?;
            let merged = match self.edits.get(&key).unwrap_or(&stored) {
                Some(old) => DeferredOp::decode(old).ok().and_then(|old| union(old, op)),
                None => Some(op.clone()),
            };
            if let Some(merged) = merged {
                self.edits.insert(key, Some(merged.encode()?))?;
                return Ok(Merged { key, is_new: stored.is_none() });
            }
            key = key.next().ok_or(Error::Damaged)?;
        }
    }

    /// Whether an operation has been merged into the one at `key`.
    pub(super) fn renews(&self, key: QueuePlace) -> bool {
        self.edits.get(&key).is_some_and(Option::is_some)
    }

    pub(super) fn apply(self) -> Result {
        let (catalog, mut has_changes) = (&self.views.catalog, false);
        let mut transaction = catalog.begin();
        for (&key, edit) in self.edits.iter() {
            match edit.as_deref() {
                None => transaction.delete(DeferredOps, key)?,
                // A retry that changes nothing writes nothing.
                Some(new)
                    if catalog.get_with(DeferredOps, key, |old| Ok(old.0 == new))?
                        == Some(true) =>
                {
                    continue
                }
                Some(new) => transaction.put(DeferredOps, key, &StoredOp(new))?,
            }
            has_changes = true;
        }
        if has_changes {
            self.views.space.prepare_change()?;
        }
        transaction.apply().map(drop)
    }
}
