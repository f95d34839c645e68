// SPDX-License-Identifier: GPL-2.0

//! Makes what is imported out of users' reach, so that it gets its name only once it has its owner,
//! mode and ACL. That is done in a directory of root's, which exists only during an import.

use super::Status;
use crate::host::{open_at, path_through, xattrs_at, Tree};
use crate::kernel::Refused;
use crate::offline::{NOTE, TRUSTED_NOTE};
use anyhow::{bail, Result};
use raif_core::format::paths;
use rustix::fs::{
    self, AtFlags, FileType, FlockOperation, Gid, Mode, OFlags, RenameFlags, Stat,
    StatVfsMountFlags, Timespec, Timestamps, Uid, XattrFlags,
};
use rustix::io::Errno;
use std::cell::OnceCell;
use std::os::fd::{AsRawFd, OwnedFd};

/// The directory's name in the volume's root.
pub const NAME: &[u8] = b".raif-import";
/// The one draft that has a name in it.
const DRAFT: &[u8] = b"draft";

/// What a draft is to look like.
pub struct Original<'a> {
    pub directory: &'a OwnedFd,
    pub name: &'a [u8],
    pub stat: &'a Stat,
    pub mount_flags: StatVfsMountFlags,
}

pub struct Drafts {
    root: OwnedFd,
    directory: OnceCell<OwnedFd>,
    /// They keep a second import out. Users could take a lock on anything in the volume.
    _locks: Vec<OwnedFd>,
}

pub fn times_of(stat: &Stat) -> Timestamps {
    let time = |tv_sec, nanoseconds: u64| Timespec { tv_sec, tv_nsec: nanoseconds as _ };
    Timestamps {
        last_access: time(stat.st_atime, stat.st_atime_nsec),
        last_modification: time(stat.st_mtime, stat.st_mtime_nsec),
    }
}

impl Drafts {
    pub fn new(volume: &Tree, status: &Status) -> Result<Self> {
        let serving = status.branches.iter().filter(|branch| branch.trouble.is_none());
        let private = |path| Tree::open(path).and_then(|tree| tree.directory(paths::PRIVATE)).ok();
        let locks = Vec::from_iter(serving.filter_map(|branch| private(&branch.path.0)));
        let is_held =
            |it| fs::flock(it, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK);
        if locks.iter().any(is_held) {
            bail!(Refused("another import is under way; wait until it has ended".into()));
        }
        let own = Self { root: volume.directory(b"")?, directory: OnceCell::new(), _locks: locks };
        // What an interrupted import has left goes with this one's.
        if volume.stat(NAME).is_ok() {
            own.directory()?;
        }
        Ok(own)
    }

    fn directory(&self) -> Result<&OwnedFd> {
        if let Some(directory) = self.directory.get() {
            return Ok(directory);
        }
        match fs::mkdirat(&self.root, NAME, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => bail!("cannot make /.raif-import in the volume: {errno}"),
        }
        let user = rustix::process::geteuid().as_raw();
        let is_private = |it: &OwnedFd| {
            fs::fstat(it).is_ok_and(|it| it.st_uid == user && it.st_mode & 0o077 == 0)
        };
        let Some(directory) = open_at(&self.root, NAME, OFlags::DIRECTORY).ok().filter(is_private)
        else {
            bail!(Refused(
                "someone has made /.raif-import in the volume; rename or remove it".into()
            ));
        };
        match fs::fremovexattr(&directory, "system.posix_acl_default") {
            Ok(()) | Err(Errno::NODATA | Errno::OPNOTSUPP) => {}
            Err(errno) => return Err(errno.into()),
        }
        discard(&directory);
        Ok(self.directory.get_or_init(|| directory))
    }

    /// A regular file without a name or any data.
    pub fn file(&self, original: &Original) -> Result<OwnedFd> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOATIME;
        let file = fs::openat(self.directory()?, ".", flags, Mode::empty())?;
        fs::ftruncate(&file, original.stat.st_size as u64)?;
        original.copy_to(format!("/proc/self/fd/{}", file.as_raw_fd()).as_bytes())?;
        Ok(file)
    }

    /// Makes anything else, and names it as its original is in `place`, unless that name is taken.
    /// Gives a directory back.
    pub fn other(&self, original: &Original, place: &OwnedFd) -> Result<Option<OwnedFd>> {
        let (drafts, kind) = (self.directory()?, FileType::from_raw_mode(original.stat.st_mode));
        match kind {
            FileType::Directory => fs::mkdirat(drafts, DRAFT, Mode::RWXU)?,
            FileType::Symlink => fs::symlinkat(
                fs::readlinkat(original.directory, original.name, [])?,
                drafts,
                DRAFT,
            )?,
            _ => fs::mknodat(drafts, DRAFT, kind, Mode::empty(), original.stat.st_rdev)?,
        }
        let finish = || {
            original.copy_to(&path_through(drafts, DRAFT))?;
            let made =
                kind.is_dir().then(|| open_at(drafts, DRAFT, OFlags::DIRECTORY)).transpose()?;
            fs::renameat_with(drafts, DRAFT, place, original.name, RenameFlags::NOREPLACE)?;
            Ok(made)
        };
        finish().inspect_err(|_| discard(drafts))
    }
}

fn discard(drafts: &OwnedFd) {
    let _ = fs::unlinkat(drafts, DRAFT, AtFlags::empty())
        .or_else(|_| fs::unlinkat(drafts, DRAFT, AtFlags::REMOVEDIR));
}

impl Drop for Drafts {
    fn drop(&mut self) {
        if self.directory.get().is_some() {
            // If this fails, the next import does it.
            let _ = fs::unlinkat(&self.root, NAME, AtFlags::REMOVEDIR);
        }
    }
}

impl Original<'_> {
    /// Gives the draft at `path` the owner, mode, extended attributes and times.
    fn copy_to(&self, path: &[u8]) -> Result<()> {
        let (stat, kind) = (self.stat, FileType::from_raw_mode(self.stat.st_mode));
        let follow = if kind.is_symlink() { AtFlags::SYMLINK_NOFOLLOW } else { AtFlags::empty() };
        // What its disk's mount options kept from running as someone else must not start to.
        let is_disarmed = kind.is_file() && self.mount_flags.contains(StatVfsMountFlags::NOSUID);
        let (owner, group) = (Uid::from_raw(stat.st_uid), Gid::from_raw(stat.st_gid));
        fs::chownat(fs::CWD, path, Some(owner), Some(group), follow)?;
        if !kind.is_symlink() {
            let mask = if is_disarmed { 0o1777 } else { 0o7777 };
            fs::chmod(path, Mode::from_raw_mode(stat.st_mode & mask))?;
        }
        for (name, value) in xattrs_at(self.directory, self.name)? {
            let set = match &*name {
                NOTE | TRUSTED_NOTE => continue,
                b"security.capability" if is_disarmed => continue,
                name if kind.is_symlink() => fs::lsetxattr(path, name, &value, XattrFlags::empty()),
                name => fs::setxattr(path, name, &value, XattrFlags::empty()),
            };
            match set {
                // A setting of its own file system, such as `btrfs.compression`.
                Err(Errno::OPNOTSUPP) if !name.starts_with(b"system.posix_acl") => {}
                set => set?,
            }
        }
        Ok(fs::utimensat(fs::CWD, path, &times_of(stat), follow)?)
    }
}
