// SPDX-License-Identifier: GPL-2.0

//! Every state that the journal's files and names went through, and how far back a crash may go.

use crate::journal::{Change, Name, Operation};
use anyhow::{Context, Result};
use std::collections::BTreeMap;

/// The contents of a directory.
pub type Files = BTreeMap<Name, Vec<u8>>;

/// One file, under whatever name. Its version N is `start` after N changes.
#[derive(Default)]
pub struct Life {
    pub start: Vec<u8>,
    pub changes: Vec<Change>,
    /// The last version that was synced.
    pub synced: usize,
}

/// What a name stands for.
#[derive(Clone, Copy)]
pub struct Binding {
    /// An index into [`History::lives`].
    pub life: usize,
    /// If the file replaced another under this name, its version at that time.
    pub replaced_at: usize,
}

/// A slot's two names at one moment. Taking them together shows a rename that is half done.
#[derive(Clone, Copy, Default)]
pub struct Pair {
    pub published: Option<Binding>,
    pub draft: Option<Binding>,
}

impl Pair {
    fn binding(&mut self, name: Name) -> &mut Option<Binding> {
        if name.is_draft {
            &mut self.draft
        } else {
            &mut self.published
        }
    }

    fn has(&self, life: usize) -> bool {
        [self.published, self.draft].into_iter().flatten().any(|binding| binding.life == life)
    }
}

#[derive(Default)]
pub struct History {
    pub lives: Vec<Life>,
    /// For each slot, the last state of its names that was synced, and all later ones.
    pub slots: BTreeMap<usize, Vec<Pair>>,
    pub operations: usize,
}

impl History {
    /// Starts with files that are all durable.
    pub fn starting_with(files: Files) -> Self {
        let mut history = Self::default();
        for (name, start) in files {
            history.create(name, start);
        }
        history.sync_names();
        history
    }

    pub fn add(&mut self, operation: Operation) -> Result<()> {
        self.operations += 1;
        match operation {
            Operation::Create(name) => self.create(name, Vec::new()),
            Operation::Change(name, change) => {
                let life = self.life_of(name)?;
                self.lives[life].changes.push(change);
            }
            Operation::Publish(slot) => {
                let life = self.life_of(Name::draft(slot))?;
                let version = self.lives[life].changes.len();
                let pair = self.next_pair(slot);
                let replaced_at = if pair.published.is_some() { version } else { 0 };
                *pair = Pair { published: Some(Binding { life, replaced_at }), draft: None };
            }
            Operation::Delete(name) => *self.next_pair(name.slot).binding(name) = None,
            Operation::SyncedFile(name) => {
                let life = self.life_of(name)?;
                self.lives[life].synced = self.lives[life].changes.len();
                // As on ext4, syncing a new file also makes it durable that it was created.
                let pairs = self.pairs(name.slot);
                pairs.drain(..pairs.iter().take_while(|pair| !pair.has(life)).count());
            }
            Operation::SyncedDirectory => self.sync_names(),
            Operation::SyncedAll => {
                self.sync_names();
                self.lives.iter_mut().for_each(|life| life.synced = life.changes.len());
            }
        }
        Ok(())
    }

    fn pairs(&mut self, slot: usize) -> &mut Vec<Pair> {
        self.slots.entry(slot).or_insert_with(|| vec![Pair::default()])
    }

    /// Adds a copy of the slot's newest state, for changing.
    fn next_pair(&mut self, slot: usize) -> &mut Pair {
        let pairs = self.pairs(slot);
        let last = pairs.len() - 1;
        pairs.push(pairs[last]);
        &mut pairs[last + 1]
    }

    fn life_of(&mut self, name: Name) -> Result<usize> {
        let binding = self.pairs(name.slot).last_mut().and_then(|pair| *pair.binding(name));
        Ok(binding.with_context(|| format!("the journal uses {name}, which does not exist"))?.life)
    }

    fn create(&mut self, name: Name, start: Vec<u8>) {
        let life = self.lives.len();
        self.lives.push(Life { start, ..Life::default() });
        *self.next_pair(name.slot).binding(name) = Some(Binding { life, replaced_at: 0 });
    }

    fn sync_names(&mut self) {
        for pairs in self.slots.values_mut() {
            pairs.drain(..pairs.len() - 1);
        }
    }
}
