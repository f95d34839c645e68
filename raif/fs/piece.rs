// SPDX-License-Identifier: GPL-2.0

//! An open file on a branch, used so that the lower page cache keeps no second copy of it.

use super::branch::Access;
use crate::error::{Error, Result};
use crate::level::BLOCK_SIZE;
use crate::lower::LowerFile;
use crate::sys::{Arc, Buffer};
use crate::vfs::cache::WHOLE_FILE;
use crate::vfs::errno::EINVAL;
use crate::vfs::lower::{File, Medium, Transfer};
use core::ops::Range;

/// Smaller writes go to the lower cache, where those of many files can merge.
const LEAST_DIRECT_WRITE: usize = 64 << 10;

pub(super) struct Piece {
    file: File,
    writable: bool,
    access: Arc<Access>,
}

impl Piece {
    pub(super) fn new(file: File, writable: bool, access: Arc<Access>) -> Self {
        Self { file, writable, access }
    }

    fn evict_clean(&self, bytes: Range<u64>) {
        if self.access.medium != Medium::Memory {
            self.file.evict_clean(bytes);
        }
    }

    fn change(&self, change: impl FnOnce(&File) -> kernel::error::Result) -> Result {
        if !self.writable {
            return Err(Error::ReadOnly);
        }
        self.access.agent.act(|| Ok(change(&self.file)?))
    }

    fn read_all(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        let bytes = offset..offset.saturating_add(range.len() as u64);
        let local = self.access.medium == Medium::Local;
        // A direct read would first wait for the cached bytes to be written.
        let direct = local && !self.file.has_unwritten(bytes.clone());
        let mut transfer = if direct { Transfer::Direct } else { Transfer::Buffered };
        let mut done = 0;
        while done < range.len() {
            let position = offset.saturating_add(done as u64);
            if local && position >= self.file.cached_size() {
                break;
            }
            match self.file.read(position, &mut buffer.0, range.start + done..range.end, transfer) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(EINVAL) if transfer == Transfer::Direct => transfer = Transfer::Buffered,
                Err(error) => return Err(error.into()),
            }
        }
        // Some file systems serve direct reads from their cache.
        self.evict_clean(bytes);
        Ok(done)
    }
}

impl LowerFile for Piece {
    fn read(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        self.access.agent.act(|| self.read_all(offset, buffer, range))
    }

    fn write(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result {
        let direct = self.access.medium == Medium::Local && range.len() >= LEAST_DIRECT_WRITE;
        let mut direct_end = if direct { range.end - range.len() % BLOCK_SIZE } else { 0 };
        self.change(|file| {
            let mut next = range.start;
            while next < range.end {
                let (end, transfer) = match next < direct_end {
                    true => (direct_end, Transfer::Direct),
                    false => (range.end, Transfer::Buffered),
                };
                let position = offset.saturating_add((next - range.start) as u64);
                match file.write(position, &buffer.0, next..end, transfer) {
                    Ok(0) => return Err(Error::Io.into()),
                    Ok(count) => next += count,
                    Err(EINVAL) if transfer == Transfer::Direct => direct_end = 0,
                    Err(error) => return Err(error),
                }
            }
            Ok(())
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
            self.file.sync()?;
            self.evict_clean(WHOLE_FILE);
            // An inode that was evicted forgets its errors, but its super block does not.
            Ok(self.access.mount.check_writeback()?)
        })
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.evict_clean(WHOLE_FILE);
    }
}
