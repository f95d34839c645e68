// SPDX-License-Identifier: GPL-2.0

//! A pass of writeback over one file, as the core sees it.

use super::folio::{Folio, LockedFolio, Snapshot};
use super::{BLOCK, WHOLE_FILE};
use crate::inode::Inode;
use raif_core::error::{Error, Result};
use raif_core::frontend::{self, LockedFolio as _, PageCache, MAX_FOLIO_SIZE};
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::Arc;
use std::time::Duration;

const WAIT_FOR_MEMORY: Duration = Duration::from_millis(20);

/// How much of a file's dirty data a pass writes.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Share {
    All,
    /// All but the last stripe or two, which a program is still filling.
    WholeStripes,
    Range(Range<u64>),
}

impl Inode {
    pub(super) fn mark_dirty(&self) {
        if !self.cache.is_dirty.swap(true, SeqCst) {
            self.server.flusher.enqueue(self);
        }
    }

    pub(super) fn write_dirty(&self, share: Share) -> Result {
        let Some(inode) = self.share() else { return Ok(()) };
        let turn = self.cache.pass.lock();
        let is_whole = share == Share::All || share == Share::Range(WHOLE_FILE);
        if is_whole {
            // It stays queued until the pass has ended, so that a sync waits for that.
            self.cache.is_dirty.store(false, SeqCst);
        }
        let outcome = loop {
            match frontend::write_folios(self, &mut Pass::new(&inode, &share)) {
                Err(Error::NoMemory) => std::thread::sleep(WAIT_FOR_MEMORY),
                outcome => break outcome,
            }
        };
        if is_whole {
            self.server.flusher.note_written(self);
        }
        drop(turn);
        // The kernel may have forgotten it meanwhile.
        self.server.inodes.forget(self.number(), 0);
        outcome
    }
}

struct Pass<'a> {
    inode: &'a Arc<Inode>,
    /// What is still to be looked at.
    left: Range<u64>,
    /// Once it has come this far, it ends with the stripe.
    enough: u64,
}

impl<'a> Pass<'a> {
    fn new(inode: &'a Arc<Inode>, share: &Share) -> Self {
        // It must not chase a program that goes on appending.
        let size = inode.size();
        let end = inode.cache.folios.lock().last_key_value().map_or(0, |last| last.1.bytes().end);
        let (left, enough) = match share {
            Share::All => (0..end, u64::MAX),
            Share::Range(bytes) => (bytes.start..bytes.end.min(end), u64::MAX),
            Share::WholeStripes => {
                let stripe = inode.node().stripe_blocks(size).unwrap_or(1) * BLOCK;
                (0..end, size.saturating_sub(stripe + MAX_FOLIO_SIZE as u64))
            }
        };
        Self { inode, left, enough }
    }
}

impl<'a> frontend::Pass for Pass<'a> {
    type Folio = DirtyFolio<'a>;

    fn next(&mut self) -> Option<Self::Folio> {
        let folio = self.inode.cache.within(self.left.clone()).find(LockedFolio::is_dirty)?;
        self.left.start = folio.folio().bytes().end;
        Some(DirtyFolio(self.inode, folio))
    }

    fn may_stop(&self) -> bool {
        self.left.start >= self.enough
    }

    /// Each file is written on a thread of its own, so none waits for another's branches.
    fn is_background(&self) -> bool {
        false
    }

    fn resume_at(&mut self, _position: u64) {}
}

struct DirtyFolio<'a>(&'a Arc<Inode>, LockedFolio);

impl frontend::Folio for DirtyFolio<'_> {
    fn bytes(&self) -> Range<u64> {
        self.1.folio().bytes()
    }
}

impl frontend::DirtyFolio for DirtyFolio<'_> {
    type Writing = WritingFolio;

    fn word(&self) -> u64 {
        self.1.word()
    }

    fn is_dirty_anywhere(&self) -> bool {
        self.1.is_dirty_anywhere()
    }

    fn start_writing(self, word: u64) -> WritingFolio {
        let Self(inode, folio) = self;
        folio.start_writing(word);
        WritingFolio { data: folio.snapshot(), folio: folio.folio().clone(), inode: inode.clone() }
    }
}

struct WritingFolio {
    data: Snapshot,
    folio: Folio,
    inode: Arc<Inode>,
}

impl frontend::Folio for WritingFolio {
    fn bytes(&self) -> Range<u64> {
        self.folio.bytes()
    }
}

impl frontend::WritingFolio for WritingFolio {
    fn inode(&self) -> &impl PageCache {
        &*self.inode
    }

    fn read(&self, position: u64, into: &mut [u8]) {
        into.copy_from_slice(self.data.get(position..position + into.len() as u64));
    }

    fn redirty(&self) {
        self.folio.lock().inspect(LockedFolio::redirty);
    }
}

impl Drop for WritingFolio {
    fn drop(&mut self) {
        let Some(folio) = self.folio.lock() else { return };
        folio.end_writing();
        // Else each append after an fsync would have to read the last block from its disk.
        let (Range { start, end }, size) = (self.folio.bytes(), self.inode.size());
        let is_open_end = end - start == BLOCK
            && (start + 1..end).contains(&size)
            && self.inode.writers.load(Relaxed) > 0
            && self.inode.cache.losses.lock().is_empty();
        if folio.is_idle() && !is_open_end {
            self.inode.remove_folio(folio);
        }
    }
}
