// SPDX-License-Identifier: GPL-2.0

//! Which of a file's pieces exist. Each of the others costs its branch an inode when it is written.

use super::FileRef;
use crate::branch::{IoContext, Timeout};
use crate::error::Result;
use crate::format::paths::BranchFile;
use crate::format::record::{Body, BodyId};
use crate::layout::{Layout, MemberSet};
use crate::set::BranchSet;
use crate::space::Need;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A file up to this size may begin in the stage.
const SMALL_FILE: u64 = 64 << 10;

/// What is known of a file's pieces.
#[derive(Clone, Copy, Default)]
pub(super) struct KnownPieces {
    body: BodyId,
    /// The branches that have been seen to have a piece of that.
    branches: BranchSet,
    /// The file is being written because it is about to be renamed over another.
    is_replacing: bool,
    /// A body whose first blocks went to the stage, and the members that it had then.
    began_in_stage: (BodyId, BranchSet),
}

impl KnownPieces {
    fn of(&self, body: BodyId) -> BranchSet {
        if self.body == body {
            self.branches
        } else {
            BranchSet::EMPTY
        }
    }
}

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
    /// Says whether the file is being written only so that it can be renamed over another.
    pub(crate) fn set_replacing(&self, is_replacing: bool) {
        self.live.lock().pieces.is_replacing = is_replacing;
    }

    /// Whether the write that is being placed goes to the stage though it fills holes. A small file
    /// that replaces another is flushed at once and is often replaced in turn, and a new piece would
    /// cost each member a commit of its journal.
    pub(super) fn defers_pieces(&self, body: &Body) -> bool {
        let live = self.live.lock();
        let is_first = live.pieces.is_replacing && live.content.blocks == 0;
        drop(live);
        let (accounts, members) = (&self.files.space.accounts, body.layout.branches());
        // Nothing holds room for its pieces, so there must be enough for a whole stage of such files.
        let is_fit = |id| {
            let most = accounts.stage_limit(id);
            accounts.lacking(BranchSet::of(id), Need::Data, most).is_empty()
                && accounts.has_inodes_everywhere(most)
                && !self.files.members.branches.strands_blocks(id)
        };
        let defers = is_first
            && self.expected_size.load(Relaxed) <= SMALL_FILE
            && members.iter().all(is_fit);
        if defers {
            self.live.lock().pieces.began_in_stage = (body.id, members);
        }
        defers
    }

    /// Its body, if all that was ever written of that lies in the stages.
    pub(super) fn body_without_pieces(&self) -> Option<Body> {
        let (live, members) = (self.live.lock(), &self.files.members);
        let (body, pieces) = (live.content.body?, live.pieces);
        drop(live);
        let has_none = pieces.began_in_stage == (body.id, body.layout.branches())
            && (pieces.of(body.id) | self.shown_on.get()).is_empty()
            // A job may have begun a piece on another disk.
            && members.replacement().is_none()
            && members.config().leaving.is_empty()
            && self.try_edit().is_some_and(|editor| !editor.may_have_stray_bytes());
        has_none.then_some(body)
    }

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
        let known = pieces.of(body);
        (pieces.body, pieces.branches) = (body, known | branches);
        branches - known
    }

    /// Those of `branches` that have no piece of `body`, or cannot be asked.
    pub(super) fn missing_pieces(&self, body: &Body, branches: BranchSet) -> Result<BranchSet> {
        let (mut missing, id) = (branches - self.live.lock().pieces.of(body.id), body.id);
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
