// SPDX-License-Identifier: GPL-2.0

//! The threads of one lane.
//!
//! Only one thread at a time is on its way to the queue. It calls the next if it leaves work behind,
//! so a burst of short jobs wakes few threads, and jobs that block still get one each.

use core::time::Duration;
use std::boxed::Box;
use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, Thread};
use std::time::Instant;
use std::vec::Vec;

/// A thread ends when it has had no work for this long.
const IDLE_LIMIT: Duration = Duration::from_secs(20);

/// Does the work, and gives the way to wake whoever waits for it.
pub(super) type Job = Box<dyn FnOnce() -> Option<Thread> + Send>;

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    /// The threads that have a job, and the one that has been called.
    busy: usize,
    /// A thread has been woken or started, and has not looked at the queue yet.
    is_called: bool,
    /// The last has been idle for the shortest time.
    idle: Vec<Thread>,
    is_closed: bool,
}

pub(super) struct Pool {
    width: usize,
    pub(super) idle_limit: Duration,
    /// Gives what starts a thread, so that a test can have that fail.
    pub(super) builder: fn() -> thread::Builder,
    state: Mutex<State>,
}

impl Pool {
    pub(super) fn new(width: usize) -> Self {
        Self {
            width: width.max(1),
            idle_limit: IDLE_LIMIT,
            builder: || thread::Builder::new().name("raif-worker".into()),
            state: Mutex::default(),
        }
    }

    /// If no thread can be started, the job waits for one of the lane's. If the lane has none, the
    /// caller does the work.
    pub(super) fn submit(self: &Arc<Self>, job: Job) {
        let mut state = lock(&self.state);
        state.queue.push_back(job);
        if !self.call_thread(state) {
            self.stand_in();
        }
    }

    /// Ends the threads as soon as the queue is empty.
    pub(super) fn close(&self) {
        let mut state = lock(&self.state);
        state.is_closed = true;
        state.idle.iter().for_each(Thread::unpark);
    }

    #[cfg(test)]
    pub(super) fn idle_threads(&self) -> usize {
        lock(&self.state).idle.len()
    }

    /// Sees to it that a thread comes for the queue, if the width allows. Says whether that worked.
    fn call_thread(self: &Arc<Self>, mut state: MutexGuard<'_, State>) -> bool {
        if state.queue.is_empty() || state.is_called || state.busy >= self.width {
            return true;
        }
        (state.busy, state.is_called) = (state.busy + 1, true);
        let idle = state.idle.pop();
        drop(state);
        if let Some(thread) = idle {
            thread.unpark();
            return true;
        }
        let pool = self.clone();
        if (self.builder)().spawn(move || pool.serve()).is_ok() {
            return true;
        }
        let mut state = lock(&self.state);
        (state.busy, state.is_called) = (state.busy - 1, false);
        // One may have turned idle meanwhile.
        !state.idle.is_empty() && self.call_thread(state)
    }

    fn stand_in(&self) {
        let mut state = lock(&self.state);
        while state.busy == 0 {
            let Some(job) = state.queue.pop_front() else { return };
            state.busy += 1;
            drop(state);
            job().inspect(Thread::unpark);
            state = lock(&self.state);
            state.busy -= 1;
        }
    }

    fn serve(self: Arc<Self>) {
        let (own, mut waiter) = (thread::current(), None::<Thread>);
        let mut state = lock(&self.state);
        state.is_called = false;
        loop {
            if let Some(job) = state.queue.pop_front() {
                self.call_thread(state);
                waiter.inspect(Thread::unpark);
                waiter = job();
                state = lock(&self.state);
                continue;
            }
            state.busy -= 1;
            state.idle.push(own.clone());
            let is_closed = state.is_closed;
            drop(state);
            // Only now, so that the waiter's next job finds this thread and starts no other.
            waiter.take().inspect(Thread::unpark);
            match self.rest(&own, is_closed) {
                Some(called) => state = called,
                None => return,
            }
            state.is_called = false;
        }
    }

    /// Sleeps until the thread is called, or gives `None` if it is to end.
    fn rest(&self, own: &Thread, is_closed: bool) -> Option<MutexGuard<'_, State>> {
        let (since, mut left) = (Instant::now(), self.idle_limit);
        loop {
            if !is_closed {
                thread::park_timeout(left);
            }
            let mut state = lock(&self.state);
            let Some(place) = state.idle.iter().position(|idle| idle.id() == own.id()) else {
                return Some(state);
            };
            left = self.idle_limit.saturating_sub(since.elapsed());
            if state.is_closed || left.is_zero() {
                state.idle.remove(place);
                return None;
            }
        }
    }
}
