// SPDX-License-Identifier: GPL-2.0

//! The file system's policy, which every front end shares. No other layer imports this one.
//!
//! A front end translates its calls into the functions here, and implements the traits through which
//! they reach its inodes and its page cache. It checks permissions, and locks as the VFS does.

mod allowance;
mod attributes;
mod blocks;
mod cache;
mod dirty;
mod file;
pub mod flags;
mod inode;
mod listing;
mod monitor;
mod mount;
mod names;
mod options;
mod read;
mod readahead;
mod registry;
mod request;
mod resize;
mod write_behind;
mod writeback;

pub use crate::stripe::Gathered;
pub use attributes::{change_attributes, set_flags, set_xattr};
pub use blocks::MAX_FOLIO_SIZE;
pub use cache::{Folio, HeldCache, LockedFile, LockedFolio, PageCache};
pub use dirty::{begin_write, discard, end_write, reclaim_space_for};
pub use file::{close_written, extent, seek, sync_file, Extent};
pub use inode::{control, Description, Inode, InodeState};
pub use listing::{list, Listing};
pub use monitor::{BranchValues, Directory, VolumeValues};
pub use mount::{Lowers, Mount, Opened};
pub use names::{create, create_unnamed, link, remove, Rename, Target};
pub use options::{Settings, ShownOptions};
pub use read::{read_folios, Reading};
pub use readahead::{stream_window, READAHEAD};
pub use registry::Registry;
pub use request::{read_raiftab, MountRequest};
pub use resize::{fallocate, shift, truncate, Allocation, Shift};
pub use write_behind::{due_behind, write_behind};
pub use writeback::{write_folios, DirtyFolio, Pass, WritingFolio};
