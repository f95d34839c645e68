// SPDX-License-Identifier: GPL-2.0

//! Loads the store: the newest root of any name branch, then every commit that any of them has.
//!
//! Loading writes nothing, so a read-only mount and raifctl see what a recovery would.

use super::commit::LOG_BYTES;
use super::memtable::Memtable;
use super::Store;
use crate::branch::{Attachment, Branches, Errand, Patience};
use crate::error::{Error, Result};
use crate::format::log::{Commit, Root, MAX_FILE_BYTES};
use crate::format::paths::{BranchFile, Half, CATALOG_FILES};
use crate::level::BLOCK_SIZE;
use crate::membership::Membership;
use crate::set::BranchSet;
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
pub(super) fn read_root(from: &Attachment, seed: u32) -> Result<Option<Root>> {
    let mut newest: Option<Root> = None;
    for half in Half::BOTH {
        let bytes = from.read_whole(BranchFile::Root(half), MAX_FILE_BYTES, false);
        match bytes.and_then(|bytes| Root::decode(&bytes, seed)) {
            Ok(root)
                if newest.as_ref().is_some_and(|newest| newest.generation > root.generation) => {}
            Ok(root) => newest = Some(root),
            Err(Error::Damaged | Error::NotFound) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(newest)
}

/// Gives a branch the files of a name branch.
pub(super) fn create_files(on: &Attachment) -> Result {
    on.create_files(&CATALOG_FILES)?;
    for half in Half::BOTH {
        match on.set_aside(BranchFile::Log(half), 0, LOG_BYTES) {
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
        let root = Root { clean: true, ..Root::default() };
        let bytes = root.encode(seed)?;
        let written = branches.sync_each(current, Patience::Normal, move |_, on| {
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
        let mut roots = Vec::with_capacity(membership.current().len())?;
        let read = move |_, from: &Errand| read_root(from, seed);
        branches.run_each(
            membership.current(),
            Patience::Normal,
            read,
            |job, root| match root {
                Ok(Some(root)) => drop(roots.push((job.branch, root))),
                Ok(None) => {}
                Err(error) => branches.blame(job, error),
            },
        )?;
        let newest =
            (0..roots.len()).max_by_key(|&index| roots.get(index).map(|(_, root)| root.generation));
        let last = roots.len().saturating_sub(1);
        newest.inspect(|&newest| roots.swap(newest, last));
        let (newest_on, root) = roots.pop().ok_or(LoadError::NoRoot)?;
        // A crash can fall between two branches' roots, but not before all have the pages.
        let has_the_pages = |other: &Root| other.generation + 1 >= root.generation;
        let others = roots.iter().filter(|(_, other)| has_the_pages(other)).map(|(id, _)| *id);
        let mut sound: BranchSet = others.chain([newest_on]).collect();

        let mut replay = Replay { changes: Memtable::default(), sequence: root.sequence, seed };
        // A later mount's root may be torn or rotten while its commits are whole, so even a clean
        // root needs a look at how the next log starts.
        let limit = if root.clean { 64 << 10 } else { MAX_FILE_BYTES };
        let mut has_broken_log = false;
        for generation in [root.generation, root.generation + 1] {
            let logs = read_logs(&branches, &mut sound, generation, limit)?;
            has_broken_log |= !replay.take(&logs, generation, generation > root.generation)?;
        }
        if sound.is_empty() {
            return Err(Error::Io.into());
        }
        let clean = root.clean;
        Ok(Loaded {
            store: Self::new(branches, membership, seed, root, replay.changes)?,
            clean,
            sound,
            has_broken_log,
        })
    }
}

/// Each branch's copy of the log after `generation`. Takes those that fail out of `sound`.
fn read_logs(
    branches: &Branches,
    sound: &mut BranchSet,
    generation: u64,
    limit: u64,
) -> Result<Vec<Vec<u8>>> {
    let mut logs = Vec::with_capacity(sound.len())?;
    let mut answered = BranchSet::EMPTY;
    let read = move |_, from: &Errand| {
        from.read_whole(BranchFile::Log(Half::of(generation)), limit, false)
    };
    branches.run_each(*sound, Patience::Long, read, |job, log| {
        match log.and_then(|log| logs.push(log)) {
            Ok(()) => answered.insert(job.branch),
            Err(Error::NotFound | Error::Damaged) => {}
            Err(error) => branches.blame(job, error),
        }
    })?;
    *sound = answered;
    Ok(logs)
}

struct Replay {
    changes: Memtable,
    /// The number of the next commit.
    sequence: u64,
    seed: u32,
}

impl Replay {
    /// Takes in the commits of one log, and says whether that was all of them.
    /// Only one that has its root can hold those of an earlier mount.
    fn take(&mut self, copies: &[Vec<u8>], generation: u64, lacks_root: bool) -> Result<bool> {
        let seed = self.seed;
        let commits_at = |offset: usize| {
            let decoded =
                copies.iter().filter_map(move |log| Commit::decode(log.get(offset..)?, seed).ok());
            decoded.filter(|commit| commit.generation == generation)
        };
        let mut offset = 0;
        while let Some(commit) = commits_at(offset).find(|commit| commit.sequence == self.sequence)
        {
            commit.replay(|key, value| self.changes.replay(key, value))?;
            offset += commit.footprint;
            self.sequence += 1;
        }
        // Each commit was synced before the next was written, so only the last can be torn.
        let end = copies.iter().map(|log| log.len()).max().unwrap_or(0);
        let mut rest = (offset..end).step_by(BLOCK_SIZE).flat_map(commits_at);
        let later = self.sequence + 1..self.sequence + MAX_COMMITS;
        Ok(!rest.any(|commit| lacks_root || later.contains(&commit.sequence)))
    }
}
