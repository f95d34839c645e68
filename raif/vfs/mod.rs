// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for writing a stackable file system.
//!
//! A file system implements the `Operations` trait of [`mount`], [`inode`], [`names`], [`xattr`],
//! [`file`] and [`cache`], and names [`Module`] as its module's type. It reaches the file systems
//! below it through [`lower`].
//!
//! The `extern "C"` functions here are entries of the VFS's operation tables. Each relies on what
//! `Documentation/filesystems/locking.rst` promises of its arguments and of the locks held.

// That one contract stands for a `# Safety` section on every entry.
#![allow(clippy::missing_safety_doc)]

pub(crate) mod arithmetic;
#[path = "bindings.rs"]
mod c;
pub(crate) mod cache;
pub(crate) mod charge;
pub(crate) mod errno;
mod export;
pub(crate) mod extents;
pub(crate) mod file;
pub(crate) mod folio;
pub(crate) mod inode;
mod inode_table;
pub(crate) mod listing;
pub(crate) mod lower;
pub(crate) mod memory;
mod module;
pub(crate) mod mount;
pub(crate) mod names;
pub(crate) mod pages;
pub(crate) mod power;
pub(crate) mod stack;
mod super_block;
pub(crate) mod sysfs;
pub(crate) mod threads;
pub(crate) mod work;
pub(crate) mod world;
pub(crate) mod writeback;
pub(crate) mod xattr;

pub(crate) use module::Module;

use kernel::ffi::c_int;
use kernel::prelude::*;

// Folios are reached through the linear mapping, and their private word holds 64 bits.
kernel::static_assert!(usize::BITS == 64);

/// What a file system keeps beside the VFS's objects.
pub(crate) trait Types: Sized + Send + Sync + 'static {
    /// Its state for one super block. It is dropped after the last inode.
    type Mount: Send + Sync;
    /// Its state for one inode. It is dropped at eviction.
    type Inode: Send + Sync;
}

/// A type with every group of operations.
pub(crate) trait FileSystem:
    mount::Operations
    + inode::Operations
    + names::Operations
    + xattr::Operations
    + file::Operations
    + cache::Operations
{
}

impl<T> FileSystem for T where
    T: mount::Operations
        + inode::Operations
        + names::Operations
        + xattr::Operations
        + file::Operations
        + cache::Operations
{
}

/// Completes an operation table whose other entries are null.
macro_rules! table {
    ($kind:ident { $($field:ident: $value:expr),* $(,)? }) => {
        &$crate::vfs::c::$kind {
            $($field: $value,)*
            // SAFETY: An operation table holds only integers and pointers that may be null.
            ..unsafe { core::mem::zeroed() }
        }
    };
}
use table;

/// Runs `operation`, and gives 0 or its negative errno.
#[inline]
fn errno_of(operation: impl FnOnce() -> Result) -> c_int {
    operation().map_or_else(Error::to_errno, |()| 0)
}

/// Splits a C result that is a count or a negative errno.
#[inline]
fn to_count(result: isize) -> Result<usize> {
    usize::try_from(result).map_err(|_| Error::from_errno(result as c_int))
}

/// Runs `operation`, and gives its count or its negative errno.
#[inline]
fn count_of(operation: impl FnOnce() -> Result<usize>) -> isize {
    operation().map_or_else(|error| error.to_errno() as isize, |count| count as isize)
}

/// An offset as the VFS takes it. One that is too large becomes the largest, which no file reaches.
#[inline]
fn to_offset(offset: u64) -> i64 {
    i64::try_from(offset).unwrap_or(i64::MAX)
}

/// # Safety
///
/// `text` must end in NUL, and stay unchanged for `'a`.
unsafe fn c_string<'a>(text: *const u8) -> &'a [u8] {
    // SAFETY: By the caller's promise.
    unsafe { CStr::from_char_ptr(text) }.to_bytes()
}
