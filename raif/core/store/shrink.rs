// SPDX-License-Identifier: GPL-2.0

//! Gives the space that the catalog no longer needs back to the name branches.
//!
//! A checkpoint takes the lowest free pages. So rewriting the pages near the end of the tree file
//! moves them down, and the file can be cut. That needs no holes, and no change of the format.

use super::checkpoint::Checkpoints;
use super::commit::LOG_BYTES;
use super::footprint::{Extent, Lengths, PAGE_BYTES};
use super::memtable::Load;
use super::{Store, Tree};
use crate::branch::{IoContext, Timeout};
use crate::error::{Error, Result};
use crate::format::key::Key;
use crate::format::page::Pointer;
use crate::format::paths::{BranchFile, Half};
use crate::layout::BLOCK_BYTES;
use crate::lower::Open;
use crate::set::BranchSet;
use crate::sys::{with_stack, Vec};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The most pages that one checkpoint moves, and the fewest.
const MOST_MOVES: u64 = 1024;
const FEWEST_MOVES: u64 = 4;
/// A mount after a crash reads both logs to their ends, since a whole commit may lie behind a damaged
/// one. So they are cut when they have so many bytes too many, whatever the size of the tree.
const MOST_LOG_SURPLUS: u64 = 4 * LOG_BYTES;

/// What is known of the files' waste.
#[derive(Default)]
pub(super) struct Shrinking {
    /// The name branches whose files have been measured.
    measured: BranchSet,
    pass: Option<Pass>,
    /// The free pages that the last pass could not close up, as when a page cannot be read.
    stuck: u64,
}

/// A walk through the tree, in the order of its keys.
#[derive(Clone, Copy)]
struct Pass {
    /// The pages from this address on are moved.
    limit: u64,
    from: Key,
}

/// The pages that a tight tree file has. Those that are not in use take the next copies.
fn tight_end(extent: Extent) -> u64 {
    extent.used + extent.used / 16 + 2 * FEWEST_MOVES
}

/// What a log may keep on a branch of `total` bytes, so that commits find their blocks in place.
pub(super) fn kept_log_bytes(total: u64) -> u64 {
    (total / 32).min(LOG_BYTES).next_multiple_of(BLOCK_BYTES)
}

impl Store {
    /// Does a step towards shorter files, if that can gain more than `least_gain` bytes. It may
    /// take up to `room` bytes meanwhile. Says whether there is more to do.
    pub fn shrink_files(&self, least_gain: u64, room: u64) -> Result<bool> {
        with_stack::<8, _>(|| {
            let checkpoints = &mut *self.checkpoints.lock();
            if !self.writable.load(SeqCst) || self.is_stalled() {
                return Ok(false);
            }
            let (lengths, extent) = (self.lengths(checkpoints)?, Extent::of(&checkpoints.root));
            let (limit, shrinking) = (tight_end(extent), &mut checkpoints.shrinking);
            let waste = extent.end.saturating_sub(limit);
            shrinking.stuck = shrinking.stuck.min(waste);
            if shrinking.pass.is_none() && (waste - shrinking.stuck) * PAGE_BYTES > least_gain {
                shrinking.pass = Some(Pass { limit, from: Key::default() });
            }
            if let Some(pass) = shrinking.pass {
                self.move_some(
                    checkpoints,
                    pass,
                    (room / 4 / PAGE_BYTES).clamp(FEWEST_MOVES, MOST_MOVES),
                )?;
                return Ok(true);
            }
            let total = |id| self.branches.get(id).link.lock().space.total;
            let log =
                kept_log_bytes(self.membership.current().iter().map(total).max().unwrap_or(0));
            let needed = Lengths { tree: limit.max(extent.end) * PAGE_BYTES, logs: [log; 2] };
            let log_surplus: u64 =
                lengths.logs.iter().map(|length| length.saturating_sub(log)).sum();
            if lengths.max(needed).sum() - needed.sum() > least_gain
                || log_surplus > MOST_LOG_SURPLUS
            {
                // Each log has to wait for its turn to be the idle one.
                for _ in Half::BOTH {
                    self.cut_files(checkpoints, log)?;
                    self.checkpoint_locked(checkpoints)?;
                }
            }
            Ok(false)
        })
    }

    /// Asks the branches only when there are new ones.
    fn lengths(&self, checkpoints: &mut Checkpoints) -> Result<Lengths> {
        let current = self.membership.current() & self.branches.online();
        if checkpoints.shrinking.measured != current {
            let measure = |_, on: &IoContext| {
                let length = |which| on.file(which, Open::Existing)?.size();
                let [even, odd] = Half::BOTH.map(|half| length(BranchFile::Log(half)));
                Ok(Lengths { tree: length(BranchFile::Tree)?, logs: [even?, odd?] })
            };
            self.branches.run_each(current, Timeout::Normal, measure, |_, found| {
                let lengths = &mut self.layers.lock().footprint.lengths;
                *lengths = lengths.max(found.unwrap_or_default());
            })?;
            checkpoints.shrinking.measured = current;
        }
        Ok(self.layers.lock().footprint.lengths)
    }

    /// Cuts off what only the root before last needs. The next checkpoint would overwrite that.
    fn cut_files(&self, checkpoints: &mut Checkpoints, log: u64) -> Result {
        self.resume(checkpoints, &mut self.log.lock())?;
        let tree = Extent::of(&checkpoints.root).end * PAGE_BYTES;
        let idle = Half::of(checkpoints.root.generation + 1);
        self.branches.sync_each(self.membership.current(), Timeout::Long, move |_, on| {
            on.cut(BranchFile::Tree, tree)?;
            on.cut(BranchFile::Log(idle), log)
        })?;
        let lengths = &mut self.layers.lock().footprint.lengths;
        let idle = idle.pick(&mut lengths.logs);
        (lengths.tree, *idle) = (tree, log.min(*idle));
        Ok(())
    }

    fn move_some(&self, checkpoints: &mut Checkpoints, pass: Pass, most: u64) -> Result {
        self.resume(checkpoints, &mut self.log.lock())?;
        let (tree, mut left) = (checkpoints.tree(), most);
        let touch = |top| self.touch_below(tree, top, pass, &mut left);
        let next = tree.top.map(touch).transpose()?.flatten();
        if left < most {
            self.checkpoint_locked(checkpoints)?;
        }
        let (extent, shrinking) = (Extent::of(&checkpoints.root), &mut checkpoints.shrinking);
        shrinking.pass = next.map(|from| Pass { from, ..pass });
        if next.is_none() {
            shrinking.stuck = extent.end.saturating_sub(tight_end(extent));
        }
        Ok(())
    }

    /// Has the next checkpoint rewrite the pages of a subtree that lie too high. Returns the key at
    /// which `left` ran out, if it did. Recurses once for each height.
    fn touch_below(
        &self,
        tree: Tree,
        pointer: Pointer,
        pass: Pass,
        left: &mut u64,
    ) -> Result<Option<Key>> {
        let is_too_high = u64::from(pointer.address) >= pass.limit;
        if pointer.height == 0 && !is_too_high {
            return Ok(None);
        }
        let page = match self.page(tree, pointer) {
            Err(Error::Damaged) => return Ok(None),
            page => page?,
        };
        if is_too_high {
            self.touch(page.key(0)?)?;
            *left = left.saturating_sub(1);
        }
        for index in (page.covering(pass.from)?..page.count()).filter(|_| pointer.height > 0) {
            if *left == 0 && page.key(index)? > pass.from {
                return page.key(index).map(Some);
            }
            if let Some(key) = self.touch_below(tree, page.child(index)?, pass, left)? {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    /// Changes an item to what it is. No checkpoint may be under way.
    fn touch(&self, key: Key) -> Result {
        let value = match self.get(key, Vec::from_slice) {
            Err(Error::Damaged) => return Ok(()),
            value => value?,
        };
        let layers = &mut *self.layers.lock();
        if layers.active.get(key).is_none() {
            layers.active.replay(key, value.as_deref())?;
            let place = Load { places: 1, ..Load::default() };
            layers.footprint.note_changes(place, layers.active.load());
            self.weight.store(layers.active.weight(), Relaxed);
        }
        Ok(())
    }
}
