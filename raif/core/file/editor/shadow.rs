// SPDX-License-Identifier: GPL-2.0

//! Grows a new body for a file in a *shadow*: a file without a name, which a crash therefore removes.
//! One change to the catalog then gives the file the new body and frees the old.

use super::body::Origin;
use super::unreadable::Unreadable;
use super::{Editor, Progress, Recopy};
use crate::branch::attachment::MAX_BUFFER_BLOCKS;
use crate::catalog::{ChunkQueue, List, QueuedChunk, Table};
use crate::error::{Error, Result};
use crate::format::chunk::Cell;
use crate::format::record::{Body, Content};
use crate::invariant::InBounds;
use crate::layout::{Layout, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::set::BranchSet;
use crate::stripe::{block_range, Batches, Fill};
use crate::sys::{with_stack, Buffer, Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// About this many blocks are copied at once.
const SLICE_BLOCKS: u64 = 1024;

/// The blocks from `first` to the end of a slice, which is made of whole stripes if they are small.
pub(super) fn slice_from(first: u64, layout: &Layout) -> Range<u64> {
    let stripe = layout.stripe_blocks();
    let length = if stripe <= 4 * SLICE_BLOCKS {
        SLICE_BLOCKS.next_multiple_of(stripe)
    } else {
        SLICE_BLOCKS
    };
    first..(first / length + 1) * length
}

/// Some consecutive blocks in memory.
struct Slice {
    first: u64,
    buffers: Vec<Buffer>,
    is_set: Vec<bool>,
}

impl Slice {
    fn new(blocks: &Range<u64>) -> Result<Self> {
        let mut buffers = Vec::new();
        for start in blocks.clone().step_by(MAX_BUFFER_BLOCKS) {
            buffers.push(Buffer::new(((blocks.end - start) as usize).min(MAX_BUFFER_BLOCKS))?)?;
        }
        let mut is_set = Vec::new();
        is_set.resize((blocks.end - blocks.start) as usize, false)?;
        Ok(Self { first: blocks.start, buffers, is_set })
    }

    fn locate(&self, block: u64) -> (usize, Range<usize>) {
        let index = (block - self.first) as usize;
        (index / MAX_BUFFER_BLOCKS, block_range(index % MAX_BUFFER_BLOCKS))
    }

    fn get(&self, block: u64) -> Result<&[u8]> {
        let (buffer, bytes) = self.locate(block);
        self.buffers.at(buffer)?.span(bytes)
    }

    fn set(&mut self, block: u64, bytes: Option<&[u8]>) -> Result {
        let (buffer, place) = self.locate(block);
        *self.is_set.at_mut((block - self.first) as usize)? = true;
        self.buffers
            .at_mut(buffer)?
            .put(place.start, bytes.filter(|bytes| bytes.len() == BLOCK_SIZE).ok_or(Error::Io)?)
    }

    /// Says whether it had to.
    fn zero_if_unset(&mut self, block: u64) -> Result<bool> {
        let (buffer, place) = self.locate(block);
        let is_unset = !self.is_set.at((block - self.first) as usize)?;
        if is_unset {
            self.buffers.at_mut(buffer)?.span_mut(place)?.fill(0);
        }
        Ok(is_unset)
    }
}

/// Some of a file's blocks, and where in the shadow the first of them goes.
pub(super) struct Part {
    pub(super) from: Range<u64>,
    pub(super) to: u64,
}

impl Part {
    pub(super) fn place_of(&self, block: u64) -> u64 {
        self.to + (block - self.from.start)
    }

    /// What of it goes to `places`.
    pub(super) fn within(&self, places: &Range<u64>) -> Self {
        let source =
            |place: u64| (self.from.start + place.saturating_sub(self.to)).min(self.from.end);
        let from = source(places.start)..source(places.end);
        Self { to: self.place_of(from.start), from }
    }
}

impl Editor<'_> {
    /// Makes this empty file the shadow that gets `body`.
    pub fn become_shadow(&mut self, body: Body) -> Result {
        self.file.is_shadow.store(true, Relaxed);
        self.replace_body(Some(body), None)
    }

    /// The file's body, and that of `shadow`. Gives `Busy` if either has none.
    pub(super) fn bodies(&self, shadow: &Editor<'_>) -> Result<(Body, Body)> {
        self.file.content().body.zip(shadow.file.content().body).ok_or(Error::Busy)
    }

    /// Copies `parts`, which ascend within one slice of a shadow that is to have `size` bytes.
    /// Returns the number of data blocks. One that no member can supply is added to `unreadable`,
    /// or else fails the copy.
    pub(super) fn copy(
        &mut self,
        shadow: &mut Editor<'_>,
        parts: &[Part],
        size: u64,
        mut unreadable: Option<&mut Unreadable>,
    ) -> Result<u64> {
        let (from, to) = self.bodies(shadow)?;
        let is_written = |cell: Cell| !cell.is_hole();
        let written = self.places(parts, is_written)?;
        let count: u64 = written.iter().map(|run| run.end - run.start).sum();
        self.accounts()
            .check(to.layout.branches(), count.div_ceil(to.layout.data_columns() as u64))?;
        let ends = written.first().zip(written.last());
        let mut slice = Slice::new(&ends.map_or(0..0, |(first, last)| first.start..last.end))?;
        for part in parts {
            self.read_part(&from, part, &mut slice, unreadable.as_deref_mut())?;
        }
        let copy =
            |block, into: &mut [u8]| _ = slice.get(block).and_then(|bytes| into.put(0, bytes));
        let mut batches = Batches::of_runs(&to.layout, &written);
        while let Some((rows, segments)) = batches.take()? {
            shadow.rewrite(&to, rows, segments, Fill::Bytes { copy: &copy, size })?;
        }
        let reserved = self.places(parts, |cell| cell == Cell::RESERVED)?;
        let mut batches = Batches::of_runs(&to.layout, &reserved);
        while let Some((rows, segments)) = batches.take()? {
            shadow.reserve(&to, rows, segments)?;
        }
        Ok(count)
    }

    /// Puts the blocks of `part` into `slice`, with zeros for those that a move leaves behind.
    fn read_part(
        &mut self,
        body: &Body,
        part: &Part,
        slice: &mut Slice,
        unreadable: Option<&mut Unreadable>,
    ) -> Result {
        let runs = self.runs(&part.from, |cell| !cell.is_hole())?;
        let (since, mut kept, mut is_whole) = (self.branches().tick(), Ok(()), true);
        let mut batches = Batches::of_runs(&body.layout, &runs);
        while let Some((rows, segments)) = batches.take()? {
            let read = self.read_what_is_left(body, rows, segments, &mut |block, bytes| {
                kept = kept.and(slice.set(part.place_of(block), bytes))
            })?;
            is_whole &= read.is_ok();
        }
        if kept.is_err() || is_whole {
            return kept;
        }
        // A member that is away may bring the blocks back.
        let is_steady = |id| self.branches().get(id).attached_at() < since;
        if !self.members().availability().has_all_members(&body.layout)
            || !body.layout.branches().iter().all(is_steady)
        {
            return Err(Error::Io);
        }
        let Some(unreadable) = unreadable else {
            return self.file.files.list(List::Lost, self.file.id).and(Err(Error::Io));
        };
        for block in runs.into_iter().flatten() {
            if slice.zero_if_unset(part.place_of(block))? {
                unreadable.add(block)?;
            }
        }
        Ok(())
    }

    /// Where in the shadow those blocks of `parts` go whose cells pass `test`.
    fn places(&self, parts: &[Part], test: impl Fn(Cell) -> bool) -> Result<Vec<Range<u64>>> {
        let mut places = Vec::new();
        for part in parts {
            for run in self.runs(&part.from, &test)? {
                places.push(part.place_of(run.start)..part.place_of(run.end))?;
            }
        }
        Ok(places)
    }

    /// The runs of `blocks` whose cells pass `test`.
    fn runs(&self, blocks: &Range<u64>, test: impl Fn(Cell) -> bool) -> Result<Vec<Range<u64>>> {
        let (mut runs, mut from) = (Vec::new(), blocks.start);
        while let Some(start) = self.file.find(from..blocks.end, &test)? {
            from = self.file.find(start..blocks.end, |cell| !test(cell))?.unwrap_or(blocks.end);
            runs.push(start..from)?;
        }
        Ok(runs)
    }

    /// Publishes a shadow, and destages those of its blocks that can reach their pieces.
    pub(super) fn complete(&mut self, body: &Body) -> Result {
        self.publish_whole()?;
        for branch in body.layout.branches().iter() {
            let queue =
                |chunk| ChunkQueue::Staged.rest_of(QueuedChunk { branch, body: body.id, chunk });
            let mut from = 0;
            while let Some(QueuedChunk { chunk, .. }) = self.catalog().first_key(queue(from))? {
                from = self.recopy(body.id, chunk, Recopy::Destage, 16)?.next_chunk.max(chunk + 1);
                self.publish_whole()?;
            }
        }
        Ok(())
    }

    /// Gives a file that is published the body of a complete shadow, and `size` bytes.
    /// The old pieces on `spared` are not freed.
    pub(super) fn swap_body(
        &mut self,
        shadow: &mut Editor<'_>,
        size: u64,
        spared: BranchSet,
    ) -> Result {
        with_stack::<8, _>(|| {
            let ((_, new), grown) = (self.bodies(shadow)?, shadow.file.content());
            self.catalog().hand_queues_to(self.file.id, &new)?;
            let (content, origin) = (Content { size, ..grown }, Origin::Shadow(shadow.file.id));
            self.switch_body_and(content, origin, spared, &|_| Ok(()))?;
            let empty = Progress::new(&Content::default(), self.progress.published_in);
            let Progress { linked, loose, .. } = core::mem::replace(&mut *shadow.progress, empty);
            shadow.file.live.lock().content = Content::default();
            (self.progress.linked, self.progress.loose) = (linked, loose);
            if size != grown.size {
                self.loosen(new.layout.rows_around(&(size / BLOCK_BYTES..size / BLOCK_BYTES + 1)));
            }
            Ok(())
        })
    }
}
