// SPDX-License-Identifier: GPL-2.0

//! The table of super block operations.

use super::memory::Boxed;
use super::{c, errno_of, pages, table, FileSystem, Types};
use core::marker::PhantomData;
use core::ptr;
use kernel::error::code::EIO;
use kernel::error::to_result;
use kernel::ffi::{c_int, c_void};
use kernel::seq_file::SeqFile;

/// # Safety
///
/// `sb` must be a super block of `T` that is not killed during `'a`.
#[inline]
pub(super) unsafe fn mount_of<'a, T: Types>(sb: *mut c::super_block) -> &'a T::Mount {
    // SAFETY: Such a super block has its mount from the start.
    unsafe { &*(*sb).s_fs_info.cast() }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    pub(super) const TABLE: &'static c::super_operations = table!(super_operations {
        evict_inode: Some(Self::evict_inode),
        free_inode: Some(Self::free_inode),
        sync_fs: Some(Self::sync_fs),
        freeze_super: Some(Self::freeze_super),
        freeze_fs: Some(Self::freeze_fs),
        unfreeze_fs: Some(Self::unfreeze_fs),
        statfs: Some(Self::statfs),
        show_options: Some(Self::show_options),
        nr_cached_objects: Some(Self::count_objects),
        free_cached_objects: Some(Self::free_objects),
    });

    unsafe extern "C" fn evict_inode(inode: *mut c::inode) {
        // SAFETY: Nothing can find the inode any more. Truncation waits for locked folios and those
        // under writeback, which are the last users of its state.
        unsafe {
            c::truncate_inode_pages_final(&raw mut (*inode).i_data);
            c::clear_inode(inode);
            let state = ptr::replace(&raw mut (*inode).i_private, ptr::null_mut());
            if !state.is_null() {
                drop(Boxed::from_raw(state.cast::<T::Inode>()));
            }
        }
    }

    unsafe extern "C" fn free_inode(inode: *mut c::inode) {
        // SAFETY: A grace period has passed, so no path walk still reads the inode or its link.
        unsafe {
            if (*inode).i_opflags & c::IOP_CACHED_LINK != 0 {
                c::kfree((*inode).__bindgen_anon_5.i_link.cast());
            }
            c::free_inode_nonrcu(inode);
        }
    }

    unsafe extern "C" fn sync_fs(sb: *mut c::super_block, wait: c_int) -> c_int {
        // SAFETY: The caller holds the super block.
        let mount = unsafe { mount_of::<T>(sb) };
        if wait == 0 {
            return 0;
        }
        let synced = errno_of(|| T::sync_mount(mount));
        if T::take_lost_writes(mount) {
            // SAFETY: It needs no lock. From there each caller of syncfs(2) gets the error once.
            unsafe { c::errseq_set(&raw mut (*sb).s_wb_err, EIO.to_errno()) };
        }
        synced
    }

    /// Before a sleep, the kernel may freeze all file systems, the newest first. One that lies below
    /// but was mounted later is thawed for the moment, or it could not take this one's last writes.
    unsafe extern "C" fn freeze_super(
        sb: *mut c::super_block,
        who: c::freeze_holder,
        owner: *const c_void,
    ) -> c_int {
        // SAFETY: The caller holds the super block, and each path holds its own. No lock is held.
        // Only the caller begins or ends a freeze that it owns alone.
        errno_of(|| unsafe {
            if who & c::FREEZE_EXCL == 0 {
                return to_result(c::freeze_super(sb, who, owner));
            }
            let mut thawed = T::lower_roots(mount_of::<T>(sb))?;
            thawed.retain(|root| {
                let lower = root.super_block();
                let state = &raw const (*lower).s_writers;
                (*(*lower).s_op).thaw_super.is_none()
                    && (&raw const (*state).frozen).read_volatile() == c::SB_FREEZE_COMPLETE
                    && (&raw const (*state).freeze_owner).read_volatile() == owner
                    && (&raw const (*state).freeze_ucount).read_volatile() == 0
                    && c::thaw_super(lower, who, owner) == 0
            });
            let frozen = c::freeze_super(sb, who, owner);
            for root in &thawed {
                c::freeze_super(root.super_block(), who, owner);
            }
            to_result(frozen)
        })
    }

    unsafe extern "C" fn freeze_fs(sb: *mut c::super_block) -> c_int {
        // SAFETY: The caller holds the super block.
        errno_of(|| T::freeze(unsafe { mount_of::<T>(sb) }))
    }

    unsafe extern "C" fn unfreeze_fs(sb: *mut c::super_block) -> c_int {
        // SAFETY: The caller holds the super block.
        errno_of(|| T::thaw(unsafe { mount_of::<T>(sb) }))
    }

    unsafe extern "C" fn statfs(dentry: *mut c::dentry, out: *mut c::kstatfs) -> c_int {
        // SAFETY: The dentry holds its super block, and `out` is ours to fill.
        let (mount, out) = unsafe { (mount_of::<T>((*dentry).d_sb), &mut *out) };
        let (usage, block) = (T::usage(mount), T::BLOCK_SIZE as u64);
        let uuid = u128::from_le_bytes(T::properties(mount).uuid);
        let folded = uuid ^ (uuid >> 64);
        out.f_type = T::MAGIC as isize;
        out.f_bsize = T::BLOCK_SIZE as isize;
        out.f_blocks = usage.total / block;
        out.f_bfree = usage.free / block;
        out.f_bavail = usage.available / block;
        out.f_files = usage.files;
        out.f_ffree = usage.free_files;
        out.f_fsid.val = [folded as c_int, (folded >> 32) as c_int];
        out.f_namelen = c::NAME_MAX as isize;
        0
    }

    unsafe extern "C" fn show_options(out: *mut c::seq_file, root: *mut c::dentry) -> c_int {
        // SAFETY: The dentry holds its super block, and the file is ours during the call.
        unsafe { T::show_options(mount_of::<T>((*root).d_sb), SeqFile::from_raw(out.cast())) };
        0
    }

    unsafe extern "C" fn count_objects(
        sb: *mut c::super_block,
        control: *mut c::shrink_control,
    ) -> isize {
        // SAFETY: The shrinker runs only between the super block's birth and its killing.
        let (mount, global) =
            unsafe { (mount_of::<T>(sb), c::shim_mem_cgroup_shrink_is_root(control)) };
        // The objects are shared, and their bytes charged to no cgroup.
        if global {
            isize::try_from(T::cached_objects(mount)).unwrap_or(isize::MAX)
        } else {
            0
        }
    }

    unsafe extern "C" fn free_objects(
        sb: *mut c::super_block,
        control: *mut c::shrink_control,
    ) -> isize {
        // SAFETY: As for counting.
        let (mount, count) = unsafe { (mount_of::<T>(sb), (*control).nr_to_scan) };
        let freed = T::shrink(mount, count);
        pages::drain_pool();
        isize::try_from(freed).unwrap_or(isize::MAX)
    }
}
