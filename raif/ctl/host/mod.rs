// SPDX-License-Identifier: GPL-2.0

//! Branches, reached through system calls: what `raif/fs` has on the VFS, for the FUSE server and the
//! offline commands. `Documentation/lower-file-systems.md` says how a sync is proved.

mod access;
mod branch;
mod calls;
mod descriptors;
mod errno;
mod finder;
mod lock;
mod object;
mod piece;
mod pulse;
mod rights;
#[cfg(test)]
mod tests;
mod tree;
mod witness;

pub use finder::{Host, Mounter};
pub use lock::unlock_all;
pub use object::{birth_at, note_at, open_at, path_through, set_note, stat_at, xattrs_at};
pub use rights::is_in_user_namespace;
pub use tree::Tree;
pub use witness::witness_directory;
