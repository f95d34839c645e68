// SPDX-License-Identifier: GPL-2.0

//! Handing dirty blocks to the volume in whole stripes, so that it need not read to make parity.

use super::blocks::{self, BLOCK};
use super::{discard, Folio, Inode, PageCache};
use crate::branch::SECOND;
use crate::error::{Error, Result};
use crate::sys::{Ticket, Vec};
use crate::volume::Source;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

/// Bounds on the blocks of a full batch.
const BATCH_BLOCKS: u64 = (8 << 20) / BLOCK;
const MOST_BATCH_BLOCKS: u64 = (128 << 20) / BLOCK;

/// One pass over a file's dirty folios.
pub trait Pass {
    /// What it gives.
    type Folio: DirtyFolio;

    /// The next dirty folio, in ascending order.
    fn next(&mut self) -> Option<Self::Folio>;
    /// Whether the pass has done what was asked, and may leave the rest dirty.
    fn may_stop(&self) -> bool;
    /// Whether this is the one flusher that serves all files in turn, and nobody has asked for this
    /// file. It may be left dirty.
    fn is_background(&self) -> bool;
    /// Has the next background pass start at `position`.
    fn resume_at(&mut self, position: u64);
}

/// A locked folio that is due to be written. Dropping it leaves it dirty.
pub trait DirtyFolio: Folio {
    /// What it becomes.
    type Writing: WritingFolio;

    /// See [`LockedFolio::word`](super::LockedFolio::word).
    fn word(&self) -> u64;
    /// Whether it may have changed where its word does not say.
    fn is_dirty_anywhere(&self) -> bool;
    /// Puts it under writeback and unlocks it. Unless `word` is 0, it stays dirty with that word.
    fn start_writing(self, word: u64) -> Self::Writing;
}

/// A folio that is under writeback until this is dropped.
pub trait WritingFolio: Folio + Send + 'static {
    /// Its file.
    fn inode(&self) -> &impl PageCache;
    /// Fills `into` from `position` in the file.
    fn read(&self, position: u64, into: &mut [u8]);
    /// Has all of it written again later.
    fn redirty(&self);
}

/// A folio under writeback, with masks of the blocks that are still to be written.
struct Taken<F> {
    folio: F,
    dirty: u64,
    /// Those that have space reserved. A folio can be dirtied where reserving is impossible.
    reserved: u64,
}

/// Part of a batch, as the volume sees it.
struct Slice<'a, F> {
    folios: &'a [Taken<F>],
    runs: Vec<Range<u64>>,
}

impl<F: WritingFolio> Source for Slice<'_, F> {
    fn runs(&self) -> &[Range<u64>] {
        &self.runs
    }

    fn copy(&self, block: u64, into: &mut [u8]) {
        let position = block.saturating_mul(BLOCK);
        let index = self.folios.partition_point(|taken| taken.folio.bytes().end <= position);
        if let Some(taken) = self.folios.get(index) {
            taken.folio.read(position, into);
        }
    }
}

/// Folios of one file in ascending order, none of them locked. Dropping it writes what is left.
pub(super) struct Batch<F: WritingFolio> {
    folios: Vec<Taken<F>>,
    pub(super) blocks: u64,
    outcome: Result,
    /// It is that of the file's [worker](super::write_behind::Behind).
    is_behind: bool,
}

impl<F: WritingFolio> Batch<F> {
    fn new() -> Self {
        Self { folios: Vec::new(), blocks: 0, outcome: Ok(()), is_behind: false }
    }

    pub(super) fn behind_writer() -> Self {
        let mut batch = Self::new();
        batch.is_behind = true;
        batch
    }

    /// Takes the folio's dirty blocks before `limit`, and returns whether that was all of them.
    pub(super) fn take(&mut self, folio: impl DirtyFolio<Writing = F>, limit: u64) -> Result<bool> {
        if blocks::covering(folio.bytes()).start >= limit {
            return Ok(false);
        }
        self.folios.reserve(1)?;
        let (word, all) = (folio.word(), blocks::before(&folio, u64::MAX));
        let (dirty, left) = match folio.is_dirty_anywhere() {
            true => (all, 0),
            false => (word & blocks::before(&folio, limit), word & !blocks::before(&folio, limit)),
        };
        self.blocks += blocks::count(dirty);
        self.folios.push(Taken {
            folio: folio.start_writing(left),
            dirty,
            reserved: word & dirty,
        })?;
        Ok(left == 0)
    }

    fn hand_over(&self, inode: &impl PageCache, end: u64) -> Result {
        // Read only now that the folios are under writeback, which a change of size waits for.
        let size = inode.size();
        let end = end.min(size.div_ceil(BLOCK));
        let mut runs = Vec::<Range<u64>>::new();
        for Taken { folio, dirty, .. } in self.folios.iter() {
            for run in blocks::runs(folio, dirty & blocks::before(folio, end)) {
                match runs.last_mut() {
                    Some(last) if last.end == run.start => last.end = run.end,
                    _ => runs.push(run)?,
                }
            }
        }
        if runs.is_empty() {
            return Ok(());
        }
        inode.state().node.write(&Slice { folios: &self.folios, runs }, size)
    }

    /// Writes the blocks before `end`, and ends the writeback of the folios that have no others.
    fn write_before(&mut self, end: u64) {
        let Some(inode) = self.folios.first().map(|taken| taken.folio.inode()) else { return };
        let outcome = self.hand_over(inode, end);
        inode.state().note_usage();
        if let Some(error) = outcome.err().filter(|&error| error != Error::NoMemory) {
            inode.state().node.report_lost_writes(error);
        }
        // Not later, since the inode may go with the last folio.
        if self.is_behind {
            inode.state().behind.has_worker.store(false, SeqCst);
        }
        let mut left = 0;
        self.folios.retain(|taken| {
            let (inode, done) = (taken.folio.inode(), blocks::before(&taken.folio, end));
            match outcome {
                Err(Error::NoMemory) if taken.dirty & done != 0 => taken.folio.redirty(),
                Err(Error::NoMemory) | Ok(()) => {}
                Err(error) => inode.report_lost_write(error),
            }
            discard(inode, taken.reserved & done);
            (taken.dirty, taken.reserved) = (taken.dirty & !done, taken.reserved & !done);
            left += blocks::count(taken.dirty);
            taken.dirty != 0
        });
        self.blocks = left;
        self.outcome = self.outcome.and(outcome);
    }

    /// The same, but the one flusher does not wait for a branch that has stalled, since all
    /// other files would wait too. It gets `None`, and leaves the whole batch to a worker.
    fn send_before(
        mut self,
        end: u64,
        inode: &impl PageCache,
        is_background: bool,
    ) -> Option<Self> {
        let needs_worker = is_background && !self.folios.is_empty();
        let Some(ticket) = needs_worker.then(Ticket::new).and_then(Result::ok) else {
            self.write_before(end);
            return Some(self);
        };
        let mut task = ticket.start(&inode.mount().workers, move || {
            self.write_before(end);
            self
        });
        let branches = &inode.mount().volume().branches;
        loop {
            match task.wait(SECOND) {
                None if branches.stalled(branches.readable()).is_empty() => {}
                batch => return batch,
            }
        }
    }

    fn starts_before(&self, block: u64) -> bool {
        let first = self.folios.first();
        first.is_some_and(|taken| taken.dirty & blocks::before(&taken.folio, block) != 0)
    }
}

impl<F: WritingFolio> Drop for Batch<F> {
    fn drop(&mut self) {
        self.write_before(u64::MAX);
    }
}

/// A batch is written at the first stripe boundary after it has this many blocks.
pub(super) fn full_batch(inode: &impl Inode) -> u64 {
    let branches = &inode.mount().volume().branches;
    let turn = |layout| Some(branches.blocks_per_seek(&layout)? * layout.data_columns() as u64);
    inode.state().layout().and_then(turn).map_or(BATCH_BLOCKS, |it| it.min(MOST_BATCH_BLOCKS))
}

pub(super) fn has_stalled_member(inode: &impl Inode) -> bool {
    let branches = &inode.mount().volume().branches;
    inode.state().layout().is_some_and(|layout| !branches.stalled(layout.branches()).is_empty())
}

/// Writes the folios that `pass` gives. What fails for lack of memory stays dirty, and any other
/// failure is [reported](PageCache::report_lost_write).
pub fn write_folios(inode: &impl PageCache, pass: &mut impl Pass) -> Result {
    let behind = &inode.state().behind;
    if behind.has_worker.load(SeqCst) {
        if pass.is_background() {
            return Ok(());
        }
        inode.wait_for_writeback();
    }
    behind.passes.fetch_add(1, SeqCst);
    let outcome = write_in_batches(inode, pass);
    behind.passes.fetch_sub(1, SeqCst);
    outcome
}

fn write_in_batches(inode: &impl PageCache, pass: &mut impl Pass) -> Result {
    let stripe = match inode.state().node.stripe_blocks(inode.size()) {
        Err(Error::NoMemory) => return Err(Error::NoMemory),
        // The write will fail too, and must be tried, or the folios would stay dirty for ever.
        stripe => stripe.unwrap_or(1).max(1),
    };
    let is_background = pass.is_background();
    if is_background && has_stalled_member(inode) {
        return Ok(());
    }
    let (mut batch, mut full) = (Batch::new(), BATCH_BLOCKS);
    // Once the pass has done its share, the end of the stripe that it is in.
    let mut limit = u64::MAX;
    while let Some(folio) = pass.next() {
        let Range { start, end } = blocks::covering(folio.bytes());
        let whole = batch.take(folio, limit);
        if whole != Ok(true) {
            batch.outcome = batch.outcome.and(whole.map(drop));
            pass.resume_at(start * BLOCK);
            break;
        }
        if pass.may_stop() {
            limit = limit.min(end.next_multiple_of(stripe));
        }
        let boundary = end - end % stripe;
        // Most files never get this far, and need not ask their branches.
        if batch.blocks >= full {
            full = full_batch(inode);
        }
        if batch.blocks >= full && batch.starts_before(boundary) {
            let Some(rest) = batch.send_before(boundary, inode, is_background) else {
                pass.resume_at(end * BLOCK);
                return Ok(());
            };
            batch = rest;
        }
    }
    batch.send_before(u64::MAX, inode, is_background).map_or(Ok(()), |batch| batch.outcome)
}
