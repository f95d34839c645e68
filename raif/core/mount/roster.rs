// SPDX-License-Identifier: GPL-2.0

//! Changes the roster of a volume that is mounted.

use super::holders::choose_holders;
use super::Refusal;
use crate::error::Result;
use crate::format::label::MemberTable;
use crate::membership::Labels;
use crate::set::{BranchId, BranchSet};
use crate::volume::{Policy, Volume};

impl Volume {
    /// Whether any file has a member on `branch`.
    pub(crate) fn has_files_on(&self, branch: BranchId) -> bool {
        self.count_files(|layout| layout.branches().contains(branch)) > 0
    }

    pub(super) fn occupancy(&self) -> (BranchSet, usize) {
        (self.seats.get().filter(|id| self.has_files_on(id)), self.most_tolerated())
    }

    /// Works out the spares and the name branches that follow from the rest of a roster.
    pub(super) fn complete_roster(
        &self,
        roster: &mut MemberTable,
        policy: &Policy,
        (occupied, tolerated): (BranchSet, usize),
    ) -> Result<(), Refusal> {
        let entries = policy.raiftab.branches.iter().zip(policy.ids.iter());
        let marked: BranchSet =
            entries.filter(|(entry, _)| entry.spare).map(|(_, &id)| id).collect();
        let seated = roster.slot_ids();
        for seat in roster.seats.iter_mut() {
            seat.stands_for =
                seat.stands_for.filter(|&other| seated.contains(other) && marked.contains(seat.id));
        }
        let is_free = |id| {
            roster.slot(id).is_some_and(|seat| seat.stands_for.is_none()) && !occupied.contains(id)
        };
        roster.spares = marked.filter(is_free);
        roster.holders = choose_holders(&policy.under(roster)?, &self.branches, roster, tolerated)?;
        Ok(())
    }

    /// Records what `edit` makes of the roster, under `policy` or the raiftab in force.
    pub(crate) fn change_roster(
        &self,
        policy: Option<&Policy>,
        edit: impl FnOnce(&mut MemberTable) -> Result,
    ) -> Result<(), Refusal> {
        self.change_labels(policy, edit, |_| Ok(()))
    }

    /// The same, with a step that comes once the roster is in force, but before it is written.
    pub(super) fn change_labels(
        &self,
        policy: Option<&Policy>,
        edit: impl FnOnce(&mut MemberTable) -> Result,
        then: impl FnOnce(&mut Labels) -> Result,
    ) -> Result<(), Refusal> {
        let occupancy = self.occupancy();
        let (in_force, mut labels) = (self.policy(), self.membership.lock());
        let mut roster = labels.roster.duplicate()?;
        edit(&mut roster)?;
        self.complete_roster(&mut roster, policy.unwrap_or(&in_force), occupancy)?;
        self.copy_roster(&roster, policy)?;
        labels.roster = roster;
        let attached = then(&mut labels);
        self.upkeep.signal.raise();
        Ok(self.membership.record(&mut labels).and(attached)?)
    }

    /// Puts the branches with a new disk into service, now that all they lack is listed.
    pub(crate) fn trust_blank_branches(&self) -> Result {
        let blank = self.branches.blank.get();
        if blank.is_empty() {
            return Ok(());
        }
        self.note_misses(blank);
        self.settle_all()?;
        self.store.commit()?;
        self.upkeep.owing.add(blank);
        // Nothing may be written there while a crash could have it listed as missed again.
        let mut labels = self.membership.lock();
        labels.roster.blank = BranchSet::EMPTY;
        self.membership.record(&mut labels).inspect_err(|_| labels.roster.blank = blank)?;
        self.branches.blank.remove(blank);
        Ok(())
    }
}
