// SPDX-License-Identifier: GPL-2.0

//! A mounted volume: its nodes and names, and where its files go.
//!
//! The caller serialises changes as the VFS does, with a lock on each directory and node that an
//! operation changes. Below that, locks are taken in this order: the locks of upkeep, a file's
//! editor, the node table, the store.

mod admission;
mod bodies;
mod capacity;
mod casualties;
mod change;
mod file;
mod ledger;
mod listing;
mod lists;
mod names;
mod path;
mod placement;
mod policy;
mod reach;
mod reckoning;
mod rules;
mod shadow;
mod surplus;
mod table;
mod xattr;

pub use crate::data::{Seek, Shift, Source};
pub use crate::format::label::VolumeId;
pub use crate::format::record::{Attributes, NodeId};
pub use crate::format::MAX_FILE_SIZE;
pub use capacity::{rows_that_fit, Capacity};
pub use casualties::Casualty;
pub use file::Usage;
pub use listing::Entry;
pub use names::{NewNode, Rename};
pub use path::Name;
pub use table::{Handle, Node};
pub use xattr::XattrMode;

pub(crate) use change::Change;
pub(crate) use lists::Listed;
pub(crate) use path::{push_name, MAX_DEPTH};
pub(crate) use policy::Policy;
pub(crate) use rules::Verdict;
pub(crate) use surplus::Surplus;

use crate::branch::{Branches, SECOND};
use crate::error::{Error, Result};
use crate::lower::Finder;
use crate::membership::Membership;
use crate::set::{BranchSet, SharedSet};
use crate::store::Store;
use crate::sys::{mutex, Arc, Mutex, Vec};
use crate::upkeep::Upkeep;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use ledger::Ledger;
use table::NodeTable;

/// The mount options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    /// Make a new volume if every branch is empty.
    pub create: bool,
    /// Write without a majority of the branches.
    pub degraded: bool,
    /// Write nothing.
    pub read_only: bool,
    /// Share reads out among the copies.
    pub balance: bool,
    /// How long a branch may take to answer.
    pub timeout_seconds: u32,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            create: false,
            degraded: false,
            read_only: false,
            balance: true,
            timeout_seconds: 60,
        }
    }
}

/// What a volume is put together from.
pub(crate) struct Parts {
    pub(crate) source: Vec<u8>,
    pub(crate) options: Options,
    pub(crate) finder: Arc<dyn Finder>,
    pub(crate) branches: Arc<Branches>,
    pub(crate) membership: Arc<Membership>,
    pub(crate) store: Store,
    pub(crate) policy: Arc<Policy>,
    pub(crate) clean: bool,
}

/// A mounted volume.
pub struct Volume {
    /// The catalog.
    pub store: Store,
    /// The branches.
    pub branches: Arc<Branches>,
    pub(crate) membership: Arc<Membership>,
    pub(crate) finder: Arc<dyn Finder>,
    /// The raiftab's path.
    pub(crate) source: Vec<u8>,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) upkeep: Upkeep,
    /// The branches that have missed blocks.
    pub(crate) lagging: SharedSet,
    /// Those of them whose misses the catalog may not have yet.
    pub(crate) newly_lagging: SharedSet,
    /// Copies of the roster's sets, for reading while the labels are being written.
    pub(crate) seats: SharedSet,
    pub(crate) holders: SharedSet,
    pub(crate) spares: SharedSet,
    /// No crash has kept a body out of the catalog since the pieces were last swept.
    pub(crate) is_swept: AtomicBool,
    pub(crate) writable: AtomicBool,
    is_frozen: AtomicBool,
    pub(crate) lost_writes: AtomicBool,
    /// Counts the reads and writes of programs, to which jobs give way.
    pub(crate) activity: AtomicU64,
    lists: lists::Lists,
    id: VolumeId,
    secret: [u64; 2],
    options: Mutex<Options>,
    balances: AtomicBool,
    /// Some rule asks when or how often files are opened.
    watches_use: AtomicBool,
    policy: Mutex<Arc<Policy>>,
    table: Mutex<NodeTable>,
    /// Orders the chores. Each mount has tickets of its own.
    next_ticket: AtomicU64,
    /// Rises with each layout chosen, so that each member comes first in turn.
    turn: AtomicU64,
    log_silent_until: AtomicU64,
}

impl Volume {
    /// A volume that does not write yet.
    pub(crate) fn new(parts: Parts) -> Result<Self> {
        let Parts { source, options, finder, branches, membership, store, policy, clean } = parts;
        let labels = membership.lock();
        let (id, secret, epoch) = (labels.roster.volume, labels.roster.secret, labels.roster.epoch);
        drop(labels);
        let table = NodeTable::load(&store, epoch)?;
        // Which pieces a crash left over follows from the counters, so a guess must remove none.
        let clean = clean || table.reckoning.has_guessed_counters;
        let volume = Self {
            table: mutex!(Nodes, table)?,
            lists: lists::Lists::load(&store)?,
            upkeep: Upkeep::load(&store)?,
            ledger: crate::sys::share(Ledger::new(store.claim())?)?,
            store,
            branches,
            membership,
            finder,
            source,
            lagging: SharedSet::default(),
            newly_lagging: SharedSet::default(),
            seats: SharedSet::default(),
            holders: SharedSet::default(),
            spares: SharedSet::default(),
            is_swept: AtomicBool::new(clean),
            writable: AtomicBool::new(false),
            is_frozen: AtomicBool::new(false),
            lost_writes: AtomicBool::new(false),
            activity: AtomicU64::new(0),
            id,
            secret,
            options: mutex!(Options, options)?,
            watches_use: AtomicBool::new(false),
            balances: AtomicBool::new(options.balance),
            policy: mutex!(Config, policy)?,
            next_ticket: AtomicU64::new(0),
            turn: AtomicU64::new(0),
            log_silent_until: AtomicU64::new(0),
        };
        volume.copy_roster(&volume.membership.lock().roster, None)?;
        Ok(volume)
    }

    /// Puts a changed roster into force, and with it another raiftab if `policy` has one.
    pub(crate) fn copy_roster(
        &self,
        roster: &crate::format::label::MemberTable,
        policy: Option<&Policy>,
    ) -> Result {
        let in_force = self.policy();
        let policy = crate::sys::share(policy.unwrap_or(&in_force).under(roster)?)?;
        self.watches_use.store(policy.has_heat || policy.shortest_idle.is_some(), Relaxed);
        *self.policy.lock() = policy;
        self.branches.blank.set(roster.blank);
        self.seats.set(roster.slot_ids());
        self.holders.set(roster.holders);
        self.spares.set(roster.spares);
        Ok(())
    }

    /// The volume's id.
    pub fn id(&self) -> VolumeId {
        self.id
    }

    /// The branch that each of the raiftab's entries names.
    pub fn branch_ids(&self) -> Result<Vec<crate::set::BranchId>> {
        Vec::from_slice(&self.policy().ids)
    }

    /// The options in force.
    pub fn options(&self) -> Options {
        Options { read_only: !self.is_writable(), ..*self.options.lock() }
    }

    /// Changes the options that need no work.
    pub fn set_tuning(&self, balance: bool, timeout_seconds: u32) {
        let options = &mut *self.options.lock();
        (options.balance, options.timeout_seconds) = (balance, timeout_seconds);
        self.balances.store(balance, Relaxed);
        self.branches.set_timeout(timeout_seconds);
    }

    pub(crate) fn allow_degraded(&self) {
        self.options.lock().degraded = true;
    }

    /// Whether reads are shared out among the copies.
    pub fn balances(&self) -> bool {
        self.balances.load(Relaxed)
    }

    /// Whether the volume takes changes.
    pub fn is_writable(&self) -> bool {
        self.writable.load(SeqCst)
    }

    /// Whether the branches may be written now. A frozen volume keeps changes in memory.
    pub(crate) fn writes_now(&self) -> bool {
        self.is_writable() && !self.is_frozen()
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.is_frozen.load(SeqCst)
    }

    /// Makes all durable, and leaves the branches alone until the thaw. No daemon may be running.
    pub fn freeze(&self) -> Result {
        let _command = self.upkeep.command.lock();
        self.sync_without_report().inspect(|()| self.is_frozen.store(true, SeqCst))
    }

    /// Ends a freeze.
    pub fn thaw(&self) {
        self.is_frozen.store(false, SeqCst);
    }

    /// The branches that can hold data.
    pub(crate) fn working(&self) -> BranchSet {
        self.seats.get() - self.spares.get()
    }

    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    /// Comes before each change to the catalog, with no lock held but a file's editor.
    pub(crate) fn make_room(&self) -> Result {
        if !self.is_writable() {
            return Err(Error::ReadOnly);
        }
        self.revive_if_nameless();
        self.hasten_checkpoint();
        self.checkpoint_if_pressed();
        self.store.limit_memory()
    }

    fn hasten_checkpoint(&self) {
        if self.store.is_checkpoint_due() {
            self.branches.urgent.raise();
        }
    }

    /// Makes the changes to names and attributes durable.
    pub fn commit(&self) -> Result {
        if self.is_frozen() {
            return Ok(());
        }
        if self.is_writable() {
            self.revive_if_nameless();
        }
        self.hasten_checkpoint();
        self.store.commit()
    }

    /// Notes that `branches` have missed blocks, or may have.
    pub(crate) fn note_misses(&self, branches: BranchSet) {
        if !branches.is_empty() {
            self.newly_lagging.add(branches);
            self.lagging.add(branches);
        }
    }

    /// Has the next sync of the volume fail.
    pub(crate) fn note_lost_writes(&self) {
        self.lost_writes.store(true, SeqCst);
    }

    /// Allows a burst of lines about damage, and then one a second.
    pub(crate) fn may_log(&self, now: u64) -> bool {
        let take = |until: u64| (until < now + 50 * SECOND).then(|| until.max(now) + SECOND);
        self.log_silent_until.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// How many objects [`Self::shrink`] could free.
    pub fn cached_objects(&self) -> usize {
        self.store.cached_pages()
    }

    /// Frees about `count` objects, and says how many.
    pub fn shrink(&self, count: usize) -> usize {
        self.store.shrink(count)
    }
}
