// SPDX-License-Identifier: GPL-2.0

//! A gap: the keys of a catalog page that no branch can supply.
//!
//! The page leaves the tree but keeps its place in the file, and the root remembers it. Later
//! changes to its keys go into the tree as usual. A key that the tree lacks is then looked for in
//! the page, which gives an error for as long as that stays unreadable.

use super::codec::{Field, Reader, Writer};
use super::key::{Key, Table};
use super::page::Pointer;
use crate::error::Result;
use crate::set::BranchSet;
use core::ops::RangeInclusive;

/// The lowest ids that had not been given out when a page was written. The page cannot hold keys
/// with later ones, so losing it costs newer files nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Horizon {
    /// Of nodes.
    pub nodes: u64,
    /// Of bodies.
    pub bodies: u64,
    /// Of the tickets of operations and frees.
    pub tickets: u64,
}

impl Horizon {
    /// Rules out no key.
    pub const UNKNOWN: Self = Self { nodes: u64::MAX, bodies: u64::MAX, tickets: u64::MAX };

    /// Moves far enough for a page to hold `key`.
    pub fn take_in(&mut self, key: Key) {
        if let Some(limit) = self.limit_of(key) {
            *limit = key.id.saturating_add(1).max(*limit);
        }
    }

    fn limit_of(&mut self, key: Key) -> Option<&mut u64> {
        use Table::*;
        match key {
            _ if key.is_in(&[Nodes, Entries, Links, Xattrs, Targets]) => Some(&mut self.nodes),
            _ if key.is_in(&[Orphans, Untidy, Moves, Pins, Suspects, Lost]) => {
                Some(&mut self.nodes)
            }
            _ if key.is_in(&[Chunks, Garbage, Staged, Missed]) => Some(&mut self.bodies),
            _ if key.is_in(&[Chores, Frees]) => Some(&mut self.tickets),
            _ => None,
        }
    }
}

/// A page, and the keys that it or the pages below it may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// The page.
    pub page: Pointer,
    /// Its lowest key.
    pub first: Key,
    /// The lowest key of the next page, if there was one.
    pub end: Option<Key>,
    /// Rules out some of the keys between.
    pub horizon: Horizon,
    /// The branches that had the whole tree when the page was lost, and so all pages below it.
    pub holders: BranchSet,
}

impl Gap {
    /// Whether the page may hold `key`.
    pub(crate) fn may_hold(&self, key: Key) -> bool {
        self.stretch(key).0
    }

    /// The same, and the next key for which the answer may differ.
    pub(crate) fn stretch(&self, key: Key) -> (bool, Option<Key>) {
        if key < self.first {
            return (false, Some(self.first));
        }
        if self.end.is_some_and(|end| key >= end) {
            return (false, None);
        }
        let next_lane = key.to_end_of_lane().end().next();
        match { self.horizon }.limit_of(key).copied() {
            Some(limit) if key.id >= limit => (false, next_lane),
            Some(id) => (true, earlier(self.end, Some(Key { id, index: 0, ..key }))),
            None => (true, earlier(self.end, next_lane)),
        }
    }

    /// The first of `keys` that the page may hold.
    pub(crate) fn first_of(&self, keys: RangeInclusive<Key>) -> Option<Key> {
        let mut key = *keys.start();
        while key <= *keys.end() {
            match self.stretch(key) {
                (true, _) => return Some(key),
                (false, next) => key = next?,
            }
        }
        None
    }
}

/// The earlier of two ends of ranges, where `None` is the end of all keys.
pub fn earlier(one: Option<Key>, other: Option<Key>) -> Option<Key> {
    one.into_iter().chain(other).min()
}

impl Field for Gap {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            page: reader.get()?,
            first: reader.get()?,
            end: reader.get::<bool>()?.then(|| reader.get()).transpose()?,
            horizon: Horizon {
                nodes: reader.get()?,
                bodies: reader.get()?,
                tickets: reader.get()?,
            },
            holders: reader.get()?,
        })
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.page).put(self.first).put(self.end.is_some());
        if let Some(end) = self.end {
            writer.put(end);
        }
        let Horizon { nodes, bodies, tickets } = self.horizon;
        writer.put(nodes).put(bodies).put(tickets).put(self.holders);
    }
}
