// SPDX-License-Identifier: GPL-2.0

//! Closures run by the module's workers.

use super::memory::NOFS;
use super::module::ModuleReference;
use super::{c, world};
use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering};
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

/// Each queue runs a limited number of jobs at once, so a job must not wait for one of its own.
#[derive(Clone, Copy)]
pub(crate) enum Queue {
    /// For jobs that wait for those of the inner queue.
    Outer,
    /// For jobs that only wait for the kernel.
    Inner,
}

impl Queue {
    fn slot(self) -> &'static AtomicPtr<c::workqueue_struct> {
        static OUTER: AtomicPtr<c::workqueue_struct> = AtomicPtr::new(ptr::null_mut());
        static INNER: AtomicPtr<c::workqueue_struct> = AtomicPtr::new(ptr::null_mut());
        match self {
            Self::Outer => &OUTER,
            Self::Inner => &INNER,
        }
    }
}

/// Keeps a queue in its slot. Only the module owns one, so it outlasts each [`ModuleReference`].
pub(super) struct Workers(Queue);

impl Workers {
    pub(super) fn start(queue: Queue, name: &CStr) -> Result<Self> {
        // No WQ_MEM_RECLAIM: lower file systems flush queues that lack it, which the kernel forbids
        // to those that have it.
        // SAFETY: The name is copied.
        let workers =
            unsafe { c::shim_alloc_workqueue(name.as_char_ptr(), c::WQ_UNBOUND, c::WQ_MAX_ACTIVE) };
        queue.slot().store(NonNull::new(workers).ok_or(ENOMEM)?.as_ptr(), Ordering::Release);
        Ok(Self(queue))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        // SAFETY: `start` filled the slot, and `spawn` fails by now. This waits for the workers to
        // leave the module's code.
        unsafe { c::destroy_workqueue(self.0.slot().swap(ptr::null_mut(), Ordering::Acquire)) };
    }
}

/// # Invariants
///
/// It never moves. Only the worker uses `body`. `result` is the worker's until `done` completes,
/// and the one [`Task`]'s afterwards.
#[repr(C)]
struct Job<F, T> {
    work: Opaque<c::work_struct>,
    done: Opaque<c::completion>,
    body: UnsafeCell<Option<(F, ModuleReference)>>,
    result: UnsafeCell<Option<T>>,
}

// SAFETY: By the invariants each cell has one user at a time.
unsafe impl<F: Send, T: Send> Sync for Job<F, T> {}
// SAFETY: The C objects belong to no thread.
unsafe impl<F: Send, T: Send> Send for Job<F, T> {}

impl<F: FnOnce() -> T, T> Job<F, T> {
    /// # Safety
    ///
    /// `work` must be the first field of a job, and carry a reference to it.
    unsafe extern "C" fn run(work: *mut c::work_struct) {
        // SAFETY: By the caller's promise.
        let job = unsafe { Arc::from_raw(work.cast::<Self>()) };
        // SAFETY: This is the worker, and `done` has not completed.
        unsafe {
            *job.result.get() = (*job.body.get()).take().map(|(body, _module)| body());
            c::complete_all(job.done.get());
        }
    }
}

/// The part of a job that does not depend on its closure's type.
trait Outcome<T>: Send + Sync {
    fn parts(&self) -> (*mut c::completion, *mut Option<T>);
}

impl<F: Send, T: Send> Outcome<T> for Job<F, T> {
    fn parts(&self) -> (*mut c::completion, *mut Option<T>) {
        (self.done.get(), self.result.get())
    }
}

/// Work that was handed to a worker. Dropping it lets the work finish unobserved.
pub(crate) struct Task<T>(Arc<dyn Outcome<T>>);

/// Runs `body` on a worker. The module stays loaded until it ends, and what it captured is dropped
/// before its result can be seen.
pub(crate) fn spawn<F, T>(queue: Queue, body: F) -> Result<Task<T>>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let job = Job {
        work: Opaque::uninit(),
        done: Opaque::uninit(),
        body: UnsafeCell::new(Some((body, ModuleReference::new()?))),
        result: UnsafeCell::new(None),
    };
    let job = Arc::new(job, NOFS)?;
    let work = Arc::into_raw(job.clone()).cast_mut().cast();
    // SAFETY: The job is in its last place, and `work` carries a reference for `run`. The queue
    // exists, since there is a reference to the module.
    unsafe {
        c::shim_init_completion(job.done.get());
        c::shim_init_work(work, Some(Job::<F, T>::run));
        c::queue_work_on(c::WORK_CPU_UNBOUND, queue.slot().load(Ordering::Acquire), work);
    }
    Ok(Task(job))
}

impl<T> Task<T> {
    /// Takes the result, waiting up to `nanos` for it. Signals do not end the wait.
    pub(crate) fn wait(&mut self, nanos: u64) -> Option<T> {
        let (done, result) = self.0.parts();
        // SAFETY: The job is alive, and its result is this task's once `done` has completed.
        unsafe {
            let left = c::wait_for_completion_timeout(done, world::to_jiffies(nanos) as usize);
            (left != 0).then(|| (*result).take())?
        }
    }
}
