// SPDX-License-Identifier: GPL-2.0

//! Handing dirty blocks to the core in whole stripes, so that it need not read to make parity.

use super::blocks::{self, BLOCK};
use super::cache::release;
use super::{Inode, Raif};
use crate::branch::SECOND;
use crate::error::{Error, Result};
use crate::sys::Vec;
use crate::vfs::work::Ticket;
use crate::vfs::writeback::{DirtyFolio, Writeback, WritingFolio};
use crate::volume::Source;
use core::ops::Range;

/// A batch is written at the first stripe boundary after it has this many blocks.
const BATCH_BLOCKS: u64 = (8 << 20) / BLOCK;

/// A folio under writeback, with masks of the blocks that are still to be written.
struct Taken {
    folio: WritingFolio<Raif>,
    dirty: u64,
    /// Those that have space reserved. A folio can be dirtied where reserving is impossible.
    reserved: u64,
}

/// Part of a batch, as the core sees it.
struct Slice<'a> {
    folios: &'a [Taken],
    runs: Vec<Range<u64>>,
}

impl Source for Slice<'_> {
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
struct Batch {
    folios: Vec<Taken>,
    blocks: u64,
    outcome: Result,
}

impl Batch {
    /// Takes the folio's dirty blocks before `limit`, and returns whether that was all of them.
    fn take(&mut self, folio: DirtyFolio<'_, Raif>, limit: u64) -> Result<bool> {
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

    fn hand_over(&self, inode: &Inode, end: u64) -> Result {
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
        let mut left = 0;
        self.folios.retain(|taken| {
            let (inode, done) = (taken.folio.inode(), blocks::before(&taken.folio, end));
            match outcome {
                Err(Error::NoMemory) if taken.dirty & done != 0 => taken.folio.redirty(),
                Err(Error::NoMemory) | Ok(()) => {}
                Err(error) => inode.report_lost_write(error.into()),
            }
            release(inode, taken.reserved & done);
            (taken.dirty, taken.reserved) = (taken.dirty & !done, taken.reserved & !done);
            left += blocks::count(taken.dirty);
            taken.dirty != 0
        });
        self.blocks = left;
        self.outcome = self.outcome.and(outcome);
    }

    /// The same, but the kernel's one flusher does not wait for a branch that has stalled, since all
    /// other files would wait too. It gets `None`, and leaves the whole batch to a worker.
    fn send_before(mut self, end: u64, inode: &Inode, is_background: bool) -> Option<Self> {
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

impl Drop for Batch {
    fn drop(&mut self) {
        self.write_before(u64::MAX);
    }
}

fn has_stalled_member(inode: &Inode) -> bool {
    let body = inode.state().node.file().ok().and_then(|file| file.content().body);
    let branches = &inode.mount().volume().branches;
    body.is_some_and(|body| !branches.stalled(body.layout.branches()).is_empty())
}

pub(super) fn write_folios<'a>(
    inode: &'a Inode,
    pass: &mut Writeback<'a, Raif>,
) -> kernel::error::Result {
    let stripe = match inode.state().node.stripe_blocks(inode.size()) {
        Err(Error::NoMemory) => return Err(Error::NoMemory.into()),
        // The write will fail too, and must be tried, or the folios would stay dirty for ever.
        stripe => stripe.unwrap_or(1).max(1),
    };
    let is_background = pass.is_background();
    if is_background && has_stalled_member(inode) {
        return Ok(());
    }
    let mut batch = Batch { folios: Vec::new(), blocks: 0, outcome: Ok(()) };
    // Once the pass has done its share, the end of the stripe that it is in.
    let mut limit = u64::MAX;
    while let Some(folio) = pass.next() {
        let Range { start, end } = blocks::covering(folio.bytes());
        let whole = if start < limit {
            batch.take(folio, limit)
        } else {
            drop(folio);
            Ok(false)
        };
        if whole != Ok(true) {
            batch.outcome = batch.outcome.and(whole.map(drop));
            pass.resume_at(start * BLOCK);
            break;
        }
        if pass.may_stop() {
            limit = limit.min(end.next_multiple_of(stripe));
        }
        let boundary = end - end % stripe;
        if batch.blocks >= BATCH_BLOCKS && batch.starts_before(boundary) {
            let Some(rest) = batch.send_before(boundary, inode, is_background) else {
                pass.resume_at(end * BLOCK);
                return Ok(());
            };
            batch = rest;
        }
    }
    Ok(batch.send_before(u64::MAX, inode, is_background).map_or(Ok(()), |batch| batch.outcome)?)
}
