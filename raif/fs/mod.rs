// SPDX-License-Identifier: GPL-2.0

//! The kernel's front end: the VFS's operations in terms of [`crate::frontend`], which makes the
//! decisions, and the core's needs in terms of the VFS.

#![forbid(unsafe_code)]

mod agent;
mod branch;
mod cache;
mod control;
mod convert;
mod file;
mod inode;
mod monitor;
mod mount;
mod names;
mod piece;
mod pulse;
pub(crate) mod sys;
mod writeback;
mod xattr;

use crate::{frontend, vfs};

/// What all mounted volumes share.
pub(crate) struct Raif {
    registry: frontend::Registry,
    sysfs: vfs::sysfs::Root,
}

impl vfs::Types for Raif {
    type Mount = mount::Mount;
    type Inode = frontend::InodeState;
}

type Inode = vfs::inode::Inode<Raif>;
type Locked<'a> = vfs::inode::Locked<'a, Raif>;
