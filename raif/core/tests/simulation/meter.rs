// SPDX-License-Identifier: GPL-2.0

//! What a thread's work costs, in figures that do not depend on the machine.

use raif_core::sys;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static LOOKUPS: Cell<u64> = const { Cell::new(0) };
    static BAD_LOOKUPS: Cell<u64> = const { Cell::new(0) };
    static LOOKUP_NANOS: Cell<u64> = const { Cell::new(0) };
    static BYTES: Cell<i64> = const { Cell::new(0) };
    static MOST_BYTES: Cell<i64> = const { Cell::new(0) };
}

/// Counts one name of a path that a disk has looked up.
pub fn count_lookup(is_bad: bool) {
    LOOKUPS.set(LOOKUPS.get() + 1);
    BAD_LOOKUPS.set(BAD_LOOKUPS.get() + u64::from(is_bad));
    sys::advance_clock(LOOKUP_NANOS.get());
}

/// Lets each lookup move the clock on.
pub fn slow_down_lookups(nanos: u64) {
    LOOKUP_NANOS.set(nanos);
}

#[derive(Clone, Copy, Debug)]
pub struct Cost {
    pub lookups: u64,
    /// Those of them that met a bad inode.
    pub bad_lookups: u64,
    /// The most memory that it had at once, less what it kept, such as the disks' new contents.
    pub bytes: u64,
}

pub fn cost_of(work: impl FnOnce()) -> Cost {
    let before = (LOOKUPS.get(), BAD_LOOKUPS.get(), BYTES.get());
    MOST_BYTES.set(before.2);
    work();
    Cost {
        lookups: LOOKUPS.get() - before.0,
        bad_lookups: BAD_LOOKUPS.get() - before.1,
        bytes: (MOST_BYTES.get() - BYTES.get().max(before.2)) as u64,
    }
}

fn count_bytes(change: i64) {
    BYTES.set(BYTES.get() + change);
    MOST_BYTES.set(MOST_BYTES.get().max(BYTES.get()));
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: Each call goes to the system's allocator as it is, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count_bytes(layout.size() as i64);
        // SAFETY: The caller meets the same contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count_bytes(-(layout.size() as i64));
        // SAFETY: The caller meets the same contract.
        unsafe { System.dealloc(block, layout) }
    }
}
