// SPDX-License-Identifier: GPL-2.0

//! Checks that the catalog's tables agree with each other, and the pieces with the catalog.
//!
//! It uses only the core, so that the benchmark can run it on its own disks.

mod suspects;
#[cfg(test)]
mod tests;

use raif_core::catalog::tables::{Entries, Links, Nodes};
use raif_core::catalog::{Repair, Table};
use raif_core::error::{Error, Result};
use raif_core::format::record::{mode, Attributes, NodeId};
use raif_core::layout::BLOCK_BYTES;
use raif_core::store::Next;
use raif_core::sys;
use raif_core::text::Escaped;
use raif_core::volume::{Exposure, NewNode, Volume};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use suspects::Suspects;

/// Something that is wrong with one path.
pub struct Problem {
    pub path: Vec<u8>,
    pub text: String,
    pub can_be_repaired: bool,
}

/// One pass over a volume, which also repairs if the volume is writable.
pub struct Checker<'a> {
    volume: &'a Volume,
    reads_data: bool,
    /// The nodes that have gone to lost+found.
    moved: Vec<NodeId>,
    pub files: usize,
    pub bytes: u64,
    pub findings: Vec<Problem>,
}

/// What the entries say of a node.
#[derive(Default)]
struct Counts {
    names: u32,
    subdirectories: u32,
}

impl<'a> Checker<'a> {
    fn new(volume: &'a Volume, reads_data: bool) -> Self {
        Self { volume, reads_data, files: 0, bytes: 0, findings: Vec::new(), moved: Vec::new() }
    }

    /// Makes the tables agree without reading any data, and gives the paths of what has gone to
    /// lost+found.
    pub fn repair_tables(volume: &'a Volume) -> Result<Vec<Vec<u8>>> {
        let mut checker = Self::new(volume, false);
        checker.check_tables()?;
        checker
            .moved
            .iter()
            .map(|&id| Ok(volume.path_of(id)?.unwrap_or_default().to_vec()))
            .collect()
    }

    pub fn run(volume: &'a Volume) -> Result<Self> {
        let mut checker = Self::new(volume, true);
        checker.check_pages()?;
        if volume.store.lost_pages() > 0 {
            // The tables cannot be held against each other while parts of them are unknown.
            return checker.check_round_lost_pages().map(|()| checker);
        }
        checker.check_tables().map(|()| checker)
    }

    fn find(&mut self, id: NodeId, problem: impl std::fmt::Display, can_be_repaired: bool) {
        let path = self.volume.path_of(id).ok().flatten();
        let path =
            path.map_or_else(|| format!("(inode {})", id.0).into_bytes(), |path| path.to_vec());
        self.findings.push(Problem { path, text: problem.to_string(), can_be_repaired });
    }

    fn correct(&self, fill: impl FnOnce(&mut Repair<'_>) -> Result) -> Result {
        match self.volume.is_writable() {
            true => self.volume.catalog().repair(fill),
            false => Ok(()),
        }
    }

    fn check_pages(&mut self) -> Result {
        self.volume.catalog().find_lost_pages()?;
        let branches = &self.volume.branches;
        let damaged: u64 = branches
            .online()
            .iter()
            .map(|id| branches.get(id).counters.mismatches.load(Relaxed))
            .sum();
        if damaged > 0 {
            self.find(NodeId::ROOT, format!("{damaged} copies of catalog pages are damaged"), true);
        }
        Ok(())
    }

    fn check_round_lost_pages(&mut self) -> Result {
        let count = self.volume.store.lost_pages();
        let pages = format!("{count} page{}", if count == 1 { "" } else { "s" });
        self.find(NodeId::ROOT, format!("no name branch can supply {pages} of the catalog"), true);
        let mut from = NodeId::ROOT;
        while let Some(id) = self.volume.catalog().next_node(from)? {
            let is_file = self.volume.node(id).is_ok_and(|node| node.file().is_ok());
            if is_file {
                self.check_data(id)?;
            }
            if let Some(damage) = self.volume.catalog().damage_of(id)? {
                self.find(id, format!("it {damage}"), true);
            }
            from = NodeId(id.0 + 1);
        }
        Ok(())
    }

    fn attributes(&self, id: NodeId) -> Result<Option<Attributes>> {
        self.volume.catalog().get(Nodes, id)
    }

    fn check_tables(&mut self) -> Result {
        let (mut suspects, mut counts) = (Suspects::find(self.volume.catalog())?, BTreeMap::new());
        if !suspects.is_empty() {
            let dead = self.check_entries(&suspects)?;
            // A directory counts its subdirectories, and may just have lost one.
            dead.iter().for_each(|&(directory, _)| suspects.insert(directory));
            counts = self.count_entries(&suspects, &dead)?;
        }
        self.check_nodes(&suspects, &counts)
    }

    /// Checks the names of `suspects`, and gives the entries that lead nowhere.
    fn check_entries(&mut self, suspects: &Suspects) -> Result<BTreeSet<(NodeId, u64)>> {
        let (catalog, mut dead) = (self.volume.catalog(), BTreeSet::new());
        catalog.scan(Entries.all(), |key @ (directory, cookie), entry| {
            if !suspects.contains(entry.id) {
                return Ok(Next::Continue);
            }
            let link = (entry.id, cookie);
            let is_in_directory =
                self.attributes(directory)?.is_some_and(|above| above.is_directory());
            let is_sound = self.attributes(entry.id)?.is_some_and(|node| node.kind() == entry.kind);
            if !is_in_directory || !is_sound || catalog.cookie(directory, entry.name) != cookie {
                self.find(
                    directory,
                    format!("its entry {} leads nowhere", Escaped(entry.name)),
                    true,
                );
                self.correct(|repair| {
                    repair.set(Entries, key, None)?;
                    repair.set(Links, link, None)
                })?;
                dead.insert(key);
                return Ok(Next::Continue);
            }
            if catalog.get(Links, link)? != Some(directory) {
                self.find(entry.id, "it has no way back to one of its names", true);
                self.correct(|repair| repair.set(Links, link, Some(&directory)))?;
            }
            Ok(Next::Continue)
        })?;
        Ok(dead)
    }

    fn count_entries(
        &self,
        suspects: &Suspects,
        dead: &BTreeSet<(NodeId, u64)>,
    ) -> Result<BTreeMap<NodeId, Counts>> {
        let mut counts = BTreeMap::<_, Counts>::new();
        self.volume.catalog().scan(Entries.all(), |key @ (directory, _), entry| {
            let counts_for = |id| suspects.contains(id) && !dead.contains(&key);
            if counts_for(entry.id) {
                counts.entry(entry.id).or_default().names += 1;
            }
            if counts_for(directory) && entry.kind == mode::DIRECTORY {
                counts.entry(directory).or_default().subdirectories += 1;
            }
            Ok(Next::Continue)
        })?;
        Ok(counts)
    }

    fn check_nodes(&mut self, suspects: &Suspects, counts: &BTreeMap<NodeId, Counts>) -> Result {
        let mut nameless = Vec::new();
        self.volume.catalog().scan(Nodes.all(), |id, attributes| {
            let (names, subdirectories) =
                counts.get(&id).map_or((0, 0), |counts| (counts.names, counts.subdirectories));
            // One that was open without a name at a crash goes at the next mount.
            if attributes.links == 0 && names == 0 && id != NodeId::ROOT {
                return Ok(Next::Continue);
            }
            let links = if attributes.is_directory() { 2 + subdirectories } else { names };
            let is_suspect = suspects.contains(id);
            if is_suspect && names == 0 && id != NodeId::ROOT {
                self.find(id, "it has no name, and belongs in lost+found", true);
                nameless.push(id);
            } else if is_suspect && attributes.links != links {
                self.find(
                    id,
                    format!("it counts {} links, and has {links}", attributes.links),
                    true,
                );
                self.correct(|it| it.set(Nodes, id, Some(&Attributes { links, ..attributes })))?;
            }
            if attributes.kind() == mode::FILE && self.reads_data {
                self.check_data(id)?;
            }
            Ok(Next::Continue)
        })?;
        for id in nameless.into_iter().filter(|_| self.volume.is_writable()) {
            self.reconnect(id)?;
            self.moved.push(id);
        }
        Ok(())
    }

    fn check_data(&mut self, id: NodeId) -> Result {
        let node = match self.volume.node(id) {
            Err(Error::NotFound) => return Ok(()),
            node => node?,
        };
        let (mut next, mut bad_blocks, mut lost) = (Some(0), 0, false);
        while let Some(from) = next {
            let scrubbed = node.edit()?.scrub(from)?;
            (next, bad_blocks, lost) =
                (scrubbed.next_row, bad_blocks + scrubbed.bad_blocks, lost || scrubbed.lost);
            self.bytes += scrubbed.bytes;
        }
        self.files += 1;
        let is_lost = match node.exposure() {
            Err(Error::Damaged) if self.volume.store.lost_pages() > 0 => lost,
            // The catalog alone does not know what a retired disk can supply.
            Ok(Exposure::Lost) if self.volume.has_former_disks() => {
                lost || node
                    .read(0..node.usage().size.div_ceil(BLOCK_BYTES), &mut |_, _| ())
                    .is_err()
            }
            exposure => lost || exposure? == Exposure::Lost,
        };
        if is_lost {
            self.find(id, "some of its blocks cannot be read or rebuilt", false);
        } else if bad_blocks > 0 {
            self.find(id, format!("{bad_blocks} blocks are bad on one of its members"), true);
        }
        Ok(())
    }

    fn reconnect(&self, id: NodeId) -> Result {
        let (root, now, home) = (self.volume.node(NodeId::ROOT)?, sys::wall_time(), b"lost+found");
        let new = NewNode { mode: mode::DIRECTORY | 0o700, ..NewNode::default() };
        let directory = root
            .lookup(home)?
            .map_or_else(|| root.create(Some(home), &new, now), |id| self.volume.node(id))?;
        let node = self.volume.node(id)?;
        directory.attach(format!("#{}", id.0).as_bytes(), &node, now)
    }
}
