// SPDX-License-Identifier: GPL-2.0

//! Decides which calls get ENOSPC, so that what the others were promised stays theirs.

use super::ledger::Need;
use super::Volume;
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::record::{mode, Body};
use crate::layout::BLOCK_BYTES;
use crate::set::BranchSet;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Bytes that a call is about to add to the catalog.
pub(super) struct Charge<'a>(&'a AtomicU64, u64);

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

fn require(has_room: bool) -> Result {
    has_room.then_some(()).ok_or(Error::NoSpace)
}

impl Volume {
    /// Frees what deleted and moved files still hold, and what the catalog no longer needs. So it
    /// comes before any ENOSPC is final. The caller must hold no file's editor.
    pub fn reclaim_space(&self) -> Result {
        self.ledger.reclaimed_at.store(self.ledger.catalog.added(), Relaxed);
        let unshown = self.ledger.unshown.load(Relaxed);
        self.sync_without_report()?;
        let _ = self
            .ledger
            .unshown
            .fetch_update(Relaxed, Relaxed, |now| Some(now.saturating_sub(unshown)));
        if self.writes_now() {
            // It is tried again later, and the branches' figures say what came of it.
            let _ = self.shrink_catalog();
        }
        self.measure_space(self.branches.online())
    }

    /// Fails unless `has_room`, if need be after space has been reclaimed.
    pub(super) fn reclaim_unless(&self, has_room: impl Fn() -> bool) -> Result {
        if has_room() {
            return Ok(());
        }
        self.reclaim_space()?;
        require(has_room())
    }

    /// Writes a checkpoint while it still fits. Whatever it copies is then free for the next.
    pub(super) fn checkpoint_if_pressed(&self) {
        let (ledger, names) = (&self.ledger, self.name_branches());
        if ledger.has_room_everywhere() || ledger.lacking(names, Need::Checkpoint, 0).is_empty() {
            return;
        }
        // A branch that something else has filled must not cost a checkpoint for each call.
        let (reserve, _) = ledger.catalog_reserve_and_room(names);
        let is_worth_it = ledger.catalog.peak() + ledger.catalog.logged() > reserve / 8;
        if is_worth_it && self.writes_now() && !self.store.is_stalled() {
            // The change can wait in memory, and a failure is for its sync to report.
            let _ = self.store.checkpoint();
        }
    }

    /// Like [`Self::make_room`], for a change that makes the catalog grow. It may reclaim space.
    pub(super) fn make_room_for_names(&self) -> Result {
        self.make_room()?;
        self.reclaim_unless(|| self.has_room_for_names())
    }

    /// The same for one that adds many `bytes`, which count until the result is dropped.
    pub(super) fn charge_catalog(&self, bytes: usize) -> Result<Charge<'_>> {
        // Once in the log, and once in the tree.
        let charge = Charge(&self.ledger.charged, bytes as u64 * 5 / 2);
        charge.0.fetch_add(charge.1, Relaxed);
        self.make_room_for_names().map(|()| charge)
    }

    /// Like [`Self::make_room`], for a change that is never refused, such as a deletion.
    pub(super) fn make_room_without_growing(&self) -> Result {
        self.make_room().inspect(|()| self.reclaim_now_and_then())
    }

    /// Chores take room until they are done, so on a full volume those who cause them see to that.
    pub(super) fn reclaim_now_and_then(&self) {
        if !self.has_room_for_names() {
            let (reserve, _) = self.ledger.catalog_reserve_and_room(self.name_branches());
            let added =
                self.ledger.catalog.added().saturating_sub(self.ledger.reclaimed_at.load(Relaxed));
            if added > reserve / 16 {
                self.ledger.reclaimed_at.store(self.ledger.catalog.added(), Relaxed);
                let _ = self.work_off_chores();
            }
        }
    }

    /// Fails if no branch has an inode for a new node. One that is short of them only misses it in
    /// its view, or is passed over when the file is placed.
    pub(super) fn make_room_for_node(&self, kind: u16) -> Result {
        self.reclaim_unless(|| {
            let known = self.working() & self.ledger.measured();
            known.is_empty()
                || known.iter().any(|id| self.ledger.inodes(id) > self.ledger.unshown.load(Relaxed))
        })?;
        if matches!(kind, mode::DIRECTORY | mode::SYMLINK) {
            self.ledger.unshown.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn has_room_for_names(&self) -> bool {
        let is_roomy = self.ledger.has_room_everywhere();
        let lacking = || self.ledger.lacking(self.name_branches(), Need::Names, 0);
        let can_do_without = || !self.dispensable_name_branches().is_empty();
        !self.store.is_stalled() && (is_roomy || lacking().is_empty() || can_do_without())
    }

    /// The name branches without room for the catalog, if the others are enough and have plenty.
    /// One that is only there to spare must not keep the whole volume from growing.
    pub(crate) fn dispensable_name_branches(&self) -> BranchSet {
        let (names, policy) = (self.name_branches(), self.policy());
        let lacking = self.ledger.lacking(names, Need::Names, 0);
        if lacking.is_empty() || !policy.raiftab.name_branches.is_empty() {
            return BranchSet::EMPTY;
        }
        let tolerated = self.most_tolerated().max(policy.raiftab.most_tolerated()).max(1);
        let roomy = names - lacking - self.ledger.lacking(names, Need::Data, 0);
        if roomy.len() > tolerated {
            lacking
        } else {
            BranchSet::EMPTY
        }
    }

    /// Fails unless the branches that a file has or would get can keep all promises, which include
    /// that for `blocks`. Says false if those only get in because they have their room already.
    pub(super) fn admit_write(&self, file: &File, blocks: Range<u64>) -> Result<bool> {
        let mut chosen = file.content().body.filter(|body| !body.placeholder);
        let members =
            chosen.map_or_else(|| self.likely_members(file), |body| Ok(body.layout.branches()))?;
        // Its checksums go to the name branches.
        if !self.ledger.lacking(members, Need::Data, 0).is_empty() || !self.has_room_for_names() {
            return require(file.is_allocated(self, blocks)?).map(|()| false);
        }
        self.ledger.admit_to(members);
        if self.ledger.has_inodes_everywhere(0) {
            return Ok(true);
        }
        if chosen.is_none() {
            require(self.ledger.out_of_inodes(members, 0).is_empty())?;
            // By the time of writeback, its name or size could lead it to a branch that has none.
            if self.policy().has_choices() {
                file.expected_size.fetch_max(blocks.end.saturating_mul(BLOCK_BYTES), Relaxed);
                chosen = Some(file.edit(self).body_for_writing()?);
            }
        }
        chosen.map_or(Ok(()), |body| self.admit_pieces(file, &body, blocks, 0)).map(|()| true)
    }

    /// Charges `branches` for their piece of `body`, unless it is known to exist.
    pub(crate) fn count_pieces(&self, file: &File, body: &Body, branches: BranchSet) {
        self.ledger.spend_inode(file.note_pieces(body.id, branches));
    }

    /// Fails if `blocks` need a new piece on a branch that cannot take `files` beyond the promises.
    pub(super) fn admit_pieces(
        &self,
        file: &File,
        body: &Body,
        blocks: Range<u64>,
        files: u64,
    ) -> Result {
        let short = self.ledger.out_of_inodes(body.branches_for(blocks), files);
        require(file.missing_pieces(self, body, short)?.is_empty())
    }
}
