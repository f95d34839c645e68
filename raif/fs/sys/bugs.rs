// SPDX-License-Identifier: GPL-2.0

//! Marks the threads that have broken an invariant. A module has no thread-local storage.

use crate::vfs::world::caller_id;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

static HAS_EVER_MARKED: AtomicBool = AtomicBool::new(false);
/// The ids of the marked threads, and zeros.
static MARKED: [AtomicU32; 256] = [const { AtomicU32::new(0) }; 256];

pub(crate) fn set_bug_mark(_what: &str) {
    let id = caller_id();
    HAS_EVER_MARKED.store(true, Relaxed);
    let claim = |place: &AtomicU32| place.compare_exchange(0, id, Relaxed, Relaxed).is_ok();
    if !MARKED.iter().any(|place| place.load(Relaxed) == id) {
        MARKED.iter().any(claim);
    }
}

#[inline]
pub(crate) fn take_bug_mark() -> bool {
    HAS_EVER_MARKED.load(Relaxed) && take_own_mark()
}

#[cold]
fn take_own_mark() -> bool {
    let id = caller_id();
    let own = MARKED.iter().find(|place| place.load(Relaxed) == id);
    own.inspect(|place| place.store(0, Relaxed)).is_some()
}
