// SPDX-License-Identifier: GPL-2.0

//! A file's dirty data. Clean data is in the kernel's page cache, and nowhere else.
//!
//! The kernel passes each write on at once, so that it can fail for lack of space as on ext4. The
//! bytes wait here until they fill whole stripes, and the file has its final name and size.

mod budget;
mod flusher;
mod folio;
mod losses;
mod read;
mod write;
mod writeback;

pub(crate) use budget::budget;
pub(crate) use flusher::Flusher;
pub(crate) use read::read;

use crate::inode::{Inode, Locked};
use folio::{Folio, LockedFolio};
use losses::Losses;
use parking_lot::Mutex;
use raif_core::error::{Error, Result};
use raif_core::format::record::mode;
use raif_core::frontend::{self, HeldCache, Inode as _, LockedFile, LockedFolio as _, PageCache};
use raif_core::level::BLOCK_SIZE;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use writeback::Share;

const BLOCK: u64 = BLOCK_SIZE as u64;
pub(crate) const WHOLE_FILE: Range<u64> = 0..u64::MAX;

pub(crate) struct Cache {
    /// The length that programs see.
    size: AtomicU64,
    /// By their first byte. Nobody waits for a folio while holding this.
    folios: Mutex<BTreeMap<u64, Folio>>,
    /// The memory that they take.
    bytes: AtomicUsize,
    /// Held for each pass of writeback, which ends with nothing in flight.
    pass: Mutex<()>,
    /// A folio has been dirtied since the last whole pass began.
    is_dirty: AtomicBool,
    pub(crate) losses: Mutex<Losses>,
}

impl Cache {
    pub(crate) fn new(size: u64) -> Self {
        Self {
            size: size.into(),
            folios: Mutex::default(),
            bytes: 0.into(),
            pass: Mutex::default(),
            is_dirty: false.into(),
            losses: Mutex::default(),
        }
    }

    /// Whether it has data that the volume has not been given. Writeback takes its folios away, but
    /// for the end of a file that is open.
    pub(crate) fn has_unwritten(&self) -> bool {
        self.is_dirty.load(SeqCst) || self.pass.is_locked()
    }

    /// The first folio that holds any of `bytes`.
    fn first_within(&self, bytes: Range<u64>) -> Option<Folio> {
        let folios = self.folios.lock();
        let before = folios.range(..=bytes.start).next_back().map(|(_, folio)| folio);
        let holding = before.filter(|folio| folio.bytes().end > bytes.start);
        let found = holding.or_else(|| folios.range(bytes.start..).next().map(|(_, folio)| folio));
        found.filter(|folio| folio.bytes().start < bytes.end && !bytes.is_empty()).cloned()
    }

    /// Locks each folio that holds any of `bytes` in turn.
    fn within(&self, mut bytes: Range<u64>) -> impl Iterator<Item = LockedFolio> + '_ {
        std::iter::from_fn(move || loop {
            // One that has gone meanwhile may have a successor in its place.
            if let Some(locked) = self.first_within(bytes.clone())?.lock() {
                bytes.start = locked.folio().bytes().end;
                return Some(locked);
            }
        })
    }
}

impl Inode {
    fn add_folio(&self, bytes: Range<u64>) -> LockedFolio {
        let locked = LockedFolio::new(bytes);
        let folio = locked.folio();
        self.cache.folios.lock().insert(folio.bytes().start, folio.clone());
        self.cache.bytes.fetch_add(folio.cost(), SeqCst);
        self.server.flusher.charge(folio.cost());
        locked
    }

    fn remove_folio(&self, locked: LockedFolio) {
        let folio = locked.folio();
        self.cache.folios.lock().remove(&folio.bytes().start);
        let left = self.cache.bytes.fetch_sub(folio.cost(), SeqCst) - folio.cost();
        self.server.flusher.release(folio.cost(), left);
        frontend::discard(self, locked.end());
    }

    /// Whether an inode that was just read still has its node's size and flags.
    pub(crate) fn is_as_stored(&self) -> bool {
        self.state().flags() == self.node().attributes().flags
            && (self.kind != mode::FILE || self.size() == self.node().usage().size)
    }

    /// Drops all that is cached, written or not. Nobody can reach the inode any more.
    pub(crate) fn drop_cache(&self) {
        if self.kind == mode::FILE {
            self.cache.within(WHOLE_FILE).for_each(|folio| self.remove_folio(folio));
            self.server.flusher.withdraw(self);
        }
    }

    /// Drops the end of the file, which writeback keeps for as long as it may be appended to.
    pub(crate) fn drop_clean_end(&self) {
        let last = self.size().saturating_sub(1);
        Held(self).forget(last..last + 1);
    }
}

impl PageCache for Inode {
    fn size(&self) -> u64 {
        self.cache.size.load(SeqCst)
    }

    fn write_back(&self, bytes: Range<u64>) -> Result {
        self.write_dirty(Share::Range(bytes))
    }

    fn write_back_all_of(&self, bytes: Range<u64>) -> Result {
        let written = self.write_back(bytes);
        written.and(self.cache.losses.lock().take_unheeded())
    }

    fn flush(&self) {
        self.server.flusher.hurry(self, Share::All);
    }

    fn flush_filesystem(&self) {
        self.server.inodes.wait_for_deleted();
        self.server.flusher.write_all();
    }

    fn wait_for_writeback(&self) {
        drop(self.cache.pass.lock());
    }

    fn report_lost_write(&self, error: Error) {
        self.cache.losses.lock().add(error, self.server.last_handle());
    }

    /// The kernel does not say, so a killed program waits for the end of its call.
    fn is_caller_dying(&self) -> bool {
        false
    }
}

impl LockedFile for Locked<'_> {
    /// Only the lock's holder adds folios.
    fn hold_cache(&self) -> impl HeldCache {
        Held(self.inode())
    }
}

struct Held<'a>(&'a Inode);

impl HeldCache for Held<'_> {
    fn set_size(&self, size: u64) {
        self.0.cache.size.store(size, SeqCst);
        self.remove(size..WHOLE_FILE.end);
    }

    fn remove(&self, bytes: Range<u64>) {
        for folio in self.0.cache.within(bytes.clone()) {
            let own = folio.folio().bytes();
            match own.start.max(bytes.start)..own.end.min(bytes.end) {
                overlap if overlap == own || folio.is_idle() => self.0.remove_folio(folio),
                overlap => folio.zero(overlap),
            }
        }
    }

    fn forget(&self, bytes: Range<u64>) {
        let idle = self.0.cache.within(bytes).filter(LockedFolio::is_idle);
        idle.for_each(|folio| self.0.remove_folio(folio));
    }
}
