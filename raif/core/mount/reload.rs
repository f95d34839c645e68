// SPDX-License-Identifier: GPL-2.0

//! Puts an edited raiftab into force. One that is refused changes nothing.

use super::assemble::{identify, match_entries};
use super::survey::Survey;
use super::{refuse, Names, Refusal};
use crate::branch::{Fault, IoContext};
use crate::error::{Error, Result};
use crate::format::key::Table;
use crate::format::label::{MemberTable, Slot};
use crate::format::paths::{self, BranchFile, Half};
use crate::level::MAX_BRANCHES;
use crate::raiftab::{BranchEntry, Raiftab};
use crate::set::{BranchId, BranchSet, Element};
use crate::sys::{self, share, Vec};
use crate::volume::{Policy, Volume};

impl Volume {
    /// Takes changed rules, new branches, and the removal of drained ones.
    pub fn reload(&self, raiftab: Raiftab) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        let mut survey = Survey::take(&raiftab, &self.finder, true, self.branches.timeout())?;
        survey.check_sites(&raiftab, &self.source)?;
        let mut planned = self.membership.lock().roster.duplicate()?;
        let seated = planned.slot_ids();
        let ids =
            match_entries(&raiftab, &mut planned, &survey, &mut |roster, entry, sighting| {
                self.check_vacant(entry, sighting)?;
                add_seat(roster, entry)
            })?;
        let listed: BranchSet = ids.iter().copied().collect();
        let (added, removed) = (listed - seated, seated - listed);
        self.check_removable(removed, &planned)?;
        remove_seats(&mut planned, removed);
        let policy = Policy::new(share(raiftab)?, &ids, &planned)?;
        self.complete_roster(&mut planned, &policy, self.occupancy())?;

        let entries = || policy.raiftab.branches.iter().zip(ids.iter().copied());
        for ((entry, _), sighting) in
            entries().zip(survey.0.iter_mut()).filter(|((_, id), _)| added.contains(*id))
        {
            self.furnish(entry, sighting)?;
        }
        self.dismiss(removed)?;
        let edit = |roster: &mut MemberTable| {
            remove_seats(roster, removed);
            // The seats that stay have tokens which every update of the labels changes.
            for seat in planned.seats.iter_mut() {
                if let Some(old) = roster.slot(seat.id) {
                    (seat.seen, seat.token, seat.prior) = (old.seen, old.token, old.prior);
                }
            }
            roster.seats = core::mem::take(&mut planned.seats);
            Ok(())
        };
        self.change_labels(Some(&policy), edit, |labels| {
            for ((entry, id), sighting) in entries().zip(survey.0.iter_mut()) {
                self.branches.get(id).link.lock().name = Vec::from_slice(&entry.label)?;
                if added.contains(id) {
                    self.branches.get(id).forget_history();
                    sighting.attach(id, &entry.path, &self.branches, labels)?;
                    continue;
                }
                let absent = (!self.branches.readable().contains(id)).then_some(id);
                for there in absent.into_iter().chain(identify(&labels.roster, sighting)) {
                    self.branches.get(there).link.lock().path = Vec::from_slice(&entry.path)?;
                }
            }
            Ok(())
        })?;
        self.choose_leader();
        self.warn_of_open_branches(added);
        Ok(self.measure_space(self.branches.online())?)
    }

    fn check_removable(&self, removed: BranchSet, roster: &MemberTable) -> Result<(), Refusal> {
        if !removed.is_empty() && self.store.lost_pages() > 0 {
            let names = Names(&self.branches, removed);
            refuse!(Error::Busy, "the raiftab leaves out {names}, which a lost page of the catalog may still refer to; run 'raifctl fsck --repair' first");
        }
        let policy = self.policy();
        let is_in_use = |id| {
            policy.staying().any(|other| other == id)
                || self.has_files_on(id)
                || self.is_census_partial()
        };
        let in_use = removed.filter(is_in_use) | (removed & roster.current);
        if !in_use.is_empty() {
            let names = Names(&self.branches, in_use);
            refuse!(Error::Busy, "the raiftab leaves out {names}, which is still in use; run 'raifctl drain' on it first");
        }
        Ok(())
    }

    /// Lets go of branches that hold nothing, and leaves their directories free for other uses.
    fn dismiss(&self, branches: BranchSet) -> Result {
        self.do_all_chores(branches)?;
        self.branches.write_each(branches, |_, on| clear_out(on))?;
        for id in branches.iter() {
            self.branches.set_aside(id, Fault::Removed);
            for table in [Table::Chores, Table::Frees, Table::Missed, Table::Staged] {
                self.store.delete_range(table.all_on(id))?;
            }
        }
        self.lagging.remove(branches);
        self.store.commit()
    }
}

fn add_seat(roster: &mut MemberTable, entry: &BranchEntry) -> Result<BranchId, Refusal> {
    let Some(id) =
        (0..MAX_BRANCHES).map(BranchId::from_index).find(|&id| roster.slot(id).is_none())
    else {
        refuse!(Error::Invalid, "the volume has {MAX_BRANCHES} branches, which is the limit; remove one and reload, then add the new one");
    };
    roster.seats.push(Slot::new(id, sys::random(), &entry.label)?)?;
    // It has the lowest free id, so the seats before its place have all lower ones.
    roster.seats.get_mut(id.index()..).ok_or(Error::Invalid)?.rotate_right(1);
    Ok(id)
}

fn remove_seats(roster: &mut MemberTable, removed: BranchSet) {
    roster.seats.retain(|seat| !removed.contains(seat.id));
    for set in [
        &mut roster.members,
        &mut roster.holders,
        &mut roster.spares,
        &mut roster.blank,
        &mut roster.leaving,
    ] {
        *set = *set - removed;
    }
}

fn clear_out(on: &IoContext) -> Result {
    let own = [
        BranchFile::Label,
        BranchFile::Ballast,
        BranchFile::Stage(Half::Even),
        BranchFile::Stage(Half::Odd),
    ];
    own.into_iter().chain(paths::CATALOG_FILES).try_for_each(|file| on.remove(file))?;
    let mut shelves = Vec::new();
    on.lower.list(paths::PIECES, &mut |name| {
        paths::parse_number(name).map_or(Ok(()), |shelf| shelves.push(shelf))
    })?;
    // What is not empty is not RAIF's, and stays.
    for shelf in shelves {
        let _ = on.lower.remove_directory(paths::shelf_path(shelf)?.as_bytes());
        on.note_answer();
    }
    let _ = on
        .lower
        .remove_directory(paths::PIECES)
        .and_then(|()| on.lower.remove_directory(paths::PRIVATE));
    on.sync_filesystem()
}
