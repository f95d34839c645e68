// SPDX-License-Identifier: GPL-2.0

//! Puts back lost directory entries. The view has the names, and a name's cookie or its piece tells
//! whose it is.

use super::{unless_lost, Refiller};
use crate::offline::import::{set_times, Found};
use crate::offline::join;
use anyhow::Result;
use raif_core::catalog::tables::{Entries, Links, Nodes};
use raif_core::catalog::Table;
use raif_core::error::Error;
use raif_core::format::items::StoredEntry;
use raif_core::format::paths;
use raif_core::format::record::{mode, NodeId};
use raif_core::store::Next;
use raif_core::sys;
use raif_core::volume::NewNode;
use std::collections::{BTreeMap, BTreeSet};

/// A directory is recognised by a file at most this far below it.
const MOST_LEVELS: usize = 64;

/// An entry's directory and cookie.
type Key = (NodeId, u64);

/// What the tables of entries and links still say.
#[derive(Default)]
struct Clues {
    /// The nodes whose link is readable and whose entry is lost, by the key of that entry.
    unlisted: BTreeMap<Key, NodeId>,
    /// A directory that each node is in.
    parents: BTreeMap<NodeId, NodeId>,
    /// The file that each piece says it belongs to.
    owners: BTreeMap<(usize, u64), NodeId>,
    /// The directories that were made anew, all of whose entries are missing.
    remade: BTreeSet<NodeId>,
}

impl Refiller<'_> {
    /// Walks the tree from its root, and then looks after the nodes that it did not lead to.
    pub(super) fn refill_names(&mut self) -> Result<()> {
        let mut clues = self.gather_clues()?;
        let (mut pending, mut seen) = (vec![(NodeId::ROOT, Vec::new())], BTreeSet::new());
        while let Some((directory, path)) = pending.pop() {
            if !seen.insert(directory) {
                continue;
            }
            if clues.remade.contains(&directory)
                || !self.catalog.is_readable(Entries.rest_of((directory, 0)))?
            {
                self.refill_directory(directory, &path, &mut clues)?;
            }
            for (id, kind, name) in self.entries(directory)? {
                let path = join(&path, &name);
                self.refill_record(id, Some(kind), Some(&path))?;
                if kind == mode::DIRECTORY {
                    pending.push((id, path));
                }
            }
        }
        for ((_, cookie), id) in std::mem::take(&mut clues.unlisted) {
            self.set(Links, (id, cookie), None)?;
        }
        let catalog = self.catalog;
        let mut unreached: BTreeMap<_, _> =
            clues.parents.iter().flat_map(|(&id, &above)| [(id, None), (above, None)]).collect();
        for &id in self.described.keys() {
            if !self.catalog.is_readable(Links.rest_of((id, 0)))? {
                unreached.insert(id, None);
            }
        }
        catalog.scan_readable(Entries.all(), |(directory, cookie), entry| {
            unreached.insert(entry.id, Some(entry.kind));
            let link = (entry.id, cookie);
            if self.is_lost(Links, link)? {
                self.set(Links, link, Some(&directory))?;
            }
            Ok(Next::Continue)
        })?;
        unreached.into_iter().try_for_each(|(id, kind)| self.refill_record(id, kind, None))
    }

    fn gather_clues(&self) -> Result<Clues> {
        let (catalog, mut clues) = (self.catalog, Clues::default());
        catalog.scan_readable(Entries.all(), |(directory, _), entry| {
            clues.parents.insert(entry.id, directory);
            Ok(Next::Continue)
        })?;
        catalog.scan_readable(Links.all(), |(id, cookie), directory| {
            let entry = (directory, cookie);
            if self.is_lost(Entries, entry)? {
                clues.unlisted.insert(entry, id);
            }
            clues.parents.insert(id, directory);
            Ok(Next::Continue)
        })?;
        for (&id, (body, ..)) in &self.described {
            let pieces = self.remains.bodies[body].iter();
            clues.owners.extend(pieces.map(|piece| (piece.identity(), id)));
        }
        Ok(clues)
    }

    /// The node, type and name of each entry that can be read.
    fn entries(&self, directory: NodeId) -> Result<Vec<(NodeId, u16, Vec<u8>)>> {
        let (keys, mut entries) = (Entries.rest_of((directory, 0)), Vec::new());
        self.catalog.scan_readable(keys, |_, StoredEntry { id, kind, name }| {
            entries.push((id, kind, name.to_vec()));
            Ok(Next::Continue)
        })?;
        Ok(entries)
    }

    /// The names that any view has in a directory.
    fn shown_names(&self, path: &[u8]) -> BTreeSet<Vec<u8>> {
        let trees = self.remains.trees.0.iter().flatten();
        trees.flat_map(|tree| tree.names(path).unwrap_or_default()).collect()
    }

    fn refill_directory(
        &mut self,
        directory: NodeId,
        path: &[u8],
        clues: &mut Clues,
    ) -> Result<()> {
        for name in self.shown_names(path) {
            let (key, path) =
                ((directory, self.catalog.cookie(directory, &name)), join(path, &name));
            let shown = self.remains.trees.at(&path);
            let Some(like) = shown.first().filter(|_| path != paths::PRIVATE) else { continue };
            if !clues.remade.contains(&directory) && !self.is_lost(Entries, key)? {
                continue;
            }
            match clues.unlisted.remove(&key) {
                Some(id) => self.enter(key, id, like, &name)?,
                None => self.enter_without_link(key, &shown, &name, clues)?,
            }
        }
        self.note(
            directory,
            "it had entries in a lost page; those that no view shows are in lost+found",
            true,
        );
        Ok(())
    }

    /// The view may be out of date, so it is believed only if the link could have been lost too.
    fn enter_without_link(
        &mut self,
        key: Key,
        shown: &[Found],
        name: &[u8],
        clues: &mut Clues,
    ) -> Result<()> {
        let like = &shown[0];
        match self.recognise(shown, clues, MOST_LEVELS) {
            Some(id) if !self.catalog.is_readable(Links.rest_of((id, 0)))? => {
                // A directory has one name.
                let has_name = clues.parents.insert(id, key.0).is_some();
                if !(has_name && like.kind() == mode::DIRECTORY) {
                    self.enter(key, id, like, name)?;
                }
            }
            None if self.catalog.has_gap_in(Links.all()) => {
                clues.remade.extend(self.make_anew(key, like, name)?)
            }
            _ => {}
        }
        Ok(())
    }

    /// The node that the views show: a file by its piece, and a directory by what is in it.
    fn recognise(&self, shown: &[Found], clues: &Clues, levels: usize) -> Option<NodeId> {
        let Some(directory) = shown.iter().find(|found| found.kind() == mode::DIRECTORY) else {
            return shown.iter().find_map(|found| clues.owners.get(&found.identity())).copied();
        };
        self.shown_names(&directory.path).into_iter().find_map(|name| {
            let below = self.remains.trees.at(&join(&directory.path, &name));
            let child = self.recognise(&below, clues, levels.checked_sub(1)?)?;
            let parent = *clues.parents.get(&child)?;
            let key = (parent, self.catalog.cookie(parent, &name));
            let is_there = clues.unlisted.get(&key) == Some(&child)
                || self.volume.lookup(parent, &name) == Ok(Some(child));
            (is_there && parent != NodeId::ROOT).then_some(parent)
        })
    }

    fn enter(&self, key: Key, id: NodeId, like: &Found, name: &[u8]) -> Result<(), Error> {
        let kind = match unless_lost(self.catalog.get(Nodes, id))? {
            Some(Some(attributes)) if attributes.links > 0 => attributes.kind(),
            Some(_) => return Ok(()),
            None => like.kind(),
        };
        self.catalog.repair(|repair| {
            repair.set(Entries, key, Some(&StoredEntry { id, kind, name }))?;
            repair.set(Links, (id, key.1), Some(&key.0))
        })
    }

    /// Makes a directory or a symlink of which only the view knows.
    fn make_anew(&self, key: Key, like: &Found, name: &[u8]) -> Result<Option<NodeId>> {
        let trees = &self.remains.trees;
        // Each lower file system has an empty one of its own.
        let is_lower = like.path == b"lost+found" && self.shown_names(&like.path).is_empty();
        let target = match like.kind() {
            mode::SYMLINK => trees.target(like)?,
            mode::DIRECTORY if !is_lower => Vec::new(),
            _ => return Ok(None),
        };
        let (mode, uid, gid) = (like.stat.st_mode as u16, like.stat.st_uid, like.stat.st_gid);
        let new = NewNode { mode, uid, gid, target: &target, ..NewNode::default() };
        self.set(Entries, key, None)?;
        let node = self.volume.node(key.0)?.create(Some(name), &new, sys::wall_time())?;
        set_times(&node, &like.stat).map(|()| Some(node.id()))
    }
}
