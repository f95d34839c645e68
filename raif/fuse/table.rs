// SPDX-License-Identifier: GPL-2.0

//! The inodes in memory. Each stays until the kernel has forgotten it, and its data is written.

use crate::errno::{Result, ESTALE};
use crate::inode::Inode;
use crate::server::Server;
use parking_lot::{Condvar, Mutex};
use raif_core::format::record::mode;
use raif_core::frontend::Description;
use raif_core::volume::NodeId;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// The kernel tells of a deleted file's end without waiting, so that may come after a later call.
const TIME_TO_FORGET: Duration = Duration::from_millis(100);

struct Entry {
    inode: Arc<Inode>,
    /// How many references the kernel has been given.
    lookups: u64,
}

#[derive(Default)]
struct State {
    entries: HashMap<u64, Entry>,
    /// Those that have lost their last name, and whose end nobody has waited for yet.
    deleted: HashSet<u64>,
}

#[derive(Default)]
pub(crate) struct Table {
    state: Mutex<State>,
    has_freed: Condvar,
}

impl Table {
    /// An inode that the kernel knows.
    pub(crate) fn get(&self, number: u64) -> Result<Arc<Inode>> {
        self.state.lock().entries.get(&number).map(|entry| entry.inode.clone()).ok_or(ESTALE)
    }

    pub(crate) fn all(&self) -> Vec<Arc<Inode>> {
        self.state.lock().entries.values().map(|entry| entry.inode.clone()).collect()
    }

    /// Takes in a new node, with one reference for the kernel.
    pub(crate) fn add(&self, server: &Arc<Server>, description: Description) -> Arc<Inode> {
        let inode = Inode::new(server.clone(), description);
        let entry = Entry { inode: inode.clone(), lookups: 1 };
        let replaced = self.state.lock().entries.insert(inode.number(), entry);
        drop(replaced);
        inode
    }

    /// Finds or reads an inode, and counts one more reference for the kernel.
    pub(crate) fn look_up(&self, server: &Arc<Server>, number: u64) -> Result<Arc<Inode>> {
        let mut loaded: Option<Arc<Inode>> = None;
        loop {
            let mut state = self.state.lock();
            if let Some(entry) = state.entries.get_mut(&number) {
                entry.lookups += 1;
                return Ok(entry.inode.clone());
            }
            // Another inode for this node may have come, been written and gone meanwhile.
            if let Some(inode) = loaded.as_ref().filter(|inode| inode.is_as_stored()) {
                state.entries.insert(number, Entry { inode: inode.clone(), lookups: 1 });
                return Ok(inode.clone());
            }
            drop(state);
            let mut description =
                Description::load(&server.mount, NodeId(number))?.ok_or(ESTALE)?;
            if description.attributes.kind() == mode::SYMLINK {
                description.size = description.state.node().target()?.len() as u64;
            }
            loaded = Some(Inode::new(server.clone(), description));
        }
    }

    /// Takes back some of the kernel's references, and lets the inode go if nothing else keeps it.
    pub(crate) fn forget(&self, number: u64, lookups: u64) {
        let mut state = self.state.lock();
        let Some(entry) = state.entries.get_mut(&number) else { return };
        entry.lookups = entry.lookups.saturating_sub(lookups);
        if entry.lookups > 0 || number == NodeId::ROOT.0 {
            return;
        }
        let is_deleted = entry.inode.node().attributes().links == 0;
        if !is_deleted && entry.inode.cache.has_unwritten() {
            return;
        }
        let gone = state.entries.remove(&number);
        // The end of a node may wait for a branch.
        drop(state);
        gone.into_iter().for_each(|entry| entry.inode.drop_cache());
        if is_deleted {
            self.state.lock().deleted.remove(&number);
            self.has_freed.notify_all();
        }
    }

    /// To be called before the kernel hears that `inode` has lost a name.
    pub(crate) fn note_unlinked(&self, inode: &Inode) {
        if inode.node().attributes().links == 0 {
            self.state.lock().deleted.insert(inode.number());
        }
    }

    /// Waits until the files that were just deleted are gone, but for those that are still in use.
    pub(crate) fn wait_for_deleted(&self) {
        let mut state = self.state.lock();
        let mut awaited = Vec::from_iter(state.deleted.iter().copied());
        let mut until = Instant::now() + TIME_TO_FORGET;
        while let Some(number) = awaited.last() {
            if !state.deleted.contains(number) {
                awaited.pop();
                until = Instant::now() + TIME_TO_FORGET;
            } else if self.has_freed.wait_until(&mut state, until).timed_out() {
                break;
            }
        }
        awaited.iter().for_each(|number| _ = state.deleted.remove(number));
    }

    /// Lets those go that have no name, at the end of the mount.
    pub(crate) fn forget_deleted(&self) {
        let deleted = self.all().into_iter().filter(|inode| inode.node().attributes().links == 0);
        deleted.for_each(|inode| self.forget(inode.number(), u64::MAX));
    }

    /// Lets all go, at the end of the mount.
    pub(crate) fn clear(&self) {
        let entries = std::mem::take(&mut self.state.lock().entries);
        entries.into_values().for_each(|entry| entry.inode.drop_cache());
    }
}
