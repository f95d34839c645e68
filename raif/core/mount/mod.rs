// SPDX-License-Identifier: GPL-2.0

//! Opening and closing a volume: which directories are its branches, and whether it may write.
//!
//! A mount that is refused has written nothing.

pub(crate) mod assemble;
mod catalog;
mod claim;
mod create;
mod holders;
mod import;
mod leave;
mod refusal;
mod reload;
mod replace;
mod roster;
pub(crate) mod survey;
mod upgrade;
mod writing;

pub use import::Purpose;
pub use refusal::Refusal;
pub(crate) use refusal::{refuse, Names};

use crate::branch::{Branches, IoContext, Timeout};
use crate::error::Error;
use crate::format::key::Table;
use crate::format::label::VolumeId;
use crate::lower::{Finder, Status};
use crate::membership::Membership;
use crate::raiftab::{BranchEntry, Problem, Quoted, Raiftab};
use crate::set::BranchSet;
use crate::sys::{share, Arc, Severity, Vec};
use crate::text::Escaped;
use crate::volume::{Options, Parts, Policy, Volume};
use catalog::{load_store, unreadable_catalog};
use survey::Survey;

impl Volume {
    /// Opens the volume whose raiftab lies at `source`. `claim` says whether no one else has it open.
    pub fn open(
        purpose: Purpose,
        source: &[u8],
        raiftab: Raiftab,
        options: Options,
        finder: Arc<dyn Finder>,
        claim: &mut dyn FnMut(VolumeId) -> bool,
    ) -> Result<Arc<Self>, Refusal> {
        let branches = share(Branches::new(options.timeout_seconds)?)?;
        let mut survey = Survey::take(&raiftab, &finder, !options.read_only, branches.timeout())?;
        survey.check_sites(&raiftab, source)?;
        let is_new = purpose == Purpose::Adopt || survey.finds_no_volume(options.create);
        let mut roster = match is_new {
            true => create::first_roster(&raiftab, &survey, options, purpose)?,
            false => assemble::newest_roster(&raiftab, &survey)?,
        };
        if roster.unfinished && matches!(purpose, Purpose::Use | Purpose::Salvage | Purpose::Rewind)
        {
            return Err(Refusal::new(Error::Damaged, format_args!("'raifctl adopt' or 'raifctl fsck --repair' was interrupted on this volume; run it again")).with_remedy(Purpose::Rescue));
        }
        if !claim(roster.volume) {
            let source = Escaped(source);
            refuse!(Error::Busy, "{source}: a volume with the same id is mounted already from other directories; one of the two is a copy");
        }
        let ids = assemble::match_entries(&raiftab, &mut roster, &survey, &mut |_, entry, _| {
            Err(unknown_branch(entry, source))
        })?;
        let policy = share(Policy::new(share(raiftab)?, &ids, &roster)?)?;
        let membership = share(Membership::new(branches.clone(), roster)?)?;
        if !options.read_only {
            membership.summon_witness(&finder, options.degraded)?;
        }
        let (store, clean) = if is_new {
            (create::create_store(&policy, &mut survey, &branches, &membership)?, true)
        } else if purpose == Purpose::Rescue {
            (import::restart_store(&policy, &mut survey, &branches, &membership)?, true)
        } else {
            assemble::attach_all(&policy, &mut survey, &branches, &membership)?;
            if !options.read_only {
                assemble::check_right_to_write(&branches, &membership, options)?;
            }
            load_store(&branches, &membership, options, purpose)?
        };
        let source = Vec::from_slice(source)?;
        let names = Names(&branches, membership.current() & branches.online());
        let parts = Parts {
            source,
            options,
            finder,
            branches: branches.clone(),
            membership,
            store,
            policy,
            clean,
        };
        let volume = Self::new(parts)
            .and_then(share)
            .and_then(|volume| volume.take_stock().map(|()| volume));
        let volume = volume.map_err(|error| unreadable_catalog(error, &names))?;
        if !options.read_only {
            volume.start_writing()?;
        }
        volume.warn_of_open_branches(branches.online());
        if purpose == Purpose::Rewind {
            // The commit that gave out the last range of ids may be among those undone.
            volume.count_mount(true)?;
        }
        Ok(volume)
    }

    fn choose_leader(&self) {
        let policy = self.policy();
        let named = policy.resolve(&policy.raiftab.name_branches).next();
        let nearest =
            self.membership.current().iter().min_by_key(|&id| self.branches.is_remote(id));
        if let Some(leader) = named.or(nearest) {
            self.store.set_leader(leader);
        }
    }

    /// Permissions are checked on the volume alone, so whoever can enter a branch gets round them.
    pub(crate) fn warn_of_open_branches(&self, branches: BranchSet) {
        let look = |_, on: &IoContext| on.lower.status(b"");
        let _ = self.branches.run_each(branches, Timeout::Normal, look, |job, status| {
            if let Some(Status { mode, .. }) = status.ok().filter(|found| found.mode & 0o011 != 0) {
                self.branches.get(job.branch).log(
                    Severity::Warning,
                    format_args!("has mode {mode:04o}, so other users may read all that it holds; give it mode 0700, by a mount option if chmod cannot"),
                );
            }
        });
    }

    fn take_stock(&self) -> Result<(), Error> {
        self.choose_leader();
        self.node(crate::volume::NodeId::ROOT).map(drop).or_else(|error| {
            if error == Error::NotFound {
                Ok(())
            } else {
                Err(error)
            }
        })?;
        for id in self.seats.get().iter() {
            if self.store.first_key(Table::Missed.all_on(id))?.is_some() {
                self.lagging.add(BranchSet::of(id));
            }
        }
        self.measure_space(self.branches.online())
    }

    /// Ends the mount. No node may be in use, and no daemon running.
    pub fn close(&self) {
        if let Err(error) = self.stop_writing() {
            let source = Escaped(&self.source);
            crate::sys::log(
                Severity::Error,
                format_args!("{source}: the last changes may be lost ({error})"),
            );
        }
        self.branches.detach_all();
    }
}

fn unknown_branch(entry: &BranchEntry, source: &[u8]) -> Refusal {
    let problem = Problem::new(
        entry.path_span,
        format_args!("the volume has no branch {}", Quoted(&entry.label)),
        format_args!("mount without it, then put it back and run `raifctl reload`"),
    );
    Refusal::of_raiftab(&problem, source)
}
