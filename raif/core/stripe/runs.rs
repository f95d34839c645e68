// SPDX-License-Identifier: GPL-2.0

//! Joins a batch's chosen blocks into as few lower reads or writes as can be.

use super::StripeBatch;
use crate::error::Result;
use crate::format::chunk::Place;
use crate::format::paths::BranchFile;
use crate::invariant::{broken, InBounds, OrBug};
use crate::layout::Member;
use crate::level::BLOCK_SIZE;
use crate::sys::Vec;
use core::ops::Range;

/// Blocks that are consecutive both in a buffer and in a file of a branch.
pub(super) struct Run {
    pub(super) file: BranchFile,
    /// The first block's number in that file.
    pub(super) at: u64,
    /// The rows, as offsets in the batch.
    pub(super) offsets: Range<usize>,
    /// The member whose buffer has the bytes.
    pub(super) buffer: Member,
    /// How many bytes a read gave, unless it failed.
    pub(super) read: Option<usize>,
}

impl Run {
    pub(super) fn bytes(&self) -> Range<usize> {
        self.offsets.start * BLOCK_SIZE..self.offsets.end * BLOCK_SIZE
    }
}

impl StripeBatch {
    /// Also chooses the blocks of `member` that lie between chosen ones, if they are no more than
    /// `widest` and all in its piece.
    pub(super) fn bridge_gaps(&mut self, member: Member, widest: usize) -> Result {
        let mut gap_from = None;
        for offset in 0..self.rows.count() {
            let (state, cell) = (*self.states.at(offset)?, self.rows.cell(offset, member)?);
            let is_plain = cell.is_stored() && !cell.is_staged();
            if !is_plain || (state.good | state.bad).contains(member) {
                gap_from = None;
            } else if state.chosen.contains(member) {
                let gap = gap_from.replace(offset + 1).unwrap_or(offset)..offset;
                if gap.len() <= widest {
                    self.states.span_mut(gap)?.iter_mut().for_each(|it| it.chosen.insert(member));
                }
            }
        }
        Ok(())
    }

    /// The runs of the blocks that are chosen on `member`. `buffer_of` says where each is kept.
    pub(super) fn runs(
        &self,
        member: Member,
        join: bool,
        buffer_of: impl Fn(usize) -> Option<Member>,
    ) -> Result<Vec<Run>> {
        let mut runs: Vec<Run> = Vec::new();
        for (offset, _) in
            self.states.iter().enumerate().filter(|(_, state)| state.chosen.contains(member))
        {
            let (file, at) = match self.rows.cell(offset, member)?.place {
                Place::Piece => (BranchFile::Piece(self.rows.body.id), self.rows.number(offset)),
                Place::Staged(half, slot) => (BranchFile::Stage(half), slot.into()),
                Place::Missed | Place::Reserved => {
                    return Err(broken("a chosen block has a place"))
                }
            };
            let buffer = buffer_of(offset).or_bug()?;
            let follows = |last: &&mut Run| {
                let next =
                    (last.file, last.at + last.offsets.len() as u64, last.offsets.end, last.buffer);
                join && next == (file, at, offset, buffer)
            };
            match runs.last_mut().filter(follows) {
                Some(last) => last.offsets.end += 1,
                None => {
                    runs.push(Run { file, at, offsets: offset..offset + 1, buffer, read: None })?
                }
            }
        }
        Ok(runs)
    }
}
