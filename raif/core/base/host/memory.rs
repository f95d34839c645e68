// SPDX-License-Identifier: GPL-2.0

//! Containers whose allocations can fail.

use crate::error::{Error, Result};
use core::cell::Cell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};

pub use std::sync::Arc;
pub use std::vec::IntoIter;

std::thread_local! {
    static UNTIL_FAILURE: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Makes one allocation on this thread fail, after `after` more have succeeded; `None` calls it off.
pub fn fail_allocations(after: Option<u64>) {
    UNTIL_FAILURE.set(after);
}

pub(super) fn may_allocate() -> Result {
    let left = UNTIL_FAILURE.get();
    UNTIL_FAILURE.set(left.and_then(|left| left.checked_sub(1)));
    if left == Some(0) {
        return Err(Error::NoMemory);
    }
    Ok(())
}

/// Moves `value` behind a reference count.
pub fn share<T>(value: T) -> Result<Arc<T>> {
    may_allocate()?;
    Ok(Arc::new(value))
}

/// The memory for a shared value, for when the value must not be lost to a failed allocation.
pub struct Room<T>(PhantomData<T>);

impl<T> Room<T> {
    /// Allocates it.
    pub fn new() -> Result<Self> {
        may_allocate().map(|()| Self(PhantomData))
    }

    /// Moves `value` in.
    pub fn share(self, value: T) -> Arc<T> {
        Arc::new(value)
    }
}

/// A growable array.
#[derive(Debug, PartialEq, Eq)]
pub struct Vec<T>(std::vec::Vec<T>);

impl<T> Vec<T> {
    /// An empty array, which allocates nothing.
    pub const fn new() -> Self {
        Self(std::vec::Vec::new())
    }

    /// An empty array that takes `capacity` elements without failing.
    pub fn with_capacity(capacity: usize) -> Result<Self> {
        let mut array = Self::new();
        array.reserve(capacity)?;
        Ok(array)
    }

    /// Makes sure that `additional` more elements can be added without failing.
    pub fn reserve(&mut self, additional: usize) -> Result {
        if additional > self.0.capacity() - self.0.len() {
            may_allocate()?;
        }
        self.0.try_reserve(additional).map_err(|_| Error::NoMemory)
    }

    /// Adds `value` at the end.
    pub fn push(&mut self, value: T) -> Result {
        self.reserve(1)?;
        self.0.push(value);
        Ok(())
    }

    /// Takes the last element.
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Drops the elements from `length` on.
    pub fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }

    /// Drops every element and keeps the allocation.
    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// Drops the elements that `keep` refuses.
    pub fn retain(&mut self, keep: impl FnMut(&mut T) -> bool) {
        self.0.retain_mut(keep);
    }
}

impl<T: Copy> Vec<T> {
    /// A copy of `values`.
    pub fn from_slice(values: &[T]) -> Result<Self> {
        let mut array = Self::new();
        array.extend_from_slice(values)?;
        Ok(array)
    }

    /// Adds `values` at the end.
    pub fn extend_from_slice(&mut self, values: &[T]) -> Result {
        self.reserve(values.len())?;
        self.0.extend_from_slice(values);
        Ok(())
    }

    /// Cuts the array to `length`, or extends it with `value`.
    pub fn resize(&mut self, length: usize, value: T) -> Result {
        self.reserve(length.saturating_sub(self.len()))?;
        self.0.resize(length, value);
        Ok(())
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Deref for Vec<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Vec<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        self.0.into_iter()
    }
}
