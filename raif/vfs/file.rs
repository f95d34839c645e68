// SPDX-License-Identifier: GPL-2.0

//! Open regular files. All their data goes through the page cache.

use super::errno::EOPNOTSUPP;
use super::extents::Extent;
use super::inode::{Inode, Locked};
use super::listing::Listing;
use super::{c, cache, count_of, errno_of, table, to_count, to_offset, world, FileSystem, Types};
use core::marker::PhantomData;
use core::ops::Range;
use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;
use kernel::uaccess::{UserPtr, UserSlice};

/// What lseek(2) is to find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Seek {
    Data,
    Hole,
}

/// A call of fallocate(2). Zeroing a range does both things.
pub(crate) struct Allocation {
    pub(crate) bytes: Range<u64>,
    pub(crate) punch: bool,
    pub(crate) allocate: bool,
    pub(crate) keep_size: bool,
}

/// A call of fallocate(2) that collapses or inserts a range: the bytes at `from` go to `to`. Both
/// are whole blocks, and `from` lies within the file.
pub(crate) struct Shift {
    pub(crate) from: u64,
    pub(crate) to: u64,
    /// The file's new size.
    pub(crate) size: u64,
}

/// The operations on open files and directories.
pub(crate) trait Operations: Types {
    /// Adds entries until the listing is full or finished.
    fn list(directory: &Inode<Self>, listing: &mut Listing) -> Result;
    /// Makes the file durable, as far as it has been written back.
    fn sync_file(inode: &Inode<Self>) -> Result;
    /// Fails if the file can no longer be opened or read.
    fn check_usable(inode: &Inode<Self>) -> Result;
    /// Called when a file is opened, unless the caller asks not to count as a user.
    fn opened(inode: &Inode<Self>);
    /// Called when a file that was open for writing is closed.
    fn close_written(inode: &Inode<Self>);
    /// Finds the next data or hole from an offset, or gives `None` for `ENXIO`.
    fn seek(inode: &Inode<Self>, from: u64, seek: Seek) -> Result<Option<u64>>;
    /// The first extent that has any of `bytes`, which have been written back.
    fn extent(inode: &Inode<Self>, bytes: Range<u64>) -> Result<Option<Extent>>;
    fn fallocate(inode: &Locked<'_, Self>, request: Allocation) -> Result;
    fn shift(inode: &Locked<'_, Self>, request: Shift) -> Result;
    /// Gives `ENOTTY` for an unknown command. The argument's layout is the same for 32-bit callers.
    fn ioctl(
        inode: &Inode<Self>,
        command: u32,
        argument: UserPtr,
        is_mount_read_only: bool,
    ) -> Result<usize>;
}

pub(super) const COMPAT_IOCTL: Option<unsafe extern "C" fn(*mut c::file, u32, usize) -> isize> = {
    #[cfg(CONFIG_COMPAT)]
    let entry = Some(c::compat_ptr_ioctl as unsafe extern "C" fn(_, _, _) -> _);
    #[cfg(not(CONFIG_COMPAT))]
    let entry = None;
    entry
};

pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    pub(super) const TABLE: &'static c::file_operations = table!(file_operations {
        fop_flags: c::FOP_BUFFER_RASYNC | c::FOP_DONTCACHE,
        open: Some(Self::open),
        release: Some(Self::release),
        llseek: Some(Self::llseek),
        read_iter: Some(Self::read),
        write_iter: Some(Self::write),
        splice_read: Some(Self::splice_read),
        splice_write: Some(c::iter_file_splice_write),
        mmap_prepare: Some(cache::Table::<T>::mmap_prepare),
        fsync: Some(Self::fsync),
        fallocate: Some(Self::fallocate),
        unlocked_ioctl: Some(Self::ioctl),
        compat_ioctl: COMPAT_IOCTL,
        setlease: Some(c::generic_setlease),
    });

    /// # Safety
    ///
    /// `file` must be one of ours, and stay open for `'a`.
    unsafe fn inode<'a>(file: *mut c::file) -> &'a Inode<T> {
        // SAFETY: An open file holds its inode.
        unsafe { Inode::from_raw((*file).f_inode) }
    }

    unsafe extern "C" fn open(inode: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: The file is not shared yet.
        errno_of(|| unsafe {
            T::check_usable(Inode::from_raw(inode))?;
            (*file).f_mode |= c::FMODE_CAN_ODIRECT | c::FMODE_NOWAIT;
            if (*file).f_flags & c::O_NOATIME as u32 == 0 {
                T::opened(Inode::from_raw(inode));
            }
            to_result(c::generic_file_open(inode, file))
        })
    }

    unsafe extern "C" fn release(_: *mut c::inode, file: *mut c::file) -> c_int {
        // SAFETY: The file still holds its inode.
        unsafe {
            if (*file).f_mode & c::FMODE_WRITE != 0 {
                T::close_written(Self::inode(file));
            }
        }
        0
    }

    unsafe extern "C" fn llseek(file: *mut c::file, offset: i64, whence: c_int) -> i64 {
        let seek = match whence {
            c::SEEK_DATA => Seek::Data,
            c::SEEK_HOLE => Seek::Hole,
            // SAFETY: The caller holds the file.
            _ => return unsafe { c::generic_file_llseek(file, offset, whence) },
        };
        // SAFETY: The caller holds the file.
        let inode = unsafe { Self::inode(file) };
        let from = u64::try_from(offset).map_err(|_| ENXIO);
        let found = inode.with_lock(|inode| T::seek(inode, from?, seek)?.ok_or(ENXIO));
        match found {
            // SAFETY: The caller holds the file.
            Ok(found) => unsafe { c::vfs_setpos(file, to_offset(found), i64::MAX) },
            Err(error) => error.to_errno().into(),
        }
    }

    unsafe extern "C" fn read(request: *mut c::kiocb, to: *mut c::iov_iter) -> isize {
        // SAFETY: The caller lends the request, which holds the file, and the iterator.
        unsafe {
            if let Err(error) = T::check_usable(Self::inode((*request).ki_filp)) {
                return error.to_errno() as isize;
            }
            let count = c::filemap_read(request, to, 0);
            if (*request).ki_flags & c::IOCB_DIRECT != 0 && count > 0 {
                let end = (*request).ki_pos as u64;
                Self::inode((*request).ki_filp).evict_clean(end - count as u64..end);
            }
            count
        }
    }

    unsafe extern "C" fn splice_read(
        file: *mut c::file,
        position: *mut i64,
        pipe: *mut c::pipe_inode_info,
        length: usize,
        flags: u32,
    ) -> isize {
        // SAFETY: The caller holds the file, and lends the position and the pipe.
        count_of(|| unsafe {
            T::check_usable(Self::inode(file))?;
            to_count(c::filemap_splice_read(file, position, pipe, length, flags))
        })
    }

    unsafe extern "C" fn write(request: *mut c::kiocb, from: *mut c::iov_iter) -> isize {
        // SAFETY: As for `read`. The generic steps need the inode's lock, which is taken.
        count_of(|| unsafe {
            let (inode, flags) = (Self::inode((*request).ki_filp), (*request).ki_flags);
            if flags & c::IOCB_NOWAIT != 0 {
                return Err(if flags & c::IOCB_DIRECT != 0 { EAGAIN } else { EOPNOTSUPP });
            }
            let count = inode.with_lock(|inode| {
                if inode.is_immutable() {
                    return Err(EPERM);
                }
                if to_count(c::generic_write_checks(request, from))? == 0 {
                    return Ok(0);
                }
                to_result(c::kiocb_modified(request))?;
                if (*request).ki_pos as u64 > inode.size() {
                    inode.clear_past_end();
                }
                to_count(c::generic_perform_write(request, from))
            })?;
            if count == 0 {
                return Ok(0);
            }
            let end = (*request).ki_pos as u64;
            let bytes = end - count as u64..end;
            if flags & c::IOCB_DIRECT != 0 {
                inode.write_back(bytes.clone())?;
                inode.evict_clean(bytes);
            } else {
                T::written(inode, bytes);
            }
            to_count(c::shim_generic_write_sync(request, count as isize))
        })
    }

    unsafe extern "C" fn fsync(file: *mut c::file, first: i64, last: i64, _: c_int) -> c_int {
        // SAFETY: The caller holds the file.
        let (inode, written) =
            unsafe { (Self::inode(file), c::file_write_and_wait_range(file, first, last)) };
        // What was written deserves to be durable even if some was not.
        let synced = T::sync_file(inode);
        // SAFETY: As above. This takes note of a loss that the sync itself has found.
        let lost = unsafe { c::file_check_and_advance_wb_err(file) };
        errno_of(|| to_result(written).and(synced).and(to_result(lost)))
    }

    unsafe extern "C" fn fallocate(
        file: *mut c::file,
        mode: c_int,
        offset: i64,
        length: i64,
    ) -> isize {
        // The VFS has checked the range against the largest file.
        let (start, end) = (offset as u64, (offset + length) as u64);
        let keep_size = mode & c::FALLOC_FL_KEEP_SIZE != 0;
        // SAFETY: The caller holds the file, and the generic steps get the inode's lock.
        errno_of(|| unsafe {
            let inode = Self::inode(file);
            inode.with_lock(|inode| {
                let begin = |size: u64| {
                    to_result(c::inode_newsize_ok(inode.raw(), to_offset(size)))?;
                    to_result(c::file_modified(file))
                };
                let allocate = |punch, allocate| {
                    begin(if keep_size { 0 } else { end })?;
                    T::fallocate(
                        inode,
                        Allocation { bytes: start..end, punch, allocate, keep_size },
                    )
                };
                let shift = |from: u64, to: u64| {
                    let block_size = (*inode.super_block()).s_blocksize as u64;
                    if (from | to) & (block_size - 1) != 0 || from >= inode.size() {
                        return Err(EINVAL);
                    }
                    let size = inode.size() - from + to;
                    begin(size).and_then(|()| T::shift(inode, Shift { from, to, size }))
                };
                match mode & !c::FALLOC_FL_KEEP_SIZE {
                    0 => allocate(false, true),
                    c::FALLOC_FL_PUNCH_HOLE => allocate(true, false),
                    c::FALLOC_FL_ZERO_RANGE => allocate(true, true),
                    c::FALLOC_FL_COLLAPSE_RANGE => shift(end, start),
                    c::FALLOC_FL_INSERT_RANGE => shift(start, end),
                    _ => Err(EOPNOTSUPP),
                }
            })?;
            match (*file).f_flags & c::O_SYNC as u32 != 0 || inode.is_synchronous() {
                true => T::sync_file(inode),
                false => Ok(()),
            }
        }) as isize
    }

    pub(super) unsafe extern "C" fn ioctl(
        file: *mut c::file,
        command: u32,
        argument: usize,
    ) -> isize {
        // SAFETY: The caller holds the file.
        let (inode, argument) = (unsafe { Self::inode(file) }, UserPtr::from_addr(argument));
        // SAFETY: The file holds its mount.
        let is_mount_read_only =
            unsafe { c::__mnt_is_readonly((*file).__bindgen_anon_1.f_path.mnt) };
        count_of(|| match command {
            c::FS_IOC_GETVERSION => {
                let mut out = UserSlice::new(argument, size_of::<u32>()).writer();
                out.write(&inode.generation()).map(|()| 0)
            }
            c::FS_IOC_SHUTDOWN => Self::shut_down(inode, argument).map(|()| 0),
            _ => T::ioctl(inode, command, argument, is_mount_read_only),
        })
    }

    /// What cannot be written first is lost, as the caller has accepted.
    fn shut_down(inode: &Inode<T>, argument: UserPtr) -> Result {
        if !world::caller_is_administrator() {
            return Err(EPERM);
        }
        match UserSlice::new(argument, size_of::<u32>()).reader().read::<u32>()? {
            // SAFETY: The inode holds its super block, and the lock is the one that a sync needs.
            c::FS_SHUTDOWN_FLAGS_DEFAULT => unsafe {
                let sb = inode.super_block();
                c::down_read(&raw mut (*sb).s_umount);
                c::sync_filesystem(sb);
                c::up_read(&raw mut (*sb).s_umount);
            },
            c::FS_SHUTDOWN_FLAGS_LOGFLUSH => _ = T::commit_metadata(inode.mount()),
            c::FS_SHUTDOWN_FLAGS_NOLOGFLUSH => {}
            _ => return Err(EINVAL),
        }
        T::shut_down(inode.mount());
        Ok(())
    }
}
