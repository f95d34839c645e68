// SPDX-License-Identifier: GPL-2.0

//! Puts an edited raiftab into force. One that is refused changes nothing.

use super::Admin;
use crate::branch::Fault;
use crate::error::{Error, Result};
use crate::format::label::{MemberTable, Slot};
use crate::invariant::OrBug;
use crate::level::MAX_BRANCHES;
use crate::members::{clear_out, match_entries, refuse, BranchScan, Config, Names, Refusal};
use crate::raiftab::{BranchEntry, Raiftab};
use crate::set::{BranchId, BranchSet, Element};
use crate::sys::{self, share, Vec};

impl Admin {
    /// Takes changed rules, new branches, and the removal of drained ones.
    pub(crate) fn reload(&self, raiftab: Raiftab) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        let mut scan =
            BranchScan::take(&raiftab, &self.members.finder, true, self.branches.timeout())?;
        scan.check_sites(&raiftab, &self.members.source)?;
        let mut planned = self.members.membership.lock().roster.duplicate()?;
        let known = planned.slot_ids();
        let ids = match_entries(&raiftab, &mut planned, &scan, &mut |table, entry, probe| {
            self.members.check_vacant(entry, probe)?;
            add_slot(table, entry)
        })?;
        let listed: BranchSet = ids.iter().copied().collect();
        let (added, removed) = (listed - known, known - listed);
        self.check_removable(removed, &planned)?;
        remove_slots(&mut planned, removed);
        let config = Config::new(share(raiftab)?, &ids, &planned)?;
        self.members.assign_roles(&mut planned, &config, self.catalog.occupancy())?;

        let entries = || config.raiftab.branches.iter().zip(ids.iter().copied());
        for ((entry, _), probe) in
            entries().zip(scan.0.iter_mut()).filter(|((_, id), _)| added.contains(*id))
        {
            self.members.format_branch(entry, probe)?;
        }
        self.dismiss(removed)?;
        let edit = |table: &mut MemberTable| {
            remove_slots(table, removed);
            // The slots that stay have tokens which every update of the labels changes.
            for slot in planned.seats.iter_mut() {
                if let Some(old) = table.slot(slot.id) {
                    (slot.seen, slot.token, slot.prior) = (old.seen, old.token, old.prior);
                }
            }
            table.seats = core::mem::take(&mut planned.seats);
            Ok(())
        };
        self.members.change_and(Some(&config), self.catalog.occupancy(), edit, |labels| {
            for ((entry, id), probe) in entries().zip(scan.0.iter_mut()) {
                self.branches.get(id).link.lock().name = Vec::from_slice(&entry.label)?;
                if added.contains(id) {
                    self.branches.get(id).forget_history();
                    probe.attach(id, &entry.path, &self.branches, labels)?;
                    continue;
                }
                let absent = (!self.branches.readable().contains(id)).then_some(id);
                for there in absent.into_iter().chain(probe.identify(&labels.roster)) {
                    self.branches.get(there).link.lock().path = Vec::from_slice(&entry.path)?;
                }
            }
            Ok(())
        })?;
        self.catalog.choose_leader();
        self.members.warn_of_open_branches(added);
        Ok(self.space.measure_all()?)
    }

    fn check_removable(&self, removed: BranchSet, table: &MemberTable) -> Result<(), Refusal> {
        if !removed.is_empty() && self.catalog.lost_pages() > 0 {
            let names = Names(&self.branches, removed);
            refuse!(Error::Busy, "the raiftab leaves out {names}, which a lost page of the catalog may still refer to; run 'raifctl fsck --repair' first");
        }
        let config = self.members.config();
        let is_in_use = |id| {
            config.staying().any(|other| other == id)
                || self.catalog.has_files_on(id)
                || self.catalog.is_census_partial()
        };
        let in_use = removed.filter(is_in_use) | (removed & table.current);
        if !in_use.is_empty() {
            let names = Names(&self.branches, in_use);
            refuse!(Error::Busy, "the raiftab leaves out {names}, which is still in use; run 'raifctl drain' on it first");
        }
        Ok(())
    }

    /// Lets go of branches that hold nothing, and leaves their directories free for other uses.
    fn dismiss(&self, branches: BranchSet) -> Result {
        self.views.carry_out_all(branches)?;
        self.branches.write_each(branches, |_, on| clear_out(on))?;
        for id in branches.iter() {
            self.branches.set_aside(id, Fault::Removed);
            self.catalog.forget_branch(id)?;
        }
        self.members.begin_lag_check(branches);
        self.members.end_lag(branches);
        self.catalog.commit()
    }
}

fn add_slot(table: &mut MemberTable, entry: &BranchEntry) -> Result<BranchId, Refusal> {
    let Some(id) = (0..MAX_BRANCHES).map(BranchId::from_index).find(|&id| table.slot(id).is_none())
    else {
        refuse!(Error::Invalid, "the volume has {MAX_BRANCHES} branches, which is the limit; remove one and reload, then add the new one");
    };
    table.seats.push(Slot::new(id, sys::random(), &entry.label)?)?;
    // It has the lowest free id, so the slots before its place have all lower ones.
    table.seats.get_mut(id.index()..).or_bug()?.rotate_right(1);
    Ok(id)
}

fn remove_slots(table: &mut MemberTable, removed: BranchSet) {
    table.seats.retain(|slot| !removed.contains(slot.id));
    for set in [
        &mut table.members,
        &mut table.holders,
        &mut table.spares,
        &mut table.blank,
        &mut table.leaving,
    ] {
        *set = *set - removed;
    }
}
