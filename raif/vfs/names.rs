// SPDX-License-Identifier: GPL-2.0

//! Looking up, making, removing and changing names.

use super::errno::{ENAMETOOLONG, ESTALE};
use super::inode::{Description, Inode, Locked, Parts};
use super::memory::{Array, NOFS};
use super::xattr::Inherited;
use super::{c, c_string, errno_of, FileSystem, Types};
use core::marker::PhantomData;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};
use kernel::error::to_result;
use kernel::ffi::c_int;
use kernel::prelude::*;

/// A file that is to be created, after the umask, the default ACL and the security modules.
pub(crate) struct Draft<'a> {
    pub(crate) mode: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    /// As `new_encode_dev` gives it.
    pub(crate) device: u32,
    /// Empty unless it is a symlink.
    pub(crate) target: &'a [u8],
    /// Full names and values.
    pub(crate) xattrs: &'a [(&'a [u8], &'a [u8])],
}

/// A name in a directory.
pub(crate) struct Place<'a, T> {
    pub(crate) directory: Locked<'a, T>,
    pub(crate) name: &'a [u8],
}

/// A rename that the VFS has found permitted.
///
/// A directory that moves within its parent is not locked, but its link count does not change.
pub(crate) struct Rename<'a, T> {
    pub(crate) from: Place<'a, T>,
    pub(crate) to: Place<'a, T>,
    pub(crate) moved: &'a Inode<T>,
    pub(crate) target: Target<'a, T>,
    /// What to leave under the old name.
    pub(crate) whiteout: Option<&'a Draft<'a>>,
}

/// What becomes of the file that has the new name.
pub(crate) enum Target<'a, T> {
    Absent,
    Replaced(Locked<'a, T>),
    Exchanged(&'a Inode<T>),
}

/// The operations on a directory's names. They set the times and link counts that change.
pub(crate) trait Operations: Types {
    /// The number of the inode called `name`.
    fn lookup(directory: &Inode<Self>, name: &[u8]) -> Result<Option<u64>>;
    /// The number of the directory above.
    fn parent(directory: &Inode<Self>) -> Result<u64>;
    fn create(at: &Place<'_, Self>, draft: &Draft<'_>) -> Result<Description<Self>>;
    /// Creates a file with no links.
    fn create_unnamed(directory: &Inode<Self>, draft: &Draft<'_>) -> Result<Description<Self>>;
    fn link(at: &Place<'_, Self>, inode: &Locked<'_, Self>) -> Result;
    /// Removes the name of a file or of an empty directory.
    fn remove(at: &Place<'_, Self>, inode: &Locked<'_, Self>) -> Result;
    fn rename(rename: &Rename<'_, Self>) -> Result;
}

/// # Safety
///
/// The dentry must stay alive and keep its name for `'a`.
unsafe fn name_of<'a>(dentry: *mut c::dentry) -> &'a [u8] {
    // SAFETY: By the caller's promise.
    unsafe {
        let name = &(*dentry).__bindgen_anon_1.d_name;
        core::slice::from_raw_parts(name.name, name.__bindgen_anon_1.__bindgen_anon_1.len as usize)
    }
}

impl<T: FileSystem> Place<'_, T> {
    /// # Safety
    ///
    /// `directory` must be locked while the value lives, and be the parent of `dentry`.
    unsafe fn new(directory: *mut c::inode, dentry: *mut c::dentry) -> Self {
        // SAFETY: By the caller's promise. The parent's lock keeps the name.
        unsafe { Self { directory: Locked::from_raw(directory), name: name_of(dentry) } }
    }

    /// The change is made, and the VFS must learn of it even if it cannot be made durable.
    fn commit_if_synchronous(&self) {
        if self.directory.has_synchronous_names() {
            let _ = T::commit_metadata(self.directory.mount());
        }
    }
}

/// An inode with an owner and a mode, which is not yet a file. It owns one reference.
struct Blank(NonNull<c::inode>);

impl Blank {
    /// Allocates an inode for `dentry` in `directory`, and shows `use_draft` what it is to become.
    ///
    /// # Safety
    ///
    /// The pointers must be those of a running operation, and `dentry` must keep its name.
    unsafe fn new<R>(
        (idmap, directory, dentry): Context,
        mode: u16,
        device: u32,
        target: &[u8],
        use_draft: impl FnOnce(&Draft<'_>) -> Result<R>,
    ) -> Result<(Self, R)> {
        // SAFETY: By the caller's promise, and the new inode is ours alone.
        let (blank, inherited, mode, uid, gid) = unsafe {
            let blank = Self(NonNull::new(c::new_inode((*directory).i_sb)).ok_or(ENOMEM)?);
            let inode = blank.0.as_ptr();
            c::inode_init_owner(idmap, inode, directory, mode);
            let name = &raw const (*dentry).__bindgen_anon_1.d_name;
            let inherited = Inherited::new(inode, directory, name)?;
            (blank, inherited, (*inode).i_mode, (*inode).i_uid.val, (*inode).i_gid.val)
        };
        let mut xattrs = Array::new();
        inherited.iter().try_for_each(|xattr| xattrs.push(xattr, NOFS))?;
        Ok((blank, use_draft(&Draft { mode, uid, gid, device, target, xattrs: &xattrs })?))
    }

    /// Makes it the described file, and returns it hashed and still marked as new.
    fn complete<T: FileSystem>(
        self,
        parts: Parts<T>,
        from: Description<T>,
    ) -> Result<*mut c::inode> {
        // SAFETY: No other task can reach the inode before it is hashed.
        unsafe {
            parts.assemble(self.0.as_ptr(), from)?;
            to_result(c::insert_inode_locked(self.0.as_ptr()))?;
        }
        Ok(ManuallyDrop::new(self).0.as_ptr())
    }
}

impl Drop for Blank {
    fn drop(&mut self) {
        // SAFETY: This owns the reference, and eviction copes with an inode that has no state.
        unsafe { c::iput(self.0.as_ptr()) };
    }
}

/// Who creates a file, in which directory, and under which name.
type Context = (*mut c::mnt_idmap, *mut c::inode, *mut c::dentry);

pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    pub(super) const fn added_to(others: &c::inode_operations) -> c::inode_operations {
        c::inode_operations {
            lookup: Some(Self::lookup),
            create: Some(Self::create),
            mkdir: Some(Self::mkdir),
            mknod: Some(Self::mknod),
            symlink: Some(Self::symlink),
            tmpfile: Some(Self::tmpfile),
            link: Some(Self::link),
            unlink: Some(Self::remove),
            rmdir: Some(Self::remove),
            rename: Some(Self::rename),
            ..*others
        }
    }

    unsafe extern "C" fn lookup(
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        _: u32,
    ) -> *mut c::dentry {
        // SAFETY: The caller holds both, and a dentry that is being looked up keeps its name.
        let (directory, name) = unsafe { (Inode::<T>::from_raw(directory), name_of(dentry)) };
        let find = || {
            if name.len() > c::NAME_MAX {
                return Err(ENAMETOOLONG);
            }
            let Some(number) = T::lookup(directory, name)? else { return Ok(ptr::null_mut()) };
            // SAFETY: The directory holds the super block.
            match unsafe { Inode::<T>::get(directory.super_block(), number) } {
                Ok(inode) => Ok(inode.into_raw()),
                // A name that leads nowhere is damage.
                Err(error) => Err(if error == ESTALE { EIO } else { error }),
            }
        };
        // SAFETY: It takes over the reference, if there is one.
        find().map_or_else(Error::to_ptr, |inode| unsafe { c::d_splice_alias(inode, dentry) })
    }

    /// # Safety
    ///
    /// The directory must be locked, and the dentry a negative child of it.
    unsafe fn make(context: Context, mode: u16, device: u32, target: Option<&[u8]>) -> c_int {
        let (_, directory, dentry) = context;
        // SAFETY: By the caller's promise.
        errno_of(|| unsafe {
            let (at, parts) = (Place::<T>::new(directory, dentry), Parts::new(target)?);
            let target = target.unwrap_or_default();
            let (blank, file) =
                Blank::new(context, mode, device, target, |new| T::create(&at, new))?;
            // The name exists now, so the dentry must not stay negative.
            let inode = blank.complete(parts, file).inspect_err(|_| c::d_drop(dentry))?;
            c::d_instantiate_new(dentry, inode);
            at.commit_if_synchronous();
            Ok(())
        })
    }

    unsafe extern "C" fn create(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        mode: u16,
        #[cfg(LINUX_7_2)] _exclusive: bool,
    ) -> c_int {
        // SAFETY: The VFS locked the directory and found the dentry negative.
        unsafe { Self::make((idmap, directory, dentry), mode | c::S_IFREG, 0, None) }
    }

    unsafe extern "C" fn mkdir(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        mode: u16,
    ) -> *mut c::dentry {
        // SAFETY: As for `create`.
        let result = unsafe { Self::make((idmap, directory, dentry), mode | c::S_IFDIR, 0, None) };
        to_result(result).map_or_else(Error::to_ptr, |()| ptr::null_mut())
    }

    unsafe extern "C" fn mknod(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        mode: u16,
        device: c::dev_t,
    ) -> c_int {
        // SAFETY: As for `create`.
        unsafe {
            Self::make((idmap, directory, dentry), mode, c::shim_new_encode_dev(device), None)
        }
    }

    unsafe extern "C" fn symlink(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        dentry: *mut c::dentry,
        target: *const u8,
    ) -> c_int {
        let mode = c::S_IFLNK | 0o777;
        // SAFETY: As for `create`, and the target is a string.
        unsafe { Self::make((idmap, directory, dentry), mode, 0, Some(c_string(target))) }
    }

    unsafe extern "C" fn tmpfile(
        idmap: *mut c::mnt_idmap,
        directory: *mut c::inode,
        file: *mut c::file,
        mode: u16,
    ) -> c_int {
        // SAFETY: The caller holds the directory. The file and its negative dentry are ours alone.
        errno_of(|| unsafe {
            let (dentry, parts) = ((*file).__bindgen_anon_1.f_path.dentry, Parts::new(None)?);
            let create = |new: &Draft<'_>| T::create_unnamed(Inode::from_raw(directory), new);
            let (blank, unnamed) = Blank::new((idmap, directory, dentry), mode, 0, &[], create)?;
            let inode = blank.complete(parts, unnamed)?;
            c::d_mark_tmpfile(file, inode);
            c::d_instantiate_new(dentry, inode);
            to_result(c::finish_open(file, dentry, None))
        })
    }

    unsafe extern "C" fn link(
        old: *mut c::dentry,
        directory: *mut c::inode,
        new: *mut c::dentry,
    ) -> c_int {
        // SAFETY: The VFS locked the directory and the inode, and found the new dentry negative.
        errno_of(|| unsafe {
            let (at, inode) = (Place::<T>::new(directory, new), (*old).d_inode);
            T::link(&at, &Locked::from_raw(inode))?;
            c::ihold(inode);
            c::d_instantiate(new, inode);
            at.commit_if_synchronous();
            Ok(())
        })
    }

    unsafe extern "C" fn remove(directory: *mut c::inode, dentry: *mut c::dentry) -> c_int {
        // SAFETY: The VFS locked the directory and the inode.
        let (at, inode) =
            unsafe { (Place::<T>::new(directory, dentry), Locked::from_raw((*dentry).d_inode)) };
        errno_of(|| T::remove(&at, &inode).map(|()| at.commit_if_synchronous()))
    }

    unsafe extern "C" fn rename(
        idmap: *mut c::mnt_idmap,
        old_directory: *mut c::inode,
        old: *mut c::dentry,
        new_directory: *mut c::inode,
        new: *mut c::dentry,
        flags: u32,
    ) -> c_int {
        let rename = |whiteout: Option<&Draft<'_>>| {
            // SAFETY: The VFS locked both directories, and any inode that is to be replaced.
            let rename = unsafe {
                let target = match (*new).d_inode {
                    inode if inode.is_null() => Target::Absent,
                    inode if flags & c::RENAME_EXCHANGE != 0 => {
                        Target::Exchanged(Inode::from_raw(inode))
                    }
                    inode => Target::Replaced(Locked::from_raw(inode)),
                };
                let (from, to) = (Place::new(old_directory, old), Place::new(new_directory, new));
                Rename { from, to, moved: Inode::from_raw((*old).d_inode), target, whiteout }
            };
            T::rename(&rename)?;
            rename.from.commit_if_synchronous();
            rename.to.commit_if_synchronous();
            Ok(())
        };
        errno_of(|| {
            // The VFS has already seen to RENAME_NOREPLACE.
            if flags & !(c::RENAME_NOREPLACE | c::RENAME_EXCHANGE | c::RENAME_WHITEOUT) != 0 {
                return Err(EINVAL);
            }
            if flags & c::RENAME_WHITEOUT == 0 {
                return rename(None);
            }
            let context = (idmap, old_directory, old);
            // SAFETY: The directory's lock keeps the name. The next lookup loads the whiteout.
            unsafe { Blank::new(context, c::S_IFCHR, 0, &[], |new| rename(Some(new))) }.map(drop)
        })
    }
}
