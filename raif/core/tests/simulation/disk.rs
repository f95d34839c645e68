// SPDX-License-Identifier: GPL-2.0

//! A file system that promises only what POSIX does. Of all that was not synced, a power cut keeps
//! any part, in any order, and tears blocks between their sectors.

use super::meter;
use super::scars::Scars;
use fastrand::Rng;
use raif_core::error::{Error, Result};
use raif_core::level::BLOCK_SIZE;
use raif_core::lower::{Kind, Status};
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub type Block = Arc<[u8; BLOCK_SIZE]>;
pub const BLOCK: u64 = BLOCK_SIZE as u64;
const SECTOR: usize = 512;
const ROOT: usize = 0;

thread_local! {
    static BIRTHS: Cell<u64> = const { Cell::new(1) };
}

/// A map that remembers each value that a key has had since the last sync.
#[derive(Clone)]
struct Unsynced<K, V> {
    now: BTreeMap<K, V>,
    /// The durable value first.
    earlier: BTreeMap<K, Vec<Option<V>>>,
}

impl<K: Ord + Clone, V: Clone> Unsynced<K, V> {
    fn new() -> Self {
        Self { now: BTreeMap::new(), earlier: BTreeMap::new() }
    }

    fn set(&mut self, key: K, value: Option<V>) {
        let old = match value {
            Some(value) => self.now.insert(key.clone(), value),
            None => self.now.remove(&key),
        };
        self.earlier.entry(key).or_default().push(old);
    }

    /// Leaves each unsynced key with what `pick` makes of its values, which come oldest first.
    fn cut_power(&mut self, mut pick: impl FnMut(&[Option<V>]) -> Option<V>) {
        for (key, mut values) in std::mem::take(&mut self.earlier) {
            values.push(self.now.remove(&key));
            self.now.extend(pick(&values).map(|value| (key, value)));
        }
    }
}

#[derive(Clone)]
struct Inode {
    kind: Kind,
    links: u32,
    /// The durable size first, and the present one last.
    sizes: Vec<u64>,
    blocks: Unsynced<u64, Block>,
    entries: Unsynced<Vec<u8>, usize>,
    target: Vec<u8>,
    /// These three are durable at once, as a journal keeps them in order with the names.
    mode: u16,
    note: Option<Vec<u8>>,
    owner: u32,
    birth: u64,
}

impl Inode {
    fn new(kind: Kind) -> Self {
        Self {
            kind,
            links: 0,
            sizes: vec![0],
            blocks: Unsynced::new(),
            entries: Unsynced::new(),
            target: Vec::new(),
            mode: 0o700,
            note: None,
            owner: 0,
            birth: BIRTHS.replace(BIRTHS.get() + 1),
        }
    }

    fn size(&self) -> u64 {
        self.sizes[self.sizes.len() - 1]
    }

    fn sync(&mut self) {
        self.sizes = vec![self.size()];
        self.blocks.earlier.clear();
        self.entries.earlier.clear();
    }

    /// Makes all from `size` on read as zeros, should the file grow again.
    fn clear_from(&mut self, size: u64) {
        let gone: Vec<u64> =
            self.blocks.now.range(size.div_ceil(BLOCK)..).map(|(&index, _)| index).collect();
        gone.into_iter().for_each(|index| self.blocks.set(index, None));
        if let Some(mut last) = self.blocks.now.get(&(size / BLOCK)).cloned() {
            Arc::make_mut(&mut last)[(size % BLOCK) as usize..].fill(0);
            self.blocks.set(size / BLOCK, Some(last));
        }
    }
}

/// The rename of a directory, which a power cut keeps wholly or not at all.
#[derive(Clone)]
struct Moved {
    inode: usize,
    from: (usize, Vec<u8>),
    to: (usize, Vec<u8>),
}

#[derive(Clone)]
pub struct Disk {
    inodes: Vec<Inode>,
    /// Those that are not durable. They become so in order, since the tree could otherwise loop.
    moves: Vec<Moved>,
    /// It renames only so many more directories.
    pub directory_renames: u32,
    /// It refuses whatever takes more space.
    pub is_full: bool,
    /// The most inodes and blocks that it holds.
    pub inode_limit: Option<u64>,
    pub block_limit: Option<u64>,
    /// The bytes that it calls free, whatever it takes.
    pub shown_free: Option<u64>,
    /// How often it has had no inode for a new object.
    pub refused_inodes: u64,
    pub can_punch: bool,
    pub can_allocate: bool,
    /// It lets a directory be held, so that paths can start there.
    pub can_hold: bool,
    /// A note takes a block that it does not have.
    pub refuses_notes: bool,
    /// Looking up one of these fails.
    pub bad_inodes: BTreeSet<usize>,
    pub scars: Scars,
}

impl Disk {
    pub fn new() -> Self {
        Self {
            inodes: vec![Inode::new(Kind::Directory)],
            moves: Vec::new(),
            directory_renames: u32::MAX,
            is_full: false,
            inode_limit: None,
            block_limit: None,
            shown_free: None,
            refused_inodes: 0,
            can_punch: true,
            can_allocate: true,
            can_hold: true,
            refuses_notes: false,
            bad_inodes: BTreeSet::new(),
            scars: Scars::default(),
        }
    }

    /// A path that starts at `directory`. No name has a NUL, so one marks the directory's number.
    pub fn path_from(directory: usize, path: &[u8]) -> Vec<u8> {
        [format!("\0{directory}/").as_bytes(), path].concat()
    }

    pub fn find(&self, path: &[u8]) -> Result<usize> {
        path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).try_fold(
            ROOT,
            |directory, name| {
                if let Some(number) = name.strip_prefix(b"\0") {
                    let held: usize = String::from_utf8_lossy(number).parse().unwrap();
                    return (self.inodes[held].links > 0).then_some(held).ok_or(Error::NotFound);
                }
                let found = self.entries(directory)?.get(name).copied();
                let is_bad = found.is_some_and(|inode| self.bad_inodes.contains(&inode));
                meter::count_lookup(is_bad);
                if is_bad {
                    return Err(self.scars.meet_bad_inode());
                }
                found.ok_or(Error::NotFound)
            },
        )
    }

    pub fn entries(&self, directory: usize) -> Result<&BTreeMap<Vec<u8>, usize>> {
        let inode = &self.inodes[directory];
        (inode.kind == Kind::Directory).then_some(&inode.entries.now).ok_or(Error::NotDirectory)
    }

    fn parent<'a>(&self, path: &'a [u8]) -> Result<(usize, &'a [u8])> {
        let start = path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
        let directory = self.find(&path[..start])?;
        self.entries(directory).map(|_| (directory, &path[start..]))
    }

    pub fn status(&self, inode: usize) -> Status {
        let found = &self.inodes[inode];
        let (kind, links, size) = (found.kind, found.links, found.size());
        Status { kind, mode: found.mode, inode: inode as u64, links, size }
    }

    pub fn set_mode(&mut self, inode: usize, mode: u16) {
        self.inodes[inode].mode = mode;
    }

    pub fn note(&self, inode: usize) -> Option<Vec<u8>> {
        self.inodes[inode].note.clone()
    }

    pub fn set_note(&mut self, inode: usize, note: Option<Vec<u8>>) {
        self.inodes[inode].note = note;
    }

    pub fn owner(&self, inode: usize) -> u32 {
        self.inodes[inode].owner
    }

    pub fn set_owner(&mut self, inode: usize, owner: u32) {
        self.inodes[inode].owner = owner;
    }

    pub fn birth(&self, inode: usize) -> u64 {
        self.inodes[inode].birth
    }

    /// Makes it a new object with the same number, as when a backup is restored in its place.
    pub fn renew_birth(&mut self, inode: usize) {
        self.inodes[inode].birth = BIRTHS.replace(BIRTHS.get() + 1);
    }

    fn linked(&self) -> impl Iterator<Item = &Inode> {
        self.inodes.iter().filter(|inode| inode.links > 0)
    }

    pub fn used_inodes(&self) -> u64 {
        self.linked().count() as u64
    }

    /// A directory or a symlink takes one.
    pub fn used_blocks(&self) -> u64 {
        let blocks = |inode: &Inode| inode.blocks.now.len() + usize::from(inode.kind != Kind::File);
        self.linked().map(blocks).sum::<usize>() as u64
    }

    fn need_space(&self) -> Result {
        let fits = !self.is_full && self.block_limit.is_none_or(|most| self.used_blocks() < most);
        fits.then_some(()).ok_or(Error::NoSpace)
    }

    pub fn link(&mut self, inode: usize, path: &[u8]) -> Result {
        let (directory, name) = self.parent(path)?;
        if self.entries(directory)?.contains_key(name) {
            return Err(Error::Exists);
        }
        self.need_space()?;
        self.inodes[directory].entries.set(name.to_vec(), Some(inode));
        self.inodes[inode].links += 1;
        Ok(())
    }

    pub fn create(&mut self, path: &[u8], kind: Kind, target: &[u8]) -> Result<usize> {
        let (directory, name) = self.parent(path)?;
        let is_vacant = !self.entries(directory)?.contains_key(name);
        if is_vacant && self.inode_limit.is_some_and(|most| self.used_inodes() >= most) {
            self.refused_inodes += 1;
            return Err(Error::NoSpace);
        }
        self.inodes.push(Inode { target: target.to_vec(), ..Inode::new(kind) });
        let inode = self.inodes.len() - 1;
        self.link(inode, path).map(|()| inode).inspect_err(|_| drop(self.inodes.pop()))
    }

    pub fn unlink(&mut self, path: &[u8]) -> Result {
        let (inode, (directory, name)) = (self.find(path)?, self.parent(path)?);
        self.inodes[directory].entries.set(name.to_vec(), None);
        self.inodes[inode].links -= 1;
        Ok(())
    }

    pub fn rename(&mut self, from: &[u8], to: &[u8]) -> Result {
        let (inode, old, new) = (self.find(from)?, self.parent(from)?, self.parent(to)?);
        let is_directory = self.inodes[inode].kind == Kind::Directory;
        if is_directory {
            self.directory_renames = self.directory_renames.checked_sub(1).ok_or(Error::Denied)?;
        }
        self.link(inode, to).and_then(|()| self.unlink(from))?;
        if is_directory {
            let [from, to] = [old, new].map(|(directory, name)| {
                self.inodes[directory].entries.earlier.remove(name);
                (directory, name.to_vec())
            });
            self.moves.push(Moved { inode, from, to });
        }
        Ok(())
    }

    /// Takes back all but the first `kept` renames of directories.
    fn undo_moves(&mut self, kept: usize) {
        for Moved { inode, from, to } in std::mem::take(&mut self.moves).drain(kept..).rev() {
            self.inodes[to.0].entries.now.remove(&to.1);
            self.inodes[from.0].entries.now.insert(from.1, inode);
        }
    }

    /// Renames `from` over `to`, which never goes missing.
    pub fn replace(&mut self, from: &[u8], to: &[u8]) -> Result {
        let (new, old, (directory, name)) = (self.find(from)?, self.find(to)?, self.parent(to)?);
        self.inodes[directory].entries.set(name.to_vec(), Some(new));
        self.inodes[old].links -= 1;
        self.inodes[new].links += 1;
        self.unlink(from)
    }

    pub fn target(&self, inode: usize) -> &[u8] {
        &self.inodes[inode].target
    }

    pub fn read(&self, inode: usize, offset: u64, into: &mut [u8]) -> usize {
        let file = &self.inodes[inode];
        let length = file.size().saturating_sub(offset).min(into.len() as u64) as usize;
        for (index, part) in (offset / BLOCK..).zip(into[..length].chunks_mut(BLOCK_SIZE)) {
            match file.blocks.now.get(&index) {
                Some(block) => part.copy_from_slice(&block[..part.len()]),
                None => part.fill(0),
            }
        }
        length
    }

    pub fn contents(&self, inode: usize) -> Vec<u8> {
        let mut bytes = vec![0; self.inodes[inode].size() as usize];
        self.read(inode, 0, &mut bytes);
        bytes
    }

    pub fn write(&mut self, inode: usize, offset: u64, bytes: &[u8]) -> Result {
        assert_eq!(offset % BLOCK, 0, "a write must start on a block");
        for (index, part) in (offset / BLOCK..).zip(bytes.chunks(BLOCK_SIZE)) {
            let old = self.inodes[inode].blocks.now.get(&index).map(|old| **old);
            let mut block = old.map_or_else(|| self.need_space().map(|()| [0; BLOCK_SIZE]), Ok)?;
            block[..part.len()].copy_from_slice(part);
            let (file, end) = (&mut self.inodes[inode], index * BLOCK + part.len() as u64);
            file.blocks.set(index, Some(Arc::new(block)));
            if end > file.size() {
                file.sizes.push(end);
            }
        }
        Ok(())
    }

    pub fn set_size(&mut self, inode: usize, size: u64) {
        self.scars.free(inode, size.div_ceil(BLOCK)..u64::MAX);
        self.inodes[inode].clear_from(size);
        self.inodes[inode].sizes.push(size);
    }

    pub fn punch(&mut self, inode: usize, blocks: std::ops::Range<u64>) {
        self.scars.free(inode, blocks.clone());
        let file = &mut self.inodes[inode];
        let gone: Vec<u64> = file.blocks.now.range(blocks).map(|(&index, _)| index).collect();
        gone.into_iter().for_each(|index| file.blocks.set(index, None));
    }

    pub fn stored_blocks(&self, inode: usize) -> Vec<u64> {
        self.inodes[inode].blocks.now.keys().copied().collect()
    }

    pub fn is_dirty(&self, inode: usize, block: u64) -> bool {
        self.inodes[inode].blocks.earlier.contains_key(&block)
    }

    /// Gives a block its durable bytes back.
    pub fn drop_unsynced(&mut self, inode: usize, block: u64) {
        let blocks = &mut self.inodes[inode].blocks;
        if let Some(durable) = blocks.earlier.get(&block).map(|values| values[0].clone()) {
            blocks.set(block, durable);
        }
    }

    pub fn sync(&mut self, inode: usize) {
        self.drop_doomed_writes(|other| other == inode);
        self.inodes[inode].sync();
        let last = self.moves.iter().rposition(|moved| [moved.from.0, moved.to.0].contains(&inode));
        self.moves.drain(..last.map_or(0, |last| last + 1));
    }

    pub fn sync_all(&mut self) {
        self.drop_doomed_writes(|_| true);
        self.inodes.iter_mut().for_each(Inode::sync);
        self.moves.clear();
    }

    /// Flips a bit in about one block of `one_in`.
    pub fn rot(&mut self, inode: usize, one_in: u32, rng: &mut Rng) {
        let size = self.inodes[inode].size();
        for (index, block) in &mut self.inodes[inode].blocks.now {
            if rng.u32(..one_in) == 0 {
                Arc::make_mut(block)[rng.usize(..(size - index * BLOCK).min(BLOCK) as usize)] ^= 1;
            }
        }
    }

    pub fn cut_power(&mut self, rng: &mut Rng) {
        // Whole disks that keep all or nothing find faults that an even mix would hide.
        let manner = rng.u32(..4);
        self.keep_some_unsynced(manner, rng);
    }

    pub fn lose_unsynced(&mut self) {
        self.keep_some_unsynced(0, &mut Rng::with_seed(0));
    }

    fn keep_some_unsynced(&mut self, manner: u32, rng: &mut Rng) {
        self.drop_doomed_writes(|_| true);
        let pick = |rng: &mut Rng, count: usize| match manner {
            0 => 0,
            1 => count - 1,
            _ => rng.usize(..count),
        };
        for inode in &mut self.inodes {
            inode.entries.cut_power(|values| values[pick(rng, values.len())]);
            let has_changed = inode.sizes.len() > 1 || !inode.blocks.earlier.is_empty();
            inode.blocks.cut_power(|values| {
                let kept = values[pick(rng, values.len())].clone();
                let other = &values[pick(rng, values.len())];
                if rng.u32(..4) == 0 {
                    return Some(tear(kept, other, rng));
                }
                kept
            });
            if has_changed {
                inode.sizes = vec![inode.sizes[pick(rng, inode.sizes.len())]];
                inode.clear_from(inode.size());
            }
            inode.sync();
            inode.links = 0;
        }
        if !self.moves.is_empty() {
            self.undo_moves(pick(rng, self.moves.len() + 1));
        }
        self.count_links(ROOT);
    }

    fn count_links(&mut self, directory: usize) {
        for inode in self.inodes[directory].entries.now.values().copied().collect::<Vec<_>>() {
            self.inodes[inode].links += 1;
            self.count_links(inode);
        }
    }

    /// The path and inode of all below `path`.
    pub fn walk(&self, path: &[u8]) -> Vec<(Vec<u8>, usize)> {
        let mut found = Vec::new();
        for (name, &inode) in
            self.find(path).and_then(|directory| self.entries(directory)).into_iter().flatten()
        {
            let below = if path.is_empty() { name.clone() } else { [path, name].join(&b'/') };
            if self.inodes[inode].kind == Kind::Directory {
                found.extend(self.walk(&below));
            }
            found.push((below, inode));
        }
        found
    }
}

fn tear(one: Option<Block>, other: &Option<Block>, rng: &mut Rng) -> Block {
    let mut torn = one.map_or([0; BLOCK_SIZE], |block| *block);
    let other = other.as_ref().map_or([0; BLOCK_SIZE], |block| **block);
    for (sector, other) in torn.chunks_mut(SECTOR).zip(other.chunks(SECTOR)) {
        if rng.bool() {
            sector.copy_from_slice(other);
        }
    }
    Arc::new(torn)
}
