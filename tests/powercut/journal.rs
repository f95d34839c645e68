// SPDX-License-Identifier: GPL-2.0

//! What the workload tells the checker, one operation a line.
//!
//! A change is written down before it starts, and a sync after it has returned. So the journal has
//! every change that may have happened, and only syncs that were acknowledged.

use anyhow::{bail, Context, Error, Result};
use std::fmt;
use std::str::FromStr;

/// Each slot has two names, such as `3` and `3.draft`. A rename takes the draft to the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub slot: usize,
    pub is_draft: bool,
}

impl Name {
    pub fn published(slot: usize) -> Self {
        Self { slot, is_draft: false }
    }

    pub fn draft(slot: usize) -> Self {
        Self { slot, is_draft: true }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", self.slot, if self.is_draft { ".draft" } else { "" })
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(match text.strip_suffix(".draft") {
            Some(slot) => Self::draft(slot.parse()?),
            None => Self::published(text.parse()?),
        })
    }
}

/// A change to a file's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Write { offset: usize, length: usize, seed: u64 },
    Resize(usize),
}

/// The bytes that a write with this seed holds.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Create(Name),
    Change(Name, Change),
    /// Renames the slot's draft to its other name.
    Publish(usize),
    Delete(Name),
    SyncedFile(Name),
    SyncedDirectory,
    SyncedAll,
}

impl fmt::Display for Operation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Create(name) => write!(out, "create {name}"),
            Self::Change(name, Change::Write { offset, length, seed }) => {
                write!(out, "write {name} {offset} {length} {seed}")
            }
            Self::Change(name, Change::Resize(size)) => write!(out, "resize {name} {size}"),
            Self::Publish(slot) => write!(out, "publish {slot}"),
            Self::Delete(name) => write!(out, "delete {name}"),
            Self::SyncedFile(name) => write!(out, "synced {name}"),
            Self::SyncedDirectory => write!(out, "synced directory"),
            Self::SyncedAll => write!(out, "synced all"),
        }
    }
}

impl FromStr for Operation {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        Ok(match line.split(' ').collect::<Vec<_>>()[..] {
            ["create", name] => Self::Create(name.parse()?),
            ["write", name, offset, length, seed] => {
                let (offset, length, seed) = (offset.parse()?, length.parse()?, seed.parse()?);
                Self::Change(name.parse()?, Change::Write { offset, length, seed })
            }
            ["resize", name, size] => Self::Change(name.parse()?, Change::Resize(size.parse()?)),
            ["publish", slot] => Self::Publish(slot.parse()?),
            ["delete", name] => Self::Delete(name.parse()?),
            ["synced", "directory"] => Self::SyncedDirectory,
            ["synced", "all"] => Self::SyncedAll,
            ["synced", name] => Self::SyncedFile(name.parse()?),
            _ => bail!("no such operation"),
        })
    }
}

/// Leaves out an unfinished last line, whose operation cannot have started.
pub fn parse(journal: &str) -> Result<Vec<Operation>> {
    let lines = journal.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
    lines.map(|line| line.parse().with_context(|| format!("bad journal line '{line}'"))).collect()
}
