// SPDX-License-Identifier: GPL-2.0

//! What open files can do.

use super::attributes::note_modified;
use crate::cache::WHOLE_FILE;
use crate::caller::Caller;
use crate::errno::{require, Result, EFBIG, ENOSPC, ENXIO, EPERM};
use crate::inode::Inode;
use crate::options::AccessTimes;
use fuser::{FallocateFlags, FopenFlags, OpenAccMode, OpenFlags, Whence, WriteFlags};
use raif_core::frontend::{self, flags, Allocation, PageCache};
use raif_core::volume::{Seek, MAX_FILE_SIZE};
use std::sync::atomic::Ordering::Relaxed;

fn is_for_writing(how: OpenFlags) -> bool {
    how.acc_mode() != OpenAccMode::O_RDONLY
}

/// Says how the kernel is to treat the open file. [`release`] comes at its end.
pub(crate) fn open(inode: &Inode, how: OpenFlags) -> Result<FopenFlags> {
    inode.server.mount.require_running()?;
    if is_for_writing(how) {
        inode.require_mutable()?;
        require(how.0 & libc::O_APPEND != 0 || !inode.has_flag(flags::APPEND), EPERM)?;
        inode.writers.fetch_add(1, Relaxed);
        inode.mappers.fetch_add((how.acc_mode() == OpenAccMode::O_RDWR).into(), Relaxed);
    }
    if how.0 & libc::O_NOATIME == 0 {
        inode.node().note_open();
    }
    // Only a read that reaches the server can move the access time.
    Ok(match inode.server.habits().access_times {
        AccessTimes::Strict => FopenFlags::FOPEN_NOFLUSH,
        _ => FopenFlags::FOPEN_NOFLUSH | FopenFlags::FOPEN_KEEP_CACHE,
    })
}

pub(crate) fn release(inode: &Inode, how: OpenFlags) {
    if is_for_writing(how) {
        inode.mappers.fetch_sub((how.acc_mode() == OpenAccMode::O_RDWR).into(), Relaxed);
        if inode.writers.fetch_sub(1, Relaxed) == 1 {
            inode.drop_clean_end();
        }
        frontend::close_written(inode);
    }
}

pub(crate) struct Write {
    pub(crate) handle: u64,
    pub(crate) offset: u64,
    pub(crate) kind: WriteFlags,
    pub(crate) how: OpenFlags,
    pub(crate) caller: Caller,
}

impl Write {
    /// The kernel is writing back pages that were changed through a mapping.
    fn is_mapped(&self) -> bool {
        self.kind.contains(WriteFlags::FUSE_WRITE_CACHE)
    }

    /// Gives how much of `data` the cache has taken.
    fn store(&self, inode: &Inode, data: &[u8]) -> Result<usize> {
        let room = MAX_FILE_SIZE.checked_sub(self.offset).filter(|&room| room > 0).ok_or(EFBIG)?;
        let file = inode.lock();
        inode.require_mutable()?;
        require(self.offset >= inode.size() || !inode.has_flag(flags::APPEND), EPERM)?;
        let is_unprivileged = self.kind.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        note_modified(inode, is_unprivileged.then_some(self.caller))?;
        Ok(file.write(self.offset, &data[..room.min(data.len() as u64) as usize])?)
    }
}

pub(crate) fn write(inode: &Inode, request: &Write, data: &[u8]) -> Result<usize> {
    let (&Write { handle, offset, how, .. }, stored) = (request, request.store(inode, data));
    let end = offset + stored.unwrap_or(0) as u64;
    inode.server.barrier.arm();
    if stored != Ok(data.len()) {
        // The kernel's pages have the bytes already, and it may go on showing them.
        inode.server.invalidate_data(inode, end..offset + data.len() as u64);
        // Nor does it look at the count after writing back.
        require(!request.is_mapped(), stored.err().unwrap_or(ENOSPC))?;
    }
    let (count, has) = (stored?, |flag| how.0 & flag != 0 && !request.is_mapped());
    // The kernel follows any other synchronous write with an fsync, but not one from AIO.
    if (has(libc::O_DIRECT) && has(libc::O_DSYNC))
        || (inode.has_flag(flags::SYNC) && !request.is_mapped())
    {
        sync(inode, handle)?;
    } else if has(libc::O_DIRECT) {
        inode.write_back(offset..end)?;
    }
    inode.server.flusher.throttle(inode);
    Ok(count)
}

pub(crate) fn sync(inode: &Inode, handle: u64) -> Result {
    let outcome = inode.write_back(WHOLE_FILE).and(frontend::sync_file(inode));
    let earlier = inode.cache.losses.lock().tell(handle);
    Ok(outcome.and(earlier)?)
}

pub(crate) fn fallocate(
    inode: &Inode,
    handle: u64,
    (offset, length): (u64, u64),
    how: FallocateFlags,
) -> Result {
    let end = offset.checked_add(length).filter(|&end| end <= MAX_FILE_SIZE).ok_or(EFBIG)?;
    let request = Allocation {
        bytes: offset..end,
        punch: how.intersects(
            FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_ZERO_RANGE,
        ),
        allocate: !how.contains(FallocateFlags::FALLOC_FL_PUNCH_HOLE),
        keep_size: how.contains(FallocateFlags::FALLOC_FL_KEEP_SIZE),
    };
    inode.server.mount.require_running()?;
    if request.punch { inode.require_unprotected() } else { inode.require_mutable() }?;
    let file = inode.lock();
    note_modified(inode, None)?;
    // The kernel takes a failure to mean that nothing has changed.
    frontend::fallocate(&file, &request)
        .inspect_err(|_| inode.server.invalidate_data(inode, offset..end))?;
    drop(file);
    inode.server.barrier.arm();
    match inode.is_synchronous(flags::SYNC) {
        true => sync(inode, handle),
        false => Ok(()),
    }
}

/// The kernel does not write mapped pages back first, so it is asked for those in each hole.
pub(crate) fn seek(inode: &Inode, mut from: u64, whence: Whence) -> Result<u64> {
    let find = |from, what| {
        let _lock = inode.lock();
        frontend::seek(inode, from, what)
    };
    loop {
        let hole = match whence {
            Whence::Data => from,
            Whence::Hole => find(from, Seek::Hole)?.ok_or(ENXIO)?,
        };
        let mut data = find(hole, Seek::Data)?;
        if inode.mappers.load(Relaxed) > 0 && data != Some(hole) && hole < inode.size() {
            inode.server.take_back_pages(inode, hole..data.unwrap_or(WHOLE_FILE.end));
            data = find(hole, Seek::Data)?;
        }
        match whence {
            Whence::Data => return data.ok_or(ENXIO),
            Whence::Hole if data == Some(hole) => from = hole,
            Whence::Hole => return Ok(hole),
        }
    }
}
