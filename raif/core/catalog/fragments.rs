// SPDX-License-Identifier: GPL-2.0

//! Symlinks' targets and lists of extended attributes, which are too long for one item.

use super::tables::{Independent, Targets, Xattrs};
use super::{Catalog, Table, Transaction};
use crate::error::{Error, Result};
use crate::format::items::{FRAGMENT_SIZE, MAX_TARGET, MAX_XATTRS};
use crate::format::record::{mode, Attributes, NodeId};
use crate::store::Next;
use crate::sys::Vec;

/// A table that keeps one value of each node, in fragments.
pub trait Fragments: for<'a> Table<Key = (NodeId, u64), Value<'a> = &'a [u8]> {
    /// The most bytes of a value.
    const LIMIT: usize;
}

impl Fragments for Targets {
    const LIMIT: usize = MAX_TARGET;
}

impl Fragments for Xattrs {
    const LIMIT: usize = MAX_XATTRS;
}

impl Transaction<'_> {
    /// Gives a node `bytes`, in place of a value of at most `old_length` bytes.
    pub(crate) fn set_fragments<T: Fragments + Independent>(
        &mut self,
        table: T,
        id: NodeId,
        bytes: &[u8],
        old_length: usize,
    ) -> Result {
        for (index, fragment) in (0..).zip(bytes.chunks(FRAGMENT_SIZE)) {
            self.put(table, (id, index), &fragment)?;
        }
        let mut surplus = bytes.len().div_ceil(FRAGMENT_SIZE)..old_length.div_ceil(FRAGMENT_SIZE);
        surplus.try_for_each(|index| self.delete(table, (id, index as u64)))
    }
}

impl Catalog {
    /// A node's whole value, which is empty if it has none.
    pub(crate) fn join_fragments<T: Fragments>(&self, table: T, id: NodeId) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.scan(table.rest_of((id, 0)), |_, fragment| {
            bytes.extend_from_slice(fragment)?;
            (bytes.len() <= T::LIMIT).then_some(Next::Continue).ok_or(Error::Damaged)
        })?;
        Ok(bytes)
    }

    pub(super) fn remove_fragments(
        &self,
        transaction: &mut Transaction<'_>,
        id: NodeId,
        attributes: &Attributes,
    ) -> Result {
        if attributes.has_xattrs {
            let fragments = self.keys(Xattrs.rest_of((id, 0)), usize::MAX)?;
            fragments.into_iter().try_for_each(|key| transaction.delete(Xattrs, key))?;
        }
        if attributes.kind() == mode::SYMLINK {
            transaction.set_fragments(Targets, id, &[], MAX_TARGET)?;
        }
        Ok(())
    }
}
