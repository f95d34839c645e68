// SPDX-License-Identifier: GPL-2.0

//! An ordered map, with the operations that the kernel's red-black tree has.

use super::memory::may_allocate;
use crate::error::Result;
use std::collections::btree_map::{BTreeMap, Entry};

/// An ordered map.
pub struct Map<K, V>(BTreeMap<K, V>);

impl<K: Ord, V> Map<K, V> {
    /// An empty map, which allocates nothing.
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there is no entry.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The value at `key`.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key)
    }

    /// The value at `key`, for changing.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key)
    }

    /// Adds an entry, dropping any other with its key.
    pub fn insert(&mut self, key: K, value: V) -> Result {
        may_allocate()?;
        self.0.insert(key, value);
        Ok(())
    }

    /// The same, but in the module at the cost of no control group, since none could reclaim it.
    pub(crate) fn insert_uncharged(&mut self, key: K, value: V) -> Result {
        self.insert(key, value)
    }

    /// Adds an entry unless its key has one. Then it gives that one's value, and `value` back.
    pub(crate) fn insert_if_vacant(&mut self, key: K, value: V) -> Result<Option<(&mut V, V)>> {
        match self.0.entry(key) {
            Entry::Occupied(entry) => Ok(Some((entry.into_mut(), value))),
            Entry::Vacant(entry) => may_allocate().map(|()| _ = entry.insert(value)).map(|()| None),
        }
    }

    /// Takes the value at `key` out.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.0.remove(key)
    }

    /// The entries in order.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.0.iter()
    }

    /// Calls `visit` on the entries from `key` on, in order, until it returns false.
    pub fn visit_from(&self, key: &K, mut visit: impl FnMut(&K, &V) -> bool) {
        self.0.range(key..).all(|(key, value)| visit(key, value));
    }
}

impl<K: Ord, V> Default for Map<K, V> {
    fn default() -> Self {
        Self::new()
    }
}
