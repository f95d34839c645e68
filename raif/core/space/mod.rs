// SPDX-License-Identifier: GPL-2.0

//! Space accounting: what each branch has free, what has been promised, and what may still grow.

mod accounts;
mod capacity;
mod growth;
mod set_aside;
mod shrink;
mod surplus;

pub use capacity::{rows_that_fit, Capacity};

pub(crate) use accounts::{Accounts, Need};
pub(crate) use growth::Growth;
pub(crate) use surplus::Surplus;

use crate::branch::{IoContext, Timeout};
use crate::catalog::Catalog;
use crate::error::Result;
use crate::format::items::MAX_XATTRS;
use crate::format::record::mode;
use crate::level::BLOCK_SIZE;
use crate::members::Members;
use crate::set::BranchSet;
use crate::sys::{share, Arc};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Keeps the accounts in step with the branches and the catalog.
pub(crate) struct SpaceManager {
    members: Arc<Members>,
    catalog: Arc<Catalog>,
    pub(crate) accounts: Arc<Accounts>,
}

/// Bytes that a call is about to add to the catalog. They count until this is dropped.
pub(crate) struct Charge<'a>(&'a AtomicU64, u64);

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl SpaceManager {
    pub(crate) fn new(members: Arc<Members>, catalog: Arc<Catalog>) -> Result<Self> {
        Ok(Self { accounts: share(Accounts::new(catalog.store.claim())?)?, members, catalog })
    }

    /// Asks `branches` for their space.
    pub(crate) fn measure(&self, which: BranchSet) -> Result {
        let (members, branches, accounts) = (&self.members, &self.members.branches, &self.accounts);
        let working = branches.online() - members.spares();
        let filesystem = |id| branches.get(id).link.lock().filesystem;
        for id in which.iter() {
            let own = filesystem(id);
            accounts.set_sharers(id, working.filter(|other| filesystem(other) == own).len() as u64);
        }
        accounts.begin_measuring(members.membership.current(), members.name_branches());
        if (self.catalog.owing.get() & members.serving_names()).is_empty() {
            accounts.unshown.store(0, Relaxed);
        }
        let (shared, mut answered) = (accounts.clone(), BranchSet::EMPTY);
        let measure = move |id, on: &IoContext| on.forgive(shared.measure(id, &*on.lower));
        let asked =
            branches.run_each(which, Timeout::Normal, measure, |request, space| match space {
                Ok(Some(space)) => {
                    branches.get(request.branch).link.lock().space = space;
                    answered.insert(request.branch);
                }
                Ok(None) => {}
                Err(error) => branches.blame(request, error),
            });
        self.set_aside(answered);
        accounts.end_measuring(answered, members.all() - branches.online(), members.spares());
        accounts.do_without(self.dispensable_name_branches());
        self.catalog.owing.add(self.with_new_surplus(which));
        asked
    }

    /// Asks every online branch.
    pub(crate) fn measure_all(&self) -> Result {
        self.measure(self.members.branches.online())
    }

    /// Follows up on the branches that have rejoined, if any have.
    pub(crate) fn take_in_rejoined(&self) -> Result {
        match self.members.take_rejoined() {
            BranchSet::EMPTY => Ok(()),
            back => self.catalog.note_rejoined(back).and_then(|()| self.measure_all()),
        }
    }

    fn find_name_branch(&self) {
        self.members.rejoin_if_nameless();
        // The background worker measures again at each round.
        let _ = self.take_in_rejoined();
    }

    /// Comes before each transaction, and sees that it has a name branch to go to and room in memory
    /// and on that branch. It may write a checkpoint, so only locks that may span I/O can be held.
    pub(crate) fn prepare_change(&self) -> Result {
        self.catalog.check_writable()?;
        self.find_name_branch();
        self.hasten_checkpoint();
        self.checkpoint_if_pressed();
        self.catalog.limit_memory()
    }

    /// A commit that a program waits for.
    pub(crate) fn commit(&self) -> Result {
        self.members.branches.halt().check()?;
        if self.catalog.is_frozen() {
            return Ok(());
        }
        if self.catalog.is_writable() {
            self.find_name_branch();
        }
        self.hasten_checkpoint();
        self.catalog.commit()
    }

    fn hasten_checkpoint(&self) {
        if self.catalog.store.is_checkpoint_due() {
            self.members.branches.urgent.raise();
        }
    }

    /// Writes a checkpoint while it still fits. Whatever it copies is then free for the next.
    fn checkpoint_if_pressed(&self) {
        let (accounts, names) = (&self.accounts, self.members.serving_names());
        if accounts.has_room_everywhere() || accounts.lacking(names, Need::Checkpoint, 0).is_empty()
        {
            return;
        }
        // A branch that something else has filled must not cost a checkpoint for each call.
        let (reserve, _) = accounts.catalog_reserve_and_room(names);
        let is_worth_it = accounts.catalog.peak() + accounts.catalog.logged() > reserve / 8;
        if is_worth_it && self.catalog.writes_now() && !self.catalog.store.is_stalled() {
            // The change can wait in memory, and a failure is for its sync to report.
            let _ = self.catalog.store.checkpoint();
        }
    }

    /// Counts `bytes` that are about to go into the catalog.
    pub(crate) fn charge(&self, bytes: usize) -> Charge<'_> {
        // Once in the log, and once in the tree.
        let charge = Charge(&self.accounts.charged, bytes as u64 * 5 / 2);
        charge.0.fetch_add(charge.1, Relaxed);
        charge
    }

    /// Whether the catalog may grow.
    pub(crate) fn has_room_for_names(&self) -> bool {
        let is_roomy = self.accounts.has_room_everywhere();
        let lacking = || self.accounts.lacking(self.members.serving_names(), Need::Names, 0);
        let can_do_without = || !self.dispensable_name_branches().is_empty();
        !self.catalog.store.is_stalled() && (is_roomy || lacking().is_empty() || can_do_without())
    }

    /// The name branches without room for the catalog, if the others are enough and have plenty.
    /// One that is only there to spare must not keep the whole volume from growing.
    pub(crate) fn dispensable_name_branches(&self) -> BranchSet {
        let (names, config) = (self.members.serving_names(), self.members.config());
        let lacking = self.accounts.lacking(names, Need::Names, 0);
        if lacking.is_empty() || !config.raiftab.name_branches.is_empty() {
            return BranchSet::EMPTY;
        }
        let tolerated = self.catalog.occupancy().tolerance.max(config.raiftab.most_tolerated());
        let roomy = names - lacking - self.accounts.lacking(names, Need::Data, 0);
        if roomy.len() > tolerated.max(1) {
            lacking
        } else {
            BranchSet::EMPTY
        }
    }

    /// Whether any branch has an inode for a new node. One that is short of them only misses it in
    /// its view, or is passed over when the file is placed.
    pub(crate) fn has_room_for_node(&self) -> bool {
        let (accounts, known) = (&self.accounts, self.members.working() & self.accounts.measured());
        known.is_empty()
            || known.iter().any(|id| accounts.inodes(id) > accounts.unshown.load(Relaxed))
    }

    /// Whether a change to the catalog may have failed for the room that dirty data is promised.
    pub(crate) fn may_promises_crowd_names(&self) -> bool {
        let largest_change = 2 * (MAX_XATTRS / BLOCK_SIZE) as u64;
        let is_short = self.accounts.is_any_short_of(largest_change) || !self.has_room_for_node();
        is_short && self.accounts.promised_blocks() > 0
    }

    /// Counts a new node of this kind against the views of the name branches.
    pub(crate) fn count_node(&self, kind: u16) {
        if matches!(kind, mode::DIRECTORY | mode::SYMLINK) {
            self.accounts.unshown.fetch_add(1, Relaxed);
        }
    }

    /// Runs `sync`, which shows every node and frees all that it can, and takes in the result.
    pub(crate) fn reclaim_by(&self, sync: impl FnOnce() -> Result) -> Result {
        let Accounts { reclaimed_at, unshown, catalog: claim, .. } = &*self.accounts;
        reclaimed_at.store(claim.added(), Relaxed);
        self.accounts.given_up.store(0, Relaxed);
        let shown = unshown.load(Relaxed);
        sync()?;
        let _ = unshown.fetch_update(Relaxed, Relaxed, |now| Some(now.saturating_sub(shown)));
        if self.catalog.writes_now() {
            // It is tried again later, and the branches' figures say what came of it.
            let _ = self.shrink_catalog();
        }
        self.measure_all()
    }

    /// Counts blocks that a deletion or a truncation will free.
    pub(crate) fn note_given_up(&self, blocks: u64) {
        self.accounts.given_up.fetch_add(blocks, Relaxed);
    }

    /// Whether a branch that lacks room for `blocks` may only be waiting for much space to be freed.
    /// A new file would then go round it for no reason, and keep that layout.
    pub(crate) fn awaits_frees(&self, blocks: u64) -> bool {
        /// Less than this, and than a 64th of the branch, is not worth a sync.
        const MANY_BLOCKS: u64 = 16 << 10;
        let (accounts, given_up) = (&self.accounts, self.accounts.given_up.load(Relaxed));
        let full = || accounts.lacking(self.members.branches.serving(), Need::Data, blocks);
        given_up > 0
            && accounts.is_any_short_of(blocks)
            && full().iter().any(|id| given_up >= (accounts.size(id) / 64).min(MANY_BLOCKS))
    }

    /// Says once that the catalog is full, and has taken in enough since space was last reclaimed.
    pub(crate) fn is_reclaim_due(&self) -> bool {
        let Accounts { reclaimed_at, catalog: claim, .. } = &*self.accounts;
        let reserve = || self.accounts.catalog_reserve_and_room(self.members.serving_names()).0;
        let is_due = !self.has_room_for_names()
            && claim.added().saturating_sub(reclaimed_at.load(Relaxed)) > reserve() / 16;
        if is_due {
            reclaimed_at.store(claim.added(), Relaxed);
        }
        is_due
    }
}
