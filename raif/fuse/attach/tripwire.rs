// SPDX-License-Identifier: GPL-2.0

//! A file of one block that holds nothing. A write to it returns once the volume is synced.
//!
//! It is the root of a FUSE mount of its own, which is nowhere in the tree and ends with the file.

use super::block::new_context;
use crate::errno::for_kernel;
use crate::inode::LONG_LIFE;
use crate::server::Server;
use fuser::*;
use raif_core::level::BLOCK_SIZE;
use rustix::mount::{fsconfig_create, fsmount, FsMountFlags, MountAttrFlags};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Weak;
use std::time::UNIX_EPOCH;

/// The first Linux that passes sync(2) to the server of a `fuseblk` mount.
const FIRST_WITHOUT_NEED: [u32; 2] = [6, 18];

struct Tripwire(Weak<Server>);

pub(super) fn is_needed() -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let numbers =
        release.split(|it: char| !it.is_ascii_digit()).map_while(|it| it.parse::<u32>().ok());
    numbers.lt(FIRST_WITHOUT_NEED)
}

pub(super) fn open(server: Weak<Server>) -> io::Result<File> {
    let (context, connection) = new_context("fuse", libc::S_IFREG)?;
    fsconfig_create(&context)?;
    let mount = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    Session::from_fd(Tripwire(server), connection, SessionACL::All, Config::default())?.spawn()?;
    File::options().read(true).write(true).open(format!("/proc/self/fd/{}", mount.as_raw_fd()))
}

impl Filesystem for Tripwire {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: BLOCK_SIZE as u64,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: BLOCK_SIZE as u32,
            flags: 0,
        };
        reply.attr(&LONG_LIFE, &attributes);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_NOFLUSH);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let left = (BLOCK_SIZE as u64).saturating_sub(offset).min(length.into());
        reply.data(&[0; BLOCK_SIZE][..left as usize]);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // The kernel's own writeback comes here too, so lost writes are left for fsync(2) to tell.
        match self.0.upgrade().map_or(Ok(()), |it| it.barrier.pass(|| it.write_out())) {
            Ok(()) => reply.written(data.len() as u32),
            Err(errno) => reply.error(for_kernel(errno)),
        }
    }
}
