// SPDX-License-Identifier: GPL-2.0

//! Private buffers that direct I/O can use.

use super::c;
use super::memory::{Array, NOFS, RAW_NOFS};
use core::ops::{Deref, DerefMut, Range};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};
use kernel::page::PAGE_SIZE;
use kernel::prelude::*;

const POOLED_ORDERS: usize = 9;
const SLOTS_PER_ORDER: usize = 48;
const POOL_LIMIT: usize = 24 << 20;

/// Buffers that are not in use, by order. Each slot is null or owns one.
static POOL: [[AtomicPtr<u8>; SLOTS_PER_ORDER]; POOLED_ORDERS] =
    [const { [const { AtomicPtr::new(ptr::null_mut()) }; SLOTS_PER_ORDER] }; POOLED_ORDERS];
static POOLED_BYTES: AtomicUsize = AtomicUsize::new(0);

fn take_pooled(order: usize) -> Option<NonNull<u8>> {
    let mut full = POOL.get(order)?.iter().filter(|slot| !slot.load(Ordering::Relaxed).is_null());
    let start =
        full.find_map(|slot| NonNull::new(slot.swap(ptr::null_mut(), Ordering::Acquire)))?;
    POOLED_BYTES.fetch_sub(PAGE_SIZE << order, Ordering::Relaxed);
    Some(start)
}

/// # Safety
///
/// The caller must own the allocation at `start`, and give it up.
unsafe fn free(start: NonNull<u8>) {
    let start = start.as_ptr().cast();
    // SAFETY: `Pages::new` allocates in one of these two ways.
    unsafe {
        if c::is_vmalloc_addr(start) {
            c::vfree(start);
        } else {
            c::shim_folio_put(c::shim_virt_to_folio(start));
        }
    }
}

/// Gives the recycled buffers back to the kernel.
pub(super) fn drain_pool() {
    for order in 0..POOLED_ORDERS {
        while let Some(start) = take_pooled(order) {
            // SAFETY: It was taken from its slot, so nothing else has it.
            unsafe { free(start) };
        }
    }
}

/// Drains the pool when dropped.
pub(super) struct PoolOwner;

impl Drop for PoolOwner {
    fn drop(&mut self) {
        drain_pool();
    }
}

/// Page-aligned, virtually contiguous memory. It starts with zeros or an earlier buffer's bytes.
///
/// # Invariants
///
/// `start` is a folio or vmalloc area of `PAGE_SIZE << order` initialised bytes, which this owns.
/// `length` is no more than that.
pub(crate) struct Pages {
    start: NonNull<u8>,
    length: usize,
    order: usize,
}

// SAFETY: It is plain memory with one owner.
unsafe impl Send for Pages {}
// SAFETY: Shared references only read.
unsafe impl Sync for Pages {}

impl Pages {
    /// A buffer of `length` bytes.
    pub(crate) fn new(length: usize) -> Result<Self> {
        let length = u32::try_from(length).map_err(|_| ENOMEM)? as usize;
        let order = length.div_ceil(PAGE_SIZE).next_power_of_two().trailing_zeros() as usize;
        let start = take_pooled(order).or_else(|| Self::allocate(order)).ok_or(ENOMEM)?;
        Ok(Self { start, length, order })
    }

    fn allocate(order: usize) -> Option<NonNull<u8>> {
        let flags = RAW_NOFS | c::__GFP_ZERO;
        let effort = if order == 0 { 0 } else { c::__GFP_NORETRY };
        // SAFETY: Either allocator gives null for a size that it cannot serve.
        let start = unsafe {
            match c::shim_folio_alloc(flags | effort, order as u32) {
                folio if folio.is_null() => c::shim___vmalloc(PAGE_SIZE << order, flags),
                folio => c::shim_folio_address(folio),
            }
        };
        NonNull::new(start.cast())
    }

    /// Calls `use_vectors` with the physical pieces of `range`.
    pub(super) fn with_vectors<R>(
        &self,
        range: Range<usize>,
        use_vectors: impl FnOnce(&[c::bio_vec]) -> Result<R>,
    ) -> Result<R> {
        let length = self.get(range.clone()).ok_or(EINVAL)?.len();
        let address = |offset| self.start.as_ptr().wrapping_add(offset).cast();
        // SAFETY: It only compares the address.
        if !unsafe { c::is_vmalloc_addr(address(0)) } {
            let mut vector = c::bio_vec::default();
            // SAFETY: The range lies in one folio.
            unsafe { c::shim_bvec_set_virt(&mut vector, address(range.start), length as u32) };
            return use_vectors(&[vector]);
        }
        let mut vectors = Array::with_capacity(length / PAGE_SIZE + 2, NOFS)?;
        let mut offset = range.start;
        while offset < range.end {
            let within = offset % PAGE_SIZE;
            let length = (PAGE_SIZE - within).min(range.end - offset);
            // SAFETY: The address lies in the area, all of which is mapped.
            let bv_page = unsafe { c::vmalloc_to_page(address(offset)) };
            let vector = c::bio_vec { bv_page, bv_len: length as u32, bv_offset: within as u32 };
            vectors.push(vector, NOFS)?;
            offset += length;
        }
        use_vectors(&vectors)
    }
}

impl Deref for Pages {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: By the invariants.
        unsafe { core::slice::from_raw_parts(self.start.as_ptr(), self.length) }
    }
}

impl DerefMut for Pages {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: By the invariants.
        unsafe { core::slice::from_raw_parts_mut(self.start.as_ptr(), self.length) }
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        let size = PAGE_SIZE << self.order;
        let park = |slot: &AtomicPtr<u8>| {
            let (empty, start) = (ptr::null_mut(), self.start.as_ptr());
            slot.load(Ordering::Relaxed).is_null()
                && slot.compare_exchange(empty, start, Ordering::Release, Ordering::Relaxed).is_ok()
        };
        let fits = POOLED_BYTES.fetch_add(size, Ordering::Relaxed) + size <= POOL_LIMIT;
        if !(fits && POOL.get(self.order).is_some_and(|slots| slots.iter().any(park))) {
            POOLED_BYTES.fetch_sub(size, Ordering::Relaxed);
            // SAFETY: No slot took it, so this still owns it.
            unsafe { free(self.start) };
        }
    }
}
