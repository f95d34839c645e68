// SPDX-License-Identifier: GPL-2.0

//! Which of a file's pieces exist. Each of the others costs its branch an inode when it is written.

use super::FileRef;
use crate::branch::{IoContext, Timeout};
use crate::error::Result;
use crate::format::paths::BranchFile;
use crate::format::record::{Body, BodyId};
use crate::layout::{Layout, MemberSet};
use crate::set::BranchSet;
use core::ops::Range;

/// The branches that have been seen to have a piece of one body.
#[derive(Clone, Copy, Default)]
pub(super) struct KnownPieces(BodyId, BranchSet);

/// The branches that a write of `blocks` goes to.
pub(super) fn branches_for(layout: &Layout, blocks: Range<u64>) -> BranchSet {
    let mut members = MemberSet::EMPTY;
    // So many segments hold a whole stripe, which has every member.
    for segment in layout.segments(blocks).take(2 * layout.width()) {
        let order = layout.row(segment.row);
        let columns = [segment.column].into_iter().chain(layout.data_columns()..layout.columns());
        members = members | columns.flat_map(|column| order.holders(column)).collect();
    }
    layout.branches_of(members)
}

impl FileRef<'_> {
    /// Charges `branches` for their piece of `body`, unless it is known to exist.
    pub(super) fn count_pieces(&self, body: &Body, branches: BranchSet) {
        self.files.space.accounts.spend_inode(self.note_pieces(body.id, branches));
    }

    /// Those of `branches` on which background work may not make the piece of `body` that they lack.
    pub(super) fn without_inode(&self, body: &Body, branches: BranchSet) -> Result<BranchSet> {
        let space = &self.files.space;
        let missing = self.missing_pieces(body, space.without_surplus_inode(branches))?;
        space.still_without_surplus_inode(missing)
    }

    /// Notes that `branches` have a piece of `body`, and returns those of which that is news.
    fn note_pieces(&self, body: BodyId, branches: BranchSet) -> BranchSet {
        let pieces = &mut self.live.lock().pieces;
        let known = if pieces.0 == body { pieces.1 } else { BranchSet::EMPTY };
        *pieces = KnownPieces(body, known | branches);
        branches - known
    }

    /// Those of `branches` that have no piece of `body`, or cannot be asked.
    pub(super) fn missing_pieces(&self, body: &Body, branches: BranchSet) -> Result<BranchSet> {
        let (KnownPieces(known_of, known), id) = (self.live.lock().pieces, body.id);
        let mut missing = if known_of == id { branches - known } else { branches };
        let look =
            move |_, on: &IoContext| on.lower.status(BranchFile::Piece(id).path()?.as_bytes());
        self.files.members.branches.run_each(
            missing,
            Timeout::Normal,
            look,
            |request, status| {
                if status.is_ok() {
                    missing.remove(request.branch);
                }
            },
        )?;
        self.note_pieces(id, branches - missing);
        Ok(missing)
    }
}
