// SPDX-License-Identifier: GPL-2.0

//! A node that the kernel knows, or that has dirty data.

use crate::cache::Cache;
use crate::clock;
use crate::errno::{require, Result, EPERM};
use crate::server::Server;
use fuser::{FileAttr, FileType, Generation, INodeNo};
use parking_lot::{Mutex, MutexGuard};
use raif_core::format::record::mode;
use raif_core::frontend::{self, flags, Description, InodeState, Mount, PageCache};
use raif_core::level::BLOCK_SIZE;
use raif_core::lower::Time;
use raif_core::volume::{Attributes, Node};
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// Every change comes through the kernel, so what it has cached stays true.
pub(crate) const LONG_LIFE: Duration = Duration::from_secs(365 * 86400);
/// Writeback can lower a file's count of blocks.
const WHILE_DIRTY: Duration = Duration::from_secs(1);

// The node must go before the server, which closes the volume.
pub(crate) struct Inode {
    state: InodeState,
    pub(crate) cache: Cache,
    /// The type bits of its mode.
    pub(crate) kind: u16,
    /// How often it is open for writing.
    pub(crate) writers: AtomicU32,
    /// How often for reading too, which a shared mapping needs.
    pub(crate) mappers: AtomicU32,
    /// The kernel has been told its times since they last changed.
    is_seen: AtomicBool,
    lock: Mutex<()>,
    own: Weak<Self>,
    pub(crate) server: Arc<Server>,
}

/// What the kernel is told of an inode.
pub(crate) struct Stat {
    pub(crate) attributes: FileAttr,
    pub(crate) generation: Generation,
    /// How long it may believe that.
    pub(crate) life: Duration,
}

/// An inode whose size and data nobody else changes. The kernel's own lock is not enough, since it
/// writes mapped pages back without it.
pub(crate) struct Locked<'a>(&'a Inode, #[allow(dead_code)] MutexGuard<'a, ()>);

const FILE_TYPES: [(u16, FileType); 7] = [
    (mode::FILE, FileType::RegularFile),
    (mode::DIRECTORY, FileType::Directory),
    (mode::SYMLINK, FileType::Symlink),
    (libc::S_IFIFO as u16, FileType::NamedPipe),
    (libc::S_IFCHR as u16, FileType::CharDevice),
    (libc::S_IFBLK as u16, FileType::BlockDevice),
    (libc::S_IFSOCK as u16, FileType::Socket),
];

pub(crate) fn file_type(kind: u16) -> FileType {
    FILE_TYPES.iter().find(|it| it.0 == kind).map_or(FileType::RegularFile, |it| it.1)
}

pub(crate) fn type_bits(kind: FileType) -> u16 {
    FILE_TYPES.iter().find(|it| it.1 == kind).map_or(mode::FILE, |it| it.0)
}

impl Inode {
    pub(crate) fn new(server: Arc<Server>, description: Description) -> Arc<Self> {
        let Description { state, attributes, size } = description;
        Arc::new_cyclic(|own| Self {
            state,
            cache: Cache::new(size),
            kind: attributes.kind(),
            writers: 0.into(),
            mappers: 0.into(),
            is_seen: false.into(),
            lock: Mutex::new(()),
            own: own.clone(),
            server,
        })
    }

    /// `None` only while it is being dropped.
    pub(crate) fn share(&self) -> Option<Arc<Self>> {
        self.own.upgrade()
    }

    pub(crate) fn node(&self) -> &Node {
        self.state.node()
    }

    pub(crate) fn number(&self) -> u64 {
        self.node().id().0
    }

    pub(crate) fn lock(&self) -> Locked<'_> {
        Locked(self, self.lock.lock())
    }

    pub(crate) fn has_flag(&self, any: u32) -> bool {
        self.state.flags() & any != 0
    }

    pub(crate) fn require_mutable(&self) -> Result {
        require(!self.has_flag(flags::IMMUTABLE), EPERM)
    }

    /// For a change that takes something away.
    pub(crate) fn require_unprotected(&self) -> Result {
        require(!self.has_flag(flags::IMMUTABLE | flags::APPEND), EPERM)
    }

    /// The time for a change: later than any that has been seen on it.
    pub(crate) fn stamp(&self) -> Time {
        match self.is_seen.swap(false, Relaxed) {
            true => clock::after(self.node().attributes().changed),
            false => clock::now(),
        }
    }

    pub(crate) fn stat(&self) -> Stat {
        self.is_seen.store(true, Relaxed);
        self.describe()
    }

    /// The same, but the kernel is not going to show it.
    pub(crate) fn describe(&self) -> Stat {
        let stored = self.node().attributes();
        let Attributes { mode, uid, gid, links, device, generation, .. } = stored;
        let Attributes { accessed, modified, changed, born, .. } = stored;
        let [atime, mtime, ctime, crtime] =
            [accessed, modified, changed, born].map(clock::to_system);
        let size = self.size();
        let attributes = FileAttr {
            ino: INodeNo(self.number()),
            size,
            blocks: self.state.allocated(size) / 512,
            atime,
            mtime,
            ctime,
            crtime,
            kind: file_type(self.kind),
            perm: mode & !mode::TYPE,
            nlink: links,
            uid,
            gid,
            rdev: device,
            blksize: BLOCK_SIZE as u32,
            flags: 0,
        };
        let life = if self.node().reserved() > 0 { WHILE_DIRTY } else { LONG_LIFE };
        Stat { attributes, generation: Generation(generation.into()), life }
    }

    /// Whether `chattr` or a mount option has given it `any` of these flags.
    pub(crate) fn is_synchronous(&self, any: u32) -> bool {
        (self.state.flags() | self.server.habits().flags) & any != 0
    }

    /// Comes after each change but a write, and commits it if the inode has `any` of these flags.
    pub(crate) fn end_change(&self, any: u32) -> Result {
        self.server.barrier.arm();
        match self.is_synchronous(any) {
            true => Ok(self.server.mount.commit()?),
            false => Ok(()),
        }
    }
}

impl frontend::Inode for Inode {
    fn state(&self) -> &InodeState {
        &self.state
    }

    fn mount(&self) -> &Mount {
        &self.server.mount
    }

    /// The server's memory is charged to its own group.
    fn caller_memory_limit(&self) -> Option<u64> {
        None
    }
}

impl<'a> Locked<'a> {
    pub(crate) fn inode(&self) -> &'a Inode {
        self.0
    }
}

impl Deref for Locked<'_> {
    type Target = Inode;

    fn deref(&self) -> &Inode {
        self.0
    }
}
