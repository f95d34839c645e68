// SPDX-License-Identifier: GPL-2.0

//! Keeps the catalog on the branches that should have it.

use super::Pause;
use crate::error::Result;
use crate::set::BranchSet;
use crate::store::Enlistment;
use crate::sys::Severity;
use crate::volume::Volume;

/// Brings name branches up to date, one at a time.
#[derive(Default)]
pub(super) struct CatalogCopier {
    enlistment: Option<Enlistment>,
    /// The branches that have failed since the last pause.
    failed: BranchSet,
    pause: Pause,
}

impl CatalogCopier {
    /// Does a little, and says whether there is more to do at once.
    pub(super) fn step(&mut self, volume: &Volume, now: u64) -> Result<bool> {
        if let Some(mut enlistment) = self.enlistment.take() {
            match volume.store.continue_enlistment(&mut enlistment) {
                Ok(false) => self.enlistment = Some(enlistment),
                Ok(true) => volume
                    .branches
                    .get(enlistment.branch)
                    .log(Severity::Info, format_args!("has the newest names")),
                Err(_) => self.failed.insert(enlistment.branch),
            }
            return Ok(true);
        }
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
                    volume.store.enlist(next).inspect_err(|_| self.failed.insert(next)).ok()
            }
            None => {
                self.failed = BranchSet::EMPTY;
                self.pause.start(volume, now);
            }
        }
        Ok(true)
    }
}
