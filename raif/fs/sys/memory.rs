// SPDX-License-Identifier: GPL-2.0

//! Containers whose allocations can fail.

use crate::error::{Error, Result};
use crate::level::BLOCK_SIZE;
use crate::vfs::charge::charged;
use crate::vfs::memory::{append_within_capacity, Array, NoFs, NOFS};
use crate::vfs::pages::Pages;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use kernel::sync::UniqueArc;

pub(crate) use kernel::sync::Arc;

pub(crate) type IntoIter<T> = kernel::alloc::IntoIter<T, NoFs>;

pub(crate) fn share<T>(value: T) -> Result<Arc<T>> {
    Ok(Room::new()?.share(value))
}

pub(crate) struct Room<T>(UniqueArc<MaybeUninit<T>>);

impl<T> Room<T> {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(charged::<T, _, _>(UniqueArc::new_uninit)?))
    }

    pub(crate) fn share(self, value: T) -> Arc<T> {
        self.0.write(value).into()
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Vec<T>(Array<T>);

impl<T> Vec<T> {
    pub(crate) const fn new() -> Self {
        Self(Array::new())
    }

    pub(crate) fn with_capacity(capacity: usize) -> Result<Self> {
        Ok(Self(Array::with_capacity(capacity, NOFS)?))
    }

    #[inline]
    pub(crate) fn reserve(&mut self, additional: usize) -> Result {
        if additional <= self.0.capacity() - self.0.len() {
            return Ok(());
        }
        self.grow(additional)
    }

    #[cold]
    fn grow(&mut self, additional: usize) -> Result {
        // Doubling from one element would allocate three times on the way to four.
        let least = if self.0.capacity() == 0 { 64 / size_of::<T>().max(1) } else { 0 };
        Ok(self.0.reserve(additional.max(least), NOFS)?)
    }

    #[inline]
    pub(crate) fn push(&mut self, value: T) -> Result {
        self.reserve(1)?;
        self.0.push_within_capacity(value).map_err(|_| Error::NoMemory)
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    pub(crate) fn truncate(&mut self, length: usize) {
        self.0.truncate(length);
    }

    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    pub(crate) fn retain(&mut self, keep: impl FnMut(&mut T) -> bool) {
        self.0.retain(keep);
    }

    pub(in crate::fs) fn into_array(self) -> Array<T> {
        self.0
    }
}

impl<T: Copy> Vec<T> {
    pub(crate) fn from_slice(values: &[T]) -> Result<Self> {
        let mut array = Self::with_capacity(values.len())?;
        array.extend_from_slice(values)?;
        Ok(array)
    }

    #[inline]
    pub(crate) fn extend_from_slice(&mut self, values: &[T]) -> Result {
        self.reserve(values.len())?;
        append_within_capacity(&mut self.0, values).then_some(()).ok_or(Error::NoMemory)
    }

    pub(crate) fn resize(&mut self, length: usize, value: T) -> Result {
        Ok(self.0.resize(length, value, NOFS)?)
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

pub(crate) struct Buffer(pub(in crate::fs) Pages);

impl Buffer {
    pub(crate) fn new(blocks: usize) -> Result<Self> {
        Ok(Self(Pages::new(blocks.max(1).saturating_mul(BLOCK_SIZE))?))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}
