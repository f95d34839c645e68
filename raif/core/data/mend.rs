// SPDX-License-Identifier: GPL-2.0

//! Puts staged and missed blocks into their pieces.

use super::band::{whole_chunk_rows, Band};
use super::rows::{chunk_key, members_where, Rows};
use super::transfer::{Reading, Written};
use super::Editor;
use crate::branch::Requests;
use crate::error::{Error, Result};
use crate::format::chunk::{rows_per_chunk, Cell, Place};
use crate::format::items::MAX_ROWS;
use crate::format::paths::BranchFile;
use crate::format::record::{Body, BodyId};
use crate::invariant::InBounds;
use crate::layout::{MemberSet, BLOCK_BYTES};
use crate::set::{BranchId, BranchSet};
use core::ops::Range;

/// Which blocks to put into their pieces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mend {
    /// Those that are in a stage file.
    Staged,
    /// Those that a member missed.
    Missed,
    /// Those in a stage file whose piece is condemned. They go to the stage anew, so that the file
    /// which they were in can be used again.
    Stranded,
}

impl Mend {
    fn means(self, cell: Cell) -> bool {
        match self {
            Self::Staged | Self::Stranded => cell.is_staged(),
            Self::Missed => cell.is_missed(),
        }
    }
}

/// What came of mending some chunks.
#[derive(Default)]
pub struct Mended {
    /// The first chunk that was not looked at.
    pub next_chunk: u64,
    /// The bytes that were written to pieces.
    pub bytes: u64,
    /// A branch that is online refused its blocks.
    pub refused: bool,
    /// Some blocks could not be had, though every member was there.
    pub lost: bool,
}

/// A band on its way to the members.
struct Mending {
    band: Band,
    /// Its cells as they are unless the writes work.
    saved: Rows,
}

impl Editor<'_> {
    /// Mends up to `bands` bands from `chunk` on, reading each while the one before is written.
    /// Gives `NotFound` if `body` is not the file's.
    pub fn mend(&mut self, body: BodyId, chunk: u64, what: Mend, bands: usize) -> Result<Mended> {
        let body =
            self.file.content().body.filter(|current| current.id == body).ok_or(Error::NotFound)?;
        let (per_chunk, per_band) = (rows_per_chunk(&body.layout), whole_chunk_rows(&body.layout));
        let mut row =
            chunk.checked_mul(per_chunk).filter(|&row| row < MAX_ROWS).ok_or(Error::NotFound)?;

        // A piece's block may be overwritten only once no crash can bring back a cell that wants it.
        if self.progress.unsettled.is_some_and(|unsettled| unsettled.has_new_bytes) {
            self.settle()?;
        }
        self.settle_if_large()?;
        self.volume.store.commit_up_to(self.progress.published_in)?;

        let (mut mended, mut in_flight) = (Mended::default(), None);
        for band in 0..bands {
            let is_near_gap = |rows| {
                let [first, last] =
                    [row, row + rows - 1].map(|row| chunk_key(&body, row / per_chunk));
                self.volume.store.has_gap_in(first..=last)
            };
            // A lost page of the catalog must not keep the chunks beside it from being mended.
            if band > 0 && is_near_gap(per_chunk) {
                break;
            }
            let rows = if is_near_gap(per_band) { per_chunk } else { per_band };
            let next = self.gather_to_mend(&body, row..row + rows, what, &mut mended);
            row += rows;
            self.finish_mending(in_flight.take(), &mut mended)?;
            let Some(mut next) = next? else { break };
            if !next.band.chosen().is_empty() && what == Mend::Missed {
                self.expect_new_pieces();
            }
            self.begin_change()?;
            let jobs = next.band.start_sending(
                &self.volume.branches,
                next.band.chosen(),
                self.file.content().size,
            )?;
            in_flight = Some((next, jobs));
        }
        self.finish_mending(in_flight, &mut mended)?;
        Ok(Mended { next_chunk: row / per_chunk, ..mended })
    }

    fn gather_to_mend(
        &self,
        body: &Body,
        rows: Range<u64>,
        what: Mend,
        mended: &mut Mended,
    ) -> Result<Option<Mending>> {
        let (store, branches) = (&self.volume.store, &self.volume.branches);
        let mut serving = branches.serving() & body.layout.branches();
        if what == Mend::Missed {
            // A branch that is filled to its last block could not even take a deletion.
            let brimful = self.volume.ledger.brimful(serving);
            (serving, mended.refused) = (serving - brimful, mended.refused || !brimful.is_empty());
            let short = self.volume.without_inode_for(self.file, body, serving)?;
            if !short.is_empty() {
                let members = body.layout.members_on(short);
                let missed = |cells: &[Cell]| members_where(cells, Cell::is_missed) & members;
                mended.refused |= self.narrow(body, rows.clone(), missed)?.is_some();
                serving = serving - short;
            }
        }
        if what == Mend::Stranded {
            serving = branches.condemning(serving, BranchFile::Piece(body.id));
        }
        let serving = body.layout.members_on(serving);
        let meant = |cells: &[Cell]| members_where(cells, |cell| what.means(cell)) & serving;
        let Some(rows) = self.narrow(body, rows, meant)? else { return Ok(None) };
        let mut band = Band::new(self.file.load_rows(store, body, rows.clone())?)?;
        for offset in 0..band.rows.count() {
            let (members, order) = (meant(band.rows.row(offset)?), band.order(offset));
            band.states.at_mut(offset)?.needed =
                members.iter().map(|member| order.column(member)).collect();
        }
        band.gather(branches, Reading::Background, self.volume.balances())?;
        if band.has_unexplained_loss() {
            band.states.iter_mut().for_each(|state| state.bad = state.rotten);
            band.gather(branches, Reading::Careful, self.volume.balances())?;
        }
        mended.lost |= band.has_lasting_loss(branches);

        let (mut saved, mut changes) = (self.file.load_rows(store, body, rows)?, false);
        for offset in 0..band.rows.count() {
            let order = band.order(offset);
            for member in meant(band.rows.row(offset)?).iter() {
                let cell = band.rows.cell(offset, member)?;
                if band.supplier(offset, order, order.column(member)).is_some() {
                    let stage = || branches.take_stage_blocks(body.layout.branch(member), 1);
                    let row = band.rows.number(offset);
                    let is_stranded = what == Mend::Stranded
                        || self.is_stuck(body, row, member, cell.at(Place::Piece));
                    let slot = is_stranded.then(stage).transpose()?;
                    let place = slot.map_or(Place::Piece, |(half, slot)| Place::Staged(half, slot));
                    band.rows.set(offset, member, cell.at(place))?;
                    band.states.at_mut(offset)?.chosen.insert(member);
                    changes = true;
                } else if band.states.at(offset)?.rotten.contains(member) {
                    // The staged copy is worthless, and must not hold its stage file for ever.
                    saved.set(offset, member, cell.at(Place::Missed))?;
                    changes = true;
                }
            }
        }
        Ok(changes.then_some(Mending { band, saved }))
    }

    fn finish_mending(
        &mut self,
        in_flight: Option<(Mending, Requests<Written>)>,
        mended: &mut Mended,
    ) -> Result {
        let Some((Mending { band, mut saved }, jobs)) = in_flight else { return Ok(()) };
        let (taken, _) = self.finish_sending(&band, jobs)?;
        for (offset, state) in band.states.iter().enumerate() {
            for member in (state.chosen & taken).iter() {
                let cell = band.rows.cell(offset, member)?;
                saved.set(offset, member, cell)?;
                mended.bytes += if cell.is_staged() { 0 } else { BLOCK_BYTES };
            }
        }
        mended.refused |= taken != band.chosen();
        self.file.save_rows(&self.volume.store, &saved, |_| {})
    }

    /// Whether the catalog is sure to have no such block in `chunk` on `branch`.
    pub fn has_none_to_mend(&self, chunk: u64, branch: BranchId, what: Mend) -> Result<bool> {
        let Some(body) = self.file.content().body.filter(|_| self.is_settled()) else {
            return Ok(false);
        };
        let (per_chunk, member) =
            (rows_per_chunk(&body.layout), body.layout.members_on(BranchSet::of(branch)));
        let meant = |cells: &[Cell]| members_where(cells, |cell| what.means(cell)) & member;
        Ok(self.narrow(&body, chunk * per_chunk..(chunk + 1) * per_chunk, meant)?.is_none())
    }

    /// The least range within `rows` that has every row for which `select` gives a member.
    pub(super) fn narrow(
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
