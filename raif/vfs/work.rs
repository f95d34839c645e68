// SPDX-License-Identifier: GPL-2.0

//! Closures run by workers.

use super::memory::{Boxed, NOFS};
use super::module::ModuleReference;
use super::{c, power, world};
use core::cell::UnsafeCell;
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering};
use kernel::ffi::c_int;
use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::types::Opaque;

fn new_queue(flags: u32, width: usize) -> Result<NonNull<c::workqueue_struct>> {
    let width = c_int::try_from(width).unwrap_or(c_int::MAX).min(c::WQ_MAX_ACTIVE);
    // No WQ_MEM_RECLAIM: lower file systems flush queues that lack it, which the kernel forbids to
    // those that have it.
    // SAFETY: The name is copied.
    let queue =
        unsafe { c::shim_alloc_workqueue(c"raif".as_char_ptr(), c::WQ_UNBOUND | flags, width) };
    NonNull::new(queue).ok_or(ENOMEM)
}

/// The queues that the whole module shares.
#[derive(Clone, Copy)]
pub(crate) enum Queue {
    /// For the few jobs that belong to no [`Lane`].
    Common,
    /// Stands still while the kernel's threads are frozen. The freezer waits for its jobs.
    Freezable,
}

impl Queue {
    fn slot(self) -> &'static AtomicPtr<c::workqueue_struct> {
        static COMMON: AtomicPtr<c::workqueue_struct> = AtomicPtr::new(ptr::null_mut());
        static FREEZABLE: AtomicPtr<c::workqueue_struct> = AtomicPtr::new(ptr::null_mut());
        match self {
            Self::Common => &COMMON,
            Self::Freezable => &FREEZABLE,
        }
    }

    /// Runs `body` on a worker. The module stays loaded until it ends, and what it captured is
    /// dropped before its result can be seen.
    pub(crate) fn spawn<F, T>(self, body: F) -> Result<Task<T>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let ticket = Ticket::new()?;
        // SAFETY: The queue exists, since the ticket has a reference to the module.
        Ok(unsafe { ticket.start_on(self.slot().load(Ordering::Acquire), body) })
    }
}

/// Keeps a queue in its slot. Only the module owns one, so it outlasts each [`ModuleReference`].
pub(super) struct Workers(Queue);

impl Workers {
    pub(super) fn start(queue: Queue) -> Result<Self> {
        let flags = if matches!(queue, Queue::Freezable) { c::WQ_FREEZABLE } else { 0 };
        queue.slot().store(new_queue(flags, usize::MAX)?.as_ptr(), Ordering::Release);
        Ok(Self(queue))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        // SAFETY: `start` filled the slot, and `spawn` fails by now. This waits for the workers to
        // leave the module's code, and for the lanes that are being closed.
        unsafe { c::destroy_workqueue(self.0.slot().swap(ptr::null_mut(), Ordering::Acquire)) };
    }
}

/// A queue of its own. It runs a limited number of jobs at once, so a job must not wait for another
/// of the same lane. Jobs that wait for their turn take no thread.
///
/// # Invariants
///
/// It owns the boxed `Closing`, and the queue in that.
pub(crate) struct Lane(NonNull<Closing>, #[allow(dead_code)] ModuleReference);

// SAFETY: A work queue belongs to no thread.
unsafe impl Send for Lane {}
// SAFETY: A work queue has its own locks.
unsafe impl Sync for Lane {}

/// Closing a lane waits for its jobs, and one of them may be what drops it. So a worker does that.
#[repr(C)]
struct Closing {
    work: Opaque<c::work_struct>,
    queue: NonNull<c::workqueue_struct>,
}

impl Closing {
    /// # Safety
    ///
    /// `work` must be the first field of a boxed `Closing`, which the caller gives up.
    unsafe extern "C" fn run(work: *mut c::work_struct) {
        // SAFETY: By the caller's promise. The lane is gone, so nothing more is queued.
        unsafe { c::destroy_workqueue(Boxed::from_raw(work.cast::<Self>()).queue.as_ptr()) };
    }
}

impl Lane {
    /// A lane for `width` jobs at once. This may reclaim through any file system.
    pub(crate) fn new(width: usize) -> Result<Self> {
        let (module, room) = (ModuleReference::new()?, Boxed::new_uninit(NOFS)?);
        let closing = room.write(Closing { work: Opaque::uninit(), queue: new_queue(0, width)? });
        Ok(Self(NonNull::from(Boxed::leak(closing)), module))
    }

    /// As [`Queue::spawn`].
    pub(crate) fn spawn<F, T>(&self, body: F) -> Result<Task<T>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        Ok(Ticket::new()?.start(self, body))
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        let (work, common) = (self.0.as_ptr().cast(), Queue::Common.slot().load(Ordering::Acquire));
        // SAFETY: This gives up the box. The common queue exists, since the module is still held.
        unsafe {
            c::shim_init_work(work, Some(Closing::run));
            c::queue_work_on(c::WORK_CPU_UNBOUND, common, work);
        }
    }
}

/// # Invariants
///
/// It never moves. `body` is its [`Ticket`]'s, and then the worker's. `result` is the worker's until
/// `done` completes, and the one [`Task`]'s afterwards.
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

/// All that a job needs but its closure, for a caller that must keep that if memory is short.
pub(crate) struct Ticket<F, T>(Arc<Job<F, T>>, ModuleReference);

impl<F: FnOnce() -> T + Send + 'static, T: Send + 'static> Ticket<F, T> {
    pub(crate) fn new() -> Result<Self> {
        let job = Job {
            work: Opaque::uninit(),
            done: Opaque::uninit(),
            body: UnsafeCell::new(None),
            result: UnsafeCell::new(None),
        };
        Ok(Self(Arc::new(job, NOFS)?, ModuleReference::new()?))
    }

    pub(crate) fn start(self, lane: &Lane, body: F) -> Task<T> {
        // SAFETY: The lane owns its queue.
        unsafe { self.start_on(lane.0.as_ref().queue.as_ptr(), body) }
    }

    /// # Safety
    ///
    /// `queue` must exist during the call.
    unsafe fn start_on(self, queue: *mut c::workqueue_struct, body: F) -> Task<T> {
        let Self(job, module) = self;
        let work = Arc::into_raw(job.clone()).cast_mut().cast();
        // SAFETY: No worker has the job yet. It is in its last place, and `work` carries a reference
        // for `run`.
        unsafe {
            *job.body.get() = Some((body, module));
            c::shim_init_completion(job.done.get());
            c::shim_init_work(work, Some(Job::<F, T>::run));
            c::queue_work_on(c::WORK_CPU_UNBOUND, queue, work);
        }
        Task(job)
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

impl<T> Task<T> {
    /// Takes the result, waiting up to `nanos` for it. Signals do not end the wait, and
    /// neither does time while the machine is on its way into or out of a sleep.
    pub(crate) fn wait(&mut self, nanos: u64) -> Option<T> {
        let (done, result) = self.0.parts();
        // SAFETY: The job is alive, and its result is this task's once `done` has completed.
        unsafe {
            while c::wait_for_completion_timeout(done, world::to_jiffies(nanos) as usize) == 0 {
                if nanos == 0 || !power::is_falling_asleep() {
                    return None;
                }
            }
            (*result).take()
        }
    }
}
