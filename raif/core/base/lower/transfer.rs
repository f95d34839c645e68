// SPDX-License-Identifier: GPL-2.0

//! Chooses between direct and buffered I/O, so that the lower page cache keeps no second copy.

use super::errno::{Errno, EINVAL, EIO, EOPNOTSUPP};
use super::LEAST_DIRECT_WRITE;
use crate::error::Result;
use crate::family::Medium;
use crate::level::BLOCK_SIZE;
use crate::sys::Buffer;
use core::ops::Range;

/// Whether I/O goes through the lower page cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transfer {
    /// It does.
    Buffered,
    /// It goes past. This gives EINVAL or EOPNOTSUPP where that cannot be done.
    Direct,
}

/// The system calls on a lower file. The provided methods are those of
/// [`LowerFile`](super::LowerFile).
pub trait RawFile {
    /// Where its file system keeps data.
    fn medium(&self) -> Medium;
    /// One read, which may be short. It gives 0 at the end.
    fn read_some(
        &self,
        offset: u64,
        buffer: &mut Buffer,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize, Errno>;
    /// One write, which may be short.
    fn write_some(
        &self,
        offset: u64,
        buffer: &Buffer,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize, Errno>;
    /// Its length, as far as this machine knows without I/O.
    fn cached_size(&self) -> u64;
    /// Whether the lower page cache has changes to `bytes` that have not reached the disk.
    fn has_unwritten(&self, bytes: Range<u64>) -> bool;
    /// Drops the clean pages of `bytes` from the lower page cache.
    fn evict_clean(&self, bytes: Range<u64>);

    /// The same, unless that cache is where the file lives.
    fn drop_copies(&self, bytes: Range<u64>) {
        if self.medium() != Medium::Memory {
            self.evict_clean(bytes);
        }
    }

    /// See [`LowerFile::read`](super::LowerFile::read).
    fn read_all(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        let bytes = offset..offset.saturating_add(range.len() as u64);
        let local = self.medium() == Medium::Local;
        // A direct read would first wait for the cached bytes to be written.
        let direct = local && !self.has_unwritten(bytes.clone());
        let (mut route, mut done) = (Route::new(direct), 0);
        while done < range.len() {
            let position = offset.saturating_add(done as u64);
            if local && position >= self.cached_size() {
                break;
            }
            match self.read_some(position, buffer, range.start + done..range.end, route.transfer) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(errno) => route.divert(errno)?,
            }
        }
        // Some file systems serve direct reads from their cache.
        self.drop_copies(bytes);
        Ok(done)
    }

    /// See [`LowerFile::write`](super::LowerFile::write).
    fn write_all(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result {
        let write = |part: Range<usize>, mut route: Route| -> Result<(), Errno> {
            let mut next = part.start;
            while next < part.end {
                let position = offset.saturating_add((next - range.start) as u64);
                match self.write_some(position, buffer, next..part.end, route.transfer) {
                    Ok(0) => return Err(EIO),
                    Ok(count) => next += count,
                    Err(errno) => route.divert(errno)?,
                }
            }
            Ok(())
        };
        let direct = self.medium() == Medium::Local && range.len() >= LEAST_DIRECT_WRITE;
        let rest = if direct { range.end - range.len() % BLOCK_SIZE } else { range.start };
        write(range.start..rest, Route::new(true))?;
        Ok(write(rest..range.end, Route::new(false))?)
    }
}

/// How a request goes to the lower file, and the other way if that has not been tried.
struct Route {
    transfer: Transfer,
    other: Option<Transfer>,
}

impl Route {
    fn new(is_direct: bool) -> Self {
        match is_direct {
            true => Self { transfer: Transfer::Direct, other: Some(Transfer::Buffered) },
            false => Self { transfer: Transfer::Buffered, other: Some(Transfer::Direct) },
        }
    }

    /// Turns to the other way if that may get round `errno`. The lower cache reads whole folios, so
    /// it can fail for a bad sector beside the bytes that are wanted. Direct I/O cannot.
    fn divert(&mut self, errno: Errno) -> Result<(), Errno> {
        match (self.transfer, errno, self.other.take()) {
            (Transfer::Direct, EINVAL | EOPNOTSUPP, Some(other))
            | (Transfer::Buffered, EIO, Some(other)) => {
                self.transfer = other;
                Ok(())
            }
            (Transfer::Direct, EINVAL | EOPNOTSUPP, None) => Err(EIO),
            _ => Err(errno),
        }
    }
}
