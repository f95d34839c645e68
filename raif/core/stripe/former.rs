// SPDX-License-Identifier: GPL-2.0

//! The last resort for a row that its members cannot supply: the disks that once had its blocks.

use super::StripeBatch;
use crate::branch::{Branches, FormerDisk};
use crate::error::Result;
use crate::format::chunk::{Cell, Checksum};
use crate::format::former::{FormerPlace, ANY_DISK};
use crate::format::paths::BranchFile;
use crate::invariant::InBounds;
use crate::layout::{MemberSet, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::sys::{with_stack, Vec};

/// So many blocks are read at once, which leaves a disk time for its bad sectors.
const MAX_RUN: usize = 64;

/// Where else a batch's blocks may be.
#[derive(Default)]
pub(crate) struct Former {
    pub(crate) disks: Vec<FormerDisk>,
    pub(crate) places: Vec<FormerPlace>,
}

/// All blocks that end with their own CRC-32C, plain or inverted, have one of two sums.
fn is_common_sum(cell: Cell) -> bool {
    let has_sum_of = |bytes: &[u8]| Cell::checked(bytes, Checksum::Crc32c).at(cell.place) == cell;
    has_sum_of(&[0; 4]) || has_sum_of(&[0xff; 4])
}

/// Whether bytes that match `cell` are its block, even if no former place says that `disk` has that.
fn speaks_for_itself(cell: Cell, disk: &FormerDisk) -> bool {
    match cell.checksum() {
        Some(Checksum::Nh) => true,
        // It can miss that a block was rewritten, so it decides only where nothing else could.
        Some(Checksum::Crc32c) => disk.mark.is_none() && !is_common_sum(cell),
        None => false,
    }
}

impl StripeBatch {
    /// Asks the former disks for the blocks that the lost rows lack, and says whether they gave any.
    #[inline(never)]
    pub(super) fn fetch_from_former_disks(&mut self, branches: &Branches) -> Result<bool> {
        if self.former.disks.is_empty() || !self.has_loss() {
            return Ok(false);
        }
        with_stack::<4, _>(|| {
            let absent = self.layout().members_on(self.layout().branches() - branches.supplying());
            for offset in 0..self.rows.count() {
                let (written, missed) = (
                    self.rows.members(offset, |cell| !cell.is_hole())?,
                    self.rows.members(offset, Cell::is_missed)?,
                );
                let state = self.states.at_mut(offset)?;
                let lacking = (written & (absent | missed | state.bad)) - state.good - state.asked;
                state.chosen = if state.lost { lacking } else { MemberSet::EMPTY };
                state.asked = state.asked | state.chosen;
            }
            let (former, mut has_found) = (core::mem::take(&mut self.former), false);
            let asked = former.disks.iter().try_for_each(|disk| {
                let places = self.places_to_try(disk, &former.places)?;
                self.try_places(branches, disk, &places).map(|found| has_found |= found)
            });
            self.former = former;
            self.states.iter_mut().for_each(|state| state.chosen = MemberSet::EMPTY);
            asked.map(|()| has_found)
        })
    }

    fn offset_of(&self, place: &FormerPlace) -> usize {
        place.row.wrapping_sub(self.rows.range.start) as usize
    }

    fn wants(&self, place: &FormerPlace) -> bool {
        let state = self.states.get(self.offset_of(place));
        state.is_some_and(|state| state.chosen.contains(place.member))
    }

    /// The places on `disk` whose bytes can be believed if they match their cells.
    fn places_to_try(&self, disk: &FormerDisk, known: &[FormerPlace]) -> Result<Vec<FormerPlace>> {
        let mut places = Vec::new();
        for place in known.iter().filter(|place| self.wants(place)) {
            let cell = self.rows.cell(self.offset_of(place), place.member)?;
            if Some(place.mark) == disk.mark
                || (place.mark == ANY_DISK && speaks_for_itself(cell, disk))
            {
                places.push(*place)?;
            }
        }
        if disk.branch().is_some_and(|id| self.layout().branches().contains(id)) {
            return Ok(places);
        }
        let file = BranchFile::Piece(self.rows.body.id);
        for member in self.chosen().iter() {
            for (offset, row) in self.rows.range.clone().enumerate() {
                let place = FormerPlace { row, member, mark: ANY_DISK, file, at: row };
                let cell = self.rows.cell(offset, member)?;
                let is_likely = cell.checksum() == Some(Checksum::Nh)
                    || self.layout().branch(member) == disk.last_id;
                if self.wants(&place) && is_likely && speaks_for_itself(cell, disk) {
                    places.push(place)?;
                }
            }
        }
        Ok(places)
    }

    fn try_places(
        &mut self,
        branches: &Branches,
        disk: &FormerDisk,
        mut places: &[FormerPlace],
    ) -> Result<bool> {
        let mut has_found = false;
        while let Some(first) = places.first() {
            let length = FormerPlace::run_length(places.span(0..places.len().min(MAX_RUN))?);
            let run = places.span(0..length)?;
            places = places.span(length..places.len())?;
            if !run.iter().any(|place| self.wants(place)) {
                continue;
            }
            let bytes = first.at * BLOCK_BYTES..(first.at + length as u64) * BLOCK_BYTES;
            let copy = disk.read(branches, first.file, bytes)?;
            for (start, place) in (0..).step_by(BLOCK_SIZE).zip(run) {
                let length = copy.bytes.len().saturating_sub(start).min(BLOCK_SIZE);
                let bytes = copy.block(start, length).filter(|_| length > 0 && self.wants(place));
                has_found |= bytes.map_or(Ok(false), |bytes| self.take_if_right(place, bytes))?;
            }
        }
        Ok(has_found)
    }

    fn take_if_right(&mut self, place: &FormerPlace, bytes: &[u8]) -> Result<bool> {
        let (offset, member) = (self.offset_of(place), place.member);
        let (cell, block) = (self.rows.cell(offset, member)?, self.block_mut(offset, member)?);
        block.fill(0);
        block.put(0, bytes)?;
        if !cell.matches(block) {
            return Ok(false);
        }
        let state = self.states.at_mut(offset)?;
        state.good.insert(member);
        state.chosen.remove(member);
        Ok(true)
    }
}
