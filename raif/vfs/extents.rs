// SPDX-License-Identifier: GPL-2.0

//! The `FIEMAP` request. A stacked file has no place on a device, so it gives logical extents only.

use super::inode::Inode;
use super::{c, errno_of, FileSystem};
use core::ops::Range;
use kernel::error::to_result;
use kernel::ffi::c_int;

/// Consecutive bytes that take space.
pub(crate) struct Extent {
    pub(crate) bytes: Range<u64>,
    pub(crate) is_written: bool,
    pub(crate) is_last: bool,
}

/// Holds no lock while it fills the caller's array, which may be a mapping of this very file.
pub(super) unsafe extern "C" fn fiemap<T: FileSystem>(
    inode: *mut c::inode,
    out: *mut c::fiemap_extent_info,
    mut from: u64,
    mut length: u64,
) -> c_int {
    // SAFETY: The caller holds one of our inodes, and lends the request.
    errno_of(|| unsafe {
        to_result(c::fiemap_prep(inode, out, from, &mut length, 0))?;
        let (inode, end) = (Inode::<T>::from_raw(inode), from + length);
        inode.write_back(from..end)?;
        while let Some(Extent { bytes, is_written, is_last }) = T::extent(inode, from..end)? {
            let flags = c::FIEMAP_EXTENT_UNKNOWN
                | if is_written { 0 } else { c::FIEMAP_EXTENT_UNWRITTEN }
                | if is_last { c::FIEMAP_EXTENT_LAST } else { 0 };
            match c::fiemap_fill_next_extent(out, bytes.start, 0, bytes.end - bytes.start, flags) {
                0 => from = bytes.end,
                full_or_failed => return to_result(full_or_failed),
            }
        }
        Ok(())
    })
}
