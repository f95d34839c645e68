// SPDX-License-Identifier: GPL-2.0

//! What a page cache needs from a regular file, besides reading and promises.

use super::editor::Source;
use super::{Editor, FileRef};
use crate::error::{Error, Result};
use crate::format::record::Body;
use crate::format::MAX_FILE_SIZE;
use crate::layout::BLOCK_BYTES;
use crate::stripe::{Batches, Fill};
use crate::sys::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A write with so many consecutive blocks is part of a stream.
const LONG_RUN: u64 = (4 << 20) / BLOCK_BYTES;
/// So many batches of such a write follow each other without a gap.
const OVERLAPPED: usize = 16;
/// A sync of so many chunks is part of a stream too.
const STREAM_CHUNKS: usize = 16;

impl<'a> FileRef<'a> {
    /// Waits for the right to change the file, once the catalog can take a change.
    pub(super) fn prepare_and_edit(self) -> Result<Editor<'a>> {
        self.files.space.prepare_change().map(|()| self.edit())
    }

    /// Hands the blocks of `source` to the members. `size` is the length that programs see.
    pub(crate) fn write(&self, source: &dyn Source, size: u64) -> Result {
        self.files.space.prepare_change()?;
        self.files.note_write();
        if size > MAX_FILE_SIZE {
            return Err(Error::TooBig);
        }
        self.is_busy.store(true, Relaxed);
        self.expected_size.store(size, Relaxed);
        let end = size.div_ceil(BLOCK_BYTES);
        let mut runs = Vec::with_capacity(source.runs().len())?;
        for run in source.runs().iter().filter(|run| run.start < end) {
            runs.push(run.start..run.end.min(end))?;
        }
        if runs.is_empty() {
            return Ok(());
        }
        let fill = Fill::Bytes { copy: &|block, into| source.copy(block, into), size };
        loop {
            let body = self.edit().body_for_writing()?;
            if self.write_to(&body, &runs, fill)? {
                return Ok(());
            }
        }
    }

    /// Says false if the file has moved to another layout meanwhile. A row that fails does not keep
    /// the others from being written.
    fn write_to(&self, body: &Body, runs: &[Range<u64>], fill: Fill<'_>) -> Result<bool> {
        let (files, members) = (self.files, body.layout.branches());
        let is_long = runs.iter().any(|run| run.end - run.start >= LONG_RUN);
        let turn = is_long.then(|| files.members.branches.turn_to_write(members)).flatten();
        let appends = |run: &Range<u64>| run.start >= self.content().size / BLOCK_BYTES;
        self.note_streaming(turn.is_some() && runs.first().is_some_and(appends));
        let _turn = turn.as_ref().map(|turn| turn.take());
        let (mut batches, mut outcome) = (Batches::of_runs(&body.layout, runs), Ok(()));
        let (mut plans, mut done) = (Vec::new(), 0);
        loop {
            if done == plans.len() {
                (plans, done) = (batches.take_several(if is_long { OVERLAPPED } else { 1 })?, 0);
            }
            let Some(left @ [(rows, segments), ..]) = plans.get(done..) else {
                return outcome.map(|()| true);
            };
            files.prepare_write(members)?;
            let mut editor = self.edit();
            if editor.body_for_writing()? != *body {
                return Ok(false);
            }
            let overlapped = if is_long { editor.rewrite_overlapped(body, left, fill) } else { 0 };
            done += overlapped.max(1);
            if overlapped == 0 {
                match editor.rewrite(body, rows.clone(), segments, fill) {
                    Err(Error::Io) if editor.has_lost_only_some(body) => {
                        let each = editor.rewrite_each_row(body, rows.clone(), segments, fill);
                        outcome = outcome.and(each);
                    }
                    written => written?,
                }
            }
            let has_staged = editor.has_staged;
            drop(editor);
            if has_staged {
                files.keep_pace(members);
            }
        }
    }

    /// The blocks that share their parity, for a file of `size` bytes that is about to be written.
    pub(crate) fn stripe_blocks(&self, size: u64) -> Result<u64> {
        self.expected_size.store(size, Relaxed);
        let chosen = self.content().body.filter(|body| !body.placeholder);
        let layout = chosen.map_or_else(|| self.prepare_and_edit()?.body_for_writing(), Ok)?.layout;
        Ok(if layout.is_plain() { 1 } else { layout.stripe_blocks() })
    }

    /// Flushes and publishes all that has been written. Calls `on_loss` if writes are gone for good.
    pub(crate) fn publish(&self, on_loss: impl FnOnce(Error)) -> Result {
        // Each of its flushes would have to write out what other streams have added meanwhile.
        let live = self.live.lock();
        let stream = live.content.body.filter(|_| live.pending.len() >= STREAM_CHUNKS);
        drop(live);
        let turn = stream.and_then(|body| self.branches().turn_to_write(body.layout.branches()));
        let _turn = turn.as_ref().map(|turn| turn.take());
        let mut editor = self.edit();
        let published = editor.flush_and_publish();
        editor.take_loss().inspect(|&error| on_loss(error)).map_or(published, Err)
    }

    /// Truncates or extends the file.
    pub(crate) fn set_size(&self, size: u64) -> Result {
        if size > self.content().size {
            self.require_size_fits(size)?;
        }
        self.expected_size.store(size, Relaxed);
        let before = self.content().blocks;
        let outcome = self.prepare_and_edit()?.set_size(size);
        self.files.space.note_given_up(before.saturating_sub(self.content().blocks));
        self.count_growth(&mut self.live.lock());
        outcome
    }

    /// Truncates a file that is `size` bytes long or more, counting what is not yet written to it.
    pub(crate) fn cut_to(&self, size: u64) -> Result {
        let extends = self.content().size < size;
        self.set_size(size)?;
        // Extending keeps what is set aside past the end.
        if extends && self.extent(size.div_ceil(BLOCK_BYTES)..u64::MAX)?.is_some() {
            self.set_size(size)?;
        }
        Ok(())
    }

    /// Turns `bytes` into zeros, and the whole blocks among them into holes.
    pub(crate) fn punch(&self, bytes: Range<u64>) -> Result {
        self.prepare_and_edit()?.punch(bytes)
    }

    /// Sets space aside for `bytes`.
    pub(crate) fn allocate(&self, bytes: Range<u64>, keep_size: bool) -> Result {
        let expected = self.expected_size.load(Relaxed);
        self.try_to_allocate(bytes, keep_size).inspect_err(|_| {
            self.expected_size.store(expected, Relaxed);
            self.count_growth(&mut self.live.lock());
        })
    }

    fn try_to_allocate(&self, bytes: Range<u64>, keep_size: bool) -> Result {
        self.require_size_fits(bytes.end)?;
        let mut editor = self.prepare_and_edit()?;
        self.expected_size.fetch_max(bytes.end, Relaxed);
        let body = editor.body_for_writing()?;
        let blocks = bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES);
        self.admit_pieces(&body, blocks.clone(), 1)?;
        editor.allocate(bytes, keep_size)?;
        let serving = self.files.members.branches.serving();
        self.count_pieces(&body, super::pieces::branches_for(&body.layout, blocks) & serving);
        Ok(())
    }
}
