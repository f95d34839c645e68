// SPDX-License-Identifier: GPL-2.0

//! Goes on with deep work on a worker, when too little is left of the caller's stack.

use super::c;
use super::threads::Thread;
use super::work::Queue;
use super::world::NANOS_PER_SECOND;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use kernel::prelude::*;

/// What the kernel may need below the module's last frame, as when an allocation has to reclaim.
const KERNEL_BYTES: usize = 3584;
/// Further work gets threads of its own. Were the queue full of work that waits for a lock, the
/// lock's holder could never go on.
const MOST_WORKERS: usize = 32;

/// Calls `work` where `bytes` of stack are left for it. It fails only before it has called it.
#[inline(never)]
pub(crate) fn run_with(bytes: usize, work: &mut dyn FnMut()) -> Result {
    // SAFETY: It has no preconditions.
    if unsafe { c::shim_stack_left() } < bytes + KERNEL_BYTES {
        return run_elsewhere(work);
    }
    work();
    Ok(())
}

#[cold]
fn run_elsewhere(work: &mut dyn FnMut()) -> Result {
    static AWAY: AtomicUsize = AtomicUsize::new(0);
    // SAFETY: This thread sleeps until the work is done, so all that it borrows stays alive, and has
    // one user. What a lock guards may be used by any thread. `with_stack` forbids the work to
    // release a lock of the caller's, or to hand it one.
    let work: &'static mut (dyn FnMut() + Send) = unsafe { core::mem::transmute(work) };
    let outcome = if AWAY.fetch_add(1, Relaxed) < MOST_WORKERS {
        // Waking now and then keeps a long sync from being reported as a hung task.
        Queue::Common.spawn(work).map(|mut task| while task.wait(NANOS_PER_SECOND).is_none() {})
    } else {
        Thread::start("raif-stack", work).map(drop).map_err(|_| ENOMEM)
    };
    AWAY.fetch_sub(1, Relaxed);
    outcome
}
