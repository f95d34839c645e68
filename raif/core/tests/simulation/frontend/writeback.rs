// SPDX-License-Identifier: GPL-2.0

//! The passes of the simulated page cache's writeback.

use super::cache::Folio;
use super::system::File;
use crate::disk::BLOCK;
use raif_core::error::Result;
use raif_core::frontend::{self, DirtyFolio, PageCache, WritingFolio};
use std::ops::Range;
use std::sync::Arc;

struct Pass {
    file: Arc<File>,
    folios: std::vec::IntoIter<Folio>,
    /// The blocks that a background pass has still to write.
    budget: Option<u64>,
}

impl frontend::Pass for Pass {
    type Folio = Taken<false>;

    fn next(&mut self) -> Option<Taken<false>> {
        let folio = self.folios.find(|folio| folio.page().is_dirty)?;
        let blocks = (folio.0.end - folio.0.start) / BLOCK;
        self.budget = self.budget.map(|left| left.saturating_sub(blocks));
        Some(Taken(self.file.clone(), folio))
    }

    fn may_stop(&self) -> bool {
        self.budget == Some(0)
    }

    fn is_background(&self) -> bool {
        self.budget.is_some()
    }

    fn resume_at(&mut self, position: u64) {
        self.file.cache().resume_at = position;
    }
}

struct Taken<const IS_UNDER_WRITEBACK: bool>(Arc<File>, Folio);

impl<const IS_UNDER_WRITEBACK: bool> frontend::Folio for Taken<IS_UNDER_WRITEBACK> {
    fn bytes(&self) -> Range<u64> {
        self.1.bytes()
    }
}

impl DirtyFolio for Taken<false> {
    type Writing = Taken<true>;

    fn word(&self) -> u64 {
        self.1.page().word
    }

    fn is_dirty_anywhere(&self) -> bool {
        self.word() == 0 || self.1.page().is_dirty_anywhere
    }

    fn start_writing(self, word: u64) -> Taken<true> {
        let Self(file, folio) = &self;
        let (page, cache) = (&mut *folio.page(), &mut *file.cache());
        assert!(!std::mem::replace(&mut page.is_under_writeback, true));
        (page.word, page.is_dirty) = (word, word != 0);
        page.is_dirty_anywhere &= word != 0;
        cache.writing += page.data.len() as u64;
        cache.most_writing = cache.most_writing.max(cache.writing);
        Taken(file.clone(), folio.clone())
    }
}

impl WritingFolio for Taken<true> {
    fn inode(&self) -> &impl PageCache {
        &*self.0
    }

    fn read(&self, position: u64, into: &mut [u8]) {
        let offsets = self.1.offsets(position..position + into.len() as u64);
        into.copy_from_slice(&self.1.page().data[offsets]);
    }

    fn redirty(&self) {
        let page = &mut *self.1.page();
        (page.is_dirty, page.is_dirty_anywhere) = (true, true);
    }
}

impl<const IS_UNDER_WRITEBACK: bool> Drop for Taken<IS_UNDER_WRITEBACK> {
    fn drop(&mut self) {
        if IS_UNDER_WRITEBACK && !std::thread::panicking() {
            let page = &mut *self.1.page();
            page.is_under_writeback = false;
            self.0.cache().writing -= page.data.len() as u64;
        }
    }
}

impl File {
    fn pass_over(&self, bytes: &Range<u64>, budget: Option<u64>) -> Pass {
        let mut folios = self.cache().within(bytes);
        folios.retain(|folio| folio.page().is_dirty);
        Pass { file: self.share(), folios: folios.into_iter(), budget }
    }

    fn pass(&self, bytes: Range<u64>, budget: Option<u64>) -> Result {
        let mut pass = self.pass_over(&bytes, budget);
        if pass.folios.len() == 0 {
            return Ok(());
        }
        frontend::write_folios(self, &mut pass)
    }

    pub fn write_behind(&self, bytes: Range<u64>) {
        frontend::write_behind(self, bytes.clone(), &mut self.pass_over(&bytes, None));
    }

    pub fn write_dirty(&self, bytes: Range<u64>) -> Result {
        self.pass(bytes, None)
    }

    /// A turn of the flusher, which asks for so many blocks.
    pub fn write_in_background(&self, blocks: u64) -> Result {
        let from = std::mem::take(&mut self.cache().resume_at);
        self.pass(from..u64::MAX, Some(blocks))
    }
}
