// SPDX-License-Identifier: GPL-2.0

//! Truncates, punches holes and sets space aside.

use super::update::Effect;
use super::Editor;
use crate::branch::{IoContext, Timeout};
use crate::error::{Error, Result};
use crate::file::extents::MAX_BLOCKS;
use crate::format::chunk::Cell;
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::format::MAX_FILE_SIZE;
use crate::invariant::InBounds;
use crate::layout::{Member, Segment, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::lower::Open;
use crate::stripe::{rest_of_group, Batches, Fill};
use crate::sys::{with_stack, Buffer, Vec};
use core::ops::Range;

impl Editor<'_> {
    /// Truncates or extends the file. A crash leaves it at the old size or the new.
    pub fn set_size(&mut self, size: u64) -> Result {
        if size > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        let content = self.file.content();
        let body = match content.body {
            None if size == content.size => return Ok(()),
            Some(body) if size > 0 && !body.placeholder => body,
            _ => return self.replace_body(None, Some(size)),
        };
        self.finish_cutting()?;
        if size > content.size {
            return self.extend(size);
        }
        let outcome = self.all_or_nothing(
            |editor| {
                if size < content.size {
                    editor.zero_within_block(&body, size..size.next_multiple_of(BLOCK_BYTES))?;
                }
                editor.begin_visible_change()?.has_new_holes = true;
                editor.loosen_end();
                let content = &mut editor.file.live.lock().content;
                (content.size, content.cutting) = (size, true);
                Ok(())
            },
            Self::cut,
        );
        // Once the new size is published the truncation stands, and the rest is only clearing up.
        outcome.or_else(|error| if self.file.content().size == size { Ok(()) } else { Err(error) })
    }

    fn extend(&mut self, size: u64) -> Result {
        let was_published = self.progress.unpublished.is_none();
        self.begin_visible_change()?;
        self.file.live.lock().content.size = size;
        self.loosen_end();
        // If this cannot be published now, it is with the next flush.
        if was_published {
            let _ = self.publish_pending(false);
        }
        Ok(())
    }

    /// Runs both steps on a file that is published, and publishes it again. If that fails, what has
    /// not been published is taken back.
    fn all_or_nothing(
        &mut self,
        first: impl FnOnce(&mut Self) -> Result,
        then: impl FnOnce(&mut Self) -> Result,
    ) -> Result {
        self.flush_and_publish()?;
        let lost = self.progress.lost;
        let outcome = first(self).and_then(|()| then(self)).and_then(|()| self.flush_and_publish());
        if outcome.is_err() {
            if let Some(unpublished) = &mut self.progress.unpublished {
                unpublished.has_new_bytes = false;
            }
            self.abandon_changes();
            self.progress.lost = lost;
        }
        outcome
    }

    /// Clears up after a truncation that a crash or an error interrupted.
    pub(super) fn finish_cutting(&mut self) -> Result {
        if !self.file.live.lock().content.cutting {
            return Ok(());
        }
        with_stack::<8, _>(|| self.all_or_nothing(|_| Ok(()), Self::cut))
    }

    fn cut(&mut self) -> Result {
        let content = self.file.content();
        if let Some(body) = content.body {
            self.clear(&body, content.size.div_ceil(BLOCK_BYTES)..MAX_BLOCKS)?;
            let last = body
                .layout
                .rows_around(&(content.size / BLOCK_BYTES..content.size / BLOCK_BYTES + 1));
            self.loosen(last);
        }
        self.begin_visible_change()?;
        self.file.live.lock().content.cutting = false;
        Ok(())
    }

    /// Turns `bytes` into zeros, and the whole blocks among them into holes.
    pub fn punch(&mut self, bytes: Range<u64>) -> Result {
        self.finish_cutting()?;
        let content = self.file.content();
        let Some(body) = content.body.filter(|_| !bytes.is_empty() && bytes.start < MAX_FILE_SIZE)
        else {
            return Ok(());
        };
        let end = bytes.end.min(MAX_FILE_SIZE);
        let whole = bytes.start.div_ceil(BLOCK_BYTES)..end / BLOCK_BYTES;
        let head = bytes.start..end.min(whole.start * BLOCK_BYTES);
        let tail = head.end.max(whole.end * BLOCK_BYTES)..end;
        self.all_or_nothing(
            |editor| {
                [head, tail].into_iter().try_for_each(|edge| editor.zero_within_block(&body, edge))
            },
            |editor| editor.clear(&body, whole),
        )
    }

    /// Turns `blocks` into holes, at a cost that follows the data among them.
    pub(super) fn clear(&mut self, body: &Body, blocks: Range<u64>) -> Result {
        let mut from = blocks.start;
        while let Some(mapped) =
            self.file.next_mapped_block(body, from)?.filter(|&block| block < blocks.end)
        {
            self.catalog().limit_memory()?;
            let group = rest_of_group(&body.layout, mapped);
            let part = group.start..group.end.min(blocks.end);
            let mut batches = Batches::of(&body.layout, part);
            while let Some((rows, segments)) = batches.take()? {
                self.rewrite(body, rows, segments, Fill::Holes)?;
            }
            from = group.end;
        }
        Ok(())
    }

    /// Zeroes `bytes`, which lie within one block.
    fn zero_within_block(&mut self, body: &Body, bytes: Range<u64>) -> Result {
        let (block, size) = (bytes.start / BLOCK_BYTES, self.file.content().size);
        let Some(segment) = body.layout.segments(block..block + 1).next() else { return Ok(()) };
        if bytes.is_empty() || bytes.start >= size {
            return Ok(());
        }
        let (rows, segments) = (segment.row..segment.row + 1, core::slice::from_ref(&segment));
        let (mut kept, mut is_hole) = (Buffer::new(1)?, true);
        self.read_and_repair(body, rows.clone(), segments, &mut |_, read| {
            is_hole = read.is_none_or(|read| kept.put(0, read).is_err());
        })?;
        if is_hole {
            return Ok(());
        }
        let start = (bytes.start % BLOCK_BYTES) as usize;
        kept.span_mut(start..BLOCK_SIZE.min(start + (bytes.end - bytes.start) as usize))?.fill(0);
        let copy = |_, into: &mut [u8]| {
            into.iter_mut().zip(kept.iter()).for_each(|(to, from)| *to = *from)
        };
        self.rewrite(body, rows, segments, Fill::Bytes { copy: &copy, size })
    }

    /// Sets space aside for `bytes`, so that writing them later cannot run out of it.
    pub fn allocate(&mut self, bytes: Range<u64>, keep_size: bool) -> Result {
        if bytes.end > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        self.file.expected_size.fetch_max(bytes.end, core::sync::atomic::Ordering::Relaxed);
        let body = self.body_for_writing()?;
        let blocks = bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES);
        // Refuse what cannot fit before filling the branches with the part that can.
        let fresh =
            blocks.end.saturating_sub(blocks.start).saturating_sub(self.file.content().blocks);
        self.accounts().check(body.layout.branches(), fresh / body.layout.data_columns() as u64)?;
        let mut batches = Batches::of(&body.layout, blocks);
        while let Some((rows, segments)) = batches.take()? {
            self.catalog().limit_memory()?;
            self.reserve(&body, rows, segments)?;
        }
        if !keep_size && bytes.end > self.file.content().size {
            self.extend(bytes.end)?;
        }
        self.flush_and_publish()
    }

    pub(super) fn reserve(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
    ) -> Result {
        self.publish_if_large()?;
        let (layout, mut update) = (body.layout, self.begin_update(body, rows)?);
        let rows = &mut update.batch.rows;
        let mut wanted: Vec<(Member, Range<u64>)> = Vec::new();
        for segment in segments {
            let order = layout.row(segment.row);
            let columns =
                core::iter::once(segment.column).chain(layout.data_columns()..layout.columns());
            for member in columns.flat_map(|column| order.holders(column)) {
                for row in segment.row..segment.row + segment.length {
                    let offset = (row - rows.range.start) as usize;
                    if rows.cell(offset, member)?.is_allocated() {
                        continue;
                    }
                    rows.set(offset, member, Cell::RESERVED)?;
                    match wanted.iter_mut().rev().find(|(other, _)| *other == member) {
                        Some((_, last)) if last.end == row => last.end += 1,
                        _ => wanted.push((member, row..row + 1))?,
                    }
                }
            }
        }
        let branches = layout.branches_of(wanted.iter().map(|(member, _)| *member).collect());
        self.accounts().check(branches, if wanted.is_empty() { 0 } else { rows.count() as u64 })?;
        self.begin_visible_change()?;
        self.loosen(rows.range.clone());
        self.note_uncopied(segments);
        wanted.iter().for_each(|(member, rows)| {
            self.accounts().spend(layout.branch(*member), rows.end - rows.start)
        });
        // This may make a piece, which only a file with a durable intent gets rid of.
        self.prepare_to_fill(rows.range.clone())?;
        let id = body.id;
        let allocate = move |branch, on: &IoContext| {
            let piece = on.file(BranchFile::Piece(id), Open::Create)?;
            let mut own = wanted.iter().filter(|(member, _)| layout.branch(*member) == branch);
            own.try_for_each(|(_, rows)| {
                piece
                    .allocate(rows.start * BLOCK_BYTES..rows.end * BLOCK_BYTES)
                    .map(|()| on.note_answer())
            })
        };
        // Says whether the branch holds the space.
        let allocate = move |branch, on: &IoContext| match allocate(branch, on) {
            Err(Error::Unsupported) => Ok(Ok(false)),
            outcome => on.confine(outcome.map(|()| true)),
        };
        let (mut outcome, mut is_held) = (Ok(()), true);
        self.branches().run_each(
            branches & self.branches().serving(),
            Timeout::Normal,
            allocate,
            |request, done| match done {
                Ok(Ok(holds)) => is_held &= holds,
                Ok(Err(error)) => self.branches().note_defect(request.branch, error),
                Err(error @ (Error::NoSpace | Error::TooBig)) => outcome = Err(error),
                Err(error) => self.branches().blame(request, error),
            },
        )?;
        outcome?;
        if !is_held {
            self.file.note_unheld(rows.count() as u64);
        }
        let rows = update.batch.rows.range.clone();
        self.progress.transfer.take_if(|transfer| transfer.uncopied.add(rows).is_err());
        self.apply(&mut update, Effect::CellsOnly).map(drop)
    }
}
