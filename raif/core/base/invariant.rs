// SPDX-License-Identifier: GPL-2.0

//! Checks of what must be true unless RAIF has a bug. What a branch stores is never such a thing.
//!
//! In a test or an offline command a broken invariant panics. In the module and the FUSE server it
//! logs its place and fails the operation with `ReadOnly`. It also marks its thread, so that the
//! volume [halts](Halt) even if the error is dropped on its way up.

use super::error::{Error, Result};
use crate::sys::{self, Severity};
use core::ops::Range;
use core::panic::Location;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Reports that `what` does not hold at the caller's place.
#[cold]
#[inline(never)]
#[track_caller]
pub(crate) fn broken(what: &str) -> Error {
    let place = Location::caller();
    sys::log(Severity::Error, format_args!("bug at {place}: broken invariant: {what}"));
    sys::set_bug_mark(what);
    Error::ReadOnly
}

/// Returns from the function unless the condition holds.
macro_rules! invariant {
    ($condition:expr) => {
        if !$condition {
            return Err($crate::invariant::broken(stringify!($condition)));
        }
    };
}
pub(crate) use invariant;

/// The same for a check that takes too long for any but a debug build.
macro_rules! debug_invariant {
    ($condition:expr) => {
        if cfg!(debug_assertions) {
            $crate::invariant::invariant!($condition);
        }
    };
}
pub(crate) use debug_invariant;

/// For a value that is there unless RAIF has a bug.
pub(crate) trait OrBug<T> {
    fn or_bug(self) -> Result<T>;
}

impl<T> OrBug<T> for Option<T> {
    #[inline]
    #[track_caller]
    fn or_bug(self) -> Result<T> {
        match self {
            Some(value) => Ok(value),
            None => Err(broken("a value is missing, or an index is out of range")),
        }
    }
}

/// Like [`Checked`](super::error::Checked), for indices that RAIF has worked out itself.
pub(crate) trait InBounds<T> {
    fn at(&self, index: usize) -> Result<&T>;
    fn at_mut(&mut self, index: usize) -> Result<&mut T>;
    fn span(&self, range: Range<usize>) -> Result<&[T]>;
    fn span_mut(&mut self, range: Range<usize>) -> Result<&mut [T]>;
    fn put(&mut self, start: usize, source: &[T]) -> Result
    where
        T: Copy;
}

impl<T> InBounds<T> for [T] {
    #[inline]
    #[track_caller]
    fn at(&self, index: usize) -> Result<&T> {
        self.get(index).or_bug()
    }

    #[inline]
    #[track_caller]
    fn at_mut(&mut self, index: usize) -> Result<&mut T> {
        self.get_mut(index).or_bug()
    }

    #[inline]
    #[track_caller]
    fn span(&self, range: Range<usize>) -> Result<&[T]> {
        self.get(range).or_bug()
    }

    #[inline]
    #[track_caller]
    fn span_mut(&mut self, range: Range<usize>) -> Result<&mut [T]> {
        self.get_mut(range).or_bug()
    }

    #[inline]
    #[track_caller]
    fn put(&mut self, start: usize, source: &[T]) -> Result
    where
        T: Copy,
    {
        self.span_mut(start..start.saturating_add(source.len()))?.copy_from_slice(source);
        Ok(())
    }
}

/// Set for good once an invariant of a volume has broken. Nothing is made durable from then on, so
/// the next mount finds what a power cut would have left.
#[derive(Default)]
pub(crate) struct Halt(AtomicBool);

impl Halt {
    /// Only a thread that is working on this volume may ask, since its mark counts too.
    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        self.take_mark() || self.0.load(SeqCst)
    }

    /// Fails with `ReadOnly` if it is set.
    pub(crate) fn check(&self) -> Result {
        (!self.is_set()).then_some(()).ok_or(Error::ReadOnly)
    }

    /// To be held by each thread for as long as it works on the volume.
    #[inline]
    pub(crate) fn watch(&self) -> Watch<'_> {
        Watch(self)
    }

    /// Halts the volume if this thread has broken an invariant since it was last asked.
    #[inline]
    pub(crate) fn take_mark(&self) -> bool {
        let is_marked = sys::take_bug_mark();
        if is_marked {
            self.set();
        }
        is_marked
    }

    #[cold]
    fn set(&self) {
        if !self.0.swap(true, SeqCst) {
            let advice =
                "no disk is at fault; unmount it everywhere, mount it again, and report the bug";
            sys::log(Severity::Error, format_args!("a volume has turned read-only; {advice}"));
        }
    }
}

/// Sees to it that no thread leaves a volume with its mark.
#[must_use]
pub(crate) struct Watch<'a>(&'a Halt);

impl Drop for Watch<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.take_mark();
    }
}
