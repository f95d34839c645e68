// SPDX-License-Identifier: GPL-2.0

//! The way from a directory to what lies below it.

use super::object::{open_at, stat_at};
use raif_core::lower::{names_in, split_last};
use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;
use std::os::fd::{AsFd, OwnedFd};

/// Opens the directory at `path` name by name, following no symlink.
fn descend(start: impl AsFd, path: &[u8], access: OFlags) -> rustix::io::Result<OwnedFd> {
    let flags = access | OFlags::DIRECTORY;
    names_in(path).try_fold(open_at(start, b".", flags)?, |above, name| open_at(above, name, flags))
}

/// Holds the directory at `path`, which starts with a name, without opening it. It follows no
/// symlink and crosses no mount.
pub(super) fn reach(start: impl AsFd, path: &[u8]) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let strictly = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    match fs::openat2(&start, path, flags, Mode::empty(), strictly) {
        // The path is too long for one call, the kernel too old, or a container forbids the call.
        Err(Errno::NAMETOOLONG | Errno::NOSYS | Errno::PERM) => {
            let found = descend(&start, path, OFlags::PATH)?;
            let is_on_same = fs::fstat(&found)?.st_dev == fs::fstat(&start)?.st_dev;
            is_on_same.then_some(found).ok_or(Errno::XDEV)
        }
        found => found,
    }
}

/// The names in a directory but `.` and `..`.
pub(super) fn names_of(directory: OwnedFd) -> rustix::io::Result<Vec<Vec<u8>>> {
    let entries = fs::Dir::new(directory)?
        .map(|entry| entry.map(|entry| entry.file_name().to_bytes().to_vec()));
    let mut names = entries.collect::<rustix::io::Result<Vec<_>>>()?;
    names.retain(|name| name != b"." && name != b"..");
    Ok(names)
}

/// A directory, and the way to what lies below it on its own file system.
pub struct Tree {
    root: OwnedFd,
    device: u64,
    inode: u64,
}

impl Tree {
    pub fn open(path: &[u8]) -> rustix::io::Result<Self> {
        let root = open_at(fs::CWD, &[path, b"/."].concat(), OFlags::DIRECTORY)?;
        let Stat { st_dev: device, st_ino: inode, .. } = fs::fstat(&root)?;
        Ok(Self { root, device, inode })
    }

    pub fn is_same(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }

    pub fn lock(&self) -> rustix::io::Result<()> {
        fs::flock(&self.root, fs::FlockOperation::NonBlockingLockExclusive)
    }

    pub fn directory(&self, path: &[u8]) -> rustix::io::Result<OwnedFd> {
        let found = descend(&self.root, path, OFlags::RDONLY)?;
        (fs::fstat(&found)?.st_dev == self.device).then_some(found).ok_or(Errno::XDEV)
    }

    /// Runs `operation` on the directory that `path` lies in, and its last name.
    pub fn at<T>(
        &self,
        path: &[u8],
        operation: impl FnOnce(&OwnedFd, &[u8]) -> rustix::io::Result<T>,
    ) -> rustix::io::Result<T> {
        let (directory, name) = split_last(path);
        operation(&self.directory(directory)?, if path.is_empty() { b"." } else { name })
    }

    pub fn stat(&self, path: &[u8]) -> rustix::io::Result<Stat> {
        self.at(path, |directory, name| stat_at(directory, name))
    }

    pub fn file(&self, path: &[u8]) -> rustix::io::Result<std::fs::File> {
        self.at(path, |directory, name| open_at(directory, name, OFlags::RDONLY)).map(Into::into)
    }

    /// The names in a directory, in order.
    pub fn names(&self, path: &[u8]) -> rustix::io::Result<Vec<Vec<u8>>> {
        let mut names = names_of(self.directory(path)?)?;
        names.sort_unstable();
        Ok(names)
    }

    pub fn link(&self, from: &[u8], to: &[u8]) -> rustix::io::Result<()> {
        self.at(from, |source, old| {
            self.at(to, |destination, new| {
                fs::linkat(source, old, destination, new, AtFlags::empty())
            })
        })
    }

    pub fn sync(&self) -> rustix::io::Result<()> {
        fs::syncfs(&self.root)
    }
}
