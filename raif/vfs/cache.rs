// SPDX-License-Identifier: GPL-2.0

//! A file's page cache and its mappings.

use super::folio::{LockedFolio, Reading};
use super::inode::{Inode, Locked};
use super::writeback::Writeback;
use super::{c, errno_of, table, to_count, to_offset, FileSystem, Types};
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;
use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::{c_int, c_void};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

/// Any byte that a file can have.
pub(crate) const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// The operations on a file's cached data. A folio's word is described at [`LockedFolio::word`].
pub(crate) trait Operations: Types {
    /// A power of two, and at least a page.
    const MAX_FOLIO_SIZE: usize;

    /// Fills the folios, now or later.
    fn read_folios(reading: Reading<Self>) -> Result;
    /// The readahead window in bytes for a program that streams the file.
    fn stream_window(inode: &Inode<Self>) -> u64;
    /// Gets ready for `bytes` of the folio to change. If it is not up to date, this fills the rest.
    fn begin_write(inode: &Inode<Self>, folio: &LockedFolio, bytes: Range<u64>) -> Result;
    /// Follows each successful [`Self::begin_write`], once `bytes` have changed up to `reached`.
    /// Returns the folio's new word.
    fn end_write(inode: &Inode<Self>, folio: &LockedFolio, bytes: Range<u64>, reached: u64) -> u64;
    /// Runs `operation`, which calls [`Self::begin_write`] and unlocks the folio if that fails. After
    /// `ENOSPC` it may reclaim space and try again.
    fn reclaim_space_for(inode: &Inode<Self>, operation: impl FnMut() -> Result) -> Result;
    /// Called after write(2) has changed `bytes`, with no lock held.
    fn written(inode: &Inode<Self>, bytes: Range<u64>);
    /// Called with the word of a folio that goes without being written.
    fn discard(inode: &Inode<Self>, word: u64);
    fn write_folios<'a>(inode: &'a Inode<Self>, pass: &mut Writeback<'a, Self>) -> Result;
}

/// Gives a new regular file its page cache.
pub(super) fn attach<T: FileSystem>(inode: &Locked<'_, T>) {
    let order = (T::MAX_FOLIO_SIZE / PAGE_SIZE).trailing_zeros();
    // SAFETY: The mapping is empty and not in use.
    unsafe {
        (*inode.mapping()).a_ops = Table::<T>::TABLE;
        c::shim_mapping_set_folio_order_range(inode.mapping(), 0, order);
    }
}

/// The first and last offset of a range, unless it is empty.
fn bounds(bytes: Range<u64>) -> Option<(i64, i64)> {
    (!bytes.is_empty()).then(|| (to_offset(bytes.start), to_offset(bytes.end - 1)))
}

/// Drops the pages of `bytes` that are clean and idle.
///
/// # Safety
///
/// `mapping` must be valid.
pub(super) unsafe fn evict_clean(mapping: *mut c::address_space, bytes: Range<u64>) {
    if let Some((first, last)) = bounds(bytes) {
        let [first, last] = [first, last].map(|offset| offset as usize / PAGE_SIZE);
        // SAFETY: By the caller's promise.
        unsafe { c::invalidate_mapping_pages(mapping, first, last) };
    }
}

impl<T: Types> Inode<T> {
    /// Writes the dirty data in `bytes` and waits for it. Earlier errors are left for fsync(2).
    pub(crate) fn write_back(&self, bytes: Range<u64>) -> Result {
        // SAFETY: It needs no lock, and clears only flags that fsync(2) does not go by.
        unsafe { c::filemap_check_errors(self.mapping()) };
        self.write_back_all_of(bytes)
    }

    /// The same, but it also fails if an earlier writeback has, and nobody has been told.
    pub(crate) fn write_back_all_of(&self, bytes: Range<u64>) -> Result {
        let Some((first, last)) = bounds(bytes) else { return Ok(()) };
        // SAFETY: It needs no lock.
        to_result(unsafe { c::filemap_write_and_wait_range(self.mapping(), first, last) })
    }

    /// Writes the dirty data that is not under writeback already. Errors are left for fsync(2).
    pub(crate) fn flush(&self) {
        // SAFETY: It needs no lock.
        unsafe { c::filemap_flush(self.mapping()) };
    }

    /// Waits for the writeback that has begun. Errors are left for fsync(2).
    pub(crate) fn wait_for_writeback(&self) {
        // SAFETY: It needs no lock.
        unsafe { c::filemap_fdatawait_range_keep_errors(self.mapping(), 0, i64::MAX) };
    }

    /// Has the dirty data of the whole file system written, unless it is being remounted or frozen.
    pub(crate) fn flush_filesystem(&self) {
        let reason = c::wb_reason_WB_REASON_FS_FREE_SPACE;
        // SAFETY: It takes the lock that it needs.
        unsafe { c::try_to_writeback_inodes_sb(self.super_block(), reason) };
    }

    pub(super) fn evict_clean(&self, bytes: Range<u64>) {
        // SAFETY: The mapping lies within the inode.
        unsafe { evict_clean(self.mapping(), bytes) };
    }
}

impl<T: Types> Locked<'_, T> {
    /// Zeroes what a mapping may have stored past the end, before the file grows over it.
    pub(super) fn clear_past_end(&self) {
        let size = self.size();
        let page_end = size.next_multiple_of(PAGE_SIZE as u64);
        if size == page_end {
            return;
        }
        // SAFETY: The folio comes with its lock and a reference, which are given back.
        unsafe {
            let found = c::shim_filemap_lock_folio(self.mapping(), size as usize / PAGE_SIZE);
            if let Ok(folio) = from_err_ptr(found) {
                LockedFolio::from_raw(folio).zero(size..page_end);
                c::folio_unlock(folio);
                c::shim_folio_put(folio);
            }
        }
    }

    /// Keeps folios from being read in, or dirtied through a mapping, until the result is dropped.
    pub(crate) fn hold_cache(&self) -> HeldCache<'_, T> {
        // SAFETY: This lock nests inside the inode's.
        unsafe { c::down_write(&raw mut (*self.mapping()).invalidate_lock) };
        HeldCache(self)
    }
}

/// A file whose `i_rwsem` and `invalidate_lock` this task holds.
pub(crate) struct HeldCache<'a, T: Types>(&'a Locked<'a, T>);

impl<T: Types> HeldCache<'_, T> {
    /// Sets the file's size, and drops what is cached beyond it.
    pub(crate) fn set_size(&self, size: u64) {
        if size > self.0.size() {
            self.0.clear_past_end();
        }
        // SAFETY: Both locks are held.
        unsafe { c::truncate_setsize(self.0.raw(), to_offset(size)) };
    }

    /// Drops `bytes` from the cache, and zeroes them in folios that also hold others.
    pub(crate) fn remove(&self, bytes: Range<u64>) {
        if let Some((first, last)) = bounds(bytes) {
            // SAFETY: Both locks are held.
            unsafe { c::truncate_pagecache_range(self.0.raw(), first, last) };
        }
    }

    /// Drops every clean folio that holds any of `bytes`, even if it is mapped.
    pub(crate) fn forget(&self, bytes: Range<u64>) {
        if let Some((first, last)) = bounds(bytes) {
            let [first, last] = [first, last].map(|offset| offset as usize / PAGE_SIZE);
            // SAFETY: Both locks are held.
            unsafe { c::invalidate_inode_pages2_range(self.0.mapping(), first, last) };
        }
    }
}

impl<T: Types> Drop for HeldCache<'_, T> {
    fn drop(&mut self) {
        // SAFETY: `hold_cache` took it.
        unsafe { c::up_write(&raw mut (*self.0.mapping()).invalidate_lock) };
    }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    const TABLE: &'static c::address_space_operations = table!(address_space_operations {
        read_folio: Some(Self::read_folio),
        readahead: Some(Self::readahead),
        write_begin: Some(Self::write_begin),
        write_end: Some(Self::write_end),
        dirty_folio: Some(Self::dirty_folio),
        writepages: Some(Self::writepages),
        invalidate_folio: Some(Self::invalidate_folio),
        release_folio: Some(Self::release_folio),
        migrate_folio: Self::MIGRATE,
        error_remove_folio: Some(c::generic_error_remove_folio),
    });

    const MIGRATE: Option<
        unsafe extern "C" fn(*mut c::address_space, *mut c::folio, *mut c::folio, u32) -> c_int,
    > = {
        #[cfg(CONFIG_MIGRATION)]
        let entry = Some(c::filemap_migrate_folio as unsafe extern "C" fn(_, _, _, _) -> _);
        #[cfg(not(CONFIG_MIGRATION))]
        let entry = None;
        entry
    };

    const MAPPED: &'static c::vm_operations_struct = table!(vm_operations_struct {
        fault: Some(c::filemap_fault),
        map_pages: Some(c::filemap_map_pages),
        page_mkwrite: Some(Self::page_mkwrite),
    });

    /// # Safety
    ///
    /// `mapping` must be one of ours, and its inode not be evicted during `'a`.
    unsafe fn inode<'a>(mapping: *mut c::address_space) -> &'a Inode<T> {
        // SAFETY: By the caller's promise.
        unsafe { Inode::from_raw((*mapping).host) }
    }

    /// Replaces a large folio that could not be read with single pages, so that a lost block fails
    /// only those who ask for it. Leaving a gap could bring the same folio back for ever.
    ///
    /// # Safety
    ///
    /// The caller must hold the inode's or the mapping's lock and a reference to the folio, which
    /// is not up to date, and give up the folio's lock.
    unsafe fn break_up(mapping: *mut c::address_space, folio: *mut c::folio) -> Result {
        // SAFETY: By the caller's promise. Each new folio comes with its lock and a reference.
        unsafe {
            let bytes = LockedFolio::from_raw(folio).bytes();
            let removed = c::generic_error_remove_folio(mapping, folio);
            c::folio_unlock(folio);
            to_result(removed)?;
            for position in bytes.step_by(PAGE_SIZE) {
                let page = c::shim_filemap_grab_folio(mapping, position as usize / PAGE_SIZE);
                c::folio_unlock(from_err_ptr(page)?);
                c::shim_folio_put(page);
            }
        }
        Ok(())
    }

    unsafe extern "C" fn read_folio(_: *mut c::file, folio: *mut c::folio) -> c_int {
        // SAFETY: The caller has all that is needed. Only readahead makes large folios to be read,
        // so this one has failed before.
        unsafe {
            if c::shim_folio_size(folio) > PAGE_SIZE {
                let outcome = Self::break_up(c::folio_mapping(folio), folio);
                return outcome.map_or_else(Error::to_errno, |()| c::AOP_TRUNCATED_PAGE);
            }
        }
        let mut only = NonNull::new(folio);
        // SAFETY: The caller hands over the folio's lock, which must be released in any case.
        errno_of(|| unsafe {
            let reading = Reading::gather(Self::inode(c::folio_mapping(folio)), || only.take());
            T::read_folios(reading.inspect_err(|_| c::folio_unlock(folio))?)
        })
    }

    /// Lets an open file's window grow beyond the volume's, unless the owner or the program has
    /// made that smaller. A fault reads the whole window around it, so a mapped file's stays small.
    ///
    /// # Safety
    ///
    /// `control` must belong to a running `readahead`.
    unsafe fn fit_window(control: *mut c::readahead_control) {
        let usual = (T::READAHEAD / PAGE_SIZE) as u32;
        // SAFETY: By the caller's promise. The kernel too changes the state without a lock.
        unsafe {
            let (mapping, state) = ((*control).mapping, (*control).ra);
            if state.is_null() || (*state).ra_pages < usual || (*control)._nr_pages < usual / 8 {
                return;
            }
            let inode = Self::inode(mapping);
            let own = (*(*inode.super_block()).s_bdi).ra_pages as u32;
            let widest = (T::stream_window(inode) / PAGE_SIZE as u64) as u32;
            (*state).ra_pages =
                if c::shim_mapping_mapped(mapping) != 0 { own } else { widest.max(own) };
        }
    }

    unsafe extern "C" fn readahead(control: *mut c::readahead_control) {
        // SAFETY: Each folio comes with its lock. The caller removes those that are not taken.
        let reading = unsafe {
            Self::fit_window(control);
            let next = || NonNull::new(c::shim_readahead_folio(control));
            Reading::gather(Self::inode((*control).mapping), next)
        };
        // Whoever needs a folio that was not read asks for it again.
        let _ = reading.and_then(T::read_folios);
    }

    unsafe extern "C" fn write_begin(
        request: *const c::kiocb,
        mapping: *mut c::address_space,
        position: i64,
        length: u32,
        out: *mut *mut c::folio,
        _: *mut *mut c_void,
    ) -> c_int {
        // SAFETY: The caller holds the inode.
        let inode = unsafe { Self::inode(mapping) };
        let (start, index) = (position as u64, position as usize / PAGE_SIZE);
        // SAFETY: The folio comes with its lock and a reference, which pass to `write_end`.
        let begin = || unsafe {
            loop {
                let found = c::shim_write_begin_get_folio(request, mapping, index, length as usize);
                let folio = LockedFolio::from_raw(from_err_ptr(found)?);
                let end = folio.bytes().end.min(start + u64::from(length));
                let Err(error) = T::begin_write(inode, &folio, start..end) else {
                    *out = found;
                    return Ok(());
                };
                // The block that could not be read may lie beside those that are written.
                let is_too_wide =
                    error == EIO && !folio.is_uptodate() && c::shim_folio_size(found) > PAGE_SIZE;
                let outcome = if is_too_wide {
                    Self::break_up(mapping, found)
                } else {
                    c::folio_unlock(found);
                    Err(error)
                };
                c::shim_folio_put(found);
                outcome?;
            }
        };
        errno_of(|| T::reclaim_space_for(inode, begin))
    }

    unsafe extern "C" fn write_end(
        _: *const c::kiocb,
        mapping: *mut c::address_space,
        position: i64,
        length: u32,
        copied: u32,
        raw: *mut c::folio,
        _: *mut c_void,
    ) -> c_int {
        // SAFETY: The caller holds the inode's lock, and returns the folio from `write_begin`.
        unsafe {
            let (inode, folio) = (Self::inode(mapping), LockedFolio::from_raw(raw));
            // A short copy would leave a gap in a folio that was not read. The caller tries again.
            let copied = if copied == length || folio.is_uptodate() { copied } else { 0 };
            let start = position as u64;
            let reached = start + u64::from(copied);
            let word = T::end_write(inode, &folio, start..start + u64::from(length), reached);
            if copied != 0 {
                if reached > inode.size() {
                    c::shim_i_size_write(inode.raw(), reached as i64);
                }
                folio.mark_dirty(mapping, word);
            }
            c::folio_unlock(raw);
            c::shim_folio_put(raw);
            copied as c_int
        }
    }

    /// May be called without the folio's lock, and must not sleep.
    unsafe extern "C" fn dirty_folio(mapping: *mut c::address_space, folio: *mut c::folio) -> bool {
        // SAFETY: The caller keeps the folio in its mapping, and the flag is set atomically.
        unsafe {
            c::shim_folio_set_checked(folio);
            c::filemap_dirty_folio(mapping, folio)
        }
    }

    unsafe extern "C" fn writepages(
        mapping: *mut c::address_space,
        control: *mut c::writeback_control,
    ) -> c_int {
        // SAFETY: Eviction waits for this call, and the caller lends the control.
        errno_of(|| unsafe {
            if !c::shim_mapping_tagged(mapping, c::PAGECACHE_TAG_DIRTY) {
                return Ok(());
            }
            let inode = Self::inode(mapping);
            T::write_folios(inode, &mut Writeback::new(inode, control))
        })
    }

    unsafe extern "C" fn invalidate_folio(raw: *mut c::folio, _: usize, length: usize) {
        // SAFETY: The caller holds the lock of a folio that is still in its mapping.
        let (inode, folio, size) = unsafe {
            (
                Self::inode(c::folio_mapping(raw)),
                LockedFolio::from_raw(raw),
                c::shim_folio_size(raw),
            )
        };
        // A part that goes has been zeroed, so it does no harm to write it with the rest.
        if length == size {
            T::discard(inode, folio.word());
            folio.set_word(0);
        }
    }

    unsafe extern "C" fn release_folio(folio: *mut c::folio, _: c::gfp_t) -> bool {
        // SAFETY: The caller holds the folio's lock.
        unsafe { c::shim_folio_get_private(folio) }.is_null()
    }

    pub(super) unsafe extern "C" fn mmap_prepare(area: *mut c::vm_area_desc) -> c_int {
        // SAFETY: The caller lends the description, which holds the file.
        unsafe {
            c::shim_file_accessed((*area).file);
            (*area).vm_ops = Self::MAPPED;
        }
        0
    }

    unsafe extern "C" fn page_mkwrite(fault: *mut c::vm_fault) -> c::vm_fault_t {
        // SAFETY: The fault holds the area, and so the file, and has a reference to the folio.
        let (file, raw) = unsafe {
            ((*(*fault).__bindgen_anon_1.vma).vm_file, c::shim_page_folio((*fault).page))
        };
        // SAFETY: The file is one of ours.
        let inode = unsafe { Self::inode((*file).f_mapping) };
        // SAFETY: The folio is used only if it is still in the file. On success it stays locked.
        let dirty = || unsafe {
            c::shim_folio_lock(raw);
            let dirtied = to_count(c::shim_folio_mkwrite_check_truncate(raw, inode.raw()));
            let dirtied = dirtied.and_then(|_| {
                let folio = LockedFolio::from_raw(raw);
                let bytes = folio.bytes();
                T::begin_write(inode, &folio, bytes.clone())?;
                let word = T::end_write(inode, &folio, bytes.clone(), bytes.end);
                folio.mark_dirty(inode.mapping(), word);
                Ok(())
            });
            dirtied.inspect_err(|_| c::folio_unlock(raw))
        };
        // SAFETY: The locks are taken in the documented order, and released again.
        unsafe {
            if inode.is_immutable() {
                return c::shim_vmf_fs_error(EPERM.to_errno());
            }
            let lock = &raw mut (*inode.mapping()).invalidate_lock;
            c::shim_sb_start_pagefault(inode.super_block());
            c::file_update_time(file);
            c::down_read(lock);
            let result = errno_of(|| T::reclaim_space_for(inode, dirty));
            c::up_read(lock);
            c::shim_sb_end_pagefault(inode.super_block());
            c::shim_vmf_fs_error(result)
        }
    }
}
