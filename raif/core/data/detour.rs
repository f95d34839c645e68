// SPDX-License-Identifier: GPL-2.0

//! Sends unsettled blocks to the stage whose own place has turned out to stay bad.
//!
//! They stay in the stage for as long as the piece has that place.

use super::band::Band;
use super::Editor;
use crate::error::Result;
use crate::format::chunk::{rows_per_chunk, Cell, Place};
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::{Member, MemberSet, BLOCK_BYTES};
use crate::set::BranchSet;
use core::ops::Range;

impl Body {
    /// The file and offset of a member's block of `row`, if it has one.
    fn address(&self, row: u64, cell: Cell) -> Option<(BranchFile, u64)> {
        match cell.place {
            _ if !cell.is_stored() => None,
            Place::Staged(half, slot) => {
                Some((BranchFile::Stage(half), u64::from(slot) * BLOCK_BYTES))
            }
            _ => Some((BranchFile::Piece(self.id), row * BLOCK_BYTES)),
        }
    }
}

impl Editor<'_> {
    /// Whether the place of a member's block of `row` is known to stay bad.
    pub(super) fn is_stuck(&self, body: &Body, row: u64, member: Member, cell: Cell) -> bool {
        body.address(row, cell).is_some_and(|(which, offset)| {
            self.volume.branches.is_stuck(body.layout.branch(member), which, offset)
        })
    }

    /// Stages the pending blocks that are stuck on `branches`, and says whether there were any.
    pub(super) fn stage_stuck_blocks(&mut self, body: &Body, branches: BranchSet) -> Result<bool> {
        let members = body.layout.members_on(self.volume.branches.with_stuck_blocks(branches));
        let (per_chunk, mut next, mut has_staged) = (rows_per_chunk(&body.layout), 0, false);
        while let Some(chunk) = self.pending_chunk_from(next).filter(|_| !members.is_empty()) {
            next = chunk + 1;
            has_staged |=
                self.stage_stuck_in(body, chunk * per_chunk..next * per_chunk, members)?;
        }
        Ok(has_staged)
    }

    /// The same for the blocks of `members` in a band's worth of `rows`.
    pub(super) fn stage_stuck_in(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        members: MemberSet,
    ) -> Result<bool> {
        let mut band = Band::new(self.file.load_rows(&self.volume.store, body, rows.clone())?)?;
        for offset in 0..band.rows.count() {
            members
                .iter()
                .try_for_each(|member| self.choose_if_stuck(&mut band, offset, member))?;
        }
        let chosen = band.chosen();
        if chosen.is_empty() {
            return Ok(false);
        }
        let mut saved = self.file.load_rows(&self.volume.store, body, rows)?;
        let (taken, _) = self.send_to(&mut band, chosen, self.file.content().size)?;
        for (offset, state) in band.states.iter().enumerate() {
            for member in (state.chosen & taken).iter() {
                saved.set(offset, member, band.rows.cell(offset, member)?)?;
            }
        }
        self.file.save_rows(&self.volume.store, &saved, |_| {}).map(|()| true)
    }

    /// Gives a stuck block its bytes and a place in the stage.
    fn choose_if_stuck(&self, band: &mut Band, offset: usize, member: Member) -> Result {
        let (body, row, branches) =
            (band.rows.body, band.rows.number(offset), &self.volume.branches);
        let (cell, branch) = (band.rows.cell(offset, member)?, body.layout.branch(member));
        let address = body.address(row, cell).filter(|_| self.is_stuck(&body, row, member, cell));
        let Some((which, at)) = address else { return Ok(()) };
        let bytes = band.block_mut(offset, member)?;
        if !branches.rescue(branch, which, at, bytes) || !cell.matches(bytes) {
            return Ok(());
        }
        let Ok((half, slot)) = branches.take_stage_blocks(branch, 1) else { return Ok(()) };
        let state = band.states.at_mut(offset)?;
        state.good.insert(member);
        state.chosen.insert(member);
        band.rows.set(offset, member, cell.at(Place::Staged(half, slot)))
    }
}
