// SPDX-License-Identifier: GPL-2.0

//! What a job's failure costs its branch.

use super::{Branches, Errand, Job, Patience, Trouble};
use crate::error::{Error, Result};
use crate::set::{BranchId, BranchSet};
use core::sync::atomic::Ordering::Relaxed;

impl Branches {
    /// Counts a job's failure and, unless it was only for lack of room, sets its branch aside.
    pub fn blame<T: Send + 'static>(&self, job: &Job<T>, error: Error) {
        let trouble = match error {
            Error::NoMemory | Error::TimedOut => return,
            Error::NoSpace | Error::TooBig => None,
            Error::ReadOnly => Some(Trouble::Unwritable(error)),
            _ => Some(Trouble::Failed(error)),
        };
        self.get(job.branch).counters.errors.fetch_add(1, Relaxed);
        if let Some(trouble) = trouble {
            self.set_aside_attached(job.branch, trouble, Some(job.attached_at));
        }
    }

    /// Makes a change on all online `branches` at once, and returns those that took it.
    pub fn write_each(
        &self,
        branches: BranchSet,
        work: impl Fn(BranchId, &Errand) -> Result + Send + Sync + 'static,
    ) -> Result<BranchSet> {
        let mut taken = BranchSet::EMPTY;
        self.run_each(branches, Patience::Normal, work, |job, outcome| match outcome {
            Ok(()) => taken.insert(job.branch),
            Err(error) => self.blame(job, error),
        })?;
        Ok(taken)
    }

    /// Like [`Self::write_each`], for work that syncs. A failed sync may have dropped anyone's
    /// writes and reports that only once, so it always ends the branch's unbroken service.
    pub fn sync_each(
        &self,
        branches: BranchSet,
        patience: Patience,
        work: impl Fn(BranchId, &Errand) -> Result + Send + Sync + 'static,
    ) -> Result<BranchSet> {
        let mut synced = BranchSet::EMPTY;
        self.run_each(branches, patience, work, |job, outcome| match outcome {
            Ok(()) => synced.insert(job.branch),
            Err(error @ (Error::NoSpace | Error::TooBig)) => {
                self.blame(job, error);
                let trouble = Trouble::Unwritable(error);
                self.set_aside_attached(job.branch, trouble, Some(job.attached_at));
            }
            Err(error) => self.blame(job, error),
        })?;
        Ok(synced)
    }
}
