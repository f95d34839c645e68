// SPDX-License-Identifier: GPL-2.0

//! The owner's commands, which change the branches, the rules or the jobs of a mounted volume.

mod drain;
mod reload;
mod replace;
mod upgrade;

use crate::branch::Branches;
use crate::catalog::{Catalog, List};
use crate::error::{Error, Result};
use crate::file::Files;
use crate::jobs::{JobKind, Jobs, Phase};
use crate::members::{refuse, Members, Refusal};
use crate::set::BranchSet;
use crate::space::SpaceManager;
use crate::sys::{Arc, Guard};
use crate::view::Views;

/// Carries out the commands for one volume. It has no state of its own.
pub(crate) struct Admin {
    branches: Arc<Branches>,
    members: Arc<Members>,
    catalog: Arc<Catalog>,
    space: Arc<SpaceManager>,
    files: Arc<Files>,
    views: Arc<Views>,
    jobs: Arc<Jobs>,
}

impl Admin {
    pub(crate) fn new(
        members: Arc<Members>,
        catalog: Arc<Catalog>,
        space: Arc<SpaceManager>,
        files: Arc<Files>,
        views: Arc<Views>,
        jobs: Arc<Jobs>,
    ) -> Self {
        Self { branches: members.branches.clone(), members, catalog, space, files, views, jobs }
    }

    /// Waits for other commands and for the present step of a job.
    fn begin_command(&self) -> Result<Guard<'_, ()>, Refusal> {
        let command = self.jobs.lock_command();
        self.members.check_not_halted()?;
        if !self.catalog.is_writable() {
            refuse!(Error::ReadOnly, "the volume is read-only; remount it with -o remount,rw");
        }
        Ok(command)
    }

    /// Starts a job that users can ask for, unless it is under way.
    pub(crate) fn request_job(&self, kind: JobKind) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        // A scrub that is under way goes on. The others have new rules or figures to go by.
        if kind != JobKind::Scrub || self.jobs.record(kind).phase == Phase::Idle {
            self.jobs.start(kind)?;
        }
        Ok(self.catalog.commit()?)
    }

    /// Ends a job early. Cancelling a drain puts its branches back into use.
    pub(crate) fn cancel_job(&self, kind: JobKind) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        match kind {
            JobKind::Handover | JobKind::Rebuild | JobKind::Repair => {
                refuse!(
                    Error::Invalid,
                    "the {} restores redundancy, so it would only start again; pause it instead",
                    kind.name()
                )
            }
            JobKind::Drain => self.members.change(self.catalog.occupancy(), |table| {
                table.leaving = BranchSet::EMPTY;
                Ok(())
            })?,
            JobKind::Move => self.catalog.clear(List::Moving)?,
            JobKind::Apply | JobKind::Rebalance | JobKind::Search | JobKind::Scrub => {}
        }
        if self.jobs.record(kind).phase != Phase::Idle {
            self.jobs.end(kind)?;
        }
        Ok(self.catalog.commit()?)
    }
}
