// SPDX-License-Identifier: GPL-2.0

//! Grows a new body for a file in a *shadow*: a file without a name, which a crash therefore removes.
//! One change to the catalog then gives the file the new body and frees the old.

use super::band::for_each_band;
use super::edit::Progress;
use super::write::Fill;
use super::{Editor, Mend};
use crate::branch::attachment::MAX_BUFFER_BLOCKS;
use crate::error::{Error, Result};
use crate::format::chunk::Cell;
use crate::format::items::{decode_field, encode_field, Misplaced};
use crate::format::key::{Key, Table};
use crate::format::record::{Body, Content};
use crate::invariant::InBounds;
use crate::layout::{Layout, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::set::BranchId;
use crate::store::{Batch, Next, Version};
use crate::sys::{Buffer, Vec};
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
}

impl Slice {
    fn new(blocks: &Range<u64>) -> Result<Self> {
        let mut buffers = Vec::new();
        for start in blocks.clone().step_by(MAX_BUFFER_BLOCKS) {
            buffers.push(Buffer::new(((blocks.end - start) as usize).min(MAX_BUFFER_BLOCKS))?)?;
        }
        Ok(Self { first: blocks.start, buffers })
    }

    fn locate(&self, block: u64) -> (usize, Range<usize>) {
        let index = (block - self.first) as usize;
        (index / MAX_BUFFER_BLOCKS, super::band::block_range(index % MAX_BUFFER_BLOCKS))
    }

    fn get(&self, block: u64) -> Result<&[u8]> {
        let (buffer, bytes) = self.locate(block);
        self.buffers.at(buffer)?.span(bytes)
    }

    fn set(&mut self, block: u64, bytes: Option<&[u8]>) -> Result {
        let (buffer, place) = self.locate(block);
        self.buffers
            .at_mut(buffer)?
            .put(place.start, bytes.filter(|bytes| bytes.len() == BLOCK_SIZE).ok_or(Error::Io)?)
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
    /// Returns the number of data blocks.
    pub(super) fn copy(
        &mut self,
        shadow: &mut Editor<'_>,
        parts: &[Part],
        size: u64,
    ) -> Result<u64> {
        let (from, to) = self.bodies(shadow)?;
        let is_written = |cell: Cell| !cell.is_hole();
        let written = self.places(parts, is_written)?;
        let count: u64 = written.iter().map(|run| run.end - run.start).sum();
        self.volume
            .ledger
            .check(to.layout.branches(), count.div_ceil(to.layout.data_columns() as u64))?;
        let ends = written.first().zip(written.last());
        let mut slice = Slice::new(&ends.map_or(0..0, |(first, last)| first.start..last.end))?;
        let mut kept = Ok(());
        for part in parts {
            for_each_band(&from.layout, &self.runs(&part.from, is_written)?, |rows, segments| {
                self.read_and_repair(&from, rows, segments, &mut |block, bytes| {
                    kept = kept.and(slice.set(part.place_of(block), bytes))
                })
            })?;
        }
        kept?;
        let copy =
            |block, into: &mut [u8]| _ = slice.get(block).and_then(|bytes| into.put(0, bytes));
        for_each_band(&to.layout, &written, |rows, segments| {
            shadow.rewrite(&to, rows, segments, Fill::Bytes { copy: &copy, size })
        })?;
        let reserved = self.places(parts, |cell| cell == Cell::RESERVED)?;
        for_each_band(&to.layout, &reserved, |rows, segments| shadow.reserve(&to, rows, segments))?;
        Ok(count)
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
        while let Some(start) = self.file.find(self.volume, from..blocks.end, &test)? {
            from = self
                .file
                .find(self.volume, start..blocks.end, |cell| !test(cell))?
                .unwrap_or(blocks.end);
            runs.push(start..from)?;
        }
        Ok(runs)
    }

    /// The first entry for `body` in a branch's queue of staged or missed blocks.
    pub(super) fn first_queued(
        &self,
        queue: Table,
        body: &Body,
        branch: BranchId,
    ) -> Result<Option<Key>> {
        self.volume.store.first_key(queue.key(body.id.0, 0).on(branch).to_end_of_id())
    }

    /// Settles a shadow, and takes those of its blocks out of the stages that can reach their pieces.
    pub(super) fn complete(&mut self, body: &Body) -> Result {
        self.settle_whole()?;
        for branch in body.layout.branches().iter() {
            let queue = |chunk| Table::Staged.key(body.id.0, chunk).on(branch).to_end_of_id();
            let mut from = 0;
            while let Some(key) = self.volume.store.first_key(queue(from))? {
                let mended = self.mend(body.id, key.index, Mend::Staged, 16)?;
                from = mended.next_chunk.max(key.index + 1);
                self.settle_whole()?;
            }
        }
        Ok(())
    }

    /// Has the branches' queues name this file, and not the shadow, for the blocks of `body` that
    /// are not in their pieces.
    fn take_over_queues(&self, body: &Body) -> Result {
        let store = &self.volume.store;
        let take_over = |key, value: &[u8]| {
            let (entry, mut batch): (Misplaced, _) = (decode_field(value)?, Batch::new());
            batch.put(key, encode_field(Misplaced { file: self.file.id, ..entry })?)?;
            store.limit_memory()?;
            store.apply(batch).map(|_| Next::Continue)
        };
        for branch in body.layout.branches().iter() {
            for queue in [Table::Missed, Table::Staged] {
                store.scan(queue.key(body.id.0, 0).on(branch).to_end_of_id(), take_over)?;
            }
        }
        Ok(())
    }

    /// Gives a settled file the body of a complete shadow, and `size` bytes.
    pub(super) fn swap_body(&mut self, shadow: &mut Editor<'_>, size: u64) -> Result {
        let ((old_body, new), grown) = (self.bodies(shadow)?, shadow.file.content());
        self.take_over_queues(&new)?;
        self.volume.mark_untidy(self.file)?;
        self.file.looks_changed.store(true, Relaxed);
        let old = self.file.content();
        let content = Content { size, shown_on: self.file.shown_on.get(), ..grown };
        // Readers change over first, because the old chunks may be deleted at once.
        self.file.live.lock().content = content;
        let published = self.volume.publish_move(self.file.id, &content, &old_body, shadow.file.id);
        let version = published.inspect_err(|_| self.file.live.lock().content = old)?;
        let Progress { linked, loose, .. } =
            core::mem::replace(&mut *shadow.progress, Progress::new(&Content::default(), version));
        shadow.file.live.lock().content = Content::default();
        *self.progress = Progress {
            linked,
            loose,
            lost: self.progress.lost,
            ..Progress::new(&content, version)
        };
        // A crash that forgets this leaves the new body to the shadow, which goes.
        self.file.live.lock().barrier = Version::default();
        if content.size != grown.size {
            self.loosen(
                new.layout
                    .rows_around(&(content.size / BLOCK_BYTES..content.size / BLOCK_BYTES + 1)),
            );
        }
        Ok(())
    }
}
