// SPDX-License-Identifier: GPL-2.0

//! Starts to write a large file while its program is still writing, so that both work at once.

use super::blocks::{self, BLOCK};
use super::writeback::{full_batch, has_stalled_member, Batch};
use super::{Folio, PageCache, Pass};
use crate::sys::Ticket;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

/// Less is left to the flusher, since it may well be deleted or overwritten first.
const LEAST_BLOCKS: u64 = (16 << 20) / BLOCK;

/// Keeps a file's writeback in order. Batches that overtook each other would scatter its pieces.
#[derive(Default)]
pub(super) struct Behind {
    /// Where the last write ended.
    written_to: AtomicU64,
    /// The ordinary passes that are running.
    pub(super) passes: AtomicU32,
    pub(super) has_worker: AtomicBool,
}

/// Follows a write of `bytes`, and gives the bytes for which [`write_behind`] is now due, if any.
#[inline]
pub fn due_behind(file: &impl PageCache, bytes: Range<u64>) -> Option<Range<u64>> {
    const STEP: u64 = 1 << 20;
    let behind = &file.state().behind;
    let follows = behind.written_to.load(Relaxed) == bytes.start;
    behind.written_to.store(bytes.end, Relaxed);
    (follows && bytes.start / STEP != bytes.end / STEP).then(|| whole_stripes(file, bytes.end))?
}

fn whole_stripes(file: &impl PageCache, end: u64) -> Option<Range<u64>> {
    let (node, behind) = (&file.state().node, &file.state().behind);
    let is_idle = !behind.has_worker.load(SeqCst) && behind.passes.load(SeqCst) == 0;
    if !is_idle || node.reserved() < LEAST_BLOCKS || node.awaits_size(file.size()) {
        return None;
    }
    let stripe = node.stripe_blocks(file.size()).ok()?.max(1) * BLOCK;
    (end >= stripe && !has_stalled_member(file)).then(|| 0..end - end % stripe)
}

/// Leaves the dirty blocks of `bytes` to a worker. `pass` gives their folios.
pub fn write_behind(file: &impl PageCache, bytes: Range<u64>, pass: &mut impl Pass) {
    let (Ok(stripe), Ok(ticket)) = (file.state().node.stripe_blocks(file.size()), Ticket::new())
    else {
        return;
    };
    if file.state().behind.has_worker.swap(true, SeqCst) {
        return;
    }
    let (mut batch, mut limit) = (Batch::behind_writer(), bytes.end / BLOCK);
    let full = full_batch(file).max(LEAST_BLOCKS);
    while let Some(folio) = pass.next() {
        let end = blocks::covering(folio.bytes()).end;
        if batch.take(folio, limit) != Ok(true) {
            break;
        }
        if batch.blocks >= full {
            limit = limit.min(end.next_multiple_of(stripe.max(1)));
        }
    }
    if batch.blocks == 0 {
        file.state().behind.has_worker.store(false, SeqCst);
        return;
    }
    // Dropping it writes it.
    let _unobserved = ticket.start(&file.mount().workers, move || drop(batch));
}
