// SPDX-License-Identifier: GPL-2.0

//! What becomes of a broken invariant.

use core::cell::Cell;

std::thread_local! {
    static BROKEN: Cell<u32> = const { Cell::new(0) };
    static SURVIVES: Cell<bool> = const { Cell::new(false) };
}

/// Has this thread treat a broken invariant as the module does, and not panic.
#[cfg(test)]
pub(crate) fn survive_broken_invariants() {
    SURVIVES.set(true);
}

#[track_caller]
pub(crate) fn count_broken_invariant(what: &str) {
    assert!(SURVIVES.get(), "broken invariant: {what}");
    BROKEN.set(BROKEN.get().wrapping_add(1));
}

/// Changes whenever this thread breaks an invariant.
pub(crate) fn broken_invariants() -> u32 {
    BROKEN.get()
}
