// SPDX-License-Identifier: GPL-2.0

//! Remembers where each branch's view still has the directories that have been renamed since its
//! last plan, so that it can rename them too.
//!
//! None of this is stored. The catalog has an operation for all below the old name and one for all
//! below the new, so forgetting only costs a walk.

use super::recent_ops::{Cause, NewOp};
use super::{Catalog, Name};
use crate::error::Result;
use crate::format::items::DeferredOp;
use crate::format::record::{BodyId, NodeId};
use crate::set::BranchId;
use crate::sys::{Map, Vec};

/// The most directories that are remembered for a branch.
const MEMORY: usize = 4096;

/// The directories that have left their places in one branch's view.
#[derive(Default)]
pub(crate) struct Departures {
    /// The name that each had at the last plan. Those that have been removed are among them once
    /// any has been renamed, since it may have lain in one.
    pub(crate) origins: Map<NodeId, Name>,
    /// An operation below this ticket may stand for changes that are not remembered.
    pub(crate) doubts_below: u64,
    /// Rises with each rename and each doubt.
    changes: u64,
}

impl Departures {
    /// Hears of an operation that the branch is given. `is_shown` says whether the view may have a
    /// node.
    pub(super) fn note(&mut self, new: &NewOp, ticket: u64, is_shown: impl Fn(NodeId) -> bool) {
        if !new.is_deep() {
            return;
        }
        let is_explained = match new.cause {
            Cause::Gained(node) | Cause::Lost { node, .. } if !is_shown(node) => true,
            Cause::Gained(node) => self.origins.get(&node).is_some(),
            Cause::Lost { node, was_last: true } => {
                // Without it, what has left that directory is not found, and so is walked.
                let _ = self.origins.is_empty() || self.remember(node, &new.op);
                true
            }
            Cause::Lost { node, was_last: false } => {
                self.changes += 1;
                self.remember(node, &new.op)
            }
            Cause::Other => false,
        };
        if !is_explained {
            self.give_up(ticket + 1);
        }
    }

    fn remember(&mut self, node: NodeId, op: &[u8]) -> bool {
        let Ok(DeferredOp::Show { directory, name, .. }) = DeferredOp::decode(op) else {
            return false;
        };
        let (is_known, has_room) = (self.origins.get(&node).is_some(), self.origins.len() < MEMORY);
        let add = |name| self.origins.insert(node, Name { directory, name });
        is_known || (has_room && Vec::from_slice(name).and_then(add).is_ok())
    }

    fn give_up(&mut self, next_ticket: u64) {
        *self = Self { origins: Map::new(), doubts_below: next_ticket, changes: self.changes + 1 };
    }
}

impl Catalog {
    /// A copy of a branch's departures, for its next plan.
    pub(crate) fn departures(&self, branch: BranchId) -> Result<Departures> {
        let state = &mut *self.state.lock();
        let first_of_mount = BodyId::first_of_mount(state.counters.next_body.mount()).0;
        let (own, mut origins) = (state.recent_ops.departures(branch)?, Map::new());
        for (&node, Name { directory, name }) in own.origins.iter() {
            origins.insert(node, Name { directory: *directory, name: Vec::from_slice(name)? })?;
        }
        let doubts_below = own.doubts_below.max(first_of_mount);
        Ok(Departures { origins, doubts_below, changes: own.changes })
    }

    /// Leaves the departures that a plan has `seen` to it, unless a directory has been renamed
    /// meanwhile. Says whether it could.
    pub(crate) fn hand_over_departures(&self, branch: BranchId, seen: &Departures) -> Result<bool> {
        let state = &mut *self.state.lock();
        let own = state.recent_ops.departures(branch)?;
        let is_steady = own.changes == seen.changes;
        if is_steady {
            own.origins = Map::new();
        }
        Ok(is_steady)
    }

    /// Leaves all renames so far to their operations.
    pub(crate) fn give_up_departures(&self, branch: BranchId) {
        // Without a record there is none to give up.
        if let Ok(own) = self.state.lock().recent_ops.departures(branch) {
            own.give_up(self.next_ticket());
        }
    }

    /// Whether a node is from an earlier mount.
    pub(crate) fn is_from_earlier_mount(&self, node: NodeId) -> bool {
        node < self.state.lock().recent_ops.first_of_mount
    }
}
