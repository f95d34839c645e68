// SPDX-License-Identifier: GPL-2.0

//! An open file on a branch.

use super::branch::Access;
use crate::error::{Error, Result};
use crate::family::Medium;
use crate::lower::{Errno, LowerFile, RawFile, Transfer};
use crate::sys::{Arc, Buffer};
use crate::vfs::cache::WHOLE_FILE;
use crate::vfs::errno::ENOMEM;
use crate::vfs::lower::{self, ErrorMark, File};
use core::ops::Range;
use core::sync::atomic::{AtomicI32, AtomicU64, Ordering::SeqCst};

impl From<Transfer> for lower::Transfer {
    fn from(transfer: Transfer) -> Self {
        match transfer {
            Transfer::Buffered => Self::Buffered,
            Transfer::Direct => Self::Direct,
        }
    }
}

/// A range with every folio that can hold some of `bytes`, or the whole file if that is empty.
fn around(bytes: Range<u64>) -> Range<u64> {
    const LARGEST_FOLIO: u64 = 2 << 20;
    if bytes.is_empty() {
        return WHOLE_FILE;
    }
    bytes.start - bytes.start % LARGEST_FOLIO..bytes.end.saturating_add(LARGEST_FOLIO)
}

pub(super) struct Piece {
    file: File,
    writable: bool,
    access: Arc<Access>,
    /// Where its failed writes begin to count.
    errors: ErrorMark,
    /// The errno of the first loss that it has reported, or 0.
    reported: AtomicI32,
    /// The start and end of what it has written since its last sync.
    written: [AtomicU64; 2],
}

impl Piece {
    pub(super) fn new(file: File, writable: bool, access: Arc<Access>) -> Self {
        let errors = file.path().error_mark();
        Self {
            file,
            writable,
            access,
            errors,
            reported: 0.into(),
            written: [u64::MAX.into(), 0.into()],
        }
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

    fn change<E: Into<Error>>(&self, change: impl FnOnce(&File) -> Result<(), E>) -> Result {
        // An open file goes on taking writes when its file system is forced read-only.
        if !self.writable || self.access.mount.is_read_only() {
            return Err(Error::ReadOnly);
        }
        self.access.agent.act(|| change(&self.file).map_err(Into::into))
    }
}

impl RawFile for Piece {
    fn medium(&self) -> Medium {
        self.access.medium
    }

    fn read_some(
        &self,
        offset: u64,
        buffer: &mut Buffer,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize, Errno> {
        Ok(self.file.read(offset, &mut buffer.0, range, transfer.into())?)
    }

    fn write_some(
        &self,
        offset: u64,
        buffer: &Buffer,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize, Errno> {
        let ([start, end], length) = (&self.written, range.len() as u64);
        let written = self.file.write(offset, &buffer.0, range, transfer.into());
        // Some file systems send a direct write through their cache too.
        start.fetch_min(offset, SeqCst);
        end.fetch_max(offset.saturating_add(length), SeqCst);
        Ok(written?)
    }

    fn cached_size(&self) -> u64 {
        self.file.cached_size()
    }

    fn has_unwritten(&self, bytes: Range<u64>) -> bool {
        self.file.has_unwritten(bytes)
    }

    fn evict_clean(&self, bytes: Range<u64>) {
        self.file.evict_clean(bytes);
    }
}

impl LowerFile for Piece {
    fn read(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        self.access.agent.act(|| self.read_all(offset, buffer, range))
    }

    fn write(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result {
        self.change(|_| self.write_all(offset, buffer, range))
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
            // Searching all of a stage for a few pages would cost more than writing them.
            let [start, end] = &self.written;
            let written = start.swap(u64::MAX, SeqCst)..end.swap(0, SeqCst);
            let synced = self.file.sync();
            self.check()?;
            match synced {
                Err(ENOMEM) => Err(Error::NoMemory),
                Err(error) => Err(self.report(error)),
                // A file system that has turned read-only syncs nothing, and says that all is well.
                Ok(()) => {
                    self.access.check_running().inspect(|()| self.drop_copies(around(written)))
                }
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
        self.drop_copies(WHOLE_FILE);
    }
}
