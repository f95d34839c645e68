// SPDX-License-Identifier: GPL-2.0

//! Copies the blocks that are not in their pieces: those in a stage, and those that a member missed.

use super::update::{Effect, Update};
use super::{EarlyBatch, Editor};
use crate::branch::Requests;
use crate::catalog::tables::Chunks;
use crate::catalog::{ChunkQueue, Table};
use crate::error::{Error, Result};
use crate::format::chunk::{rows_per_chunk, Cell, Place};
use crate::format::items::MAX_ROWS;
use crate::format::paths::BranchFile;
use crate::format::record::{Body, BodyId};
use crate::invariant::{InBounds, OrBug};
use crate::layout::{MemberSet, BLOCK_BYTES};
use crate::set::{BranchId, BranchSet};
use crate::space::Need;
use crate::stripe::{whole_chunk_rows, StripeBatch, Written};
use crate::sys::with_stack;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// The committer leaves a resync alone that has so many chunks pending.
const LONG_RESYNC_CHUNKS: usize = 64;

/// Which blocks to copy, and where to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recopy {
    /// Those in a stage file, to their pieces.
    Destage,
    /// Those that a member missed, to its piece.
    Resync,
    /// Those in a stage file whose piece cannot be written. They go to the stage anew, so that the
    /// file which they were in can be used again.
    Restage,
}

impl Recopy {
    /// The queue that lists such blocks.
    pub(crate) fn queue(self) -> ChunkQueue {
        match self {
            Self::Destage | Self::Restage => ChunkQueue::Staged,
            Self::Resync => ChunkQueue::Missed,
        }
    }
}

fn belongs_in(queue: ChunkQueue) -> impl Fn(Cell) -> bool + Copy {
    move |cell| match queue {
        ChunkQueue::Staged => cell.is_staged(),
        ChunkQueue::Missed => cell.is_missed(),
    }
}

/// What came of copying some chunks.
#[derive(Default)]
pub struct Recopied {
    /// The first chunk that was not looked at.
    pub next_chunk: u64,
    /// The bytes that were written to pieces.
    pub bytes: u64,
    /// A branch that is online refused its blocks.
    pub refused: bool,
    /// Some blocks could not be had, though every member was there.
    pub lost: bool,
}

impl Editor<'_> {
    /// Copies up to `batches` batches from `chunk` on, reading each while the one before is written.
    /// Gives `NotFound` if `body` is not the file's.
    pub(crate) fn recopy(
        &mut self,
        body: BodyId,
        chunk: u64,
        what: Recopy,
        batches: usize,
    ) -> Result<Recopied> {
        self.recopy_with(body, chunk, what, batches, None)
    }

    /// The same for one batch of missed blocks, which may have been read `early`.
    pub(crate) fn resync(
        &mut self,
        body: BodyId,
        chunk: u64,
        early: Option<EarlyBatch>,
    ) -> Result<Recopied> {
        let copied = self.recopy_with(body, chunk, Recopy::Resync, 1, early)?;
        if copied.bytes > 0 && self.file.live.lock().pending.len() >= LONG_RESYNC_CHUNKS {
            self.file.is_resyncing.store(true, Relaxed);
        }
        Ok(copied)
    }

    fn recopy_with(
        &mut self,
        body: BodyId,
        chunk: u64,
        what: Recopy,
        batches: usize,
        mut early: Option<EarlyBatch>,
    ) -> Result<Recopied> {
        with_stack::<8, _>(|| {
            let body = self
                .file
                .content()
                .body
                .filter(|current| current.id == body)
                .ok_or(Error::NotFound)?;
            let (per_chunk, per_batch) =
                (rows_per_chunk(&body.layout), whole_chunk_rows(&body.layout));
            let mut row = chunk
                .checked_mul(per_chunk)
                .filter(|&row| row < MAX_ROWS)
                .ok_or(Error::NotFound)?;

            // A piece's block may be overwritten only once no crash can bring back a cell that wants it.
            if self.has_unpublished_bytes() {
                self.flush_and_publish()?;
            }
            self.publish_if_large()?;
            self.catalog().commit_up_to(self.progress.published_in)?;

            let (mut tally, mut in_flight) = (Recopied::default(), None);
            for batch in 0..batches {
                let is_near_gap = |rows| {
                    let [first, last] = [row, row + rows - 1].map(|row| (body.id, row / per_chunk));
                    self.catalog().has_gap_in(Chunks.between(first, last))
                };
                // A lost page of the catalog must not keep the chunks beside it from being copied.
                if batch > 0 && is_near_gap(per_chunk) {
                    break;
                }
                let rows = if is_near_gap(per_batch) { per_chunk } else { per_batch };
                let next = self.gather_copies(&body, row..row + rows, what, &mut early, &mut tally);
                row += rows;
                self.finish_copies(in_flight.take(), &mut tally)?;
                let Some(mut update) = next? else { break };
                if !update.batch.chosen().is_empty() && what == Recopy::Resync {
                    self.expect_new_pieces();
                }
                let requests = self.start(&mut update, Effect::Copies)?;
                in_flight = Some((update, requests));
            }
            self.finish_copies(in_flight, &mut tally)?;
            Ok(Recopied { next_chunk: row / per_chunk, ..tally })
        })
    }

    /// The members whose blocks can be copied now.
    fn takers(
        &self,
        body: &Body,
        rows: Range<u64>,
        what: Recopy,
        tally: &mut Recopied,
    ) -> Result<MemberSet> {
        let (branches, layout) = (self.branches(), &body.layout);
        let serving = branches.serving() & layout.branches();
        Ok(layout.members_on(match what {
            Recopy::Destage => serving,
            Recopy::Restage => branches.condemning(serving, BranchFile::Piece(body.id)),
            Recopy::Resync => {
                let serving = serving | self.file.blank_takers(body, &rows)?;
                let full = self.accounts().exhausted(serving, Need::Resync);
                let short = self.file.without_inode(body, serving - full)?;
                let missed =
                    || self.file.narrow(body, rows, layout.members_on(short), Cell::is_missed);
                tally.refused |= !full.is_empty() || (!short.is_empty() && missed()?.is_some());
                serving - full - short
            }
        }))
    }

    /// The part of `rows` that has blocks to copy, with those needed, and the members that take them.
    pub(super) fn batch_to_copy(
        &self,
        body: &Body,
        rows: Range<u64>,
        what: Recopy,
        tally: &mut Recopied,
    ) -> Result<Option<(StripeBatch, MemberSet)>> {
        let (takers, is_meant) =
            (self.takers(body, rows.clone(), what, tally)?, belongs_in(what.queue()));
        let Some(rows) = self.file.narrow(body, rows, takers, is_meant)? else { return Ok(None) };
        let mut batch = self.file.load_batch(body, rows)?;
        for offset in 0..batch.rows.count() {
            let (members, order) =
                (batch.rows.members(offset, is_meant)? & takers, batch.order(offset));
            batch.states.at_mut(offset)?.needed =
                members.iter().map(|member| order.column(member)).collect();
        }
        Ok(Some((batch, takers)))
    }

    fn gather_copies(
        &self,
        body: &Body,
        rows: Range<u64>,
        what: Recopy,
        early: &mut Option<EarlyBatch>,
        tally: &mut Recopied,
    ) -> Result<Option<Update>> {
        let Some((mut batch, takers)) = self.batch_to_copy(body, rows, what, tally)? else {
            return Ok(None);
        };
        self.take_over(early, &mut batch);
        let (mut update, is_meant) = (Update::of(batch)?, belongs_in(what.queue()));
        let (batch, branches) = (&mut update.batch, self.branches());
        batch.gather_patiently(branches)?;
        self.note_damage(batch, MemberSet::EMPTY);
        tally.lost |=
            batch.has_loss() && self.members().availability().has_all_members(&body.layout);

        let mut changes = false;
        for offset in 0..batch.rows.count() {
            for member in (batch.rows.members(offset, is_meant)? & takers).iter() {
                let (mut cell, row) = (batch.rows.cell(offset, member)?, batch.rows.number(offset));
                let place = if batch.has_bytes_for(offset, member) {
                    // A drain could not read this block, or one that this parity covers.
                    if body.checksums && cell.is_missed() && cell.is_unchecked() {
                        let order = batch.order(offset);
                        let bytes = batch.column(offset, order, order.column(member))?.or_bug()?;
                        cell =
                            Cell::checked(bytes, self.members().membership.features().checksum());
                    }
                    batch.states.at_mut(offset)?.chosen.insert(member);
                    let is_stranded = what == Recopy::Restage
                        || self.is_stuck(body, row, member, cell.at(Place::Piece));
                    let stage = || branches.take_stage_blocks(body.layout.branch(member), 1);
                    let staged = is_stranded.then(stage).transpose()?;
                    staged.map_or(Place::Piece, |(half, number)| Place::Staged(half, number))
                } else if batch.states.at(offset)?.rotten.contains(member) {
                    // The staged copy is worthless, and must not hold its stage file for ever.
                    Place::Missed
                } else {
                    continue;
                };
                batch.rows.set(offset, member, cell.at(place))?;
                changes = true;
            }
        }
        Ok(changes.then_some(update))
    }

    fn finish_copies(
        &mut self,
        in_flight: Option<(Update, Requests<Written>)>,
        tally: &mut Recopied,
    ) -> Result {
        let Some((mut update, requests)) = in_flight else { return Ok(()) };
        let taken = self.finish(&mut update, Effect::Copies, requests)?;
        for (offset, state) in update.batch.states.iter().enumerate() {
            let staged = update.batch.rows.members(offset, Cell::is_staged)?;
            tally.bytes += ((state.chosen & taken) - staged).len() as u64 * BLOCK_BYTES;
        }
        tally.refused |= taken != update.batch.chosen();
        Ok(())
    }

    /// Whether the catalog is sure to have no block of `chunk` on `branch` that belongs in `queue`.
    pub(crate) fn has_none_in(
        &self,
        queue: ChunkQueue,
        chunk: u64,
        branch: BranchId,
    ) -> Result<bool> {
        let Some(body) = self.file.content().body.filter(|_| self.is_published()) else {
            return Ok(false);
        };
        let (per_chunk, member) =
            (rows_per_chunk(&body.layout), body.layout.members_on(BranchSet::of(branch)));
        let rows = chunk * per_chunk..(chunk + 1) * per_chunk;
        Ok(self.file.narrow(&body, rows, member, belongs_in(queue))?.is_none())
    }
}
