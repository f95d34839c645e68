// SPDX-License-Identifier: GPL-2.0

//! A mounted volume: the layers put together, their threads, and the calls that programs make.
//!
//! It decides nothing itself. Each call watches for broken invariants, and goes to its layer.

mod commands;
pub mod control;
mod daemons;
mod handle;
mod health;
mod load;
mod open;
mod options;
mod raiftab;
mod shortage;
mod worker;
mod writing;

pub use crate::catalog::{Entry, Name};
pub use crate::file::{
    Editor, Exposure, Extent, Extents, File, NewNode, Scrubbed, Seek, Shift, Source,
};
pub use crate::format::label::VolumeId;
pub use crate::format::record::{Attributes, NodeId};
pub use crate::format::MAX_FILE_SIZE;
pub use crate::members::{Purpose, Refusal};
pub use crate::namespace::XattrMode;
pub use crate::space::{rows_that_fit, Capacity};
pub use crate::stripe::Sink;
pub use daemons::{Daemons, Observer, PERIOD};
pub use handle::{Handle, Node, Rename, Usage};
pub use health::Health;
pub use options::Options;
pub use worker::BackgroundWorker;

use crate::admin::Admin;
use crate::branch::Branches;
use crate::catalog::tables::Targets;
use crate::catalog::{Ancestry, Catalog};
use crate::error::Result;
use crate::file::Files;
use crate::format::page::PAGE_SIZE;
use crate::invariant::Watch;
use crate::jobs::Jobs;
use crate::members::Members;
use crate::namespace::Namespace;
use crate::placement::Placement;
use crate::set::{BranchId, BranchSet};
use crate::space::SpaceManager;
use crate::store::{Next, Store};
use crate::sync::Syncer;
use crate::sys::{mutex, share, Arc, Mutex, Vec};
use crate::view::Views;
use core::sync::atomic::AtomicBool;

/// A mounted volume.
pub struct Volume {
    /// The branches.
    pub branches: Arc<Branches>,
    members: Arc<Members>,
    /// The store below the catalog.
    pub store: Arc<Store>,
    catalog: Arc<Catalog>,
    space: Arc<SpaceManager>,
    placement: Arc<Placement>,
    pub(crate) files: Arc<Files>,
    namespace: Arc<Namespace>,
    views: Arc<Views>,
    syncer: Arc<Syncer>,
    jobs: Arc<Jobs>,
    admin: Admin,
    options: Mutex<Options>,
    /// No crash has kept a body out of the catalog since the pieces were last swept.
    is_swept: AtomicBool,
    /// Someone waits for the background worker to look for missing branches.
    is_asked_to_scan: AtomicBool,
}

impl Volume {
    /// Stacks the layers, each on those that it may use. The volume does not write yet.
    fn new(members: Members, store: Store, options: Options, is_swept: bool) -> Result<Self> {
        let (members, store) = (share(members)?, share(store)?);
        let catalog = share(Catalog::load(store.clone(), members.clone())?)?;
        let (m, c) = (|| members.clone(), || catalog.clone());
        let space = share(SpaceManager::new(m(), c())?)?;
        let placement = share(Placement::new(m(), c(), space.accounts.clone()))?;
        let files = share(Files::new(m(), c(), space.clone(), placement.clone())?)?;
        let namespace = share(Namespace::new(m(), c(), placement.clone(), files.clone()))?;
        let views = share(Views::new(m(), c(), space.clone(), files.clone())?)?;
        let syncer = share(Syncer::new(m(), c(), space.clone(), files.clone(), views.clone()))?;
        let jobs = share(Jobs::load(
            m(),
            c(),
            space.clone(),
            placement.clone(),
            files.clone(),
            namespace.clone(),
            views.clone(),
            syncer.clone(),
        )?)?;
        let admin = Admin::new(m(), c(), space.clone(), files.clone(), views.clone(), jobs.clone());
        members.branches.set_balance(options.balance);
        Ok(Self {
            branches: members.branches.clone(),
            members,
            store,
            catalog,
            space,
            placement,
            files,
            namespace,
            views,
            syncer,
            jobs,
            admin,
            options: mutex!(Options, options)?,
            is_swept: AtomicBool::new(is_swept),
            is_asked_to_scan: AtomicBool::new(false),
        })
    }

    /// Runs a call, and halts the volume if that breaks an invariant.
    #[inline]
    pub(crate) fn watched<T>(&self, call: impl FnOnce() -> T) -> T {
        let _watch: Watch<'_> = self.branches.halt().watch();
        call()
    }

    /// Its catalog, for checking and repairing it while no node is in use.
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The volume's id.
    pub fn id(&self) -> VolumeId {
        self.members.id
    }

    /// Every branch that it has.
    pub(crate) fn all_branches(&self) -> BranchSet {
        self.members.all()
    }

    /// The branch that each of the raiftab's entries names.
    pub fn branch_ids(&self) -> Result<Vec<BranchId>> {
        Vec::from_slice(&self.members.config().ids)
    }

    /// The options in force.
    pub fn options(&self) -> Options {
        Options { read_only: !self.is_writable(), ..*self.options.lock() }
    }

    /// Changes the options that need no work.
    pub fn set_tuning(&self, balance: bool, timeout_seconds: u32) {
        let options = &mut *self.options.lock();
        (options.balance, options.timeout_seconds) = (balance, timeout_seconds);
        self.branches.set_balance(balance);
        self.branches.set_timeout(timeout_seconds);
    }

    /// Whether reads are shared out among the copies.
    pub fn balances(&self) -> bool {
        self.branches.balances()
    }

    /// Whether the volume takes changes.
    pub fn is_writable(&self) -> bool {
        self.catalog.is_writable()
    }

    /// A handle that borrows the volume.
    pub fn node(&self, id: NodeId) -> Result<Handle<&Self>> {
        Handle::load(self, id)
    }

    /// The node called `name` in `directory`.
    pub fn lookup(&self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        self.watched(|| self.catalog.lookup(directory, name))
    }

    /// The next entries of `directory` with a cookie of `from` or more. None means the end.
    /// If some are in a lost page, the others come first, and `Damaged` in place of the end.
    pub fn list(&self, directory: NodeId, from: u64) -> Result<Vec<Entry>> {
        self.watched(|| self.catalog.list(directory, from))
    }

    /// Calls `visit` with every entry of `directory`. It may use the volume.
    pub fn each_entry(&self, directory: NodeId, visit: impl FnMut(Entry) -> Result) -> Result {
        self.watched(|| self.catalog.each_entry(directory, visit))
    }

    /// Calls `visit` with each name of a node.
    pub fn each_name(&self, id: NodeId, visit: impl FnMut(Name) -> Result<Next>) -> Result {
        self.watched(|| self.catalog.each_name(id, visit))
    }

    /// One of a node's names, and the same one for as long as it has the same names.
    pub fn first_name(&self, id: NodeId) -> Result<Option<Name>> {
        self.watched(|| self.catalog.first_name(id))
    }

    /// Each node from `id` up to below the root, with its name, or `None` if it is not in the tree.
    pub fn ancestry(&self, id: NodeId) -> Result<Option<Ancestry>> {
        self.watched(|| self.catalog.ancestry(id))
    }

    /// A node's path from the root, with no slash at either end.
    pub fn path_of(&self, id: NodeId) -> Result<Option<Vec<u8>>> {
        self.watched(|| self.catalog.path_of(id))
    }

    /// A symlink's target.
    pub fn target_of(&self, id: NodeId) -> Result<Vec<u8>> {
        self.watched(|| self.catalog.join_fragments(Targets, id))
    }

    /// The bytes that the default rule can store.
    pub fn capacity(&self) -> Capacity {
        self.watched(|| self.space.capacity())
    }

    /// The files that it can store, unless the branches' inodes set no limit. Goes by the figures
    /// that [`Self::capacity`] last took.
    pub fn file_capacity(&self) -> Option<Capacity> {
        self.space.file_capacity()
    }

    /// Makes the changes to names and attributes durable.
    pub fn commit(&self) -> Result {
        self.watched(|| self.space.commit())
    }

    /// The committer's work for one period.
    pub fn commit_round(&self) -> Result {
        self.watched(|| self.syncer.commit_round())
    }

    /// Commits, records a change of members, and writes a checkpoint if one is due.
    pub fn commit_urgently(&self) -> Result {
        self.watched(|| self.syncer.commit_urgently())
    }

    /// Makes all that has been written durable, the views exact, and deleted files' space free.
    /// Fails once if writes have been lost.
    pub fn sync(&self) -> Result {
        self.watched(|| self.syncer.sync())
    }

    /// All of a sync but the report of lost writes.
    pub(crate) fn sync_without_report(&self) -> Result {
        self.watched(|| self.syncer.sync_without_report())
    }

    /// Whether writes have been lost since the last call.
    pub fn take_lost_writes(&self) -> bool {
        self.files.take_lost_writes()
    }

    /// Frees what deleted and moved files still hold, and what the catalog no longer needs. So it
    /// comes before any ENOSPC is final.
    pub fn reclaim_space(&self) -> Result {
        self.watched(|| self.syncer.reclaim_space())
    }

    /// Whether writing the dirty data may make room for a change of names.
    pub(crate) fn may_promises_crowd_names(&self) -> bool {
        self.space.may_promises_crowd_names()
    }

    /// Writes out all that only waits in memory for its turn.
    pub(crate) fn release_memory(&self) -> Result {
        self.watched(|| self.syncer.release_memory())
    }

    /// How many objects [`Self::shrink`] could free.
    pub fn cached_objects(&self) -> usize {
        self.store.cached_pages() + self.files.abandoned_bytes().div_ceil(PAGE_SIZE)
    }

    /// Frees about `count` objects, and says how many.
    pub fn shrink(&self, count: usize) -> usize {
        let abandoned = self.drop_abandoned();
        abandoned + self.store.shrink(count.saturating_sub(abandoned))
    }

    /// Frees only the small files that have been read ahead in vain, and says how many objects that
    /// was. A read-only volume has no background worker to do that.
    pub fn drop_abandoned(&self) -> usize {
        self.files.drop_abandoned().div_ceil(PAGE_SIZE)
    }
}
