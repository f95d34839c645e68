// SPDX-License-Identifier: GPL-2.0

//! Extended attributes. All of a node's are one list.

use super::Namespace;
use crate::catalog::tables::Xattrs;
use crate::error::{Error, Result};
use crate::file::LiveNode;
use crate::format::codec::Writer;
use crate::format::items::{read_xattrs, write_xattr, MAX_XATTRS};
use crate::format::record::{Attributes, NodeId};
use crate::sys::Vec;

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

/// A node's list as it is about to be.
pub(crate) struct NewXattrs {
    list: Vec<u8>,
    old_length: usize,
}

impl NewXattrs {
    /// Its bytes, if they are more than before.
    pub(crate) fn growth(&self) -> Option<usize> {
        Some(self.list.len()).filter(|&length| length > self.old_length)
    }
}

impl Namespace {
    /// Readers hold no lock, and must not join the fragments of two lists.
    fn xattr_list(&self, id: NodeId) -> Result<Vec<u8>> {
        loop {
            let before = self.files.xattr_changes(id);
            let list = self.catalog.join_fragments(Xattrs, id);
            if self.files.xattr_changes(id) == before {
                return list;
            }
        }
    }

    /// The value of an extended attribute of a node that is in use.
    pub(crate) fn xattr(&self, id: NodeId, wanted: &[u8]) -> Result<Vec<u8>> {
        let mut found = Err(Error::NoAttribute);
        self.each_xattr(id, &mut |name, value| {
            if name == wanted {
                found = Vec::from_slice(value);
            }
            Ok(())
        })?;
        found
    }

    /// Calls `visit` with the name and value of each.
    pub(crate) fn each_xattr(
        &self,
        id: NodeId,
        visit: &mut dyn FnMut(&[u8], &[u8]) -> Result,
    ) -> Result {
        read_xattrs(&self.xattr_list(id)?, visit)
    }

    /// Works out the list in which one attribute is set or removed.
    pub(crate) fn xattrs_with(
        &self,
        id: NodeId,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<NewXattrs> {
        if name.is_empty() || name.contains(&0) {
            return Err(Error::Invalid);
        }
        let old = self.xattr_list(id)?;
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
        let list = Some(list.finish()?).filter(|list| list.len() <= MAX_XATTRS);
        Ok(NewXattrs { list: list.ok_or(Error::NoSpace)?, old_length: old.len() })
    }

    /// Stores that, together with what `edit` makes of the attributes.
    pub(crate) fn set_xattrs(
        &self,
        node: &LiveNode,
        new: &NewXattrs,
        edit: impl FnOnce(&mut Attributes),
    ) -> Result {
        let mut change = self.files.begin_change();
        change.edit_attributes(node, edit)?;
        change.set_xattrs(node.id, &new.list, new.old_length)?;
        change.apply()
    }
}
