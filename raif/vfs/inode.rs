// SPDX-License-Identifier: GPL-2.0

//! Inodes and their attributes.

use super::memory::{Array, Boxed, NOFS};
use super::world::Time;
use super::{c, cache, file, inode_table, listing, super_block, to_offset, FileSystem, Types};
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::Deref;
use core::ptr::{self, NonNull};
use kernel::ffi::c_int;
use kernel::prelude::*;
use kernel::static_lock_class;
use kernel::types::Opaque;

/// The flags of chattr(1).
pub(crate) mod flag {
    use super::c;

    pub(crate) const APPEND: u32 = c::FS_APPEND_FL;
    pub(crate) const DIRSYNC: u32 = c::FS_DIRSYNC_FL;
    pub(crate) const IMMUTABLE: u32 = c::FS_IMMUTABLE_FL;
    pub(crate) const NOATIME: u32 = c::FS_NOATIME_FL;
    pub(crate) const NODUMP: u32 = c::FS_NODUMP_FL;
    pub(crate) const SYNC: u32 = c::FS_SYNC_FL;
}

/// The kinds of file, as far as a file system treats them differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    File,
    Directory,
    Symlink,
    /// A device, FIFO or socket.
    Special,
    Unknown,
}

impl Kind {
    #[inline]
    pub(crate) fn of(mode: u16) -> Self {
        match mode & c::S_IFMT {
            c::S_IFREG => Self::File,
            c::S_IFDIR => Self::Directory,
            c::S_IFLNK => Self::Symlink,
            c::S_IFCHR | c::S_IFBLK | c::S_IFIFO | c::S_IFSOCK => Self::Special,
            _ => Self::Unknown,
        }
    }
}

/// The attributes that the VFS changes in an inode, for the file system to store.
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub(crate) mode: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) accessed: Time,
    pub(crate) modified: Time,
    pub(crate) changed: Time,
}

/// All that goes into a new inode.
pub(crate) struct Description<T: Types> {
    pub(crate) state: T::Inode,
    pub(crate) number: u64,
    pub(crate) generation: u32,
    pub(crate) attributes: Attributes,
    pub(crate) links: u32,
    /// As `new_encode_dev` gives it.
    pub(crate) device: u32,
    pub(crate) flags: u32,
    /// Not used for a symlink.
    pub(crate) size: u64,
    pub(crate) has_xattrs: bool,
}

/// The attributes that an inode has no field for.
pub(crate) struct Extras {
    /// The space in use, in bytes.
    pub(crate) allocated: u64,
    pub(crate) born: Time,
    pub(crate) flags: u32,
}

/// The operations on one inode's attributes.
pub(crate) trait Operations: Types {
    /// Reads an inode that is not cached, or gives `ESTALE` if there is no such file.
    fn load_inode(mount: &Self::Mount, number: u64) -> Result<Description<Self>>;
    fn link_target(state: &Self::Inode) -> Result<Array<u8>>;
    /// Called by each stat(2).
    fn extras(inode: &Inode<Self>) -> Extras;
    /// Calls `change`, which sets attributes of the inode, and stores them.
    fn update(inode: &Inode<Self>, change: &mut dyn FnMut()) -> Result;
    fn truncate(inode: &Locked<'_, Self>, size: u64) -> Result;
    fn set_flags(inode: &Locked<'_, Self>, flags: u32) -> Result;
}

/// An inode of the file system `T`.
///
/// # Invariants
///
/// It belongs to a super block of `T`, and its `i_private` is a boxed `T::Inode`.
#[repr(transparent)]
pub(crate) struct Inode<T>(Opaque<c::inode>, PhantomData<T>);

// SAFETY: The VFS shares inodes between tasks, and each method takes the locks that it needs.
unsafe impl<T: Types> Sync for Inode<T> {}

/// Reads a field that another task may be changing.
macro_rules! read_once {
    ($inode:expr, $($field:ident).+) => {{
        let inode = $inode.raw();
        // SAFETY: The inode is alive, and the field is an aligned integer.
        unsafe { (&raw const (*inode).$($field).+).read_volatile() }
    }};
}

impl<T: Types> Inode<T> {
    /// # Safety
    ///
    /// `inode` must meet the invariants for `'a`, as any does that the VFS passes to an operation.
    #[inline]
    pub(super) unsafe fn from_raw<'a>(inode: *mut c::inode) -> &'a Self {
        // SAFETY: By the caller's promise, and the type is transparent.
        unsafe { &*inode.cast() }
    }

    #[inline]
    pub(super) fn raw(&self) -> *mut c::inode {
        self.0.get()
    }

    #[inline]
    pub(super) fn mapping(&self) -> *mut c::address_space {
        // SAFETY: The field lies within the inode.
        unsafe { &raw mut (*self.raw()).i_data }
    }

    #[inline]
    pub(super) fn super_block(&self) -> *mut c::super_block {
        // SAFETY: The field never changes.
        unsafe { (*self.raw()).i_sb }
    }

    /// The file system's state for this inode.
    #[inline]
    pub(crate) fn state(&self) -> &T::Inode {
        // SAFETY: By the invariants.
        unsafe { &*(*self.raw()).i_private.cast() }
    }

    /// The file system's state for the mount.
    #[inline]
    pub(crate) fn mount(&self) -> &T::Mount {
        // SAFETY: A super block outlasts its inodes.
        unsafe { super_block::mount_of::<T>(self.super_block()) }
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        Kind::of(read_once!(self, i_mode))
    }

    #[inline]
    pub(crate) fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub(super) fn generation(&self) -> u32 {
        read_once!(self, i_generation)
    }

    #[inline]
    pub(crate) fn size(&self) -> u64 {
        // SAFETY: The inode is alive.
        unsafe { c::shim_i_size_read(self.raw()) as u64 }
    }

    pub(crate) fn attributes(&self) -> Attributes {
        let inode = self.raw();
        // SAFETY: The inode is alive, and its times may be read without a lock.
        let [accessed, modified, changed] = unsafe {
            [
                c::shim_inode_get_atime(inode),
                c::shim_inode_get_mtime(inode),
                c::shim_inode_get_ctime(inode),
            ]
        }
        .map(Time::from);
        let (uid, gid) = (read_once!(self, i_uid.val), read_once!(self, i_gid.val));
        Attributes { mode: read_once!(self, i_mode), uid, gid, accessed, modified, changed }
    }

    /// The time that a file would be stamped with.
    pub(crate) fn now(&self) -> Time {
        // SAFETY: It needs no lock.
        unsafe { c::current_time(self.raw()) }.into()
    }

    /// Sets the change time to now, finely enough to differ from any that was seen, and returns it.
    pub(crate) fn stamp(&self) -> Time {
        // SAFETY: It needs no lock.
        unsafe { c::inode_set_ctime_current(self.raw()) }.into()
    }

    pub(crate) fn set_changed(&self, time: Time) {
        // Setting it forgets that it was seen, and then the next change could get the same.
        if self.attributes().changed != time {
            // SAFETY: It needs no lock.
            unsafe { c::inode_set_ctime_to_ts(self.raw(), time.into()) };
        }
    }

    pub(crate) fn set_modified(&self, time: Time) {
        // SAFETY: It needs no lock.
        unsafe { c::shim_inode_set_mtime_to_ts(self.raw(), time.into()) };
    }

    fn has_flag(&self, own: u32, of_mount: u32) -> bool {
        // SAFETY: The super block is alive, and the field is an aligned integer.
        let mount_flags = unsafe { (&raw const (*self.super_block()).s_flags).read_volatile() };
        read_once!(self, i_flags) & own != 0 || mount_flags & of_mount as usize != 0
    }

    pub(super) fn is_immutable(&self) -> bool {
        self.has_flag(c::S_IMMUTABLE, 0)
    }

    /// Whether each change must be durable before it returns.
    pub(super) fn is_synchronous(&self) -> bool {
        self.has_flag(c::S_SYNC, c::SB_SYNCHRONOUS)
    }

    /// Whether each change to this directory's names must be.
    pub(super) fn has_synchronous_names(&self) -> bool {
        self.has_flag(c::S_SYNC | c::S_DIRSYNC, c::SB_SYNCHRONOUS | c::SB_DIRSYNC)
    }

    /// Runs `operation` with `i_rwsem` held.
    #[inline]
    pub(super) fn with_lock<R>(&self, operation: impl FnOnce(&Locked<'_, T>) -> R) -> R {
        // SAFETY: The lock is held for as long as the token is lent.
        unsafe {
            let lock = &raw mut (*self.raw()).i_rwsem;
            c::down_write(lock);
            let result = operation(&Locked(self, PhantomData));
            c::up_write(lock);
            result
        }
    }
}

impl<T: FileSystem> Inode<T> {
    /// Finds an inode in the cache, or has the file system load it.
    ///
    /// # Safety
    ///
    /// `sb` must be a super block of `T` that outlasts the reference.
    pub(super) unsafe fn get(sb: *mut c::super_block, number: u64) -> Result<Reference<T>> {
        // SAFETY: By the caller's promise. While `I_NEW` is set, the inode is ours alone.
        unsafe {
            let inode = NonNull::new(c::iget_locked(sb, number)).ok_or(ENOMEM)?;
            if c::shim_inode_state_read_once(inode.as_ptr()) & c::I_NEW != 0 {
                Self::load(inode.as_ptr(), number)
                    .inspect_err(|_| c::iget_failed(inode.as_ptr()))?;
                c::unlock_new_inode(inode.as_ptr());
            }
            Ok(Reference(inode, PhantomData))
        }
    }

    /// # Safety
    ///
    /// As for [`Parts::assemble`].
    unsafe fn load(inode: *mut c::inode, number: u64) -> Result {
        // SAFETY: The inode holds its super block.
        let mount = unsafe { super_block::mount_of::<T>((*inode).i_sb) };
        let description = Description { number, ..T::load_inode(mount, number)? };
        let target = match Kind::of(description.attributes.mode) {
            Kind::Symlink => Some(T::link_target(&description.state)?),
            _ => None,
        };
        // SAFETY: By the caller's promise.
        unsafe { Parts::new(target.as_deref())?.assemble(inode, description) }
    }
}

/// The memory that an inode needs, so that it can be had before a file is created.
///
/// # Invariants
///
/// `target` is null, or an owned `kmalloc` string of `target_length` bytes.
pub(super) struct Parts<T: Types> {
    state: Option<Boxed<MaybeUninit<T::Inode>>>,
    target: *mut u8,
    target_length: c_int,
}

impl<T: FileSystem> Parts<T> {
    pub(super) fn new(target: Option<&[u8]>) -> Result<Self> {
        let state = Some(Boxed::new_uninit(NOFS)?);
        let Some(text) = target else {
            return Ok(Self { state, target: ptr::null_mut(), target_length: 0 });
        };
        if text.is_empty() || text.contains(&0) {
            return Err(EIO);
        }
        let target_length = text.len().try_into()?;
        let flags = c::GFP_NOFS | c::__GFP_ACCOUNT;
        // SAFETY: It only reads the slice.
        let copy = unsafe { c::shim_kmemdup_nul(text.as_ptr(), text.len(), flags) };
        Ok(Self { state, target: NonNull::new(copy).ok_or(ENOMEM)?.as_ptr(), target_length })
    }

    /// Makes `inode` meet the invariants of [`Inode`].
    ///
    /// # Safety
    ///
    /// It must be a blank inode of a super block of `T`, which no other task can use yet.
    pub(super) unsafe fn assemble(mut self, inode: *mut c::inode, from: Description<T>) -> Result {
        let (attributes, kind) = (from.attributes, Kind::of(from.attributes.mode));
        if kind == Kind::Unknown || (kind == Kind::Symlink) == self.target.is_null() {
            return Err(EIO);
        }
        let state = self.state.take().ok_or(EIO)?.write(from.state);
        // SAFETY: By the caller's promise. Eviction frees the state, and `free_inode` the target.
        unsafe {
            (*inode).i_private = Boxed::into_raw(state).cast();
            (*inode).i_ino = from.number;
            (*inode).i_generation = from.generation;
            (*inode).i_mode = attributes.mode;
            (*inode).i_uid.val = attributes.uid;
            (*inode).i_gid.val = attributes.gid;
            (*inode).i_size = to_offset(from.size).min((*(*inode).i_sb).s_maxbytes);
            c::shim_inode_set_atime_to_ts(inode, attributes.accessed.into());
            c::shim_inode_set_mtime_to_ts(inode, attributes.modified.into());
            c::inode_set_ctime_to_ts(inode, attributes.changed.into());
            let locked = Locked::<T>::from_raw(inode);
            locked.set_links(from.links);
            locked.enforce_flags(from.flags);
            if !from.has_xattrs {
                c::shim_cache_no_acl(inode);
            }

            (*inode).i_op = inode_table::Table::<T>::of(kind);
            match kind {
                Kind::File => {
                    (*inode).__bindgen_anon_3.i_fop = file::Table::<T>::TABLE;
                    cache::attach(&locked);
                }
                Kind::Directory => (*inode).__bindgen_anon_3.i_fop = listing::Table::<T>::TABLE,
                Kind::Symlink => {
                    let target = core::mem::replace(&mut self.target, ptr::null_mut());
                    (*inode).i_size = self.target_length.into();
                    c::shim_inode_set_cached_link(inode, target, self.target_length);
                }
                Kind::Special | Kind::Unknown => c::init_special_inode(
                    inode,
                    attributes.mode,
                    c::shim_new_decode_dev(from.device),
                ),
            }
            // Over another mount of the same type, lockdep would take nesting for recursion.
            if (*(*inode).i_sb).s_stack_depth > 1 {
                let key = match kind {
                    Kind::Directory => static_lock_class!(),
                    _ => static_lock_class!(),
                };
                c::shim_lockdep_set_class(&raw mut (*inode).i_rwsem, key.as_ptr().cast());
                let (lock, key) = (&raw mut (*inode).i_data.invalidate_lock, static_lock_class!());
                c::shim_lockdep_set_class(lock, key.as_ptr().cast());
            }
        }
        Ok(())
    }
}

impl<T: Types> Drop for Parts<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants.
        unsafe { c::kfree(self.target.cast()) };
    }
}

/// A counted reference to an inode.
pub(super) struct Reference<T>(NonNull<c::inode>, PhantomData<T>);

impl<T> Reference<T> {
    pub(super) fn into_raw(self) -> *mut c::inode {
        ManuallyDrop::new(self).0.as_ptr()
    }
}

impl<T: Types> Deref for Reference<T> {
    type Target = Inode<T>;

    fn deref(&self) -> &Inode<T> {
        // SAFETY: `Inode::get` made it, and the count keeps it from eviction.
        unsafe { Inode::from_raw(self.0.as_ptr()) }
    }
}

impl<T> Drop for Reference<T> {
    fn drop(&mut self) {
        // SAFETY: This owns the count.
        unsafe { c::iput(self.0.as_ptr()) };
    }
}

/// An inode whose `i_rwsem` this task holds for writing, or that no other task can reach.
pub(crate) struct Locked<'a, T>(&'a Inode<T>, PhantomData<*mut ()>);

impl<T: Types> Locked<'_, T> {
    /// # Safety
    ///
    /// As for [`Inode::from_raw`], and the lock must be held while the value lives.
    #[inline]
    pub(super) unsafe fn from_raw(inode: *mut c::inode) -> Self {
        // SAFETY: By the caller's promise.
        Self(unsafe { Inode::from_raw(inode) }, PhantomData)
    }

    pub(crate) fn set_links(&self, links: u32) {
        // SAFETY: The lock guards the count.
        unsafe { c::set_nlink(self.raw(), links) };
    }

    /// Has the VFS act on these flags of chattr(1).
    pub(super) fn enforce_flags(&self, flags: u32) {
        let pairs = [
            (flag::APPEND, c::S_APPEND),
            (flag::DIRSYNC, c::S_DIRSYNC),
            (flag::IMMUTABLE, c::S_IMMUTABLE),
            (flag::NOATIME, c::S_NOATIME),
            (flag::SYNC, c::S_SYNC),
        ];
        let translate = |flags: u32| {
            pairs.iter().filter(|pair| flags & pair.0 != 0).fold(0, |all, pair| all | pair.1)
        };
        // SAFETY: The lock guards the flags.
        unsafe { c::inode_set_flags(self.raw(), translate(flags), translate(u32::MAX)) };
    }
}

impl<T> Deref for Locked<'_, T> {
    type Target = Inode<T>;

    #[inline]
    fn deref(&self) -> &Inode<T> {
        self.0
    }
}
