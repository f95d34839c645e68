// SPDX-License-Identifier: GPL-2.0

//! Reading a directory. Its entries are in the order of their cookies, which no branch has a say in.

use super::{Handle, Volume};
use crate::error::{Error, Result};
use crate::format::items::{self, StoredEntry};
use crate::format::key::{Key, Table};
use crate::format::record::NodeId;
use crate::format::MAX_NAME;
use crate::store::Next;
use crate::sys::Vec;
use core::ops::Deref;

/// A listing has at most this many entries.
const BATCH: usize = 128;

/// One name in a directory.
#[derive(Debug)]
pub struct Entry {
    /// Its position, which stays the same for as long as it exists.
    pub cookie: u64,
    /// What it names.
    pub id: NodeId,
    /// That node's type, as a `DT_*` value.
    pub kind: u8,
    /// The name.
    pub name: Vec<u8>,
}

impl Volume {
    /// Where the catalog has the entry `name` of `directory`.
    pub fn entry_key(&self, directory: NodeId, name: &[u8]) -> Key {
        Table::Entries.key(directory.0, self.cookie(directory, name))
    }

    pub(crate) fn cookie(&self, directory: NodeId, name: &[u8]) -> u64 {
        items::cookie(self.secret, directory, name)
    }

    /// The key of the cookies, for a job that has to work them out.
    pub(crate) fn secret(&self) -> [u64; 2] {
        self.secret
    }

    /// The node called `name` in `directory`.
    pub fn lookup(&self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        if name.len() > MAX_NAME {
            return Err(Error::NameTooLong);
        }
        let named = |value: &[u8]| {
            StoredEntry::decode(value).map(|entry| (entry.name == name).then_some(entry.id))
        };
        Ok(self.store.get(self.entry_key(directory, name), named)?.flatten())
    }

    /// The next entries of `directory` with a cookie of `from` or more. None means the end.
    /// If some are in a lost page, the others come first, and `Damaged` in place of the end.
    pub fn list(&self, directory: NodeId, from: u64) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let keys = |from| Table::Entries.key(directory.0, from).to_end_of_id();
        let was_readable = self.store.is_readable(keys(0))?;
        self.store.scan_readable(keys(from), |key, value| {
            let StoredEntry { id, kind, name } = StoredEntry::decode(value)?;
            if !(1 << 32..(1 << 63) - 1).contains(&key.index) {
                return Err(Error::Damaged);
            }
            entries.push(Entry {
                cookie: key.index,
                id,
                kind: (kind >> 12) as u8,
                name: Vec::from_slice(name)?,
            })?;
            Ok(if entries.len() < BATCH { Next::Continue } else { Next::Stop })
        })?;
        if entries.is_empty() && !(was_readable && self.store.is_readable(keys(0))?) {
            return Err(Error::Damaged);
        }
        Ok(entries)
    }

    /// Calls `visit` with every entry of `directory`. It may use the volume.
    pub fn each_entry(&self, directory: NodeId, mut visit: impl FnMut(Entry) -> Result) -> Result {
        let mut from = 0;
        loop {
            let entries = self.list(directory, from)?;
            let Some(last) = entries.last() else { return Ok(()) };
            from = last.cookie + 1;
            entries.into_iter().try_for_each(&mut visit)?;
        }
    }
}

impl<V: Deref<Target = Volume>> Handle<V> {
    /// See [`Volume::lookup`].
    pub fn lookup(&self, name: &[u8]) -> Result<Option<NodeId>> {
        self.volume.lookup(self.id, name)
    }

    /// See [`Volume::list`].
    pub fn list(&self, from: u64) -> Result<Vec<Entry>> {
        self.volume.list(self.id, from)
    }

    /// The directory above this one. The root is its own.
    pub fn parent(&self) -> Result<NodeId> {
        if self.id == NodeId::ROOT {
            return Ok(self.id);
        }
        Ok(self.volume.first_name(self.id)?.ok_or(Error::NotFound)?.directory)
    }

    pub(super) fn has_entries(&self) -> Result<bool> {
        let entries = Table::Entries.key(self.id.0, 0).to_end_of_id();
        Ok(self.attributes().is_directory() && self.volume.store.first_key(entries)?.is_some())
    }
}
