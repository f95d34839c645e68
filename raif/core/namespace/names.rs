// SPDX-License-Identifier: GPL-2.0

//! Making and removing names. Each is one transaction, and so is atomic.

use super::Namespace;
use crate::catalog::tables::Entries;
use crate::catalog::{Cause, List};
use crate::error::{Error, Result};
use crate::file::{Files, LiveNode, NewNode, NodeChange, NodeRef};
use crate::format::items::{is_name, DeferredOp, StoredEntry};
use crate::format::record::{mode, NodeId};
use crate::format::{paths, MAX_NAME};
use crate::lower::Time;
use crate::set::BranchSet;
use crate::sys::Arc;

/// The most names of a file, as on ext4.
const MAX_LINKS: u32 = 65000;

/// A name in a directory.
#[derive(Clone, Copy)]
pub(super) struct NamePlace<'a> {
    directory: NodeId,
    name: &'a [u8],
    cookie: u64,
}

impl Namespace {
    pub(super) fn place<'a>(&self, directory: NodeId, name: &'a [u8]) -> NamePlace<'a> {
        NamePlace { directory, name, cookie: self.catalog.cookie(directory, name) }
    }

    /// A place that a new name can take.
    pub(super) fn vacant_place<'a>(
        &self,
        directory: NodeId,
        name: &'a [u8],
    ) -> Result<NamePlace<'a>> {
        match name {
            _ if name.len() > MAX_NAME => return Err(Error::NameTooLong),
            _ if !is_name(name) => return Err(Error::Invalid),
            paths::PRIVATE if directory == NodeId::ROOT => return Err(Error::Denied),
            _ => {}
        }
        let place = self.place(directory, name);
        match self.catalog.get_with(Entries, (directory, place.cookie), |it| Ok(it.name == name))? {
            None => Ok(place),
            Some(true) => Err(Error::Exists),
            // Two names with one cookie: a chance of one in 2^63 for each pair.
            Some(false) => Err(Error::NoSpace),
        }
    }

    pub(super) fn begin(&self, now: Time) -> NameChange<'_> {
        NameChange { namespace: self, nodes: self.files.begin_change(), now, keeps_rules: false }
    }

    /// Makes a node in `directory`, or one without a name.
    pub(crate) fn create(
        &self,
        directory: NodeId,
        name: Option<&[u8]>,
        new: &NewNode<'_>,
        now: Time,
    ) -> Result<NodeRef<Arc<Files>>> {
        let place = name.map(|name| self.vacant_place(directory, name)).transpose()?;
        let mut change = self.begin(now);
        let added @ (id, attributes) = change.nodes.add_node(new, place.is_some(), now)?;
        place.map_or(Ok(()), |place| change.add_entry(place, id, attributes.kind()))?;
        if matches!(attributes.kind(), mode::DIRECTORY | mode::SYMLINK) {
            let show = DeferredOp::Present { file: id, loose: 0..0 };
            change.nodes.transaction.defer(self.members.name_branches(), &show)?;
        }
        change.nodes.finish_adding(self.files.clone(), added)
    }

    /// Gives `node` one more name.
    pub(crate) fn link(
        &self,
        directory: NodeId,
        name: &[u8],
        node: &LiveNode,
        now: Time,
    ) -> Result {
        let (place, mut change) = (self.vacant_place(directory, name)?, self.begin(now));
        let attributes = change.nodes.attributes(node.id)?;
        match attributes.links {
            _ if attributes.is_directory() => return Err(Error::Denied),
            MAX_LINKS.. => return Err(Error::TooManyLinks),
            links => (attributes.links, attributes.changed) = (links + 1, now),
        }
        change.add_name(place, node)?;
        change.nodes.apply()
    }

    /// Gives a node that has lost all its names one. It may be a directory.
    pub(crate) fn attach(
        &self,
        directory: NodeId,
        name: &[u8],
        node: &LiveNode,
        now: Time,
    ) -> Result {
        let (place, mut change) = (self.vacant_place(directory, name)?, self.begin(now));
        let attributes = change.nodes.attributes(node.id)?;
        if !attributes.is_directory() {
            (attributes.links, attributes.changed) = (1, now);
        }
        change.add_name(place, node)?;
        change.nodes.apply()
    }

    /// Takes away the name of a file or an empty directory.
    pub(crate) fn remove(
        &self,
        directory: NodeId,
        name: &[u8],
        node: &LiveNode,
        now: Time,
    ) -> Result {
        self.check_empty(node)?;
        let (place, mut change) = (self.place(directory, name), self.begin(now));
        change.unlink(node.id)?;
        change.remove_name(place, node)?;
        if node.file.is_some() {
            change.reconsider(node)?;
        }
        change.nodes.apply()
    }

    pub(super) fn check_empty(&self, node: &LiveNode) -> Result {
        let is_directory = node.file.is_none() && self.files.attributes(node.id).is_directory();
        match is_directory && self.catalog.has_entries(node.id)? {
            true => Err(Error::NotEmpty),
            false => Ok(()),
        }
    }
}

/// A change to some nodes and their names.
pub(super) struct NameChange<'a> {
    namespace: &'a Namespace,
    pub(super) nodes: NodeChange<'a>,
    now: Time,
    /// The files below its directories are known to keep their rules.
    pub(super) keeps_rules: bool,
}

impl NameChange<'_> {
    pub(super) fn add_entry(&mut self, place: NamePlace<'_>, id: NodeId, kind: u16) -> Result {
        let entry = StoredEntry { id, kind, name: place.name };
        self.nodes.transaction.add_entry((place.directory, place.cookie), &entry)?;
        self.touch_directory(place, i32::from(kind == mode::DIRECTORY))
    }

    /// Gives a node a name that is vacant, and has the views and the rules follow.
    pub(super) fn add_name(&mut self, place: NamePlace<'_>, node: &LiveNode) -> Result {
        let kind = self.nodes.attributes(node.id)?.kind();
        self.add_entry(place, node.id, kind)?;
        self.update_views(place, node, Cause::Gained(node.id))?;
        self.reconsider(node)
    }

    /// Takes a name away, and has the views follow. If the node loses it for good, that has been
    /// counted.
    pub(super) fn remove_name(&mut self, place: NamePlace<'_>, node: &LiveNode) -> Result {
        self.nodes.transaction.remove_entry((place.directory, place.cookie), node.id)?;
        let attributes = self.nodes.attributes(node.id)?;
        attributes.changed = self.now;
        let (is_directory, was_last) = (attributes.is_directory(), attributes.links == 0);
        self.touch_directory(place, -i32::from(is_directory))?;
        self.update_views(place, node, Cause::Lost { node: node.id, was_last })
    }

    fn touch_directory(&mut self, place: NamePlace<'_>, subdirectories: i32) -> Result {
        let directory = self.nodes.attributes(place.directory)?;
        directory.links =
            directory.links.checked_add_signed(subdirectories).ok_or(Error::TooManyLinks)?;
        (directory.modified, directory.changed) = (self.now, self.now);
        Ok(())
    }

    /// Counts one name less. A node that has none left is an orphan until its last user goes.
    pub(super) fn unlink(&mut self, node: NodeId) -> Result {
        let attributes = self.nodes.attributes(node)?;
        attributes.links =
            if attributes.is_directory() { 0 } else { attributes.links.saturating_sub(1) };
        Ok(())
    }

    fn update_views(&mut self, place: NamePlace<'_>, node: &LiveNode, cause: Cause) -> Result {
        let kind = self.nodes.attributes(node.id)?.kind();
        // The branches whose view may show the node, or should.
        let viewers = match (kind, &node.file) {
            (_, Some(file)) => file.shown_on.get(),
            (mode::DIRECTORY | mode::SYMLINK, _) => self.namespace.members.working(),
            _ => BranchSet::EMPTY,
        };
        let NamePlace { directory, name, .. } = place;
        let show = DeferredOp::Show { directory, name, deep: kind == mode::DIRECTORY };
        self.nodes.transaction.defer_for(cause, viewers, &show)
    }

    /// Has it looked into whether a node, whose names have changed, falls under another rule.
    fn reconsider(&mut self, node: &LiveNode) -> Result {
        let Namespace { members, placement, .. } = self.namespace;
        let attributes = *self.nodes.attributes(node.id)?;
        match &node.file {
            Some(file) if attributes.links > 0 && members.config().has_choices() => {
                self.nodes.record_intent(file)
            }
            None if self.keeps_rules => Ok(()),
            None if attributes.is_directory() && placement.rules_look_at_directories() => {
                self.namespace.note_rule_change();
                self.nodes.transaction.put(List::Moving, node.id, &())
            }
            _ => Ok(()),
        }
    }
}
