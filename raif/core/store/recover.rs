// SPDX-License-Identifier: GPL-2.0

//! Loads the store: the newest root of any name branch, then every commit that any of them has.
//!
//! Loading writes nothing, so a read-only mount and raifctl see what a recovery would.

use super::commit::{LastCommit, Log, LOG_BYTES};
use super::memtable::Memtable;
use super::splice::splice_frame;
use super::Store;
use crate::branch::{Attachment, Branches, IoContext, Salvaged, Timeout};
use crate::error::{Error, Result};
use crate::format::log::{Commit, CommitHeader, RootRecord, MAX_FILE_BYTES};
use crate::format::paths::{BranchFile, Half, CATALOG_FILES};
use crate::level::BLOCK_SIZE;
use crate::members::Membership;
use crate::set::{BranchId, BranchSet};
use crate::sys::{Arc, Vec};

/// No log file has this many commits.
const MAX_COMMITS: u64 = MAX_FILE_BYTES / BLOCK_SIZE as u64;

/// Why the store cannot be loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadError {
    /// No current name branch has a whole root.
    NoRoot,
    /// Something else went wrong.
    Other(Error),
}

impl From<Error> for LoadError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

/// A store, and what was found while loading it.
pub struct Loaded {
    /// The store, which commits nothing until it is told to start writing.
    pub store: Store,
    /// The volume was closed in good order.
    pub clean: bool,
    /// The name branches that can go on from here.
    pub sound: BranchSet,
    /// A commit is damaged on every name branch. The store lacks it, and the later ones.
    pub has_broken_log: bool,
}

/// The newer of a branch's two roots, if either is whole.
pub(super) fn read_root(from: &Attachment, seed: u32) -> Result<Option<RootRecord>> {
    let mut newest = None;
    for copy in read_root_files(from)? {
        newest = newer(newest, decode_root(&copy.bytes, seed)?);
    }
    Ok(newest)
}

fn read_root_files(from: &Attachment) -> Result<[Salvaged; 2]> {
    let read = |half| match from.salvage(BranchFile::Root(half), 0..MAX_FILE_BYTES) {
        Err(Error::Damaged | Error::NotFound) => Ok(Salvaged::default()),
        outcome => outcome,
    };
    Ok([read(Half::Even)?, read(Half::Odd)?])
}

fn decode_root(bytes: &[u8], seed: u32) -> Result<Option<RootRecord>> {
    match RootRecord::decode(bytes, seed) {
        Err(Error::Damaged) => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn newer(one: Option<RootRecord>, other: Option<RootRecord>) -> Option<RootRecord> {
    one.into_iter().chain(other).max_by_key(|root| root.generation)
}

/// The newest root that the copies on `current` make up, and the branches that have its pages.
fn newest_root(
    branches: &Branches,
    current: BranchSet,
    seed: u32,
) -> Result<(RootRecord, BranchSet), LoadError> {
    let mut answers: Vec<(BranchId, [Salvaged; 2])> = Vec::with_capacity(current.len())?;
    let read = |_, from: &IoContext| read_root_files(from);
    branches.run_each(current, Timeout::Normal, read, |job, files| match files {
        Ok(files) => drop(answers.push((job.branch, files))),
        Err(error) => branches.blame(job, error),
    })?;
    let (mut newest, mut generations, mut sound) = (None, Vec::new(), BranchSet::EMPTY);
    let mut halves = [Vec::new(), Vec::new()];
    for (id, files) in answers {
        for (copy, copies) in files.into_iter().zip(&mut halves) {
            match decode_root(&copy.bytes, seed)? {
                Some(root) => {
                    generations.push((id, root.generation))?;
                    newest = newer(newest, Some(root));
                }
                // The labels say that it is current, and a bad sector is no reason to doubt them.
                None if !copy.is_complete() => sound.insert(id),
                None => {}
            }
            copies.push(copy)?;
        }
    }
    for copies in &halves {
        let is_whole = |bytes: &[u8]| !matches!(decode_root(bytes, seed), Ok(None));
        if let Some(bytes) = splice_frame(copies, 0, RootRecord::claimed_length, is_whole)? {
            newest = newer(newest, decode_root(&bytes, seed)?);
        }
    }
    let root = newest.ok_or(LoadError::NoRoot)?;
    // A crash can fall between two branches' roots, but not before all have the pages.
    let have_pages = generations.iter().filter(|(_, generation)| generation + 1 >= root.generation);
    let sound = sound | have_pages.map(|&(id, _)| id).collect();
    Ok((root, sound))
}

/// Gives a branch the files of a name branch.
pub(super) fn create_files(on: &Attachment) -> Result {
    on.create_files(&CATALOG_FILES)?;
    let is_large = on.lower.space()?.total >= LOG_BYTES << 12;
    for log in Half::BOTH.map(BranchFile::Log) {
        // A commit to blocks that have never been written also waits for the lower journal.
        let prepared = match is_large && on.blocks_of(log)? == 0 {
            true => on.write_zeros(log, LOG_BYTES),
            false => on.preallocate(log, 0, LOG_BYTES),
        };
        match prepared {
            Ok(()) | Err(Error::Unsupported | Error::NoSpace) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn seed_of(membership: &Membership) -> u32 {
    let [low, high] = membership.lock().roster.secret;
    crate::sys::crc32c(crate::sys::crc32c(0, &low.to_le_bytes()), &high.to_le_bytes())
}

impl Store {
    /// Makes an empty store on the current name branches, which have no label yet.
    pub fn create(branches: Arc<Branches>, membership: Arc<Membership>) -> Result<Self> {
        let (seed, current) = (seed_of(&membership), membership.current());
        let root = RootRecord { clean: true, ..RootRecord::default() };
        let bytes = root.encode(seed)?;
        let written = branches.sync_each(current, Timeout::Normal, move |_, on| {
            create_files(on)?;
            on.write_padded(BranchFile::Root(Half::Even), 0, &bytes)?;
            on.sync(BranchFile::Root(Half::Even))
        })?;
        if written != current {
            return Err(Error::Io);
        }
        Self::new(branches, membership, seed, root, Memtable::default())
    }

    /// Loads the store from the current name branches that are online.
    pub fn load(branches: Arc<Branches>, membership: Arc<Membership>) -> Result<Loaded, LoadError> {
        let seed = seed_of(&membership);
        let (root, mut sound) = newest_root(&branches, membership.current(), seed)?;
        let mut replay =
            Replay { changes: Memtable::default(), sequence: root.sequence, seed, last: None };
        // A later mount's root may be torn or rotten while its commits are whole, so even a clean
        // root needs a look at how the next log starts.
        let limit = if root.clean { 64 << 10 } else { MAX_FILE_BYTES };
        let (mut has_broken_log, mut turn) = (false, (root.sequence, 0));
        for generation in [root.generation, root.generation + 1] {
            let (logs, answered) = read_logs(&branches, membership.current(), generation, limit)?;
            sound = sound & answered;
            turn = (replay.sequence, replay.end());
            has_broken_log |= !replay.take(&logs, generation, &root)?;
        }
        if sound.is_empty() {
            return Err(Error::Io.into());
        }
        let (clean, next) = (root.clean, root.generation + 1);
        let store = Self::new(branches, membership, seed, root, replay.changes)?;
        if !clean && !has_broken_log {
            let (checkpoints, (first, end)) = (&mut *store.checkpoints.lock(), turn);
            checkpoints.loaded_log =
                Some((Log::continuing(next, replay.sequence, replay.last)?, first));
            checkpoints.closed_log_end = Some(end);
        }
        Ok(Loaded { store, clean, sound, has_broken_log })
    }
}

/// The copies of the log after `generation`, and those of `current` that have one.
fn read_logs(
    branches: &Branches,
    current: BranchSet,
    generation: u64,
    limit: u64,
) -> Result<(Vec<Salvaged>, BranchSet)> {
    let mut logs = Vec::with_capacity(current.len())?;
    let mut answered = BranchSet::EMPTY;
    let read =
        move |_, from: &IoContext| from.salvage(BranchFile::Log(Half::of(generation)), 0..limit);
    branches.run_each(current, Timeout::Long, read, |job, log| {
        match log.and_then(|log| logs.push(log)) {
            Ok(()) => answered.insert(job.branch),
            Err(Error::NotFound | Error::Damaged) => {}
            Err(error) => branches.blame(job, error),
        }
    })?;
    Ok((logs, answered))
}

struct Replay {
    changes: Memtable,
    /// The number of the next commit.
    sequence: u64,
    seed: u32,
    last: Option<LastCommit>,
}

impl Replay {
    /// Where the last commit ends in its log.
    fn end(&self) -> u64 {
        let end =
            |last: &LastCommit| last.offset + last.bytes.len().next_multiple_of(BLOCK_SIZE) as u64;
        self.last.as_ref().map_or(0, end)
    }

    /// Takes in the commits of one log, and says whether that was all of them.
    fn take(&mut self, copies: &[Salvaged], generation: u64, root: &RootRecord) -> Result<bool> {
        let mut offset = 0;
        loop {
            let sequence = self.sequence;
            let next = self.commit_at(copies, offset, generation, |it| it == sequence)?;
            let Some(bytes) = next else { break };
            let commit = Commit::decode(&bytes, self.seed)?;
            commit.replay(|key, value| self.changes.replay(key, value))?;
            let start = offset as u64;
            offset += commit.footprint;
            self.sequence += 1;
            self.last = Some(LastCommit { generation, offset: start, bytes });
        }
        // Each commit was synced before the next was written, so only the last can be torn. Only a
        // log that has its root can hold those of an earlier mount.
        let later = self.sequence + 1..self.sequence + MAX_COMMITS;
        let is_later = |sequence| generation > root.generation || later.contains(&sequence);
        let end = copies.iter().map(|log| log.bytes.len()).max().unwrap_or(0);
        for offset in (offset..end).step_by(BLOCK_SIZE) {
            if self.commit_at(copies, offset, generation, is_later)?.is_some() {
                return Ok(false);
            }
        }
        Ok(root.clean || !self.may_be_unreadable(copies, offset, generation))
    }

    /// Whether a block that no branch can read may belong to the next commit. Unlike a torn one,
    /// that commit may well have been acknowledged.
    fn may_be_unreadable(&self, copies: &[Salvaged], offset: usize, generation: u64) -> bool {
        let headers =
            copies.iter().filter_map(|log| CommitHeader::decode(log.bytes.get(offset..)?));
        let next = headers.filter(|it| (it.generation, it.sequence) == (generation, self.sequence));
        let length = next.map(|header| header.length).max().unwrap_or(BLOCK_SIZE);
        let mut blocks = (offset..offset + length.min(MAX_FILE_BYTES as usize)).step_by(BLOCK_SIZE);
        blocks.any(|at| copies.iter().all(|log| log.is_unreadable_at(at)))
    }

    /// The whole commit of `generation` at `offset`, if there is one whose number `is_wanted`.
    fn commit_at(
        &self,
        copies: &[Salvaged],
        offset: usize,
        generation: u64,
        is_wanted: impl Fn(u64) -> bool,
    ) -> Result<Option<Vec<u8>>> {
        let length_of = |bytes: &[u8]| {
            let header = CommitHeader::decode(bytes)?;
            (header.generation == generation && is_wanted(header.sequence)).then_some(header.length)
        };
        splice_frame(copies, offset, length_of, |bytes| Commit::decode(bytes, self.seed).is_ok())
    }
}
