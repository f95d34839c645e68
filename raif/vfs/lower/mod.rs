// SPDX-License-Identifier: GPL-2.0

//! Using another file system from inside the kernel.

mod credentials;
mod errors;
mod file;
mod mount;
mod names;
mod path;

pub(crate) use credentials::Credentials;
pub(crate) use errors::ErrorMark;
pub(crate) use file::{File, Transfer};
pub(crate) use mount::PrivateMount;
pub(crate) use names::NewAttributes;
pub(crate) use path::{Identity, Path};
