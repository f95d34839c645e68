// SPDX-License-Identifier: GPL-2.0

//! Workers and threads.

use super::bugs::take_bug_mark;
use super::memory::may_allocate;
use super::mode::is_server;
use super::mutex::check_may_wait_for_io;
use super::pool::{lock, Pool};
use crate::error::{Error, Result};
use core::time::Duration;
use std::boxed::Box;
use std::sync::{Arc, Condvar, LazyLock, Mutex, PoisonError};
use std::time::Instant;

/// Work that was handed to a worker. Dropping it lets the work finish unobserved.
pub struct Task<T>(Progress<T>);

enum Progress<T> {
    /// The caller has done the work.
    Inline(Option<T>),
    Handed(Arc<Mutex<Outcome<T>>>),
}

enum Outcome<T> {
    /// With the thread that waits for it, if any.
    Pending(Option<std::thread::Thread>),
    Ready(T),
    /// Taken, or no longer wanted.
    Gone,
}

/// Runs `work` on a worker, beside any other work. What it captured is dropped before its result
/// can be seen.
#[track_caller]
pub fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<Task<T>> {
    static COMMON: LazyLock<Lane> = LazyLock::new(|| Lane::of(Pool::new(usize::MAX)));
    if is_server() {
        return COMMON.spawn(work);
    }
    Lane(None).spawn(work)
}

/// Workers of its own for a number of tasks at once. The others wait their turn, in order.
pub struct Lane(Option<Arc<Pool>>);

impl Lane {
    /// A lane for `width` tasks at once. The caller must hold no lock.
    pub fn new(width: usize) -> Result<Self> {
        may_allocate()?;
        Ok(if is_server() { Self::of(Pool::new(width)) } else { Self(None) })
    }

    fn of(pool: Pool) -> Self {
        Self(Some(Arc::new(pool)))
    }

    /// As [`spawn`]. `work` must not wait for other work of the same lane.
    #[track_caller]
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Task<T>> {
        Ok(Ticket::new()?.start(self, work))
    }
}

/// The work that is queued still runs, and nothing waits for it.
impl Drop for Lane {
    fn drop(&mut self) {
        self.0.as_deref().inspect(|pool| pool.close());
    }
}

/// The memory for one piece of work, for a caller that must keep the work if memory is short.
pub(crate) struct Ticket(());

impl Ticket {
    pub(crate) fn new() -> Result<Self> {
        may_allocate().map(Self)
    }

    /// As [`Lane::spawn`].
    #[track_caller]
    pub(crate) fn start<T: Send + 'static>(
        self,
        lane: &Lane,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Task<T> {
        check_may_wait_for_io();
        let Some(pool) = &lane.0 else { return Task(Progress::Inline(Some(work()))) };
        let outcome = Arc::new(Mutex::new(Outcome::Pending(None)));
        let task = Task(Progress::Handed(outcome.clone()));
        let caller = std::thread::current().id();
        pool.submit(Box::new(move || {
            let value = work();
            // A mark that the work has left is of no volume, and must not halt that of the next.
            if std::thread::current().id() != caller {
                take_bug_mark();
            }
            let mut outcome = lock(&outcome);
            let Outcome::Pending(waiter) = &mut *outcome else { return None };
            let waiter = waiter.take();
            *outcome = Outcome::Ready(value);
            waiter
        }));
        task
    }
}

impl<T> Task<T> {
    /// Takes the result, waiting up to `nanos` for it. Signals do not end the wait.
    pub fn wait(&mut self, nanos: u64) -> Option<T> {
        let shared = match &mut self.0 {
            Progress::Inline(value) => return value.take(),
            Progress::Handed(shared) => shared,
        };
        let (limit, mut since) = (Duration::from_nanos(nanos), None);
        loop {
            let mut outcome = lock(shared);
            match core::mem::replace(&mut *outcome, Outcome::Gone) {
                Outcome::Ready(value) => return Some(value),
                Outcome::Gone => return None,
                Outcome::Pending(_) => {}
            }
            let left = limit.saturating_sub(since.get_or_insert_with(Instant::now).elapsed());
            *outcome = Outcome::Pending((!left.is_zero()).then(std::thread::current));
            drop(outcome);
            if left.is_zero() {
                return None;
            }
            std::thread::park_timeout(left);
        }
    }
}

/// Wakes one sleeping thread. A call that comes before the sleep is not lost.
pub struct Signal {
    raised: Mutex<bool>,
    changed: Condvar,
}

impl Signal {
    /// A signal that is not raised.
    pub fn new() -> Result<Self> {
        may_allocate()?;
        Ok(Self { raised: Mutex::new(false), changed: Condvar::new() })
    }

    /// Ends the current or next wait.
    pub fn raise(&self) {
        if !core::mem::replace(&mut *lock(&self.raised), true) {
            self.changed.notify_one();
        }
    }

    /// Sleeps until the signal is raised or `nanos` have passed, without counting as load.
    pub fn wait(&self, nanos: u64) {
        let limit = Duration::from_nanos(nanos);
        let raised = lock(&self.raised);
        let woken = self.changed.wait_timeout_while(raised, limit, |raised| !*raised);
        *woken.unwrap_or_else(PoisonError::into_inner).0 = false;
    }
}

/// A long-lived thread. Dropping it waits for it to end.
pub struct Thread(Option<std::thread::JoinHandle<()>>);

impl Thread {
    /// Starts a thread called `name`.
    pub fn start(name: &'static str, body: impl FnOnce() + Send + 'static) -> Result<Self> {
        let started = std::thread::Builder::new().name(name.into()).spawn(body);
        Ok(Self(Some(started.map_err(|_| Error::NoMemory)?)))
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        if let Some(Err(panic)) = self.0.take().map(std::thread::JoinHandle::join) {
            std::panic::resume_unwind(panic);
        }
    }
}

/// Does `work`, which takes up to `KIB` KiB of stack before it ends or calls this again. The module
/// has only 16 KiB, so it lets a worker do it if less is left. `tests/stack` checks the figures.
///
/// `work` must not release a lock that the caller has taken, nor leave one of its own held.
pub(crate) fn with_stack<const KIB: usize, T: Send>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    work()
}

#[cfg(test)]
#[path = "../../tests/unit/lanes.rs"]
mod tests;
