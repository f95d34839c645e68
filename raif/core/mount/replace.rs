// SPDX-License-Identifier: GPL-2.0

//! Takes an empty directory as the successor of a branch.

use super::survey::Survey;
use super::{refuse, Names, Refusal};
use crate::branch::Fault;
use crate::error::{Error, Result};
use crate::format::label::Slot;
use crate::invariant::InBounds;
use crate::jobs::JobKind;
use crate::raiftab::{BranchEntry, Quoted};
use crate::set::{BranchId, BranchSet};
use crate::sys::{self, Guard};
use crate::text::Escaped;
use crate::volume::{Policy, Volume};

impl Policy {
    /// The place in the raiftab of the branch with this label, and its id.
    pub(crate) fn find(&self, label: &[u8], volume: &Volume) -> Result<(usize, BranchId), Refusal> {
        let Some(index) =
            self.raiftab.branches.iter().position(|entry| entry.label.eq_ignore_ascii_case(label))
        else {
            let names = Names(&volume.branches, self.ids.iter().copied().collect());
            refuse!(
                Error::NotFound,
                "no branch is labelled {}; the volume has {names}",
                Quoted(label)
            );
        };
        Ok((index, *self.ids.at(index)?))
    }
}

impl Volume {
    /// Waits for other commands and for the present step of a job.
    pub(crate) fn begin_command(&self) -> Result<Guard<'_, ()>, Refusal> {
        let command = self.upkeep.command.lock();
        if !self.is_writable() {
            refuse!(Error::ReadOnly, "the volume is read-only; remount it with -o remount,rw");
        }
        Ok(command)
    }

    /// Retires the disk of the branch `label`, and rebuilds onto the empty directory at its path.
    pub fn replace(&self, label: &[u8]) -> Result<(), Refusal> {
        let (_command, policy) = (self.begin_command()?, self.policy());
        let (index, id) = policy.find(label, self)?;
        let (entry, own) = (policy.raiftab.branches.at(index)?, BranchSet::of(id));
        let mut survey =
            Survey::take(&policy.raiftab, &self.finder, true, self.branches.timeout())?;
        survey.check_sites(&policy.raiftab, &self.source)?;
        let sighting = survey.0.at_mut(index)?;
        self.check_vacant(entry, sighting)?;
        self.check_dispensable(entry, id)?;
        self.furnish(entry, sighting)?;

        // A handover that is under way must not go on from where it is with one more blank disk.
        self.start_job(JobKind::Handover)?;
        self.store.commit()?;
        self.branches.set_aside(id, Fault::Replaced);
        self.membership.keep_current(self.membership.current() - own)?;
        let seat_anew = |roster: &mut crate::format::label::MemberTable| {
            let seat = roster.slot_mut(id).ok_or(Error::Invalid)?;
            *seat =
                Slot { stands_for: seat.stands_for, ..Slot::new(id, sys::random(), &entry.label)? };
            roster.blank.insert(id);
            Ok(())
        };
        self.change_labels(None, seat_anew, |labels| {
            sighting.attach(id, &entry.path, &self.branches, labels)
        })?;
        self.branches.get(id).forget_history();
        self.warn_of_open_branches(own);
        Ok(self.measure_space(self.branches.online())?)
    }

    /// Refuses to give up a disk that can still be read and has the only copy of something.
    fn check_dispensable(&self, entry: &BranchEntry, id: BranchId) -> Result<(), Refusal> {
        let (own, name) = (BranchSet::of(id), Escaped(&entry.label));
        if ((self.membership.current() & self.branches.online()) - own).is_empty() {
            refuse!(
                Error::Busy,
                "no branch but '{name}' has the newest names; bring back another name branch first"
            );
        }
        let weak = own | (self.seats.get() - self.branches.supplying()) | self.lagging.get();
        let needed = self.count_files(|layout| {
            layout.branches().contains(id) && !layout.survives(0, layout.members_on(weak))
        });
        if self.is_census_partial() && self.branches.supplying().contains(id) {
            refuse!(Error::Busy, "the old disk of '{name}' still works, and files in a lost page of the catalog may need it; run 'raifctl fsck --repair' first");
        }
        if needed > 0 && self.branches.supplying().contains(id) {
            refuse!(Error::Busy, "the old disk of '{name}' still works, and {needed} files need it; run 'raifctl drain' first");
        }
        Ok(())
    }
}
