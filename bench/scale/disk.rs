// SPDX-License-Identifier: GPL-2.0

//! A file system in memory that stores no block of zeros, and counts what a disk would have to do.
//!
//! The simulation's disk keeps every version of every block for its power cuts, and so cannot hold
//! terabytes. This one loses nothing.

use super::cost::Io;
use raif_core::error::{Error, Result};
use raif_core::format::page::PAGE_SIZE;
use raif_core::format::paths::PRIVATE;
use raif_core::level::BLOCK_SIZE;
use raif_core::lower::{names_in, split_last, Kind, Status};
use raif_core::sys;
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::{Arc, RwLock};

pub const BLOCK: u64 = BLOCK_SIZE as u64;
pub const CAPACITY: u64 = 24_000_000_000_000;
pub const ROOT: usize = 0;

type Block = Arc<[u8; BLOCK_SIZE]>;

/// What moves the clock. There is one thread, so the times of all disks add up.
#[derive(Clone, Copy)]
pub struct Timing {
    seek_nanos: u64,
    megabytes_a_second: u64,
}

impl Timing {
    pub const HARD_DISK: Self = Self { seek_nanos: 10_000_000, megabytes_a_second: 250 };
    pub const FLASH: Self = Self { seek_nanos: 100_000, megabytes_a_second: 2000 };

    pub fn seeks(self) -> bool {
        self.seek_nanos >= Self::HARD_DISK.seek_nanos
    }
}

/// Which of the figures a file's reads and writes count in.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Role {
    #[default]
    Other,
    Private,
    Tree,
    Data,
}

pub struct Inode {
    pub status: Status,
    pub entries: BTreeMap<Box<[u8]>, usize>,
    pub note: Option<Box<[u8]>>,
    pub target: Box<[u8]>,
    blocks: BTreeMap<u64, Block>,
    role: Role,
}

pub struct Disk {
    pub inodes: Vec<Inode>,
    pub timing: Timing,
    /// Every operation fails.
    pub is_dead: bool,
    /// All that it has done.
    pub io: Io,
    /// The lengths of its files, holes included.
    pub used_bytes: u64,
    /// A read gives no answer while someone has this for writing.
    pub gate: Arc<RwLock<()>>,
    /// When its first write of file data ended.
    pub first_data_at: Option<u64>,
    /// The inode and offset at which the last transfer ended.
    head: (usize, u64),
}

thread_local! {
    /// The blocks written lately, by number, so that the copies of the catalog share their memory.
    static LATELY: std::cell::RefCell<HashMap<u64, Block>> = Default::default();
}

fn shared(number: u64, bytes: [u8; BLOCK_SIZE]) -> Block {
    LATELY.with_borrow_mut(|lately| {
        if lately.len() > 1 << 13 {
            lately.clear();
        }
        let block = lately.entry(number).or_insert_with(|| Block::new(bytes));
        if **block != bytes {
            *block = Block::new(bytes);
        }
        block.clone()
    })
}

impl Disk {
    pub fn new(timing: Timing) -> Self {
        let (inodes, io) = (Vec::new(), Io::default());
        let mut disk = Self {
            first_data_at: None,
            inodes,
            timing,
            is_dead: false,
            io,
            used_bytes: 0,
            gate: Arc::default(),
            head: (ROOT, 0),
        };
        disk.add_inode(Kind::Directory, Role::Other);
        disk
    }

    fn add_inode(&mut self, kind: Kind, role: Role) -> usize {
        let inode = self.inodes.len();
        self.inodes.push(Inode {
            status: Status { kind, mode: 0o700, inode: inode as u64, links: 0, size: 0 },
            entries: BTreeMap::new(),
            note: None,
            target: Box::default(),
            blocks: BTreeMap::new(),
            role,
        });
        inode
    }

    pub fn directory(&self, inode: usize) -> Result<&BTreeMap<Box<[u8]>, usize>> {
        let Inode { status, entries, .. } = &self.inodes[inode];
        (status.kind == Kind::Directory).then_some(entries).ok_or(Error::NotDirectory)
    }

    /// A path starts at `from`, unless it begins with a slash.
    pub fn find(&self, from: usize, path: &[u8]) -> Result<usize> {
        let from = if path.starts_with(b"/") { ROOT } else { from };
        if from != ROOT && self.inodes[from].status.links == 0 {
            return Err(Error::NotFound);
        }
        names_in(path).try_fold(from, |at, name| {
            self.directory(at)?.get(name).copied().ok_or(Error::NotFound)
        })
    }

    /// The directory that has, or is to get, the last name of `path`.
    fn parent<'a>(&self, from: usize, path: &'a [u8]) -> Result<(usize, &'a [u8])> {
        let name = split_last(path).1;
        let parent = self.find(from, &path[..path.len() - name.len()])?;
        self.directory(parent).map(|_| (parent, name))
    }

    fn vacancy<'a>(&self, from: usize, path: &'a [u8]) -> Result<(usize, &'a [u8])> {
        let (parent, name) = self.parent(from, path)?;
        let is_vacant = !self.inodes[parent].entries.contains_key(name);
        is_vacant.then_some((parent, name)).ok_or(Error::Exists)
    }

    pub fn link(&mut self, inode: usize, from: usize, path: &[u8]) -> Result {
        let (parent, name) = self.vacancy(from, path)?;
        self.inodes[parent].entries.insert(name.into(), inode);
        self.inodes[inode].status.links += 1;
        self.io.name_changes += 1;
        Ok(())
    }

    pub fn create(&mut self, from: usize, path: &[u8], kind: Kind) -> Result<usize> {
        let (parent, name) = self.vacancy(from, path)?;
        let role = match (self.inodes[parent].role, name) {
            (_, PRIVATE) if parent == ROOT => Role::Private,
            (Role::Private, b"tree") => Role::Tree,
            (Role::Private, b"pieces" | b"stage.0" | b"stage.1") | (Role::Data, _) => Role::Data,
            _ => Role::Other,
        };
        let inode = self.add_inode(kind, role);
        self.link(inode, from, path).map(|()| inode)
    }

    pub fn unlink(&mut self, from: usize, path: &[u8]) -> Result {
        let (parent, name) = self.parent(from, path)?;
        let inode = self.inodes[parent].entries.remove(name).ok_or(Error::NotFound)?;
        self.io.name_changes += 1;
        self.inodes[inode].status.links -= 1;
        if self.inodes[inode].status.links == 0 {
            self.set_size(inode, 0);
            self.inodes[inode].note = None;
        }
        Ok(())
    }

    fn transfer(&mut self, inode: usize, offset: u64, length: u64) {
        if std::mem::replace(&mut self.head, (inode, offset + length)) != (inode, offset) {
            self.io.seeks += 1;
            sys::advance_clock(self.timing.seek_nanos);
        }
        sys::advance_clock(length * 1000 / self.timing.megabytes_a_second);
    }

    pub fn read(&mut self, inode: usize, offset: u64, into: &mut [u8]) -> usize {
        let Inode { status, blocks, role, .. } = &self.inodes[inode];
        let length = status.size.saturating_sub(offset).min(into.len() as u64);
        into.fill(0);
        for (number, block) in blocks.range(offset / BLOCK..(offset + length).div_ceil(BLOCK)) {
            into[(number * BLOCK - offset) as usize..][..BLOCK_SIZE].copy_from_slice(&**block);
        }
        self.io.reads += 1;
        self.io.read_bytes += length;
        self.io.catalog_reads += u64::from(*role == Role::Tree);
        self.io.catalog_pages += if *role == Role::Tree { length / PAGE_SIZE as u64 } else { 0 };
        self.io.data_read_bytes += if *role == Role::Data { length } else { 0 };
        self.transfer(inode, offset, length);
        length as usize
    }

    pub fn write(&mut self, inode: usize, offset: u64, bytes: &[u8]) {
        const ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];
        let (length, Inode { status, blocks, role, .. }) =
            (bytes.len() as u64, &mut self.inodes[inode]);
        for (number, part) in (offset / BLOCK..).zip(bytes.chunks(BLOCK_SIZE)) {
            let old = blocks.remove(&number).filter(|_| part.len() < BLOCK_SIZE);
            if old.is_some() || *part != ZEROS[..part.len()] {
                let mut block = old.map_or(ZEROS, |old| *old);
                block[..part.len()].copy_from_slice(part);
                blocks.insert(number, shared(number, block));
            }
        }
        self.used_bytes += (offset + length).saturating_sub(status.size);
        status.size = status.size.max(offset + length);
        self.io.writes += 1;
        self.io.written_bytes += length;
        let is_data = *role == Role::Data;
        self.io.data_written_bytes += if is_data { length } else { 0 };
        self.transfer(inode, offset, length);
        if is_data && self.first_data_at.is_none() {
            self.first_data_at = Some(sys::monotonic_nanos());
        }
    }

    pub fn set_size(&mut self, inode: usize, size: u64) {
        let Inode { status, blocks, .. } = &mut self.inodes[inode];
        self.used_bytes = self.used_bytes + size - std::mem::replace(&mut status.size, size);
        blocks.split_off(&size.div_ceil(BLOCK));
        if let Some(last) = blocks.get_mut(&(size / BLOCK)) {
            Block::make_mut(last)[(size % BLOCK) as usize..].fill(0);
        }
    }

    pub fn punch(&mut self, inode: usize, bytes: Range<u64>) {
        let holes = bytes.start / BLOCK..bytes.end / BLOCK;
        self.inodes[inode].blocks.retain(|number, _| !holes.contains(number));
        self.io.punches += 1;
    }

    pub fn sync(&mut self) {
        self.io.syncs += 1;
        sys::advance_clock(self.timing.seek_nanos);
    }

    /// The bytes of file data and parity that it holds.
    pub fn data_bytes(&self) -> u64 {
        let is_data = |inode: &&Inode| inode.role == Role::Data;
        self.inodes.iter().filter(is_data).map(|inode| inode.status.size).sum()
    }
}
