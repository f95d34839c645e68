// SPDX-License-Identifier: GPL-2.0

//! The file system: the VFS's operations in terms of the core, and the core's needs in terms of
//! the VFS.

#![forbid(unsafe_code)]

mod agent;
mod allowance;
mod blocks;
mod branch;
mod cache;
mod control;
mod convert;
mod file;
mod inode;
mod monitor;
mod mount;
mod names;
mod options;
mod piece;
mod pulse;
mod registry;
pub(crate) mod sys;
mod writeback;
mod xattr;

use crate::vfs;

/// What all mounted volumes share.
pub(crate) struct Raif {
    registry: registry::Registry,
    sysfs: vfs::sysfs::Root,
}

impl vfs::Types for Raif {
    type Mount = mount::Mount;
    type Inode = inode::State;
}

type Inode = vfs::inode::Inode<Raif>;
type Locked<'a> = vfs::inode::Locked<'a, Raif>;
