// SPDX-License-Identifier: GPL-2.0

//! Goes on with deep work on a worker, when too little is left of the caller's stack.

use super::c;
use super::work::Queue;
use super::world::NANOS_PER_SECOND;
use kernel::prelude::*;

/// What the kernel may need below the module's last frame, as when an allocation has to reclaim.
const KERNEL_BYTES: usize = 3584;

/// Calls `work` where `bytes` of stack are left for it. It fails only before it has called it.
#[inline(never)]
pub(crate) fn run_with(bytes: usize, work: &mut dyn FnMut()) -> Result {
    // SAFETY: It has no preconditions.
    if unsafe { c::shim_stack_left() } < bytes + KERNEL_BYTES {
        return run_on_worker(work);
    }
    work();
    Ok(())
}

#[cold]
fn run_on_worker(work: &mut dyn FnMut()) -> Result {
    // SAFETY: This thread sleeps until the worker is done, so all that `work` borrows stays alive,
    // and has one user. Of what may be held while sleeping, only a mutex belongs to a thread, and
    // the kernel lets another use what it guards.
    let work: &'static mut (dyn FnMut() + Send) = unsafe { core::mem::transmute(work) };
    let mut task = Queue::Common.spawn(work)?;
    // Waking now and then keeps a long sync from being reported as a hung task.
    while task.wait(NANOS_PER_SECOND).is_none() {}
    Ok(())
}
