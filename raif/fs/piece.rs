// SPDX-License-Identifier: GPL-2.0

//! An open file on a branch, used so that the lower page cache keeps no second copy of it.

use super::branch::Access;
use crate::error::{Error, Result};
use crate::family::Medium;
use crate::level::BLOCK_SIZE;
use crate::lower::{LowerFile, LEAST_DIRECT_WRITE};
use crate::sys::{Arc, Buffer};
use crate::vfs::cache::WHOLE_FILE;
use crate::vfs::errno::{EINVAL, EIO, ENOMEM, EOPNOTSUPP};
use crate::vfs::lower::{ErrorMark, File, Transfer};
use core::ops::Range;
use core::sync::atomic::{AtomicI32, Ordering::SeqCst};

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

    /// Turns to the other way if that may get round `error`. The lower cache reads whole folios, so
    /// it can fail for a bad sector beside the bytes that are wanted. Direct I/O cannot.
    fn divert(&mut self, error: kernel::error::Error) -> kernel::error::Result {
        match (self.transfer, error, self.other.take()) {
            (Transfer::Direct, EINVAL | EOPNOTSUPP, Some(other))
            | (Transfer::Buffered, EIO, Some(other)) => {
                self.transfer = other;
                Ok(())
            }
            (Transfer::Direct, EINVAL | EOPNOTSUPP, None) => Err(EIO),
            _ => Err(error),
        }
    }
}

pub(super) struct Piece {
    file: File,
    writable: bool,
    access: Arc<Access>,
    /// Where its failed writes begin to count.
    errors: ErrorMark,
    /// The errno of the first loss that it has reported, or 0.
    reported: AtomicI32,
}

impl Piece {
    pub(super) fn new(file: File, writable: bool, access: Arc<Access>) -> Self {
        let errors = file.path().error_mark();
        Self { file, writable, access, errors, reported: 0.into() }
    }

    fn loss(&self) -> kernel::error::Result {
        kernel::error::to_result(self.reported.load(SeqCst))?;
        self.file.path().check_writes(self.errors)
    }

    fn report(&self, loss: kernel::error::Error) -> Error {
        let _ = self.reported.compare_exchange(0, loss.to_errno(), SeqCst, SeqCst);
        self.file.acknowledge_errors();
        loss.into()
    }

    fn evict_clean(&self, bytes: Range<u64>) {
        if self.access.medium != Medium::Memory {
            self.file.evict_clean(bytes);
        }
    }

    fn change(&self, change: impl FnOnce(&File) -> kernel::error::Result) -> Result {
        // An open file goes on taking writes when its file system is forced read-only.
        if !self.writable || self.access.mount.is_read_only() {
            return Err(Error::ReadOnly);
        }
        self.access.agent.act(|| Ok(change(&self.file)?))
    }

    fn read_all(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        let bytes = offset..offset.saturating_add(range.len() as u64);
        let local = self.access.medium == Medium::Local;
        // A direct read would first wait for the cached bytes to be written.
        let direct = local && !self.file.has_unwritten(bytes.clone());
        let (mut route, mut done) = (Route::new(direct), 0);
        while done < range.len() {
            let position = offset.saturating_add(done as u64);
            if local && position >= self.file.cached_size() {
                break;
            }
            match self.file.read(
                position,
                &mut buffer.0,
                range.start + done..range.end,
                route.transfer,
            ) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) => route.divert(error)?,
            }
        }
        // Some file systems serve direct reads from their cache.
        self.evict_clean(bytes);
        Ok(done)
    }

    fn write_all(
        &self,
        offset: u64,
        buffer: &Buffer,
        range: Range<usize>,
        mut route: Route,
    ) -> kernel::error::Result {
        let mut next = range.start;
        while next < range.end {
            let position = offset.saturating_add((next - range.start) as u64);
            match self.file.write(position, &buffer.0, next..range.end, route.transfer) {
                Ok(0) => return Err(EIO),
                Ok(count) => next += count,
                Err(error) => route.divert(error)?,
            }
        }
        Ok(())
    }
}

impl LowerFile for Piece {
    fn read(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        self.access.agent.act(|| self.read_all(offset, buffer, range))
    }

    fn write(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result {
        let direct = self.access.medium == Medium::Local && range.len() >= LEAST_DIRECT_WRITE;
        let whole = if direct { range.len() - range.len() % BLOCK_SIZE } else { 0 };
        let (blocks, rest) = (range.start..range.start + whole, range.start + whole..range.end);
        self.change(|_| {
            self.write_all(offset, buffer, blocks, Route::new(true))?;
            self.write_all(offset.saturating_add(whole as u64), buffer, rest, Route::new(false))
        })
    }

    fn size(&self) -> Result<u64> {
        match self.access.medium {
            Medium::Remote => self.access.agent.act(|| Ok(self.file.path().size()?)),
            Medium::Local | Medium::Memory => Ok(self.file.cached_size()),
        }
    }

    fn set_size(&self, size: u64) -> Result {
        self.change(|file| file.set_size(size))
    }

    fn allocate(&self, range: Range<u64>) -> Result {
        self.change(|file| file.allocate(range))
    }

    fn punch(&self, range: Range<u64>) -> Result {
        self.change(|file| file.punch(range))
    }

    fn sync(&self) -> Result {
        self.access.agent.act(|| {
            let synced = self.file.sync();
            self.check()?;
            match synced {
                Err(ENOMEM) => Err(Error::NoMemory),
                Err(error) => Err(self.report(error)),
                // A file system that has turned read-only syncs nothing, and says that all is well.
                Ok(()) => self.access.check_running().inspect(|()| self.evict_clean(WHOLE_FILE)),
            }
        })
    }

    fn check(&self) -> Result {
        self.loss().map_err(|loss| self.report(loss))
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.file.flush();
        if self.access.medium != Medium::Memory {
            self.file.evict_clean(WHOLE_FILE);
        }
    }
}
