// SPDX-License-Identifier: GPL-2.0

//! The tables of inode operations, and their entries for attributes.

use super::errno::EOPNOTSUPP;
use super::inode::{flag, Inode, Kind, Locked};
use super::{c, errno_of, extents, names, table, xattr, FileSystem};
use core::marker::PhantomData;
use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    const SPECIAL: &'static c::inode_operations = table!(inode_operations {
        getattr: Some(Self::getattr),
        setattr: Some(Self::setattr),
        update_time: Some(Self::update_time),
        listxattr: Some(xattr::Table::<T>::list),
        get_inode_acl: Some(xattr::Table::<T>::get_acl),
        set_acl: Some(xattr::Table::<T>::set_acl),
    });

    const SYMLINK: &'static c::inode_operations =
        &c::inode_operations { get_link: Some(c::simple_get_link), ..*Self::SPECIAL };

    const FLAGGED: &'static c::inode_operations = &c::inode_operations {
        fileattr_get: Some(Self::fileattr_get),
        fileattr_set: Some(Self::fileattr_set),
        ..*Self::SPECIAL
    };

    const FILE: &'static c::inode_operations =
        &c::inode_operations { fiemap: Some(extents::fiemap::<T>), ..*Self::FLAGGED };

    const DIRECTORY: &'static c::inode_operations = &names::Table::<T>::added_to(Self::FLAGGED);

    pub(super) fn of(kind: Kind) -> &'static c::inode_operations {
        match kind {
            Kind::File => Self::FILE,
            Kind::Directory => Self::DIRECTORY,
            Kind::Symlink => Self::SYMLINK,
            Kind::Special | Kind::Unknown => Self::SPECIAL,
        }
    }

    unsafe extern "C" fn getattr(
        idmap: *mut c::mnt_idmap,
        path: *const c::path,
        out: *mut c::kstat,
        wanted: u32,
        _: u32,
    ) -> c_int {
        // SAFETY: The path holds one of our inodes, and `out` is ours to fill.
        let (inode, out) = unsafe {
            let inode = (*(*path).dentry).d_inode;
            c::generic_fillattr(idmap, wanted, inode, out);
            (Inode::<T>::from_raw(inode), &mut *out)
        };
        let extras = T::extras(inode);
        out.blocks = extras.allocated / 512;
        if wanted & c::STATX_BTIME != 0 {
            out.btime = extras.born.into();
            out.result_mask |= c::STATX_BTIME;
        }
        for (flag, attribute) in [
            (flag::APPEND, c::STATX_ATTR_APPEND),
            (flag::IMMUTABLE, c::STATX_ATTR_IMMUTABLE),
            (flag::NODUMP, c::STATX_ATTR_NODUMP),
        ] {
            out.attributes_mask |= attribute;
            out.attributes |= if extras.flags & flag == 0 { 0 } else { attribute };
        }
        0
    }

    unsafe extern "C" fn setattr(
        idmap: *mut c::mnt_idmap,
        dentry: *mut c::dentry,
        request: *mut c::iattr,
    ) -> c_int {
        // SAFETY: The caller holds the dentry and its inode's lock, and the request is ours.
        errno_of(|| unsafe {
            let inode = Locked::<T>::from_raw((*dentry).d_inode);
            if inode.is_immutable() {
                return Err(EPERM);
            }
            to_result(c::setattr_prepare(idmap, dentry, request))?;
            let (valid, size) = ((*request).ia_valid, (*request).ia_size as u64);
            let resized = valid & c::ATTR_SIZE != 0 && size != inode.size();
            if valid & c::ATTR_SIZE != 0 {
                T::truncate(&inode, size)?;
            }
            T::update(&inode, &mut || {
                c::setattr_copy(idmap, inode.raw(), request);
                // truncate(2) leaves the times to the file system.
                if resized && valid & c::ATTR_MTIME == 0 {
                    inode.set_modified(inode.stamp());
                }
            })?;
            if valid & c::ATTR_MODE != 0 && inode.kind() != Kind::Symlink {
                to_result(c::posix_acl_chmod(idmap, dentry, (*inode.raw()).i_mode))?;
            }
            commit_if_synchronous(&inode)
        })
    }

    unsafe extern "C" fn update_time(
        inode: *mut c::inode,
        which: c::fs_update_time,
        flags: u32,
    ) -> c_int {
        if flags & c::IOCB_NOWAIT as u32 != 0 {
            return EAGAIN.to_errno();
        }
        // SAFETY: The caller holds one of our inodes, and times need no lock.
        errno_of(|| unsafe {
            T::update(Inode::from_raw(inode), &mut || _ = c::inode_update_time(inode, which, flags))
        })
    }

    unsafe extern "C" fn fileattr_get(dentry: *mut c::dentry, out: *mut c::file_kattr) -> c_int {
        // SAFETY: The dentry holds one of our inodes, and `out` is ours to fill.
        unsafe { c::fileattr_fill_flags(out, T::extras(Inode::from_raw((*dentry).d_inode)).flags) };
        0
    }

    unsafe extern "C" fn fileattr_set(
        _: *mut c::mnt_idmap,
        dentry: *mut c::dentry,
        request: *mut c::file_kattr,
    ) -> c_int {
        // SAFETY: The caller holds the dentry and its inode's lock, and the request is valid.
        let (inode, flags, extended) = unsafe {
            let inode = Locked::<T>::from_raw((*dentry).d_inode);
            (inode, (*request).flags, c::shim_fileattr_has_fsx(request))
        };
        errno_of(|| {
            if extended {
                return Err(EOPNOTSUPP);
            }
            T::set_flags(&inode, flags)?;
            inode.enforce_flags(flags);
            commit_if_synchronous(&inode)
        })
    }
}

pub(super) fn commit_if_synchronous<T: FileSystem>(inode: &Inode<T>) -> Result {
    match inode.is_synchronous() {
        true => T::commit_metadata(inode.mount()),
        false => Ok(()),
    }
}
