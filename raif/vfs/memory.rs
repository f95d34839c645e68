// SPDX-License-Identifier: GPL-2.0

//! Allocation that never reclaims through a file system, and fails quietly.

use super::{c, charge};
use core::alloc::Layout;
use core::ptr::{self, NonNull};
use kernel::alloc::allocator::KVmalloc;
use kernel::alloc::{AllocError, Allocator, Flags, NumaNode};
use kernel::prelude::*;

pub(super) const RAW_NOFS: c::gfp_t = c::GFP_NOFS | c::__GFP_NOWARN;

/// `GFP_NOFS | __GFP_NOWARN`, which the kernel crate has no name for.
pub(crate) const NOFS: Flags = to_flags(RAW_NOFS);

pub(super) const fn to_flags(flags: c::gfp_t) -> Flags {
    // SAFETY: `Flags` wraps a `gfp_t` and nothing else, as the equal sizes confirm.
    unsafe { core::mem::transmute::<c::gfp_t, Flags>(flags) }
}

/// `kvmalloc` with [`NOFS`], whatever flags it is given, and at the cost of the caller's group.
///
/// The kernel crate's allocators take every request through `krealloc`, even the drop of an empty
/// array. That is too slow for the many small arrays of a file system.
pub(crate) struct NoFs;

/// An array in [`NoFs`] memory.
pub(crate) type Array<T> = kernel::alloc::Vec<T, NoFs>;
/// A value in [`NoFs`] memory.
pub(crate) type Boxed<T> = kernel::alloc::Box<T, NoFs>;

// SAFETY: Memory from `kvmalloc` stays valid until `kvfree`. It is aligned to the largest power of
// two that divides its size, up to a page, and sizes are padded to their alignment.
unsafe impl Allocator for NoFs {
    const MIN_ALIGN: usize = KVmalloc::MIN_ALIGN;

    #[inline]
    unsafe fn realloc(
        old: Option<NonNull<u8>>,
        layout: Layout,
        old_layout: Layout,
        _: Flags,
        _: NumaNode,
    ) -> Result<NonNull<[u8]>, AllocError> {
        let size = layout.pad_to_align().size();
        let new = match size {
            0 => ptr::without_provenance_mut(layout.align()),
            _ if layout.align() > kernel::page::PAGE_SIZE => return Err(AllocError),
            _ => {
                // SAFETY: Any size may be asked for.
                let allocate = |flags| NonNull::new(unsafe { c::shim_kvmalloc(size, flags) });
                let new = charge::flags_for(size).and_then(allocate).or_else(|| allocate(RAW_NOFS));
                new.ok_or(AllocError)?.as_ptr().cast()
            }
        };
        let new = NonNull::<u8>::new(new).ok_or(AllocError)?;
        if let Some(old) = old.filter(|_| old_layout.size() != 0) {
            // SAFETY: The caller gives up `old`, which came from here with `old_layout`.
            unsafe {
                new.copy_from_nonoverlapping(old, size.min(old_layout.size()));
                c::kvfree(old.as_ptr().cast());
            }
        }
        Ok(NonNull::slice_from_raw_parts(new, size))
    }
}

/// Appends `values` if the array has room for them, and says whether it had. The kernel crate's way
/// is never inlined, and most of what RAIF appends is a few bytes.
#[inline]
pub(crate) fn append_within_capacity<T: Copy>(array: &mut Array<T>, values: &[T]) -> bool {
    let Some(room) = array.spare_capacity_mut().get_mut(..values.len()) else { return false };
    // SAFETY: `room` is as long as `values` and borrowed exclusively. It follows the array's
    // elements, and the copy initialises all of it.
    unsafe {
        room.as_mut_ptr().cast::<T>().copy_from_nonoverlapping(values.as_ptr(), values.len());
        array.inc_len(values.len());
    }
    true
}

/// The concatenation of `parts`.
pub(super) fn joined(parts: &[&[u8]]) -> Result<Array<u8>> {
    let mut whole = Array::with_capacity(parts.iter().map(|part| part.len()).sum(), NOFS)?;
    parts.iter().try_for_each(|part| whole.extend_from_slice(part, NOFS))?;
    Ok(whole)
}

/// `text` with a NUL at its end, unless it has one inside.
pub(super) fn terminated(text: &[u8]) -> Result<Array<u8>> {
    if text.contains(&0) {
        return Err(EINVAL);
    }
    joined(&[text, b"\0"])
}
