// SPDX-License-Identifier: GPL-2.0

//! Charging memory to the control group of the program that causes it.

use super::c;
use super::memory::{to_flags, NOFS};
use kernel::alloc::Flags;
use kernel::page::PAGE_SIZE;

/// The charge neither waits nor fails. Much is allocated under locks of the whole volume, which a
/// group at its limit must not hold up. The group reclaims at its next allocation elsewhere.
const CHARGED: c::gfp_t = c::__GFP_ACCOUNT
    | c::__GFP_HIGH
    | c::__GFP_KSWAPD_RECLAIM
    | c::__GFP_NOMEMALLOC
    | c::__GFP_NOWARN;

/// The flags to try first for an object of `size` bytes, if it is to be charged. Whatever is larger
/// than a page is a buffer, or an array that all programs share.
#[inline]
pub(super) fn flags_for(size: usize) -> Option<c::gfp_t> {
    // SAFETY: It has no preconditions.
    (size <= PAGE_SIZE && unsafe { c::shim_caller_has_memory_group() }).then_some(CHARGED)
}

/// Makes room for a `T` by `allocate`, at the caller's cost unless the whole machine is short.
#[inline]
pub(crate) fn charged<T, R, E>(allocate: impl Fn(Flags) -> Result<R, E>) -> Result<R, E> {
    let first_try = flags_for(size_of::<T>()).and_then(|flags| allocate(to_flags(flags)).ok());
    first_try.map_or_else(|| allocate(NOFS), Ok)
}

/// The most bytes that the calling task's group may use unhindered, if there is a limit.
#[inline]
pub(crate) fn caller_limit() -> Option<u64> {
    // SAFETY: It has no preconditions.
    let pages = unsafe { c::shim_caller_memory_limit() };
    (pages < c::PAGE_COUNTER_MAX).then(|| (pages * PAGE_SIZE) as u64)
}
