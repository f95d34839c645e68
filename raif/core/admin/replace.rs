// SPDX-License-Identifier: GPL-2.0

//! Takes an empty directory as the successor of a branch.
//!
//! A disk that still works stays a member until the new one has all its pieces. Any other is retired
//! at once, and the new one is rebuilt in its slot.

use super::Admin;
use crate::branch::Fault;
use crate::error::{Error, Result};
use crate::format::disks::DiskList;
use crate::format::label::{Features, MemberTable, Slot};
use crate::invariant::{InBounds, OrBug};
use crate::jobs::{JobKind, Phase};
use crate::level::MAX_BRANCHES;
use crate::members::{refuse, shown_name, BranchScan, Labels, Names, Probe, Redundancy};
use crate::members::{Refusal, Replacement};
use crate::raiftab::{is_within, BranchEntry};
use crate::set::{BranchId, BranchSet, Element};
use crate::sys::{self, Vec};
use crate::text::Escaped;

/// A branch, its entry as it will be, and its new directory.
type Successor = (BranchId, BranchEntry, Probe);

impl Admin {
    /// Retires the disk of the branch `label`, and rebuilds onto the empty directory at its path.
    pub(crate) fn replace(&self, label: &[u8]) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        let (id, entry, mut probe) = self.find_successor_in_place(label)?;
        self.retire_and_rebuild(&entry, id, &mut probe)
    }

    /// Refuses what that would, and changes nothing.
    pub(crate) fn check_replace(&self, label: &[u8]) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        let (id, entry, _) = self.find_successor_in_place(label)?;
        self.check_dispensable(&entry, id)
    }

    fn find_successor_in_place(&self, label: &[u8]) -> Result<Successor, Refusal> {
        let config = self.members.config();
        let (index, id) = config.find(label, &self.branches)?;
        let entry = config.raiftab.branches.at(index)?;
        self.check_not_replacing(entry, id)?;
        if self.members.has_own_path(id) {
            let path = Vec::from_slice(&self.branches.get(id).link.lock().path)?;
            return self.claim(entry, id, &path);
        }
        let scan =
            BranchScan::take(&config.raiftab, &self.members.finder, true, self.branches.timeout())?;
        scan.check_sites(&config.raiftab, &self.members.source)?;
        let probe = scan.0.into_iter().nth(index).or_bug()?;
        self.take_if_vacant(entry, id, &entry.path, probe)
    }

    /// Gives the branch `label` the empty directory at `path`. Repeating that changes nothing.
    pub(crate) fn replace_with(&self, label: &[u8], path: &[u8]) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        if let Some(cancelled) = self.find_cancelled(label, path)? {
            return self.resume_replacement(cancelled);
        }
        let Some((id, entry, mut probe)) = self.find_successor(label, path)? else { return Ok(()) };
        match self.can_be_copied(id) {
            true => self.start_copying(&entry, id, &mut probe),
            false => self.retire_and_rebuild(&entry, id, &mut probe),
        }
    }

    /// Refuses what that would, and changes nothing.
    pub(crate) fn check_replace_with(&self, label: &[u8], path: &[u8]) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        if self.find_cancelled(label, path)?.is_some() {
            return Ok(());
        }
        let Some((id, entry, _)) = self.find_successor(label, path)? else { return Ok(()) };
        match self.can_be_copied(id) {
            true => self.check_can_copy(&entry, id).map(drop),
            false => self.check_dispensable(&entry, id),
        }
    }

    /// Gives `None` if the branch has that directory already.
    fn find_successor(&self, label: &[u8], path: &[u8]) -> Result<Option<Successor>, Refusal> {
        let config = self.members.config();
        let (index, id) = config.find(label, &self.branches)?;
        let entry = config.raiftab.branches.at(index)?;
        if self.is_taken_already(id, path)? {
            return Ok(None);
        }
        self.check_not_replacing(entry, id)?;
        self.claim(entry, id, path).map(Some)
    }

    fn can_be_copied(&self, id: BranchId) -> bool {
        (self.branches.supplying() - self.members.spares()).contains(id)
    }

    /// Whether an earlier command has given the branch the disk at `path`.
    fn is_taken_already(&self, id: BranchId, path: &[u8]) -> Result<bool, Refusal> {
        let probe = self.probe_given(path, false)?;
        let found = probe.identify(&self.members.membership.lock().roster);
        Ok(match self.members.replacement().filter(|it| it.old == id) {
            Some(under_way) => !under_way.is_cancelled && found == Ok(under_way.new),
            None => found == Ok(id) && self.members.has_own_path(id),
        })
    }

    /// A branch whose replacement was cancelled can have another disk if its own has died.
    fn check_not_replacing(&self, entry: &BranchEntry, id: BranchId) -> Result<(), Refusal> {
        let name = Escaped(&entry.label);
        match self.members.replacement().filter(|it| it.old == id) {
            Some(Replacement { is_cancelled: false, new, .. }) => {
                let path = Vec::from_slice(&self.branches.get(new).link.lock().path)?;
                refuse!(Error::Busy, "'{name}' is being replaced by {}; follow that with 'raifctl wait', or call it off with 'raifctl cancel'", Escaped(&path))
            }
            Some(_) if self.branches.supplying().contains(id) => {
                refuse!(Error::Busy, "the last replacement of '{name}' is still being undone; run 'raifctl wait' first, or give the path of its new disk to go on with it")
            }
            _ => Ok(()),
        }
    }

    /// Checks that the directory at `path` is empty and apart from all branches.
    fn claim(&self, entry: &BranchEntry, id: BranchId, path: &[u8]) -> Result<Successor, Refusal> {
        let (probe, shown) = (self.probe_given(path, true)?, Escaped(path));
        let found = probe.identify(&self.members.membership.lock().roster);
        if let Ok(other) = found {
            let name = Names(&self.branches, BranchSet::of(other));
            refuse!(
                Error::NotEmpty,
                "{shown} holds branch {name} of this volume; give the directory of the new disk"
            );
        }
        let site = probe.attachment.as_ref().map(|attachment| attachment.lower.site());
        for other in self.members.all().iter() {
            let link = self.branches.get(other).link.lock();
            let theirs = link.attachment.as_ref().map(|attachment| attachment.lower.site());
            let is_nested = site.zip(theirs).is_some_and(|(own, theirs)| {
                own.ancestors.contains(&theirs.identity) || theirs.ancestors.contains(&own.identity)
            });
            let seems_nested = !link.path.is_empty()
                && (is_within(path, &link.path) || is_within(&link.path, path))
                && (other != id || *link.path != *path);
            if is_nested || seems_nested {
                let (name, theirs) = (Escaped(&link.name), Escaped(&link.path));
                refuse!(Error::Invalid, "{shown} overlaps {theirs}, the directory of branch '{name}'; use directories that lie side by side");
            }
        }
        self.take_if_vacant(entry, id, path, probe)
    }

    fn take_if_vacant(
        &self,
        entry: &BranchEntry,
        id: BranchId,
        path: &[u8],
        probe: Probe,
    ) -> Result<Successor, Refusal> {
        let (label, shown) = (Vec::from_slice(&entry.label)?, Escaped(path));
        let entry = BranchEntry { label, path: Vec::from_slice(path)?, domain: None, ..*entry };
        let Err(refusal) = self.members.check_vacant(&entry, &probe) else {
            return Ok((id, entry, probe));
        };
        let found = probe.identify(&self.members.membership.lock().roster);
        let name = Escaped(&entry.label);
        match found {
            Err(Fault::Retired) if refusal.error == Error::NotEmpty => {
                let way = match self.catalog.lacks_blocks()
                    || !(self.members.all() - self.branches.online()).is_empty()
                {
                    true => {
                        "it may have blocks that are missing, so keep it as it is, and take another"
                    }
                    false => {
                        "the volume needs nothing on it, so save any other files, and empty it"
                    }
                };
                refuse!(Error::NotEmpty, "branch '{name}' at {shown} is not empty: it holds a retired disk of this volume; {way}")
            }
            Ok(own) if own == id => {
                refuse!(Error::NotEmpty, "branch '{name}' at {shown} is not empty: it holds the branch's own disk; mount the new disk beside it, and add its path to the command")
            }
            _ => Err(refusal),
        }
    }

    /// The labels' list of disks once the branch `id` is giving way to the disk `new`.
    fn disks_with(&self, entry: &BranchEntry, id: BranchId, new: u64) -> Result<DiskList, Refusal> {
        let old_path = Vec::from_slice(&self.branches.get(id).link.lock().path)?;
        let has_moved = *old_path != *entry.path || self.members.has_own_path(id);
        let is_blank = self.branches.blank.get().contains(id);
        let labels = self.members.membership.lock();
        let (mut list, old) = (labels.disks.duplicate()?, labels.roster.slot(id).or_bug()?);
        if !is_blank {
            list.track(old, sys::random())?;
        }
        list.paths.retain(|known| known.disk != old.disk && known.path != entry.path);
        let mut set_paths = || {
            if !old_path.is_empty() && *old_path != *entry.path {
                list.set_path(old.disk, &old_path)?;
            }
            if has_moved {
                list.set_path(new, &entry.path)?;
            }
            Ok(())
        };
        match set_paths() {
            Err(Error::TooBig) => {
                refuse!(Error::NameTooLong, "the labels have no room for the path {}; give a shorter one, such as a symbolic link to it", Escaped(&entry.path))
            }
            outcome => Ok(outcome.map(|()| list)?),
        }
    }

    fn retire_and_rebuild(
        &self,
        entry: &BranchEntry,
        id: BranchId,
        probe: &mut Probe,
    ) -> Result<(), Refusal> {
        let (own, disk, membership) = (BranchSet::of(id), sys::random(), &self.members.membership);
        self.check_dispensable(entry, id)?;
        let list = self.disks_with(entry, id, disk)?;
        self.members.format_branch(entry, probe)?;
        if self.views.strays(id).record().count > 0 {
            // They stay on the old disk. A count that is left over only keeps up its warning.
            let _ = self.views.set_stray_count(id, 0, b"");
        }

        // A handover that is under way must not go on from where it is with one more blank disk.
        self.jobs.start(JobKind::Handover)?;
        self.catalog.commit()?;
        self.branches.set_aside(id, Fault::Replaced);
        membership.keep_current(membership.current() - own)?;
        membership.set_disks(&mut membership.lock(), list)?;
        let slot_anew = |table: &mut MemberTable| {
            let slot = table.slot_mut(id).or_bug()?;
            *slot = Slot { stands_for: slot.stands_for, ..Slot::new(id, disk, &entry.label)? };
            table.blank.insert(id);
            table.features = table.features.with_watermarks(true);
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
            refuse!(Error::Busy, "the old disk of '{name}' still works, and {needed} files need it; give 'raifctl replace' the new disk's path too, or run 'raifctl drain' first");
        }
        Ok(())
    }

    /// Refuses to copy from a branch that is busy with something else, and gives the new disk's id.
    fn check_can_copy(&self, entry: &BranchEntry, old: BranchId) -> Result<BranchId, Refusal> {
        let (config, name) = (self.members.config(), Escaped(&entry.label));
        let is_draining = self.jobs.record(JobKind::Drain).phase != Phase::Idle;
        if config.replacement.is_some() || (is_draining && !config.leaving.is_empty()) {
            refuse!(
                Error::Busy,
                "another branch is being replaced or drained; run 'raifctl wait' first"
            );
        }
        if self.views.awaiting_import().contains(old) {
            refuse!(
                Error::Busy,
                "'{name}' has files that await an import; run 'raifctl import' on it first"
            );
        }
        if config.leaving.contains(old) {
            refuse!(Error::Busy, "'{name}' has been drained; take it out of the raiftab, or put it back into use with 'raifctl cancel MOUNT drain'");
        }
        let mut stand_ins = config.stand_ins.iter();
        if let Some(&(_, spare)) = stand_ins.find(|&&(lost, spare)| old == lost || old == spare) {
            let spare = Names(&self.branches, BranchSet::of(spare));
            refuse!(Error::Busy, "the spare {spare} has stepped in; first keep it by deleting its `spare` line and reloading, or free it with 'raifctl drain'");
        }
        if self.catalog.lost_pages() > 0 || self.catalog.is_census_partial() {
            refuse!(Error::Busy, "files in a lost page of the catalog may need '{name}'; run 'raifctl fsck --repair' first");
        }
        let all = self.members.all();
        match (0..MAX_BRANCHES).map(BranchId::from_index).find(|&id| !all.contains(id)) {
            Some(new) => Ok(new),
            None => refuse!(Error::Invalid, "the volume has {MAX_BRANCHES} branches, and no room for one more during the copy; drain and remove one first"),
        }
    }

    #[inline(never)]
    fn start_copying(
        &self,
        entry: &BranchEntry,
        old: BranchId,
        probe: &mut Probe,
    ) -> Result<(), Refusal> {
        let (new, disk) = (self.check_can_copy(entry, old)?, sys::random());
        let slot = || Slot::new(new, disk, b"").map(|it| Slot { stands_for: Some(old), ..it });
        let mut list = self.disks_with(entry, old, disk)?;
        list.track(&slot()?, sys::random())?;
        let add_slot = |table: &mut MemberTable| {
            table.seats.push(slot()?)?;
            // It has the lowest free id, so the slots before its place have all lower ones.
            table.seats.get_mut(new.index()..).or_bug()?.rotate_right(1);
            table.features.incompatible |= Features::REPLACING;
            Replacement { old, new, is_cancelled: false }.share_names(table);
            Ok(())
        };
        let mut planned = self.members.membership.lock().roster.duplicate()?;
        add_slot(&mut planned)?;
        let name = shown_name(&planned, &slot()?)?;
        self.members.format_branch(entry, probe)?;
        // No crash may leave new files to a disk that cannot be recognised.
        self.members.give_first_label(entry, probe, planned, new)?;

        // A disk that had this id before may have left work that would harm the new pieces.
        self.catalog.forget_branch(new)?;
        self.views.reset_strays(BranchSet::of(new), BranchSet::EMPTY)?;
        // The owner may copy what is left out to the new disk.
        let exclusions = self.views.strays(old).exclusions.clone();
        if exclusions.patterns().next().is_some() {
            self.views.exclude(new, &mut exclusions.patterns())?;
        }
        self.jobs.start_replacing()?;
        self.catalog.commit()?;
        self.branches.get(new).link.lock().name = name;
        self.branches.get(new).forget_history();
        let (occupancy, mut labels) = (self.catalog.occupancy(), self.members.membership.lock());
        // It is ready before anything counts on it.
        let mut join = |labels: &mut Labels| {
            probe.attach(new, &entry.path, &self.branches, labels)?;
            self.space.measure(BranchSet::of(new))?;
            self.members.membership.set_disks(labels, core::mem::take(&mut list))?;
            self.members.update(labels, None, occupancy, add_slot)
        };
        join(&mut labels).inspect_err(|_| self.branches.release(new, Fault::Removed))?;
        self.members.membership.record(&mut labels)?;
        drop(labels);
        self.members.warn_of_open_branches(BranchSet::of(new));
        // A file that chose its members just before has them by the time its editor is free.
        self.files.publish_all()?;
        Ok(self.space.measure_all()?)
    }
}
