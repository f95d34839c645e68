// SPDX-License-Identifier: GPL-2.0

//! The system calls that rustix does not have.

#![allow(unsafe_code)]

use rustix::io::{Errno, Result};
use rustix::ioctl::{opcode, Getter};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

fn checked(result: libc::c_long) -> Result<()> {
    let errno = || Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO);
    (result >= 0).then_some(()).ok_or_else(errno)
}

/// Fails if a write of the file or device has been lost that this opening of it has not heard of
/// yet. It waits for the writes of a range where there are none, so it does no I/O.
pub(super) fn take_lost_write(file: impl AsFd) -> Result<()> {
    // With 32 bits the call returns early for an offset that the page cache cannot have.
    const FAR: i64 = if usize::BITS == 64 { i64::MAX - 1 } else { (1 << 44) - 1 };
    let (file, how) = (file.as_fd().as_raw_fd(), libc::SYNC_FILE_RANGE_WAIT_BEFORE);
    // SAFETY: It touches no memory.
    checked(unsafe { libc::sync_file_range(file, FAR, 1, how) }.into())
}

/// The kernel's `struct cachestat`, in pages.
#[derive(Default)]
#[repr(C)]
pub(super) struct Cached {
    pub(super) pages: u64,
    pub(super) dirty: u64,
    pub(super) under_writeback: u64,
    evicted: [u64; 2],
}

/// What the page cache has of a file. Since Linux 6.5.
pub(super) fn cached(file: impl AsFd, bytes: &Range<u64>) -> Result<Cached> {
    const CACHESTAT: libc::c_long = 451;
    let (range, mut cached) = ([bytes.start, bytes.end - bytes.start], Cached::default());
    let file = file.as_fd().as_raw_fd();
    // SAFETY: Both structures are laid out as the kernel has them, and outlast the call.
    checked(unsafe { libc::syscall(CACHESTAT, file, &raw const range, &raw mut cached, 0) })?;
    Ok(cached)
}

/// Has a mount receive no other mounts, and be read-only unless `writable`. Unless `keeps_atime`, it
/// writes no access times. Since Linux 5.12.
pub(super) fn seclude(mount: impl AsFd, writable: bool, keeps_atime: bool) -> Result<()> {
    let (set, clear) =
        if keeps_atime { (0, 0) } else { (libc::MOUNT_ATTR_NOATIME, libc::MOUNT_ATTR__ATIME) };
    let attributes = libc::mount_attr {
        attr_set: set | if writable { 0 } else { libc::MOUNT_ATTR_RDONLY },
        attr_clr: clear,
        propagation: libc::MS_PRIVATE as _,
        userns_fd: 0,
    };
    let (mount, size) = (mount.as_fd().as_raw_fd(), size_of_val(&attributes));
    let (call, path, flags) = (libc::SYS_mount_setattr, c"".as_ptr(), libc::AT_EMPTY_PATH);
    // SAFETY: The path and the structure outlast the call, which only reads them.
    checked(unsafe { libc::syscall(call, mount, path, flags, &raw const attributes, size) })
}

/// The bytes of a block device. lseek(2) would wait for a lock that its readers hold across I/O.
pub(super) fn device_size(device: impl AsFd) -> Result<u64> {
    const BLKGETSIZE64: rustix::ioctl::Opcode = opcode::read::<usize>(0x12, 114);
    // SAFETY: The request fills 64 bits, whatever size its number gives.
    unsafe { rustix::ioctl::ioctl(device, Getter::<BLKGETSIZE64, u64>::new()) }
}

/// Whether new files in a directory of XFS go to its real-time device.
pub(super) fn is_real_time(directory: impl AsFd) -> Result<bool> {
    type Fsxattr = [u32; 7];
    const FSGETXATTR: rustix::ioctl::Opcode = opcode::read::<Fsxattr>(b'X', 31);
    const RTINHERIT: u32 = 0x100;
    // SAFETY: The request fills a `struct fsxattr`, which has that size and starts with the flags.
    let found = unsafe { rustix::ioctl::ioctl(directory, Getter::<FSGETXATTR, Fsxattr>::new()) };
    Ok(found?[0] & RTINHERIT != 0)
}
