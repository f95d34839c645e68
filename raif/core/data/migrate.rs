// SPDX-License-Identifier: GPL-2.0

//! Moves a file to another layout while it is in use.
//!
//! The new body grows in a *shadow*: a file without a name, which a crash therefore removes. Blocks
//! that change after they were copied are copied again. When none is left, one change to the catalog
//! gives the file the new body and frees the old.

use super::backlog::{hull, Backlog};
use super::band::for_each_band;
use super::edit::Progress;
use super::write::Fill;
use super::{Editor, Mend};
use crate::branch::attachment::MAX_BUFFER_BLOCKS;
use crate::error::{Checked, Error, Result};
use crate::format::chunk::Cell;
use crate::format::key::Table;
use crate::format::record::{Body, Content};
use crate::layout::{Layout, Segment, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::store::Version;
use crate::sys::{Buffer, Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// About this many blocks are copied at once.
const SLICE_BLOCKS: u64 = 1024;

/// The blocks from `first` to the end of a slice, which is made of whole stripes if they are small.
fn slice_from(first: u64, layout: &Layout) -> Range<u64> {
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

impl Editor<'_> {
    /// Makes this empty file the shadow that gets `body`.
    pub fn become_shadow(&mut self, body: Body) -> Result {
        self.file.is_shadow.store(true, Relaxed);
        self.replace_body(Some(body), None)
    }

    /// Starts a move, with all blocks yet to be copied.
    pub fn begin_move(&mut self) -> Result {
        self.finish_cutting()?;
        self.progress.uncopied = Some(Backlog::of_all_blocks()?);
        Ok(())
    }

    /// Calls a move off.
    pub fn end_move(&mut self) {
        self.progress.uncopied = None;
    }

    /// Takes away a body that only stood for an empty file, so that tidying chooses another.
    pub fn drop_placeholder(&mut self) -> Result {
        match self.file.content().body {
            Some(body) if body.placeholder => self.replace_body(None, None),
            _ => Ok(()),
        }
    }

    pub(super) fn note_uncopied(&mut self, segments: &[Segment]) {
        let Some(backlog) = &mut self.progress.uncopied else { return };
        let blocks = segments.iter().map(Segment::blocks).reduce(hull);
        if blocks.is_some_and(|blocks| backlog.add(blocks).is_err()) {
            self.end_move();
        }
    }

    /// Copies a slice to `shadow`, and enough beyond that to gain on the file's writers. Returns the
    /// data blocks, and whether none is left. Gives `Busy` if the move has been called off.
    pub fn copy_some(&mut self, shadow: &mut Editor<'_>) -> Result<(u64, bool)> {
        self.finish_cutting()?;
        let (quota, mut copied) = (self.backlog()?.take_quota(), 0);
        while let Some(wanted) = self.backlog()?.next() {
            let first = self.file.find(self.volume, wanted.clone(), Cell::is_allocated)?;
            if first.is_some() && copied > quota {
                return Ok((copied, false));
            }
            self.volume.store.make_room()?;
            copied += self.copy_slice(shadow, wanted, first)?;
        }
        Ok((copied, true))
    }

    fn backlog(&mut self) -> Result<&mut Backlog> {
        self.progress.uncopied.as_mut().ok_or(Error::Busy)
    }

    /// Copies the start of `wanted`, whose `first` block that takes space is known.
    fn copy_slice(
        &mut self,
        shadow: &mut Editor<'_>,
        wanted: Range<u64>,
        first: Option<u64>,
    ) -> Result<u64> {
        let (from, to) =
            self.file.content().body.zip(shadow.file.content().body).ok_or(Error::Busy)?;
        let end =
            first.map_or(wanted.end, |first| slice_from(first, &to.layout).end.min(wanted.end));
        let blocks = wanted.start..end;
        if shadow.file.find(self.volume, blocks.clone(), Cell::is_allocated)?.is_some()
            && self.file.find(self.volume, blocks.clone(), Cell::is_hole)?.is_some()
        {
            shadow.clear(&to, blocks.clone())?;
            // Its blocks must be holes in the catalog before they are written in place again.
            shadow.settle_whole()?;
        }
        let copied = first.map_or(Ok(0), |first| self.copy(&from, shadow, &to, first..end))?;
        self.backlog()?.strike(blocks);
        Ok(copied)
    }

    fn copy(
        &mut self,
        from: &Body,
        shadow: &mut Editor<'_>,
        to: &Body,
        blocks: Range<u64>,
    ) -> Result<u64> {
        let (written, size) =
            (self.runs(&blocks, |cell| !cell.is_hole())?, self.file.content().size);
        let count: u64 = written.iter().map(|run| run.end - run.start).sum();
        self.volume
            .ledger
            .check(to.layout.branches(), count.div_ceil(to.layout.data_columns() as u64))?;
        let mut slice =
            Slice::new(&(blocks.start..written.last().map_or(blocks.start, |run| run.end)))?;
        let mut kept = Ok(());
        for_each_band(&from.layout, &written, |rows, segments| {
            self.read_and_repair(from, rows, segments, &mut |block, bytes| {
                kept = kept.and(slice.set(block, bytes))
            })
        })?;
        kept?;
        let copy =
            |block, into: &mut [u8]| _ = slice.get(block).and_then(|bytes| into.put(0, bytes));
        for_each_band(&to.layout, &written, |rows, segments| {
            shadow.rewrite(to, rows, segments, Fill::Bytes { copy: &copy, size })
        })?;
        let reserved = self.runs(&blocks, |cell| cell == Cell::RESERVED)?;
        for_each_band(&to.layout, &reserved, |rows, segments| shadow.reserve(to, rows, segments))?;
        Ok(count)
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

    /// Puts every block of a shadow into its piece, durably. The branches' queues name the shadow,
    /// so none may be left in them; and the file must not lose redundancy by its move.
    fn complete(&mut self, body: &Body) -> Result {
        let queued = |editor: &Self, table: Table, branch| {
            editor.volume.store.first_key(table.key(body.id.0, 0).on(branch).to_end_of_id())
        };
        self.settle_whole()?;
        for branch in body.layout.branches().iter() {
            while let Some(key) = queued(self, Table::Staged, branch)? {
                if self.mend(body.id, key.index, Mend::Staged, 16)?.bytes == 0 {
                    return Err(Error::Io);
                }
                self.settle_whole()?;
            }
        }
        for branch in body.layout.branches().iter() {
            if queued(self, Table::Missed, branch)?.is_some()
                || !self.volume.branches.serving().contains(branch)
            {
                return Err(Error::Io);
            }
        }
        Ok(())
    }

    /// Ends a move that has nothing left to copy. No drain of the stages may be under way.
    pub fn take_body_of(&mut self, shadow: &mut Editor<'_>) -> Result {
        let grown = shadow.file.content();
        let new = grown.body.ok_or(Error::Busy)?;
        shadow.complete(&new)?;
        // Writes that were never synced must not vanish with the old body unreported.
        self.settle()?;
        if self.backlog()?.next().is_some() {
            return Err(Error::Busy);
        }
        self.volume.mark_untidy(self.file)?;
        self.file.looks_changed.store(true, Relaxed);
        let old = self.file.content();
        let content = Content { size: old.size, shown_on: self.file.shown_on.get(), ..grown };
        let old_body = old.body.ok_or(Error::Busy)?;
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
