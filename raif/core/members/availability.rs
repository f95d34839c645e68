// SPDX-License-Identifier: GPL-2.0

//! The one definition of a usable branch, and of the redundancy that a layout has left.

use crate::layout::Layout;
use crate::set::{BranchId, BranchSet};

/// How far each branch can be relied on, at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Availability {
    /// The branches that take file data.
    pub(crate) serving: BranchSet,
    /// The branches whose file data can be read and believed. That is those, and the read-only ones.
    pub(crate) supplying: BranchSet,
    /// The branches that have missed some blocks. Only a file's chunks tell which.
    pub(crate) lagging: BranchSet,
}

/// What is left of the redundancy of some blocks, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Redundancy {
    /// No member is weak.
    Full,
    /// Some member is, but the others can supply every block.
    Reduced,
    /// That depends on which blocks the lagging members lack.
    Uncertain,
    /// More members are gone than the layout tolerates.
    Exceeded,
}

impl Availability {
    /// Those of `branches` that do not count towards redundancy: they take no writes, or lack blocks.
    pub(crate) fn weak(&self, branches: BranchSet) -> BranchSet {
        branches - (self.serving - self.lagging)
    }

    /// As it would be if `branch` were given up.
    pub(crate) fn without(self, branch: BranchId) -> Self {
        let gone = BranchSet::of(branch);
        Self { serving: self.serving - gone, supplying: self.supplying - gone, ..self }
    }

    /// As it is for a row of which the catalog says that just the members on `branches` missed it.
    pub(crate) fn missed_by(self, branches: BranchSet) -> Self {
        let (serving, supplying) = (self.serving - branches, self.supplying - branches);
        Self { serving, supplying, lagging: BranchSet::EMPTY }
    }

    /// The redundancy of a file with this layout, whatever blocks it has.
    pub(crate) fn redundancy(&self, layout: &Layout) -> Redundancy {
        self.redundancy_of_row(layout, 0, layout.branches())
    }

    /// The same for one row, in which only the members on `stored` have a block that is no hole.
    pub(crate) fn redundancy_of_row(
        &self,
        layout: &Layout,
        row: u64,
        stored: BranchSet,
    ) -> Redundancy {
        let survives = |lost: BranchSet| layout.survives(row, layout.members_on(stored & lost));
        let gone = stored - self.supplying;
        match () {
            () if self.weak(stored).is_empty() => Redundancy::Full,
            () if survives(gone | self.lagging) => Redundancy::Reduced,
            () if survives(gone) => Redundancy::Uncertain,
            () => Redundancy::Exceeded,
        }
    }

    /// Whether a file with this layout may be unreadable because a member is gone.
    pub(crate) fn is_beyond_tolerance(&self, layout: &Layout) -> bool {
        !self.has_all_members(layout) && self.redundancy(layout) >= Redundancy::Uncertain
    }

    /// How many more members a file with this layout can lose, whichever they are.
    pub(crate) fn margin(&self, layout: &Layout) -> usize {
        layout.tolerance().saturating_sub(self.weak(layout.branches()).len())
    }

    /// Whether enough members take writes for new rows to be readable.
    pub(crate) fn takes_writes(&self, layout: &Layout) -> bool {
        layout.survives(0, layout.members_on(layout.branches() - self.serving))
    }

    /// Whether every member can be read, so that a block which none supplies is gone for good.
    pub(crate) fn has_all_members(&self, layout: &Layout) -> bool {
        (layout.branches() - self.supplying).is_empty()
    }
}
