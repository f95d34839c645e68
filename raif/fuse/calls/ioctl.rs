// SPDX-License-Identifier: GPL-2.0

//! The ioctls of chattr(1) and lsattr(1), the shutdown, and raifctl's.

use crate::cache::WHOLE_FILE;
use crate::caller::Caller;
use crate::control;
use crate::errno::{require, Result, EINVAL, ENOTTY, EOPNOTSUPP, EPERM};
use crate::inode::Inode;
use linux_raw_sys::general::{
    fsxattr, FS_XFLAG_APPEND, FS_XFLAG_IMMUTABLE, FS_XFLAG_NOATIME, FS_XFLAG_NODUMP, FS_XFLAG_SYNC,
};
use linux_raw_sys::ioctl::{
    FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC_GETFLAGS, FS_IOC_GETVERSION, FS_IOC_SETFLAGS,
};
use raif_core::frontend::{self, flags, Inode as _};
use rustix::thread::CapabilitySet;
use std::sync::atomic::Ordering::Relaxed;

const SHUT_DOWN: u32 = rustix::ioctl::opcode::read::<u32>(b'X', 125) as u32;

/// The flags that have a second spelling.
const EXTENDED_FLAGS: [(u32, u32); 5] = [
    (flags::APPEND, FS_XFLAG_APPEND),
    (flags::IMMUTABLE, FS_XFLAG_IMMUTABLE),
    (flags::NOATIME, FS_XFLAG_NOATIME),
    (flags::NODUMP, FS_XFLAG_NODUMP),
    (flags::SYNC, FS_XFLAG_SYNC),
];

/// Linux checks whether the caller may only from 5.13 on.
fn set_flags(inode: &Inode, new: u32, caller: Caller) -> Result {
    let changed = (inode.state().flags() ^ new) & (flags::APPEND | flags::IMMUTABLE);
    require(caller.owns(inode.node().attributes().uid), EPERM)?;
    require(changed == 0 || caller.can(CapabilitySet::LINUX_IMMUTABLE), EPERM)?;
    // What has been written through a mapping would be refused later.
    if changed & new != 0 && inode.mappers.load(Relaxed) > 0 {
        inode.server.take_back_pages(inode, WHOLE_FILE);
    }
    // A stamp reads the attributes, so it cannot be taken while they are being changed.
    let now = inode.stamp();
    frontend::set_flags(&inode.lock(), new, || now)?;
    inode.server.invalidate_attributes(inode);
    inode.end_change(flags::SYNC)
}

fn set_extended(inode: &Inode, request: &[u8], caller: Caller) -> Result {
    let (mut left, sizes_and_project) = (first_word(request)?, &request[size_of::<u32>()..]);
    let mut new = inode.state().flags();
    for (flag, extended) in EXTENDED_FLAGS {
        new = if left & extended == 0 { new & !flag } else { new | flag };
        left &= !extended;
    }
    require(left == 0 && sizes_and_project.iter().all(|&byte| byte == 0), EOPNOTSUPP)?;
    set_flags(inode, new, caller)
}

fn first_word(bytes: &[u8]) -> Result<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes).ok_or(EINVAL)
}

/// Gives the call's result, and the bytes that it returns.
pub(crate) fn serve(
    inode: &Inode,
    handle: u64,
    caller: Caller,
    command: u32,
    input: &[u8],
) -> Result<(i32, Vec<u8>)> {
    let mut output = Vec::new();
    match command {
        FS_IOC_GETFLAGS => output.extend(inode.state().flags().to_ne_bytes()),
        FS_IOC_GETVERSION => output.extend(inode.node().attributes().generation.to_ne_bytes()),
        FS_IOC_SETFLAGS => set_flags(inode, first_word(input)?, caller)?,
        FS_IOC_FSGETXATTR => {
            let set = EXTENDED_FLAGS.iter().filter(|(flag, _)| inode.has_flag(*flag));
            output.extend(set.map(|(_, extended)| extended).sum::<u32>().to_ne_bytes());
            output.resize(size_of::<fsxattr>(), 0);
        }
        FS_IOC_FSSETXATTR => set_extended(inode, input, caller)?,
        SHUT_DOWN => {
            require(caller.is_administrator(), EPERM)?;
            // FUSE withholds the flag that says how much to write first.
            let _ = inode.server.mount.commit();
            inode.server.mount.shut_down();
            // So that reads fail from now on, and not only those that the kernel has not cached.
            for known in inode.server.inodes.all() {
                inode.server.take_back_pages(&known, WHOLE_FILE);
            }
        }
        control::SEND => {
            return control::receive(inode, handle, caller, input).map(|it| (it, output))
        }
        control::FETCH => output = inode.server.exchanges.next_part(handle),
        _ => return Err(ENOTTY),
    }
    Ok((0, output))
}
