// SPDX-License-Identifier: GPL-2.0

//! The cells of some rows, out of and into a file's chunks.

use super::state::{Live, PendingChunk};
use super::FileRef;
use crate::catalog::tables::Chunks;
use crate::catalog::Table;
use crate::error::Result;
use crate::format::chunk::{self, rows_per_chunk, Cell};
use crate::format::items::MAX_ROWS;
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::{MemberSet, BLOCK_BYTES};
use crate::stripe::{whole_chunk_rows, Rows};
use crate::sys::Vec;
use core::ops::Range;

impl FileRef<'_> {
    /// The cells of `range` as readers see them.
    pub(super) fn load_rows(&self, body: &Body, range: Range<u64>) -> Result<Rows> {
        let mut rows = Rows::holes(body, range)?;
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
            let decode = |bytes: &[u8]| chunk::decode(bytes, part.first, cells);
            self.files.catalog.get_with(Chunks, (body.id, part.chunk), decode)?;
        }
        Ok(rows)
    }

    /// Makes `rows` what readers see, all or nothing, along with `change` to the content.
    /// `is_rewritten` tells by its index whether a cell's former places are outdated. Only an update
    /// calls it.
    pub(super) fn save_rows(
        &self,
        rows: &Rows,
        is_rewritten: Option<&dyn Fn(usize) -> bool>,
        change: impl FnOnce(&mut Live),
    ) -> Result {
        for part in rows.parts() {
            let (cells, length) =
                (rows.cells.span(part.cells.clone())?, part.first + part.cells.len());
            if let Some(pending) = self.live.lock().pending.get_mut(&part.chunk) {
                pending.after.resize(length.max(pending.after.len()), Cell::default())?;
                continue;
            }
            let key = (rows.body.id, part.chunk);
            let before = self.files.catalog.get_with(Chunks, key, chunk::decode_all)?;
            let before = before.unwrap_or_default();
            let stored =
                before.iter().skip(part.first).copied().chain(core::iter::repeat(Cell::default()));
            if cells.iter().zip(stored).any(|(&cell, stored)| cell != stored)
                || is_rewritten.is_some_and(|test| part.cells.clone().any(test))
            {
                let mut after = Vec::with_capacity(length.max(before.len()))?;
                after.extend_from_slice(&before)?;
                after.resize(length.max(before.len()), Cell::default())?;
                self.live.lock().pending.insert(part.chunk, PendingChunk::new(before, after))?;
            }
        }
        let mut live = self.live.lock();
        for part in rows.parts() {
            if let Some(pending) = live.pending.get_mut(&part.chunk) {
                pending.after.put(part.first, rows.cells.span(part.cells.clone())?)?;
                let Some(is_rewritten) = is_rewritten else { continue };
                for (own, _) in (part.first..).zip(part.cells).filter(|it| is_rewritten(it.1)) {
                    pending.set_rewritten(own, true);
                }
            }
        }
        change(&mut live);
        self.count_growth(&mut live);
        Ok(())
    }

    /// The next batch of whole chunks from row `from` on. Near a lost page of the catalog it is the
    /// next chunk that can be read.
    pub(super) fn next_readable_rows(&self, body: &Body, from: u64) -> Result<Option<Rows>> {
        let load = |first: Option<u64>, count: u64| {
            first.map(|first| self.load_rows(body, first..first + count)).transpose()
        };
        let batch = self.next_mapped_row(body, from);
        let batch = batch.and_then(|first| load(first, whole_chunk_rows(&body.layout)));
        if let Some(rows) = self.files.catalog.unless_lost(batch)? {
            return Ok(rows);
        }
        let per_chunk = rows_per_chunk(&body.layout);
        let rest = Chunks.rest_of((body.id, from.div_ceil(per_chunk)));
        let first = self.files.catalog.first_readable_key(rest)?;
        let first = first.map(|(_, chunk)| chunk.saturating_mul(per_chunk));
        load(first.filter(|&row| row < MAX_ROWS), per_chunk)
    }

    /// The next blocks from `from` on in whose stripes a chunk can be read, up to the file's end.
    pub(crate) fn next_readable_blocks(&self, from: u64) -> Result<Option<Range<u64>>> {
        let content = self.content();
        let Some(body) = content.body else { return Ok(None) };
        let (layout, per_chunk) = (&body.layout, rows_per_chunk(&body.layout));
        let first = layout.rows_around(&(from..from)).start / per_chunk * per_chunk;
        let Some(Rows { range, .. }) = self.next_readable_rows(&body, first)? else {
            return Ok(None);
        };
        let start = layout.block_at(range.start - range.start % layout.unit(), 0).max(from);
        let end = layout.block_at(range.end.next_multiple_of(layout.unit()), 0).max(start + 1);
        Ok(Some(start..end.min(content.size.div_ceil(BLOCK_BYTES))).filter(|it| !it.is_empty()))
    }

    /// The first row from `from` on whose chunk has any cell that is not a plain hole.
    pub(crate) fn next_mapped_row(&self, body: &Body, from: u64) -> Result<Option<u64>> {
        let per_chunk = rows_per_chunk(&body.layout);
        let pending = self.pending_chunk_from(from / per_chunk);
        let stored = self.files.catalog.first_key(Chunks.rest_of((body.id, from / per_chunk)))?;
        let chunk = stored.map(|(_, chunk)| chunk).into_iter().chain(pending).min();
        let row = chunk.map(|chunk| chunk.saturating_mul(per_chunk).max(from));
        Ok(row.filter(|&row| row < MAX_ROWS))
    }

    /// The first chunk from `from` on that has changed since the file was last published.
    pub(super) fn pending_chunk_from(&self, from: u64) -> Option<u64> {
        let mut first = None;
        self.live.lock().pending.visit_from(&from, |&chunk, _| {
            first = Some(chunk);
            false
        });
        first
    }

    /// The least range within `rows` that has every cell of `members` which passes `test`.
    pub(super) fn narrow(
        &self,
        body: &Body,
        rows: Range<u64>,
        members: MemberSet,
        test: impl Fn(Cell) -> bool,
    ) -> Result<Option<Range<u64>>> {
        Ok(self.load_rows(body, rows)?.narrow(members, test))
    }
}
