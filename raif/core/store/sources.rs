// SPDX-License-Identifier: GPL-2.0

//! Picks the name branch to read a page from: flash before disks, and the one with least to do.
//!
//! A lone reader stays with one branch, so the others may sleep.

use super::Store;
use crate::branch::SECOND;
use crate::set::{BranchId, BranchSet};
use crate::sys::monotonic_nanos;
use core::sync::atomic::Ordering::Relaxed;

/// A read from a disk or a server takes about as long as this many from flash.
const SEEK_COST: usize = 64;
/// See [`Store::deadline_for`].
const DETOUR_LIMIT: u64 = SECOND / 4;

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

    /// Runs `read`, during which the caller counts as waiting for a page.
    pub(super) fn as_reader<T>(&self, read: impl FnOnce() -> T) -> T {
        self.readers.fetch_add(1, Relaxed);
        let outcome = read();
        self.readers.fetch_sub(1, Relaxed);
        outcome
    }

    /// The one of `replicas` that a reader is to ask first.
    pub(super) fn best_source(&self, replicas: BranchSet) -> Option<BranchId> {
        let (branches, leader) = (&self.branches, self.leader.get());
        let (backed_up, distant) = (branches.backed_up(replicas), self.distant(replicas));
        let is_alone = self.readers.load(Relaxed) <= 1;
        replicas.iter().min_by_key(|&id| {
            let cost = if distant.contains(id) { SEEK_COST } else { 1 };
            let queue = if is_alone { 0 } else { branches.get(id).running() };
            let wait = if branches.balances() { cost * (queue + 1) } else { 0 };
            // Nothing tells how far away a server is.
            let is_last_resort = !leader.contains(id) && branches.is_remote(id);
            (backed_up.contains(id), is_last_resort, wait, !leader.contains(id))
        })
    }

    /// When to stop waiting for a read that starts now, since the leader has the page too. A branch
    /// that was asked only for speed may be asleep, or hang.
    pub(super) fn deadline_for(&self, id: BranchId) -> Option<u64> {
        let is_needless = !((self.leader.get() & self.replicas()) - BranchSet::of(id)).is_empty();
        is_needless.then(|| monotonic_nanos() + DETOUR_LIMIT)
    }
}
