// SPDX-License-Identifier: GPL-2.0

//! Drains a branch, so that it can leave the volume.

use super::{refuse, Refusal};
use crate::error::{Error, Result};
use crate::jobs::JobKind;
use crate::raiftab::Quoted;
use crate::set::{BranchId, BranchSet};
use crate::volume::{Policy, Volume};

impl Volume {
    /// The rules as they would be with the branch `label` leaving, if they can do without it.
    pub(crate) fn policy_without(&self, label: &[u8]) -> Result<(Policy, BranchId), Refusal> {
        let (_, id) = self.policy().find(label, self)?;
        let mut roster = self.membership.lock().roster.duplicate()?;
        roster.leaving.insert(id);
        let policy = self.policy().under(&roster)?;
        for rule in policy.raiftab.rules.iter() {
            let (name, label, candidates) =
                (Quoted(&rule.name), Quoted(label), policy.candidates(rule));
            if candidates.contains(id) {
                refuse!(Error::Invalid, "rule {name} has too few branches without {label}; give it another, and run 'raifctl reload'");
            }
            let missing = candidates - self.branches.serving();
            if candidates.len() - missing.len() < policy.width(rule)
                && self.policy().candidates(rule) != candidates
            {
                let missing = super::Names(&self.branches, missing);
                refuse!(Error::Io, "the files of rule {name} would move to {missing}, which is out of service; bring it back first");
            }
        }
        Ok((policy, id))
    }

    /// Starts to move everything off the branch `label`, which gets nothing new from now on.
    pub fn drain(&self, label: &[u8]) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        let (_, id) = self.policy_without(label)?;
        self.start_job(JobKind::Drain)?;
        self.store.commit()?;
        self.change_roster(None, |roster| {
            roster.leaving.insert(id);
            Ok(())
        })?;
        // A file that chose its members just before has them by the time its editor is free.
        Ok(self.settle_all()?)
    }

    /// Says whether the leaving branches are empty. If so, clears their views and frees the spares.
    pub(crate) fn finish_draining(&self) -> Result<bool> {
        let leaving = self.policy().leaving;
        if leaving.iter().any(|id| self.has_files_on(id) || self.is_census_partial()) {
            return Ok(false);
        }
        self.review(leaving)?;
        // Once the labels have freed a spare, nothing would ask for its view to be cleared again.
        self.store.commit()?;
        self.change_roster(None, |roster| {
            for seat in roster
                .seats
                .iter_mut()
                .filter(|seat| leaving.contains(seat.id) && seat.stands_for.is_some())
            {
                seat.stands_for = None;
                roster.leaving.remove(seat.id);
            }
            Ok(())
        })
        .map_err(|refusal| refusal.error)?;
        Ok(true)
    }

    /// Starts a job that users can ask for, unless it is under way.
    pub fn request_job(&self, kind: JobKind) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        // A scrub that is under way goes on. The others have new rules or figures to go by.
        if kind != JobKind::Scrub || self.job(kind).phase == crate::jobs::Phase::Idle {
            self.start_job(kind)?;
        }
        Ok(self.store.commit()?)
    }

    /// Ends a job early. Cancelling a drain puts its branches back into use.
    pub fn cancel_job(&self, kind: JobKind) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        match kind {
            JobKind::Handover | JobKind::Rebuild | JobKind::Repair => {
                refuse!(
                    Error::Invalid,
                    "the {} restores redundancy, so it would only start again; pause it instead",
                    kind.name()
                )
            }
            JobKind::Drain => self.change_roster(None, |roster| {
                roster.leaving = BranchSet::EMPTY;
                Ok(())
            })?,
            JobKind::Move => {
                self.store.delete_range(crate::format::key::Table::Moves.all())?;
                self.next_listed(crate::volume::Listed::Moving, Default::default())?;
            }
            JobKind::Apply | JobKind::Rebalance | JobKind::Search | JobKind::Scrub => {}
        }
        if self.job(kind).phase != crate::jobs::Phase::Idle {
            self.end_job(kind)?;
        }
        Ok(self.store.commit()?)
    }
}
