// SPDX-License-Identifier: GPL-2.0

//! Reads every member's copy of every block, parity included, and repairs the bad ones.

use super::{EarlyBatch, Editor, ALL_MEMBERS};
use crate::error::{Error, Result};
use crate::format::event::EventKind;
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::stripe::{Columns, Reading, StripeBatch};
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
    /// Checks a batch's worth of rows from `from` on.
    pub fn scrub(&mut self, from: u64) -> Result<Scrubbed> {
        self.scrub_and_repair(from, None).map(|(scrubbed, _)| scrubbed)
    }

    /// The written part of `rows`, with every block chosen that a member can supply.
    pub(super) fn batch_to_scrub(
        &self,
        body: &Body,
        rows: Range<u64>,
    ) -> Result<Option<StripeBatch>> {
        let written = self.file.narrow(body, rows, ALL_MEMBERS, |cell| !cell.is_hole())?;
        let Some(rows) = written else { return Ok(None) };
        let mut batch = self.file.load_batch(body, rows)?;
        batch.choose_all(self.branches()).map(|()| Some(batch))
    }

    /// Like [`Self::scrub`], and says whether all bad blocks were written back.
    pub(crate) fn scrub_and_repair(
        &mut self,
        from: u64,
        mut early: Option<EarlyBatch>,
    ) -> Result<(Scrubbed, bool)> {
        let branches = self.branches();
        let Some(body) = self.file.content().body else { return Ok((Scrubbed::default(), true)) };
        let next_rows = |from| self.file.next_readable_rows(&body, from);
        let Some(Range { start: first, end }) = next_rows(from)?.map(|rows| rows.range) else {
            return Ok((Scrubbed::default(), true));
        };
        let next_row = match self.file.next_mapped_row(&body, end) {
            Err(Error::Damaged) => next_rows(end)?.map(|rows| rows.range.start),
            row => row?,
        };
        let mut scrubbed = Scrubbed { next_row, ..Scrubbed::default() };
        let Some(mut batch) = self.batch_to_scrub(&body, first..end)? else {
            return Ok((scrubbed, true));
        };
        scrubbed.bytes = batch.chosen_bytes();
        match self.take_over(&mut early, &mut batch) {
            true => batch.fetch_failed_runs(branches)?,
            // Not behind the job's other reads, since the writers are waiting.
            false => batch.fetch_exactly(branches)?,
        }

        let (data, mut disagreements): (Columns, u64) =
            ((0..body.layout.data_columns()).collect(), 0);
        for offset in 0..batch.rows.count() {
            disagreements += u64::from(!batch.agrees(offset)?);
            let (order, state) = (batch.order(offset), batch.states.at_mut(offset)?);
            state.needed = data | state.bad.iter().map(|member| order.column(member)).collect();
            scrubbed.bad_blocks +=
                (state.bad & body.layout.members_on(branches.supplying())).len() as u64;
        }
        batch.gather(branches, Reading::Careful)?;
        scrubbed.blocks = batch.rows.allocated_blocks()?;
        let is_whole = self.members().availability().has_all_members(&body.layout);
        scrubbed.lost = (is_whole && batch.has_loss()) || disagreements > 0;
        if disagreements > 0 && self.branches().may_log() {
            let path = self.catalog().describe(self.file.id);
            branches.report(EventKind::DataLoss, path.path(), format_args!("the members of {path} disagree on {disagreements} blocks, and no checksum tells which is right"));
        }
        self.repair(batch).map(|is_repaired| (scrubbed, is_repaired))
    }
}
