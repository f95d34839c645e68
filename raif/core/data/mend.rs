// SPDX-License-Identifier: GPL-2.0

//! Puts staged and missed blocks into their pieces.

use super::band::{whole_chunk_rows, Band};
use super::transfer::Reading;
use super::Editor;
use crate::error::{Checked, Error, Result};
use crate::format::chunk::{rows_per_chunk, Cell, Place};
use crate::format::items::MAX_ROWS;
use crate::format::record::{Body, BodyId};
use crate::layout::{MemberSet, BLOCK_BYTES};
use core::ops::Range;

/// Which blocks to put into their pieces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mend {
    /// Those that are in a stage file.
    Staged,
    /// Those that a member missed.
    Missed,
}

/// What came of mending some chunks.
pub struct Mended {
    /// The first chunk that was not looked at.
    pub next_chunk: u64,
    /// The bytes that were written.
    pub bytes: u64,
    /// A branch that is online refused its blocks.
    pub refused: bool,
}

impl Editor<'_> {
    /// Mends a band's worth of chunks from `chunk` on. Gives `NotFound` if `body` is not the file's.
    pub fn mend(&mut self, body: BodyId, chunk: u64, what: Mend) -> Result<Mended> {
        let body =
            self.file.content().body.filter(|current| current.id == body).ok_or(Error::NotFound)?;
        let per_chunk = rows_per_chunk(&body.layout);
        let first =
            chunk.checked_mul(per_chunk).filter(|&row| row < MAX_ROWS).ok_or(Error::NotFound)?;
        let rows = first..first + whole_chunk_rows(&body.layout);

        // A piece's block may be overwritten only once no crash can bring back a cell that wants it.
        if self.progress.unsettled.is_some_and(|unsettled| unsettled.has_new_bytes) {
            self.settle()?;
        }
        self.settle_if_large()?;
        self.volume.store.commit_up_to(self.progress.published_in)?;

        let mut mended = Mended { next_chunk: rows.end / per_chunk, bytes: 0, refused: false };
        let online = body.layout.members_on(self.volume.branches.online());
        let is_meant =
            |cell: Cell| if what == Mend::Staged { cell.is_staged() } else { cell.is_missed() };
        let Some(rows) =
            self.narrow(&body, rows, |cells| super::rows::members_where(cells, is_meant) & online)?
        else {
            return Ok(mended);
        };
        let mut band = Band::new(self.file.load_rows(&self.volume.store, &body, rows.clone())?)?;
        for offset in 0..band.rows.count() {
            let (members, order) =
                (band.rows.members(offset, is_meant)? & online, band.order(offset));
            band.states.at_mut(offset)?.needed =
                members.iter().map(|member| order.column(member)).collect();
        }
        band.gather(&self.volume.branches, Reading::Background, self.volume.balances())?;

        let mut saved = self.file.load_rows(&self.volume.store, &body, rows)?;
        for offset in 0..band.rows.count() {
            let order = band.order(offset);
            for member in (band.rows.members(offset, is_meant)? & online).iter() {
                let cell = band.rows.cell(offset, member)?;
                if band.supplier(offset, order, order.column(member)).is_some() {
                    band.rows.set(offset, member, cell.at(Place::Piece))?;
                    band.states.at_mut(offset)?.chosen.insert(member);
                } else if band.states.at(offset)?.rotten.contains(member) {
                    // The staged copy is worthless, and must not hold its stage file for ever.
                    saved.set(offset, member, cell.at(Place::Missed))?;
                }
            }
        }
        self.begin_change()?;
        if what == Mend::Missed {
            self.expect_new_pieces();
        }
        let (taken, _) = self.send(&mut band)?;
        for (offset, state) in band.states.iter().enumerate() {
            for member in (state.chosen & taken).iter() {
                saved.set(offset, member, band.rows.cell(offset, member)?)?;
                mended.bytes += BLOCK_BYTES;
            }
        }
        mended.refused = taken != band.chosen();
        self.file.save_rows(&self.volume.store, &saved, |_| {})?;
        Ok(mended)
    }

    /// The least range within `rows` that has every row for which `select` gives a member.
    fn narrow(
        &self,
        body: &Body,
        rows: Range<u64>,
        select: impl Fn(&[Cell]) -> MemberSet,
    ) -> Result<Option<Range<u64>>> {
        let rows = self.file.load_rows(&self.volume.store, body, rows)?;
        let mut selected = (0..rows.count())
            .filter(|&offset| rows.row(offset).is_ok_and(|cells| !select(cells).is_empty()));
        let first = selected.next();
        Ok(first.map(|first| {
            rows.number(first)..rows.number(selected.next_back().unwrap_or(first)) + 1
        }))
    }
}
