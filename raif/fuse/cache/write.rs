// SPDX-License-Identifier: GPL-2.0

//! Taking a write into the cache.

use super::folio::LockedFolio;
use super::BLOCK;
use crate::inode::Locked;
use raif_core::error::{Error, Result};
use raif_core::frontend::{self, LockedFolio as _, MAX_FOLIO_SIZE};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

impl Locked<'_> {
    /// Gives how much of `data` was taken, unless that is nothing.
    pub(crate) fn write(&self, position: u64, data: &[u8]) -> Result<usize> {
        let mut done = 0;
        while done < data.len() {
            let attempt = || self.write_to_folio(position + done as u64, &data[done..]);
            match frontend::reclaim_space_for(self.inode(), Error::NoSpace, attempt) {
                Ok(count) => done += count,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// The folio that holds the first of `bytes`, or a new one for as many of them as can be.
    fn folio_for(&self, bytes: Range<u64>) -> LockedFolio {
        let start = bytes.start - bytes.start % BLOCK;
        let end = bytes.end.next_multiple_of(BLOCK).min(start + MAX_FOLIO_SIZE as u64);
        match self.cache.within(start..end).next() {
            Some(first) if first.folio().bytes().start <= start => first,
            later => self.add_folio(start..later.map_or(end, |it| it.folio().bytes().start)),
        }
    }

    fn write_to_folio(&self, position: u64, data: &[u8]) -> Result<usize> {
        let (inode, wanted) = (self.inode(), position..position + data.len() as u64);
        let folio = self.folio_for(wanted.clone());
        let bytes = position..wanted.end.min(folio.folio().bytes().end);
        if let Err(error) = frontend::begin_write(inode, &folio, bytes.clone()) {
            if folio.is_idle() {
                self.remove_folio(folio);
            }
            return Err(error);
        }
        let count = (bytes.end - bytes.start) as usize;
        folio.write(position, &data[..count]);
        folio.set_word(frontend::end_write(inode, &folio, bytes.clone(), bytes.end));
        // Writeback leaves out what lies beyond the size, so that must rise under the folio's lock.
        self.cache.size.fetch_max(bytes.end, SeqCst);
        drop(folio);
        self.mark_dirty();
        Ok(count)
    }
}
