// SPDX-License-Identifier: GPL-2.0

//! A transaction that changes nodes which are in use, in the catalog and in memory at once.

use super::nodes::{CachedNode, NodeCache};
use super::{File, Files, LiveNode, NodeRef};
use crate::catalog::tables::{Targets, WriteIntents, Xattrs};
use crate::catalog::Transaction;
use crate::error::{Error, Result};
use crate::format::codec::Writer;
use crate::format::items::{write_xattr, DeferredOp, MAX_TARGET, MAX_XATTRS};
use crate::format::record::{mode, Attributes, Content, NodeId};
use crate::invariant::OrBug;
use crate::lower::Time;
use crate::store::Version;
use crate::sys::{share, Arc, Guard};
use core::ops::Deref;
use core::sync::atomic::Ordering::SeqCst;

/// A rename changes two directories and two nodes.
const MOST_NODES: usize = 4;

/// What a node starts with.
#[derive(Clone, Copy, Default)]
pub struct NewNode<'a> {
    /// The type and permission bits.
    pub mode: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// A device node's number.
    pub device: u32,
    /// The flags of chattr(1).
    pub flags: u32,
    /// A symlink's target.
    pub target: &'a [u8],
    /// The full names and values of its extended attributes.
    pub xattrs: &'a [(&'a [u8], &'a [u8])],
}

/// It keeps the nodes locked, so it does no I/O. Dropping it changes nothing.
pub(crate) struct NodeChange<'a> {
    files: &'a Files,
    cache: Guard<'a, NodeCache>,
    pub(crate) transaction: Transaction<'a>,
    touched: [Option<(NodeId, Attributes)>; MOST_NODES],
}

impl Files {
    pub(crate) fn begin_change(&self) -> NodeChange<'_> {
        let (cache, transaction) = (self.nodes.lock(), self.catalog.begin());
        NodeChange { files: self, cache, transaction, touched: [None; MOST_NODES] }
    }

    /// Stores what `edit` makes of a node's attributes, and says whether that leaves work to a
    /// branch.
    pub(crate) fn change_attributes(
        &self,
        node: &LiveNode,
        edit: impl FnOnce(&mut Attributes),
    ) -> Result<bool> {
        let mut change = self.begin_change();
        change.edit_attributes(node, edit)?;
        change.apply().map(|()| change.transaction.defers_work())
    }
}

impl NodeChange<'_> {
    /// The attributes that a node will have.
    pub(crate) fn attributes(&mut self, id: NodeId) -> Result<&mut Attributes> {
        let place =
            self.touched.iter_mut().find(|place| place.is_none_or(|(other, _)| other == id));
        match place.or_bug()? {
            Some((_, attributes)) => Ok(attributes),
            place => Ok(&mut place.insert((id, self.cache.attributes(id)?)).1),
        }
    }

    /// Takes what `edit` makes of a node's attributes, and has the views show that.
    pub(crate) fn edit_attributes(
        &mut self,
        node: &LiveNode,
        edit: impl FnOnce(&mut Attributes),
    ) -> Result {
        let attributes = self.attributes(node.id)?;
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
            let op = DeferredOp::Present { file: node.id, loose: 0..0 };
            self.transaction.defer(self.files.members.working(), &op)?;
        }
        match &node.file {
            Some(file) if has_new_access || before.modified != after.modified => {
                file.looks_changed.store(true, SeqCst);
                self.record_intent(file)
            }
            _ => Ok(()),
        }
    }

    /// Records a file's write intent at once, whatever becomes of the change.
    pub(crate) fn record_intent(&mut self, file: &File) -> Result {
        self.files.record_intent_in(&mut self.cache, file)
    }

    /// Gives a node another encoded list of extended attributes, in place of `old_length` bytes.
    pub(crate) fn set_xattrs(&mut self, id: NodeId, list: &[u8], old_length: usize) -> Result {
        self.transaction.set_fragments(Xattrs, id, list, old_length)?;
        self.attributes(id)?.has_xattrs = !list.is_empty();
        self.cache.nodes.get_mut(&id).or_bug()?.xattr_changes += 1;
        Ok(())
    }

    /// Adds a node to the catalog. Unless it `is_named` by this change, it is an orphan.
    pub(crate) fn add_node(
        &mut self,
        new: &NewNode<'_>,
        is_named: bool,
        now: Time,
    ) -> Result<(NodeId, Attributes)> {
        let NewNode { mode, uid, gid, device, flags, target, xattrs } = *new;
        let kind = mode & mode::TYPE;
        if !mode::is_valid(mode) || (kind == mode::SYMLINK) == target.is_empty() {
            return Err(Error::Invalid);
        }
        if target.len() > MAX_TARGET {
            return Err(Error::NameTooLong);
        }
        let mut list = Writer::new(0);
        xattrs.iter().for_each(|(name, value)| write_xattr(&mut list, name, value));
        if list.written() > MAX_XATTRS {
            return Err(Error::NoSpace);
        }
        let (id, generation) = self.files.catalog.new_node_id()?;
        let attributes = Attributes {
            mode,
            uid,
            gid,
            links: if is_named { 1 + u32::from(kind == mode::DIRECTORY) } else { 0 },
            device,
            flags,
            generation,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            opened: 0,
            has_xattrs: !xattrs.is_empty(),
        };
        self.transaction.set_attributes(id, None, &attributes)?;
        self.transaction.set_fragments(Targets, id, target, 0)?;
        self.transaction.set_fragments(Xattrs, id, &list.finish()?, 0)?;
        Ok((id, attributes))
    }

    /// Makes the change, and puts the node that it has added into use.
    pub(crate) fn finish_adding<F: Deref<Target = Files>>(
        mut self,
        files: F,
        (id, attributes): (NodeId, Attributes),
    ) -> Result<NodeRef<F>> {
        let added = self.cache_and_apply(id, attributes).inspect_err(|_| {
            self.cache.nodes.remove(&id);
            self.cache.intents.remove(&id);
        });
        added.map(|file| NodeRef { files, node: LiveNode { id, file } })
    }

    fn cache_and_apply(&mut self, id: NodeId, attributes: Attributes) -> Result<Option<Arc<File>>> {
        let file = (attributes.kind() == mode::FILE).then(|| self.add_file(id)).transpose()?;
        // Someone may be trying to load that id already, as for a stale file handle.
        let others = self.cache.nodes.get(&id).map_or(0, |node| node.users);
        let node = CachedNode {
            users: others + 1,
            attributes: Some(attributes),
            file: file.clone(),
            xattr_changes: 0,
        };
        self.cache.nodes.insert(id, node)?;
        self.apply().map(|()| file)
    }

    /// A new file starts with its write intent, so that its first write has no commit to wait for.
    fn add_file(&mut self, id: NodeId) -> Result<Arc<File>> {
        let file = share(File::new(id, Content::default(), Version::default())?)?;
        file.set_has_intent(true);
        file.is_busy.store(true, SeqCst);
        file.looks_changed.store(true, SeqCst);
        self.transaction.insert(WriteIntents, id, &None)?;
        self.transaction.add_content(id)?;
        self.cache.intents.insert(id, ()).map(|()| file)
    }

    /// Makes the change. It must be the last call.
    pub(crate) fn apply(&mut self) -> Result {
        for (id, attributes) in self.touched.iter().flatten() {
            let before = self.cache.attributes(*id)?;
            if before != *attributes {
                self.transaction.set_attributes(*id, Some(&before), attributes)?;
            }
        }
        self.transaction.apply()?;
        for (id, attributes) in self.touched.iter().flatten() {
            self.cache.nodes.get_mut(id).or_bug()?.attributes = Some(*attributes);
        }
        Ok(())
    }
}
