// SPDX-License-Identifier: GPL-2.0

//! Workers and threads.

use super::memory::may_allocate;
use super::mutex::check_may_wait_for_io;
use crate::error::{Error, Result};
use core::time::Duration;
use std::sync::{Condvar, Mutex, PoisonError};

/// Work that was handed to a worker. Dropping it lets the work finish unobserved.
pub struct Task<T>(Option<T>);

/// Runs `work` on a worker, beside any other work. What it captured is dropped before its result
/// can be seen.
#[track_caller]
pub fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<Task<T>> {
    check_may_wait_for_io();
    may_allocate()?;
    Ok(Task(Some(work())))
}

/// Workers of its own for a number of tasks at once. The others wait their turn, in order.
pub struct Lane(());

impl Lane {
    /// A lane for `width` tasks at once. The caller must hold no lock.
    pub fn new(_width: usize) -> Result<Self> {
        may_allocate().map(Self)
    }

    /// As [`spawn`]. `work` must not wait for other work of the same lane.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<Task<T>> {
        spawn(work)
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
        _lane: &Lane,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Task<T> {
        check_may_wait_for_io();
        Task(Some(work()))
    }
}

impl<T> Task<T> {
    /// Takes the result, waiting up to `nanos` for it. Signals do not end the wait.
    pub fn wait(&mut self, _nanos: u64) -> Option<T> {
        self.0.take()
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
        *self.raised.lock().unwrap_or_else(PoisonError::into_inner) = true;
        self.changed.notify_one();
    }

    /// Sleeps until the signal is raised or `nanos` have passed, without counting as load.
    pub fn wait(&self, nanos: u64) {
        let limit = Duration::from_nanos(nanos);
        let raised = self.raised.lock().unwrap_or_else(PoisonError::into_inner);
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
