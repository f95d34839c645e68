// SPDX-License-Identifier: GPL-2.0

//! Long-lived kernel threads, and a way to wake them.

use super::memory::{Boxed, NOFS};
use super::module::ModuleReference;
use super::{c, world};
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::error::from_err_ptr;
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;
use kernel::sync::{Arc, Completion};
use kernel::types::Opaque;

/// Wakes a sleeping thread. A call that comes before the sleep is not lost.
///
/// # Invariants
///
/// `sleepers` is initialised, and never moves out of its box.
pub(crate) struct Signal {
    sleepers: Boxed<Opaque<c::wait_queue_head>>,
    raised: AtomicBool,
}

// SAFETY: A wait queue belongs to no thread.
unsafe impl Send for Signal {}
// SAFETY: A wait queue has its own lock.
unsafe impl Sync for Signal {}

impl Signal {
    pub(crate) fn new() -> Result<Self> {
        let sleepers = Boxed::new(Opaque::uninit(), NOFS)?;
        // SAFETY: The queue is in its last place.
        unsafe { c::shim_init_waitqueue_head(sleepers.get()) };
        Ok(Self { sleepers, raised: AtomicBool::new(false) })
    }

    /// Ends the current or next wait.
    pub(crate) fn raise(&self) {
        if !self.raised.swap(true, Ordering::AcqRel) {
            // SAFETY: By the invariants.
            unsafe { c::shim_wake_up_all(self.sleepers.get()) };
        }
    }

    /// Sleeps until the signal is raised or `nanos` have passed, without counting as load.
    pub(crate) fn wait(&self, nanos: u64) {
        let (sleepers, limit) = (self.sleepers.get(), world::to_jiffies(nanos));
        // SAFETY: By the invariants, and the flag is read atomically.
        unsafe { c::shim_wait_event_idle_timeout(sleepers, self.raised.as_ptr(), limit) };
        self.raised.swap(false, Ordering::AcqRel);
    }
}

/// A kernel thread. Dropping it waits for it to end.
///
/// # Invariants
///
/// It owns a reference to `task`, which was woken and completes `finished` after its body.
pub(crate) struct Thread {
    task: NonNull<c::task_struct>,
    finished: Arc<Completion>,
    _module: ModuleReference,
}

// SAFETY: Any thread may stop another.
unsafe impl Send for Thread {}
// SAFETY: A shared reference allows nothing.
unsafe impl Sync for Thread {}

/// # Safety
///
/// `start` must be a boxed body and completion, which the caller gives up.
unsafe extern "C" fn run<F: FnOnce()>(start: *mut c_void) -> c_int {
    // SAFETY: By the caller's promise.
    let start = unsafe { Boxed::from_raw(start.cast::<(F, Arc<Completion>)>()) };
    let (body, finished) = Boxed::into_inner(start);
    body();
    finished.complete_all();
    0
}

impl Thread {
    /// Starts a thread called `name`.
    pub(crate) fn start<F: FnOnce() + Send + 'static>(name: &str, body: F) -> Result<Self> {
        let module = ModuleReference::new()?;
        let finished = Arc::pin_init(Completion::new(), NOFS)?;
        let start = Boxed::into_raw(Boxed::new((body, finished.clone()), NOFS)?);
        let (format, length) = (c"%.*s".as_char_ptr(), c_int::try_from(name.len()).unwrap_or(0));
        // SAFETY: `start` is what `run` expects, and the arguments match the format.
        let task = from_err_ptr(unsafe {
            let (run, name) = (Some(run::<F> as unsafe extern "C" fn(_) -> _), name.as_ptr());
            c::kthread_create_on_node(run, start.cast(), c::NUMA_NO_NODE, format, length, name)
        })
        // SAFETY: No thread took `start`.
        .inspect_err(|_| drop(unsafe { Boxed::from_raw(start) }))?;
        // SAFETY: The thread cannot exit before it is woken.
        let task = unsafe {
            c::wake_up_process(c::shim_get_task_struct(task));
            NonNull::new_unchecked(task)
        };
        Ok(Self { task, finished, _module: module })
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // Stopping it any sooner would interrupt its sleeps, or keep its body from running at all.
        self.finished.wait_for_completion();
        // SAFETY: By the invariants. This waits for the thread to leave the module's code.
        unsafe { c::kthread_stop_put(self.task.as_ptr()) };
    }
}
