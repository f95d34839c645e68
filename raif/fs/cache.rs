// SPDX-License-Identifier: GPL-2.0

//! Reading into the page cache, and dirtying it.

use super::blocks::{self, BLOCK};
use super::{writeback, Inode, Raif};
use crate::error::Error;
use crate::set::BranchId;
use crate::vfs::cache::Operations;
use crate::vfs::folio::{LockedFolio, Reading};
use crate::vfs::work::Ticket;
use crate::vfs::writeback::Writeback;
use core::ops::Range;
use kernel::error::Result;
use kernel::time::{delay::fsleep, Delta};

/// How often a full volume is synced for the sake of one write or fallocate.
const ATTEMPTS_AT_ROOM: u32 = 3;

const WAIT_FOR_MEMORY: Delta = Delta::from_millis(20);

/// How often a read may change lanes. Busy branches could pass it round for ever.
const LANE_CHANGES: u32 = 3;

fn bytes_of(block: u64) -> Range<u64> {
    block.saturating_mul(BLOCK)..block.saturating_add(1).saturating_mul(BLOCK)
}

/// A folio that misses a block stays out of date, and that is how its readers get EIO or SIGBUS.
/// They cannot be told of another error, so this waits for memory.
fn read(reading: Reading<Raif>) {
    let node = &reading.inode().state().node;
    let fill = &mut |block, data: Option<&[u8]>| reading.fill(bytes_of(block), data);
    while node.read(blocks::covering(reading.bytes()), fill) == Err(Error::NoMemory) {
        fsleep(WAIT_FOR_MEMORY);
    }
}

/// Reads on this worker, which is in the `lane` of that branch or else shared, unless the read would
/// only wait for another branch. Then it goes to wait in that one's lane.
fn read_in_turn(reading: Reading<Raif>, lane: Option<BranchId>, changes: u32) {
    let inode = reading.inode();
    let (volume, wanted) = (inode.mount().volume(), blocks::covering(reading.bytes()));
    let body = inode.state().node.file().ok().and_then(|file| file.content().body);
    let bottleneck = body
        .and_then(|body| volume.branches.bottleneck(&body.layout, wanted, volume.balances()))
        .filter(|&id| Some(id) != lane && changes < LANE_CHANGES);
    let lanes = bottleneck.and_then(|id| volume.branches.lanes(id));
    match lanes.and_then(|lanes| Some((lanes, Ticket::new().ok()?))) {
        Some((lanes, ticket)) => {
            ticket.start(&lanes.readers, move || read_in_turn(reading, bottleneck, changes + 1));
        }
        None => read(reading),
    }
}

/// Fills the folio but for `written`, reading only the blocks that keep some of their bytes.
fn fill_around(inode: &Inode, folio: &LockedFolio, written: &Range<u64>) -> Result {
    let (whole, size, mut unread) = (folio.bytes(), inode.size(), 0);
    for gap in [whole.start..written.start, written.end..whole.end] {
        let kept = blocks::covering(gap.start..gap.end.min(size));
        let wanted = kept.start.max(unread)..kept.end;
        if !wanted.is_empty() {
            unread = wanted.end;
            inode.state().node.read(wanted, &mut |block, data| match data {
                Some(data) => folio.write(bytes_of(block).start, data),
                None => folio.zero(bytes_of(block)),
            })?;
        }
        folio.zero(gap.start.max(size)..gap.end);
    }
    Ok(())
}

pub(super) fn release(inode: &Inode, mask: u64) {
    if mask != 0 {
        inode.state().node.release(blocks::count(mask));
    }
}

impl Operations for Raif {
    const MAX_FOLIO_SIZE: usize = blocks::MAX_FOLIO_SIZE;

    /// On a worker, so that readers can be killed and readahead overlaps with reading.
    fn read_folios(reading: Reading<Self>) -> Result {
        let workers = reading.inode().mount().workers.clone();
        workers.spawn(|| read_in_turn(reading, None, 0)).map(drop)
    }

    fn begin_write(inode: &Inode, folio: &LockedFolio, bytes: Range<u64>) -> Result {
        inode.mount().require_running()?;
        if !folio.is_uptodate() {
            fill_around(inode, folio, &bytes)?;
        }
        match blocks::mask(folio, bytes.clone()) & !folio.word() {
            0 => Ok(()),
            clean => {
                Ok(inode.state().node.reserve(blocks::covering(bytes), blocks::count(clean))?)
            }
        }
    }

    fn end_write(inode: &Inode, folio: &LockedFolio, bytes: Range<u64>, reached: u64) -> u64 {
        let dirty = folio.word() | blocks::mask(folio, bytes.start..reached);
        release(inode, blocks::mask(folio, bytes) & !dirty);
        dirty
    }

    /// Reservations are generous, and deleted files are freed only once that is durable.
    fn make_room(inode: &Inode, attempt: u32) -> bool {
        attempt < ATTEMPTS_AT_ROOM && {
            inode.flush_filesystem();
            inode.mount().volume().reclaim_space().is_ok()
        }
    }

    fn discard(inode: &Inode, word: u64) {
        release(inode, word);
    }

    fn write_folios<'a>(inode: &'a Inode, pass: &mut Writeback<'a, Self>) -> Result {
        writeback::write_folios(inode, pass)
    }
}
