// SPDX-License-Identifier: GPL-2.0

//! The view and the catching up of a branch live on what the promises leave of it, or else wait.

use super::{Accounts, SpaceManager};
use crate::error::{Error, Result};
use crate::lower::Lower;
use crate::set::{BranchId, BranchSet};
use crate::sys::Arc;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A request's way to the blocks and inodes of its branch that nothing has been promised.
pub(crate) struct Surplus {
    accounts: Arc<Accounts>,
    branch: BranchId,
    /// The branch has said so itself, and is not asked again for the rest of the request.
    has_run_out: AtomicBool,
}

impl SpaceManager {
    pub(crate) fn surplus(&self, branch: BranchId) -> Surplus {
        Surplus { accounts: self.accounts.clone(), branch, has_run_out: AtomicBool::new(false) }
    }

    /// Those of `branches` that have had to do without something, and now have some to spare.
    pub(super) fn with_new_surplus(&self, branches: BranchSet) -> BranchSet {
        let has_some = |id| self.accounts.can_spare_block(id) && self.accounts.can_spare_inode(id);
        (self.accounts.left_short.get() & branches).filter(has_some)
    }

    /// Says once that a branch is one of those.
    pub(crate) fn take_new_surplus(&self, branch: BranchId) -> bool {
        let own = self.with_new_surplus(BranchSet::of(branch));
        self.accounts.left_short.remove(own);
        !own.is_empty()
    }

    /// Those of `branches` that have no inode beyond the promises.
    pub(crate) fn without_surplus_inode(&self, branches: BranchSet) -> BranchSet {
        (branches & self.accounts.measured()).filter(|id| !self.accounts.can_spare_inode(id))
    }

    /// The same after asking them, for branches whose work then has to wait.
    pub(crate) fn still_without_surplus_inode(&self, branches: BranchSet) -> Result<BranchSet> {
        if !branches.is_empty() {
            self.measure(branches)?;
        }
        let short = self.without_surplus_inode(branches);
        self.accounts.left_short.add(short);
        Ok(short)
    }
}

impl Surplus {
    /// Comes before a directory or a symlink is made on `lower`.
    pub(crate) fn take_for_object(&self, lower: &dyn Lower) -> Result {
        self.take(lower, true)
    }

    /// Comes before a hard link is made, which takes an inode only on tmpfs.
    pub(crate) fn take_for_link(&self, lower: &dyn Lower) -> Result {
        self.take(lower, lower.site().volatile)
    }

    fn take(&self, lower: &dyn Lower, needs_inode: bool) -> Result {
        let Self { accounts, branch, has_run_out } = self;
        let fits = || {
            accounts.can_spare_block(*branch) && (!needs_inode || accounts.can_spare_inode(*branch))
        };
        // A whole block is more than most take, so the branch itself has the last word.
        if !fits()
            && (has_run_out.load(Relaxed) || !accounts.measure(*branch, lower).map(|_| fits())?)
        {
            has_run_out.store(true, Relaxed);
            accounts.left_short.add(BranchSet::of(*branch));
            return Err(Error::NoSpace);
        }
        accounts.spend(*branch, 1);
        accounts.spend_inode(BranchSet::of(*branch).filter(|_| needs_inode));
        Ok(())
    }
}
