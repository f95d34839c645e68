// SPDX-License-Identifier: GPL-2.0

//! Opening and closing a volume: which directories are its branches, and whether it may write.
//!
//! A mount that is refused has written nothing.

pub(crate) mod assemble;
mod create;
mod holders;
mod refusal;
pub(crate) mod survey;
mod writing;

pub use refusal::Refusal;
pub(crate) use refusal::{refuse, Names};

use crate::branch::Branches;
use crate::error::Error;
use crate::format::key::Table;
use crate::format::label::VolumeId;
use crate::lower::Finder;
use crate::membership::Membership;
use crate::raiftab::Raiftab;
use crate::store::{LoadError, Loaded, Store};
use crate::sys::{share, Arc, Vec};
use crate::text::Escaped;
use crate::volume::{Options, Parts, Policy, Volume};

use survey::Survey;

impl Volume {
    /// Opens the volume whose raiftab lies at `source`. `claim` says whether no one else has it open.
    pub fn open(
        source: &[u8],
        raiftab: Raiftab,
        options: Options,
        finder: Arc<dyn Finder>,
        claim: &mut dyn FnMut(VolumeId) -> bool,
    ) -> Result<Arc<Self>, Refusal> {
        let branches = share(Branches::new(options.timeout_seconds)?)?;
        let mut survey = Survey::take(&raiftab, &finder, !options.read_only, branches.timeout())?;
        survey.check_sites(&raiftab, source)?;
        let is_new = survey.finds_no_volume(options.create);
        let mut roster = match is_new {
            true => create::first_roster(&raiftab, &survey, options)?,
            false => assemble::newest_roster(&raiftab, &survey)?,
        };
        if !claim(roster.volume) {
            let source = Escaped(source);
            refuse!(Error::Busy, "{source}: the volume is mounted already; to see it in a second place, use mount --bind");
        }
        let policy = Policy {
            ids: assemble::match_entries(&raiftab, &mut roster, &survey, source)?,
            raiftab,
        };
        let membership = share(Membership::new(branches.clone(), roster)?)?;
        let (store, clean) = if is_new {
            (create::create_store(&policy, &mut survey, &branches, &membership)?, true)
        } else {
            assemble::attach_all(&policy, &mut survey, &branches, &membership)?;
            if !options.read_only {
                assemble::check_right_to_write(&branches, &membership, options)?;
            }
            load_store(&branches, &membership, options)?
        };
        let source = Vec::from_slice(source)?;
        let volume = share(Self::new(Parts {
            source,
            options,
            finder,
            branches,
            membership,
            store,
            policy,
            clean,
        })?)?;
        volume.take_stock()?;
        if !options.read_only {
            volume.start_writing()?;
        }
        Ok(volume)
    }

    fn take_stock(&self) -> Result<(), Error> {
        let policy = self.policy();
        let named = policy.resolve(&policy.raiftab.name_branches).next();
        let nearest =
            self.membership.current().iter().min_by_key(|&id| self.branches.is_remote(id));
        if let Some(leader) = named.or(nearest) {
            self.store.set_leader(leader);
        }
        for id in self.seats.get().iter() {
            if self.store.first_key(Table::Missed.all_on(id))?.is_some() {
                self.lagging.add(crate::set::BranchSet::of(id));
            }
        }
        self.measure_space(self.branches.online())
    }

    /// Ends the mount. No node may be in use, and no daemon running.
    pub fn close(&self) {
        if let Err(error) = self.stop_writing() {
            let source = Escaped(&self.source);
            crate::sys::log(
                crate::sys::Severity::Error,
                format_args!("{source}: the last changes may be lost ({error})"),
            );
        }
        self.branches.detach_all();
    }
}

fn load_store(
    branches: &Arc<Branches>,
    membership: &Arc<Membership>,
    options: Options,
) -> Result<(Store, bool), Refusal> {
    let (current, holders) = (membership.current(), membership.lock().roster.holders);
    if (current & branches.online()).is_empty() {
        let behind = holders & branches.online();
        let current = Names(branches, current);
        match (behind.is_empty(), options.read_only && options.degraded) {
            (false, true) => membership.believe(behind),
            (false, false) => refuse!(
                Error::Io,
                "the newest names are only on {current}; bring that back, or mount with -o ro,degraded to read older ones"
            ),
            (true, _) => refuse!(Error::Io, "no name branch is present; bring back {current}"),
        }
    }
    let tried = Names(branches, membership.current() & branches.online());
    match Store::load(branches.clone(), membership.clone()) {
        Ok(Loaded { store, clean, sound }) => {
            membership.lock().roster.current = sound;
            Ok((store, clean))
        }
        Err(LoadError::NoRoot) => {
            refuse!(
                Error::Damaged,
                "the catalog on {tried} is damaged or unreadable; bring back another name branch"
            )
        }
        Err(LoadError::BrokenLog) => {
            refuse!(
                Error::Damaged,
                "the catalog's log on {tried} is damaged; bring back another name branch"
            )
        }
        Err(LoadError::Other(error)) => {
            refuse!(error, "the catalog on {tried} cannot be read ({error}); check the disks")
        }
    }
}
