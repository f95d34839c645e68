// SPDX-License-Identifier: GPL-2.0

//! Reading a directory. Its entries are in the order of their cookies, which no branch has a say in.

use super::tables::Entries;
use super::{Catalog, Table};
use crate::error::{Error, Result};
use crate::format::items::{self, StoredEntry};
use crate::format::record::NodeId;
use crate::format::MAX_NAME;
use crate::store::Next;
use crate::sys::Vec;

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

impl Catalog {
    /// The position of the entry `name` in `directory`.
    pub fn cookie(&self, directory: NodeId, name: &[u8]) -> u64 {
        items::cookie(self.members.secret, directory, name)
    }

    /// The node called `name` in `directory`.
    pub(crate) fn lookup(&self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        if name.len() > MAX_NAME {
            return Err(Error::NameTooLong);
        }
        let key = (directory, self.cookie(directory, name));
        Ok(self.get_with(Entries, key, |it| Ok((it.name == name).then_some(it.id)))?.flatten())
    }

    /// The next entries of `directory` with a cookie of `from` or more. None means the end.
    /// If some are in a lost page, the others come first, and `Damaged` in place of the end.
    pub(crate) fn list(&self, directory: NodeId, from: u64) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let keys = |from| Entries.rest_of((directory, from));
        let was_readable = self.is_readable(keys(0))?;
        self.scan_readable(keys(from), |(_, cookie), StoredEntry { id, kind, name }| {
            if !(1 << 32..(1 << 63) - 1).contains(&cookie) {
                return Err(Error::Damaged);
            }
            entries.push(Entry {
                cookie,
                id,
                kind: (kind >> 12) as u8,
                name: Vec::from_slice(name)?,
            })?;
            Ok(if entries.len() < BATCH { Next::Continue } else { Next::Stop })
        })?;
        if entries.is_empty() && !(was_readable && self.is_readable(keys(0))?) {
            return Err(Error::Damaged);
        }
        Ok(entries)
    }

    /// Calls `visit` with every entry of `directory`. It may use the catalog.
    pub(crate) fn each_entry(
        &self,
        directory: NodeId,
        mut visit: impl FnMut(Entry) -> Result,
    ) -> Result {
        let mut from = 0;
        loop {
            let entries = self.list(directory, from)?;
            let Some(last) = entries.last() else { return Ok(()) };
            from = last.cookie + 1;
            entries.into_iter().try_for_each(&mut visit)?;
        }
    }

    /// Whether `directory` has any entry.
    pub(crate) fn has_entries(&self, directory: NodeId) -> Result<bool> {
        Ok(self.first_key(Entries.rest_of((directory, 0)))?.is_some())
    }
}
