// SPDX-License-Identifier: GPL-2.0

//! Reads the tables. A key that only a lost page could answer for gives `Damaged`, but for the tables
//! that only list work, and for the methods that pass over what is not *readable*.

use super::keys::{raw_key, typed_key};
use super::{Catalog, Keys, Table};
use crate::error::{Error, Result};
use crate::format::key::Key;
use crate::store::Next;
use crate::sys::Vec;

#[derive(Clone, Copy)]
enum Lost {
    Fail,
    Skip,
}

impl Catalog {
    /// The value at `key`, in a table whose values borrow nothing.
    pub fn get<T, V>(&self, table: T, key: T::Key) -> Result<Option<V>>
    where
        T: for<'a> Table<Value<'a> = V>,
    {
        self.store.get(raw_key(table, key), T::decode)
    }

    /// What `take` makes of the value at `key`. It must not use the catalog.
    pub(crate) fn get_with<T: Table, R>(
        &self,
        table: T,
        key: T::Key,
        take: impl FnOnce(T::Value<'_>) -> Result<R>,
    ) -> Result<Option<R>> {
        self.store.get(raw_key(table, key), |bytes| take(T::decode(bytes)?))
    }

    /// Whether `key` has a value.
    pub fn contains<T: Table>(&self, table: T, key: T::Key) -> Result<bool> {
        Ok(self.store.get(raw_key(table, key), |_| Ok(()))?.is_some())
    }

    /// Calls `visit` with the items in `keys`, in order. It may use the catalog; an item that changes
    /// meanwhile is seen as it was or as it became.
    pub fn scan<T: Table>(
        &self,
        keys: Keys<T>,
        mut visit: impl FnMut(T::Key, T::Value<'_>) -> Result<Next>,
    ) -> Result {
        self.walk(keys, Lost::Fail, |key, bytes| visit(key, T::decode(bytes)?))
    }

    /// The same for those that are readable.
    pub fn scan_readable<T: Table>(
        &self,
        keys: Keys<T>,
        mut visit: impl FnMut(T::Key, T::Value<'_>) -> Result<Next>,
    ) -> Result {
        self.walk(keys, Lost::Skip, |key, bytes| visit(key, T::decode(bytes)?))
    }

    /// What `take` makes of the first item in `keys` that is readable and makes sense.
    pub(crate) fn first_intact<T: Table, R>(
        &self,
        keys: Keys<T>,
        take: impl Fn(T::Key, T::Value<'_>) -> Result<R>,
    ) -> Result<Option<R>> {
        let mut first = None;
        self.walk(keys, Lost::Skip, |key, bytes| {
            first = T::decode(bytes).ok().map(|value| take(key, value)).transpose()?;
            Ok(if first.is_some() { Next::Stop } else { Next::Continue })
        })?;
        Ok(first)
    }

    /// The first `most` keys in `keys` that have a value.
    pub(crate) fn keys<T: Table>(&self, keys: Keys<T>, most: usize) -> Result<Vec<T::Key>> {
        let mut found = Vec::new();
        self.walk(keys, Lost::Fail, |key, _| {
            found.push(key)?;
            Ok(if found.len() < most { Next::Continue } else { Next::Stop })
        })?;
        Ok(found)
    }

    /// The first key in `keys` that has a value.
    pub fn first_key<T: Table>(&self, keys: Keys<T>) -> Result<Option<T::Key>> {
        self.first_of(keys, Lost::Fail)
    }

    /// The first that has one which is readable.
    pub fn first_readable_key<T: Table>(&self, keys: Keys<T>) -> Result<Option<T::Key>> {
        self.first_of(keys, Lost::Skip)
    }

    /// Whether none of `keys` lies in a page that is known to be lost, and still is.
    pub fn is_readable<T: Table>(&self, keys: Keys<T>) -> Result<bool> {
        self.store.is_readable(keys.raw)
    }

    /// Whether a page that is known to be lost may hold any of `keys`. Does no I/O.
    pub fn has_gap_in<T: Table>(&self, keys: Keys<T>) -> bool {
        self.store.has_gap_in(keys.raw)
    }

    /// Gives `None` if a lost page is what made `outcome` fail.
    pub(crate) fn unless_lost<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::Damaged) if self.lost_pages() > 0 => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn first_of<T: Table>(&self, keys: Keys<T>, lost: Lost) -> Result<Option<T::Key>> {
        let mut first = None;
        self.walk(keys, lost, |key, _| {
            first = Some(key);
            Ok(Next::Stop)
        })?;
        Ok(first)
    }

    fn walk<T: Table>(
        &self,
        keys: Keys<T>,
        lost: Lost,
        mut visit: impl FnMut(T::Key, &[u8]) -> Result<Next>,
    ) -> Result {
        // Through one type of visitor, so that the module has the store's scan only once.
        let visit: &mut dyn FnMut(Key, &[u8]) -> Result<Next> = &mut |key, bytes| {
            typed_key::<T>(key)?.map_or(Ok(Next::Continue), |it| visit(it, bytes))
        };
        match lost {
            Lost::Fail => self.store.scan(keys.raw, visit),
            Lost::Skip => self.store.scan_readable(keys.raw, visit),
        }
    }
}
