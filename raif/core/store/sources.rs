// SPDX-License-Identifier: GPL-2.0

//! Picks the name branch to read a page from: flash before disks, and the one with least to do.
//!
//! A lone reader stays with one branch, so the others may sleep.

use super::{Budget, Store};
use crate::branch::Priority;
use crate::set::{BranchId, BranchSet};

/// A read from a disk or a server takes about as long as this many from flash.
const SEEK_COST: usize = 64;

impl Store {
    /// Sets the name branch to read from while no other is faster or less busy.
    pub fn set_leader(&self, leader: BranchId) {
        self.leader.set(BranchSet::of(leader));
    }

    /// The branches that have the current tree, and can be read.
    pub(super) fn replicas(&self) -> BranchSet {
        self.membership.current() & self.branches.readable()
    }

    /// Those of `branches` for which a few more pages cost much less than another read.
    pub(super) fn distant(&self, branches: BranchSet) -> BranchSet {
        self.branches.seeking(branches) | branches.filter(|id| self.branches.is_remote(id))
    }

    /// That of a read which its caller waits for.
    pub(super) fn urgency(&self) -> Priority {
        match self.budget() {
            Budget::Full => Priority::Prompt,
            Budget::Small => Priority::Ordinary,
        }
    }

    /// The one of `replicas` that is to be asked first.
    pub(super) fn best_source(&self, replicas: BranchSet) -> Option<BranchId> {
        let (branches, leader) = (&self.branches, self.leader.get());
        let (backed_up, distant) = (branches.backed_up(replicas), self.distant(replicas));
        replicas.iter().min_by_key(|&id| {
            let cost = if distant.contains(id) { SEEK_COST } else { 1 };
            let wait =
                if branches.balances() { cost * (branches.get(id).running() + 1) } else { 0 };
            // Nothing tells how far away a server is.
            let is_last_resort = !leader.contains(id) && branches.is_remote(id);
            (backed_up.contains(id), is_last_resort, wait, !leader.contains(id))
        })
    }
}
