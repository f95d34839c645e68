// SPDX-License-Identifier: GPL-2.0

//! A mount of one directory that nobody else can see, cover or unmount.

use super::path::Path;
use crate::vfs::c;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

/// Where a file system keeps its data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Medium {
    Local,
    /// Behind a server, on another machine or in user space.
    Remote,
    Memory,
}

/// # Invariants
///
/// Besides the references of `root`, it owns the one that the mount was made with.
pub(crate) struct PrivateMount {
    root: Path,
    /// The super block's write errors up to the making of the mount.
    errors_seen: c::errseq_t,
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
            let mut errors_seen = 0;
            c::errseq_check_and_advance(
                &raw mut (*directory.super_block()).s_wb_err,
                &mut errors_seen,
            );
            Ok(Self { root: Path(root), errors_seen })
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

    pub(crate) fn medium(&self) -> Medium {
        // SAFETY: The super block is alive, and the field never changes.
        match unsafe { (*self.root.super_block()).s_magic } {
            c::TMPFS_MAGIC | c::RAMFS_MAGIC => Medium::Memory,
            c::NFS_SUPER_MAGIC
            | c::CIFS_SUPER_MAGIC
            | c::SMB2_SUPER_MAGIC
            | c::V9FS_MAGIC
            | c::CEPH_SUPER_MAGIC
            | c::AFS_FS_MAGIC
            | c::FUSE_SUPER_MAGIC => Medium::Remote,
            _ => Medium::Local,
        }
    }

    /// Fails if any writeback in the file system has failed since the mount was made.
    pub(crate) fn check_writeback(&self) -> Result {
        let sb = self.root.super_block();
        // SAFETY: The super block is alive, and the field is read atomically.
        to_result(unsafe { c::errseq_check(&raw mut (*sb).s_wb_err, self.errors_seen) })
            // A stored ENOMEM must not pass for one that is worth another try.
            .map_err(|error| if error == ENOSPC { error } else { EIO })
    }

    /// Writes out the whole file system, and empties its device's cache.
    pub(crate) fn sync(&self) -> Result {
        let sb = self.root.super_block();
        // SAFETY: The mount keeps the super block active, and so its device open.
        unsafe {
            c::down_read(&raw mut (*sb).s_umount);
            let result = c::sync_filesystem(sb);
            c::up_read(&raw mut (*sb).s_umount);
            to_result(result)?;
            // A file system without a journal writes its last buffers after its own flush.
            if !(*sb).s_bdev.is_null() && (*sb).s_flags & c::SB_RDONLY as usize == 0 {
                to_result(c::blkdev_issue_flush((*sb).s_bdev))?;
            }
        }
        self.check_writeback()
    }
}

impl Drop for PrivateMount {
    fn drop(&mut self) {
        let mut mount = self.root.0.mnt;
        // SAFETY: This gives up the first reference. Paths and files hold their own.
        unsafe { c::kern_unmount_array(&mut mount, 1) };
    }
}
