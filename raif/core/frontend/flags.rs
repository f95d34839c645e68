// SPDX-License-Identifier: GPL-2.0

//! The flags of chattr(1), with Linux's values, and which kind of node can have which.

use crate::error::{Error, Result};
use crate::format::record::mode;

/// Each change is durable before it returns.
pub const SYNC: u32 = 0x8;
/// Nothing may change.
pub const IMMUTABLE: u32 = 0x10;
/// It may only grow.
pub const APPEND: u32 = 0x20;
/// Backups may leave it out.
pub const NODUMP: u32 = 0x40;
/// Its access time stays.
pub const NOATIME: u32 = 0x80;
/// Each change to the directory's names is durable before it returns.
pub const DIRSYNC: u32 = 0x1_0000;

fn supported(kind: u16) -> u32 {
    let of_any = NOATIME | NODUMP;
    let of_files = of_any | APPEND | IMMUTABLE | SYNC;
    match kind {
        mode::DIRECTORY => of_files | DIRSYNC,
        mode::FILE => of_files,
        _ => of_any,
    }
}

/// What a new node of this kind gets from a directory that has `flags`.
pub(super) fn inherited(flags: u32, kind: u16) -> u32 {
    flags & (DIRSYNC | NOATIME | NODUMP | SYNC) & supported(kind)
}

pub(super) fn require_supported(flags: u32, kind: u16) -> Result {
    (flags & !supported(kind) == 0).then_some(()).ok_or(Error::Unsupported)
}

/// A node that stays immutable keeps its other flags too.
pub(super) fn require_changeable(old: u32, new: u32) -> Result {
    (old == new || old & new & IMMUTABLE == 0).then_some(()).ok_or(Error::Denied)
}
