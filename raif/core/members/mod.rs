// SPDX-License-Identifier: GPL-2.0

//! Which branches belong to the volume, what each is for, and how far each can be relied on.
//!
//! The labels record the *member table*, in which each branch has a *slot*. A *probe* reads the label
//! at one of the raiftab's paths, to assemble the volume or to find a branch that has come back.

mod assemble;
mod availability;
mod backoff;
mod claim;
mod config;
mod create;
mod entries;
mod membership;
mod name_branches;
mod paths;
mod probe;
mod protection;
mod refusal;
mod rejoin;
mod replacement;
mod retired;
mod spread;
mod stored_raiftab;
pub mod witness;

pub use membership::{read_label, vet, FoundLabel, Labels, Membership};
pub use refusal::{Purpose, Refusal};

pub(crate) use assemble::{attach_all, check_right_to_write, newest_table};
pub(crate) use availability::{Availability, Redundancy};
pub(crate) use backoff::Backoff;
pub(crate) use claim::{clear_out, clear_out_with_pieces};
pub(crate) use config::Config;
pub(crate) use create::{first_table, format_all, restart_names};
pub(crate) use entries::match_entries;
pub(crate) use probe::{has_only_own_files, is_blank, BranchScan, Probe};
pub(crate) use protection::Protection;
pub(crate) use refusal::{refuse, Names};
pub(crate) use rejoin::Scanner;
pub(crate) use replacement::{shown_name, Replacement};
pub(crate) use spread::Spread;

use crate::branch::{Branches, IoContext, Timeout};
use crate::error::{Error, Result};
use crate::format::label::{Features, MemberTable, VolumeId};
use crate::lower::{Finder, Status};
use crate::set::{BranchSet, SharedSet};
use crate::sys::{mutex, share, Arc, Mutex, Severity, Vec};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use name_branches::choose_name_branches;
use stored_raiftab::RaiftabKeeper;

/// What the files of a volume ask of its member table.
#[derive(Clone, Copy, Default)]
pub(crate) struct Occupancy {
    /// The branches on which some file has a member.
    pub(crate) branches: BranchSet,
    /// The highest tolerance of any file.
    pub(crate) tolerance: usize,
}

/// The branches of a volume, with their roles.
pub(crate) struct Members {
    pub(crate) branches: Arc<Branches>,
    pub(crate) membership: Arc<Membership>,
    pub(crate) finder: Arc<dyn Finder>,
    /// The raiftab's path.
    pub(crate) source: Vec<u8>,
    pub(crate) id: VolumeId,
    /// Keys the hash of names.
    pub(crate) secret: [u64; 2],
    config: Mutex<Arc<Config>>,
    keeper: RaiftabKeeper,
    /// Some rule asks when or how often files are opened.
    watches_use: AtomicBool,
    /// Copies of the member table's sets, for reading while the labels are being written.
    slots: SharedSet,
    name_branches: SharedSet,
    spares: SharedSet,
    /// The branches that have missed blocks.
    lagging: SharedSet,
    /// Those of them whose misses the catalog may not have yet.
    newly_lagging: SharedSet,
    /// The branches that have rejoined since [`Self::take_rejoined`] was last called.
    rejoined: SharedSet,
    /// Held while a caller looks for name branches itself.
    rejoining: Mutex<()>,
    /// The retired disks that are being read. Only a mount or a holder of the command lock adds one.
    retired: Mutex<Vec<retired::Retired>>,
    has_retired: AtomicBool,
    has_new_retired: AtomicBool,
}

impl Members {
    pub(crate) fn new(
        branches: Arc<Branches>,
        membership: Arc<Membership>,
        finder: Arc<dyn Finder>,
        source: &[u8],
        config: Config,
    ) -> Result<Self> {
        let labels = membership.lock();
        let (id, secret) = (labels.roster.volume, labels.roster.secret);
        drop(labels);
        let members = Self {
            branches,
            membership,
            finder,
            source: Vec::from_slice(source)?,
            id,
            secret,
            config: mutex!(Config, share(config)?)?,
            keeper: RaiftabKeeper::new()?,
            watches_use: AtomicBool::new(false),
            slots: SharedSet::default(),
            name_branches: SharedSet::default(),
            spares: SharedSet::default(),
            lagging: SharedSet::default(),
            newly_lagging: SharedSet::default(),
            rejoined: SharedSet::default(),
            rejoining: mutex!(Rejoin, ())?,
            retired: mutex!(Config, Vec::new())?,
            has_retired: AtomicBool::new(false),
            has_new_retired: AtomicBool::new(false),
        };
        members.put_in_force(&members.membership.lock().roster, &members.config())?;
        Ok(members)
    }

    /// The raiftab in force.
    pub(crate) fn config(&self) -> Arc<Config> {
        self.config.lock().clone()
    }

    /// Whether some rule asks when or how often files are opened.
    pub(crate) fn watches_use(&self) -> bool {
        self.watches_use.load(Relaxed)
    }

    /// Every branch of the volume.
    pub(crate) fn all(&self) -> BranchSet {
        self.slots.get()
    }

    /// The branches that wait to take another's place.
    pub(crate) fn spares(&self) -> BranchSet {
        self.spares.get()
    }

    /// The branches that can hold data.
    pub(crate) fn working(&self) -> BranchSet {
        self.all() - self.spares()
    }

    /// The branches that are meant to hold the catalog.
    pub(crate) fn name_branches(&self) -> BranchSet {
        self.name_branches.get()
    }

    /// The branches that take the catalog's changes now.
    pub(crate) fn serving_names(&self) -> BranchSet {
        self.membership.current() & self.branches.online()
    }

    /// The branches that lack blocks or names.
    pub(crate) fn stale(&self) -> BranchSet {
        self.lagging() | self.branches.blank.get() | self.lacking_names()
    }

    /// The name branches without the newest names. One that is taking over from a branch which still
    /// has them does not count, since no copy is missing.
    fn lacking_names(&self) -> BranchSet {
        let (wanted, current) = (self.name_branches(), self.membership.current());
        if (wanted - current).is_empty() {
            return BranchSet::EMPTY;
        }
        let copies = wanted.len() - usize::from((wanted & self.replacing()).len() > 1);
        match self.serving_names().len() >= copies {
            true => BranchSet::EMPTY,
            false => wanted - current,
        }
    }

    /// The branches that have missed blocks, or may have.
    pub(crate) fn lagging(&self) -> BranchSet {
        self.lagging.get()
    }

    /// Adds to those.
    pub(crate) fn note_misses(&self, branches: BranchSet) {
        if !branches.is_empty() {
            self.newly_lagging.add(branches);
            self.lagging.add(branches);
        }
    }

    /// Comes before the catalog is searched for what `branches` have missed.
    pub(crate) fn begin_lag_check(&self, branches: BranchSet) {
        self.newly_lagging.remove(branches);
    }

    /// Whether any of `branches` has missed blocks since that.
    pub(crate) fn has_new_misses(&self, branches: BranchSet) -> bool {
        !(self.newly_lagging.get() & branches).is_empty()
    }

    /// Comes after a search that found nothing. Says whether they have caught up.
    pub(crate) fn end_lag(&self, branches: BranchSet) -> bool {
        self.lagging.remove(branches);
        self.lagging.add(self.newly_lagging.get() & branches);
        !self.has_new_misses(branches)
    }

    /// How far each branch can be relied on now.
    pub(crate) fn availability(&self) -> Availability {
        Availability {
            serving: self.branches.serving(),
            supplying: self.branches.supplying(),
            lagging: self.lagging(),
        }
    }

    fn put_in_force(&self, table: &MemberTable, config: &Config) -> Result {
        let config = share(config.under(table)?)?;
        self.watches_use.store(config.has_heat || config.shortest_idle.is_some(), Relaxed);
        *self.config.lock() = config;
        self.branches.blank.set(table.blank);
        self.slots.set(table.slot_ids());
        self.name_branches.set(table.holders);
        self.spares.set(table.spares);
        Ok(())
    }

    /// Works out the spares and the name branches that follow from the rest of a member table.
    pub(crate) fn assign_roles(
        &self,
        table: &mut MemberTable,
        config: &Config,
        occupancy: Occupancy,
    ) -> Result<(), Refusal> {
        let entries = config.raiftab.branches.iter().zip(config.ids.iter());
        let marked: BranchSet =
            entries.filter(|(entry, _)| entry.spare).map(|(_, &id)| id).collect();
        let all = table.slot_ids();
        let replacement = Replacement::of(table);
        for slot in table.seats.iter_mut().filter(|it| replacement.is_none_or(|r| r.new != it.id)) {
            slot.stands_for =
                slot.stands_for.filter(|&other| all.contains(other) && marked.contains(slot.id));
        }
        let is_free = |id| table.slot(id).is_some_and(|slot| slot.stands_for.is_none());
        table.spares = (marked - occupancy.branches).filter(is_free);
        let config = config.under(table)?;
        // Both disks of a replacement keep the names until it ends, so either can be lost.
        let both = table.holders & replacement.map(Replacement::source).into_iter().collect();
        table.holders = table.holders - both;
        table.holders =
            choose_name_branches(&config, &self.branches, table, occupancy.tolerance)? | both;
        Ok(())
    }

    /// Puts what `edit` makes of the member table into force, with its roles and under `config` or
    /// the raiftab in force. The caller then records it.
    pub(crate) fn update(
        &self,
        labels: &mut Labels,
        config: Option<&Config>,
        occupancy: Occupancy,
        edit: impl FnOnce(&mut MemberTable) -> Result,
    ) -> Result<(), Refusal> {
        let (in_force, mut table) = (self.config(), labels.roster.duplicate()?);
        let config = config.unwrap_or(&in_force);
        edit(&mut table)?;
        self.assign_roles(&mut table, config, occupancy)?;
        self.put_in_force(&table, config)?;
        labels.roster = table;
        self.branches.wakeup.raise();
        Ok(())
    }

    /// Records what `edit` makes of the member table.
    pub(crate) fn change(
        &self,
        occupancy: Occupancy,
        edit: impl FnOnce(&mut MemberTable) -> Result,
    ) -> Result<(), Refusal> {
        self.change_and(None, occupancy, edit, |_| Ok(()))
    }

    /// The same under `config`, with a step that comes once the table is in force, but before it is
    /// written.
    pub(crate) fn change_and(
        &self,
        config: Option<&Config>,
        occupancy: Occupancy,
        edit: impl FnOnce(&mut MemberTable) -> Result,
        then: impl FnOnce(&mut Labels) -> Result,
    ) -> Result<(), Refusal> {
        let mut labels = self.membership.lock();
        self.update(&mut labels, config, occupancy, edit)?;
        let attached = then(&mut labels);
        Ok(self.membership.record(&mut labels).and(attached)?)
    }

    /// Records what `change` makes of the features.
    pub(crate) fn change_features(&self, change: impl FnOnce(Features) -> Features) -> Result {
        let mut labels = self.membership.lock();
        labels.roster.features = change(labels.roster.features);
        self.membership.record(&mut labels)
    }

    /// Puts the branches with a new disk into service. The catalog must durably list all they lack.
    pub(crate) fn trust_blank(&self, blank: BranchSet) -> Result {
        // Nothing may be written there while a crash could have it listed as missed again.
        let mut labels = self.membership.lock();
        let features = labels.roster.features;
        (labels.roster.blank, labels.roster.features) =
            (BranchSet::EMPTY, features.with_watermarks(false));
        let recorded = self.membership.record(&mut labels);
        recorded
            .inspect_err(|_| (labels.roster.blank, labels.roster.features) = (blank, features))?;
        self.branches.blank.remove(blank);
        Ok(())
    }

    /// Refuses to change a volume that a broken invariant has halted.
    pub(crate) fn check_not_halted(&self) -> Result<(), Refusal> {
        if self.branches.halt().is_set() {
            refuse!(
                Error::ReadOnly,
                "a bug in RAIF has turned the volume read-only; unmount it and mount it again"
            );
        }
        Ok(())
    }

    /// Permissions are checked on the volume alone, so whoever can enter a branch gets round them.
    pub(crate) fn warn_of_open_branches(&self, branches: BranchSet) {
        let look = |_, on: &IoContext| on.lower.status(b"");
        let _ = self.branches.run_each(branches, Timeout::Normal, look, |request, status| {
            if let Some(Status { mode, .. }) = status.ok().filter(|found| found.mode & 0o011 != 0) {
                self.branches.get(request.branch).log(
                    Severity::Warning,
                    format_args!("has mode {mode:04o}, so other users may read all that it holds; give it mode 0700, by a mount option if chmod cannot"),
                );
            }
        });
    }
}
