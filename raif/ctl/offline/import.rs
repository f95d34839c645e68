// SPDX-License-Identifier: GPL-2.0

//! Reads the trees that lie on the branches, and puts what is chosen of them into a new catalog.

use super::marks::Marks;
use super::{join, NOTE, TRUSTED_NOTE};
use crate::host::{xattrs_at, Tree};
use crate::output::Name;
use anyhow::{Context, Result};
use raif_core::format::paths;
use raif_core::format::record::{mode, Body, BodyId, Note};
use raif_core::layout::{Layout, BLOCK_BYTES};
use raif_core::lower::Time;
use raif_core::raiftab::Exclusions;
use raif_core::volume::{Handle, NewNode, NodeId, Volume, XattrMode};
use rustix::fs::{self, SeekFrom, Stat};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::os::fd::AsFd;

/// Something on one branch.
#[derive(Clone)]
pub struct Found {
    /// The branch's place in the raiftab.
    pub branch: usize,
    pub path: Vec<u8>,
    pub stat: Stat,
}

impl Found {
    pub fn kind(&self) -> u16 {
        self.stat.st_mode as u16 & mode::TYPE
    }

    pub fn identity(&self) -> (usize, u64) {
        (self.branch, self.stat.st_ino)
    }
}

/// The directories of a raiftab's branches, in its order, but for those that are missing.
pub struct Trees(pub Vec<Option<Tree>>);

/// All that the branches have at each path. A directory sorts before all that is in it.
pub type Listing = BTreeMap<Vec<u8>, Vec<Found>>;

impl Trees {
    pub fn of(&self, branch: usize) -> Result<&Tree> {
        self.0[branch].as_ref().context("a branch is missing")
    }

    /// Everything below `top`, but for RAIF's own files and what the lower file systems keep.
    pub fn list(&self, top: &[u8]) -> Result<Listing> {
        let mut listing = Listing::new();
        for (branch, tree) in
            self.0.iter().enumerate().filter_map(|(branch, tree)| Some((branch, tree.as_ref()?)))
        {
            let mut pending =
                Vec::from_iter((tree.stat(top).err() != Some(Errno::NOENT)).then(|| top.to_vec()));
            while let Some(path) = pending.pop() {
                let unreadable = || {
                    format!(
                        "cannot read /{} on the raiftab's branch number {}",
                        Name(&path),
                        branch + 1
                    )
                };
                let stat = match tree.stat(&path) {
                    // A piece with a bad inode is one that is gone.
                    Err(Errno::IO | Errno::UCLEAN | Errno::BADMSG) if is_piece(&path) => continue,
                    stat => stat.with_context(unreadable)?,
                };
                let found = Found { branch, stat, path: path.clone() };
                if found.kind() == mode::DIRECTORY && is_left_out(tree, &path) {
                    continue;
                }
                let names = if found.kind() == mode::DIRECTORY {
                    tree.names(&path).with_context(unreadable)?
                } else {
                    Vec::new()
                };
                if path != b"lost+found" || !names.is_empty() {
                    pending.extend(
                        names
                            .iter()
                            .map(|name| join(&path, name))
                            .filter(|below| below != paths::PRIVATE),
                    );
                    listing.entry(path).or_default().push(found);
                }
            }
        }
        Ok(listing)
    }

    /// What the branches have at one path.
    pub fn at(&self, path: &[u8]) -> Vec<Found> {
        let found = |(branch, tree): (usize, &Option<Tree>)| {
            Some(Found { branch, stat: tree.as_ref()?.stat(path).ok()?, path: path.to_vec() })
        };
        self.0.iter().enumerate().filter_map(found).collect()
    }

    /// Every piece.
    pub fn pieces(&self) -> Result<Vec<Found>> {
        Ok(self
            .list(paths::PIECES)?
            .into_values()
            .flatten()
            .filter(|found| found.kind() != mode::DIRECTORY)
            .collect())
    }

    /// What a piece says of itself.
    pub fn note(&self, piece: &Found) -> Option<Note> {
        Note::decode(self.xattrs(piece).ok()?.get(NOTE)?).ok()
    }

    /// Whether something has no mark, although all of its branch's view has.
    pub fn lacks_mark(&self, found: &Found) -> bool {
        // Only root can see the mark of a symlink.
        let is_visible = found.kind() == mode::DIRECTORY || rustix::process::geteuid().is_root();
        is_visible && self.of(found.branch).is_ok_and(|tree| lacks_mark(tree, &found.path))
    }

    pub fn target(&self, found: &Found) -> Result<Vec<u8>> {
        Ok(self
            .of(found.branch)?
            .at(&found.path, |directory, name| fs::readlinkat(directory, name, []))?
            .into_bytes())
    }

    /// The extended attributes, by name.
    pub fn xattrs(&self, found: &Found) -> Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        Ok(self.of(found.branch)?.at(&found.path, |directory, name| xattrs_at(directory, name))?)
    }

    /// Whether a file is known to have data.
    pub fn has_bytes(&self, found: &Found) -> bool {
        self.extents(found).is_ok_and(|rows| !rows.is_empty())
    }

    /// For each member, unless its piece is gone: the rows in which that has data.
    pub fn extents_of(&self, pieces: &Pieces) -> Result<Vec<Option<Vec<Range<u64>>>>> {
        let extents =
            |piece: &Option<Found>| piece.as_ref().map_or(Ok(Vec::new()), |it| self.extents(it));
        pieces.members.iter().map(|piece| piece.as_ref().map(extents).transpose()).collect()
    }

    /// The rows in which a file has data.
    fn extents(&self, found: &Found) -> Result<Vec<Range<u64>>> {
        rows_with_data(self.of(found.branch)?.file(&found.path)?)
    }
}

pub fn rows_with_data(file: impl AsFd) -> Result<Vec<Range<u64>>> {
    let (mut rows, mut from) = (Vec::new(), 0);
    loop {
        let start = match fs::seek(&file, SeekFrom::Data(from)) {
            Err(Errno::NXIO) => return Ok(rows),
            start => start? / BLOCK_BYTES,
        };
        let end = fs::seek(&file, SeekFrom::Hole(start * BLOCK_BYTES + BLOCK_BYTES - 1))
            .unwrap_or(0)
            .div_ceil(BLOCK_BYTES)
            .max(start + 1);
        rows.push(start..end);
        from = end * BLOCK_BYTES;
    }
}

pub fn have_same_bytes(one: File, other: File) -> Result<bool> {
    let [mut one, mut other] = [one, other].map(|file| BufReader::with_capacity(1 << 20, file));
    loop {
        let (left, right) = (one.fill_buf()?, other.fill_buf()?);
        let length = left.len().min(right.len());
        if length == 0 || left[..length] != right[..length] {
            return Ok(left.is_empty() && right.is_empty());
        }
        one.consume(length);
        other.consume(length);
    }
}

/// Whether a directory is another file system's or a tool's. The volume's own lost+found may be in
/// that of a disk.
fn is_left_out(tree: &Tree, path: &[u8]) -> bool {
    let is_a_tools = path != b"lost+found" && Exclusions::default().find(path, true).is_some();
    tree.directory(path).err() == Some(Errno::XDEV) || (is_a_tools && lacks_mark(tree, path))
}

fn lacks_mark(tree: &Tree, path: &[u8]) -> bool {
    let Ok(marks) = Marks::of(tree) else { return false };
    marks.is_complete
        && (path.is_empty() || tree.at(path, |at, _| marks.vouch_for(at, path)) != Ok(true))
}

fn is_piece(path: &[u8]) -> bool {
    let below = path.strip_prefix(paths::PIECES).unwrap_or_default();
    below.iter().filter(|&&byte| byte == b'/').count() == 2
}

/// A file's pieces.
pub struct Pieces {
    pub id: BodyId,
    pub layout: Layout,
    pub size: u64,
    /// For each member, unless its branch is gone: its piece, if it has one.
    pub members: Vec<Option<Option<Found>>>,
}

/// Fills a new catalog. A directory must come before what is in it.
pub struct Importer<'a> {
    volume: &'a Volume,
    trees: &'a Trees,
    directories: BTreeMap<Vec<u8>, (NodeId, Stat)>,
    pub files: usize,
}

pub fn time(seconds: i64, nanoseconds: u64) -> Time {
    Time { seconds, nanoseconds: nanoseconds as u32 }
}

pub fn set_times(node: &Handle<&Volume>, stat: &Stat) -> Result<()> {
    let (accessed, modified) =
        (time(stat.st_atime, stat.st_atime_nsec), time(stat.st_mtime, stat.st_mtime_nsec));
    Ok(node
        .change(|attributes| (attributes.accessed, attributes.modified) = (accessed, modified))?)
}

impl<'a> Importer<'a> {
    pub fn new(volume: &'a Volume, trees: &'a Trees) -> Self {
        Self { volume, trees, directories: BTreeMap::new(), files: 0 }
    }

    pub fn has_directory(&self, path: &[u8]) -> bool {
        self.directories.contains_key(path)
    }

    fn parent<'p>(&self, path: &'p [u8]) -> Result<(Handle<&'a Volume>, &'p [u8])> {
        let slash = path.iter().rposition(|&byte| byte == b'/');
        let (directory, name) =
            slash.map_or((&[][..], path), |slash| (&path[..slash], &path[slash + 1..]));
        Ok((
            self.volume
                .node(self.directories.get(directory).context("its directory is missing")?.0)?,
            name,
        ))
    }

    /// Makes a node at `path` that looks like `like`.
    pub fn add(&mut self, path: &[u8], like: &Found, pieces: Option<&Pieces>) -> Result<NodeId> {
        self.try_to_add(path, like, pieces)
            .with_context(|| format!("cannot take in /{}", Name(path)))
    }

    fn try_to_add(&mut self, path: &[u8], like: &Found, pieces: Option<&Pieces>) -> Result<NodeId> {
        let (stat, mut xattrs) = (like.stat, self.trees.xattrs(like)?);
        xattrs.retain(|name, _| name != NOTE && name != TRUSTED_NOTE);
        let node = if path.is_empty() {
            let root = self.volume.node(NodeId::ROOT)?;
            root.change(|root| {
                (root.mode, root.uid, root.gid) = (stat.st_mode as u16, stat.st_uid, stat.st_gid)
            })?;
            xattrs.iter().try_for_each(|(name, value)| {
                root.set_xattr(name, Some(value), XattrMode::Any, |_| {})
            })?;
            root
        } else {
            let xattrs: Vec<_> =
                xattrs.iter().map(|(name, value)| (&name[..], &value[..])).collect();
            let target =
                if like.kind() == mode::SYMLINK { self.trees.target(like)? } else { Vec::new() };
            let new = NewNode {
                mode: stat.st_mode as u16,
                uid: stat.st_uid,
                gid: stat.st_gid,
                device: stat.st_rdev as u32,
                flags: 0,
                target: &target,
                xattrs: &xattrs,
            };
            let (directory, name) = self.parent(path)?;
            directory.create(Some(name), &new, time(stat.st_ctime, stat.st_ctime_nsec))?
        };
        set_times(&node, &stat)?;
        if like.kind() == mode::DIRECTORY {
            self.directories.insert(path.to_vec(), (node.id(), stat));
        } else {
            self.files += 1;
        }
        if let Some(pieces @ &Pieces { id, layout, size, .. }) = pieces {
            let extents = self.trees.extents_of(pieces)?;
            let body = Body { id, layout, checksums: false, placeholder: false, rule: 0 };
            node.edit()?.import(
                body,
                size,
                &extents.iter().map(Option::as_deref).collect::<Vec<_>>(),
            )?;
        }
        // This also lets go of the files that have been taken in. It touches no piece.
        if self.files % 4096 == 4095 {
            self.volume.commit_round()?;
        }
        Ok(node.id())
    }

    /// Gives a node one more name.
    pub fn link(&self, path: &[u8], id: NodeId) -> Result<()> {
        let ((directory, name), node) = (self.parent(path)?, self.volume.node(id)?);
        Ok(directory.link(name, &node, node.attributes().changed)?)
    }

    /// Gives the directories their times, and writes out the branches.
    pub fn make_durable(&self) -> Result<()> {
        self.directories
            .values()
            .try_for_each(|(id, stat)| set_times(&self.volume.node(*id)?, stat))?;
        Ok(self.trees.0.iter().flatten().try_for_each(Tree::sync)?)
    }

    /// Makes the volume ready to be mounted, and closes it.
    pub fn finish(self) -> Result<()> {
        self.make_durable()?;
        self.volume.finish_import()?;
        self.volume.sync()?;
        self.volume.close();
        Ok(())
    }
}
