// SPDX-License-Identifier: GPL-2.0

//! What the core needs from the file system below a branch.
//!
//! The module implements these traits on the VFS, raifctl on system calls, and the simulation on
//! disks that lose whatever was not synced. Any call may block for ever, so the core makes them
//! only from workers that it can walk away from.

mod errno;
mod transfer;

pub use errno::Errno;
pub use transfer::{RawFile, Transfer};

use crate::error::{Error, Result};
use crate::sys::{Arc, Buffer, Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// A write of so many bytes goes past the lower page cache, where it can. Smaller ones go to that
/// cache, where those of many files can merge.
pub const LEAST_DIRECT_WRITE: usize = 64 << 10;

/// Finds a branch's directory by the absolute path that the raiftab gives.
pub trait Finder: Send + Sync {
    /// Resolves `path` afresh, following symlinks and mounts as the mounter would.
    /// Unless `writable`, nothing done through the result may write, not even an access time.
    fn find(&self, path: &[u8], writable: bool) -> Result<Arc<dyn Lower>>;

    /// Resolves the directory in which the machine keeps its votes, for writing.
    fn find_witness(&self, _path: &[u8]) -> Result<Arc<dyn Lower>> {
        Err(Error::NotFound)
    }
}

/// Cuts a volume off from its branches. A front end checks it before each operation on one.
///
/// All branches fail at one moment, so none can record that another did: to the next mount, this
/// is a crash.
#[derive(Default)]
pub struct Shutdown(AtomicBool);

impl Shutdown {
    /// Fails once the volume is shut down.
    #[inline]
    pub fn require_running(&self) -> Result {
        (!self.0.load(SeqCst)).then_some(()).ok_or(Error::Io)
    }

    /// Shuts the volume down, and returns whether it was still running.
    pub(crate) fn trigger(&self) -> bool {
        !self.0.swap(true, SeqCst)
    }
}

/// Tells one directory from every other on the machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    /// The file system's device number.
    pub filesystem: u64,
    /// The directory's inode number.
    pub inode: u64,
}

/// Where a branch's directory really is, once symlinks and bind mounts are seen through.
#[derive(Debug, Default)]
pub struct Site {
    /// The directory itself.
    pub identity: Identity,
    /// The directories above it, up to the root.
    pub ancestors: Vec<Identity>,
    /// It lies on a server, so even asking for its space is I/O.
    pub remote: bool,
    /// It lies in memory, and a reboot empties it.
    pub volatile: bool,
}

/// The size of a lower file system, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Space {
    /// What is used and what is `free`. The share that it keeps for root is neither.
    pub total: u64,
    /// What an ordinary user may still fill.
    pub free: u64,
    /// How many more files it can hold, or `u64::MAX` if it sets no limit.
    pub free_files: u64,
    /// The length that no file can exceed, or `u64::MAX` if that is not known.
    pub longest_file: u64,
}

/// That, with the inodes that it has in all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Figures {
    /// Its bytes, and the inodes that are left.
    pub space: Space,
    /// How many files it can hold, or `u64::MAX` if it sets no limit.
    pub files: u64,
}

impl Figures {
    /// From statfs(2): all bytes, those unused and those available; all files and those unused.
    pub fn of_statfs([all, unused, free]: [u64; 3], [files, unused_files]: [u64; 2]) -> Self {
        let (files, free_files) =
            if files == 0 { (u64::MAX, u64::MAX) } else { (files, unused_files) };
        let total = all.saturating_sub(unused).saturating_add(free);
        Self { space: Space { total, free, free_files, longest_file: u64::MAX }, files }
    }
}

/// The kinds of lower object that the core tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A device, FIFO or socket.
    Other,
}

/// What [`Lower::status`] tells of an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    /// What it is.
    pub kind: Kind,
    /// Its permission bits.
    pub mode: u16,
    /// Its inode number, which two hard links share.
    pub inode: u64,
    /// Its number of hard links.
    pub links: u32,
    /// Its length in bytes.
    pub size: u64,
}

impl Status {
    /// From the fields of stat(2). `mode` includes the type.
    pub fn of_stat(mode: u16, inode: u64, links: u32, size: u64) -> Self {
        let kind = match mode & 0o170000 {
            0o100000 => Kind::File,
            0o040000 => Kind::Directory,
            0o120000 => Kind::Symlink,
            _ => Kind::Other,
        };
        Self { kind, mode: mode & 0o7777, inode, links, size }
    }
}

/// A moment, as seconds and nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    /// Whole seconds.
    pub seconds: i64,
    /// Less than 1,000,000,000.
    pub nanoseconds: u32,
}

/// The attributes that a piece borrows from its file, for whoever reads the view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Appearance {
    /// Permission bits.
    pub mode: u16,
    /// The owner and group, unless they are to stay.
    pub owner: Option<(u32, u32)>,
    /// The time of last modification, unless it is to stay.
    pub modified: Option<Time>,
}

/// Whether [`Lower::open`] may create the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    /// Fail with `NotFound` if it is missing.
    Existing,
    /// Create it empty, with mode 0600, if it is missing.
    Create,
}

/// The names in a path of [`Lower`], from the top down.
#[inline]
pub fn names_in(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

/// The path of the directory that `path` lies in, and its last name.
#[inline]
pub fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = path.rsplitn(2, |&byte| byte == b'/');
    let name = parts.next().unwrap_or_default();
    (parts.next().unwrap_or_default(), name)
}

/// One branch's directory.
///
/// Paths are relative to it, with `/` between names and no limit on their length. The empty path is
/// the directory itself. No symlink is followed and no mount is crossed: a path through anything but
/// a directory gives `NotDirectory`. A change is durable only after the sync that covers it.
pub trait Lower: Send + Sync {
    /// Where the directory is. Does no I/O.
    fn site(&self) -> &Site;
    /// The size of its file system.
    fn space(&self) -> Result<Space>;
    /// The same in full. Without this, it is taken to have no more inodes than are left.
    fn figures(&self) -> Result<Figures> {
        self.space().map(|space| Figures { space, files: space.free_files })
    }
    /// Opens a regular file, for writing too if the branch was found writable and its file system
    /// takes writes. Anything else at `path` gives `Damaged`, and is not opened.
    fn open(&self, path: &[u8], open: Open) -> Result<Arc<dyn LowerFile>>;
    /// Holds the directory at `path`, and gives a way to the branch whose paths start there. Those
    /// that begin with `/` still start at the branch's own directory. May give `Unsupported`.
    fn enter(&self, _path: &[u8]) -> Result<Arc<dyn Lower>> {
        Err(Error::Unsupported)
    }
    /// Describes the object at `path`.
    fn status(&self, path: &[u8]) -> Result<Status>;
    /// Calls `visit` with each name in a directory but `.` and `..`, and stops at its first error.
    /// `visit` must not use the branch.
    fn list(&self, path: &[u8], visit: &mut dyn FnMut(&[u8]) -> Result) -> Result;
    /// Makes a directory with permission bits `mode`.
    fn make_directory(&self, path: &[u8], mode: u16) -> Result;
    /// Removes an empty directory.
    fn remove_directory(&self, path: &[u8]) -> Result;
    /// Removes a name of anything but a directory.
    fn remove_file(&self, path: &[u8]) -> Result;
    /// Makes `to` a hard link to `from`. Gives `Unsupported` where there are no hard links.
    fn link(&self, from: &[u8], to: &[u8]) -> Result;
    /// Renames `from`, and gives `Exists` if `to` does.
    fn rename(&self, from: &[u8], to: &[u8]) -> Result;
    /// Renames the file `from`, which takes the place of the file `to` in one step.
    fn rename_over(&self, _from: &[u8], _to: &[u8]) -> Result {
        Err(Error::Unsupported)
    }
    /// Makes a symbolic link to `target`.
    fn symlink(&self, path: &[u8], target: &[u8]) -> Result;
    /// The target of a symbolic link.
    fn read_link(&self, path: &[u8]) -> Result<Vec<u8>>;
    /// Sets the mode, owner and time of a file or directory.
    fn set_appearance(&self, path: &[u8], appearance: &Appearance) -> Result;
    /// Sets the extended attribute `user.raif`, or `trusted.raif` on what is neither a file nor a
    /// directory. Gives `Unsupported` where there are none.
    fn set_note(&self, path: &[u8], note: &[u8]) -> Result;
    /// Reads that attribute and gives its length, if the object has it. One that does not fit reads
    /// as empty. Gives `Unsupported` where it can have none.
    fn note(&self, _path: &[u8], _into: &mut [u8]) -> Result<Option<usize>> {
        Err(Error::Unsupported)
    }
    /// When the object was made, in nanoseconds modulo 2^64, or 0 if its file system does not say.
    fn birth(&self, _path: &[u8]) -> Result<u64> {
        Ok(0)
    }
    /// From now on, paths through `.raif` lead into the first object that is found by that name,
    /// whatever is renamed later. Does no I/O.
    fn hold_private(&self) {}
    /// Whether the object belongs to whoever uses the branch, and nobody else may write to it. A
    /// server's owners say nothing.
    fn is_own(&self, _path: &[u8]) -> Result<bool> {
        Ok(true)
    }
    /// Makes the entries of one directory durable.
    fn sync_directory(&self, path: &[u8]) -> Result;
    /// Writes out the whole file system, as syncfs(2) does. Success proves nothing by itself:
    /// [`Self::check_running`] and each written file's [`LowerFile::check`] must agree. A write of
    /// another program that fails is no failure of this.
    fn sync_filesystem(&self) -> Result;
    /// Whether [`Self::sync_filesystem`] makes files' data durable. If not, each file needs a sync.
    fn has_barrier(&self) -> bool {
        !self.site().remote
    }
    /// Whether the front end can keep few more files open, so that those which are open only until
    /// they are synced should be synced now. Does no I/O.
    fn is_short_of_handles(&self) -> bool {
        false
    }
    /// Whether each write gets a new place on the disk, unless space was set aside for it.
    fn copies_on_write(&self) -> bool {
        false
    }
    /// Whether it lies on a disk of this machine that is not known to be flash. Does no I/O.
    fn seeks(&self) -> bool {
        false
    }
    /// Fails if the file system has given up since it was found: with `ReadOnly` if it has turned
    /// read-only, and with `Io` if it has shut down or lost its disk. Does no I/O.
    fn check_running(&self) -> Result {
        Ok(())
    }
}

/// An open regular file on a branch. It leaves nothing in the lower page cache once it is read or
/// synced.
pub trait LowerFile: Send + Sync {
    /// Fills `range` of `buffer` from `offset`, and returns the bytes read: fewer only at the end of
    /// the file, and then the rest of `range` is undefined. All three bounds are whole blocks.
    fn read(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize>;
    /// Writes all of `range` of `buffer` at `offset`. Both start on a block; the end need not.
    fn write(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result;
    /// The length in bytes.
    fn size(&self) -> Result<u64>;
    /// Cuts or extends the file.
    fn set_size(&self, size: u64) -> Result;
    /// Sets space aside for `range`, keeping the length. May give `Unsupported`.
    fn allocate(&self, range: Range<u64>) -> Result;
    /// Turns `range` into a hole, keeping the length. May give `Unsupported`.
    fn punch(&self, range: Range<u64>) -> Result;
    /// Makes the data and length durable, as fdatasync(2) does. Fails for as long as
    /// [`Self::check`] does, so that every caller hears of a loss and not only the first.
    fn sync(&self) -> Result;
    /// Fails if a write to the file has been lost on its way to the disk since this handle was
    /// opened. Does no I/O and never blocks.
    fn check(&self) -> Result {
        Ok(())
    }
}
