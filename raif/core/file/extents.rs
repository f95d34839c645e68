// SPDX-License-Identifier: GPL-2.0

//! Finds a file's data, holes and reserved space.

use super::FileRef;
use crate::error::Result;
use crate::format::chunk::Cell;
use crate::format::record::Body;
use crate::format::MAX_FILE_SIZE;
use crate::layout::BLOCK_BYTES;
use crate::stripe::{rest_of_group, Batches};
use core::ops::Range;

pub(super) const MAX_BLOCKS: u64 = MAX_FILE_SIZE / BLOCK_BYTES;

/// What to look for in a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    /// A block that has been written.
    Data,
    /// A block that has not.
    Hole,
}

/// Consecutive blocks that take space.
pub struct Extent {
    /// Their numbers in the file.
    pub blocks: Range<u64>,
    /// They hold data, as opposed to being set aside.
    pub is_written: bool,
    /// No later block takes space.
    pub is_last: bool,
}

impl FileRef<'_> {
    /// The first block from `from` on that lies in a stripe with any chunk.
    pub(super) fn next_mapped_block(&self, body: &Body, from: u64) -> Result<Option<u64>> {
        let layout = &body.layout;
        let row = self.next_mapped_row(body, layout.rows_around(&(from..from)).start)?;
        Ok(row.map(|row| layout.block_at(row - row % layout.unit(), 0).max(from)))
    }

    /// The first of `blocks` whose cell passes `test`.
    pub(super) fn find(
        &self,
        blocks: Range<u64>,
        test: impl Fn(Cell) -> bool,
    ) -> Result<Option<u64>> {
        loop {
            let body = self.content().body;
            let found = self.find_in(body, blocks.clone(), &test);
            if self.content().body.map(|body| body.id) == body.map(|body| body.id) {
                return found;
            }
        }
    }

    fn find_in(
        &self,
        body: Option<Body>,
        blocks: Range<u64>,
        test: impl Fn(Cell) -> bool,
    ) -> Result<Option<u64>> {
        let mut from = blocks.start;
        while from < blocks.end {
            let mapped =
                body.map(|body| self.next_mapped_block(&body, from)).transpose()?.flatten();
            if mapped != Some(from) && test(Cell::default()) {
                return Ok(Some(from));
            }
            let (Some(body), Some(mapped)) = (&body, mapped) else { break };
            let group = rest_of_group(&body.layout, mapped);
            let mut first: Option<u64> = None;
            let part = group.start..group.end.min(blocks.end);
            let mut batches = Batches::of(&body.layout, part);
            while let Some((rows, segments)) = batches.take()? {
                let rows = self.load_rows(body, rows)?;
                for segment in segments {
                    let holder = body.layout.row(segment.row).holder(segment.column);
                    let passes = |step: &u64| {
                        rows.cell((segment.row + step - rows.range.start) as usize, holder)
                            .is_ok_and(&test)
                    };
                    let found = (0..segment.length).find(passes).map(|step| segment.block + step);
                    first = first.into_iter().chain(found).min();
                }
            }
            if first.is_some() {
                return Ok(first);
            }
            from = group.end;
        }
        Ok(None)
    }

    /// The first block of data or hole from `from` on. All past the stored size is hole.
    pub(crate) fn seek(&self, from: u64, what: Seek) -> Result<Option<u64>> {
        let end = self.content().size.div_ceil(BLOCK_BYTES);
        let found = self.find(from..end, |cell| cell.is_hole() == (what == Seek::Hole))?;
        Ok(found.or((what == Seek::Hole).then_some(end.max(from))))
    }

    /// The first extent within `blocks`.
    pub(crate) fn extent(&self, blocks: Range<u64>) -> Result<Option<Extent>> {
        let content = self.content();
        let limit = if content.cutting { content.size.div_ceil(BLOCK_BYTES) } else { MAX_BLOCKS };
        let bound = blocks.end.min(limit);
        let Some(start) = self.find(blocks.start..bound, Cell::is_allocated)? else {
            return Ok(None);
        };
        let is_written = self.find(start..start + 1, Cell::is_hole)?.is_none();
        let differs = |cell: Cell| !cell.is_allocated() || cell.is_hole() == is_written;
        let end = self.find(start + 1..bound, differs)?.unwrap_or(bound);
        let is_last = self.find(end..limit, Cell::is_allocated)?.is_none();
        Ok(Some(Extent { blocks: start..end, is_written, is_last }))
    }

    /// Whether all of `blocks` already take space.
    pub(crate) fn is_allocated(&self, blocks: Range<u64>) -> Result<bool> {
        Ok(self.find(blocks, |cell| !cell.is_allocated())?.is_none())
    }
}
