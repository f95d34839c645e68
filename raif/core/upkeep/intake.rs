// SPDX-License-Identifier: GPL-2.0

//! Keeps needless chores out of the catalog, without reading it.
//!
//! Between two plans for a branch, its view learns nothing. So in that time a chore need not be
//! repeated, and a name or a node that comes and goes needs none at all.

use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::key::{Key, Table};
use crate::format::record::NodeId;
use crate::set::{BranchId, BranchSet};
use crate::store::Batch;
use crate::sys::{Map, Vec};

/// The most chores that are remembered for a branch. Forgetting one only costs a chance to merge.
const MEMORY: usize = 4096;

/// What a chore looks at: a node, and which of its entries if it is about one.
pub(crate) type Subject = (NodeId, u64);

/// What has happened to the name that a chore is about.
#[derive(Clone, Copy)]
pub(crate) enum Cause {
    /// It was vacant, and this node has it now.
    Gained(NodeId),
    /// This node has lost it, and perhaps has no other.
    Lost { node: NodeId, was_last: bool },
    /// Anything else.
    Other,
}

/// A chore on its way to some branches' queues.
pub(crate) struct Assignment {
    pub(crate) branches: BranchSet,
    pub(crate) chore: Vec<u8>,
    /// Two chores with one subject are the same. Not every chore has one.
    pub(crate) subject: Option<Subject>,
    pub(crate) cause: Cause,
}

/// A chore that no plan has taken yet.
#[derive(Clone, Copy)]
struct Queued {
    ticket: u64,
    /// It was given only because a vacant name was taken.
    is_for_new_name: bool,
}

/// What one branch has been given since its last plan.
struct Lane {
    queued: Map<Subject, Queued>,
    /// No plan has seen this node or a later one.
    unseen_from: NodeId,
    /// A plan is being made, which may or may not see what changes now.
    is_planning: bool,
}

/// What all branches have been given since their last plans.
#[derive(Default)]
pub(crate) struct Intake {
    lanes: Map<BranchId, Lane>,
    first_of_mount: NodeId,
}

impl Intake {
    /// Starts a mount in which `next_node` is the first new node.
    pub(crate) fn starting_at(next_node: NodeId) -> Self {
        Self { lanes: Map::new(), first_of_mount: next_node }
    }

    fn lane(&mut self, branch: BranchId) -> Result<&mut Lane> {
        if self.lanes.get(&branch).is_none() {
            let unseen_from = self.first_of_mount;
            self.lanes
                .insert(branch, Lane { queued: Map::new(), unseen_from, is_planning: false })?;
        }
        self.lanes.get_mut(&branch).ok_or(Error::Invalid)
    }

    /// Adds to `batch` what is needed of an assignment. If the batch then fails, [`Self::forget`]
    /// must follow.
    pub(crate) fn admit(&mut self, new: &Assignment, ticket: u64, batch: &mut Batch) -> Result {
        new.branches.iter().try_for_each(|branch| {
            self.lane(branch)?.admit(new, Table::Chores.key(ticket, 0).on(branch), batch)
        })
    }

    /// Lets no later chore rely on those that `branches` have now.
    pub(crate) fn forget(&mut self, branches: BranchSet) {
        for branch in branches.iter() {
            if let Some(lane) = self.lanes.get_mut(&branch) {
                lane.queued = Map::new();
            }
        }
    }

    pub(crate) fn begin_plan(&mut self, branch: BranchId) -> Result {
        let lane = self.lane(branch)?;
        (lane.queued, lane.is_planning) = (Map::new(), true);
        Ok(())
    }

    pub(crate) fn end_plan(&mut self, branch: BranchId, next_node: NodeId) {
        if let Some(lane) = self.lanes.get_mut(&branch) {
            (lane.unseen_from, lane.is_planning) = (next_node, false);
        }
    }
}

impl Lane {
    fn admit(&mut self, new: &Assignment, key: Key, batch: &mut Batch) -> Result {
        let chore = || Vec::from_slice(&new.chore);
        let Some(subject) = new.subject.filter(|_| !self.is_planning) else {
            return batch.insert(key, chore()?);
        };
        let is_undone = self.queued.get(&subject).is_some_and(|queued| queued.is_for_new_name);
        match new.cause {
            // All that lies below a new directory still has its own chores.
            Cause::Gained(file) if file >= self.unseen_from => {
                let present = DeferredOp::Present { file, loose: 0..0 }.encode()?;
                self.add((file, 0), present, false, key, batch)
            }
            Cause::Lost { node, was_last } if node >= self.unseen_from => match was_last {
                true => self.cancel((node, 0), key, batch),
                false => Ok(()),
            },
            Cause::Lost { .. } if is_undone => self.cancel(subject, key, batch),
            cause => self.add(subject, chore()?, matches!(cause, Cause::Gained(_)), key, batch),
        }
    }

    fn add(
        &mut self,
        subject: Subject,
        chore: Vec<u8>,
        is_for_new_name: bool,
        key: Key,
        batch: &mut Batch,
    ) -> Result {
        if let Some(queued) = self.queued.get_mut(&subject) {
            queued.is_for_new_name = false;
            // The earlier ticket stays, since a sync may be waiting for it.
            return batch.put(Key { id: queued.ticket, ..key }, chore);
        }
        if self.queued.len() >= MEMORY {
            self.queued = Map::new();
        }
        self.queued.insert(subject, Queued { ticket: key.id, is_for_new_name })?;
        batch.insert(key, chore)
    }

    fn cancel(&mut self, subject: Subject, key: Key, batch: &mut Batch) -> Result {
        let queued = self.queued.remove(&subject);
        queued.map_or(Ok(()), |queued| batch.delete(Key { id: queued.ticket, ..key }))
    }
}
