// SPDX-License-Identifier: GPL-2.0

//! A mount of one directory that nobody else can see, cover or unmount.

use super::errors::ErrorMark;
use super::path::Path;
use crate::vfs::c;
use core::sync::atomic::{fence, Ordering};
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

/// # Invariants
///
/// Besides the references of `root`, it owns the one that the mount was made with.
pub(crate) struct PrivateMount {
    root: Path,
    /// Its block device's failed writes up to the making of the mount, if it has such a device.
    device_errors: Option<ErrorMark>,
}

impl PrivateMount {
    /// Mounts `directory` afresh, with no access times, and read-only unless `writable`.
    pub(crate) fn new(directory: &Path, writable: bool) -> Result<Self> {
        // SAFETY: The path is valid. The new mount is ours alone, and holds its root.
        unsafe {
            let mount = match from_err_ptr(c::clone_private_mount(&directory.0)) {
                Err(error) if error == EINVAL => Self::mount_foreign(directory),
                result => result,
            }?;
            // MNT_INTERNAL has the last reference release the file system at once. A kernel thread
            // would otherwise leave that to a work item that nobody can wait for.
            (*mount).mnt_flags |= c::MNT_NOATIME | c::MNT_INTERNAL;
            if !writable {
                (*mount).mnt_flags |= c::MNT_READONLY;
            }
            let root = c::path { mnt: mount, dentry: (*mount).mnt_root };
            c::path_get(&root);
            let device = (*directory.super_block()).s_bdev;
            let device_errors =
                (!device.is_null()).then(|| ErrorMark::after_all((*device).bd_mapping));
            Ok(Self { root: Path(root), device_errors })
        }
    }

    /// A task can clone only the mounts of its own namespace, and workers live in the first one.
    fn mount_foreign(directory: &Path) -> Result<*mut c::vfsmount> {
        let (original, root) = (directory.0.mnt, directory.0.dentry);
        let source = c"none".as_char_ptr();
        let mut context =
            c::fs_context { root, source, sb_flags: c::SB_KERNMOUNT, ..Default::default() };
        // SAFETY: The call reads only those three fields, and takes its own references.
        unsafe {
            if c::shim_is_idmapped_mnt(original) {
                return Err(EINVAL);
            }
            let mount = from_err_ptr(c::vfs_create_mount(&mut context))?;
            (*mount).mnt_flags |= (*original).mnt_flags & c::MNT_READONLY;
            Ok(mount)
        }
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// The file system's type, as statfs(2) gives it.
    pub(crate) fn magic(&self) -> u32 {
        // SAFETY: The super block is alive, and the field never changes.
        unsafe { (*self.root.super_block()).s_magic as u32 }
    }

    /// Whether it has one block device, and that does not rotate.
    pub(crate) fn is_on_flash(&self) -> bool {
        // SAFETY: The mount keeps the super block active, and so its device open.
        unsafe {
            let device = (*self.root.super_block()).s_bdev;
            !device.is_null() && !c::shim_disk_rotates(device)
        }
    }

    /// Whether the file system is read-only, or is just being made so.
    pub(crate) fn is_read_only(&self) -> bool {
        let sb = self.root.super_block();
        // SAFETY: The super block is alive, and the fields are aligned integers.
        unsafe {
            let is_changing = (&raw const (*sb).s_readonly_remount).read_volatile() != 0;
            // A remount sets the flag before it clears that mark.
            fence(Ordering::Acquire);
            is_changing || (&raw const (*sb).s_flags).read_volatile() & c::SB_RDONLY as usize != 0
        }
    }

    /// Fails if the disk is gone, or has refused some of the file system's own blocks since the
    /// mount was made. Those are shared by all files, and only one caller of a sync hears of it.
    pub(crate) fn check_device(&self) -> Result {
        let Some(errors) = self.device_errors else { return Ok(()) };
        // SAFETY: The mount keeps the super block active, and so its device open.
        unsafe {
            let device = (*self.root.super_block()).s_bdev;
            let is_well =
                !c::shim_disk_is_dead(device) && errors.check((*device).bd_mapping).is_ok();
            is_well.then_some(()).ok_or(EIO)
        }
    }

    /// Whether it is ext4 with a journal in use. Only its super block on the disk says so, by the
    /// flag that has the next mount replay the journal. Does no I/O, since ext4 keeps that in memory.
    fn is_journalling_ext4(&self) -> bool {
        const MAGIC: u32 = 0xef53;
        const INCOMPATIBLE_FEATURES: usize = 1024 + 0x60;
        const NEEDS_RECOVERY: u8 = 4;
        if self.magic() != MAGIC || self.is_read_only() {
            return false;
        }
        let sb = self.root.super_block();
        // SAFETY: ext4 has a device. A buffer that is found is held, and has one block of bytes.
        unsafe {
            let Some(size) = core::num::NonZero::new((*sb).s_blocksize) else { return false };
            let buffer = c::shim_sb_find_get_block(sb, (INCOMPATIBLE_FEATURES / size) as u64);
            if buffer.is_null() {
                return false;
            }
            let flags = (*buffer).b_data.add(INCOMPATIBLE_FEATURES % size).read_volatile();
            c::__brelse(buffer);
            flags & NEEDS_RECOVERY != 0
        }
    }

    /// Makes the whole file system durable, and empties its device's cache.
    pub(crate) fn sync(&self) -> Result {
        let sb = self.root.super_block();
        // SAFETY: The mount keeps the super block active, and so its device open. All the syncs
        // need only this lock.
        unsafe {
            c::down_read(&raw mut (*sb).s_umount);
            let result = match (*(*sb).s_op).sync_fs.filter(|_| self.is_journalling_ext4()) {
                // syncfs(2) would go on to write each block of the journal to its home too, which
                // takes a disk three times as long as the commit.
                Some(commit) => {
                    c::writeback_inodes_sb(sb, c::wb_reason_WB_REASON_SYNC);
                    c::sync_inodes_sb(sb);
                    commit(sb, 1)
                }
                None => c::sync_filesystem(sb),
            };
            c::up_read(&raw mut (*sb).s_umount);
            to_result(result)?;
            // exFAT never asks for that, and XFS only if its log has something to write.
            if !(*sb).s_bdev.is_null() && (*sb).s_flags & c::SB_RDONLY as usize == 0 {
                to_result(c::blkdev_issue_flush((*sb).s_bdev))?;
            }
        }
        Ok(())
    }
}

impl Drop for PrivateMount {
    fn drop(&mut self) {
        let mut mount = self.root.0.mnt;
        // SAFETY: This gives up the first reference. Paths and files hold their own.
        unsafe { c::kern_unmount_array(&mut mount, 1) };
    }
}
