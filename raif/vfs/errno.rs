// SPDX-License-Identifier: GPL-2.0

//! The kernel crate's error codes, with those that it lacks before Linux 7.3.

use super::c;
use kernel::error::Error;
use kernel::ffi::c_int;

pub(crate) use kernel::error::code::*;

macro_rules! codes {
    ($($name:ident),*) => {$(
        // SAFETY: An `Error` is a negative errno and, having the size of one, nothing else.
        pub(crate) const $name: Error = unsafe { core::mem::transmute::<c_int, Error>(-c::$name) };
    )*};
}

codes!(ENAMETOOLONG, ENODATA, EOPNOTSUPP, ESTALE);

/// It differs on each architecture that has error numbers of its own.
#[allow(dead_code, reason = "Rust 1.85 does not count a use in a static assertion")]
pub(crate) const EDQUOT_NUMBER: c_int = c::EDQUOT;
