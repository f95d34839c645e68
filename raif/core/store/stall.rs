// SPDX-License-Identifier: GPL-2.0

//! Keeps the store going when a checkpoint fits on no name branch.
//!
//! The checkpoint is then *stalled*. Its pages are given back, and commits go on in the log, so
//! that things can be deleted. Each further attempt takes in those deletions too, and so needs less
//! room. Its root still points to the start of the log, which repeats them to no effect.

use super::checkpoint::Checkpoints;
use super::commit::Log;
use super::footprint::{Extent, PAGE_BYTES};
use super::shrink::kept_log_bytes;
use super::{Store, Version};
use crate::branch::{IoContext, Timeout};
use crate::error::{Error, Result};
use crate::format::log::MAX_FILE_BYTES;
use crate::format::paths::{BranchFile, Half};
use crate::lower::Open;
use crate::set::BranchSet;
use crate::sys::{monotonic_nanos, share, Room, Vec};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The next attempt waits this many times as long as the last one took.
const REST: u64 = 4;
/// A file system may take so many bytes more than it calls free, as from its share for root.
const DOUBT: u64 = 4 << 20;

/// The last attempt at a checkpoint that found no room. No branch has had a root of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Stall {
    /// The newest change that it had, and the free bytes.
    version: Option<Version>,
    room: u64,
    not_before: u64,
}

impl Stall {
    pub(super) fn end_rest(&mut self) {
        self.not_before = 0;
    }
}

fn punch_free_pages(on: &IoContext, used: &[u64], end: u64) -> Result {
    let file = on.file(BranchFile::Tree, Open::Existing)?;
    let is_used =
        |page: u64| used.get(page as usize / 64).is_none_or(|word| (word >> (page % 64)) & 1 == 1);
    let mut from = 0;
    while let Some(first) = (from..end).find(|&page| !is_used(page)) {
        from = (first..end).find(|&page| is_used(page)).unwrap_or(end);
        match file.punch(first * PAGE_BYTES..from * PAGE_BYTES) {
            Ok(()) => on.note_answer(),
            Err(Error::Unsupported | Error::NoSpace) => break,
            Err(error) => return Err(error),
        }
    }
    file.sync()
}

impl Store {
    /// Whether a checkpoint waits for room.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled.load(Relaxed)
    }

    pub(super) fn set_stall(&self, checkpoints: &mut Checkpoints, stall: Option<Stall>) {
        checkpoints.stall = stall;
        self.is_stalled.store(stall.is_some(), Relaxed);
    }

    /// Whether the log can take more commits, and still be read at the next mount.
    pub(super) fn has_room_in_log(&self) -> bool {
        self.claim.logged() <= MAX_FILE_BYTES / 2
    }

    /// Clears up after `full` have had no room for a checkpoint's pages. Unless a current branch is
    /// among `others`, which took them, the checkpoint is stalled.
    pub(super) fn run_out_of_room(
        &self,
        checkpoints: &mut Checkpoints,
        full: BranchSet,
        others: BranchSet,
    ) -> Result {
        let current = self.membership.current();
        let is_stalled = (others & current).is_empty() && !(full & current).is_empty();
        if is_stalled {
            // Commits may follow after all.
            checkpoints.begun = checkpoints.begun.map(|(sequence, _)| (sequence, false));
            self.set_stall(checkpoints, Some(Stall::default()));
        }
        self.give_up_slack(checkpoints, full & current)?;
        (!is_stalled).then_some(()).ok_or(Error::NoSpace)
    }

    /// Frees all that the last root and the commits after it do not need.
    fn give_up_slack(&self, checkpoints: &Checkpoints, branches: BranchSet) -> Result {
        let (root, closed_end) =
            (&checkpoints.root, checkpoints.closed_log_end.unwrap_or(u64::MAX));
        let (used, end) = (share(Vec::from_slice(&root.used)?)?, Extent::of(root).end);
        let closed = Half::of(root.generation);
        for id in (branches & self.branches.readable()).iter() {
            let used = used.clone();
            // A branch that cannot even do this is found out by the next commit.
            let _ = self.branches.run(id, move |on| {
                on.remove(BranchFile::Ballast)?;
                // This also drops what is set aside past the end.
                on.file(BranchFile::Tree, Open::Existing)?.set_size(end * PAGE_BYTES)?;
                on.cut(BranchFile::Log(closed), closed_end)?;
                punch_free_pages(on, &used, end)
            });
        }
        Ok(())
    }

    /// Frees the end of the log that is being written, but for what the next commits need.
    fn cut_open_log(&self, log: &Log) -> Result {
        let (half, end) = (Half::of(log.generation), log.end());
        let shorten = move |_, on: &IoContext| {
            on.cut(BranchFile::Log(half), end + kept_log_bytes(on.lower.space()?.total) / 4)
        };
        self.branches.run_each(self.membership.current(), Timeout::Normal, shorten, |_, _| {})
    }

    /// The free bytes of the roomiest name branch.
    fn free_bytes(&self) -> Result<u64> {
        let (current, mut most) = (self.membership.current(), 0);
        self.branches.run_each(
            current,
            Timeout::Normal,
            |_, on| on.lower.space(),
            |_, space| {
                most = most.max(space.map_or(0, |space| space.free));
            },
        )?;
        Ok(most)
    }

    /// Whether the changes that are set apart are sure not to fit. An attempt would fill the disks.
    fn is_hopeless(&self, room: u64) -> bool {
        let layers = self.layers.lock();
        let (extent, frozen) = (layers.footprint.extent, layers.frozen.clone());
        let tree = layers.footprint.lengths.tree;
        drop(layers);
        let beyond_file = (extent.used * PAGE_BYTES
            + frozen.map_or(0, |table| table.load().values))
        .saturating_sub(tree);
        beyond_file > room.saturating_add(DOUBT)
    }

    /// Tries a stalled checkpoint again, with all later changes, if there is any point in that.
    pub(super) fn retry(
        &self,
        checkpoints: &mut Checkpoints,
        log: &mut Log,
        stall: Stall,
    ) -> Result {
        let (began, version) = (monotonic_nanos(), Some(self.latest()));
        if began < stall.not_before {
            return Err(Error::NoSpace);
        }
        self.cut_open_log(log)?;
        let room = self.free_bytes()?;
        if version == stall.version && room <= stall.room {
            return Err(Error::NoSpace);
        }
        if log.end() > MAX_FILE_BYTES * 3 / 4 && !self.is_durable(self.latest()) {
            return Err(Error::NoSpace);
        }
        self.freeze_again(log)?;
        let outcome = match self.is_hopeless(room) {
            true => Err(Error::NoSpace),
            false => self.complete(checkpoints, BranchSet::EMPTY).map(drop),
        };
        if let Some(stall) = checkpoints.stall.as_mut().filter(|_| outcome == Err(Error::NoSpace)) {
            let now = monotonic_nanos();
            *stall = Stall { version, room, not_before: now + REST * now.saturating_sub(began) };
        }
        outcome
    }

    /// Commits the newer changes, and adds them to those that are set apart.
    fn freeze_again(&self, log: &mut Log) -> Result {
        let room = Room::new()?;
        let mut layers = self.layers.lock();
        if self.writable.load(SeqCst) {
            self.seal(log, &mut layers)?;
        }
        if let Some(frozen) = layers.frozen.clone().filter(|_| layers.active.load().keys > 0) {
            layers.active.take_in_older(&frozen)?;
            layers.freeze(room);
            self.weight.store(0, Relaxed);
        }
        drop(layers);
        self.write_sealed(log)
    }

    /// Lets commits follow on those that were loaded, after the mount's own checkpoint has stalled.
    pub(super) fn go_on_with_log(&self, checkpoints: &mut Checkpoints, log: &mut Log) -> Result {
        if !checkpoints.is_log_detached {
            return Ok(());
        }
        let Some((loaded, first)) = checkpoints.loaded_log.take() else {
            // Only what the stall has freed can help.
            return self.complete(checkpoints, BranchSet::EMPTY).map(drop);
        };
        *log = loaded;
        (checkpoints.begun, checkpoints.is_log_detached) = (Some((first, false)), false);
        self.layers.lock().footprint.note_commit(Half::of(log.generation), log.end());
        self.cut_open_log(log)?;
        // A crash may have kept the last commit from some of the branches.
        self.write_sealed(log)
    }
}
