// SPDX-License-Identifier: GPL-2.0

//! Decides which calls get ENOSPC, so that what the others were promised stays theirs.

use super::Volume;
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::record::Body;
use crate::layout::BLOCK_BYTES;
use crate::set::BranchSet;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

fn require(has_room: bool) -> Result {
    has_room.then_some(()).ok_or(Error::NoSpace)
}

impl Volume {
    /// Frees what deleted and moved files still hold, so it comes before any ENOSPC is final.
    /// The caller must hold no file's editor.
    pub fn reclaim_space(&self) -> Result {
        self.catch_up_on_upkeep()?;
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

    /// Like [`Self::make_room`], for a change that makes the catalog grow. It may reclaim space.
    pub(super) fn make_room_for_names(&self) -> Result {
        self.make_room()?;
        self.reclaim_unless(|| self.has_room_for_names())
    }

    /// Fails if no branch has an inode for a new node. One that is short of them only misses it in
    /// its view, or is passed over when the file is placed.
    pub(super) fn make_room_for_node(&self) -> Result {
        self.reclaim_unless(|| {
            let known = self.working() & self.ledger.measured();
            known.is_empty() || known.iter().any(|id| self.ledger.inodes(id) > 0)
        })
    }

    fn has_room_for_names(&self) -> bool {
        self.ledger.cramped(self.membership.current() & self.branches.online()).is_empty()
    }

    /// Fails unless the branches that a file has or would get can keep all promises, which include
    /// that for `blocks`.
    pub(super) fn admit_write(&self, file: &File, blocks: Range<u64>) -> Result {
        let mut chosen = file.content().body.filter(|body| !body.placeholder);
        let members =
            chosen.map_or_else(|| self.likely_members(file), |body| Ok(body.layout.branches()))?;
        // Its checksums go to the name branches.
        if !self.ledger.too_full(members, 0).is_empty() || !self.has_room_for_names() {
            return require(file.is_allocated(self, blocks)?);
        }
        if self.ledger.has_inodes_everywhere(0) {
            return Ok(());
        }
        if chosen.is_none() {
            require(self.ledger.out_of_inodes(members, 0).is_empty())?;
            // By the time of writeback, its name or size could lead it to a branch that has none.
            if self.policy().has_choices() {
                file.expected_size.fetch_max(blocks.end.saturating_mul(BLOCK_BYTES), Relaxed);
                chosen = Some(file.edit(self).body_for_writing()?);
            }
        }
        chosen.map_or(Ok(()), |body| self.admit_pieces(file, &body, blocks, 0))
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
