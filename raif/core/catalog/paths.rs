// SPDX-License-Identifier: GPL-2.0

//! The way back from a node to its names.

use super::tables::{Entries, Links};
use super::{Catalog, Table};
use crate::error::{Error, Result};
use crate::format::items::StoredEntry;
use crate::format::record::NodeId;
use crate::store::Next;
use crate::sys::Vec;
use crate::text::Escaped;
use core::fmt;

/// Deeper than this, a walk towards the root takes the catalog to have a loop.
pub(crate) const MAX_DEPTH: usize = 1 << 16;

/// One of a node's names.
pub struct Name {
    /// The directory that it is in.
    pub directory: NodeId,
    /// The name there.
    pub name: Vec<u8>,
}

impl Name {
    pub(crate) fn try_clone(&self) -> Result<Self> {
        Ok(Self { directory: self.directory, name: Vec::from_slice(&self.name)? })
    }
}

/// Each node from one up to below the root, with its name.
pub type Ancestry = Vec<(NodeId, Vec<u8>)>;

/// A node's path for the log, or its number if it has none.
pub(crate) struct Described(NodeId, Option<Vec<u8>>);

impl Described {
    /// The path from the root, or nothing.
    pub(crate) fn path(&self) -> &[u8] {
        self.1.as_deref().unwrap_or_default()
    }
}

impl fmt::Display for Described {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The kernel's log cuts a long line short, and what follows the path matters.
        const ROOM: usize = 600;
        match self.1.as_deref().map(|path| path.split_at(path.len().saturating_sub(ROOM))) {
            Some(([], path)) => write!(out, "/{}", Escaped(path)),
            Some((_, end)) => write!(out, "...{}", Escaped(end)),
            None => write!(out, "inode {}", self.0 .0),
        }
    }
}

impl Catalog {
    /// Calls `visit` with each name of a node.
    pub(crate) fn each_name(&self, id: NodeId, visit: impl FnMut(Name) -> Result<Next>) -> Result {
        self.each_name_from(id, 0, visit)
    }

    /// The same, in the order of their cookies from `first` on.
    pub(crate) fn each_name_from(
        &self,
        id: NodeId,
        first: u64,
        mut visit: impl FnMut(Name) -> Result<Next>,
    ) -> Result {
        self.scan(Links.rest_of((id, first)), |(_, cookie), directory| {
            let name_of = |entry: StoredEntry<'_>| {
                (entry.id == id).then(|| Vec::from_slice(entry.name)).transpose()
            };
            // The name may have gone since the link was read.
            match self.get_with(Entries, (directory, cookie), name_of)?.flatten() {
                Some(name) => visit(Name { directory, name }),
                None => Ok(Next::Continue),
            }
        })
    }

    /// One of a node's names, and the same one for as long as it has the same names.
    pub(crate) fn first_name(&self, id: NodeId) -> Result<Option<Name>> {
        let mut first = None;
        // A rename can move the name to a place that the scan has passed.
        for _ in 0..3 {
            self.each_name(id, |name| {
                first = Some(name);
                Ok(Next::Stop)
            })?;
            if first.is_some() {
                break;
            }
        }
        Ok(first)
    }

    /// The way from `id` to the root, or `None` if it is not in the tree.
    pub(crate) fn ancestry(&self, mut id: NodeId) -> Result<Option<Ancestry>> {
        let mut steps = Vec::new();
        while id != NodeId::ROOT {
            let Some(Name { directory, name }) = self.first_name(id)? else { return Ok(None) };
            if steps.len() == MAX_DEPTH {
                return Err(Error::NameTooLong);
            }
            steps.push((core::mem::replace(&mut id, directory), name))?;
        }
        Ok(Some(steps))
    }

    /// A node's path from the root, with no slash at either end.
    pub(crate) fn path_of(&self, id: NodeId) -> Result<Option<Vec<u8>>> {
        let Some(steps) = self.ancestry(id)? else { return Ok(None) };
        steps
            .iter()
            .rev()
            .try_fold(Vec::new(), |mut path, (_, name)| push_name(&mut path, name).map(|()| path))
            .map(Some)
    }

    /// Names a node in a line of the log.
    pub(crate) fn describe(&self, id: NodeId) -> Described {
        Described(id, self.path_of(id).ok().flatten())
    }
}

/// Extends a relative path by one name.
pub(crate) fn push_name(path: &mut Vec<u8>, name: &[u8]) -> Result {
    if !path.is_empty() {
        path.push(b'/')?;
    }
    path.extend_from_slice(name)
}
