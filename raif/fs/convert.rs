// SPDX-License-Identifier: GPL-2.0

//! Errors and times, between the core's types and the kernel's.

use crate::error::Error;
use crate::lower::{self, Errno};
use crate::vfs;
use kernel::alloc::AllocError;

kernel::static_assert!(Errno::suits_platform(vfs::errno::EDQUOT_NUMBER));

impl From<Error> for kernel::error::Error {
    fn from(error: Error) -> Self {
        Self::from_errno(-Errno::from(error).0)
    }
}

impl From<kernel::error::Error> for Errno {
    fn from(error: kernel::error::Error) -> Self {
        Self(-error.to_errno())
    }
}

impl From<kernel::error::Error> for Error {
    fn from(error: kernel::error::Error) -> Self {
        Errno::from(error).into()
    }
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        Self::NoMemory
    }
}

impl From<vfs::world::Time> for lower::Time {
    fn from(time: vfs::world::Time) -> Self {
        Self { seconds: time.seconds, nanoseconds: time.nanoseconds }
    }
}

impl From<lower::Time> for vfs::world::Time {
    fn from(time: lower::Time) -> Self {
        Self { seconds: time.seconds, nanoseconds: time.nanoseconds }
    }
}
