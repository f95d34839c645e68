// SPDX-License-Identifier: GPL-2.0

//! The switch between a program that repeats exactly and a server.

use super::world::{log, Severity};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::io::Write;

static IS_SERVER: AtomicBool = AtomicBool::new(false);

/// Has this process behave as the module does, for good: workers are threads, waits time out, and
/// a broken invariant halts its volume. To be called before a volume is opened, and after any fork.
///
/// A panic on any thread then ends the process at once. To the volume that is a crash, whereas
/// unwinding would let other threads make a half-done change durable.
pub fn use_threads() {
    if !IS_SERVER.swap(true, Relaxed) {
        std::panic::set_hook(std::boxed::Box::new(|panic| {
            let _ = writeln!(std::io::stderr(), "{panic}");
            log(Severity::Error, format_args!("bug: {panic}"));
            std::process::abort();
        }));
    }
}

/// Whether [`use_threads`] has been called.
#[inline]
pub(super) fn is_server() -> bool {
    IS_SERVER.load(Relaxed)
}
