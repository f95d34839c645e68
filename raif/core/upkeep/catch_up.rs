// SPDX-License-Identifier: GPL-2.0

//! Gives a branch that was away what it missed: first the catalog, then blocks.

use super::PERIOD;
use crate::data::Mend;
use crate::error::Result;
use crate::format::key::{Key, Table};
use crate::set::{BranchId, BranchSet};
use crate::store::Enlistment;
use crate::sys::Severity;
use crate::volume::Volume;

/// The longest wait before work that made no progress is tried again.
const LONGEST_PAUSE: u64 = 720 * PERIOD;

/// Spaces out the attempts at something that keeps failing.
#[derive(Default)]
struct Pause {
    until: u64,
    length: u64,
    /// The attempt may go better once other branches are online.
    online: BranchSet,
}

impl Pause {
    fn is_over(&self, volume: &Volume, now: u64) -> bool {
        now >= self.until || self.online != volume.branches.online()
    }

    fn start(&mut self, volume: &Volume, now: u64) {
        let online = volume.branches.online();
        self.length =
            if online == self.online { self.length * 2 } else { 0 }.clamp(PERIOD, LONGEST_PAUSE);
        (self.until, self.online) = (now + self.length, online);
    }
}

/// Brings name branches up to date, one at a time.
#[derive(Default)]
pub(super) struct CatalogCopier {
    enlistment: Option<Enlistment>,
    /// The branches that have failed since the last pause.
    failed: BranchSet,
    pause: Pause,
}

impl CatalogCopier {
    /// Does a little, and says whether there is more to do at once.
    pub(super) fn step(&mut self, volume: &Volume, now: u64) -> Result<bool> {
        if let Some(mut enlistment) = self.enlistment.take() {
            match volume.store.continue_enlistment(&mut enlistment) {
                Ok(false) => self.enlistment = Some(enlistment),
                Ok(true) => volume
                    .branches
                    .get(enlistment.branch)
                    .log(Severity::Info, format_args!("has the newest names")),
                Err(_) => self.failed.insert(enlistment.branch),
            }
            return Ok(true);
        }
        let (holders, current) = (volume.holders.get(), volume.membership.current());
        let behind = (holders & volume.branches.online()) - current;
        if (holders - current).is_empty() && current != holders {
            volume.membership.keep_current(holders)?;
            volume.store.remove_copy(current - holders)?;
        }
        if behind.is_empty() || !self.pause.is_over(volume, now) {
            return Ok(false);
        }
        match (behind - self.failed).iter().next() {
            Some(next) => {
                self.enlistment =
                    volume.store.enlist(next).inspect_err(|_| self.failed.insert(next)).ok()
            }
            None => {
                self.failed = BranchSet::EMPTY;
                self.pause.start(volume, now);
            }
        }
        Ok(true)
    }
}

/// Writes the blocks that branches missed, in passes over their queues.
#[derive(Default)]
pub(super) struct BlockCopier {
    /// The branches that this pass has not finished.
    left: BranchSet,
    /// Where it is in the queue of the first of them.
    cursor: Option<Key>,
    bytes: u64,
    pause: Pause,
}

impl BlockCopier {
    /// Does a little, and says whether there is more to do at once.
    pub(super) fn step(&mut self, volume: &Volume, now: u64) -> Result<bool> {
        let Some(branch) = self.left.iter().next() else {
            if self.pause.is_over(volume, now) {
                (self.left, self.bytes) = (volume.lagging.get() & volume.branches.online(), 0);
            }
            return Ok(!self.left.is_empty());
        };
        let from = self.cursor.take().unwrap_or(*Table::Missed.all_on(branch).start());
        if volume.branches.online().contains(branch) {
            self.cursor = Some(from);
            if let Some((next, mended)) = volume.mend_next(from, Mend::Missed)? {
                (self.cursor, self.bytes) = (Some(next), self.bytes + mended.bytes);
                return Ok(true);
            }
            self.cursor = None;
        }
        self.left.remove(branch);
        if !volume.check_caught_up(branch)? && self.left.is_empty() && self.bytes == 0 {
            self.pause.start(volume, now);
        }
        Ok(true)
    }
}

impl Volume {
    fn check_caught_up(&self, branch: BranchId) -> Result<bool> {
        let own = BranchSet::of(branch);
        self.newly_lagging.remove(own);
        self.settle_all()?;
        let has_missed = self.store.first_key(Table::Missed.all_on(branch))?.is_some();
        if has_missed || self.newly_lagging.get().contains(branch) {
            return Ok(false);
        }
        // Status may call the volume healthy only once a crash cannot take that back.
        self.store.commit()?;
        self.lagging.remove(own);
        if self.newly_lagging.get().contains(branch) {
            self.lagging.add(own);
            return Ok(false);
        }
        self.branches.get(branch).log(Severity::Info, format_args!("has caught up"));
        Ok(true)
    }
}
