// SPDX-License-Identifier: GPL-2.0

//! File handles, for the NFS server and open_by_handle_at(2).

use super::errno::ESTALE;
use super::inode::{Inode, Reference};
use super::{c, errno_of, table, FileSystem};
use core::marker::PhantomData;
use core::{ptr, slice};
use kernel::ffi::c_int;
use kernel::prelude::*;

/// A handle names a file, and perhaps its directory, by the halves of its number and a generation.
const WORDS: usize = 3;

pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    pub(super) const TABLE: &'static c::export_operations = table!(export_operations {
        encode_fh: Some(Self::encode),
        fh_to_dentry: Some(Self::decode::<0>),
        fh_to_parent: Some(Self::decode::<1>),
        get_parent: Some(Self::get_parent),
        commit_metadata: Some(Self::commit_metadata),
    });

    unsafe extern "C" fn encode(
        inode: *mut c::inode,
        handle: *mut u32,
        length: *mut c_int,
        parent: *mut c::inode,
    ) -> c_int {
        let (kind, needed) = match parent.is_null() {
            true => (c::FILEID_INO64_GEN, WORDS),
            false => (c::FILEID_INO64_GEN_PARENT, 2 * WORDS),
        };
        // SAFETY: The caller holds the inodes, and `handle` has room for `*length` words.
        unsafe {
            if length.replace(needed as c_int) < needed as c_int {
                return c::FILEID_INVALID;
            }
            for (index, inode) in [inode, parent].into_iter().take(needed / WORDS).enumerate() {
                let number = (*inode).i_ino;
                let words = [number as u32, (number >> 32) as u32, (*inode).i_generation];
                handle.cast::<[u32; WORDS]>().add(index).write_unaligned(words);
            }
        }
        kind
    }

    /// Finds the file (0) or the directory (1) of a handle.
    unsafe extern "C" fn decode<const PART: usize>(
        sb: *mut c::super_block,
        handle: *mut c::fid,
        length: c_int,
        kind: c_int,
    ) -> *mut c::dentry {
        // SAFETY: The handle has `length` words.
        let words = unsafe { slice::from_raw_parts(handle.cast::<u32>(), length.max(0) as usize) };
        let known =
            kind == c::FILEID_INO64_GEN_PARENT || (kind == c::FILEID_INO64_GEN && PART == 0);
        let (true, Some(&[low, high, generation])) = (known, words.chunks(WORDS).nth(PART)) else {
            return ptr::null_mut();
        };
        // SAFETY: The caller holds the super block.
        let found = unsafe { Inode::<T>::get(sb, (u64::from(high) << 32) | u64::from(low)) };
        Self::alias(
            found.and_then(|inode| {
                (inode.generation() == generation).then_some(inode).ok_or(ESTALE)
            }),
        )
    }

    unsafe extern "C" fn get_parent(child: *mut c::dentry) -> *mut c::dentry {
        // SAFETY: The caller holds the dentry, which is one of our directories.
        let (child, sb) = unsafe { (Inode::<T>::from_raw((*child).d_inode), (*child).d_sb) };
        // SAFETY: The dentry holds the super block.
        Self::alias(T::parent(child).and_then(|number| unsafe { Inode::<T>::get(sb, number) }))
    }

    fn alias(inode: Result<Reference<T>>) -> *mut c::dentry {
        // SAFETY: It takes over the reference.
        inode.map_or_else(Error::to_ptr, |inode| unsafe { c::d_obtain_alias(inode.into_raw()) })
    }

    unsafe extern "C" fn commit_metadata(inode: *mut c::inode) -> c_int {
        // SAFETY: The caller holds one of our inodes.
        errno_of(|| T::commit_metadata(unsafe { Inode::<T>::from_raw(inode) }.mount()))
    }
}
