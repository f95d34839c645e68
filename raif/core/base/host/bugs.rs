// SPDX-License-Identifier: GPL-2.0

//! What becomes of a broken invariant.

use super::mode::is_server;
use core::cell::Cell;

std::thread_local! {
    static IS_MARKED: Cell<bool> = const { Cell::new(false) };
    static SURVIVES: Cell<bool> = const { Cell::new(false) };
}

/// Has this thread treat a broken invariant as the module does, and not panic.
#[cfg(test)]
pub(crate) fn survive_broken_invariants() {
    SURVIVES.set(true);
}

/// Comes after this thread has broken the invariant `what`.
#[track_caller]
pub(crate) fn set_bug_mark(what: &str) {
    assert!(is_server() || SURVIVES.get(), "broken invariant: {what}");
    IS_MARKED.set(true);
}

/// Whether it has since the last call.
pub(crate) fn take_bug_mark() -> bool {
    IS_MARKED.take()
}
