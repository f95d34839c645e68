// SPDX-License-Identifier: GPL-2.0

//! What each of the kernel's requests does, apart from its encoding.

pub(crate) mod attributes;
pub(crate) mod file;
pub(crate) mod ioctl;
pub(crate) mod listing;
pub(crate) mod names;
pub(crate) mod xattr;
