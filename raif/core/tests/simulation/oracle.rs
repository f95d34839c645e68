// SPDX-License-Identifier: GPL-2.0

//! What the promises allow a volume to hold. It knows nothing of how RAIF keeps them.

use crate::disk::{Block, BLOCK};
use raif_core::level::BLOCK_SIZE;
use std::collections::BTreeMap;
use std::sync::Arc;

pub const ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];

/// A file's bytes at one moment. Those past the size are zeros.
#[derive(Clone, Default, PartialEq)]
pub struct Bytes {
    pub size: u64,
    pub blocks: BTreeMap<u64, Block>,
}

impl Bytes {
    pub fn block(&self, index: u64) -> &[u8; BLOCK_SIZE] {
        self.blocks.get(&index).map_or(&ZEROS, |block| block)
    }

    pub fn zero(&mut self, bytes: std::ops::Range<u64>) {
        for (&index, block) in self.blocks.range_mut(bytes.start / BLOCK..bytes.end.div_ceil(BLOCK))
        {
            let within = |offset: u64| offset.saturating_sub(index * BLOCK).min(BLOCK) as usize;
            Arc::make_mut(block)[within(bytes.start)..within(bytes.end)].fill(0);
        }
    }

    pub fn resize(&mut self, size: u64) {
        self.zero(size..self.size.max(size));
        self.size = size;
    }

    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes: Vec<u8> =
            (0..self.size.div_ceil(BLOCK)).flat_map(|index| *self.block(index)).collect();
        bytes.truncate(self.size as usize);
        bytes
    }
}

/// What reading a whole file gave.
pub struct Reading {
    pub bytes: Bytes,
    /// The blocks that gave EIO.
    pub failed: Vec<u64>,
}

/// All that a file has been since it was last synced.
pub struct History {
    /// Oldest first, each with its number.
    states: Vec<(u64, Bytes)>,
    /// How many branches it may lose.
    pub tolerance: usize,
    /// More than that have been missing since it was last read in full.
    pub is_in_doubt: bool,
    /// An operation has reported a failure since then, so a sync vouches for nothing.
    pub has_failed: bool,
}

impl History {
    pub fn new(tolerance: usize) -> Self {
        Self {
            states: vec![(0, Bytes::default())],
            tolerance,
            is_in_doubt: false,
            has_failed: false,
        }
    }

    pub fn latest(&self) -> &(u64, Bytes) {
        &self.states[self.states.len() - 1]
    }

    pub fn push(&mut self, bytes: Bytes) {
        self.states.push((self.latest().0 + 1, bytes));
    }

    pub fn is_synced(&self) -> bool {
        self.states.len() == 1
    }

    /// No state before `number` may come back.
    pub fn forget_before(&mut self, number: u64) {
        self.states.retain(|state| state.0 >= number);
    }

    pub fn sync(&mut self) {
        if !self.has_failed {
            self.forget_before(self.latest().0);
        }
    }

    /// Checks that the size, and each block by itself, is that of some state from `first` on.
    pub fn allows(&self, first: u64, reading: &Reading) -> Result<(), String> {
        let states = || self.states.iter().filter(|state| state.0 >= first).map(|state| &state.1);
        let size = reading.bytes.size;
        // A long write may have come part of the way.
        let is_on_the_way = size % BLOCK == 0
            && states().any(|state| state.size < size)
            && states().any(|state| state.size > size);
        if !is_on_the_way && states().all(|state| state.size != size) {
            return Err(format!(
                "size {size}, not one of {:?}",
                states().map(|state| state.size).collect::<Vec<_>>()
            ));
        }
        for index in (0..size.div_ceil(BLOCK)).filter(|index| !reading.failed.contains(index)) {
            let (read, length) =
                (reading.bytes.block(index), (size - index * BLOCK).min(BLOCK) as usize);
            if states().all(|state| state.block(index)[..length] != read[..length])
                || read[length..] != ZEROS[length..]
            {
                return Err(format!("wrong bytes in block {index} of {size} bytes"));
            }
        }
        Ok(())
    }
}

/// What a name leads to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    /// Tells objects apart. The volume keeps it as the group.
    pub serial: u32,
    /// The owner, which picks the rule.
    pub rule: usize,
    pub mode: u16,
    pub xattr: Option<Arc<Vec<u8>>>,
}

pub type Tree = BTreeMap<Vec<u8>, Object>;

/// The names at one moment.
#[derive(Clone, Default)]
pub struct Names {
    pub tree: Tree,
    /// The files that have replaced another, each with the state that it had then.
    pub floors: BTreeMap<u32, u64>,
}

pub struct Oracle {
    /// Oldest first, since the last sync. A crash leaves one of them.
    pub names: Vec<Names>,
    pub files: BTreeMap<u32, History>,
    /// A file has been beyond its tolerance since the mount, so a sync may report lost writes.
    pub owes_an_error: bool,
}

impl Oracle {
    pub fn new() -> Self {
        Self { names: vec![Names::default()], files: BTreeMap::new(), owes_an_error: false }
    }

    pub fn latest(&self) -> &Names {
        &self.names[self.names.len() - 1]
    }

    pub fn file(&mut self, serial: u32) -> &mut History {
        self.files.get_mut(&serial).expect("every regular file has a history")
    }

    /// The names are durable as they are in `names`.
    pub fn sync_names(&mut self, names: Names) {
        self.files.retain(|serial, _| names.tree.values().any(|object| object.serial == *serial));
        for (serial, floor) in &names.floors {
            if let Some(file) = self.files.get_mut(serial) {
                file.forget_before(*floor);
            }
        }
        self.names = vec![Names { tree: names.tree, floors: BTreeMap::new() }];
    }

    /// The moment that a crash has left, if the promises allow what was found.
    pub fn after_crash(
        &self,
        tree: &Tree,
        readings: &BTreeMap<u32, Reading>,
    ) -> Result<Names, String> {
        let found = self.names.iter().find(|names| names.tree == *tree);
        let paths = || tree.keys().map(|path| String::from_utf8_lossy(path)).collect::<Vec<_>>();
        let names = found.ok_or_else(|| format!("the names were never {:?}", paths()))?;
        for (serial, reading) in readings {
            let floor = names.floors.get(serial).copied().unwrap_or(0);
            self.files[serial]
                .allows(floor, reading)
                .map_err(|fault| format!("file {serial}: {fault}"))?;
        }
        Ok(names.clone())
    }
}
