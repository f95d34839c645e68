// SPDX-License-Identifier: GPL-2.0

//! The nodes that are in use, and the handles that keep them so.

use super::reckoning::Reckoning;
use super::{Change, Volume};
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::items::{Class, Counters, DeferredOp};
use crate::format::key::{Key, Table};
use crate::format::record::{mode, Attributes, Content, NodeId};
use crate::set::BranchSet;
use crate::store::{Store, Version};
use crate::sys::{share, Arc, Map, Vec};
use core::ops::{Deref, Range};
use core::sync::atomic::Ordering::SeqCst;

/// A node in memory.
#[derive(Default)]
pub(super) struct CachedNode {
    users: usize,
    /// `None` until its first user has read them. The slot exists meanwhile, so that a slow reader
    /// cannot install what another user has changed since.
    pub(super) attributes: Option<Attributes>,
    file: Option<Arc<File>>,
    /// Rises with each change of its extended attributes.
    pub(super) xattr_changes: u64,
}

impl CachedNode {
    pub(super) fn new(attributes: Attributes, file: Option<Arc<File>>) -> Self {
        Self { users: 1, attributes: Some(attributes), file, xattr_changes: 0 }
    }
}

/// All that changes in step with the catalog. Its lock is never held across I/O.
pub(super) struct NodeTable {
    pub(super) slots: Map<NodeId, CachedNode>,
    /// The files that stay in memory until they are settled and tidied.
    pub(super) untidy: Map<NodeId, ()>,
    pub(super) counters: Counters,
    pub(super) next_node: NodeId,
    pub(super) census: Map<Key, Class>,
    pub(super) reckoning: Reckoning,
    /// No file that has left memory was published later than this.
    released_in: Version,
}

impl NodeTable {
    /// `epoch` is that of the labels.
    pub(super) fn load(store: &Store, epoch: u64) -> Result<Self> {
        store.check_not_all_lost()?;
        let (mut reckoning, mut slots) = (Reckoning::default(), Map::new());
        let counters = reckoning.counters(store, epoch)?;
        let census = reckoning.census(store)?;
        if let Some(root) = reckoning.root(store)? {
            // The table is its user, so it is never read from the catalog.
            slots.insert(NodeId::ROOT, CachedNode::new(root, None))?;
        }
        let next_node = counters.node_limit.max(NodeId(NodeId::ROOT.0 + 1));
        Ok(Self {
            slots,
            reckoning,
            untidy: Map::new(),
            counters,
            next_node,
            census,
            released_in: Version::default(),
        })
    }

    pub(super) fn attributes(&self, id: NodeId) -> Result<Attributes> {
        self.slots.get(&id).and_then(|slot| slot.attributes).ok_or(Error::NotFound)
    }
}

/// A node that is in use. When the last handle to a node without names goes, so does the node.
pub struct Handle<V: Deref<Target = Volume>> {
    pub(super) volume: V,
    pub(super) id: NodeId,
    pub(super) file: Option<Arc<File>>,
}

/// A handle that keeps its volume.
pub type Node = Handle<Arc<Volume>>;

impl<V: Deref<Target = Volume>> Handle<V> {
    /// Finds a node in memory, or reads it from the catalog.
    pub fn load(volume: V, id: NodeId) -> Result<Self> {
        Self::load_if(volume, id, |attributes| attributes.links > 0)
    }

    /// A stored node without names is on its way out, so only those that `accept` takes are read.
    pub(crate) fn load_if(volume: V, id: NodeId, accept: fn(&Attributes) -> bool) -> Result<Self> {
        let mut table = volume.table.lock();
        let known = match table.slots.get_mut(&id) {
            Some(slot) => {
                slot.users += 1;
                slot.attributes.map(|_| slot.file.clone())
            }
            None => table
                .slots
                .insert(id, CachedNode { users: 1, ..CachedNode::default() })
                .map(|()| None)?,
        };
        drop(table);
        let is_known = known.is_some();
        let mut handle = Self { volume, id, file: known.flatten() };
        if !is_known {
            handle.read_slot(accept)?;
        }
        Ok(handle)
    }

    fn read_slot(&mut self, accept: fn(&Attributes) -> bool) -> Result {
        let (store, id) = (&self.volume.store, self.id);
        let attributes = store.get(id.attributes_key(), Attributes::decode)?;
        let attributes = attributes.filter(accept).ok_or(Error::NotFound)?;
        let mut file = None;
        if attributes.kind() == mode::FILE {
            let content = store.get(id.content_key(), Content::decode)?.unwrap_or_default();
            let version = self.volume.table.lock().released_in;
            file = Some(share(File::new(id, content, version)?)?);
        }
        let mut table = self.volume.table.lock();
        let slot = table.slots.get_mut(&id).ok_or(Error::NotFound)?;
        if slot.attributes.is_none() {
            (slot.attributes, slot.file) = (Some(attributes), file);
        }
        self.file = slot.file.clone();
        Ok(())
    }

    /// The node's id.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Its volume.
    pub fn volume(&self) -> &Volume {
        &self.volume
    }

    /// Its attributes.
    pub fn attributes(&self) -> Attributes {
        self.volume.table.lock().attributes(self.id).unwrap_or_default()
    }

    /// Its data, if it is a regular file.
    pub fn file(&self) -> Result<&File> {
        self.file.as_deref().ok_or(Error::Invalid)
    }

    /// Stores what `edit` makes of its attributes. `edit` must not use the volume.
    pub fn change(&self, edit: impl FnOnce(&mut Attributes)) -> Result {
        self.volume.make_room()?;
        let mut transaction = self.volume.begin();
        self.edit_attributes(&mut transaction, edit)?;
        let leaves_chores = !transaction.change.owed.is_empty();
        transaction.finish()?;
        if leaves_chores {
            self.volume.reclaim_now_and_then();
        }
        Ok(())
    }

    pub(super) fn edit_attributes(
        &self,
        transaction: &mut super::change::Transaction<'_>,
        edit: impl FnOnce(&mut Attributes),
    ) -> Result {
        let attributes = transaction.attributes(self.id)?;
        let before = *attributes;
        edit(attributes);
        let after = *attributes;
        let has_new_access =
            (before.mode, before.uid, before.gid) != (after.mode, after.uid, after.gid);
        if after.accessed < before.accessed {
            // Whoever turns the clock back on a file says that it has not been used since.
            attributes.opened = 0;
        }
        if has_new_access && after.is_directory() {
            let chore = DeferredOp::Present { file: self.id, loose: 0..0 };
            self.volume.assign(&mut transaction.change, self.volume.working(), &chore)?;
        }
        let Some(file) =
            self.file.as_ref().filter(|_| has_new_access || before.modified != after.modified)
        else {
            return Ok(());
        };
        file.looks_changed.store(true, SeqCst);
        self.volume.mark_untidy_locked(&mut transaction.table, file)
    }
}

impl<V: Deref<Target = Volume>> Drop for Handle<V> {
    fn drop(&mut self) {
        let mut table = self.volume.table.lock();
        let Some(slot) = table.slots.get_mut(&self.id) else { return };
        slot.users -= 1;
        let nameless = slot.attributes.filter(|attributes| attributes.links == 0);
        let is_untidy = slot.file.as_ref().is_some_and(|file| file.is_untidy.load(SeqCst));
        if slot.users > 0 || (is_untidy && nameless.is_none()) {
            return;
        }
        let file = table.slots.remove(&self.id).and_then(|slot| slot.file);
        if is_untidy {
            table.untidy.remove(&self.id);
        }
        drop(table);
        if let Some(attributes) = nameless {
            // If this fails the node stays an orphan, which the next mount removes.
            let _ = self.volume.destroy(self.id, &attributes, file.as_deref());
        }
    }
}

impl Volume {
    /// A handle for RAIF's own use.
    pub fn node(&self, id: NodeId) -> Result<Handle<&Self>> {
        Handle::load(self, id)
    }

    /// Lists a file as one that must be settled, and whose pieces a crash would leave in doubt.
    pub(crate) fn mark_untidy(&self, file: &File) -> Result {
        if file.is_untidy.load(SeqCst) {
            return Ok(());
        }
        self.mark_untidy_locked(&mut self.table.lock(), file)
    }

    pub(super) fn mark_untidy_locked(&self, table: &mut NodeTable, file: &File) -> Result {
        if !self.is_writable() {
            return Err(Error::ReadOnly);
        }
        file.is_busy.store(true, SeqCst);
        if file.is_untidy.load(SeqCst) {
            return Ok(());
        }
        let mut change = Change::default();
        change.batch.put(Table::Untidy.key(file.id.0, 0), Vec::new())?;
        table.untidy.insert(file.id, ())?;
        file.raise_barrier(self.apply(change).inspect_err(|_| _ = table.untidy.remove(&file.id))?);
        file.is_untidy.store(true, SeqCst);
        Ok(())
    }

    /// Takes a file off that list, and leaves the rest to the chores of `branches`.
    pub(crate) fn mark_tidy(&self, file: &File, branches: BranchSet, loose: Range<u64>) -> Result {
        let mut change = Change::default();
        change.batch.delete(Table::Untidy.key(file.id.0, 0))?;
        self.assign(&mut change, branches, &DeferredOp::Present { file: file.id, loose })?;
        let mut table = self.table.lock();
        // A rename or a change of owner has come since the file was looked at.
        if file.is_busy.load(SeqCst) {
            return Err(Error::Busy);
        }
        table.released_in = self.apply(change)?;
        table.untidy.remove(&file.id);
        file.is_untidy.store(false, SeqCst);
        Ok(())
    }

    /// Notes that a file which may be tidy has been published.
    pub(crate) fn note_published(&self, version: Version) {
        let released_in = &mut self.table.lock().released_in;
        *released_in = version.max(*released_in);
    }

    pub(crate) fn count_untidy(&self) -> usize {
        self.table.lock().untidy.len()
    }

    /// Calls `visit` with each file that is untidy now, and returns the first error.
    pub(crate) fn each_untidy(
        &self,
        mut visit: impl FnMut(&Handle<&Self>, &File) -> Result,
    ) -> Result {
        let table = self.table.lock();
        let mut ids = Vec::with_capacity(table.untidy.len())?;
        table.untidy.iter().try_for_each(|(&id, ())| ids.push(id))?;
        drop(table);
        let mut outcome = Ok(());
        for id in ids {
            let mut table = self.table.lock();
            let Some(slot) = table.slots.get_mut(&id).filter(|slot| slot.file.is_some()) else {
                continue;
            };
            slot.users += 1;
            let node = Handle { volume: self, id, file: slot.file.clone() };
            drop(table);
            outcome = outcome.and(node.file().and_then(|file| visit(&node, file)));
        }
        outcome
    }
}
