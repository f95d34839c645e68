// SPDX-License-Identifier: GPL-2.0

//! Takes a file to another layout although some of its blocks cannot be read.
//!
//! In the new body they are marked as missed, so they go on giving EIO. The pieces that had them are
//! kept as their former places, and the rebuild tries those again for as long as the blocks are missing.

use super::Editor;
use crate::error::{Error, Result};
use crate::format::chunk::{Cell, Place};
use crate::format::former::{FormerPlace, ANY_DISK};
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::invariant::OrBug;
use crate::layout::Segment;
use crate::set::BranchSet;
use crate::stripe::Rows;
use crate::sys::Vec;
use core::ops::Range;

/// So many blocks are marked at once.
const STRIDE: u64 = 256;

/// The blocks of a file that a move could not read, in runs.
#[derive(Default)]
pub(super) struct Unreadable {
    runs: Vec<Range<u64>>,
    /// No run ends later.
    end: u64,
}

impl Unreadable {
    pub(super) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub(super) fn add(&mut self, block: u64) -> Result {
        self.end = self.end.max(block + 1);
        match self.runs.last_mut().filter(|last| last.end == block) {
            Some(last) => last.end += 1,
            None => self.runs.push(block..block + 1)?,
        }
        Ok(())
    }

    /// Comes before `blocks` are copied, perhaps for the second time.
    pub(super) fn remove(&mut self, blocks: &Range<u64>) -> Result {
        if blocks.start >= self.end {
            return Ok(());
        }
        let mut rest = Vec::new();
        for run in self.runs.iter() {
            let parts = [run.start..run.end.min(blocks.start), run.start.max(blocks.end)..run.end];
            parts.into_iter().filter(|part| !part.is_empty()).try_for_each(|it| rest.push(it))?;
        }
        self.runs = rest;
        Ok(())
    }
}

impl Editor<'_> {
    /// Marks the blocks that could not be read as missed in a complete `shadow`. Returns the branches
    /// whose pieces have to be kept.
    #[inline(never)]
    pub(super) fn pass_on_losses(
        &mut self,
        shadow: &mut Editor<'_>,
        unreadable: &Unreadable,
    ) -> Result<BranchSet> {
        let ((old, new), mut kept) = (self.bodies(shadow)?, BranchSet::EMPTY);
        for to in unreadable.runs.iter().flat_map(|run| new.layout.segments(run.clone())) {
            for first in to.blocks().step_by(STRIDE as usize) {
                let blocks = first..to.blocks().end.min(first + STRIDE);
                for from in old.layout.segments(blocks) {
                    let (row, length) = (to.row + (from.block - to.block), from.length);
                    let to = Segment { block: from.block, row, length, column: to.column };
                    kept = kept | self.pass_on_segment(shadow, (&old, from), (&new, to))?;
                }
            }
        }
        Ok(kept)
    }

    /// Both segments are the same blocks.
    fn pass_on_segment(
        &mut self,
        shadow: &mut Editor<'_>,
        (old, from): (&Body, Segment),
        (new, to): (&Body, Segment),
    ) -> Result<BranchSet> {
        let holders = old.layout.row(from.row).holders(from.column);
        let branches = old.layout.branches_of(holders.collect());
        self.members().track(branches)?;
        let had = self.file.load_rows(old, from.row..from.row + from.length)?;
        // A retired disk may yet complete such a row, which then needs its old parity.
        let has_parity = old.layout.columns() > old.layout.data_columns();
        if has_parity && had.cells.iter().any(|cell| cell.is_missed()) {
            return Err(Error::Io);
        }
        let places = self.places_of_lost(&had, from, new, to)?;

        let (layout, order) = (&new.layout, new.layout.row(to.row));
        let mut update = shadow.begin_update(new, to.row..to.row + to.length)?;
        let rows = &mut update.batch.rows;
        for offset in 0..rows.count() {
            let cell = had.cell(offset, old.layout.row(from.row).holder(from.column))?;
            // The file has been cut, or has got a hole there.
            if cell.is_hole() {
                continue;
            }
            let mut copies = order.holders(to.column);
            copies.try_for_each(|member| rows.set(offset, member, cell.at(Place::Missed)))?;
            // The parities were computed from zeros, and the true ones cannot be known yet.
            let unknown = Cell::holding(&[], false).at(Place::Missed);
            let mut parities = layout.data_columns()..layout.columns();
            parities.try_for_each(|column| rows.set(offset, order.holder(column), unknown))?;
        }
        self.catalog().change_former_places(new.id, &rows.range, &|_| false, &places)?;
        shadow.publish_cells(&mut update).map(|()| branches)
    }

    /// All places where the blocks of `from` may still be, as those of `to` in the `new` body.
    fn places_of_lost(
        &self,
        had: &Rows,
        from: Segment,
        new: &Body,
        to: Segment,
    ) -> Result<Vec<FormerPlace>> {
        let (old, member) = (&had.body, new.layout.row(to.row).holder(to.column));
        let holders = old.layout.row(from.row).holders(from.column);
        let mut places = self.catalog().former_places(old.id, &had.range)?;
        places.retain(|place| holders.clone().any(|holder| holder == place.member));
        for holder in holders {
            let holder = self.file.holder(old, holder)?.or_bug()?;
            for (offset, row) in had.range.clone().enumerate() {
                let cell = had.cell(offset, holder.member)?;
                let file = BranchFile::Piece(old.id);
                let retired = FormerPlace { row, member, mark: ANY_DISK, file, at: row };
                match holder.place_in(had, offset)? {
                    Some(place) => places.push(place)?,
                    // Its stage will be used again, so that would give the block up.
                    None if cell.is_stored() => return Err(Error::Io),
                    None if cell.is_missed() => places.push(retired)?,
                    None => {}
                }
            }
        }
        for place in places.iter_mut() {
            (place.row, place.member) = (to.row + (place.row - from.row), member);
        }
        Ok(places)
    }
}
