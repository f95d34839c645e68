// SPDX-License-Identifier: GPL-2.0

//! An ordered map on the kernel's red-black tree.

use crate::error::Result;
use crate::vfs::charge::charged;
use crate::vfs::memory::NOFS;
use kernel::rbtree::{Entry, RBTree, RBTreeNodeReservation};

pub(crate) struct Map<K, V> {
    tree: RBTree<K, V>,
    length: usize,
}

impl<K: Ord, V> Map<K, V> {
    pub(crate) fn new() -> Self {
        Self { tree: RBTree::new(), length: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.length
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.tree.get(key)
    }

    pub(crate) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.tree.get_mut(key)
    }

    pub(crate) fn insert(&mut self, key: K, value: V) -> Result {
        let room = charged::<(K, V), _, _>(RBTreeNodeReservation::new)?;
        self.insert_in(room, key, value);
        Ok(())
    }

    pub(crate) fn insert_uncharged(&mut self, key: K, value: V) -> Result {
        self.insert_in(RBTreeNodeReservation::new(NOFS)?, key, value);
        Ok(())
    }

    pub(crate) fn insert_if_vacant(&mut self, key: K, value: V) -> Result<Option<(&mut V, V)>> {
        match self.tree.entry(key) {
            Entry::Occupied(entry) => return Ok(Some((entry.into_mut(), value))),
            Entry::Vacant(entry) => {
                entry.insert(value, charged::<(K, V), _, _>(RBTreeNodeReservation::new)?)
            }
        };
        self.length += 1;
        Ok(None)
    }

    fn insert_in(&mut self, room: RBTreeNodeReservation<K, V>, key: K, value: V) {
        let displaced = self.tree.insert(room.into_node(key, value));
        self.length += usize::from(displaced.is_none());
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        self.tree.remove(key).inspect(|_| self.length -= 1)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.tree.iter()
    }

    pub(crate) fn visit_from(&self, key: &K, mut visit: impl FnMut(&K, &V) -> bool) {
        let mut next = self.tree.cursor_lower_bound(key);
        while let Some(cursor) = next {
            let (key, value) = cursor.current();
            if !visit(key, value) {
                return;
            }
            // A shared cursor can peek, but it cannot move.
            next = cursor.peek_next().and_then(|(key, _)| self.tree.cursor_lower_bound(key));
        }
    }
}

impl<K: Ord, V> Default for Map<K, V> {
    fn default() -> Self {
        Self::new()
    }
}
