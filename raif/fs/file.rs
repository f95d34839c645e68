// SPDX-License-Identifier: GPL-2.0

//! What open files and directories can do besides reading and writing.

use super::blocks::{self, BLOCK};
use super::{control, Inode, Locked, Raif};
use crate::vfs::cache::{self, WHOLE_FILE};
use crate::vfs::errno::{EINTR, ENOSPC, ENOTTY};
use crate::vfs::extents::Extent;
use crate::vfs::file::{Allocation, Operations, Seek, Shift};
use crate::vfs::listing::Listing;
use crate::vfs::world::caller_is_dying;
use crate::volume;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use kernel::error::Result;
use kernel::uaccess::UserPtr;

fn change_allocation(inode: &Locked<'_>, request: &Allocation) -> Result {
    let &Allocation { ref bytes, punch, allocate, keep_size } = request;
    let (node, cache) = (&inode.state().node, inode.hold_cache());
    if punch {
        inode.write_back(bytes.clone())?;
        cache.remove(bytes.clone());
        // The cache has zeros at the edges of the range, which the branches may lack.
        node.punch(bytes.clone()).inspect_err(|_| cache.forget(bytes.clone()))?;
    }
    if allocate {
        node.allocate(bytes.clone(), keep_size)?;
        if !keep_size && bytes.end > inode.size() {
            cache.set_size(bytes.end);
        }
    }
    Ok(())
}

impl Operations for Raif {
    fn list(directory: &Inode, listing: &mut Listing) -> Result {
        let mut from = listing.resume_at();
        loop {
            let batch = directory.state().node.list(from)?;
            let Some(last) = batch.last() else { break };
            from = last.cookie.saturating_add(1);
            if !batch
                .iter()
                .all(|entry| listing.add(entry.cookie, &entry.name, entry.id.0, entry.kind))
            {
                return Ok(());
            }
            listing.step_past_last();
        }
        listing.finish();
        Ok(())
    }

    fn sync_file(inode: &Inode) -> Result {
        inode.mount().require_running()?;
        // Everyone who has the file open is to learn of a loss.
        Ok(inode.state().node.sync_and_tell(|error| inode.report_lost_write(error.into()))?)
    }

    #[inline]
    fn check_usable(inode: &Inode) -> Result {
        inode.mount().require_running()
    }

    fn opened(inode: &Inode) {
        inode.state().node.note_open();
    }

    fn close_written(inode: &Inode) {
        if inode.state().flush_at_close.swap(false, Relaxed) {
            inode.flush();
        }
    }

    fn seek(inode: &Inode, from: u64, seek: Seek) -> Result<Option<u64>> {
        inode.write_back(from..WHOLE_FILE.end)?;
        let seek = match seek {
            Seek::Data => volume::Seek::Data,
            Seek::Hole => volume::Seek::Hole,
        };
        let block = inode.state().node.seek(from / BLOCK, seek)?;
        Ok(block.map(|block| block.saturating_mul(BLOCK).max(from)))
    }

    fn extent(inode: &Inode, bytes: Range<u64>) -> Result<Option<Extent>> {
        Ok(inode.state().node.extent(blocks::covering(bytes))?.map(|found| Extent {
            bytes: found.blocks.start * BLOCK..found.blocks.end * BLOCK,
            is_written: found.is_written,
            is_last: found.is_last,
        }))
    }

    fn fallocate(inode: &Locked<'_>, request: Allocation) -> Result {
        let (mut outcome, mut attempt) = (change_allocation(inode, &request), 0);
        while outcome == Err(ENOSPC) && <Self as cache::Operations>::make_room(inode, attempt) {
            (outcome, attempt) = (change_allocation(inode, &request), attempt + 1);
        }
        inode.state().note_usage();
        outcome
    }

    fn shift(inode: &Locked<'_>, Shift { from, to, size }: Shift) -> Result {
        let (state, cache) = (inode.state(), inode.hold_cache());
        inode.write_back(WHOLE_FILE)?;
        let shift = volume::Shift { from: from / BLOCK, to: to / BLOCK, size };
        if !state.node.shift(shift, &|| !caller_is_dying())? {
            return Err(EINTR);
        }
        // Nothing is dirty, and unlike forgetting this cannot leave a folio behind.
        cache.remove(0..volume::MAX_FILE_SIZE);
        cache.set_size(size);
        state.note_usage();
        Ok(())
    }

    fn ioctl(inode: &Inode, command: u32, argument: UserPtr) -> Result<usize> {
        match command {
            crate::control::IOCTL => control::serve(inode, argument),
            _ => Err(ENOTTY),
        }
    }
}
