// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, and the ACLs and security labels that are stored as such.

use super::errno::ENODATA;
use super::inode::{Inode, Locked};
use super::inode_table::commit_if_synchronous;
use super::memory::{joined, Array, NOFS};
use super::{c, c_string, count_of, errno_of, table, world, FileSystem, Types};
use core::marker::PhantomData;
use core::{ptr, slice};
use kernel::error::{from_err_ptr, to_result};
use kernel::ffi::{c_int, c_void};
use kernel::prelude::*;

const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

/// What must be true of an attribute before it is set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Expect {
    Anything,
    Absent,
    Present,
}

/// The operations on extended attributes, which go by full names such as `user.x`.
pub(crate) trait Operations: Types {
    /// Gives `ENODATA` if there is none.
    fn xattr(inode: &Inode<Self>, name: &[u8]) -> Result<Array<u8>>;
    fn list_xattrs(inode: &Inode<Self>, visit: &mut dyn FnMut(&[u8])) -> Result;
    /// Sets or removes an attribute. In the same step it calls `change`, and stores the attributes
    /// that it sets in the inode.
    fn set_xattr(
        inode: &Inode<Self>,
        name: &[u8],
        value: Option<&[u8]>,
        expect: Expect,
        change: &mut dyn FnMut(),
    ) -> Result;
}

/// An owned reference to an ACL, or null.
struct Acl(*mut c::posix_acl);

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: This owns the reference.
        unsafe { c::shim_posix_acl_release(self.0) };
    }
}

/// # Safety
///
/// `acl` must be null or valid.
unsafe fn encode(acl: *mut c::posix_acl) -> Result<Option<Array<u8>>> {
    if acl.is_null() {
        return Ok(None);
    }
    let mut size = 0;
    // SAFETY: By the caller's promise. The result is null, or `size` bytes that are ours to free.
    unsafe {
        let bytes = c::posix_acl_to_xattr(&raw mut c::init_user_ns, acl, &mut size, c::GFP_NOFS);
        if bytes.is_null() {
            return Err(ENOMEM);
        }
        let copy = joined(&[slice::from_raw_parts(bytes.cast(), size)]);
        c::kfree(bytes);
        copy.map(Some)
    }
}

/// The names and values of the attributes that a new file starts with.
pub(super) struct Inherited(Array<(Array<u8>, Array<u8>)>);

impl Inherited {
    /// Also applies the default ACL or the umask to the mode of `inode`.
    ///
    /// # Safety
    ///
    /// `inode` must be new and the caller's alone. `directory` and `name` must be valid.
    pub(super) unsafe fn new(
        inode: *mut c::inode,
        directory: *mut c::inode,
        name: *const c::qstr,
    ) -> Result<Self> {
        let mut all = Self(Array::new());
        let (mut default, mut access) = (Acl(ptr::null_mut()), Acl(ptr::null_mut()));
        // SAFETY: By the caller's promise. `add_labels` is given what it expects.
        unsafe {
            let mode = &raw mut (*inode).i_mode;
            to_result(c::posix_acl_create(directory, mode, &mut default.0, &mut access.0))?;
            for (name, acl) in [(DEFAULT_ACL, &default), (ACCESS_ACL, &access)] {
                if let Some(value) = encode(acl.0)? {
                    all.0.push((joined(&[name])?, value), NOFS)?;
                }
            }
            let all = ptr::from_mut(&mut all).cast();
            let add = Some(Self::add_labels as unsafe extern "C" fn(_, _, _) -> _);
            to_result(c::shim_security_inode_init_security(inode, directory, name, add, all))?;
        }
        Ok(all)
    }

    /// # Safety
    ///
    /// `labels` must end with one that has no name, and `all` be an exclusive `Inherited`.
    unsafe extern "C" fn add_labels(
        _: *mut c::inode,
        mut labels: *const c::xattr,
        all: *mut c_void,
    ) -> c_int {
        // SAFETY: By the caller's promise.
        errno_of(|| unsafe {
            while !(*labels).name.is_null() {
                let name = joined(&[b"security.", c_string((*labels).name)])?;
                let value = bytes((*labels).value, (*labels).value_len).unwrap_or_default();
                (*all.cast::<Self>()).0.push((name, joined(&[value])?), NOFS)?;
                labels = labels.add(1);
            }
            Ok(())
        })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|(name, value)| (name.as_slice(), value.as_slice()))
    }
}

/// # Safety
///
/// `start` must be null, or point to `size` bytes that stay unchanged for `'a`.
unsafe fn bytes<'a>(start: *const c_void, size: usize) -> Option<&'a [u8]> {
    // SAFETY: By the caller's promise.
    (!start.is_null()).then(|| unsafe { slice::from_raw_parts(start.cast(), size) })
}

/// A caller's buffer, which may have no room because only the size is wanted.
struct Reply {
    start: *mut u8,
    room: usize,
    length: usize,
}

impl Reply {
    /// # Safety
    ///
    /// `start` must be null, or have room for `room` bytes while the value lives.
    unsafe fn new(start: *mut u8, room: usize) -> Self {
        Self { start, room: if start.is_null() { 0 } else { room }, length: 0 }
    }

    fn append(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() && self.length + bytes.len() <= self.room {
            // SAFETY: There is room.
            unsafe { self.start.add(self.length).copy_from(bytes.as_ptr(), bytes.len()) };
        }
        self.length += bytes.len();
    }

    fn finish(self) -> Result<usize> {
        (self.room == 0 || self.length <= self.room).then_some(self.length).ok_or(ERANGE)
    }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    pub(super) const HANDLERS: &'static [*const c::xattr_handler] = &[
        &Self::handler(c"user."),
        &Self::handler(c"trusted."),
        &Self::handler(c"security."),
        ptr::null(),
    ];

    const fn handler(prefix: &'static CStr) -> c::xattr_handler {
        *table!(xattr_handler {
            prefix: prefix.to_bytes_with_nul().as_ptr(),
            get: Some(Self::get),
            set: Some(Self::set),
        })
    }

    unsafe extern "C" fn get(
        handler: *const c::xattr_handler,
        _: *mut c::dentry,
        inode: *mut c::inode,
        suffix: *const u8,
        buffer: *mut c_void,
        size: usize,
    ) -> c_int {
        // SAFETY: The caller holds one of our inodes, and found the handler by the full name.
        let (inode, name, mut reply) = unsafe {
            let name = c_string(c::xattr_full_name(handler, suffix));
            (Inode::<T>::from_raw(inode), name, Reply::new(buffer.cast(), size))
        };
        count_of(|| {
            reply.append(&T::xattr(inode, name)?);
            reply.finish()
        }) as c_int
    }

    unsafe extern "C" fn set(
        handler: *const c::xattr_handler,
        _: *mut c::mnt_idmap,
        _: *mut c::dentry,
        inode: *mut c::inode,
        suffix: *const u8,
        value: *const c_void,
        size: usize,
        flags: c_int,
    ) -> c_int {
        // SAFETY: As for `get`, and the value has `size` bytes.
        let (inode, name, value) = unsafe {
            let name = c_string(c::xattr_full_name(handler, suffix));
            (Inode::<T>::from_raw(inode), name, bytes(value, size))
        };
        let expect = match flags {
            _ if flags & c::XATTR_CREATE != 0 => Expect::Absent,
            _ if flags & c::XATTR_REPLACE != 0 => Expect::Present,
            _ => Expect::Anything,
        };
        errno_of(|| {
            if name.len() > c::XATTR_NAME_MAX {
                return Err(ERANGE);
            }
            T::set_xattr(inode, name, value, expect, &mut || _ = inode.stamp())?;
            commit_if_synchronous(inode)
        })
    }

    pub(super) unsafe extern "C" fn list(
        dentry: *mut c::dentry,
        buffer: *mut u8,
        size: usize,
    ) -> isize {
        // SAFETY: The dentry holds one of our inodes, and the buffer has `size` bytes.
        let (inode, mut reply) =
            unsafe { (Inode::<T>::from_raw((*dentry).d_inode), Reply::new(buffer, size)) };
        count_of(|| {
            T::list_xattrs(inode, &mut |name| {
                if !name.starts_with(b"trusted.") || world::caller_is_administrator() {
                    reply.append(name);
                    reply.append(b"\0");
                }
            })?;
            reply.finish()
        })
    }

    fn acl_name(kind: c_int) -> &'static [u8] {
        match kind {
            c::ACL_TYPE_ACCESS => ACCESS_ACL,
            _ => DEFAULT_ACL,
        }
    }

    pub(super) unsafe extern "C" fn get_acl(
        inode: *mut c::inode,
        kind: c_int,
        rcu: bool,
    ) -> *mut c::posix_acl {
        if rcu {
            return ECHILD.to_ptr();
        }
        // SAFETY: The caller holds one of our inodes.
        let acl = match T::xattr(unsafe { Inode::from_raw(inode) }, Self::acl_name(kind)) {
            // SAFETY: It only reads the bytes, and checks them.
            Ok(value) => from_err_ptr(unsafe {
                c::posix_acl_from_xattr(
                    &raw mut c::init_user_ns,
                    value.as_ptr().cast(),
                    value.len(),
                )
            }),
            Err(error) if error == ENODATA => Ok(ptr::null_mut()),
            Err(error) => Err(error),
        };
        acl.unwrap_or_else(Error::to_ptr)
    }

    pub(super) unsafe extern "C" fn set_acl(
        idmap: *mut c::mnt_idmap,
        dentry: *mut c::dentry,
        mut acl: *mut c::posix_acl,
        kind: c_int,
    ) -> c_int {
        // SAFETY: The caller holds the dentry, the ACL and the inode's lock, which guards the mode.
        errno_of(|| unsafe {
            let inode = Locked::<T>::from_raw((*dentry).d_inode);
            let mut mode = (*inode.raw()).i_mode;
            if kind == c::ACL_TYPE_ACCESS && !acl.is_null() {
                to_result(c::posix_acl_update_mode(idmap, inode.raw(), &mut mode, &mut acl))?;
            }
            let mut change = || {
                (*inode.raw()).i_mode = mode;
                inode.stamp();
            };
            let (name, value) = (Self::acl_name(kind), encode(acl)?);
            match T::set_xattr(&inode, name, value.as_deref(), Expect::Anything, &mut change) {
                Err(error) if error == ENODATA => T::update(&inode, &mut change),
                result => result,
            }?;
            c::set_cached_acl(inode.raw(), kind, acl);
            commit_if_synchronous(&inode)
        })
    }
}
