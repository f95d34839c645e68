// SPDX-License-Identifier: GPL-2.0

//! Locks that check their [order](Rank).

use super::memory::may_allocate;
use super::mode::is_server;
use crate::error::Result;
use crate::locks::Rank;
use core::cell::Cell;
use core::ops::{Deref, DerefMut};
use std::sync::{MutexGuard, PoisonError};

/// Makes a [`Mutex`] of the [`Rank`] with this name, or fails for lack of memory. A macro, because
/// in the module each place that makes one is a lockdep class.
macro_rules! mutex {
    ($rank:ident, $value:expr) => {
        $crate::sys::Mutex::new($crate::locks::Rank::$rank, $value)
    };
}
pub(crate) use mutex;

/// The deepest that one thread's locks may nest.
const MOST_HELD: usize = 16;

std::thread_local! {
    /// The ranks of the locks that this thread holds, in no order, and their number.
    static HELD: ([Cell<Rank>; MOST_HELD], Cell<usize>) =
        const { ([const { Cell::new(Rank::Threads) }; MOST_HELD], Cell::new(0)) };
}

/// A server that is built for release trusts the order, as a kernel without lockdep does.
#[inline]
fn is_checked() -> bool {
    cfg!(debug_assertions) || !is_server()
}

#[inline]
fn find_held(test: impl Fn(Rank) -> bool) -> Option<Rank> {
    if !is_checked() {
        return None;
    }
    HELD.with(|(ranks, count)| ranks.iter().take(count.get()).map(Cell::get).find(|&it| test(it)))
}

/// Comes before a thread hands work to a branch.
#[track_caller]
pub(super) fn check_may_wait_for_io() {
    let held = find_held(|rank| !rank.may_span_io());
    assert!(held.is_none(), "I/O under the lock {held:?}");
}

/// A lock whose holder may sleep.
pub struct Mutex<T> {
    rank: Rank,
    inner: std::sync::Mutex<T>,
}

/// Holds a [`Mutex`] until it is dropped.
pub struct Guard<'a, T> {
    /// Unless it is not among those that the thread is known to hold.
    rank: Option<Rank>,
    inner: MutexGuard<'a, T>,
}

impl<T> Mutex<T> {
    pub(crate) fn new(rank: Rank, value: T) -> Result<Self> {
        may_allocate()?;
        Ok(Self { rank, inner: std::sync::Mutex::new(value) })
    }

    /// Waits for the lock.
    #[track_caller]
    pub fn lock(&self) -> Guard<'_, T> {
        let later = find_held(|held| held as u8 >= self.rank as u8);
        assert!(later.is_none(), "lock order: waiting for {:?} under {later:?}", self.rank);
        Guard::new(self.rank, self.inner.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Takes the lock if it is free. That cannot deadlock, so it may go against the order.
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.inner.try_lock().ok().map(|inner| Guard::new(self.rank, inner))
    }
}

impl<'a, T> Guard<'a, T> {
    fn new(rank: Rank, inner: MutexGuard<'a, T>) -> Self {
        if !is_checked() {
            return Self { rank: None, inner };
        }
        HELD.with(|(ranks, count)| {
            assert!(count.get() < MOST_HELD, "too many locks are held");
            ranks.get(count.replace(count.get() + 1)).inspect(|place| place.set(rank));
        });
        Self { rank: Some(rank), inner }
    }
}

impl<T> Drop for Guard<'_, T> {
    fn drop(&mut self) {
        let Some(own) = self.rank else { return };
        HELD.with(|(ranks, count)| {
            let mut held = ranks.iter().take(count.replace(count.get() - 1));
            let Some(last) = held.next_back() else { return };
            held.find(|rank| rank.get() == own).inspect(|place| place.set(last.get()));
        });
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::spawn;

    #[test]
    fn locks_may_be_taken_in_order_tried_out_of_it_and_dropped_in_any() -> Result {
        let (editor, log, other) = (mutex!(Editor, ())?, mutex!(Log, ())?, mutex!(Editor, ())?);
        let (first, second, third) = (editor.lock(), log.lock(), other.try_lock());
        assert!(third.is_some() && spawn(|| ()).is_ok());
        drop((first, third));
        assert_eq!(find_held(|_| true), Some(Rank::Log));
        drop(second);
        assert_eq!(find_held(|_| true), None);
        Ok(())
    }

    #[test]
    #[should_panic(expected = "waiting for Editor under Some(Log)")]
    fn a_wait_against_the_order_is_caught() {
        if let (Ok(editor), Ok(log)) = (mutex!(Editor, ()), mutex!(Log, ())) {
            drop((log.lock(), editor.lock()));
        }
    }

    #[test]
    #[should_panic(expected = "waiting for Editor under Some(Editor)")]
    fn so_is_one_for_a_second_lock_of_the_same_rank() {
        if let (Ok(one), Ok(other)) = (mutex!(Editor, ()), mutex!(Editor, ())) {
            drop((one.lock(), other.lock()));
        }
    }

    #[test]
    #[should_panic(expected = "I/O under the lock Some(Nodes)")]
    fn so_is_io_under_a_short_lock() {
        if let Ok(nodes) = mutex!(Nodes, ()) {
            drop((nodes.lock(), spawn(|| ())));
        }
    }
}
