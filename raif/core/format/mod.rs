// SPDX-License-Identifier: GPL-2.0

//! The whole on-disk format. `Documentation/format.md` describes it for those who write a reader.
//!
//! Everything is little-endian. Decoders treat their input as hostile: they give `Damaged` for what
//! makes no sense, and accept only values that the rest of the core can compute with.

pub(crate) mod assessment;
pub mod ballot;
pub mod chunk;
pub mod codec;
pub(crate) mod disks;
pub(crate) mod event;
mod features;
pub(crate) mod former;
pub mod gap;
pub mod items;
pub mod job;
pub mod key;
pub mod label;
pub mod log;
pub mod marks;
mod nh;
pub mod page;
pub mod paths;
pub mod raiftabs;
pub mod record;
pub(crate) mod scrub;
pub(crate) mod strays;
pub(crate) mod watermark;

/// The version of the format that this code writes, and the newest that it reads.
pub const VERSION: u32 = 1;

/// The largest file, in bytes. It leaves room to round any offset up to a stripe.
pub const MAX_FILE_SIZE: u64 = 1 << 62;

/// The longest name in a directory, in bytes.
pub const MAX_NAME: usize = 255;

/// Stored counters stay below this, so that adding to one cannot overflow.
const MAX_COUNTER: u64 = 1 << 62;
