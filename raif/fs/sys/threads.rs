// SPDX-License-Identifier: GPL-2.0

//! Locks, workers and threads.

use super::{set_bug_mark, take_bug_mark};
use crate::error::Result;
use crate::invariant::OrBug;
use crate::vfs::memory::{Boxed, NOFS};
use crate::vfs::{stack, threads, work};
use core::ffi::CStr;
use core::ops::{Deref, DerefMut};
use core::pin::Pin;
use kernel::init::InPlaceInit;
use kernel::sync::{LockClassKey, MutexGuard};
use kernel::time::{delay::fsleep, Delta};

pub(crate) use work::{Lane, Task, Ticket};

/// Makes a [`Mutex`] whose lockdep class is the place of the call.
macro_rules! mutex {
    ($rank:ident, $value:expr) => {{
        const _: $crate::locks::Rank = $crate::locks::Rank::$rank;
        $crate::sys::Mutex::new($value, kernel::optional_name!(), kernel::static_lock_class!())
    }};
}
pub(crate) use mutex;

/// The kernel's locks pin what they guard, which nothing here needs.
struct Movable<T>(T);

impl<T> Unpin for Movable<T> {}

pub(crate) struct Mutex<T>(Pin<Boxed<kernel::sync::Mutex<Movable<T>>>>);

pub(crate) struct Guard<'a, T>(MutexGuard<'a, Movable<T>>);

impl<T> Mutex<T> {
    pub(crate) fn new(
        value: T,
        name: &'static CStr,
        class: Pin<&'static LockClassKey>,
    ) -> Result<Self> {
        Ok(Self(Boxed::pin_init(kernel::sync::Mutex::new(Movable(value), name, class), NOFS)?))
    }

    #[inline]
    pub(crate) fn lock(&self) -> Guard<'_, T> {
        Guard(self.0.lock())
    }

    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.0.try_lock().map(Guard)
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.deref().0
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.deref_mut().0
    }
}

pub(crate) fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<Task<T>> {
    // Such work is on a directory that is not in service, and its worker goes on to other volumes.
    Ok(work::Queue::Common.spawn(|| {
        let outcome = work();
        take_bug_mark();
        outcome
    })?)
}

#[inline]
pub(crate) fn with_stack<const KIB: usize, T: Send>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    // The mark is a thread's, so it goes along with the work and comes back.
    let (mut work, mut outcome, mut has_bug) = (Some(work), None, take_bug_mark());
    let ran = stack::run_with(KIB << 10, &mut || {
        has_bug.then(|| set_bug_mark(""));
        outcome = work.take().map(|work| work());
        has_bug = take_bug_mark();
    });
    has_bug.then(|| set_bug_mark(""));
    ran?;
    outcome.or_bug()?
}

pub(crate) fn sleep(nanos: u64) {
    fsleep(Delta::from_nanos(i64::try_from(nanos).unwrap_or(i64::MAX)));
}

pub(crate) struct Signal(threads::Signal);

impl Signal {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(threads::Signal::new()?))
    }

    pub(crate) fn raise(&self) {
        self.0.raise();
    }

    pub(crate) fn wait(&self, nanos: u64) {
        self.0.wait(nanos);
    }
}

pub(crate) struct Thread(threads::Thread);

impl Thread {
    pub(crate) fn start(name: &'static str, body: impl FnOnce() + Send + 'static) -> Result<Self> {
        Ok(Self(threads::Thread::start(name, body)?))
    }
}
