// SPDX-License-Identifier: GPL-2.0

//! The errors of the core, and slice access that fails instead of panicking.

use core::fmt;
use core::ops::Range;

/// Why an operation failed. Each has one errno, given in brackets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// An allocation failed (ENOMEM).
    NoMemory,
    /// A branch is full or over its quota (ENOSPC).
    NoSpace,
    /// No such name, file or piece (ENOENT).
    NotFound,
    /// The name is taken (EEXIST).
    Exists,
    /// The directory still has entries (ENOTEMPTY).
    NotEmpty,
    /// A directory was needed (ENOTDIR).
    NotDirectory,
    /// Anything but a directory was needed (EISDIR).
    IsDirectory,
    /// The name is longer than 255 bytes (ENAMETOOLONG).
    NameTooLong,
    /// The link count is at its limit (EMLINK).
    TooManyLinks,
    /// The size or offset is past the limit (EFBIG).
    TooBig,
    /// No such extended attribute (ENODATA).
    NoAttribute,
    /// The request makes no sense (EINVAL).
    Invalid,
    /// The request is not allowed (EPERM).
    Denied,
    /// The lower file system lacks the operation (EOPNOTSUPP).
    Unsupported,
    /// The volume or branch takes no writes (EROFS).
    ReadOnly,
    /// Something else is using it (EBUSY).
    Busy,
    /// A branch did not answer in time (EIO).
    TimedOut,
    /// Stored bytes do not match their checksum or make no sense (EIO).
    Damaged,
    /// A branch failed, or too many are gone (EIO).
    Io,
}

/// The result of an operation of the core.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::NoMemory => "out of memory",
            Self::NoSpace => "no space left",
            Self::NotFound => "no such file or directory",
            Self::Exists => "the name is taken",
            Self::NotEmpty => "the directory is not empty",
            Self::NotDirectory => "not a directory",
            Self::IsDirectory => "is a directory",
            Self::NameTooLong => "the name is too long",
            Self::TooManyLinks => "too many links",
            Self::TooBig => "the file is too large",
            Self::NoAttribute => "no such attribute",
            Self::Invalid => "invalid request",
            Self::Denied => "not permitted",
            Self::Unsupported => "not supported",
            Self::ReadOnly => "read-only file system",
            Self::Busy => "in use",
            Self::TimedOut => "no answer in time",
            Self::Damaged => "damaged data",
            Self::Io => "input/output error",
        })
    }
}

impl core::error::Error for Error {}

/// Indexing that gives [`Error::Damaged`] when out of bounds.
///
/// It is for indices that derive from what a branch stored, where a panic would stop the kernel.
pub trait Checked<T> {
    /// The element at `index`.
    fn at(&self, index: usize) -> Result<&T>;
    /// The element at `index`, for changing.
    fn at_mut(&mut self, index: usize) -> Result<&mut T>;
    /// The elements in `range`.
    fn span(&self, range: Range<usize>) -> Result<&[T]>;
    /// The elements in `range`, for changing.
    fn span_mut(&mut self, range: Range<usize>) -> Result<&mut [T]>;
    /// Overwrites the elements from `start` on with `source`.
    fn put(&mut self, start: usize, source: &[T]) -> Result
    where
        T: Copy;
}

impl<T> Checked<T> for [T] {
    fn at(&self, index: usize) -> Result<&T> {
        self.get(index).ok_or(Error::Damaged)
    }

    fn at_mut(&mut self, index: usize) -> Result<&mut T> {
        self.get_mut(index).ok_or(Error::Damaged)
    }

    fn span(&self, range: Range<usize>) -> Result<&[T]> {
        self.get(range).ok_or(Error::Damaged)
    }

    fn span_mut(&mut self, range: Range<usize>) -> Result<&mut [T]> {
        self.get_mut(range).ok_or(Error::Damaged)
    }

    fn put(&mut self, start: usize, source: &[T]) -> Result
    where
        T: Copy,
    {
        self.span_mut(start..start.saturating_add(source.len()))?.copy_from_slice(source);
        Ok(())
    }
}
