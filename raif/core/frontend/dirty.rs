// SPDX-License-Identifier: GPL-2.0

//! Dirtying the page cache: what a write must first read, and the space that it must reserve.

use super::blocks::{self, bytes_of};
use super::{Inode, LockedFolio, PageCache};
use crate::error::{Error, Result};
use core::ops::Range;

/// How often a full volume is synced for the sake of one write or fallocate.
const RECLAIM_ATTEMPTS: u32 = 3;
/// How often a file then moves. Other writers may have filled its new branches meanwhile.
const MOST_MOVES: u32 = 2;

/// Fills the folio but for `written`, reading only the blocks that keep some of their bytes.
fn fill_around(file: &impl PageCache, folio: &impl LockedFolio, written: &Range<u64>) -> Result {
    let (whole, size, mut unread) = (folio.bytes(), file.size(), 0);
    for gap in [whole.start..written.start, written.end..whole.end] {
        let kept = blocks::covering(gap.start..gap.end.min(size));
        let wanted = kept.start.max(unread)..kept.end;
        if !wanted.is_empty() {
            unread = wanted.end;
            file.state().node.read(wanted, &mut |block, data| match data {
                Some(data) => folio.write(bytes_of(block).start, data),
                None => folio.zero(bytes_of(block)),
            })?;
        }
        folio.zero(gap.start.max(size)..gap.end);
    }
    Ok(())
}

/// Gets ready for `bytes` of the folio to change. If it is not up to date, this fills the rest.
#[inline]
pub fn begin_write(file: &impl PageCache, folio: &impl LockedFolio, bytes: Range<u64>) -> Result {
    file.mount().require_running()?;
    if !folio.is_uptodate() {
        fill_around(file, folio, &bytes)?;
    }
    match blocks::mask(folio, bytes.clone()) & !folio.word() {
        0 => Ok(()),
        clean => file.state().node.reserve(blocks::covering(bytes), blocks::count(clean)),
    }
}

/// Follows each successful [`begin_write`], once `bytes` have changed up to `reached`. Returns the
/// folio's new word.
#[inline]
pub fn end_write(
    file: &impl Inode,
    folio: &impl LockedFolio,
    bytes: Range<u64>,
    reached: u64,
) -> u64 {
    let dirty = folio.word() | blocks::mask(folio, bytes.start..reached);
    discard(file, blocks::mask(folio, bytes) & !dirty);
    dirty
}

/// Ends the reservations of `word`. To be called for a folio that goes without being written.
#[inline]
pub fn discard(file: &impl Inode, word: u64) {
    if word != 0 {
        file.state().node.release(blocks::count(word));
    }
}

/// Runs `operation`, which dirties one folio, and again for as long as it gives `no_space` and there
/// is hope. Reservations are generous, deleted files are freed only once that is durable, and the
/// file's rule may have branches with more room than its own.
///
/// No folio may be locked between the attempts.
#[inline]
pub fn reclaim_space_for<T, E: PartialEq>(
    file: &impl PageCache,
    no_space: E,
    operation: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    find_space_for(file, 0..0, no_space, operation)
}

/// The same for an operation that sets `bytes` aside.
#[inline]
pub(super) fn find_space_for<T, E: PartialEq>(
    file: &impl PageCache,
    bytes: Range<u64>,
    no_space: E,
    mut operation: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    let mut failures = 0;
    loop {
        match operation() {
            Err(error) if error == no_space && find_space(file, bytes.clone(), failures) => {}
            outcome => return outcome,
        }
        failures += 1;
    }
}

/// Runs a change that makes the catalog grow. Dirty data has been promised more than it will take,
/// so that is written before an ENOSPC is final. No folio may be locked.
#[inline]
pub(super) fn with_room<T>(
    inode: &impl PageCache,
    mut change: impl FnMut() -> Result<T>,
) -> Result<T> {
    let may_gain = || inode.mount().volume().may_promises_crowd_names();
    for _ in 0..RECLAIM_ATTEMPTS {
        match change() {
            Err(Error::NoSpace) if may_gain() && write_out(inode) => {}
            outcome => return outcome,
        }
    }
    change()
}

/// Ends the volume's reservations and frees what it can. Says whether that worked.
#[cold]
fn write_out(inode: &impl PageCache) -> bool {
    inode.flush_filesystem();
    inode.mount().volume().reclaim_space().is_ok()
}

/// Says whether another attempt is worth making.
#[cold]
fn find_space(file: &impl PageCache, bytes: Range<u64>, earlier_failures: u32) -> bool {
    const ROUND: u32 = RECLAIM_ATTEMPTS + 1;
    if earlier_failures % ROUND < RECLAIM_ATTEMPTS {
        return write_out(file);
    }
    earlier_failures / ROUND < MOST_MOVES
        && file.state().node.move_to_fit(bytes, &|| !file.is_caller_dying()) == Ok(true)
}
