// SPDX-License-Identifier: GPL-2.0

//! Open directories.

use super::inode::Inode;
use super::{c, errno_of, file, table, FileSystem};
use core::marker::PhantomData;
use kernel::ffi::c_int;

/// The positions before this belong to `.` and `..`.
const FIRST_POSITION: i64 = 2;

/// One call of getdents(2). Entries are ordered by cookies in `2^32..2^63`.
///
/// # Invariants
///
/// `context` is valid, and this task's alone.
pub(crate) struct Listing {
    context: *mut c::dir_context,
    /// How many low bits of a cookie do not fit into the caller's offsets.
    shift: u32,
}

impl Listing {
    /// The least cookie that has not been listed.
    pub(crate) fn resume_at(&self) -> u64 {
        // SAFETY: By the invariants.
        match unsafe { (*self.context).pos } {
            ..=FIRST_POSITION => 0,
            position => (position as u64) << self.shift,
        }
    }

    /// Lists an entry whose `kind` is a `DT_*`, unless the caller has no room for it.
    pub(crate) fn add(&mut self, cookie: u64, name: &[u8], number: u64, kind: u8) -> bool {
        let length = name.len().min(c::NAME_MAX) as c_int;
        let position = (cookie >> self.shift).clamp(FIRST_POSITION as u64, self.end() as u64 - 1);
        // SAFETY: By the invariants, and the name is only read.
        unsafe {
            (*self.context).pos = position as i64;
            c::shim_dir_emit(self.context, name.as_ptr(), length, number, kind.into())
        }
    }

    /// Has the next call go on after the last entry, should this one end in an error.
    pub(crate) fn step_past_last(&mut self) {
        // SAFETY: By the invariants. `add` has left the position below the end.
        unsafe { (*self.context).pos = (*self.context).pos.saturating_add(1) };
    }

    /// Notes that no entry is left.
    pub(crate) fn finish(&mut self) {
        // SAFETY: By the invariants.
        unsafe { (*self.context).pos = self.end() };
    }

    fn end(&self) -> i64 {
        i64::MAX >> self.shift
    }
}

/// # Safety
///
/// `file` must be valid.
unsafe fn cookie_shift(file: *mut c::file) -> u32 {
    // SAFETY: By the caller's promise.
    let (mode, compat) = unsafe { ((*file).f_mode, c::shim_in_compat_syscall()) };
    match mode & c::FMODE_32BITHASH != 0 || (mode & c::FMODE_64BITHASH == 0 && compat) {
        true => 32,
        false => 0,
    }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: FileSystem> Table<T> {
    pub(super) const TABLE: &'static c::file_operations = table!(file_operations {
        llseek: Some(Self::llseek),
        read: Some(c::generic_read_dir),
        iterate_shared: Some(Self::iterate),
        fsync: Some(Self::fsync),
        unlocked_ioctl: Some(file::Table::<T>::ioctl),
        compat_ioctl: file::COMPAT_IOCTL,
        setlease: Some(c::generic_setlease),
    });

    unsafe extern "C" fn llseek(file: *mut c::file, offset: i64, whence: c_int) -> i64 {
        // SAFETY: The caller holds the file.
        unsafe {
            let end = i64::MAX >> cookie_shift(file);
            c::generic_file_llseek_size(file, offset, whence, end, end)
        }
    }

    unsafe extern "C" fn iterate(file: *mut c::file, context: *mut c::dir_context) -> c_int {
        // SAFETY: The caller holds one of our directories, and lends the context.
        unsafe {
            let mut listing = Listing { context, shift: cookie_shift(file) };
            if (*context).pos >= listing.end() || !c::shim_dir_emit_dots(file, context) {
                return 0;
            }
            errno_of(|| T::list(Inode::from_raw((*file).f_inode), &mut listing))
        }
    }

    unsafe extern "C" fn fsync(file: *mut c::file, _: i64, _: i64, _: c_int) -> c_int {
        // SAFETY: The caller holds one of our directories.
        errno_of(|| T::commit_metadata(unsafe { Inode::<T>::from_raw((*file).f_inode) }.mount()))
    }
}
