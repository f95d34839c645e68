// SPDX-License-Identifier: GPL-2.0

//! The changes that are not in the tree yet.

use super::Next;
use crate::error::{Error, Result};
use crate::format::key::{Key, MAX_VALUE};
use crate::format::log::CommitWriter;
use crate::format::page::Page;
use crate::invariant::InBounds;
use crate::sys::{share, Arc, Map, Vec};
use core::ops::Range;

/// About what an entry costs in memory beyond its value.
const ENTRY_WEIGHT: usize = 128;

struct Entry {
    /// `None` hides what the tree has.
    value: Option<Vec<u8>>,
    unlogged: bool,
    /// No branch has heard of the key, so deleting it need leave no trace.
    private: bool,
}

impl Entry {
    fn weight(&self) -> usize {
        ENTRY_WEIGHT + self.value.as_ref().map_or(0, |value| value.len())
    }
}

/// How much some changes come to.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub(super) keys: u64,
    /// The bytes of their values.
    pub(super) values: u64,
    /// At most so many runs of keys that follow each other.
    pub(super) places: u64,
}

struct Change {
    key: Key,
    /// The new entry; once applied, the one that it displaced.
    entry: Option<Entry>,
}

/// Changes that happen together or not at all.
#[derive(Default)]
pub struct Batch(Vec<Change>);

impl Batch {
    /// No changes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The number of changes.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn load(&self) -> Load {
        let (mut load, mut follower) =
            (Load { keys: self.0.len() as u64, ..Load::default() }, None);
        for Change { key, entry } in self.0.iter() {
            let value = entry.as_ref().and_then(|entry| entry.value.as_ref());
            load.values += value.map_or(0, |value| value.len()) as u64;
            load.places += u64::from(follower != Some(*key));
            follower = key.next();
        }
        load
    }

    /// Sets `key`.
    pub fn put(&mut self, key: Key, value: Vec<u8>) -> Result {
        self.add(key, Some(value), false)
    }

    /// Sets a key that has no value, so that a deletion before the next commit cancels out.
    pub fn insert(&mut self, key: Key, value: Vec<u8>) -> Result {
        self.add(key, Some(value), true)
    }

    /// Deletes `key`, whether or not it has a value.
    pub fn delete(&mut self, key: Key) -> Result {
        self.add(key, None, false)
    }

    /// Sets or deletes `key`.
    pub fn set(&mut self, key: Key, value: Option<Vec<u8>>) -> Result {
        self.add(key, value, false)
    }

    fn add(&mut self, key: Key, value: Option<Vec<u8>>, private: bool) -> Result {
        if value.as_ref().is_some_and(|value| value.len() > MAX_VALUE) {
            return Err(Error::TooBig);
        }
        if self.0.is_empty() {
            self.0.reserve(8)?;
        }
        self.0.push(Change { key, entry: Some(Entry { value, unlogged: true, private }) })
    }
}

/// The changes since a checkpoint.
#[derive(Default)]
pub(super) struct Memtable {
    entries: Map<Key, Entry>,
    /// The keys that changed since the last commit. Some may be gone, or listed twice.
    unlogged: Vec<Key>,
    entry_weight: usize,
}

impl Memtable {
    /// About the bytes that it takes.
    pub(super) fn weight(&self) -> usize {
        self.entry_weight + self.unlogged.len() * size_of::<Key>()
    }

    pub(super) fn load(&self) -> Load {
        let keys = self.entries.len();
        let values = self.entry_weight.saturating_sub(keys * ENTRY_WEIGHT);
        Load { keys: keys as u64, values: values as u64, places: keys as u64 }
    }

    /// Takes in those of the earlier changes that it does not overrule. Both must be in the log.
    pub(super) fn take_in_older(&mut self, older: &Self) -> Result {
        older.iter().try_for_each(|(key, value)| match self.get(key) {
            None => self.replay(key, value),
            Some(_) => Ok(()),
        })
    }

    /// `None` if the key has not changed, else its value if it has one.
    pub(super) fn get(&self, key: Key) -> Option<Option<&[u8]>> {
        self.entries.get(&key).map(|entry| entry.value.as_deref())
    }

    /// The changes in order.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Key, Option<&[u8]>)> {
        self.entries.iter().map(|(&key, entry)| (key, entry.value.as_deref()))
    }

    /// Takes in a change that is in the log already.
    pub(super) fn replay(&mut self, key: Key, value: Option<&[u8]>) -> Result {
        let value = value.map(Vec::from_slice).transpose()?;
        self.swap(key, &mut Some(Entry { value, unlogged: false, private: false }))
    }

    pub(super) fn apply(&mut self, Batch(mut changes): Batch) -> Result {
        self.unlogged.reserve(changes.len())?;
        let mut cancelled = Vec::new();
        for applied in 0..changes.len() {
            let Change { key, entry } = changes.at_mut(applied)?;
            let (key, deletes) = (*key, entry.as_ref().is_some_and(|entry| entry.value.is_none()));
            let outcome = if deletes { cancelled.reserve(1) } else { Ok(()) };
            if let Err(error) = outcome.and_then(|()| self.swap(key, entry)) {
                changes.truncate(applied);
                self.undo(changes);
                return Err(error);
            }
            if !entry.as_ref().is_some_and(|displaced| displaced.unlogged) {
                self.unlogged.push(key)?;
            } else if deletes && entry.as_ref().is_some_and(|displaced| displaced.private) {
                cancelled.push(key)?;
            }
        }
        for key in cancelled {
            if self.get(key) == Some(None) {
                self.remove(key);
            }
        }
        Ok(())
    }

    /// Exchanges `entry` with what `key` has. Allocates only if that is nothing.
    fn swap(&mut self, key: Key, entry: &mut Option<Entry>) -> Result {
        let Some(new) = entry.take() else { return Ok(()) };
        let weight = new.weight();
        if let Some((old, mut new)) = self.entries.insert_if_vacant(key, new)? {
            new.private = old.private;
            self.entry_weight -= old.weight();
            *entry = Some(core::mem::replace(old, new));
        }
        self.entry_weight += weight;
        Ok(())
    }

    fn undo(&mut self, mut applied: Vec<Change>) {
        while let Some(Change { key, mut entry }) = applied.pop() {
            if entry.is_none() || self.swap(key, &mut entry).is_err() {
                self.remove(key);
            }
        }
    }

    fn remove(&mut self, key: Key) {
        self.entry_weight -= self.entries.remove(&key).map_or(0, |entry| entry.weight());
    }

    /// Encodes what changed since the last call, unless nothing did.
    pub(super) fn log(
        &mut self,
        mut commit: CommitWriter,
        seed: u32,
    ) -> Result<Option<Arc<Vec<u8>>>> {
        // Many have cancelled out, and need no second search.
        self.unlogged.retain(|key| {
            let entry = self.entries.get(key).filter(|entry| entry.unlogged);
            entry.inspect(|entry| commit.add(*key, entry.value.as_deref())).is_some()
        });
        let is_empty = self.unlogged.is_empty();
        let encoded = share(commit.finish(seed)?)?;
        for key in core::mem::take(&mut self.unlogged) {
            if let Some(entry) = self.entries.get_mut(&key) {
                (entry.unlogged, entry.private) = (false, false);
            }
        }
        Ok((!is_empty).then_some(encoded))
    }
}

/// A copy of the changes in a short range of keys, so that a scan can go on without the lock.
pub(super) struct Overlay {
    changes: Vec<(Key, Option<Range<usize>>)>,
    values: Vec<u8>,
    last: Key,
}

impl Overlay {
    pub(super) fn new(last: Key) -> Self {
        Self { changes: Vec::new(), values: Vec::new(), last }
    }

    /// The key up to which the copy is complete.
    pub(super) fn last(&self) -> Key {
        self.last
    }

    /// Whether the first change is to `key`.
    pub(super) fn starts_at(&self, key: Key) -> bool {
        self.changes.first().is_some_and(|change| change.0 == key)
    }

    /// Copies the changes from `from` on, up to `most` from each table.
    pub(super) fn take_from(
        &mut self,
        active: &Memtable,
        frozen: Option<&Memtable>,
        from: Key,
        most: usize,
    ) -> Result {
        self.take(active, from, most, |_| true)?;
        if let Some(frozen) = frozen {
            let first_run = self.changes.len();
            self.take(frozen, from, most, |key| active.get(key).is_none())?;
            // Two short runs are merged by insertion, which needs no stack.
            for index in first_run..self.changes.len() {
                let key = self.changes.at(index)?.0;
                let place = self.changes.span(0..index)?.partition_point(|change| change.0 < key);
                self.changes.span_mut(place..index + 1)?.rotate_right(1);
            }
        }
        Ok(())
    }

    fn take(
        &mut self,
        table: &Memtable,
        from: Key,
        most: usize,
        is_newest: impl Fn(Key) -> bool,
    ) -> Result {
        let (mut outcome, mut seen) = (Ok(()), 0);
        table.entries.visit_from(&from, |&key, entry| {
            if key > self.last {
                return false;
            }
            if is_newest(key) {
                outcome = self.push(key, entry.value.as_deref());
            }
            seen += 1;
            if seen == most {
                self.last = key;
            }
            outcome.is_ok()
        });
        outcome
    }

    fn push(&mut self, key: Key, value: Option<&[u8]>) -> Result {
        let start = self.values.len();
        self.values.extend_from_slice(value.unwrap_or_default())?;
        self.changes.push((key, value.map(|_| start..self.values.len())))
    }

    /// Visits the items of `leaf` as these changes leave them, from `from` to before `end`.
    pub(super) fn merge(
        &self,
        leaf: Option<&Page>,
        from: Key,
        end: Option<Key>,
        visit: &mut impl FnMut(Key, &[u8]) -> Result<Next>,
    ) -> Result<Next> {
        let value_in = |range: &Range<usize>| self.values.get(range.clone()).unwrap_or_default();
        let changes = self.changes.iter().map(|(key, range)| (*key, range.as_ref().map(value_in)));
        merge_leaf(leaf, from, end, &mut changes.peekable(), visit)
    }
}

/// Visits the items of `leaf` as `changes` leave them, from `from` to before `end`.
pub(super) fn merge_leaf<'a>(
    leaf: Option<&Page>,
    from: Key,
    end: Option<Key>,
    changes: &mut core::iter::Peekable<impl Iterator<Item = (Key, Option<&'a [u8]>)>>,
    visit: &mut impl FnMut(Key, &[u8]) -> Result<Next>,
) -> Result<Next> {
    let in_range = |key: Key| end.is_none_or(|end| key < end);
    let mut index = leaf.map_or(Ok((0, false)), |leaf| leaf.search(from))?.0;
    loop {
        let leaf = leaf.filter(|leaf| index < leaf.count());
        let stored = leaf.map(|leaf| leaf.key(index)).transpose()?.filter(|&key| in_range(key));
        let comes_first = |key| in_range(key) && stored.is_none_or(|stored| key <= stored);
        let next = match (changes.next_if(|change| comes_first(change.0)), stored.zip(leaf)) {
            (Some((key, value)), _) => {
                index += usize::from(stored == Some(key));
                value.map_or(Ok(Next::Continue), |value| visit(key, value))?
            }
            (None, Some((key, leaf))) => {
                index += 1;
                visit(key, leaf.value(index - 1)?)?
            }
            (None, None) => return Ok(Next::Continue),
        };
        if next == Next::Stop {
            return Ok(next);
        }
    }
}
