// SPDX-License-Identifier: GPL-2.0

//! Replaces a file's CRC-32C checksums with NH ones. Its blocks are read, but not written.

use super::{Editor, ALL_MEMBERS};
use crate::error::Result;
use crate::file::FileRef;
use crate::format::chunk::{Cell, Checksum};
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::stripe::whole_chunk_rows;
use core::ops::Range;

/// What came of converting some rows.
#[derive(Default)]
pub(crate) struct Converted {
    /// The first row that was not looked at, unless that was the end.
    pub(crate) next_row: Option<u64>,
    /// The bytes that were read.
    pub(crate) bytes: u64,
    /// The file's data blocks in those rows.
    pub(crate) blocks: u64,
    /// Some rows keep their old checksums.
    pub(crate) is_incomplete: bool,
}

fn is_old(cell: Cell) -> bool {
    cell.checksum() == Some(Checksum::Crc32c)
}

impl FileRef<'_> {
    /// Whether the volume has been upgraded, and some blocks have checksums from before.
    pub(crate) fn has_old_checksums(&self) -> Result<bool> {
        let body = self
            .content()
            .body
            .filter(|_| self.files.members.membership.features().has_old_checksums());
        let Some(body) = body.filter(|body| body.checksums) else { return Ok(false) };
        let mut from = 0;
        while let Some(first) = self.next_mapped_row(&body, from)? {
            from = first + whole_chunk_rows(&body.layout);
            if self.narrow(&body, first..from, ALL_MEMBERS, is_old)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Editor<'_> {
    /// Converts a batch's worth of rows from `from` on.
    pub(crate) fn convert_checksums(&mut self, from: u64) -> Result<Converted> {
        let mut converted = Converted::default();
        let Some(body) = self.file.content().body else { return Ok(converted) };
        let Some(first) = self.file.next_mapped_row(&body, from)? else {
            return Ok(converted);
        };
        let rows = first..first + whole_chunk_rows(&body.layout);
        converted.next_row = self.file.next_mapped_row(&body, rows.end)?;
        if !self.convert_rows(&body, rows.clone(), &mut converted)? {
            converted.bytes += self.scrub(first)?.bytes;
            converted.is_incomplete = !self.convert_rows(&body, rows, &mut converted)?;
        }
        Ok(converted)
    }

    /// Says whether every row has been converted.
    fn convert_rows(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        tally: &mut Converted,
    ) -> Result<bool> {
        self.publish_quietly()?;
        let Some(rows) = self.file.narrow(body, rows, ALL_MEMBERS, is_old)? else {
            return Ok(true);
        };
        let mut update = self.begin_update(body, rows)?;
        let batch = &mut update.batch;
        tally.blocks = tally.blocks.max(batch.rows.allocated_blocks()?);
        batch.choose_all(self.branches())?;
        tally.bytes += batch.chosen_bytes();
        batch.fetch_exactly(self.branches())?;

        let mut is_complete = true;
        for offset in 0..batch.rows.count() {
            let old = batch.rows.members(offset, is_old)?;
            let written = batch.rows.members(offset, |cell| !cell.is_hole())?;
            // An old block may have passed for the new one, which only the other members can show.
            if batch.states.at(offset)?.good != written || !batch.agrees(offset)? {
                is_complete &= old.is_empty();
                continue;
            }
            for member in old.iter() {
                let new = Cell::checked(batch.block(offset, member)?, Checksum::Nh);
                batch.rows.set(offset, member, new.at(batch.rows.cell(offset, member)?.place))?;
            }
        }
        self.publish_cells(&mut update).map(|()| is_complete)
    }
}
