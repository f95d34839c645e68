// SPDX-License-Identifier: GPL-2.0

//! Sends unpublished blocks to the stage whose own place has turned out to stay bad.
//!
//! They stay in the stage for as long as the piece has that place.

use super::update::Effect;
use super::Editor;
use crate::error::Result;
use crate::format::chunk::{rows_per_chunk, Cell, Place};
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::{Member, MemberSet, BLOCK_BYTES};
use crate::set::BranchSet;
use crate::stripe::StripeBatch;
use core::ops::Range;

/// The file and offset of a member's block of `row`, if it has one.
fn address(body: &Body, row: u64, cell: Cell) -> Option<(BranchFile, u64)> {
    match cell.place {
        _ if !cell.is_stored() => None,
        Place::Staged(half, number) => {
            Some((BranchFile::Stage(half), u64::from(number) * BLOCK_BYTES))
        }
        _ => Some((BranchFile::Piece(body.id), row * BLOCK_BYTES)),
    }
}

impl Editor<'_> {
    /// Whether the place of a member's block of `row` is known to stay bad.
    pub(super) fn is_stuck(&self, body: &Body, row: u64, member: Member, cell: Cell) -> bool {
        address(body, row, cell).is_some_and(|(which, offset)| {
            self.branches().is_stuck(body.layout.branch(member), which, offset)
        })
    }

    /// Stages the pending blocks that are stuck on `branches`, and says whether there were any.
    pub(super) fn stage_stuck_blocks(&mut self, body: &Body, branches: BranchSet) -> Result<bool> {
        let members = body.layout.members_on(self.branches().with_stuck_blocks(branches));
        let (per_chunk, mut next, mut has_staged) = (rows_per_chunk(&body.layout), 0, false);
        while let Some(chunk) = self.file.pending_chunk_from(next).filter(|_| !members.is_empty()) {
            next = chunk + 1;
            has_staged |=
                self.stage_stuck_in(body, chunk * per_chunk..next * per_chunk, members)?;
        }
        Ok(has_staged)
    }

    /// The same for the blocks of `members` in a batch's worth of `rows`.
    pub(super) fn stage_stuck_in(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        members: MemberSet,
    ) -> Result<bool> {
        let mut update = self.begin_update(body, rows)?;
        for offset in 0..update.batch.rows.count() {
            for member in members.iter() {
                self.choose_if_stuck(&mut update.batch, offset, member)?;
            }
        }
        if update.batch.chosen().is_empty() {
            return Ok(false);
        }
        self.apply(&mut update, Effect::Copies).map(|_| true)
    }

    /// Gives a stuck block its bytes and a place in the stage.
    fn choose_if_stuck(&self, batch: &mut StripeBatch, offset: usize, member: Member) -> Result {
        let (body, row, branches) = (batch.rows.body, batch.rows.number(offset), self.branches());
        let (cell, branch) = (batch.rows.cell(offset, member)?, body.layout.branch(member));
        let place = address(&body, row, cell).filter(|_| self.is_stuck(&body, row, member, cell));
        let Some((which, at)) = place else { return Ok(()) };
        let bytes = batch.block_mut(offset, member)?;
        if !branches.rescue(branch, which, at, bytes) || !cell.matches(bytes) {
            return Ok(());
        }
        let Ok((half, number)) = branches.take_stage_blocks(branch, 1) else { return Ok(()) };
        let state = batch.states.at_mut(offset)?;
        state.good.insert(member);
        state.chosen.insert(member);
        batch.rows.set(offset, member, cell.at(Place::Staged(half, number)))
    }
}
