// SPDX-License-Identifier: GPL-2.0

//! Making, removing and changing names. Each is one change to the catalog, and so is atomic.

use super::change::Transaction;
use super::table::CachedNode;
use super::xattr::{encode_xattrs, put_fragments};
use super::{Handle, Listed, Volume};
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::items::{encode_field, is_name, Counters, DeferredOp, StoredEntry, MAX_TARGET};
use crate::format::key::{Key, Table};
use crate::format::record::{mode, Attributes, Content, NodeId};
use crate::format::{paths, MAX_NAME};
use crate::lower::Time;
use crate::set::BranchSet;
use crate::store::Version;
use crate::sys::{share, Arc, Vec};
use crate::upkeep::Cause;
use core::ops::Deref;
use core::sync::atomic::Ordering::SeqCst;

/// The most names of a file, as on ext4.
const MAX_LINKS: u32 = 65000;
/// The catalog's counter of nodes moves in steps of this many.
const NODE_STEP: u64 = 1024;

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

/// A rename that is known to make no loop, and to join nodes of kinds that go together.
pub struct Rename<'a, V: Deref<Target = Volume>> {
    /// The old directory and name.
    pub from: (&'a Handle<V>, &'a [u8]),
    /// The new directory and name.
    pub to: (&'a Handle<V>, &'a [u8]),
    /// The node that has the old name.
    pub moved: &'a Handle<V>,
    /// Another node, which has the new name.
    pub target: Option<&'a Handle<V>>,
    /// The target gets the old name.
    pub exchange: bool,
    /// What to leave under the old name.
    pub whiteout: Option<&'a NewNode<'a>>,
}

/// A name in a directory.
#[derive(Clone, Copy)]
struct Place<'a> {
    directory: NodeId,
    name: &'a [u8],
    key: Key,
}

impl Place<'_> {
    fn link_key(&self, node: NodeId) -> Key {
        Table::Links.key(node.0, self.key.index)
    }
}

impl Volume {
    fn place<'a>(&self, directory: NodeId, name: &'a [u8]) -> Place<'a> {
        Place { directory, name, key: self.entry_key(directory, name) }
    }

    /// A place that a new name can take.
    fn vacant_place<'a>(&self, directory: NodeId, name: &'a [u8]) -> Result<Place<'a>> {
        match name {
            _ if name.len() > MAX_NAME => return Err(Error::NameTooLong),
            _ if !is_name(name) => return Err(Error::Invalid),
            paths::PRIVATE if directory == NodeId::ROOT => return Err(Error::Denied),
            _ => {}
        }
        let place = self.place(directory, name);
        match self.store.get(place.key, |value| Ok(StoredEntry::decode(value)?.name == name))? {
            None => Ok(place),
            Some(true) => Err(Error::Exists),
            // Two names with one cookie: a chance of one in 2^63 for each pair.
            Some(false) => Err(Error::NoSpace),
        }
    }

    /// The branches whose view may show a node, or should.
    fn viewers(&self, attributes: &Attributes, file: Option<&File>) -> BranchSet {
        match (attributes.kind(), file) {
            (_, Some(file)) => file.shown_on.get(),
            (mode::DIRECTORY | mode::SYMLINK, _) => self.working(),
            _ => BranchSet::EMPTY,
        }
    }
}

impl Transaction<'_> {
    /// Gives `node` a name. The place is `vacant` unless this change has just emptied it.
    fn add_entry(
        &mut self,
        place: Place<'_>,
        node: NodeId,
        kind: u16,
        vacant: bool,
        now: Time,
    ) -> Result {
        let (batch, entry) =
            (&mut self.change.batch, StoredEntry { id: node, kind, name: place.name }.encode()?);
        if vacant {
            batch.insert(place.key, entry)?;
        } else {
            batch.put(place.key, entry)?;
        }
        batch.insert(place.link_key(node), encode_field(place.directory)?)?;
        self.touch_directory(place, i32::from(kind == mode::DIRECTORY), now)
    }

    fn remove_entry(&mut self, place: Place<'_>, node: NodeId, now: Time) -> Result {
        self.change.batch.delete(place.key)?;
        self.change.batch.delete(place.link_key(node))?;
        let attributes = self.attributes(node)?;
        attributes.changed = now;
        let is_directory = attributes.is_directory();
        self.touch_directory(place, -i32::from(is_directory), now)
    }

    fn touch_directory(&mut self, place: Place<'_>, subdirectories: i32, now: Time) -> Result {
        let directory = self.attributes(place.directory)?;
        directory.links =
            directory.links.checked_add_signed(subdirectories).ok_or(Error::TooManyLinks)?;
        (directory.modified, directory.changed) = (now, now);
        Ok(())
    }

    /// Counts one name less. A node that has none left is an orphan until its last user goes.
    fn unlink(&mut self, node: NodeId) -> Result {
        let attributes = self.attributes(node)?;
        attributes.links =
            if attributes.is_directory() { 0 } else { attributes.links.saturating_sub(1) };
        match attributes.links {
            0 => self.change.batch.insert(Table::Orphans.key(node.0, 0), Vec::new()),
            _ => Ok(()),
        }
    }

    /// Has the views show that `node` has gained a name that was vacant.
    fn show<V: Deref<Target = Volume>>(&mut self, place: Place<'_>, node: &Handle<V>) -> Result {
        self.update_views(place, node, Cause::Gained(node.id))
    }

    /// Has the views show that `node` has lost a name.
    fn hide<V: Deref<Target = Volume>>(&mut self, place: Place<'_>, node: &Handle<V>) -> Result {
        let was_last = self.attributes(node.id)?.links == 0;
        self.update_views(place, node, Cause::Lost { node: node.id, was_last })
    }

    fn update_views<V: Deref<Target = Volume>>(
        &mut self,
        Place { directory, name, .. }: Place<'_>,
        node: &Handle<V>,
        cause: Cause,
    ) -> Result {
        let attributes = *self.attributes(node.id)?;
        let viewers = node.volume.viewers(&attributes, node.file.as_deref());
        let chore = DeferredOp::Show { directory, name, deep: attributes.is_directory() };
        node.volume.assign_for(cause, &mut self.change, viewers, &chore)
    }

    /// Has it looked into whether a node, whose names have changed, falls under another rule.
    fn reconsider<V: Deref<Target = Volume>>(&mut self, node: &Handle<V>) -> Result {
        let (volume, attributes) = (&*node.volume, *self.attributes(node.id)?);
        match &node.file {
            Some(file) if attributes.links > 0 && volume.policy().has_choices() => {
                volume.mark_untidy_locked(&mut self.table, file)
            }
            None if attributes.is_directory() && volume.rules_look_at_directories() => {
                volume.add_to(&mut self.change.batch, Listed::Moving, node.id, Vec::new())
            }
            _ => Ok(()),
        }
    }

    /// Adds a node to the catalog, under a name or as an orphan.
    fn add_node(
        &mut self,
        new: &NewNode<'_>,
        place: Option<(Place<'_>, bool)>,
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
        let id = self.take_node_id()?;
        let attributes = Attributes {
            mode,
            uid,
            gid,
            links: place.map_or(0, |_| 1 + u32::from(kind == mode::DIRECTORY)),
            device,
            flags,
            generation: self.table.counters.next_body.mount() as u32,
            accessed: now,
            modified: now,
            changed: now,
            born: now,
            opened: 0,
            has_xattrs: !xattrs.is_empty(),
        };
        let batch = &mut self.change.batch;
        batch.insert(id.attributes_key(), attributes.encode()?)?;
        put_fragments(batch, Table::Targets, id, target)?;
        put_fragments(batch, Table::Xattrs, id, &encode_xattrs(xattrs)?)?;
        match place {
            Some((place, vacant)) => self.add_entry(place, id, kind, vacant, now)?,
            None => batch.insert(Table::Orphans.key(id.0, 0), Vec::new())?,
        }
        Ok((id, attributes))
    }

    fn take_node_id(&mut self) -> Result<NodeId> {
        let id = self.table.next_node;
        if id >= self.table.counters.node_limit {
            let counters = Counters { node_limit: NodeId(id.0 + NODE_STEP), ..self.table.counters };
            self.store_counters(counters)?;
        }
        self.table.next_node = NodeId(id.0 + 1);
        Ok(id)
    }
}

/// A new file starts untidy, so that its first write has no commit to wait for.
fn new_file(transaction: &mut Transaction<'_>, id: NodeId) -> Result<Arc<File>> {
    let file = share(File::new(id, Content::default(), Version::default())?)?;
    file.is_untidy.store(true, SeqCst);
    file.is_busy.store(true, SeqCst);
    file.looks_changed.store(true, SeqCst);
    transaction.change.batch.insert(Table::Untidy.key(id.0, 0), Vec::new())?;
    transaction.change.batch.insert(id.content_key(), Content::default().encode()?)?;
    transaction.table.untidy.insert(id, ())?;
    Ok(file)
}

impl<V: Deref<Target = Volume> + Clone> Handle<V> {
    /// Makes a node in this directory, or one without a name.
    pub fn create(&self, name: Option<&[u8]>, new: &NewNode<'_>, now: Time) -> Result<Self> {
        let volume = &*self.volume;
        volume.make_room_for_names()?;
        volume.make_room_for_node(new.mode & mode::TYPE)?;
        let place = name.map(|name| volume.vacant_place(self.id, name)).transpose()?;
        let mut transaction = volume.begin();
        let (id, attributes) = transaction.add_node(new, place.map(|place| (place, true)), now)?;
        if matches!(attributes.kind(), mode::DIRECTORY | mode::SYMLINK) {
            volume.assign(
                &mut transaction.change,
                volume.holders.get(),
                &DeferredOp::Present { file: id, loose: 0..0 },
            )?;
        }
        let file = (attributes.kind() == mode::FILE)
            .then(|| new_file(&mut transaction, id))
            .transpose()?;
        let listed = transaction.table.slots.insert(id, CachedNode::new(attributes, file.clone()));
        if let Err(error) = listed.and_then(|()| transaction.apply()) {
            transaction.table.slots.remove(&id);
            transaction.table.untidy.remove(&id);
            return Err(error);
        }
        Ok(Self { volume: self.volume.clone(), id, file })
    }

    /// Gives `node` one more name, in this directory.
    pub fn link(&self, name: &[u8], node: &Self, now: Time) -> Result {
        self.volume.make_room_for_names()?;
        let place = self.volume.vacant_place(self.id, name)?;
        let mut transaction = self.volume.begin();
        let attributes = transaction.attributes(node.id)?;
        match attributes.links {
            _ if attributes.is_directory() => return Err(Error::Denied),
            MAX_LINKS.. => return Err(Error::TooManyLinks),
            links => (attributes.links, attributes.changed) = (links + 1, now),
        }
        let (kind, was_orphan) = (attributes.kind(), attributes.links == 1);
        if was_orphan {
            transaction.change.batch.delete(Table::Orphans.key(node.id.0, 0))?;
        }
        transaction.add_entry(place, node.id, kind, true, now)?;
        transaction.show(place, node)?;
        transaction.reconsider(node)?;
        transaction.finish()
    }

    /// Gives a node that has lost all its names one in this directory. It may be a directory.
    pub fn attach(&self, name: &[u8], node: &Self, now: Time) -> Result {
        if !node.attributes().is_directory() {
            return self.link(name, node, now);
        }
        self.volume.make_room_for_names()?;
        let place = self.volume.vacant_place(self.id, name)?;
        let mut transaction = self.volume.begin();
        transaction.add_entry(place, node.id, mode::DIRECTORY, true, now)?;
        transaction.show(place, node)?;
        transaction.finish()
    }

    /// Takes the name of a file or an empty directory out of this directory.
    pub fn remove(&self, name: &[u8], node: &Self, now: Time) -> Result {
        self.volume.make_room_without_growing()?;
        node.check_empty()?;
        let place = self.volume.place(self.id, name);
        let mut transaction = self.volume.begin();
        transaction.remove_entry(place, node.id, now)?;
        transaction.unlink(node.id)?;
        if node.file.is_some() {
            transaction.reconsider(node)?;
        }
        transaction.hide(place, node)?;
        transaction.finish()
    }

    fn check_empty(&self) -> Result {
        match self.file.is_none() && self.has_entries()? {
            true => Err(Error::NotEmpty),
            false => Ok(()),
        }
    }

    /// Has the file's layout chosen for a name that it is about to get.
    pub fn expect_name(&self, directory: &Self, name: &[u8]) {
        if let Some(file) = &self.file {
            file.expect_name(Vec::from_slice(name).ok().map(|name| (directory.id, name)));
        }
    }

    /// Comes before this file takes the place of `other`, so that no crash leaves it there empty.
    fn settle_to_replace(&self, other: &Self) -> Result {
        let (Some(file), Some(_)) = (&self.file, &other.file) else { return Ok(()) };
        file.expect_name(None);
        file.edit(&self.volume).settle_whole()
    }
}

impl<V: Deref<Target = Volume> + Clone> Rename<'_, V> {
    /// Carries it out.
    pub fn perform(&self, now: Time) -> Result {
        let (volume, moved) = (&*self.moved.volume, self.moved);
        match self.whiteout.is_some()
            || (self.target.is_none() && self.to.1.len() > self.from.1.len())
        {
            true => volume.make_room_for_names()?,
            false => volume.make_room_without_growing()?,
        }
        let from = volume.place(self.from.0.id, self.from.1);
        let to = match self.target {
            None => volume.vacant_place(self.to.0.id, self.to.1)?,
            Some(target) => {
                if self.exchange {
                    target.settle_to_replace(moved)?;
                } else {
                    target.check_empty()?;
                }
                moved.settle_to_replace(target)?;
                volume.place(self.to.0.id, self.to.1)
            }
        };
        let mut transaction = volume.begin();
        transaction.remove_entry(from, moved.id, now)?;
        transaction.hide(from, moved)?;
        if let Some(target) = self.target {
            transaction.remove_entry(to, target.id, now)?;
            if !self.exchange {
                transaction.unlink(target.id)?;
            }
            transaction.hide(to, target)?;
            if self.exchange {
                let kind = transaction.attributes(target.id)?.kind();
                transaction.add_entry(from, target.id, kind, false, now)?;
                transaction.show(from, target)?;
                transaction.reconsider(target)?;
            }
        }
        let kind = transaction.attributes(moved.id)?.kind();
        transaction.add_entry(to, moved.id, kind, self.target.is_none(), now)?;
        transaction.show(to, moved)?;
        transaction.reconsider(moved)?;
        if let Some(whiteout) = self.whiteout {
            transaction.add_node(whiteout, Some((from, false)), now)?;
        }
        transaction.finish()
    }
}
