// SPDX-License-Identifier: GPL-2.0

//! The errors that programs are told.

pub(crate) use raif_core::lower::Errno;

pub(crate) type Result<T = (), E = Errno> = std::result::Result<T, E>;

pub(crate) const E2BIG: Errno = Errno(libc::E2BIG);
pub(crate) const EBUSY: Errno = Errno(libc::EBUSY);
pub(crate) const EEXIST: Errno = Errno(libc::EEXIST);
pub(crate) const EFBIG: Errno = Errno(libc::EFBIG);
pub(crate) const EINVAL: Errno = Errno(libc::EINVAL);
pub(crate) const EIO: Errno = Errno(libc::EIO);
pub(crate) const ENAMETOOLONG: Errno = Errno(libc::ENAMETOOLONG);
pub(crate) const ENOENT: Errno = Errno(libc::ENOENT);
pub(crate) const ENOSPC: Errno = Errno(libc::ENOSPC);
pub(crate) const ENOTTY: Errno = Errno(libc::ENOTTY);
pub(crate) const ENXIO: Errno = Errno(libc::ENXIO);
pub(crate) const EOPNOTSUPP: Errno = Errno(libc::EOPNOTSUPP);
pub(crate) const EPERM: Errno = Errno(libc::EPERM);
pub(crate) const ERANGE: Errno = Errno(libc::ERANGE);
pub(crate) const ESTALE: Errno = Errno(libc::ESTALE);

pub(crate) fn require(condition: bool, otherwise: Errno) -> Result {
    condition.then_some(()).ok_or(otherwise)
}

pub(crate) fn for_kernel(errno: Errno) -> fuser::Errno {
    fuser::Errno::from_i32(errno.0)
}
