// SPDX-License-Identifier: GPL-2.0

//! The nodes that are in use, and the references that keep them so.

use super::{File, FileRef, Files};
use crate::catalog::tables::{Contents, WriteIntents};
use crate::error::{Error, Result};
use crate::format::record::{mode, Attributes, NodeId};
use crate::invariant::OrBug;
use crate::store::Version;
use crate::sys::{share, Arc, Map};
use core::ops::Deref;

/// A node in memory.
#[derive(Default)]
pub(super) struct CachedNode {
    pub(super) users: usize,
    /// `None` until its first user has read them. The node is cached meanwhile, so that a slow reader
    /// cannot install what another user has changed since.
    pub(super) attributes: Option<Attributes>,
    pub(super) file: Option<Arc<File>>,
    /// Rises with each change of its extended attributes.
    pub(super) xattr_changes: u64,
}

/// The nodes in memory, which change in step with the catalog.
#[derive(Default)]
pub(super) struct NodeCache {
    pub(super) nodes: Map<NodeId, CachedNode>,
    /// The files with a write intent. They stay in memory until they are cleaned up.
    pub(super) intents: Map<NodeId, ()>,
    /// No file that has left memory was published later than this.
    pub(super) released_in: Version,
}

impl NodeCache {
    pub(super) fn attributes(&self, id: NodeId) -> Result<Attributes> {
        self.nodes.get(&id).and_then(|node| node.attributes).ok_or(Error::NotFound)
    }
}

/// A node that a [`NodeRef`] keeps in memory.
pub(crate) struct LiveNode {
    pub(crate) id: NodeId,
    pub(crate) file: Option<Arc<File>>,
}

/// Keeps a node in use. When the last reference to a node without names goes, so does the node.
pub(crate) struct NodeRef<F: Deref<Target = Files>> {
    pub(super) files: F,
    pub(super) node: LiveNode,
}

impl<F: Deref<Target = Files>> Deref for NodeRef<F> {
    type Target = LiveNode;

    fn deref(&self) -> &LiveNode {
        &self.node
    }
}

impl<F: Deref<Target = Files>> NodeRef<F> {
    /// Finds a node in memory, or reads it from the catalog.
    pub(crate) fn load(files: F, id: NodeId) -> Result<Self> {
        Self::load_if(files, id, |attributes| attributes.links > 0)
    }

    /// A stored node without names is on its way out, so only those that `accept` takes are read.
    pub(super) fn load_if(files: F, id: NodeId, accept: fn(&Attributes) -> bool) -> Result<Self> {
        let known = files.add_user(id)?;
        let is_known = known.is_some();
        let mut own = Self { files, node: LiveNode { id, file: known.flatten() } };
        if !is_known {
            own.node.file = own.files.read_node(id, accept)?;
        }
        Ok(own)
    }

    pub(crate) fn attributes(&self) -> Attributes {
        self.files.attributes(self.id)
    }

    /// Its data, if it is a regular file.
    pub(crate) fn file(&self) -> Result<FileRef<'_>> {
        self.file.as_deref().map(|file| self.files.with(file)).ok_or(Error::Invalid)
    }
}

impl<F: Deref<Target = Files>> Drop for NodeRef<F> {
    fn drop(&mut self) {
        self.files.remove_user(self.id);
    }
}

impl Files {
    pub(crate) fn node(&self, id: NodeId) -> Result<NodeRef<&Self>> {
        NodeRef::load(self, id)
    }

    /// The attributes of a node that is in use.
    pub(crate) fn attributes(&self, id: NodeId) -> Attributes {
        self.nodes.lock().attributes(id).unwrap_or_default()
    }

    /// Changes whenever the extended attributes of a node that is in use do.
    pub(crate) fn xattr_changes(&self, id: NodeId) -> Option<u64> {
        self.nodes.lock().nodes.get(&id).map(|node| node.xattr_changes)
    }

    /// Gives the node's file, or that it has none, if its first user has read it.
    fn add_user(&self, id: NodeId) -> Result<Option<Option<Arc<File>>>> {
        let nodes = &mut self.nodes.lock().nodes;
        let Some(node) = nodes.get_mut(&id) else {
            return nodes
                .insert(id, CachedNode { users: 1, ..CachedNode::default() })
                .map(|()| None);
        };
        node.users += 1;
        Ok(node.attributes.map(|_| node.file.clone()))
    }

    fn read_node(&self, id: NodeId, accept: fn(&Attributes) -> bool) -> Result<Option<Arc<File>>> {
        let attributes = self.catalog.attributes(id)?.filter(accept).ok_or(Error::NotFound)?;
        let mut file = None;
        if attributes.kind() == mode::FILE {
            let content = self.catalog.get(Contents, id)?.unwrap_or_default();
            let version = self.nodes.lock().released_in;
            file = Some(share(File::new(id, content, version)?)?);
        }
        let mut cache = self.nodes.lock();
        let node = cache.nodes.get_mut(&id).or_bug()?;
        if node.attributes.is_none() {
            file.iter().for_each(|file| self.with(file).count_growth(&mut file.live.lock()));
            (node.attributes, node.file) = (Some(attributes), file);
        }
        Ok(node.file.clone())
    }

    fn remove_user(&self, id: NodeId) {
        let mut cache = self.nodes.lock();
        let Some(node) = cache.nodes.get_mut(&id) else { return };
        node.users -= 1;
        let nameless = node.attributes.filter(|attributes| attributes.links == 0);
        let has_intent = node.file.as_ref().is_some_and(|file| file.has_intent());
        if node.users > 0 || (has_intent && nameless.is_none()) {
            return;
        }
        let file = cache.nodes.remove(&id).and_then(|node| node.file);
        if has_intent {
            cache.intents.remove(&id);
        }
        drop(cache);
        file.iter().for_each(|file| self.with(file).forget_growth());
        if let Some(attributes) = nameless {
            let _watch = self.members.branches.halt().watch();
            // If this fails the node stays an orphan, which the next mount removes.
            let _ = self.destroy(id, &attributes, file.as_deref());
        }
    }

    /// Removes a node that has no name and no user.
    fn destroy(&self, id: NodeId, attributes: &Attributes, file: Option<&File>) -> Result {
        self.catalog.check_writable()?;
        let mut transaction = self.catalog.begin();
        transaction.remove_node(id, attributes)?;
        let only_staged = file.and_then(|file| self.with(file).body_without_pieces());
        if let Some(file) = file {
            // Cleaning up shows a file wherever it has a piece.
            let mut pieces = file.shown_on.get();
            if file.has_intent() {
                transaction.delete(WriteIntents, id)?;
                if only_staged.is_none() {
                    pieces = self.members.all();
                }
            }
            self.space.note_given_up(file.content().blocks);
            transaction.remove_content(id, file.content().body.as_ref(), pieces)?;
        }
        transaction.apply()?;
        // Its few chunks are most likely still in memory alone, and destaging need never meet them.
        only_staged
            .map_or(Ok(()), |body| self.catalog.collect_some(body.id, &body.layout).map(drop))
    }
}
