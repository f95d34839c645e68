// SPDX-License-Identifier: GPL-2.0

//! The directories that a plan goes through. Each is kept once, with its parent in place of a path,
//! so a deep tree costs no more than a wide one.

use crate::catalog::push_name;
use crate::error::Result;
use crate::format::items::DeferredOp;
use crate::format::record::NodeId;
use crate::invariant::InBounds;
use crate::lower::Appearance;
use crate::sys::Vec;

/// A directory's place in its plan. A parent's is lower than its child's.
pub(super) type DirectoryId = usize;

pub(super) const ROOT: DirectoryId = 0;

/// One directory.
pub(super) struct Directory {
    pub(super) node: NodeId,
    pub(super) parent: DirectoryId,
    pub(super) name: Vec<u8>,
    pub(super) depth: usize,
    pub(super) appearance: Appearance,
}

pub(super) struct Directories {
    all: Vec<Directory>,
    weight: usize,
}

impl Directories {
    /// Has only the root, whose appearance is never used.
    pub(super) fn new() -> Result<Self> {
        let (mut all, name) = (Vec::new(), Vec::new());
        let appearance = Appearance { mode: 0o700, owner: None, modified: None };
        all.push(Directory { node: NodeId::ROOT, parent: ROOT, name, depth: 0, appearance })?;
        Ok(Self { all, weight: 0 })
    }

    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    /// About the bytes that it takes, with what its users keep for each directory.
    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    pub(super) fn get(&self, id: DirectoryId) -> Result<&Directory> {
        self.all.at(id)
    }

    pub(super) fn add(&mut self, directory: Directory) -> Result<DirectoryId> {
        self.weight += 2 * size_of::<Directory>() + directory.name.len();
        self.all.push(directory).map(|()| self.all.len() - 1)
    }

    /// The whole path of `rest`, which starts in the directory `id`.
    pub(super) fn path(&self, mut id: DirectoryId, rest: &[u8]) -> Result<Vec<u8>> {
        let (mut names, mut path) = (Vec::new(), Vec::new());
        names.push(rest)?;
        while id != ROOT {
            names.push(&self.get(id)?.name)?;
            id = self.get(id)?.parent;
        }
        names.iter().rev().try_for_each(|name| push_name(&mut path, name)).map(|()| path)
    }

    /// The operation for a directory other than the root, and all below it.
    pub(super) fn deep_op(&self, id: DirectoryId) -> Result<DeferredOp<'_>> {
        let Directory { parent, name, .. } = self.get(id)?;
        Ok(DeferredOp::Show { directory: self.get(*parent)?.node, name, deep: true })
    }
}
