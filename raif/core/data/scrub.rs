// SPDX-License-Identifier: GPL-2.0

//! Reads every member's copy of every block, parity included, and repairs the bad ones.

use super::band::{Band, Columns};
use super::rows::members_where;
use super::transfer::Reading;
use super::Editor;
use crate::error::{Error, Result};
use crate::format::chunk::{Cell, Checksum};
use crate::invariant::InBounds;
use crate::layout::BLOCK_BYTES;
use crate::sys::{self, Severity};
use core::ops::Range;

/// What came of checking some rows.
#[derive(Default)]
pub struct Scrubbed {
    /// The first row that was not looked at, unless that was the end.
    pub next_row: Option<u64>,
    /// The bytes that were read.
    pub bytes: u64,
    /// The file's data blocks in those rows.
    pub blocks: u64,
    /// The blocks that a member had wrong, or could not read.
    pub bad_blocks: u64,
    /// Some data is gone, though every member was there.
    pub lost: bool,
}

impl Editor<'_> {
    /// Checks a band's worth of rows from `from` on.
    pub fn scrub(&mut self, from: u64) -> Result<Scrubbed> {
        let (store, branches) = (&self.volume.store, &self.volume.branches);
        let Some(body) = self.file.content().body else { return Ok(Scrubbed::default()) };
        let next_rows = |from| self.file.next_readable_rows(store, &body, from);
        let Some(Range { start: first, end }) = next_rows(from)?.map(|rows| rows.range) else {
            return Ok(Scrubbed::default());
        };
        let next_row = match self.file.next_mapped_row(store, &body, end) {
            Err(Error::Damaged) => next_rows(end)?.map(|rows| rows.range.start),
            row => row?,
        };
        let mut scrubbed = Scrubbed { next_row, ..Scrubbed::default() };
        let Some(rows) =
            self.narrow(&body, first..end, |cells| members_where(cells, |cell| !cell.is_hole()))?
        else {
            return Ok(scrubbed);
        };
        let mut band = Band::new(self.file.load_rows(store, &body, rows)?)?;
        let supplying = body.layout.members_on(branches.supplying());
        for offset in 0..band.rows.count() {
            let stored = band.rows.members(offset, Cell::is_stored)? & supplying;
            band.states.at_mut(offset)?.chosen = stored;
            scrubbed.bytes += stored.len() as u64 * BLOCK_BYTES;
        }
        band.fetch_exactly(branches)?;

        let (data, mut disagreements): (Columns, u64) =
            ((0..body.layout.data_columns()).collect(), 0);
        for offset in 0..band.rows.count() {
            disagreements += u64::from(!band.agrees(offset)?);
            let (order, state) = (band.order(offset), band.states.at_mut(offset)?);
            state.needed = data | state.bad.iter().map(|member| order.column(member)).collect();
            scrubbed.bad_blocks +=
                (state.bad & body.layout.members_on(branches.supplying())).len() as u64;
        }
        band.gather(branches, Reading::Careful, false)?;
        scrubbed.blocks = band.rows.allocated_blocks()?;
        scrubbed.lost = band.has_lasting_loss(branches) || disagreements > 0;
        if disagreements > 0 && self.volume.may_log(sys::monotonic_nanos()) {
            let path = self.volume.describe(self.file.id);
            sys::log(Severity::Error, format_args!("the members of {path} disagree on {disagreements} blocks, and no checksum tells which is right"));
        }
        self.repair(band).map(|()| scrubbed)
    }
}

impl Band {
    /// Whether the copies or parities of a row fit together, where its checksums do not prove that.
    pub(super) fn agrees(&mut self, offset: usize) -> Result<bool> {
        let (order, good) = (self.order(offset), self.states.at(offset)?.good);
        let written = self.rows.members(offset, |cell| !cell.is_hole())?;
        if self.rows.members(offset, |cell| cell.checksum() == Some(Checksum::Nh))? == written {
            return Ok(true);
        }
        if self.layout().parities() == 0 {
            for member in good.iter() {
                if self.column(offset, order, order.column(member))?
                    != Some(self.block(offset, member)?)
                {
                    return Ok(false);
                }
            }
            return Ok(true);
        }
        if good != written {
            return Ok(true);
        }
        let parities = self.layout().data_columns()..self.layout().columns();
        let sums = |band: &Self| -> Result<[Cell; 2]> {
            let mut sums = [Cell::default(); 2];
            for (sum, column) in sums.iter_mut().zip(parities.clone()) {
                *sum = Cell::checked(band.block(offset, order.holder(column))?, Checksum::Nh);
            }
            Ok(sums)
        };
        let stored = sums(self)?;
        self.compute_parity(offset, order)?;
        Ok(sums(self)? == stored)
    }
}
