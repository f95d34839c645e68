// SPDX-License-Identifier: GPL-2.0

//! The names that a dry run would have given so far. In a real run, the volume has them by the time
//! that another branch brings the same.

use super::branch::Branch;
use crate::host::Tree;
use crate::offline::join;
use anyhow::Result;
use raif_core::format::paths;
use raif_core::lower::split_last;
use raif_core::raiftab::is_within;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::OwnedFd;

/// A directory of a branch whose paths are those of the volume.
struct Origin {
    branch_path: Vec<u8>,
    tree: Tree,
    top: Vec<u8>,
}

#[derive(Default)]
pub struct Foreseen {
    origins: Vec<Origin>,
    /// The origin of each path in the volume. A disk may bring millions, so only hashes are kept.
    names: HashMap<u64, usize>,
    hasher: RandomState,
}

impl Foreseen {
    /// Notes that what `branch` has at `source` would be taken in.
    pub fn add(&mut self, branch: &Branch, source: &[u8]) -> Result<()> {
        let parts = if is_within(source, paths::PRIVATE) { 3 } else { 1 };
        let path = source.splitn(parts, |&byte| byte == b'/').last().unwrap_or_default();
        let top = source[..source.len() - path.len()].strip_suffix(b"/").unwrap_or_default();
        let is_it = |it: &Origin| it.branch_path == branch.path.0 && it.top == top;
        let origin = self.origins.iter().rposition(is_it).unwrap_or(self.origins.len());
        if origin == self.origins.len() {
            let (branch_path, top) = (branch.path.0.clone(), top.to_vec());
            self.origins.push(Origin { tree: Tree::open(&branch_path)?, branch_path, top });
        }
        self.names.insert(self.hasher.hash_one(path), origin);
        Ok(())
    }

    /// The directory on a branch that holds what the volume would have at `path`.
    pub fn directory_of(&self, path: &[u8]) -> Option<OwnedFd> {
        let Origin { tree, top, .. } =
            &self.origins[*self.names.get(&self.hasher.hash_one(path))?];
        tree.directory(split_last(&join(top, path)).0).ok()
    }
}
