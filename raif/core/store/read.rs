// SPDX-License-Identifier: GPL-2.0

//! Reads items: from the changes in memory, then from the tree, then from the pages of its gaps.
//!
//! A key that only a lost page could answer for gives `Damaged`. The exception is a table that only
//! lists work or preferences: what it has there waits, unseen, until the page is back.

use super::descend::Stretch;
use super::memtable::Overlay;
use super::{Next, Store, Tree};
use crate::error::{Error, Result};
use crate::format::gap::earlier;
use crate::format::key::Key;
use core::ops::RangeInclusive;

impl Store {
    /// Decodes the value at `key`, if there is one. `decode` must not use the store.
    pub fn get<T>(&self, key: Key, decode: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        loop {
            let layers = self.layers.lock();
            let frozen = || layers.frozen.as_ref()?.get(key);
            if let Some(value) = layers.active.get(key).or_else(frozen) {
                return value.map(decode).transpose();
            }
            let snapshot = layers.snapshot();
            drop(layers);
            match self.stretch(&snapshot, key) {
                Ok(Stretch { leaf: Some(leaf), .. }) => {
                    let (index, found) = leaf.search(key)?;
                    let value = found.then(|| leaf.value(index)).transpose()?;
                    return value.filter(|&value| value != self.tombstone).map(decode).transpose();
                }
                Ok(Stretch { is_lost: true, .. }) if !key.can_wait() => return Err(Error::Damaged),
                Ok(_) => return Ok(None),
                Err(error) => self.retry_unless_current(snapshot.tree, error)?,
            }
        }
    }

    /// Calls `visit` with the items in `keys`, in order. It may use the store; an item that changes
    /// meanwhile is seen as it was or as it became.
    pub fn scan(
        &self,
        keys: RangeInclusive<Key>,
        visit: impl FnMut(Key, &[u8]) -> Result<Next>,
    ) -> Result {
        self.scan_or_skip(keys, false, visit)
    }

    /// The same, but passes over lost pages in any table.
    pub fn scan_readable(
        &self,
        keys: RangeInclusive<Key>,
        visit: impl FnMut(Key, &[u8]) -> Result<Next>,
    ) -> Result {
        self.scan_or_skip(keys, true, visit)
    }

    /// The first key in `keys` that has a value which can be read.
    pub fn first_readable_key(&self, keys: RangeInclusive<Key>) -> Result<Option<Key>> {
        let mut first = None;
        self.scan_readable(keys, |key, _| {
            first = Some(key);
            Ok(Next::Stop)
        })?;
        Ok(first)
    }

    fn scan_or_skip(
        &self,
        keys: RangeInclusive<Key>,
        skips_lost: bool,
        mut visit: impl FnMut(Key, &[u8]) -> Result<Next>,
    ) -> Result {
        let mut visit_living = |key, value: &[u8]| match value == self.tombstone {
            true => Ok(Next::Continue),
            false => visit(key, value),
        };
        let (mut from, last) = keys.into_inner();
        // Most scans want one item, so start small.
        let mut stride = 4;
        while from <= last {
            let mut overlay = Overlay::new(last);
            let snapshot = {
                let layers = self.layers.lock();
                overlay.take_from(&layers.active, layers.frozen.as_deref(), from, stride)?;
                layers.snapshot()
            };
            let Stretch { leaf, mut end, is_lost } = match self.stretch(&snapshot, from) {
                Ok(stretch) => stretch,
                Err(error) => {
                    self.retry_unless_current(snapshot.tree, error)?;
                    continue;
                }
            };
            if is_lost && !skips_lost && !from.can_wait() {
                end = overlay.starts_at(from).then(|| from.next()).ok_or(Error::Damaged)?;
            }
            let is_held_back = end.is_some_and(|end| end < overlay.last());
            let end = earlier(end, overlay.last().next());
            if overlay.merge(leaf.as_deref(), from, end, &mut visit_living)? == Next::Stop {
                break;
            }
            let Some(end) = end else { break };
            if end <= from {
                return Err(Error::Damaged);
            }
            // Within a gap a step may be one item, and copying more changes would be wasted.
            let is_slow = is_held_back && snapshot.gaps().iter().any(|gap| gap.may_hold(from));
            (from, stride) = (end, if is_slow { 4 } else { (stride * 4).min(256) });
        }
        Ok(())
    }

    /// Whether none of `keys` lies in a page that is known to be lost, and still is.
    pub fn is_readable(&self, keys: RangeInclusive<Key>) -> Result<bool> {
        while self.has_gap_in(keys.clone()) {
            let snapshot = self.layers.lock().snapshot();
            match self.can_read_gaps(&snapshot, keys.clone()) {
                Err(error) => self.retry_unless_current(snapshot.tree, error)?,
                answer => return answer,
            }
        }
        Ok(true)
    }

    /// A reader of an old tree can find its pages reused, which is no damage.
    fn retry_unless_current(&self, tree: Tree, error: Error) -> Result {
        if error == Error::Damaged && !self.is_current(tree) {
            return Ok(());
        }
        Err(error)
    }

    pub(super) fn is_current(&self, tree: Tree) -> bool {
        self.layers.lock().tree.generation == tree.generation
    }
}
