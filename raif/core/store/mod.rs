// SPDX-License-Identifier: GPL-2.0

//! The catalog's store: an ordered map, replicated on the name branches, that changes atomically.
//!
//! A change goes to a table in memory. A *commit* appends the changes since the last one to the log,
//! which makes them durable. A *checkpoint* merges the table into a copy-on-write B+ tree, which
//! empties the log. After a crash the map is as it was at some commit, and no earlier than the last
//! one that was acknowledged.
//!
//! Readers and writers never hold a lock of the store across I/O.

mod ahead;
mod cache;
mod catch_up;
mod checkpoint;
mod commit;
mod descend;
mod detour;
mod footprint;
mod losses;
mod memtable;
mod merge;
mod read;
mod recover;
mod restore;
mod runs;
mod salvage;
mod scrub;
mod shrink;
mod sources;
mod splice;
mod stall;
mod tree;

pub use catch_up::CatchUp;
pub use footprint::Claim;
pub use memtable::Batch;
pub use recover::{LoadError, Loaded};

use crate::branch::Branches;
use crate::error::Result;
use crate::format::gap::Gap;
use crate::format::key::Key;
use crate::format::log::RootRecord;
use crate::format::page::Pointer;
use crate::members::Membership;
use crate::set::SharedSet;
use crate::sys::{mutex, share, Arc, Mutex, Room, Vec};
use ahead::ReadAhead;
use cache::Cache;
use checkpoint::Checkpoints;
use commit::Log;
use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use descend::Snapshot;
use footprint::Footprint;
use losses::Losses;
use memtable::Memtable;

/// Orders changes: all that have one version are committed together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u64);

/// What a visitor of items wants next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// The next item.
    Continue,
    /// No more.
    Stop,
}

/// How much memory the store may take for changes and for cached pages.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Budget {
    /// For programs, which come back to what they have used.
    #[default]
    Full,
    /// For a job, which passes each key once. It would fill any amount to no gain, and push out what
    /// programs use.
    Small,
}

/// One state of the tree.
#[derive(Clone, Copy)]
struct Tree {
    top: Option<Pointer>,
    generation: u64,
}

/// The layers of the map, newest first.
struct Layers {
    active: Memtable,
    /// What the checkpoint under way is merging.
    frozen: Option<Arc<Memtable>>,
    tree: Tree,
    /// The tree's gaps, if it has any.
    gaps: Option<Arc<Vec<Gap>>>,
    /// The version of the newest change.
    latest: Version,
    /// The version that the next change gets.
    open: Version,
    footprint: Footprint,
}

impl Layers {
    /// Sets the changes so far apart. `room` comes ready, because failing here would lose them.
    fn freeze(&mut self, room: Room<Memtable>) {
        self.footprint.note_freeze(self.active.load());
        self.frozen = Some(room.share(core::mem::take(&mut self.active)));
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot { tree: self.tree, gaps: self.gaps.clone() }
    }
}

fn share_gaps(gaps: &[Gap]) -> Result<Option<Arc<Vec<Gap>>>> {
    gaps.first().map(|_| share(Vec::from_slice(gaps)?)).transpose()
}

/// The store. Its locks are taken in the order `checkpoints`, `log`, `layers`, `losses`.
pub struct Store {
    branches: Arc<Branches>,
    membership: Arc<Membership>,
    /// Starts the checksums of roots and commits.
    seed: u32,
    /// The value that marks a key within a gap as deleted. It is the volume's secret, which no user
    /// can put into a value.
    tombstone: [u8; 16],
    checkpoints: Mutex<Checkpoints>,
    log: Mutex<Log>,
    layers: Mutex<Layers>,
    /// A read that runs ahead fills it, and may outlast whoever has started it.
    cache: Arc<Mutex<Cache>>,
    ahead: Mutex<ReadAhead>,
    losses: Mutex<Losses>,
    /// The gaps, and the lost pages that are still in the tree.
    lost_pages: AtomicUsize,
    has_lost_page_in_tree: AtomicBool,
    /// See [`Self::take_unrepaired`].
    unrepaired: SharedSet,
    may_restore: AtomicBool,
    /// The labels may say that there are gaps.
    may_be_flagged: AtomicBool,
    claim: Arc<Claim>,
    is_stalled: AtomicBool,
    durable: AtomicU64,
    /// The bytes of the active table, for reading without its lock.
    weight: AtomicUsize,
    has_small_budget: AtomicBool,
    /// The changes in memory get an eighth of their usual room.
    has_small_table: AtomicBool,
    log_is_long: AtomicBool,
    writable: AtomicBool,
    /// The branch to read first, if it is current.
    leader: SharedSet,
    /// The threads that are waiting for a page.
    readers: AtomicUsize,
}

impl Store {
    fn new(
        branches: Arc<Branches>,
        membership: Arc<Membership>,
        seed: u32,
        root: RootRecord,
        replayed: Memtable,
    ) -> Result<Self> {
        let tree = Tree { top: root.top, generation: root.generation };
        let gaps = share_gaps(&root.gaps)?;
        let [low, high] = membership.lock().roster.secret;
        let claim = share(Claim::default())?;
        let footprint = Footprint::new(claim.clone(), &root, replayed.load());
        Ok(Self {
            branches,
            membership,
            seed,
            tombstone: ((u128::from(high) << 64) | u128::from(low)).to_le_bytes(),
            losses: mutex!(LostPages, Losses::after(root.generation))?,
            lost_pages: AtomicUsize::new(root.gaps.len()),
            has_lost_page_in_tree: AtomicBool::new(false),
            unrepaired: SharedSet::default(),
            may_restore: AtomicBool::new(true),
            may_be_flagged: AtomicBool::new(true),
            weight: AtomicUsize::new(replayed.weight()),
            log: mutex!(Log, Log::after(&root))?,
            checkpoints: mutex!(Checkpoint, Checkpoints::after(root))?,
            layers: mutex!(
                Memtables,
                Layers {
                    footprint,
                    active: replayed,
                    frozen: None,
                    tree,
                    gaps,
                    latest: Version(0),
                    open: Version(1),
                }
            )?,
            cache: share(mutex!(PageCache, Cache::default())?)?,
            ahead: mutex!(PageCache, ReadAhead::default())?,
            claim,
            is_stalled: AtomicBool::new(false),
            durable: AtomicU64::new(0),
            has_small_budget: AtomicBool::new(false),
            has_small_table: AtomicBool::new(false),
            log_is_long: AtomicBool::new(false),
            writable: AtomicBool::new(false),
            leader: SharedSet::default(),
            readers: AtomicUsize::new(0),
        })
    }

    /// Takes effect as further changes and pages come in.
    pub fn set_budget(&self, budget: Budget) {
        let is_small = budget == Budget::Small;
        self.has_small_budget.store(is_small, Relaxed);
        // Each checkpoint takes a tenth of a second from the streams of a disk that seeks.
        let are_cheap = || self.branches.seeking(self.membership.current()).is_empty();
        self.has_small_table.store(is_small && are_cheap(), Relaxed);
    }

    fn budget(&self) -> Budget {
        match self.has_small_budget.load(Relaxed) {
            true => Budget::Small,
            false => Budget::Full,
        }
    }

    /// Makes all of `batch` visible at once, or none of it. Does no I/O.
    pub fn apply(&self, batch: Batch) -> Result<Version> {
        self.apply_locked(&mut self.layers.lock(), batch)
    }

    fn apply_locked(&self, layers: &mut Layers, batch: Batch) -> Result<Version> {
        if !batch.is_empty() {
            let load = batch.load();
            layers.active.apply(batch)?;
            layers.footprint.note_changes(load, layers.active.load());
            layers.latest = layers.open;
            self.weight.store(layers.active.weight(), Relaxed);
        }
        Ok(layers.latest)
    }

    /// What the store needs of each name branch.
    pub fn claim(&self) -> Arc<Claim> {
        self.claim.clone()
    }

    /// About the bytes that its files take of each.
    pub fn file_bytes(&self) -> u64 {
        self.layers.lock().footprint.lengths.sum()
    }

    /// The version of the newest change.
    pub fn latest(&self) -> Version {
        self.layers.lock().latest
    }

    /// Whether the changes up to `version` would survive a crash.
    pub fn is_durable(&self, version: Version) -> bool {
        self.durable.load(SeqCst) >= version.0
    }

    /// The first item in `keys`, decoded.
    pub fn first<T>(
        &self,
        keys: RangeInclusive<Key>,
        decode: impl Fn(&[u8]) -> Result<T>,
    ) -> Result<Option<(Key, T)>> {
        let mut first = None;
        self.scan(keys, |key, value| {
            first = Some((key, decode(value)?));
            Ok(Next::Stop)
        })?;
        Ok(first)
    }

    /// The first key in `keys` that has a value.
    pub fn first_key(&self, keys: RangeInclusive<Key>) -> Result<Option<Key>> {
        Ok(self.first(keys, |_| Ok(()))?.map(|(key, ())| key))
    }

    /// The first `most` keys in `keys` that have a value.
    pub fn keys(&self, keys: RangeInclusive<Key>, most: usize) -> Result<Vec<Key>> {
        let mut found = Vec::new();
        self.scan(keys, |key, _| {
            found.push(key)?;
            Ok(if found.len() < most { Next::Continue } else { Next::Stop })
        })?;
        Ok(found)
    }

    /// Deletes every item in `keys`, a few at a time.
    pub fn delete_range(&self, mut keys: RangeInclusive<Key>) -> Result {
        while let Some(rest) = self.delete_some(keys)? {
            self.limit_memory()?;
            keys = rest;
        }
        Ok(())
    }

    /// Deletes the first items in `keys`, and returns the keys that may still have some.
    pub fn delete_some(&self, keys: RangeInclusive<Key>) -> Result<Option<RangeInclusive<Key>>> {
        const STEP: usize = 512;
        let found = self.keys(keys.clone(), STEP)?;
        let mut batch = Batch::new();
        for &key in found.iter() {
            batch.delete(key)?;
        }
        self.apply(batch)?;
        let next = found.last().filter(|_| found.len() == STEP).and_then(|last| last.next());
        Ok(next.map(|next| next..=*keys.end()))
    }

    /// Fails if the tree is a single page, and that is lost. Then there is nothing to go on with.
    pub(crate) fn check_not_all_lost(&self) -> Result {
        let snapshot = self.layers.lock().snapshot();
        let only = snapshot.tree.top.filter(|top| top.height == 0 && snapshot.gaps.is_none());
        only.map_or(Ok(()), |page| self.page(snapshot.tree, page).map(drop))
    }

    /// The pages in memory that could be dropped.
    pub fn cached_pages(&self) -> usize {
        self.cache.try_lock().map_or(0, |cache| cache.len())
    }

    /// Drops about `count` pages from memory, and says how many.
    pub fn shrink(&self, count: usize) -> usize {
        self.cache.try_lock().map_or(0, |mut cache| cache.shrink(count))
    }

    /// Drops the pages that the machine can no longer spare, and says how many. It is for a front
    /// end that is never asked for its memory.
    pub fn fit_cache(&self) -> usize {
        const STEP: usize = 256;
        let step = || {
            let cache = &mut *self.cache.lock();
            Some(cache.shrink(cache.surplus().min(STEP))).filter(|&dropped| dropped > 0)
        };
        core::iter::from_fn(step).sum()
    }
}
