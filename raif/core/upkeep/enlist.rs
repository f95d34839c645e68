// SPDX-License-Identifier: GPL-2.0

//! Keeps the catalog on the branches that should have it.

use super::Pause;
use crate::error::Result;
use crate::format::label::MemberTable;
use crate::set::BranchSet;
use crate::store::CatchUp;
use crate::sys::Severity;
use crate::volume::Volume;

/// Brings name branches up to date, one at a time.
#[derive(Default)]
pub(super) struct CatalogCopier {
    enlistment: Option<CatchUp>,
    /// The branches that have failed since the last pause.
    failed: BranchSet,
    pause: Pause,
}

impl Volume {
    fn shed_full_name_branches(&self) -> Result {
        let full = self.dispensable_name_branches() & self.holders.get();
        if full.is_empty() {
            return Ok(());
        }
        let _command = self.upkeep.command.lock();
        let shed = |roster: &mut MemberTable| {
            roster.holders = roster.holders - full;
            Ok(())
        };
        self.change_roster(None, shed).map_err(|refusal| refusal.error)?;
        for branch in full.iter().map(|id| self.branches.get(id)) {
            branch.log(
                Severity::Warning,
                format_args!(
                    "has no room for the names, so only the other name branches keep them"
                ),
            );
        }
        Ok(())
    }
}

impl CatalogCopier {
    /// Does a little, and says whether there is more to do at once.
    pub(super) fn step(&mut self, volume: &Volume, now: u64) -> Result<bool> {
        if let Some(mut enlistment) = self.enlistment.take() {
            match volume.store.continue_catch_up(&mut enlistment) {
                Ok(false) => self.enlistment = Some(enlistment),
                Ok(true) => volume
                    .branches
                    .get(enlistment.branch)
                    .log(Severity::Info, format_args!("has the newest names")),
                Err(_) => self.failed.insert(enlistment.branch),
            }
            return Ok(true);
        }
        volume.shed_full_name_branches()?;
        let (holders, current) = (volume.holders.get(), volume.membership.current());
        let behind = (holders & volume.branches.online()) - current;
        if (holders - current).is_empty() && current != holders {
            volume.membership.keep_current(holders)?;
            volume.store.remove_copy(current - holders)?;
        }
        if behind.is_empty() || !self.pause.is_over(volume, now) {
            return Ok(false);
        }
        match (behind - self.failed).iter().next() {
            Some(next) => {
                self.enlistment =
                    volume.store.begin_catch_up(next).inspect_err(|_| self.failed.insert(next)).ok()
            }
            None => {
                self.failed = BranchSet::EMPTY;
                self.pause.start(volume, now);
            }
        }
        Ok(true)
    }
}
