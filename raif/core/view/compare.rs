// SPDX-License-Identifier: GPL-2.0

//! Compares whole views with the catalog, for a scrub.
//!
//! It is a walk like that of a long operation, but only the scrub takes it further and nothing is
//! queued for it. So neither a sync nor an unmount waits for more than its present batch.

use super::plan::{Planner, Walk};
use super::{Retry, Views};
use crate::catalog::tables::Entries;
use crate::catalog::Table;
use crate::error::Result;
use crate::format::items::DeferredOp;
use crate::format::record::NodeId;
use crate::set::BranchSet;

/// How far the comparison of one branch has come.
#[derive(Default)]
pub(super) struct Comparison {
    /// The next entry of the root has this cookie or a higher one.
    from: u64,
    /// What is left of the last entry.
    walk: Option<Walk>,
    is_over: bool,
    /// The scrub is waiting for a batch.
    is_due: bool,
}

impl Comparison {
    pub(super) fn try_clone(&self) -> Result<Self> {
        Ok(Self { walk: self.walk.as_ref().map(Walk::try_clone).transpose()?, ..*self })
    }

    /// Adds a batch to a plan, if one is due.
    pub(super) fn go_on(&mut self, views: &Views, planner: &mut Planner<'_>) -> Result {
        while self.is_due && !self.is_over && !planner.is_full() {
            self.walk = match self.walk.take() {
                Some(walk) => planner.go_on(walk)?,
                None => self.begin_next(views, planner)?,
            };
        }
        Ok(())
    }

    fn begin_next(&mut self, views: &Views, planner: &mut Planner<'_>) -> Result<Option<Walk>> {
        let rest = Entries.rest_of((NodeId::ROOT, self.from));
        let next = views.catalog.first_intact(rest, |(directory, cookie), entry| {
            Ok((cookie, DeferredOp::Show { directory, name: entry.name, deep: true }.encode()?))
        })?;
        let after = next.as_ref().and_then(|(cookie, _)| cookie.checked_add(1));
        (self.from, self.is_over) = (after.unwrap_or(u64::MAX), after.is_none());
        next.map_or(Ok(None), |(_, op)| planner.add(None, &op))
    }
}

impl Views {
    /// Starts to compare the views of `branches` from the root down.
    pub(crate) fn begin_comparing(&self, branches: BranchSet) -> Result {
        let all = &mut *self.progress.lock();
        self.comparing.set(branches);
        for branch in (branches & self.branches.serving()).iter() {
            self.progress_of(all, branch)?.cursor.comparison = Some(Comparison::default());
        }
        Ok(())
    }

    /// Compares a batch on each branch, and says whether all are through. A branch that has been away
    /// or has failed meanwhile is given operations instead.
    pub(crate) fn compare_some(&self) -> Result<bool> {
        let comparing = self.comparing.get();
        let (open, _) = self.set_comparisons_due(comparing, true);
        let worked = self.work(open, Retry::AfterPause, &|| false);
        let (open, over) = self.set_comparisons_due(comparing, false);
        let lost = (comparing - open - over) & self.members.working();
        if !lost.is_empty() {
            self.review(lost)?;
        }
        self.comparing.set(open);
        if self.catalog.lost_pages() == 0 {
            self.under_review.add(over);
        }
        worked.and(self.complete_marking(over)).map(|()| open.is_empty())
    }

    /// Returns those of `branches` whose comparison goes on, and those where it has been carried out.
    fn set_comparisons_due(&self, branches: BranchSet, is_due: bool) -> (BranchSet, BranchSet) {
        let (all, mut open, mut over) =
            (&mut *self.progress.lock(), BranchSet::EMPTY, BranchSet::EMPTY);
        for branch in (branches & self.branches.serving()).iter() {
            let Some(progress) = all.get_mut(&branch) else { continue };
            let is_at_work = progress.is_at_work();
            if let Some(comparison) = &mut progress.cursor.comparison {
                comparison.is_due = is_due;
                if comparison.is_over && !is_at_work { &mut over } else { &mut open }
                    .insert(branch);
            }
        }
        (open, over)
    }
}
