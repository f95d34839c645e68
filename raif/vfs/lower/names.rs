// SPDX-License-Identifier: GPL-2.0

//! Changing directories and attributes.

use super::path::{to_qstr, Path};
use crate::vfs::c;
use crate::vfs::memory::terminated;
use crate::vfs::world::Time;
use core::mem::ManuallyDrop;
use kernel::error::{from_err_ptr, to_result};
use kernel::prelude::*;

/// The attributes to set. `None` leaves one as it is.
#[derive(Default)]
pub(crate) struct NewAttributes {
    pub(crate) mode: Option<u16>,
    pub(crate) owner: Option<(u32, u32)>,
    pub(crate) modified: Option<Time>,
}

/// Permission to write to a mount, which also keeps its file system from being frozen.
struct WriteAccess<'a>(&'a Path);

impl<'a> WriteAccess<'a> {
    fn new(path: &'a Path) -> Result<Self> {
        // SAFETY: The path holds the mount.
        to_result(unsafe { c::mnt_want_write(path.0.mnt) }).map(|()| Self(path))
    }
}

impl Drop for WriteAccess<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` took it.
        unsafe { c::mnt_drop_write(self.0 .0.mnt) };
    }
}

/// A name that is about to be made or removed. It owns the dentry and its parent's lock.
struct Entry(*mut c::dentry);

impl Drop for Entry {
    fn drop(&mut self) {
        // SAFETY: This owns what it releases.
        unsafe { c::end_dirop(self.0) };
    }
}

type Start =
    unsafe extern "C" fn(*mut c::mnt_idmap, *mut c::dentry, *mut c::qstr) -> *mut c::dentry;

/// Runs `change` again after each delegation that stood in its way has been given back.
fn past_delegations<R>(mut change: impl FnMut(*mut c::delegated_inode) -> Result<R>) -> Result<R> {
    loop {
        let mut holder = c::delegated_inode::default();
        let result = change(&mut holder);
        // SAFETY: `change` has released its locks, and the wait gives up the holder's reference.
        unsafe {
            if !c::shim_is_delegated(&mut holder) {
                return result;
            }
            to_result(c::shim_break_deleg_wait(&mut holder))?;
        }
    }
}

impl Path {
    /// Runs `change` on this directory's entry `name`, with write access and the directory locked.
    fn with_entry<R>(
        &self,
        start: Start,
        name: &[u8],
        change: impl Fn(Entry, *mut c::delegated_inode) -> Result<R>,
    ) -> Result<R> {
        self.require_directory()?;
        let (mut name, _access) = (to_qstr(name)?, WriteAccess::new(self)?);
        past_delegations(|holder| {
            // SAFETY: `start` is `start_creating` or `start_removing`, and this is a directory.
            let dentry = unsafe { start(self.idmap(), self.0.dentry, &mut name) };
            change(Entry(from_err_ptr(dentry)?), holder)
        })
    }

    /// Creates a regular file in this directory.
    pub(crate) fn create(&self, name: &[u8], mode: u16) -> Result {
        // SAFETY: The entry's parent is locked.
        self.with_entry(c::start_creating, name, |entry, holder| unsafe {
            to_result(c::vfs_create(self.idmap(), entry.0, mode, holder))
        })
    }

    pub(crate) fn make_directory(&self, name: &[u8], mode: u16) -> Result {
        // SAFETY: The entry's parent is locked. The call ends the entry if it fails, and otherwise
        // returns the dentry to end.
        self.with_entry(c::start_creating, name, |entry, holder| unsafe {
            let dentry = ManuallyDrop::new(entry).0;
            let made = c::vfs_mkdir(self.idmap(), self.inode(), dentry, mode, holder);
            from_err_ptr(made).map(|dentry| drop(Entry(dentry)))
        })
    }

    pub(crate) fn symlink(&self, name: &[u8], target: &[u8]) -> Result {
        let target = terminated(target)?;
        // SAFETY: The entry's parent is locked.
        self.with_entry(c::start_creating, name, |entry, holder| unsafe {
            to_result(c::vfs_symlink(self.idmap(), self.inode(), entry.0, target.as_ptr(), holder))
        })
    }

    /// Gives `file` another name, in this directory.
    pub(crate) fn link(&self, name: &[u8], file: &Self) -> Result {
        // SAFETY: The entry's parent is locked, and the call checks that the super blocks match.
        self.with_entry(c::start_creating, name, |entry, holder| unsafe {
            to_result(c::vfs_link(file.0.dentry, self.idmap(), self.inode(), entry.0, holder))
        })
    }

    pub(crate) fn remove_file(&self, name: &[u8]) -> Result {
        // Freeing a large file takes long, so its inode is held until the directory is unlocked.
        // SAFETY: The entry's parent is locked, and the entry is positive.
        self.with_entry(c::start_removing, name, |entry, holder| unsafe {
            let inode = (*entry.0).d_inode;
            c::ihold(inode);
            let result = c::vfs_unlink(self.idmap(), self.inode(), entry.0, holder);
            drop(entry);
            c::iput(inode);
            to_result(result)
        })
    }

    pub(crate) fn remove_directory(&self, name: &[u8]) -> Result {
        // SAFETY: The entry's parent is locked.
        self.with_entry(c::start_removing, name, |entry, holder| unsafe {
            to_result(c::vfs_rmdir(self.idmap(), self.inode(), entry.0, holder))
        })
    }

    /// Renames an entry of this directory, and gives `EEXIST` if the new name is taken.
    pub(crate) fn rename(&self, name: &[u8], to: &Self, to_name: &[u8]) -> Result {
        self.rename_with(c::RENAME_NOREPLACE, name, to, to_name)
    }

    /// The same, but what has the new name gives way.
    pub(crate) fn rename_over(&self, name: &[u8], to: &Self, to_name: &[u8]) -> Result {
        self.rename_with(0, name, to, to_name)
    }

    fn rename_with(&self, flags: u32, name: &[u8], to: &Self, to_name: &[u8]) -> Result {
        self.require_directory().and(to.require_directory())?;
        if self.0.mnt != to.0.mnt {
            return Err(EXDEV);
        }
        let (mut name, mut to_name) = (to_qstr(name)?, to_qstr(to_name)?);
        let _access = WriteAccess::new(self)?;
        let mut rename = c::renamedata {
            mnt_idmap: self.idmap(),
            old_parent: self.0.dentry,
            new_parent: to.0.dentry,
            ..Default::default()
        };
        // SAFETY: Both are directories of one mount, and stay locked from start to end.
        past_delegations(|holder| unsafe {
            (rename.flags, rename.delegated_inode) = (flags, holder);
            to_result(c::start_renaming(&mut rename, 0, &mut name, &mut to_name))?;
            // The lookup has checked the new name, and NFS refuses any flag.
            rename.flags = 0;
            let result = c::vfs_rename(&mut rename);
            c::end_renaming(&mut rename);
            to_result(result)
        })
    }

    pub(crate) fn set_attributes(&self, new: &NewAttributes) -> Result {
        let mut request = c::iattr { ia_valid: c::ATTR_CTIME, ..Default::default() };
        if let Some((uid, gid)) = new.owner {
            request.ia_valid |= c::ATTR_UID | c::ATTR_GID;
            request.__bindgen_anon_1.ia_uid.val = uid;
            request.__bindgen_anon_2.ia_gid.val = gid;
        }
        if let Some(time) = new.modified {
            request.ia_valid |= c::ATTR_MTIME | c::ATTR_MTIME_SET;
            request.ia_mtime = time.into();
        }
        let (inode, _access) = (self.inode(), WriteAccess::new(self)?);
        // SAFETY: The inode is locked around the change.
        past_delegations(|holder| unsafe {
            c::down_write(&raw mut (*inode).i_rwsem);
            if let Some(mode) = new.mode {
                request.ia_valid |= c::ATTR_MODE;
                request.ia_mode = (mode & c::S_IALLUGO) | ((*inode).i_mode & c::S_IFMT);
            }
            let result = c::notify_change(self.idmap(), self.0.dentry, &mut request, holder);
            c::up_write(&raw mut (*inode).i_rwsem);
            to_result(result)
        })
    }

    pub(crate) fn set_xattr(&self, name: &CStr, value: &[u8]) -> Result {
        let (name, _access) = (name.as_char_ptr(), WriteAccess::new(self)?);
        // SAFETY: It only reads the name and the value, and takes the inode's lock itself.
        to_result(unsafe {
            c::vfs_setxattr(
                self.idmap(),
                self.0.dentry,
                name,
                value.as_ptr().cast(),
                value.len(),
                0,
            )
        })
    }
}
