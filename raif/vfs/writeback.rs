// SPDX-License-Identifier: GPL-2.0

//! One pass over a file's dirty folios.

use super::folio::{copy, Folio, LockedFolio};
use super::inode::Inode;
use super::{c, to_offset, Types};
use core::mem::ManuallyDrop;
use core::ops::{Deref, Range};
use core::ptr::{self, NonNull};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// Gives the dirty folios of a range, in order.
///
/// # Invariants
///
/// `control` belongs to a running `writepages` on `mapping`. `current` is what `writeback_iter`
/// gave last, and `control` holds a reference to it.
pub(crate) struct Writeback<'a, T> {
    mapping: *mut c::address_space,
    control: *mut c::writeback_control,
    current: *mut c::folio,
    finished: bool,
    /// The pages left to write. `writeback_iter` never sees it, so that it does not stop by itself.
    budget: isize,
    inode: &'a Inode<T>,
}

impl<'a, T: Types> Writeback<'a, T> {
    /// # Safety
    ///
    /// `control` must belong to a `writepages` on `inode` that runs for `'a`.
    pub(super) unsafe fn new(inode: &'a Inode<T>, control: *mut c::writeback_control) -> Self {
        // SAFETY: By the caller's promise.
        let budget = unsafe { ptr::replace(&raw mut (*control).nr_to_write, isize::MAX) };
        let (mapping, current) = (inode.mapping(), ptr::null_mut());
        Self { mapping, control, current, finished: false, budget, inode }
    }

    pub(crate) fn next(&mut self) -> Option<DirtyFolio<'a, T>> {
        if !self.finished {
            let Self { mapping, control, current, .. } = *self;
            // SAFETY: By the invariants.
            let next = unsafe { c::writeback_iter(mapping, control, current, &mut 0) };
            (self.current, self.finished) = (next, next.is_null());
        }
        if self.finished {
            return None;
        }
        // SAFETY: It comes locked, and the value owns that lock.
        let folio = unsafe { LockedFolio::from_raw(self.current) };
        let bytes = folio.bytes();
        self.budget -= (bytes.end - bytes.start) as isize / PAGE_SIZE as isize;
        Some(DirtyFolio { folio, mapping: self.mapping, inode: self.inode })
    }

    /// Whether the pass has done what was asked, and may leave the rest dirty.
    pub(crate) fn may_stop(&self) -> bool {
        // SAFETY: By the invariants.
        let mode = unsafe { (*self.control).sync_mode };
        self.budget <= 0 && mode == c::writeback_sync_modes_WB_SYNC_NONE
    }

    /// Whether this is the kernel's flusher, which serves all files in turn, and nobody has asked
    /// for this one. It may be left dirty.
    pub(crate) fn is_background(&self) -> bool {
        // SAFETY: By the invariants, and the current task is alive.
        unsafe {
            (*self.control).sync_mode == c::writeback_sync_modes_WB_SYNC_NONE
                && (*self.control).tagged_writepages() == 0
                && (*c::shim_get_current()).flags & c::PF_WQ_WORKER != 0
        }
    }

    /// Has the next background pass start at `position`.
    pub(crate) fn resume_at(&mut self, position: u64) {
        // SAFETY: By the invariants. The index is only a hint, and has no lock.
        unsafe {
            if (*self.control).range_cyclic() != 0 {
                (*self.mapping).writeback_index = position as usize / PAGE_SIZE;
            }
        }
    }
}

impl<T> Drop for Writeback<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants. A pass that has a current folio still has its batch.
        unsafe {
            if !self.current.is_null() {
                c::shim_folio_batch_release(&raw mut (*self.control).fbatch);
            }
            (*self.control).nr_to_write = self.budget;
        }
    }
}

/// A folio that is due to be written. Dropping it leaves it dirty.
///
/// # Invariants
///
/// It owns the folio's lock. The folio is in `mapping`, which is that of `inode`. It has just been
/// cleaned, and is not under writeback.
pub(crate) struct DirtyFolio<'a, T> {
    folio: LockedFolio,
    mapping: *mut c::address_space,
    inode: &'a Inode<T>,
}

impl<T> Deref for DirtyFolio<'_, T> {
    type Target = LockedFolio;

    fn deref(&self) -> &LockedFolio {
        &self.folio
    }
}

impl<T> DirtyFolio<'_, T> {
    /// Whether it may have changed where its word does not say.
    pub(crate) fn is_dirty_anywhere(&self) -> bool {
        // SAFETY: By the invariants.
        self.word() == 0 || unsafe { c::shim_folio_test_checked(self.raw) }
    }

    /// Puts it under writeback and unlocks it. Unless `word` is 0, it stays dirty with that word.
    pub(crate) fn start_writing(self, word: u64) -> WritingFolio<T> {
        let this = ManuallyDrop::new(self);
        this.set_word(word);
        // SAFETY: By the invariants. A mark that is set after this comes with the dirty flag.
        unsafe {
            if word == 0 {
                c::shim_folio_clear_checked(this.raw);
            } else {
                c::filemap_dirty_folio(this.mapping, this.raw);
            }
            // A sync that has tagged the folio must still find what is left of it.
            c::__folio_start_writeback(this.raw, word != 0);
            c::folio_unlock(this.raw);
            WritingFolio { folio: Folio::from_raw(this.raw), inode: this.inode.into() }
        }
    }
}

impl<T> Drop for DirtyFolio<'_, T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants.
        unsafe {
            c::filemap_dirty_folio(self.mapping, self.raw);
            c::folio_unlock(self.raw);
        }
    }
}

/// A folio that is under writeback until this is dropped. It may be sent to another thread.
///
/// # Invariants
///
/// It owns the folio's writeback flag, which keeps `inode` from eviction.
pub(crate) struct WritingFolio<T> {
    folio: Folio,
    inode: NonNull<Inode<T>>,
}

// SAFETY: Any thread may end the writeback of a folio, and inodes are shared between threads.
unsafe impl<T: Types> Send for WritingFolio<T> {}

impl<T> Deref for WritingFolio<T> {
    type Target = Folio;

    fn deref(&self) -> &Folio {
        &self.folio
    }
}

impl<T> WritingFolio<T> {
    pub(crate) fn inode(&self) -> &Inode<T> {
        // SAFETY: By the invariants.
        unsafe { self.inode.as_ref() }
    }

    /// Fills `into` from `position` in the file, unless that lies outside the folio.
    #[inline]
    pub(crate) fn read(&self, position: u64, into: &mut [u8]) {
        if let Some(address) = self.address(position, into.len()) {
            // SAFETY: The folio is up to date, and no reference points into it.
            unsafe { copy(address, into.as_mut_ptr(), into.len()) };
        }
    }

    /// Has all of it written again later.
    pub(crate) fn redirty(&self) {
        // SAFETY: Truncation waits for writeback, so the folio is still in its mapping.
        unsafe { c::folio_mark_dirty(self.raw) };
    }
}

impl<T> Drop for WritingFolio<T> {
    fn drop(&mut self) {
        // SAFETY: This owns the writeback flag.
        unsafe { c::folio_end_writeback(self.raw) };
    }
}

impl<T: Types> Inode<T> {
    /// Calls `visit` with a pass over the dirty folios of `bytes`, which waits for no writeback.
    pub(crate) fn with_dirty_folios(
        &self,
        bytes: Range<u64>,
        visit: impl FnOnce(&mut Writeback<'_, T>),
    ) {
        let mut control = c::writeback_control {
            sync_mode: c::writeback_sync_modes_WB_SYNC_NONE,
            nr_to_write: isize::MAX,
            range_start: to_offset(bytes.start),
            range_end: to_offset(bytes.end) - 1,
            ..Default::default()
        };
        // SAFETY: The control is what `writepages` would get, and outlives the pass.
        visit(&mut unsafe { Writeback::new(self, &mut control) });
    }

    /// Keeps `error` for the next fsync(2) and syncfs(2).
    pub(crate) fn report_lost_write(&self, error: Error) {
        // SAFETY: It needs no lock.
        unsafe { c::shim_mapping_set_error(self.mapping(), error.to_errno()) };
    }
}
