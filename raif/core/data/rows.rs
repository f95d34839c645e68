// SPDX-License-Identifier: GPL-2.0

//! The cells of some consecutive rows, out of and into a file's chunks.

use super::band::whole_chunk_rows;
use super::File;
use crate::error::{Error, Result};
use crate::format::chunk::{self, rows_per_chunk, Cell};
use crate::format::key::{Key, Table};
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::{Member, MemberSet, BLOCK_BYTES};
use crate::store::Store;
use crate::sys::Vec;
use crate::volume::Volume;
use core::ops::Range;

/// A chunk that has changed since the file last settled. Cells past either's end are plain holes.
pub(super) struct PendingChunk {
    /// As the catalog has it.
    pub(super) before: Vec<Cell>,
    pub(super) after: Vec<Cell>,
}

/// The key of one of a body's chunks.
pub(super) fn chunk_key(body: &Body, chunk: u64) -> Key {
    Table::Chunks.key(body.id.0, chunk)
}

/// The cells of some consecutive rows. A row is given by its offset from the first.
pub(super) struct Rows {
    pub(super) body: Body,
    pub(super) range: Range<u64>,
    cells: Vec<Cell>,
}

/// What one chunk has of some [`Rows`].
struct Part {
    chunk: u64,
    /// The first of its cells that is meant.
    first: usize,
    /// Where those cells are among the rows'.
    cells: Range<usize>,
}

impl Rows {
    /// The number of rows.
    pub(super) fn count(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    /// A row's number in the body.
    pub(super) fn number(&self, offset: usize) -> u64 {
        self.range.start + offset as u64
    }

    /// A row's cells, by member.
    pub(super) fn row(&self, offset: usize) -> Result<&[Cell]> {
        let width = self.body.layout.width();
        self.cells.span(offset * width..(offset + 1) * width)
    }

    pub(super) fn cell(&self, offset: usize, member: Member) -> Result<Cell> {
        self.cells.at(offset * self.body.layout.width() + member.0).copied()
    }

    pub(super) fn set(&mut self, offset: usize, member: Member, cell: Cell) -> Result {
        *self.cells.at_mut(offset * self.body.layout.width() + member.0)? = cell;
        Ok(())
    }

    /// The members whose cell in a row passes `test`.
    pub(super) fn members(&self, offset: usize, test: impl Fn(Cell) -> bool) -> Result<MemberSet> {
        Ok(members_where(self.row(offset)?, test))
    }

    /// The data blocks that take space.
    pub(super) fn allocated_blocks(&self) -> Result<u64> {
        let layout = &self.body.layout;
        let mut blocks = 0;
        for offset in 0..self.count() {
            let (row, cells) = (layout.row(self.number(offset)), self.row(offset)?);
            for column in 0..layout.data_columns() {
                blocks += u64::from(cells.at(row.holder(column).0)?.is_allocated());
            }
        }
        Ok(blocks)
    }

    fn parts(&self) -> impl Iterator<Item = Part> {
        let (per_chunk, width) = (rows_per_chunk(&self.body.layout), self.body.layout.width());
        let Range { start, end } = self.range;
        (start / per_chunk..end.div_ceil(per_chunk)).map(move |chunk| {
            let (from, to) = (start.max(chunk * per_chunk), end.min((chunk + 1) * per_chunk));
            Part {
                chunk,
                first: (from % per_chunk) as usize * width,
                cells: (from - start) as usize * width..(to - start) as usize * width,
            }
        })
    }
}

/// The members whose cell in `row` passes `test`.
pub(super) fn members_where(row: &[Cell], test: impl Fn(Cell) -> bool) -> MemberSet {
    row.iter().enumerate().filter(|(_, &cell)| test(cell)).map(|(index, _)| Member(index)).collect()
}

impl File {
    /// The cells of `range` as readers see them.
    pub(super) fn load_rows(&self, store: &Store, body: &Body, range: Range<u64>) -> Result<Rows> {
        let mut rows = Rows { body: *body, range, cells: Vec::new() };
        rows.cells.resize(rows.count() * body.layout.width(), Cell::default())?;
        for part in rows.parts() {
            let cells = rows.cells.span_mut(part.cells)?;
            let live = self.live.lock();
            let is_current = live.content.body.is_some_and(|current| current.id == body.id);
            if let Some(pending) = live.pending.get(&part.chunk).filter(|_| is_current) {
                let changed = pending.after.iter().skip(part.first);
                cells.iter_mut().zip(changed).for_each(|(cell, changed)| *cell = *changed);
                continue;
            }
            drop(live);
            store.get(chunk_key(body, part.chunk), |bytes| {
                chunk::decode(bytes, part.first, cells)
            })?;
        }
        Ok(rows)
    }

    /// Makes `rows` what readers see, all or nothing, along with `change` to the content.
    /// The caller holds the file's editor.
    pub(super) fn save_rows(
        &self,
        store: &Store,
        rows: &Rows,
        change: impl FnOnce(&mut crate::format::record::Content),
    ) -> Result {
        for part in rows.parts() {
            let (cells, length) =
                (rows.cells.span(part.cells.clone())?, part.first + part.cells.len());
            if let Some(pending) = self.live.lock().pending.get_mut(&part.chunk) {
                pending.after.resize(length.max(pending.after.len()), Cell::default())?;
                continue;
            }
            let before = store
                .get(chunk_key(&rows.body, part.chunk), chunk::decode_all)?
                .unwrap_or_default();
            let stored =
                before.iter().skip(part.first).copied().chain(core::iter::repeat(Cell::default()));
            if cells.iter().zip(stored).any(|(&cell, stored)| cell != stored) {
                let mut after = Vec::with_capacity(length.max(before.len()))?;
                after.extend_from_slice(&before)?;
                after.resize(length.max(before.len()), Cell::default())?;
                self.live.lock().pending.insert(part.chunk, PendingChunk { before, after })?;
            }
        }
        let mut live = self.live.lock();
        for part in rows.parts() {
            if let Some(pending) = live.pending.get_mut(&part.chunk) {
                pending.after.put(part.first, rows.cells.span(part.cells)?)?;
            }
        }
        change(&mut live.content);
        Ok(())
    }

    /// The next band of whole chunks from row `from` on. Near a lost page of the catalog it is the
    /// next chunk that can be read.
    pub(super) fn next_readable_rows(
        &self,
        store: &Store,
        body: &Body,
        from: u64,
    ) -> Result<Option<Rows>> {
        let load = |first: Option<u64>, count: u64| {
            first.map(|first| self.load_rows(store, body, first..first + count)).transpose()
        };
        let band = self.next_mapped_row(store, body, from);
        match band.and_then(|first| load(first, whole_chunk_rows(&body.layout))) {
            Err(Error::Damaged) if store.lost_pages() > 0 => {}
            band => return band,
        }
        let per_chunk = rows_per_chunk(&body.layout);
        let rest = chunk_key(body, from.div_ceil(per_chunk)).to_end_of_id();
        let first = store.first_readable_key(rest)?.map(|key| key.index.saturating_mul(per_chunk));
        load(first.filter(|&row| row < crate::format::items::MAX_ROWS), per_chunk)
    }

    /// The next blocks from `from` on in whose stripes a chunk can be read, up to the file's end.
    pub fn next_readable_blocks(&self, volume: &Volume, from: u64) -> Result<Option<Range<u64>>> {
        let content = self.content();
        let Some(body) = content.body else { return Ok(None) };
        let (layout, per_chunk) = (&body.layout, rows_per_chunk(&body.layout));
        let first = layout.rows_around(&(from..from)).start / per_chunk * per_chunk;
        let Some(Rows { range, .. }) = self.next_readable_rows(&volume.store, &body, first)? else {
            return Ok(None);
        };
        let start = layout.block_at(range.start - range.start % layout.unit(), 0).max(from);
        let end = layout.block_at(range.end.next_multiple_of(layout.unit()), 0).max(start + 1);
        Ok(Some(start..end.min(content.size.div_ceil(BLOCK_BYTES))).filter(|it| !it.is_empty()))
    }

    /// The first row from `from` on whose chunk has any cell that is not a plain hole.
    pub(super) fn next_mapped_row(
        &self,
        store: &Store,
        body: &Body,
        from: u64,
    ) -> Result<Option<u64>> {
        let per_chunk = rows_per_chunk(&body.layout);
        let mut pending = None;
        self.live.lock().pending.visit_from(&(from / per_chunk), |&chunk, _| {
            pending = Some(chunk);
            false
        });
        let stored = store.first_key(chunk_key(body, from / per_chunk).to_end_of_id())?;
        let chunk = stored.map(|key| key.index).into_iter().chain(pending).min();
        let row = chunk.map(|chunk| chunk.saturating_mul(per_chunk).max(from));
        Ok(row.filter(|&row| row < crate::format::items::MAX_ROWS))
    }
}
