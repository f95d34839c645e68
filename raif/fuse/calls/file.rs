// SPDX-License-Identifier: GPL-2.0

//! What open files can do.

use super::attributes::note_modified;
use crate::cache::WHOLE_FILE;
use crate::caller::Caller;
use crate::errno::{require, Result, EFBIG, ENXIO, EPERM};
use crate::inode::Inode;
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
    let mut treatment = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
    if is_for_writing(how) {
        inode.require_mutable()?;
        if inode.has_flag(flags::APPEND) {
            require(how.0 & libc::O_APPEND != 0, EPERM)?;
            // Such a file cannot be mapped for writing.
            treatment |= FopenFlags::FOPEN_DIRECT_IO;
        }
        inode.writers.fetch_add(1, Relaxed);
    }
    if how.0 & libc::O_NOATIME == 0 {
        inode.node().note_open();
    }
    Ok(treatment)
}

pub(crate) fn release(inode: &Inode, how: OpenFlags) {
    if is_for_writing(how) {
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

pub(crate) fn write(inode: &Inode, request: &Write, data: &[u8]) -> Result<usize> {
    let &Write { handle, offset, kind, how, caller } = request;
    require(offset < MAX_FILE_SIZE, EFBIG)?;
    let data = &data[..data.len().min((MAX_FILE_SIZE - offset).try_into().unwrap_or(usize::MAX))];
    let file = inode.lock();
    // Mapped pages were changed before now, and refusing them would lose that.
    let is_mapped = kind.contains(WriteFlags::FUSE_WRITE_CACHE);
    if !is_mapped {
        inode.require_mutable()?;
        require(offset >= inode.size() || !inode.has_flag(flags::APPEND), EPERM)?;
    }
    note_modified(inode, kind.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID).then_some(caller))?;
    let count = file.write(offset, data)?;
    drop(file);
    if is_mapped && count < data.len() {
        // The kernel does not look at this count.
        inode.report_lost_write(raif_core::error::Error::NoSpace);
    }
    if inode.has_flag(flags::SYNC) && !is_mapped {
        sync(inode, handle)?;
    } else if how.0 & libc::O_DIRECT != 0 && !is_mapped {
        inode.write_back(offset..offset + count as u64)?;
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
    frontend::fallocate(&file, &request).inspect_err(|_| inode.server.invalidate_data(inode))?;
    drop(file);
    match inode.is_synchronous(flags::SYNC) {
        true => sync(inode, handle),
        false => Ok(()),
    }
}

pub(crate) fn seek(inode: &Inode, from: u64, whence: Whence) -> Result<u64> {
    let (what, _lock) =
        (if whence == Whence::Data { Seek::Data } else { Seek::Hole }, inode.lock());
    frontend::seek(inode, from, what)?.ok_or(ENXIO)
}
