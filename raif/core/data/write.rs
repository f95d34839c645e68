// SPDX-License-Identifier: GPL-2.0

//! Writes blocks, or turns them into holes, with the parity that goes with them.

use super::band::{for_each_band, Band, Columns};
use super::transfer::Reading;
use super::{Editor, File};
use crate::error::{Error, Result};
use crate::format::chunk::{Cell, Checksum, Place};
use crate::format::record::Body;
use crate::format::MAX_FILE_SIZE;
use crate::invariant::InBounds;
use crate::layout::{Member, MemberSet, Segment, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::sys::Vec;
use crate::volume::Volume;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// The dirty blocks of a file.
pub trait Source {
    /// The blocks, ascending and disjoint.
    fn runs(&self) -> &[Range<u64>];
    /// Copies one of them into `into`, which is one block long.
    fn copy(&self, block: u64, into: &mut [u8]);
}

/// What some blocks become.
#[derive(Clone, Copy)]
pub(super) enum Fill<'a> {
    /// What `copy` gives, with zeros from the file's `size` on.
    Bytes {
        copy: &'a dyn Fn(u64, &mut [u8]),
        size: u64,
    },
    Holes,
}

impl File {
    /// Hands the blocks of `source` to the members. `size` is the length that programs see.
    pub fn write(&self, volume: &Volume, source: &dyn Source, size: u64) -> Result {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        self.is_busy.store(true, Relaxed);
        self.expected_size.store(size, Relaxed);
        let end = size.div_ceil(BLOCK_BYTES);
        let mut runs = Vec::with_capacity(source.runs().len())?;
        for run in source.runs().iter().filter(|run| run.start < end) {
            runs.push(run.start..run.end.min(end))?;
        }
        if runs.is_empty() {
            return Ok(());
        }
        let fill = Fill::Bytes { copy: &|block, into| source.copy(block, into), size };
        loop {
            let (body, mut outcome) = (self.edit(volume).body_for_writing()?, Ok(()));
            let written = for_each_band(&body.layout, &runs, |rows, segments| {
                volume.make_room_to_write(body.layout.branches())?;
                let mut editor = self.edit(volume);
                if editor.body_for_writing()? != body {
                    return Err(Error::Busy);
                }
                match editor.rewrite(&body, rows.clone(), segments, fill) {
                    Err(Error::Io) if editor.has_lost_only_some(&body) => {
                        outcome = outcome.and(editor.rewrite_each_row(&body, rows, segments, fill));
                        Ok(())
                    }
                    written => written,
                }
            });
            // Otherwise the file has moved to another layout meanwhile.
            if written != Err(Error::Busy) {
                return written.and(outcome);
            }
        }
    }
}

impl Editor<'_> {
    /// Changes the blocks of `segments`. If that fails, the file is as it was.
    pub(super) fn rewrite(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        fill: Fill<'_>,
    ) -> Result {
        // A stage file that turns out to be bad is avoided from then on.
        let outcome = match self.try_rewrite(body, rows.clone(), segments, fill) {
            Err(Error::Damaged) => self.try_rewrite(body, rows, segments, fill),
            outcome => outcome,
        };
        outcome.map_err(|error| if error == Error::Damaged { Error::Io } else { error })
    }

    /// Whether enough members work that a failed write can be the fault of single rows.
    fn has_lost_only_some(&self, body: &Body) -> bool {
        let gone = body.layout.branches() - self.volume.branches.serving();
        body.layout.parities() > 0 && body.layout.survives(0, body.layout.members_on(gone))
    }

    /// Changes all rows that can be changed. One with a block that is gone cannot get a new parity.
    fn rewrite_each_row(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        fill: Fill<'_>,
    ) -> Result {
        let (mut outcome, mut in_row) = (Ok(()), Vec::with_capacity(segments.len())?);
        for row in rows {
            in_row.clear();
            for whole in
                segments.iter().filter(|one| (one.row..one.row + one.length).contains(&row))
            {
                in_row.push(Segment {
                    block: whole.block + (row - whole.row),
                    row,
                    length: 1,
                    ..*whole
                })?;
            }
            if !in_row.is_empty() {
                outcome = outcome.and(self.rewrite(body, row..row + 1, &in_row, fill));
            }
        }
        outcome
    }

    fn try_rewrite(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        fill: Fill<'_>,
    ) -> Result {
        self.settle_if_large()?;
        let mut band = Band::new(self.file.load_rows(&self.volume.store, body, rows)?)?;
        let blocks_before = band.rows.allocated_blocks()?;
        let changed = band.changed_columns(segments, fill)?;
        self.gather_neighbours(&mut band, &changed)?;
        self.note_uncopied(segments);
        let unsettled = self.begin_visible_change()?;
        unsettled.has_new_bytes = true;
        unsettled.has_new_holes |= matches!(fill, Fill::Holes);

        let overwritten = band.occupied()?;
        let mut size = self.file.content().size;
        let checksum = body.checksums.then(|| self.volume.features().checksum());
        for segment in segments {
            band.fill(segment, fill, checksum)?;
            if let Fill::Bytes { size: seen, .. } = fill {
                size = size.max(seen.min((segment.block + segment.length) * BLOCK_BYTES));
            }
        }
        for (offset, _) in changed.iter().enumerate().filter(|(_, columns)| !columns.is_empty()) {
            band.update_parity(offset, checksum)?;
        }
        let placed = self.place(&mut band, &overwritten)?;
        let (taken, error) = self.send_to(&mut band, placed, size)?;
        let saved = band.record_misses(taken, &changed).and_then(|survives| {
            if !survives {
                return Err(error
                    .filter(|error| matches!(error, Error::NoSpace | Error::Damaged))
                    .unwrap_or(Error::Io));
            }
            let blocks_after = band.rows.allocated_blocks()?;
            self.file.save_rows(&self.volume.store, &band.rows, |content| {
                content.size = size;
                content.blocks = (content.blocks + blocks_after).saturating_sub(blocks_before);
            })
        });
        self.volume.note_misses(body.layout.branches_of(band.chosen() - taken));
        if saved.is_err() || matches!(fill, Fill::Holes) {
            self.loosen(band.rows.range.clone());
        }
        saved
    }

    /// Reads the data that shares a row, and so a parity, with what changes.
    fn gather_neighbours(&mut self, band: &mut Band, changed: &[Columns]) -> Result {
        if band.layout().parities() == 0 {
            return Ok(());
        }
        let data: Columns = (0..band.layout().data_columns()).collect();
        for reading in [Reading::Background, Reading::Careful] {
            for (state, &changed) in
                band.states.iter_mut().zip(changed).filter(|(_, changed)| !changed.is_empty())
            {
                (state.needed, state.bad) = (data - changed, state.rotten);
            }
            band.gather(&self.volume.branches, reading, self.volume.balances())?;
            if !band.states.iter().any(|state| state.lost) {
                return Ok(());
            }
        }
        Err(Error::Io)
    }

    /// Gives each chosen block its place: the piece if it was a hole, else the stage.
    /// Returns the members that have places: those that are online and have a stage.
    fn place(&mut self, band: &mut Band, overwritten: &[MemberSet]) -> Result<MemberSet> {
        let (layout, branches) = (*band.layout(), &self.volume.branches);
        let mut fills_holes = false;
        let mut online = layout.members_on(branches.serving());
        for member in (band.chosen() & online).iter() {
            let chosen = || {
                band.states
                    .iter()
                    .zip(overwritten)
                    .filter(|(state, _)| state.chosen.contains(member))
            };
            let staged = chosen().filter(|(_, overwritten)| overwritten.contains(member)).count();
            fills_holes |= staged < chosen().count();
            if staged == 0 {
                continue;
            }
            let Ok((half, mut slot)) =
                branches.take_stage_blocks(layout.branch(member), staged as u32)
            else {
                online.remove(member);
                continue;
            };
            for (offset, overwritten) in overwritten.iter().enumerate() {
                if (band.states.at(offset)?.chosen & *overwritten).contains(member) {
                    let cell = band.rows.cell(offset, member)?;
                    band.rows.set(offset, member, cell.at(Place::Staged(half, slot)))?;
                    slot += 1;
                }
            }
        }
        if fills_holes {
            self.pass_barrier()?;
        }
        Ok(online)
    }
}

impl Band {
    /// For each row, the data columns that `fill` changes.
    fn changed_columns(&self, segments: &[Segment], fill: Fill<'_>) -> Result<Vec<Columns>> {
        let mut changed = Vec::new();
        changed.resize(self.rows.count(), Columns::EMPTY)?;
        for segment in segments {
            let holder = self.layout().row(segment.row).holder(segment.column);
            for (offset, _) in self.offsets_of(segment) {
                if !matches!(fill, Fill::Holes) || self.rows.cell(offset, holder)?.is_allocated() {
                    changed.at_mut(offset)?.insert(segment.column);
                }
            }
        }
        Ok(changed)
    }

    /// For each row, the members whose block is not a hole.
    fn occupied(&self) -> Result<Vec<MemberSet>> {
        let mut occupied = Vec::with_capacity(self.rows.count())?;
        for offset in 0..self.rows.count() {
            occupied.push(self.rows.members(offset, |cell| !cell.is_hole())?)?;
        }
        Ok(occupied)
    }

    fn fill(&mut self, segment: &Segment, fill: Fill<'_>, checksum: Option<Checksum>) -> Result {
        let holders = self.layout().row(segment.row).holders(segment.column);
        for (offset, block) in self.offsets_of(segment) {
            let Fill::Bytes { copy, size } = fill else {
                holders
                    .clone()
                    .try_for_each(|member| self.rows.set(offset, member, Cell::default()))?;
                continue;
            };
            let bytes = self.block_mut(offset, holders.clone().next().ok_or(Error::Invalid)?)?;
            copy(block, bytes);
            let inside = size.saturating_sub(block * BLOCK_BYTES).min(BLOCK_BYTES) as usize;
            bytes.span_mut(inside..BLOCK_SIZE)?.fill(0);
            self.seal(offset, holders.clone(), checksum)?;
        }
        Ok(())
    }

    /// Gives a column whose first holder's buffer has new bytes its cells, and chooses them.
    fn seal(
        &mut self,
        offset: usize,
        holders: impl Iterator<Item = Member> + Clone,
        checksum: Option<Checksum>,
    ) -> Result {
        let first = holders.clone().next().ok_or(Error::Invalid)?;
        let bytes = self.block(offset, first)?;
        let cell = checksum.map_or(Cell::holding(bytes, false), |kind| Cell::checked(bytes, kind));
        let state = self.states.at_mut(offset)?;
        state.good.insert(first);
        for member in holders {
            state.chosen.insert(member);
            self.rows.set(offset, member, cell)?;
        }
        Ok(())
    }

    fn update_parity(&mut self, offset: usize, checksum: Option<Checksum>) -> Result {
        let (order, data_columns) = (self.order(offset), self.layout().data_columns());
        let parities = data_columns..self.layout().columns();
        if parities.is_empty() {
            return Ok(());
        }
        let data: MemberSet = (0..data_columns).map(|column| order.holder(column)).collect();
        if (data - self.rows.members(offset, Cell::is_hole)?).is_empty() {
            let is_reserved = !(data & self.rows.members(offset, Cell::is_allocated)?).is_empty();
            let hole = if is_reserved { Cell::RESERVED } else { Cell::default() };
            return parities
                .into_iter()
                .try_for_each(|column| self.rows.set(offset, order.holder(column), hole));
        }
        self.compute_parity(offset, order)?;
        parities
            .into_iter()
            .try_for_each(|column| self.seal(offset, order.holders(column), checksum))
    }

    /// Marks the chosen blocks of members other than `taken` as missed, and says whether every
    /// changed row can still be read.
    fn record_misses(&mut self, taken: MemberSet, changed: &[Columns]) -> Result<bool> {
        if self.chosen() == taken {
            return Ok(true);
        }
        for (offset, _) in changed.iter().enumerate().filter(|(_, columns)| !columns.is_empty()) {
            let missed = self.states.at(offset)?.chosen - taken;
            for member in missed.iter() {
                self.rows.set(offset, member, self.rows.cell(offset, member)?.at(Place::Missed))?;
            }
            let all_missed = self.rows.members(offset, Cell::is_missed)?;
            if !missed.is_empty() && !self.layout().survives(self.rows.number(offset), all_missed) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
