// SPDX-License-Identifier: GPL-2.0

//! An open file of RAIF's, whose writes are in its branch's custody.

use super::custody::Custody;
use crate::error::{Error, Result};
use crate::format::paths::BranchFile;
use crate::invariant::InBounds;
use crate::level::BLOCK_SIZE;
use crate::lower::{LowerFile, Open};
use crate::sys::{Arc, Buffer};
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

pub(super) struct GuardedFile {
    which: BranchFile,
    file: Arc<dyn LowerFile>,
    /// The branch's count of those from before the file was opened.
    renewals: u64,
    custody: Arc<Custody>,
}

impl GuardedFile {
    pub(super) fn open(
        which: BranchFile,
        custody: &Arc<Custody>,
        open: impl FnOnce() -> Result<Arc<dyn LowerFile>>,
    ) -> Result<Self> {
        let renewals = custody.renewals.load(SeqCst);
        Ok(Self { which, file: open()?, renewals, custody: custody.clone() })
    }

    /// Whether the handle has had no error, and still leads to the file.
    pub(super) fn is_sound(&self) -> bool {
        self.file.check().is_ok() && self.renewals == self.custody.renewals.load(SeqCst)
    }

    /// A sound handle that nothing guards.
    pub(super) fn bare(&self) -> Result<Arc<dyn LowerFile>> {
        if self.is_sound() {
            return Ok(self.file.clone());
        }
        self.custody.lower.open(self.which.path()?.as_bytes(), Open::Existing)
    }
}

impl LowerFile for GuardedFile {
    fn read(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        let bytes = offset..offset.saturating_add(range.len() as u64);
        let defects = &self.custody.defects;
        // The disk has older bytes there, if any. A reader goes block by block after a failure.
        if defects.has_stuck_in(self.which, &bytes) {
            let block = Some(buffer.span_mut(range)?).filter(|block| block.len() == BLOCK_SIZE);
            return block
                .and_then(|block| defects.rescue(self.which, offset, block))
                .ok_or(Error::Io);
        }
        let outcome = self.bare()?.read(offset, buffer, range);
        if outcome == Err(Error::Io) {
            defects.note_unreadable(self.which, bytes);
        }
        outcome
    }

    fn write(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result {
        self.custody.write(self.which, &|| self.bare(), offset, buffer, range)
    }

    fn size(&self) -> Result<u64> {
        self.bare()?.size()
    }

    fn set_size(&self, size: u64) -> Result {
        self.custody.overrule(self.which, size..u64::MAX, &|| self.bare()?.set_size(size))
    }

    fn allocate(&self, range: Range<u64>) -> Result {
        self.bare()?.allocate(range)
    }

    fn punch(&self, range: Range<u64>) -> Result {
        self.custody.overrule(self.which, range.clone(), &|| self.bare()?.punch(range.clone()))
    }

    fn sync(&self) -> Result {
        self.custody.sync(self.which, &|| self.bare())
    }
}
