// SPDX-License-Identifier: GPL-2.0

//! The catalog: everything but file data, as typed [`tables`] in the store.
//!
//! It is the only user of the store's keys. Every change is a [`Transaction`], from which the
//! indexes and counters follow.

mod assessment;
mod census;
mod chunks;
mod damage;
mod departures;
mod entries;
mod estimates;
mod events;
mod former;
mod fragments;
mod frees;
mod keys;
mod lists;
mod partial;
mod paths;
mod read;
mod recent_ops;
mod repair;
pub mod tables;
mod transaction;
mod watermarks;

pub use damage::NodeDamage;
pub use entries::Entry;
pub use keys::{Keys, QueuedChunk};
pub use paths::Name;
pub use repair::Repair;
pub use tables::Table;

pub(crate) use chunks::discard_chunks;
pub(crate) use damage::ScrubCursor;
pub(crate) use departures::Departures;
pub(crate) use events::unless_damaged;
pub(crate) use keys::QueuePlace;
pub(crate) use partial::PartialPiece;
pub(crate) use paths::{push_name, Ancestry, MAX_DEPTH};
pub(crate) use recent_ops::Cause;
pub(crate) use tables::{ChunkQueue, List, StoredOp};
pub(crate) use transaction::Transaction;

use crate::error::{Error, Result};
use crate::format::assessment::Assessment;
use crate::format::items::{Counters, DeferredOp};
use crate::format::record::{mode, Attributes, BodyId, NodeId};
use crate::members::Members;
use crate::set::{BranchId, BranchSet, SharedSet};
use crate::store::{Store, Version};
use crate::sys::{self, mutex, with_stack, Arc, Map, Mutex};
use census::Census;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use estimates::Estimates;
use events::SavedDisks;
use frees::SeenFrees;
use lists::Lists;
use recent_ops::RecentOps;
use tables::{DeferredOps, Frees, Nodes};

/// The stored counter of nodes moves in steps of this many.
const NODE_STEP: u64 = 1024;

/// The lowest ticket of any mount.
pub(crate) fn first_ticket() -> u64 {
    BodyId::first_of_mount(1).0
}

/// What changes in step with the tables.
#[derive(Default)]
struct State {
    counters: Counters,
    next_node: NodeId,
    census: Census,
    recent_ops: RecentOps,
    seen_frees: Map<BranchId, SeenFrees>,
    estimates: Estimates,
    saved_disks: SavedDisks,
    assessment: Assessment,
}

/// The catalog of one volume.
pub struct Catalog {
    /// For commits, checkpoints and looking after its pages.
    pub(crate) store: Arc<Store>,
    members: Arc<Members>,
    state: Mutex<State>,
    lists: Lists,
    /// The branches that may have deferred operations, or pieces to free.
    pub(crate) owing: SharedSet,
    /// Orders those. Each mount has tickets of its own.
    next_ticket: AtomicU64,
    writable: AtomicBool,
    is_frozen: AtomicBool,
}

impl Catalog {
    /// A catalog that takes no changes yet.
    pub(crate) fn load(store: Arc<Store>, members: Arc<Members>) -> Result<Self> {
        with_stack::<8, _>(|| {
            store.check_not_all_lost()?;
            let catalog = Self {
                store,
                members,
                state: mutex!(Catalog, State::default())?,
                lists: Lists::default(),
                owing: SharedSet::default(),
                next_ticket: AtomicU64::new(0),
                writable: AtomicBool::new(false),
                is_frozen: AtomicBool::new(false),
            };
            let state = catalog.read_or_estimate_state()?;
            *catalog.state.lock() = state;
            catalog.reload_lists()?;
            catalog.load_events()?;
            catalog.load_assessment()?;
            catalog.choose_leader();
            catalog.find_lagging_branches()?;
            Ok(catalog)
        })
    }

    /// Whether it takes changes.
    pub(crate) fn is_writable(&self) -> bool {
        self.writable.load(SeqCst) && !self.members.branches.halt().is_set()
    }

    pub(crate) fn check_writable(&self) -> Result {
        self.is_writable().then_some(()).ok_or(Error::ReadOnly)
    }

    pub(crate) fn set_writable(&self, is_writable: bool) {
        self.writable.store(is_writable, SeqCst);
    }

    /// Whether changes are kept in memory, so that the branches are left alone.
    pub(crate) fn is_frozen(&self) -> bool {
        self.is_frozen.load(SeqCst)
    }

    pub(crate) fn set_frozen(&self, is_frozen: bool) {
        self.is_frozen.store(is_frozen, SeqCst);
    }

    /// Whether the branches may be written now.
    pub(crate) fn writes_now(&self) -> bool {
        self.is_writable() && !self.is_frozen()
    }

    /// Makes every transaction so far durable.
    pub(crate) fn commit(&self) -> Result {
        self.store.commit()
    }

    /// Makes those up to `version` durable.
    pub(crate) fn commit_up_to(&self, version: Version) -> Result {
        self.store.commit_up_to(version)
    }

    /// Comes between the transactions of a long task, so that they take bounded memory.
    pub(crate) fn limit_memory(&self) -> Result {
        self.store.limit_memory()
    }

    /// How many of its pages are known to be lost. Does no I/O.
    pub fn lost_pages(&self) -> usize {
        self.store.lost_pages()
    }

    /// A node's attributes.
    pub fn attributes(&self, id: NodeId) -> Result<Option<Attributes>> {
        match (id == NodeId::ROOT).then(|| self.state.lock().estimates.root).flatten() {
            None => self.get(Nodes, id),
            worked_out => Ok(worked_out),
        }
    }

    /// An id that no node has had, with its generation.
    pub(crate) fn new_node_id(&self) -> Result<(NodeId, u32)> {
        let state = &mut *self.state.lock();
        let id = state.next_node;
        if id >= state.counters.node_limit {
            let counters = Counters { node_limit: NodeId(id.0 + NODE_STEP), ..state.counters };
            let mut transaction = self.begin();
            transaction.set_counters(counters);
            transaction.apply_to(state)?;
        }
        state.next_node = NodeId(id.0 + 1);
        Ok((id, state.counters.next_body.mount() as u32))
    }

    /// No node has this id or a higher one.
    pub(crate) fn next_node_id(&self) -> NodeId {
        self.state.lock().next_node.max(NodeId(NodeId::ROOT.0 + 1))
    }

    /// The id that the next body gets.
    pub(crate) fn next_body(&self) -> BodyId {
        self.state.lock().counters.next_body
    }

    /// A ticket after all that have been given out.
    pub(crate) fn ticket(&self) -> u64 {
        self.next_ticket.fetch_add(1, SeqCst)
    }

    /// The same, and a version that has all the work with earlier tickets.
    pub(crate) fn last_ticket_and_version(&self) -> (u64, Version) {
        let _state = self.state.lock();
        (self.ticket(), self.store.latest())
    }

    /// The ticket that is given out next.
    pub(crate) fn next_ticket(&self) -> u64 {
        self.next_ticket.load(SeqCst)
    }

    /// Starts a new range of body ids and tickets. Unless `is_swept`, the branches are to remove the
    /// pieces that got ids of the last range but no place in the catalog.
    pub(crate) fn count_mount(&self, is_swept: bool) -> Result {
        let (state, mut transaction) = (&mut *self.state.lock(), self.begin());
        let first = state.counters.next_body;
        let next_body = BodyId::first_of_mount(first.mount() + 1);
        self.next_ticket.store(next_body.0, SeqCst);
        state.recent_ops = RecentOps::starting_at(state.next_node);
        transaction.set_counters(Counters { next_body, ..state.counters });
        // Which pieces a crash left over follows from the counters, so a guess must remove none.
        if !is_swept && !state.estimates.has_guessed_counters {
            transaction.defer(self.members.working(), &DeferredOp::Sweep { first })?;
        }
        if first == BodyId::default() {
            transaction.set_attributes(NodeId::ROOT, None, &new_root(0o755))?;
        }
        transaction.apply_to(state).map(drop)
    }

    /// Runs `plan`, which may take any of a branch's deferred operations and show it any node.
    pub(crate) fn while_planning<T>(
        &self,
        branch: BranchId,
        plan: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.state.lock().recent_ops.begin_plan(branch)?;
        let outcome = plan();
        let state = &mut *self.state.lock();
        state.recent_ops.end_plan(branch, state.next_node);
        outcome
    }

    /// Comes before a branch's new deferred operations move to another queue.
    pub(crate) fn forget_recent_ops(&self, branch: BranchId) {
        self.state.lock().recent_ops.forget(BranchSet::of(branch));
    }

    /// Has its pages read from the first name branch that the raiftab lists, or else from a local
    /// one.
    pub(crate) fn choose_leader(&self) {
        let Members { branches, membership, .. } = &*self.members;
        let config = self.members.config();
        let named = config.resolve(&config.raiftab.name_branches).next();
        let nearest = membership.current().iter().min_by_key(|&id| branches.is_remote(id));
        if let Some(leader) = named.or(nearest) {
            self.store.set_leader(leader);
        }
    }

    /// Takes up the work of branches that have rejoined.
    pub(crate) fn note_rejoined(&self, branches: BranchSet) -> Result {
        self.owing.add(branches);
        self.store.remove_copy(branches - self.members.name_branches())
    }

    /// Deletes the queues of a branch that has left the volume.
    pub(crate) fn forget_branch(&self, branch: BranchId) -> Result {
        let (place, chunk) = (QueuePlace::new(branch, 0), QueuedChunk::first_on(branch));
        self.delete_all(DeferredOps.starting_at(place))?;
        self.delete_all(Frees.starting_at(place))?;
        ChunkQueue::BOTH.into_iter().try_for_each(|it| self.delete_all(it.starting_at(chunk)))
    }
}

fn new_root(permissions: u16) -> Attributes {
    let now = sys::wall_time();
    Attributes {
        mode: mode::DIRECTORY | permissions,
        links: 2,
        accessed: now,
        modified: now,
        changed: now,
        born: now,
        ..Attributes::default()
    }
}
