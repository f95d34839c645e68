// SPDX-License-Identifier: GPL-2.0

//! Extended attributes and symlink targets, which are kept in fragments.

use super::{Handle, Volume};
use crate::error::{Error, Result};
use crate::format::codec::Writer;
use crate::format::items::{read_xattrs, write_xattr, FRAGMENT_SIZE, MAX_TARGET, MAX_XATTRS};
use crate::format::key::Table;
use crate::format::record::{Attributes, NodeId};
use crate::store::{Batch, Next};
use crate::sys::Vec;
use core::ops::{Deref, Range};

/// What must be true for an extended attribute to be set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum XattrMode {
    /// Nothing.
    Any,
    /// It does not exist.
    Create,
    /// It exists.
    Replace,
}

pub(super) fn put_fragments(batch: &mut Batch, table: Table, id: NodeId, bytes: &[u8]) -> Result {
    let mut fragments = (0..).zip(bytes.chunks(FRAGMENT_SIZE));
    fragments.try_for_each(|(index, fragment)| {
        batch.put(table.key(id.0, index), Vec::from_slice(fragment)?)
    })
}

pub(super) fn delete_fragments(
    batch: &mut Batch,
    table: Table,
    id: NodeId,
    mut which: Range<usize>,
) -> Result {
    which.try_for_each(|index| batch.delete(table.key(id.0, index as u64)))
}

pub(super) fn encode_xattrs(xattrs: &[(&[u8], &[u8])]) -> Result<Vec<u8>> {
    let mut list = Writer::new(0);
    xattrs.iter().for_each(|(name, value)| write_xattr(&mut list, name, value));
    within_limit(list.finish()?)
}

fn within_limit(list: Vec<u8>) -> Result<Vec<u8>> {
    (list.len() <= MAX_XATTRS).then_some(list).ok_or(Error::NoSpace)
}

impl Volume {
    fn read_fragments(&self, table: Table, id: NodeId, limit: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.store.scan(table.key(id.0, 0).to_end_of_id(), |_, fragment| {
            bytes.extend_from_slice(fragment)?;
            (bytes.len() <= limit).then_some(Next::Continue).ok_or(Error::Damaged)
        })?;
        Ok(bytes)
    }

    /// A symlink's target.
    pub fn target_of(&self, id: NodeId) -> Result<Vec<u8>> {
        self.read_fragments(Table::Targets, id, MAX_TARGET)
    }
}

impl<V: Deref<Target = Volume>> Handle<V> {
    /// A symlink's target.
    pub fn target(&self) -> Result<Vec<u8>> {
        self.volume.target_of(self.id)
    }

    /// Readers hold no lock, and must not join the fragments of two lists.
    fn xattr_list(&self) -> Result<Vec<u8>> {
        let changes =
            || self.volume.table.lock().slots.get(&self.id).map(|slot| slot.xattr_changes);
        loop {
            let before = changes();
            let list = self.volume.read_fragments(Table::Xattrs, self.id, MAX_XATTRS);
            if changes() == before {
                return list;
            }
        }
    }

    /// The value of an extended attribute.
    pub fn xattr(&self, wanted: &[u8]) -> Result<Vec<u8>> {
        let mut found = Err(Error::NoAttribute);
        self.each_xattr(&mut |name, value| {
            if name == wanted {
                found = Vec::from_slice(value);
            }
            Ok(())
        })?;
        found
    }

    /// Calls `visit` with the name and value of each extended attribute.
    pub fn each_xattr(&self, visit: &mut dyn FnMut(&[u8], &[u8]) -> Result) -> Result {
        read_xattrs(&self.xattr_list()?, visit)
    }

    /// Sets or removes an extended attribute, together with what `edit` makes of the attributes.
    pub fn set_xattr(
        &self,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        edit: impl FnOnce(&mut Attributes),
    ) -> Result {
        if name.is_empty() || name.contains(&0) {
            return Err(Error::Invalid);
        }
        let old = self.xattr_list()?;
        let (mut list, mut existed) = (Writer::new(old.len()), false);
        read_xattrs(&old, |other, value| {
            existed |= other == name;
            if other != name {
                write_xattr(&mut list, other, value);
            }
            Ok(())
        })?;
        match (mode, existed) {
            (XattrMode::Create, true) => return Err(Error::Exists),
            (XattrMode::Replace, false) => return Err(Error::NoAttribute),
            _ => {}
        }
        if let Some(value) = value {
            write_xattr(&mut list, name, value);
        }
        let list = within_limit(list.finish()?)?;
        let _charge = match list.len() > old.len() {
            true => Some(self.volume.charge_catalog(list.len())?),
            false => self.volume.make_room_without_growing().map(|()| None)?,
        };

        let mut transaction = self.volume.begin();
        let batch = &mut transaction.change.batch;
        put_fragments(batch, Table::Xattrs, self.id, &list)?;
        let surplus = list.len().div_ceil(FRAGMENT_SIZE)..old.len().div_ceil(FRAGMENT_SIZE);
        delete_fragments(batch, Table::Xattrs, self.id, surplus)?;
        self.edit_attributes(&mut transaction, |attributes| {
            edit(attributes);
            attributes.has_xattrs = !list.is_empty();
        })?;
        if let Some(slot) = transaction.table.slots.get_mut(&self.id) {
            slot.xattr_changes += 1;
        }
        transaction.finish()
    }
}
