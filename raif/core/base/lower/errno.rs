// SPDX-License-Identifier: GPL-2.0

//! Linux's error numbers, and what each means when a lower file system gives it.

use crate::error::{Error, Result};

/// A positive error number, as Linux has them on all but Alpha, MIPS, PA-RISC and SPARC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

const EPERM: Errno = Errno(1);
const ENOENT: Errno = Errno(2);
pub(super) const EIO: Errno = Errno(5);
const ENOMEM: Errno = Errno(12);
const EACCES: Errno = Errno(13);
const EBUSY: Errno = Errno(16);
const EEXIST: Errno = Errno(17);
const ENOTDIR: Errno = Errno(20);
const EISDIR: Errno = Errno(21);
pub(super) const EINVAL: Errno = Errno(22);
const ETXTBSY: Errno = Errno(26);
const EFBIG: Errno = Errno(27);
const ENOSPC: Errno = Errno(28);
const EROFS: Errno = Errno(30);
const EMLINK: Errno = Errno(31);
const ENAMETOOLONG: Errno = Errno(36);
const ENOSYS: Errno = Errno(38);
const ENOTEMPTY: Errno = Errno(39);
const ENODATA: Errno = Errno(61);
const EBADMSG: Errno = Errno(74);
pub(super) const EOPNOTSUPP: Errno = Errno(95);
const ESTALE: Errno = Errno(116);
const EUCLEAN: Errno = Errno(117);
const EDQUOT: Errno = Errno(122);
const EOPENSTALE: Errno = Errno(518);
const ENOTSUPP: Errno = Errno(524);

impl Errno {
    /// Whether a platform with this number for EDQUOT has the numbers that are assumed here.
    pub const fn suits_platform(edquot: i32) -> bool {
        edquot == EDQUOT.0
    }

    /// Its meaning from link(2) or symlink(2), which say EPERM where there are no such links.
    pub fn of_link(self) -> Error {
        match self {
            EPERM => Error::Unsupported,
            _ => self.into(),
        }
    }

    /// Its meaning from rmdir(2). POSIX allows two errors for a directory that is not empty.
    pub fn of_rmdir(self) -> Error {
        match self {
            EEXIST => Error::NotEmpty,
            _ => self.into(),
        }
    }

    /// Its meaning from a directory's sync. Where there is none, directories change synchronously.
    pub fn of_directory_sync(self) -> Result {
        (self == EINVAL).then_some(()).ok_or(self.into())
    }

    /// Its meaning from a [`Probe`](crate::family::Probe). `ReadOnly` is a file system that met an
    /// error and takes no writes until it is mounted anew, and `Io` one that has shut down.
    pub fn of_probe(self) -> Result {
        match self {
            EROFS | EIO => Err(self.into()),
            _ => Ok(()),
        }
    }

    /// Whether a file that could not be opened for writing may still be read. A server that has
    /// turned read-only says EACCES, and a piece may be run from the view.
    pub fn forbids_only_writing(self) -> bool {
        matches!(self, EROFS | EACCES | EPERM | ETXTBSY | EBUSY)
    }

    /// Whether a server has replaced a file that its client had cached, so a second open may work.
    pub fn is_stale(self) -> bool {
        matches!(self, ESTALE | EOPENSTALE)
    }
}

/// What a lower file system means.
impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        match errno {
            ENOMEM => Self::NoMemory,
            ENOSPC | EDQUOT => Self::NoSpace,
            ENOENT => Self::NotFound,
            EEXIST => Self::Exists,
            ENOTEMPTY => Self::NotEmpty,
            ENOTDIR => Self::NotDirectory,
            EISDIR => Self::IsDirectory,
            ENAMETOOLONG => Self::NameTooLong,
            EMLINK => Self::TooManyLinks,
            EFBIG => Self::TooBig,
            EINVAL => Self::Invalid,
            EPERM | EACCES => Self::Denied,
            EOPNOTSUPP | ENOTSUPP | ENOSYS => Self::Unsupported,
            EROFS => Self::ReadOnly,
            EBUSY => Self::Busy,
            // One inode or directory is corrupt, or gone from its server. The others may be well.
            EUCLEAN | EBADMSG | ESTALE => Self::Damaged,
            // That includes ENODATA from a bad sector, and ETIMEDOUT from a server that gave up.
            _ => Self::Io,
        }
    }
}

/// What a program is told.
impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        match error {
            Error::NoMemory => ENOMEM,
            Error::NoSpace => ENOSPC,
            Error::NotFound => ENOENT,
            Error::Exists => EEXIST,
            Error::NotEmpty => ENOTEMPTY,
            Error::NotDirectory => ENOTDIR,
            Error::IsDirectory => EISDIR,
            Error::NameTooLong => ENAMETOOLONG,
            Error::TooManyLinks => EMLINK,
            Error::TooBig => EFBIG,
            Error::NoAttribute => ENODATA,
            Error::Invalid => EINVAL,
            Error::Denied => EPERM,
            Error::Unsupported => EOPNOTSUPP,
            Error::ReadOnly => EROFS,
            Error::Busy => EBUSY,
            Error::TimedOut | Error::Damaged | Error::Io => EIO,
        }
    }
}
