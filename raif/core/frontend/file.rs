// SPDX-License-Identifier: GPL-2.0

//! Syncing and closing a file, and finding its data and holes.

use super::blocks::{self, BLOCK};
use super::cache::WHOLE_FILE;
use super::{Inode, PageCache};
use crate::error::Result;
use crate::volume::Seek;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// Consecutive bytes that take space.
#[derive(Debug, PartialEq, Eq)]
pub struct Extent {
    /// Their offsets in the file.
    pub bytes: Range<u64>,
    /// They hold data, as opposed to being set aside.
    pub is_written: bool,
    /// No later byte takes space.
    pub is_last: bool,
}

/// Makes the file durable, as far as it has been written back.
pub fn sync_file(file: &impl PageCache) -> Result {
    file.mount().require_running()?;
    // Everyone who has the file open is to learn of a loss.
    file.state().node.sync_and_tell(|error| file.report_lost_write(error))
}

/// To be called when a file that was open for writing is closed.
#[inline]
pub fn close_written(file: &impl PageCache) {
    if file.state().flush_at_close.swap(false, Relaxed) {
        file.flush();
    }
}

/// The offset of the next data or hole from `from` on, or `None` where lseek(2) gives ENXIO. The
/// caller holds the file's lock.
pub fn seek(file: &impl PageCache, from: u64, what: Seek) -> Result<Option<u64>> {
    let size = file.size();
    if from >= size {
        return Ok(None);
    }
    file.write_back(from..WHOLE_FILE.end)?;
    let block = file.state().node.seek(from / BLOCK, what)?;
    let found = block.map(|block| block.saturating_mul(BLOCK).max(from));
    Ok(found.filter(|&found| found < size).or((what == Seek::Hole).then_some(size)))
}

/// The first extent that has any of `bytes`, which have been written back.
pub fn extent(file: &impl Inode, bytes: Range<u64>) -> Result<Option<Extent>> {
    Ok(file.state().node.extent(blocks::covering(bytes))?.map(|found| Extent {
        bytes: found.blocks.start * BLOCK..found.blocks.end * BLOCK,
        is_written: found.is_written,
        is_last: found.is_last,
    }))
}
