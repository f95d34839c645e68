// SPDX-License-Identifier: GPL-2.0

//! The front end in user space: FUSE's requests in terms of [`raif_core::frontend`], which makes the
//! decisions.
//!
//! The kernel checks permissions, locks names, and caches what is clean. The server keeps what is
//! dirty, and does what the VFS does for the module but leaves to a FUSE server: times, ACLs, the
//! set-id bits and the flags of chattr(1).

#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod acl;
mod asking;
mod attach;
mod barrier;
mod cache;
mod caller;
mod calls;
mod clock;
pub mod control;
mod dispatch;
mod errno;
mod inode;
mod life;
mod memory;
pub mod monitor;
mod options;
mod server;
#[cfg(test)]
mod simulation;
mod table;

pub use asking::Verdict;
pub use attach::mount_again;
pub use life::{mount, Mounted, Request};
pub use options::{split as split_options, Options};
