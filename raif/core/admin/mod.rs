// SPDX-License-Identifier: GPL-2.0

//! The owner's commands, which change the branches, the rules or the jobs of a mounted volume.

mod cancel;
mod drain;
mod import;
mod offer;
mod reload;
mod replace;
mod upgrade;

use crate::branch::Branches;
use crate::catalog::{Catalog, List};
use crate::error::{Error, Result};
use crate::file::Files;
use crate::format::record::BodyId;
use crate::format::scrub::Scope;
use crate::jobs::{JobKind, Jobs, Phase};
use crate::members::{refuse, Members, Refusal};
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
        self.check_writable().map(|()| command)
    }

    /// Says why the volume takes no changes, if it does not.
    pub(crate) fn check_writable(&self) -> Result<(), Refusal> {
        self.members.check_not_halted()?;
        if !self.catalog.is_writable() {
            refuse!(Error::ReadOnly, "the volume is read-only; remount it with -o remount,rw");
        }
        Ok(())
    }

    /// Starts a job that users can ask for. Any but a scrub starts anew, since it has new rules or
    /// figures to go by.
    pub(crate) fn request_job(&self, kind: JobKind) -> Result<(), Refusal> {
        if kind == JobKind::Scrub {
            return self.request_scrub(Scope::Whole);
        }
        let _command = self.begin_command()?;
        self.jobs.note_consent(kind);
        if kind == JobKind::Apply && self.members.stored_raiftabs().held_below != BodyId::default()
        {
            self.members.keep_raiftab(None)?;
        }
        self.jobs.start(kind)?;
        Ok(self.catalog.commit()?)
    }

    /// The same scrub goes on if it is under way, and that of a part gives way to one of the whole.
    pub(crate) fn request_scrub(&self, scope: Scope) -> Result<(), Refusal> {
        let _command = self.begin_command()?;
        let is_idle = self.jobs.record(JobKind::Scrub).phase == Phase::Idle;
        match (!is_idle).then(|| self.jobs.scrub_summary().scope) {
            Some(present) if present == scope => self.jobs.extend_scrub(),
            Some(_) if scope != Scope::Whole => refuse!(Error::Busy, "another scrub is under way; follow it with 'raifctl wait', or end it with 'raifctl cancel'"),
            _ => self.jobs.start_scrub(scope)?,
        }
        Ok(self.catalog.commit()?)
    }

    /// Ends a job early. Cancelling a drain puts its branches back into use.
    pub(crate) fn cancel_job(&self, kind: JobKind) -> Result<(), Refusal> {
        let (_command, awaiting_import) = (self.begin_command()?, self.views.awaiting_import());
        if let Some(replacement) = self.members.replacement().filter(|_| kind == JobKind::Drain) {
            return self.cancel_replacement(replacement);
        }
        match kind {
            JobKind::Handover | JobKind::Rebuild | JobKind::Repair => {
                refuse!(
                    Error::Invalid,
                    "the {} restores redundancy, so it would only start again; pause it instead",
                    kind.name()
                )
            }
            JobKind::Drain => self.members.change(self.catalog.occupancy(), |table| {
                table.leaving = awaiting_import;
                Ok(())
            })?,
            JobKind::Move => {
                // The files that stay where they are may lack what their new rules ask.
                self.catalog.restart_assessment()?;
                self.catalog.clear(List::Moving)?
            }
            JobKind::Apply | JobKind::Rebalance | JobKind::Search | JobKind::Scrub => {}
        }
        if self.jobs.record(kind).phase != Phase::Idle {
            self.jobs.cancel(kind)?;
        }
        Ok(self.catalog.commit()?)
    }
}
