// SPDX-License-Identifier: GPL-2.0

//! What the error of a system call means to the core.

use raif_core::error::Error;
use raif_core::lower;
use rustix::io::Errno;

const _: () = assert!(lower::Errno::suits_platform(Errno::DQUOT.raw_os_error()));

/// The error that the module would have met.
pub(super) fn number(errno: Errno) -> lower::Errno {
    let errno = match errno {
        // From a path that leads through a symlink or a mount.
        Errno::LOOP | Errno::XDEV => Errno::NOTDIR,
        // A lack of descriptors is no fault of the branch.
        Errno::MFILE | Errno::NFILE => Errno::NOMEM,
        _ => errno,
    };
    lower::Errno(errno.raw_os_error())
}

pub(super) fn translate(errno: Errno) -> Error {
    number(errno).into()
}

pub(super) fn translate_io(error: std::io::Error) -> Error {
    match Errno::from_io_error(&error) {
        Some(errno) => translate(errno),
        None if error.kind() == std::io::ErrorKind::NotADirectory => Error::NotDirectory,
        None => Error::Io,
    }
}
