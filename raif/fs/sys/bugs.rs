// SPDX-License-Identifier: GPL-2.0

//! Counts broken invariants by thread.

use crate::vfs::world::caller_id;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A module has no thread-local storage. Threads that share a count can at worst halt a second
/// volume, if it is in use at that very moment.
static COUNTS: [AtomicU32; 1024] = [const { AtomicU32::new(0) }; 1024];

#[inline]
fn own_count() -> Option<&'static AtomicU32> {
    COUNTS.get(caller_id() as usize % COUNTS.len())
}

pub(crate) fn count_broken_invariant(_what: &str) {
    own_count().map(|count| count.fetch_add(1, Relaxed));
}

#[inline]
pub(crate) fn broken_invariants() -> u32 {
    own_count().map_or(0, |count| count.load(Relaxed))
}
