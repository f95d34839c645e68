// SPDX-License-Identifier: GPL-2.0

//! Errors and times, between the core's types and the kernel's.

use crate::error::Error;
use crate::vfs::errno::*;
use crate::{lower, vfs};
use kernel::alloc::AllocError;

impl From<Error> for kernel::error::Error {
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

impl From<kernel::error::Error> for Error {
    fn from(error: kernel::error::Error) -> Self {
        match error {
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

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        Self::NoMemory
    }
}

impl From<vfs::world::Time> for lower::Time {
    fn from(time: vfs::world::Time) -> Self {
        Self { seconds: time.seconds, nanoseconds: time.nanoseconds }
    }
}

impl From<lower::Time> for vfs::world::Time {
    fn from(time: lower::Time) -> Self {
        Self { seconds: time.seconds, nanoseconds: time.nanoseconds }
    }
}
