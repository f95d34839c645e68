// SPDX-License-Identifier: GPL-2.0

//! The view and the catching up of a branch live on what the promises leave of it, or else wait.

use super::ledger::Ledger;
use super::Volume;
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::record::Body;
use crate::lower::Lower;
use crate::set::{BranchId, BranchSet};
use crate::sys::Arc;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A job's way to the blocks and inodes of its branch that nothing has been promised.
pub(crate) struct Surplus {
    ledger: Arc<Ledger>,
    branch: BranchId,
    /// The branch has said so itself, and is not asked again for the rest of the job.
    has_run_out: AtomicBool,
}

impl Volume {
    pub(crate) fn surplus(&self, branch: BranchId) -> Surplus {
        Surplus { ledger: self.ledger.clone(), branch, has_run_out: AtomicBool::new(false) }
    }

    /// Those of `branches` that have had to do without something, and now have some to spare.
    pub(super) fn fed_again(&self, branches: BranchSet) -> BranchSet {
        let is_fed = |id| self.ledger.can_spare_block(id) && self.ledger.can_spare_inode(id);
        (self.ledger.starved.get() & branches).filter(is_fed)
    }

    /// Says once that a branch is one of those.
    pub(crate) fn take_new_surplus(&self, branch: BranchId) -> bool {
        let fed = self.fed_again(BranchSet::of(branch));
        self.ledger.starved.remove(fed);
        !fed.is_empty()
    }

    /// Those of `branches` on which upkeep may not make the piece of `body` that they lack.
    pub(crate) fn without_inode_for(
        &self,
        file: &File,
        body: &Body,
        branches: BranchSet,
    ) -> Result<BranchSet> {
        let short = |among: BranchSet| {
            (among & self.ledger.measured()).filter(|id| !self.ledger.can_spare_inode(id))
        };
        let missing = file.missing_pieces(self, body, short(branches))?;
        if !missing.is_empty() {
            self.measure_space(missing)?;
            self.ledger.starved.add(short(missing));
        }
        Ok(short(missing))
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
        let Self { ledger, branch, has_run_out } = self;
        let fits =
            || ledger.can_spare_block(*branch) && (!needs_inode || ledger.can_spare_inode(*branch));
        // A whole block is more than most take, so the branch itself has the last word.
        if !fits()
            && (has_run_out.load(Relaxed) || !ledger.measure(*branch, lower).map(|_| fits())?)
        {
            has_run_out.store(true, Relaxed);
            ledger.starved.add(BranchSet::of(*branch));
            return Err(Error::NoSpace);
        }
        ledger.spend(*branch, 1);
        ledger.spend_inode(BranchSet::of(*branch).filter(|_| needs_inode));
        Ok(())
    }
}
