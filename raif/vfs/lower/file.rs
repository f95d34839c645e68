// SPDX-License-Identifier: GPL-2.0

//! Open files and directories.

use super::path::Path;
use crate::vfs::inode::Kind;
use crate::vfs::pages::Pages;
use crate::vfs::{c, cache, to_count, to_offset};
use core::ops::Range;
use core::ptr;
use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::c_int;
use kernel::prelude::*;

/// Whether I/O goes through the lower page cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transfer {
    Buffered,
    /// Gives `EINVAL` where the file system cannot do it, or not with that alignment.
    Direct,
}

/// # Invariants
///
/// It owns a reference to `raw`, which is open on `path` and known to no other code.
pub(crate) struct File {
    raw: *mut c::file,
    path: Path,
}

// SAFETY: An open file belongs to no task.
unsafe impl Send for File {}
// SAFETY: The shared methods use no file position, and the VFS does its own locking.
unsafe impl Sync for File {}

impl Path {
    /// Opens a regular file or directory, with the calling task's credentials and permissions.
    pub(crate) fn open(self, writable: bool) -> Result<File> {
        let (flags, access) = match (self.kind(), writable) {
            (Kind::File, true) => (c::O_RDWR, c::MAY_READ | c::MAY_WRITE),
            (Kind::File, false) => (c::O_RDONLY, c::MAY_READ),
            (Kind::Directory, false) => (c::O_RDONLY | c::O_DIRECTORY, c::MAY_READ),
            _ => return Err(EINVAL),
        };
        // SAFETY: The path is valid, and the new file is not shared yet.
        unsafe {
            to_result(c::inode_permission(self.idmap(), self.inode(), access))?;
            let credentials = (*c::shim_get_current()).cred;
            let raw = c::kernel_file_open(&self.0, flags | c::O_LARGEFILE, credentials);
            // Whatever is read ahead would stay in the lower cache.
            (*from_err_ptr(raw)?).f_mode |= c::FMODE_RANDOM;
            Ok(File { raw, path: self })
        }
    }
}

/// A listing in progress. The VFS hands the address of `context` back to [`Self::entry`].
#[repr(C)]
struct Visitor<'a> {
    context: c::dir_context,
    visit: &'a mut dyn FnMut(&[u8]) -> bool,
    progressed: bool,
    stopped: bool,
}

impl Visitor<'_> {
    /// # Safety
    ///
    /// `context` must be that of an exclusive `Visitor`, and `name` have `length` bytes.
    unsafe extern "C" fn entry(
        context: *mut c::dir_context,
        name: *const u8,
        length: c_int,
        _: i64,
        _: u64,
        _: u32,
    ) -> bool {
        // SAFETY: By the caller's promise.
        let (this, name) = unsafe {
            (&mut *context.cast::<Self>(), core::slice::from_raw_parts(name, length as usize))
        };
        this.progressed = true;
        this.stopped = this.stopped || !(matches!(name, b"." | b"..") || (this.visit)(name));
        !this.stopped
    }
}

impl File {
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn raw(&self) -> *mut c::file {
        self.raw
    }

    fn mapping(&self) -> *mut c::address_space {
        // SAFETY: The field does not change once the file is open.
        unsafe { (*self.raw).f_mapping }
    }

    /// Reads into `range` of `pages`, and returns how much: perhaps less, and 0 at the end.
    pub(crate) fn read(
        &self,
        offset: u64,
        pages: &mut Pages,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize> {
        // SAFETY: The pages are borrowed exclusively.
        unsafe { self.transfer(c::ITER_DEST, offset, pages, range, transfer) }
    }

    /// Writes from `range` of `pages`, and returns how much: perhaps less.
    pub(crate) fn write(
        &self,
        offset: u64,
        pages: &Pages,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize> {
        // SAFETY: The pages are only read.
        unsafe { self.transfer(c::ITER_SOURCE, offset, pages, range, transfer) }
    }

    /// # Safety
    ///
    /// For `ITER_DEST`, nothing else may use the pages.
    unsafe fn transfer(
        &self,
        direction: u32,
        offset: u64,
        pages: &Pages,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize> {
        let (mut request, mut iterator) = (c::kiocb::default(), c::iov_iter::default());
        let length = range.len();
        // SAFETY: The request is synchronous, so it is done with the pages when it returns.
        pages.with_vectors(range, |vectors| unsafe {
            c::shim_init_sync_kiocb(&mut request, self.raw);
            request.ki_pos = to_offset(offset);
            if transfer == Transfer::Direct {
                if (*self.raw).f_mode & c::FMODE_CAN_ODIRECT == 0 {
                    return Err(EINVAL);
                }
                request.ki_flags |= c::IOCB_DIRECT;
            }
            c::iov_iter_bvec(&mut iterator, direction, vectors.as_ptr(), vectors.len(), length);
            let count = to_count(match direction {
                c::ITER_DEST => c::vfs_iocb_iter_read(self.raw, &mut request, &mut iterator),
                _ => c::vfs_iocb_iter_write(self.raw, &mut request, &mut iterator),
            })?;
            Ok(count.min(length))
        })
    }

    /// The length as the inode has it, which a server may know better.
    pub(crate) fn cached_size(&self) -> u64 {
        // SAFETY: The path holds the inode.
        unsafe { c::shim_i_size_read(self.path.inode()) as u64 }
    }

    /// Whether some of `bytes` have not reached the device yet.
    pub(crate) fn has_unwritten(&self, bytes: Range<u64>) -> bool {
        let (first, last) = (to_offset(bytes.start), to_offset(bytes.end) - 1);
        let mapping = self.mapping();
        // SAFETY: The file holds its mapping.
        first <= last && unsafe { c::shim_filemap_range_needs_writeback(mapping, first, last) }
    }

    /// Drops the cached pages of `bytes` that are clean and idle.
    pub(crate) fn evict_clean(&self, bytes: Range<u64>) {
        // SAFETY: The file holds its mapping, and the count is an aligned integer.
        unsafe {
            if (&raw const (*self.mapping()).nrpages).read_volatile() != 0 {
                cache::evict_clean(self.mapping(), bytes);
            }
        }
    }

    pub(crate) fn set_size(&self, size: u64) -> Result {
        // SAFETY: The path is valid, and the call takes the locks that it needs.
        to_result(unsafe { c::vfs_truncate(&self.path.0, to_offset(size)) })
    }

    /// Sets space aside for `bytes`, keeping the length.
    pub(crate) fn allocate(&self, bytes: Range<u64>) -> Result {
        self.fallocate(c::FALLOC_FL_KEEP_SIZE, bytes)
    }

    /// Turns `bytes` into a hole, keeping the length.
    pub(crate) fn punch(&self, bytes: Range<u64>) -> Result {
        self.fallocate(c::FALLOC_FL_KEEP_SIZE | c::FALLOC_FL_PUNCH_HOLE, bytes)
    }

    fn fallocate(&self, mode: c_int, bytes: Range<u64>) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        let (offset, length) = (to_offset(bytes.start), to_offset(bytes.end - bytes.start));
        // SAFETY: The file is open, and the call checks the range.
        to_result(unsafe { c::vfs_fallocate(self.raw, mode, offset, length) })
    }

    /// As fdatasync(2) for a regular file, and as fsync(2) for a directory.
    pub(crate) fn sync(&self) -> Result {
        let data_only = self.path.kind() == Kind::File;
        // SAFETY: The file is open.
        to_result(unsafe { c::vfs_fsync(self.raw, data_only.into()) })
    }

    /// Sends a server what is unwritten, as close(2) does. SMB would otherwise drop it. A failure
    /// is recorded in the inode.
    pub(crate) fn flush(&self) {
        // SAFETY: The file is open.
        unsafe {
            if let Some(flush) = (*(*self.raw).f_op).flush {
                flush(self.raw, ptr::null_mut());
            }
        }
    }

    /// Takes a shared flock(2) on this machine, until the file is dropped. Gives `EAGAIN` if
    /// someone has an exclusive one.
    pub(crate) fn lock_shared(&self) -> Result {
        // SAFETY: The file is open, and closing it takes the lock away.
        to_result(unsafe { c::shim_try_shared_flock(self.raw) })
    }

    /// Calls `visit` with each name of a directory but `.` and `..`, until it returns false.
    pub(crate) fn list(self, visit: &mut dyn FnMut(&[u8]) -> bool) -> Result {
        let context = c::dir_context { actor: Some(Visitor::entry), ..Default::default() };
        let mut visitor = Visitor { context, visit, progressed: true, stopped: false };
        // A file system may return before the end, so only a call that lists nothing shows it.
        while core::mem::take(&mut visitor.progressed) && !visitor.stopped {
            // SAFETY: The file and its position are ours, and `entry` gets what it expects.
            to_result(unsafe { c::iterate_dir(self.raw, ptr::from_mut(&mut visitor).cast()) })?;
        }
        Ok(())
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: This owns the reference.
        unsafe {
            // A kernel thread's `fput` happens some time later, and until then NFS would rename
            // the file instead of removing it.
            if (*c::shim_get_current()).flags & (c::PF_KTHREAD | c::PF_MEMALLOC) == c::PF_KTHREAD {
                c::__fput_sync(self.raw);
            } else {
                c::fput(self.raw);
            }
        }
    }
}
