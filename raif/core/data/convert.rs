// SPDX-License-Identifier: GPL-2.0

//! Replaces a file's CRC-32C checksums with NH ones. Its blocks are read, but not written.

use super::band::{whole_chunk_rows, Band};
use super::rows::members_where;
use super::{Editor, File};
use crate::error::Result;
use crate::format::chunk::{Cell, Checksum};
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::BLOCK_BYTES;
use crate::volume::Volume;
use core::ops::Range;

/// What came of converting some rows.
#[derive(Default)]
pub struct Converted {
    /// The first row that was not looked at, unless that was the end.
    pub next_row: Option<u64>,
    /// The bytes that were read.
    pub bytes: u64,
    /// The file's data blocks in those rows.
    pub blocks: u64,
    /// Some rows keep their old checksums.
    pub is_incomplete: bool,
}

fn is_old(cell: Cell) -> bool {
    cell.checksum() == Some(Checksum::Crc32c)
}

impl File {
    /// Whether the volume has been upgraded, and some blocks have checksums from before.
    pub fn has_old_checksums(&self, volume: &Volume) -> Result<bool> {
        let body = self.content().body.filter(|_| volume.features().has_old_checksums());
        let Some(body) = body.filter(|body| body.checksums) else { return Ok(false) };
        let mut from = 0;
        while let Some(first) = self.next_mapped_row(&volume.store, &body, from)? {
            from = first + whole_chunk_rows(&body.layout);
            let rows = self.load_rows(&volume.store, &body, first..from)?;
            for offset in 0..rows.count() {
                if !rows.members(offset, is_old)?.is_empty() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

impl Editor<'_> {
    /// Converts a band's worth of rows from `from` on.
    pub fn convert_checksums(&mut self, from: u64) -> Result<Converted> {
        let (store, mut converted) = (&self.volume.store, Converted::default());
        let Some(body) = self.file.content().body else { return Ok(converted) };
        let Some(first) = self.file.next_mapped_row(store, &body, from)? else {
            return Ok(converted);
        };
        let rows = first..first + whole_chunk_rows(&body.layout);
        converted.next_row = self.file.next_mapped_row(store, &body, rows.end)?;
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
        self.settle_quietly()?;
        let (store, branches) = (&self.volume.store, &self.volume.branches);
        let Some(rows) = self.narrow(body, rows, |cells| members_where(cells, is_old))? else {
            return Ok(true);
        };
        let mut band = Band::new(self.file.load_rows(store, body, rows)?)?;
        let supplying = body.layout.members_on(branches.supplying());
        for offset in 0..band.rows.count() {
            let stored = band.rows.members(offset, Cell::is_stored)? & supplying;
            band.states.at_mut(offset)?.chosen = stored;
            tally.bytes += stored.len() as u64 * BLOCK_BYTES;
        }
        tally.blocks = tally.blocks.max(band.rows.allocated_blocks()?);
        band.fetch_exactly(branches)?;

        let mut is_complete = true;
        for offset in 0..band.rows.count() {
            let old = band.rows.members(offset, is_old)?;
            let written = band.rows.members(offset, |cell| !cell.is_hole())?;
            // An old block may have passed for the new one, which only the other members can show.
            if band.states.at(offset)?.good != written || !band.agrees(offset)? {
                is_complete &= old.is_empty();
                continue;
            }
            for member in old.iter() {
                let new = Cell::checked(band.block(offset, member)?, Checksum::Nh);
                band.rows.set(offset, member, new.at(band.rows.cell(offset, member)?.place))?;
            }
        }
        self.publish_rows(&band.rows).map(|()| is_complete)
    }
}
