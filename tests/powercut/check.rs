// SPDX-License-Identifier: GPL-2.0

//! Decides whether a directory is one that a crash may leave.
//!
//! - The names of a slot are as they were at one moment since they were last synced.
//! - Each block of a file is as it was at some moment since the file was last synced.
//! - So is the size, or else it is a block boundary that a growing file went past.
//! - A file that is found in the place of one that it replaced counts as synced at that rename.

use crate::history::{Binding, Files, History, Life, Pair};
use crate::journal::{pattern, Change, Name};
use anyhow::{bail, Result};
use std::fmt;
use std::ops::{Add, Range};

pub const BLOCK: usize = 4096;

/// What was checked. It shows that a cut fell into the middle of things.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub operations: usize,
    /// Blocks that had only one allowed content.
    pub synced: usize,
    /// Other blocks, which came back older than their last write.
    pub old: usize,
    /// And those that came back as last written.
    pub new: usize,
}

impl Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            operations: self.operations + other.operations,
            synced: self.synced + other.synced,
            old: self.old + other.old,
            new: self.new + other.new,
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { operations, synced, old, new } = self;
        write!(out, "{operations} operations, {synced} synced blocks, {old} old, {new} new")
    }
}

pub fn check(history: &History, found: &Files) -> Result<Tally> {
    if let Some(name) = found.keys().find(|name| !history.slots.contains_key(&name.slot)) {
        bail!("nobody made {name}");
    }
    let mut tally = Tally { operations: history.operations, ..Tally::default() };
    for (&slot, pairs) in &history.slots {
        let mut objections = Vec::new();
        let fitting = pairs.iter().rev().find_map(|pair| {
            check_pair(history, slot, pair, found)
                .map_err(|error| objections.push(error.to_string()))
                .ok()
        });
        let Some(fitting) = fitting else {
            let objections = objections.join("\n  ");
            bail!(
                "slot {slot} is in none of its allowed states, the newest first:\n  {objections}"
            );
        };
        tally = tally + fitting;
    }
    Ok(tally)
}

fn check_pair(history: &History, slot: usize, pair: &Pair, found: &Files) -> Result<Tally> {
    let check_name = |name: Name, binding: Option<Binding>| match (binding, found.get(&name)) {
        (None, None) => Ok(Tally::default()),
        (None, Some(_)) => bail!("{name} should not exist"),
        (Some(_), None) => bail!("{name} is missing"),
        (Some(Binding { life, replaced_at }), Some(bytes)) => {
            let life = &history.lives[life];
            check_file(name, life, life.synced.max(replaced_at), bytes)
        }
    };
    Ok(check_name(Name::published(slot), pair.published)?
        + check_name(Name::draft(slot), pair.draft)?)
}

/// Checks `found` against the versions of a file from `oldest` on.
fn check_file(name: Name, life: &Life, oldest: usize, found: &[u8]) -> Result<Tally> {
    let (durable, unsynced) = life.changes.split_at(oldest);
    let mut version = life.start.clone();
    for &change in durable {
        apply(change, &mut version);
    }
    let (synced_size, size) = (version.len(), found.len());
    let blocks = 0..size.div_ceil(BLOCK);
    let mut is_known: Vec<_> = blocks.clone().map(|block| agree(found, &version, block)).collect();
    let mut is_changed = vec![false; blocks.end];
    let mut is_size_known = size == synced_size;

    for &change in unsynced {
        let size_before = version.len();
        let changed = apply(change, &mut version);
        for block in changed.start / BLOCK..changed.end.div_ceil(BLOCK).min(blocks.end) {
            is_changed[block] = true;
            is_known[block] |= agree(found, &version, block);
        }
        let went_past = size % BLOCK == 0 && (size_before..version.len()).contains(&size);
        is_size_known |= size == version.len() || went_past;
    }

    if !is_size_known {
        bail!(
            "{name} has {size} bytes; it had {synced_size} when synced and {} last",
            version.len()
        );
    }
    if let Some(block) = is_known.iter().position(|known| !known) {
        let kind = if is_changed[block] { "neither old nor new" } else { "not what was synced" };
        let is_zero = if agree(found, &[], block) { ", but zeros" } else { "" };
        bail!("block {block} of {name}, which has {size} bytes, is {kind}{is_zero}");
    }
    let synced = is_changed.iter().filter(|changed| !**changed).count();
    let new = blocks.clone().filter(|&block| is_changed[block] && agree(found, &version, block));
    let new = new.count();
    Ok(Tally { operations: 0, synced, old: blocks.end - synced - new, new })
}

/// Returns the bytes that may read differently now.
pub fn apply(change: Change, bytes: &mut Vec<u8>) -> Range<usize> {
    let size = bytes.len();
    match change {
        Change::Write { offset, length, seed } => {
            bytes.resize(size.max(offset + length), 0);
            bytes[offset..offset + length].copy_from_slice(&pattern(seed, length));
            offset..offset + length
        }
        Change::Resize(new_size) => {
            bytes.resize(new_size, 0);
            new_size.min(size)..new_size.max(size)
        }
    }
}

/// Whether a block of `found` is as in `version`, which counts as zeros past its end.
fn agree(found: &[u8], version: &[u8], block: usize) -> bool {
    let start = block * BLOCK;
    let found = &found[start..found.len().min(start + BLOCK)];
    let version = version.get(start..).unwrap_or_default();
    let (within, past) = found.split_at(found.len().min(version.len()));
    version.starts_with(within) && past.iter().all(|&byte| byte == 0)
}
