// SPDX-License-Identifier: GPL-2.0

//! How well a volume is, from memory alone.

use crate::layout::Layout;
use crate::set::BranchSet;
use crate::volume::{Listed, Volume};

/// How well a volume is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// Every branch is there and has all that it should.
    Healthy,
    /// Some redundancy is missing.
    Degraded,
    /// Some data cannot be read.
    Unreachable,
}

impl Health {
    /// The health in one word.
    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Unreachable => "unreachable",
        }
    }
}

impl Volume {
    /// The branches that lack blocks or names.
    pub(super) fn stale(&self) -> BranchSet {
        self.lagging.get()
            | self.branches.blank.get()
            | (self.holders.get() - self.membership.current())
    }

    /// Whether files with this layout may have blocks that no branch can supply.
    pub(super) fn is_beyond_tolerance(&self, layout: &Layout) -> bool {
        let gone = layout.branches() - self.branches.supplying();
        !gone.is_empty() && !layout.survives(0, layout.members_on(gone | self.lagging.get()))
    }

    /// How well the volume is. A branch that nothing needs any more does not count.
    pub fn health(&self) -> Health {
        let weak = (self.seats.get() - self.branches.online()) | self.stale();
        let planned_for = self.holders.get() | self.policy().staying().collect();
        let is_needed = |id| planned_for.contains(id) || self.has_files_on(id);
        let has_names = !(self.membership.current() & self.branches.readable()).is_empty();
        let is_beyond =
            || !weak.is_empty() && self.count_files(|layout| self.is_beyond_tolerance(layout)) > 0;
        if !has_names || self.has_any(Listed::Lost) || self.may_have_casualties() || is_beyond() {
            Health::Unreachable
        } else if self.has_any(Listed::Suspect)
            || self.store.lost_pages() > 0
            || weak.iter().any(is_needed)
        {
            Health::Degraded
        } else {
            Health::Healthy
        }
    }
}
