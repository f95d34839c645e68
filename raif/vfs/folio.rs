// SPDX-License-Identifier: GPL-2.0

//! Folios of the page cache, in the states in which a file system holds them.
//!
//! Their bytes are only ever copied, never lent, because a task that maps them can change them at
//! any time.

use super::inode::Inode;
use super::memory::{Array, NOFS};
use super::{c, Types};
use core::cell::Cell;
use core::ops::{Deref, Range};
use core::ptr::{self, NonNull};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// Copies into or out of a folio. The kernel's routine for whole pages beats its `memcpy` on
/// processors that have no fast `rep movsb`.
///
/// # Safety
///
/// As for [`ptr::copy_nonoverlapping`].
#[inline]
pub(super) unsafe fn copy(from: *const u8, to: *mut u8, length: usize) {
    // SAFETY: By the caller's promise. `from` is only read.
    unsafe {
        if length == PAGE_SIZE && (from.addr() | to.addr()) % PAGE_SIZE == 0 {
            c::shim_copy_page(to.cast(), from.cast_mut().cast());
        } else {
            ptr::copy_nonoverlapping(from, to, length);
        }
    }
}

/// # Invariants
///
/// The folio is locked or under writeback on its owner's behalf, so it stays in its mapping and
/// keeps its size. `start`, `position` and `size` describe it.
pub(crate) struct Folio {
    pub(super) raw: *mut c::folio,
    start: *mut u8,
    position: u64,
    size: usize,
}

impl Folio {
    /// # Safety
    ///
    /// The invariants must hold while the value is used.
    #[inline]
    pub(super) unsafe fn from_raw(raw: *mut c::folio) -> Self {
        // SAFETY: By the caller's promise.
        unsafe {
            let (start, size) = (c::shim_folio_address(raw).cast(), c::shim_folio_size(raw));
            Self { raw, start, position: c::shim_folio_pos(raw) as u64, size }
        }
    }

    /// The part of the file that it holds.
    #[inline]
    pub(crate) fn bytes(&self) -> Range<u64> {
        self.position..self.position + self.size as u64
    }

    /// The address of `length` bytes at `position` in the file, if they all lie in the folio.
    #[inline]
    pub(super) fn address(&self, position: u64, length: usize) -> Option<*mut u8> {
        let offset = position.checked_sub(self.position)? as usize;
        (offset.checked_add(length)? <= self.size).then(|| self.start.wrapping_add(offset))
    }
}

/// A folio whose lock is held.
///
/// Besides the dirty flag it has a word for the file system, and a mark that says that it was
/// dirtied where the file system had no say, and so perhaps anywhere.
pub(crate) struct LockedFolio(pub(super) Folio);

impl Deref for LockedFolio {
    type Target = Folio;

    #[inline]
    fn deref(&self) -> &Folio {
        &self.0
    }
}

impl LockedFolio {
    /// # Safety
    ///
    /// The folio must be in a mapping of ours, and stay locked while the value is used.
    #[inline]
    pub(super) unsafe fn from_raw(raw: *mut c::folio) -> Self {
        // SAFETY: By the caller's promise.
        Self(unsafe { Folio::from_raw(raw) })
    }

    /// Copies `bytes` to `position` in the file, unless they lie outside the folio.
    #[inline]
    pub(crate) fn write(&self, position: u64, bytes: &[u8]) {
        if let Some(address) = self.address(position, bytes.len()) {
            // SAFETY: The address has room, and no reference points into a folio.
            unsafe { copy(bytes.as_ptr(), address, bytes.len()) };
        }
    }

    /// Zeroes `bytes` of the file, unless they lie outside the folio.
    #[inline]
    pub(crate) fn zero(&self, bytes: Range<u64>) {
        let length = bytes.end.saturating_sub(bytes.start) as usize;
        if let Some(address) = self.address(bytes.start, length) {
            // SAFETY: As for `write`.
            unsafe { address.write_bytes(0, length) };
        }
    }

    #[inline]
    pub(crate) fn is_uptodate(&self) -> bool {
        // SAFETY: By the invariants.
        unsafe { c::shim_folio_test_uptodate(self.raw) }
    }

    /// The file system's word, which starts as 0. While it is not 0, the folio is neither split
    /// nor reclaimed.
    #[inline]
    pub(crate) fn word(&self) -> u64 {
        // SAFETY: The lock guards it.
        unsafe { c::shim_folio_get_private(self.raw) }.addr() as u64
    }

    pub(crate) fn set_word(&self, word: u64) {
        let private = ptr::without_provenance_mut(word as usize);
        // SAFETY: The lock guards it, and it is attached exactly while it is not 0.
        unsafe {
            match (self.word(), word) {
                (0, 0) => {}
                (0, _) => c::shim_folio_attach_private(self.raw, private),
                (_, 0) => _ = c::shim_folio_detach_private(self.raw),
                _ => _ = c::shim_folio_change_private(self.raw, private),
            }
        }
    }

    /// Declares the folio up to date and dirty, with `word` to say where.
    ///
    /// # Safety
    ///
    /// `mapping` must be the folio's.
    pub(super) unsafe fn mark_dirty(&self, mapping: *mut c::address_space, word: u64) {
        // SAFETY: By the invariants and the caller's promise.
        unsafe {
            // A dirty folio that is split leaves dirty parts with neither word nor mark.
            if self.word() == 0 && c::shim_folio_test_dirty(self.raw) {
                c::shim_folio_set_checked(self.raw);
            }
            self.set_word(word);
            c::shim_folio_mark_uptodate(self.raw);
            c::filemap_dirty_folio(mapping, self.raw);
        }
    }
}

/// Folios are filled in parts of this many bytes.
const FILL_UNIT: usize = 4096;

/// Consecutive folios that are to be read. It may be sent to another thread.
///
/// Dropping it unlocks them, and those that were filled completely become up to date.
///
/// # Invariants
///
/// It owns the locks of its folios, which belong to `inode`. Once it leaves this module it has at
/// least one, and that keeps the inode from eviction.
pub(crate) struct Reading<T> {
    inode: NonNull<Inode<T>>,
    /// Each with a bit for every `FILL_UNIT` that has been set.
    folios: Array<(LockedFolio, Cell<u64>)>,
}

// SAFETY: Any thread may end the read of a folio, and inodes are shared between threads.
unsafe impl<T: Types> Send for Reading<T> {}

fn is_full((folio, filled): &(LockedFolio, Cell<u64>)) -> bool {
    filled.get().count_ones() as usize * FILL_UNIT == folio.size
}

impl<T: Types> Reading<T> {
    /// Takes folios from `next` while it has some and there is memory. Fails only if it took none.
    ///
    /// # Safety
    ///
    /// `next` must give consecutive folios of `inode` that are not up to date, with their locks.
    pub(super) unsafe fn gather(
        inode: &Inode<T>,
        mut next: impl FnMut() -> Option<NonNull<c::folio>>,
    ) -> Result<Self> {
        let mut folios = Array::new();
        while let Some(folio) = folios.reserve(1, NOFS).ok().and_then(|()| next()) {
            // SAFETY: By the caller's promise.
            let folio = unsafe { LockedFolio::from_raw(folio.as_ptr()) };
            let _ = folios.push_within_capacity((folio, Cell::new(0)));
        }
        (!folios.is_empty()).then(|| Self { inode: inode.into(), folios }).ok_or(ENOMEM)
    }

    pub(crate) fn inode(&self) -> &Inode<T> {
        // SAFETY: By the invariants.
        unsafe { self.inode.as_ref() }
    }

    /// The part of the file that is wanted, from the first folio that is not yet full.
    pub(crate) fn bytes(&self) -> Range<u64> {
        let ends = self.folios.iter().find(|entry| !is_full(entry)).zip(self.folios.last());
        ends.map_or(0..0, |(first, last)| first.0.bytes().start..last.0.bytes().end)
    }

    /// Sets `bytes` of the file, which are one aligned `FILL_UNIT`, to `data` or zeros.
    pub(crate) fn fill(&self, bytes: Range<u64>, data: Option<&[u8]>) {
        let index = self.folios.partition_point(|(folio, _)| folio.bytes().end <= bytes.start);
        let Some((folio, filled)) = self.folios.get(index) else { return };
        let Some(offset) = bytes.start.checked_sub(folio.position) else { return };
        let is_unit =
            offset as usize % FILL_UNIT == 0 && bytes.end == bytes.start + FILL_UNIT as u64;
        match data {
            _ if !is_unit => return,
            Some(data) if data.len() != FILL_UNIT => return,
            Some(data) => folio.write(bytes.start, data),
            None => folio.zero(bytes),
        }
        let bit = 1u64.checked_shl((offset as usize / FILL_UNIT) as u32);
        filled.set(filled.get() | bit.unwrap_or(0));
    }
}

impl<T> Drop for Reading<T> {
    fn drop(&mut self) {
        for entry @ (folio, _) in &self.folios {
            // SAFETY: This owns the lock, and the folio is not used again.
            unsafe {
                c::shim_flush_dcache_folio(folio.raw);
                c::folio_end_read(folio.raw, is_full(entry));
            }
        }
    }
}
