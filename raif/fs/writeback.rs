// SPDX-License-Identifier: GPL-2.0

//! A pass of the kernel's writeback, as the core sees it.

use super::Raif;
use crate::frontend;
use crate::vfs::writeback::{DirtyFolio, Writeback, WritingFolio};
use core::ops::Range;

impl<'a> frontend::Pass for Writeback<'a, Raif> {
    type Folio = DirtyFolio<'a, Raif>;

    fn next(&mut self) -> Option<Self::Folio> {
        self.next()
    }

    fn may_stop(&self) -> bool {
        self.may_stop()
    }

    fn is_background(&self) -> bool {
        self.is_background()
    }

    fn resume_at(&mut self, position: u64) {
        self.resume_at(position);
    }
}

impl frontend::Folio for DirtyFolio<'_, Raif> {
    #[inline]
    fn bytes(&self) -> Range<u64> {
        (***self).bytes()
    }
}

impl frontend::DirtyFolio for DirtyFolio<'_, Raif> {
    type Writing = WritingFolio<Raif>;

    fn word(&self) -> u64 {
        (**self).word()
    }

    fn is_dirty_anywhere(&self) -> bool {
        self.is_dirty_anywhere()
    }

    fn start_writing(self, word: u64) -> Self::Writing {
        self.start_writing(word)
    }
}

impl frontend::Folio for WritingFolio<Raif> {
    #[inline]
    fn bytes(&self) -> Range<u64> {
        (**self).bytes()
    }
}

impl frontend::WritingFolio for WritingFolio<Raif> {
    fn inode(&self) -> &impl frontend::PageCache {
        self.inode()
    }

    #[inline]
    fn read(&self, position: u64, into: &mut [u8]) {
        self.read(position, into);
    }

    fn redirty(&self) {
        self.redirty();
    }
}
