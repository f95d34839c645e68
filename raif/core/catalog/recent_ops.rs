// SPDX-License-Identifier: GPL-2.0

//! Keeps needless deferred operations out of the catalog, without reading it.
//!
//! Between two plans for a branch, its view learns nothing. So in that time an operation need not be
//! repeated, and a name or a node that comes and goes needs none at all.

use super::departures::Departures;
use super::keys::raw_key;
use super::tables::DeferredOps;
use super::{Catalog, QueuePlace};
use crate::branch::SECOND;
use crate::error::Result;
use crate::format::items::DeferredOp;
use crate::format::key::Key;
use crate::format::record::NodeId;
use crate::invariant::OrBug;
use crate::set::{BranchId, BranchSet};
use crate::store::Batch;
use crate::sys::{self, Map, Vec};

/// The most operations that are remembered for a branch. Forgetting one only costs a chance to merge.
const MEMORY: usize = 4096;

/// So many changes to names are a burst, if no lull of that length comes between them.
const BURST: usize = 16;
const LULL: u64 = SECOND / 2;

/// What an operation looks at: a node, and which of its entries if it is about one.
pub(super) type Subject = (NodeId, u64);

/// What has happened to the name that an operation is about.
#[derive(Clone, Copy)]
pub(crate) enum Cause {
    /// It was vacant, and this node has it now.
    Gained(NodeId),
    /// This node has lost it, and perhaps has no other.
    Lost { node: NodeId, was_last: bool },
    /// Anything else.
    Other,
}

/// An operation on its way to some branches' queues.
pub(super) struct NewOp {
    pub(super) branches: BranchSet,
    pub(super) op: Vec<u8>,
    /// Two operations with one subject are the same. Not every operation has one.
    pub(super) subject: Option<Subject>,
    pub(super) cause: Cause,
}

impl NewOp {
    /// Whether it is for a name and all below it.
    pub(super) fn is_deep(&self) -> bool {
        self.subject.is_some_and(|(_, entry)| entry & 1 == 1)
    }
}

/// An operation that no plan has taken yet.
#[derive(Clone, Copy)]
struct Queued {
    ticket: u64,
    /// It was given only because a vacant name was taken.
    is_for_new_name: bool,
}

/// What one branch has been given since its last plan.
#[derive(Default)]
struct OfBranch {
    queued: Map<Subject, Queued>,
    /// No plan has seen this node or a later one.
    unseen_from: NodeId,
    /// A plan is being made, which may or may not see what changes now.
    is_planning: bool,
    departures: Departures,
}

/// What all branches have been given since their last plans.
#[derive(Default)]
pub(super) struct RecentOps {
    branches: Map<BranchId, OfBranch>,
    pub(super) first_of_mount: NodeId,
    /// When a name was last made or removed that a view has to follow.
    last_name_change: u64,
    /// How many have been since the last lull.
    burst: usize,
}

impl RecentOps {
    /// Starts a mount in which `next_node` is the first new node.
    pub(super) fn starting_at(next_node: NodeId) -> Self {
        Self { branches: Map::new(), first_of_mount: next_node, ..Self::default() }
    }

    fn of(&mut self, branch: BranchId) -> Result<&mut OfBranch> {
        if self.branches.get(&branch).is_none() {
            let unseen_from = self.first_of_mount;
            self.branches.insert(branch, OfBranch { unseen_from, ..OfBranch::default() })?;
        }
        self.branches.get_mut(&branch).or_bug()
    }

    pub(super) fn departures(&mut self, branch: BranchId) -> Result<&mut Departures> {
        self.of(branch).map(|own| &mut own.departures)
    }

    /// Adds to `batch` what is needed of a new operation. If the batch then fails, [`Self::forget`]
    /// must follow.
    pub(super) fn admit(&mut self, new: &NewOp, ticket: u64, batch: &mut Batch) -> Result {
        if !matches!(new.cause, Cause::Other) {
            let now = sys::monotonic_nanos();
            self.burst = if now < self.last_name_change + LULL { self.burst + 1 } else { 1 };
            self.last_name_change = now;
        }
        new.branches.iter().try_for_each(|branch| {
            self.of(branch)?.admit(
                new,
                raw_key(DeferredOps, QueuePlace::new(branch, ticket)),
                batch,
            )
        })
    }

    /// Lets no later operation rely on those that `branches` have now.
    pub(super) fn forget(&mut self, branches: BranchSet) {
        for branch in branches.iter() {
            if let Some(own) = self.branches.get_mut(&branch) {
                own.queued = Map::new();
            }
        }
    }

    pub(super) fn begin_plan(&mut self, branch: BranchId) -> Result {
        let own = self.of(branch)?;
        (own.queued, own.is_planning) = (Map::new(), true);
        Ok(())
    }

    pub(super) fn end_plan(&mut self, branch: BranchId, next_node: NodeId) {
        if let Some(own) = self.branches.get_mut(&branch) {
            (own.unseen_from, own.is_planning) = (next_node, false);
        }
    }
}

impl Catalog {
    /// The nanoseconds until a burst of changes to names will have ended, if no more come.
    pub(crate) fn time_until_lull(&self, now: u64) -> u64 {
        let RecentOps { last_name_change, burst, .. } = self.state.lock().recent_ops;
        if burst < BURST {
            0
        } else {
            (last_name_change + LULL).saturating_sub(now)
        }
    }
}

impl OfBranch {
    fn admit(&mut self, new: &NewOp, key: Key, batch: &mut Batch) -> Result {
        self.departures.note(new, key.id, |node| self.is_planning || node < self.unseen_from);
        let op = || Vec::from_slice(&new.op);
        let Some(subject) = new.subject.filter(|_| !self.is_planning) else {
            return batch.insert(key, op()?);
        };
        let is_undone = self.queued.get(&subject).is_some_and(|queued| queued.is_for_new_name);
        match new.cause {
            // All that lies below a new directory still has its own operations.
            Cause::Gained(file) if file >= self.unseen_from => {
                let present = DeferredOp::Present { file, loose: 0..0 }.encode()?;
                self.add((file, 0), present, false, key, batch)
            }
            Cause::Lost { node, was_last } if node >= self.unseen_from => match was_last {
                true => self.cancel((node, 0), key, batch),
                false => Ok(()),
            },
            Cause::Lost { .. } if is_undone => self.cancel(subject, key, batch),
            cause => self.add(subject, op()?, matches!(cause, Cause::Gained(_)), key, batch),
        }
    }

    fn add(
        &mut self,
        subject: Subject,
        op: Vec<u8>,
        is_for_new_name: bool,
        key: Key,
        batch: &mut Batch,
    ) -> Result {
        if let Some(queued) = self.queued.get_mut(&subject) {
            queued.is_for_new_name = false;
            // The earlier ticket stays, since a sync may be waiting for it.
            return batch.put(Key { id: queued.ticket, ..key }, op);
        }
        if self.queued.len() >= MEMORY {
            self.queued = Map::new();
        }
        self.queued.insert(subject, Queued { ticket: key.id, is_for_new_name })?;
        batch.insert(key, op)
    }

    fn cancel(&mut self, subject: Subject, key: Key, batch: &mut Batch) -> Result {
        let queued = self.queued.remove(&subject);
        queued.map_or(Ok(()), |queued| batch.delete(Key { id: queued.ticket, ..key }))
    }
}
