// SPDX-License-Identifier: GPL-2.0

//! What the store should hold, and what a crash may take back.

use raif_core::format::key::Key;
use raif_core::store::Version;
use std::collections::BTreeMap;

pub type Map = BTreeMap<Key, Vec<u8>>;
pub type Change = (Key, Option<Vec<u8>>);

#[derive(Default)]
pub struct Model {
    pub map: Map,
    /// The batches that no commit has acknowledged, oldest first, each as the changes that undo it.
    /// One that may not have been applied has no version.
    unacknowledged: Vec<(Option<Version>, Vec<Change>)>,
}

fn set(map: &mut Map, (key, value): Change) -> Change {
    match value {
        Some(value) => (key, map.insert(key, value)),
        None => (key, map.remove(&key)),
    }
}

impl Model {
    pub fn apply(&mut self, version: Option<Version>, batch: Vec<Change>) {
        let undo = batch.into_iter().map(|change| set(&mut self.map, change)).collect();
        self.unacknowledged.push((version, undo));
    }

    pub fn versions(&self) -> Vec<Version> {
        self.unacknowledged.iter().filter_map(|batch| batch.0).collect()
    }

    pub fn acknowledge(&mut self, is_durable: impl Fn(Version) -> bool) {
        let last = self.unacknowledged.iter().rposition(|batch| batch.0.is_some_and(&is_durable));
        self.unacknowledged.drain(..last.map_or(0, |last| last + 1));
    }

    /// Undoes batches until the map is `found`. Says how many, and how many more it might have.
    pub fn rewind_to(&mut self, found: &Map) -> (usize, usize) {
        let mut undone = 0;
        while self.map != *found {
            let (_, undo) = self.unacknowledged.pop().expect("the map is at no allowed batch");
            undo.into_iter().rev().for_each(|change| drop(set(&mut self.map, change)));
            undone += 1;
        }
        (undone, std::mem::take(&mut self.unacknowledged).len())
    }
}
