// SPDX-License-Identifier: GPL-2.0

//! Takes an empty directory as the successor of a branch.

use super::Admin;
use crate::branch::Fault;
use crate::error::{Error, Result};
use crate::format::label::Slot;
use crate::invariant::{InBounds, OrBug};
use crate::jobs::JobKind;
use crate::members::{refuse, BranchScan, Redundancy, Refusal};
use crate::raiftab::BranchEntry;
use crate::set::{BranchId, BranchSet};
use crate::sys;
use crate::text::Escaped;

impl Admin {
    /// Retires the disk of the branch `label`, and rebuilds onto the empty directory at its path.
    pub(crate) fn replace(&self, label: &[u8]) -> Result<(), Refusal> {
        let (_command, config) = (self.begin_command()?, self.members.config());
        let (index, id) = config.find(label, &self.branches)?;
        let (entry, own) = (config.raiftab.branches.at(index)?, BranchSet::of(id));
        let mut scan =
            BranchScan::take(&config.raiftab, &self.members.finder, true, self.branches.timeout())?;
        scan.check_sites(&config.raiftab, &self.members.source)?;
        let probe = scan.0.at_mut(index)?;
        self.members.check_vacant(entry, probe)?;
        self.check_dispensable(entry, id)?;
        self.members.format_branch(entry, probe)?;

        // A handover that is under way must not go on from where it is with one more blank disk.
        self.jobs.start(JobKind::Handover)?;
        self.catalog.commit()?;
        self.branches.set_aside(id, Fault::Replaced);
        self.members.membership.keep_current(self.members.membership.current() - own)?;
        let slot_anew = |table: &mut crate::format::label::MemberTable| {
            let slot = table.slot_mut(id).or_bug()?;
            *slot =
                Slot { stands_for: slot.stands_for, ..Slot::new(id, sys::random(), &entry.label)? };
            table.blank.insert(id);
            Ok(())
        };
        self.members.change_and(None, self.catalog.occupancy(), slot_anew, |labels| {
            probe.attach(id, &entry.path, &self.branches, labels)
        })?;
        self.branches.get(id).forget_history();
        self.members.warn_of_open_branches(own);
        Ok(self.space.measure_all()?)
    }

    /// Refuses to give up a disk that can still be read and has the only copy of something.
    fn check_dispensable(&self, entry: &BranchEntry, id: BranchId) -> Result<(), Refusal> {
        let (own, name) = (BranchSet::of(id), Escaped(&entry.label));
        if (self.members.serving_names() - own).is_empty() {
            refuse!(
                Error::Busy,
                "no branch but '{name}' has the newest names; bring back another name branch first"
            );
        }
        let without = self.members.availability().without(id);
        let needed = self.catalog.count_files(|layout| {
            layout.branches().contains(id) && without.redundancy(layout) >= Redundancy::Uncertain
        });
        if self.catalog.is_census_partial() && self.branches.supplying().contains(id) {
            refuse!(Error::Busy, "the old disk of '{name}' still works, and files in a lost page of the catalog may need it; run 'raifctl fsck --repair' first");
        }
        if needed > 0 && self.branches.supplying().contains(id) {
            refuse!(Error::Busy, "the old disk of '{name}' still works, and {needed} files need it; run 'raifctl drain' first");
        }
        Ok(())
    }
}
