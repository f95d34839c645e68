// SPDX-License-Identifier: GPL-2.0

//! Finding out, without any I/O, what a file system has failed to do.

use super::file::File;
use super::path::Path;
use crate::vfs::{c, to_count, to_offset};
use core::ptr;
use kernel::error::to_result;
use kernel::prelude::*;

/// A point in the history of one file's or device's failed writes.
#[derive(Clone, Copy)]
pub(crate) struct ErrorMark(c::errseq_t);

impl ErrorMark {
    /// The present, even if nobody has heard of the last error.
    ///
    /// # Safety
    ///
    /// `mapping` must be valid.
    pub(super) unsafe fn after_all(mapping: *mut c::address_space) -> Self {
        let mut seen = 0;
        // SAFETY: By the caller's promise, and the field is changed atomically.
        unsafe { c::errseq_check_and_advance(&raw mut (*mapping).wb_err, &mut seen) };
        Self(seen)
    }

    /// # Safety
    ///
    /// `mapping` must be valid.
    pub(super) unsafe fn check(self, mapping: *mut c::address_space) -> Result {
        // SAFETY: By the caller's promise, and the field is read atomically.
        to_result(unsafe { c::errseq_check(&raw mut (*mapping).wb_err, self.0) })
            // A stored ENOMEM must not pass for one that is worth another try.
            .map_err(|error| if error == ENOMEM { EIO } else { error })
    }
}

impl Path {
    fn mapping(&self) -> *mut c::address_space {
        // SAFETY: The path holds the inode, and a regular file's mapping never changes.
        unsafe { (*self.inode()).i_mapping }
    }

    /// The point after the last failed write of this file that someone has been told of.
    pub(crate) fn error_mark(&self) -> ErrorMark {
        // SAFETY: The mapping lives as long as the inode, and the field is read atomically.
        ErrorMark(unsafe { c::errseq_sample(&raw mut (*self.mapping()).wb_err) })
    }

    /// Fails if a write of this file has failed after `mark`.
    pub(crate) fn check_writes(&self, mark: ErrorMark) -> Result {
        // SAFETY: The mapping lives as long as the inode.
        unsafe { mark.check(self.mapping()) }
    }
}

/// Requests for no bytes. They fail only at the checks that a file system makes before all else,
/// and go straight to it, so that no watcher of the file sees or delays them.
impl File {
    /// Keeps the failed writes so far from the file's later openings.
    pub(crate) fn acknowledge_errors(&self) {
        // SAFETY: The file is open.
        unsafe { c::file_check_and_advance_wb_err(self.raw()) };
    }

    /// For a regular file on ext4 or btrfs. Gives `EIO` after a shutdown, `EROFS` after an abort,
    /// and otherwise anything else.
    pub(crate) fn write_nothing(&self) -> Result {
        let (mut request, mut nothing) = (c::kiocb::default(), c::iov_iter::default());
        // SAFETY: The file is open, and the request synchronous. It changes nothing, so it needs
        // neither write access nor protection from a freeze.
        unsafe {
            let write = (*(*self.raw()).f_op).write_iter.ok_or(EINVAL)?;
            c::shim_init_sync_kiocb(&mut request, self.raw());
            request.ki_flags = c::IOCB_NOWAIT;
            c::iov_iter_bvec(&mut nothing, c::ITER_SOURCE, ptr::null(), 0, 0);
            to_count(write(&mut request, &mut nothing)).map(drop)
        }
    }

    /// For a regular file on exFAT or NTFS, where a plain read would wait for the inode's lock.
    /// Gives `EIO` after a shutdown.
    pub(crate) fn splice_nothing(&self) -> Result {
        let (mut position, mut pipe) =
            (to_offset(self.path().longest_file()), c::pipe_inode_info::default());
        // SAFETY: The file is open. Nothing lies at that position, and the pipe has no room.
        unsafe {
            let splice = (*(*self.raw()).f_op).splice_read.ok_or(EINVAL)?;
            to_count(splice(self.raw(), &mut position, &mut pipe, 0, 0)).map(drop)
        }
    }
}
