// SPDX-License-Identifier: GPL-2.0

//! Holding still while the machine is suspended or hibernated.
//!
//! The kernel first freezes programs, which have to finish their calls, and then its own threads,
//! in no order. Those of the lower file systems are among them, so a job that the freezer waited
//! for might never end. Jobs are therefore not frozen. They only begin no I/O from then on, since
//! the disks must stay as the saved memory knows them.

use super::c;
use super::memory::{Boxed, NOFS};
use super::work::Queue;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::error::to_result;
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use kernel::time::{delay::fsleep, Delta};
use kernel::types::Opaque;

const LOOK_AGAIN_NANOS: u64 = 100_000_000;

/// From before anything is frozen until all has been thawed.
static IS_IN_TRANSITION: AtomicBool = AtomicBool::new(false);

/// Whether tasks are being frozen for a sleep, or are frozen. A branch may then be unable to answer.
#[inline]
pub(super) fn is_falling_asleep() -> bool {
    // SAFETY: It has no preconditions. Control groups use the freezer too.
    IS_IN_TRANSITION.load(SeqCst) && unsafe { c::shim_freezer_is_active() }
}

/// Waits for as long as the kernel's own threads are frozen.
#[inline]
pub(crate) fn wait_until_awake() {
    while is_falling_asleep() && !threads_are_running() {}
}

/// Modules are not told when the threads are frozen, but a freezable queue stops with them.
#[cold]
fn threads_are_running() -> bool {
    let Ok(mut task) = Queue::Freezable.spawn(|| ()) else {
        fsleep(Delta::from_nanos(LOOK_AGAIN_NANOS as i64));
        return false;
    };
    task.wait(LOOK_AGAIN_NANOS).is_some()
}

/// Follows the machine's sleeps until it is dropped.
///
/// # Invariants
///
/// The block is registered, and never moves out of its box.
pub(super) struct Listener(Boxed<Opaque<c::notifier_block>>);

// SAFETY: Any thread may withdraw the block.
unsafe impl Send for Listener {}
// SAFETY: A shared reference allows nothing.
unsafe impl Sync for Listener {}

impl Listener {
    pub(super) fn start() -> Result<Self> {
        extern "C" fn hear(_: *mut c::notifier_block, event: usize, _: *mut c_void) -> c_int {
            let beginnings =
                [c::PM_SUSPEND_PREPARE, c::PM_HIBERNATION_PREPARE, c::PM_RESTORE_PREPARE];
            IS_IN_TRANSITION.store(beginnings.contains(&event), SeqCst);
            c::NOTIFY_DONE
        }

        let block = c::notifier_block { notifier_call: Some(hear), ..Default::default() };
        let block = Boxed::new(Opaque::new(block), NOFS)?;
        // SAFETY: The block is in its last place.
        to_result(unsafe { c::shim_register_pm_notifier(block.get()) })?;
        Ok(Self(block))
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // SAFETY: By the invariants. This waits for a call that is under way.
        unsafe { c::shim_unregister_pm_notifier(self.0.get()) };
    }
}
