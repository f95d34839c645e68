// SPDX-License-Identifier: GPL-2.0

//! The kernel's page cache, as the core sees it.

use super::{Inode, Locked, Raif};
use crate::error::{self, Error};
use crate::frontend;
use crate::vfs::cache::{HeldCache, Operations};
use crate::vfs::errno::ENOSPC;
use crate::vfs::folio::{LockedFolio, Reading};
use crate::vfs::world::caller_is_dying;
use crate::vfs::writeback::Writeback;
use core::ops::Range;
use kernel::error::Result;

impl Operations for Raif {
    const MAX_FOLIO_SIZE: usize = frontend::MAX_FOLIO_SIZE;

    fn read_folios(reading: Reading<Self>) -> Result {
        Ok(frontend::read_folios(reading)?)
    }

    fn stream_window(inode: &Inode) -> u64 {
        frontend::stream_window(inode)
    }

    fn begin_write(inode: &Inode, folio: &LockedFolio, bytes: Range<u64>) -> Result {
        Ok(frontend::begin_write(inode, folio, bytes)?)
    }

    fn end_write(inode: &Inode, folio: &LockedFolio, bytes: Range<u64>, reached: u64) -> u64 {
        frontend::end_write(inode, folio, bytes, reached)
    }

    #[inline]
    fn reclaim_space_for(inode: &Inode, operation: impl FnMut() -> Result) -> Result {
        frontend::reclaim_space_for(inode, ENOSPC, operation)
    }

    #[inline]
    fn written(inode: &Inode, bytes: Range<u64>) {
        if let Some(due) = frontend::due_behind(inode, bytes) {
            inode.with_dirty_folios(due.clone(), |pass| frontend::write_behind(inode, due, pass));
        }
    }

    fn discard(inode: &Inode, word: u64) {
        frontend::discard(inode, word);
    }

    fn write_folios<'a>(inode: &'a Inode, pass: &mut Writeback<'a, Self>) -> Result {
        Ok(frontend::write_folios(inode, pass)?)
    }
}

impl frontend::PageCache for Inode {
    #[inline]
    fn size(&self) -> u64 {
        self.size()
    }

    fn write_back(&self, bytes: Range<u64>) -> error::Result {
        Ok(self.write_back(bytes)?)
    }

    fn write_back_all_of(&self, bytes: Range<u64>) -> error::Result {
        Ok(self.write_back_all_of(bytes)?)
    }

    fn flush(&self) {
        self.flush();
    }

    fn flush_filesystem(&self) {
        self.flush_filesystem();
    }

    fn wait_for_writeback(&self) {
        self.wait_for_writeback();
    }

    fn report_lost_write(&self, error: Error) {
        self.report_lost_write(error.into());
    }

    fn is_caller_dying(&self) -> bool {
        caller_is_dying()
    }
}

impl frontend::LockedFile for Locked<'_> {
    fn hold_cache(&self) -> impl frontend::HeldCache {
        self.hold_cache()
    }
}

impl frontend::HeldCache for HeldCache<'_, Raif> {
    fn set_size(&self, size: u64) {
        self.set_size(size);
    }

    fn remove(&self, bytes: Range<u64>) {
        self.remove(bytes);
    }

    fn forget(&self, bytes: Range<u64>) {
        self.forget(bytes);
    }
}

impl frontend::Folio for LockedFolio {
    #[inline]
    fn bytes(&self) -> Range<u64> {
        (**self).bytes()
    }
}

impl frontend::LockedFolio for LockedFolio {
    #[inline]
    fn is_uptodate(&self) -> bool {
        self.is_uptodate()
    }

    #[inline]
    fn word(&self) -> u64 {
        self.word()
    }

    #[inline]
    fn write(&self, position: u64, bytes: &[u8]) {
        self.write(position, bytes);
    }

    #[inline]
    fn zero(&self, bytes: Range<u64>) {
        self.zero(bytes);
    }
}

impl frontend::Reading for Reading<Raif> {
    fn inode(&self) -> &impl frontend::Inode {
        self.inode()
    }

    fn bytes(&self) -> Range<u64> {
        self.bytes()
    }

    #[inline]
    fn fill(&self, bytes: Range<u64>, data: Option<&[u8]>) {
        self.fill(bytes, data);
    }
}
