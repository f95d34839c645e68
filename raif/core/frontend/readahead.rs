// SPDX-License-Identifier: GPL-2.0

//! How far a file is read ahead, and which reads belong to a stream.

use super::blocks::BLOCK;
use super::Inode;
use crate::sys;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The readahead window in bytes, until a program has shown that it streams.
pub const READAHEAD: usize = 4 << 20;

/// What each member reads of a window, unless it seeks.
const SHARE_BLOCKS: u64 = (1 << 20) / BLOCK;
const LARGEST_WINDOW: u64 = 128 << 20;
/// A window takes at most this part of the memory that is to be had.
const PART_OF_MEMORY: u64 = 32;

/// The readahead window in bytes for a program that streams the file.
pub fn stream_window(file: &impl Inode) -> u64 {
    let Some(layout) = file.state().layout() else { return READAHEAD as u64 };
    let share = file.mount().volume().branches.blocks_per_seek(&layout).unwrap_or(SHARE_BLOCKS);
    let memory = file.caller_memory_limit().unwrap_or(u64::MAX).min(sys::spare_memory());
    let window = share.max(layout.unit()) * BLOCK * (layout.width() - layout.parities()) as u64;
    window.min(LARGEST_WINDOW).min(memory / PART_OF_MEMORY).max(READAHEAD as u64)
}

/// How much of a file has been read in order. Updates race, which only misjudges a read.
#[derive(Default)]
pub(super) struct Streak {
    end: AtomicU64,
    bytes: AtomicU64,
}

impl Streak {
    /// Counts a read of `bytes`, and says whether it is ahead of a program that streams.
    pub(super) fn goes_on_with(&self, bytes: Range<u64>) -> bool {
        const WINDOW: u64 = READAHEAD as u64;
        let length = bytes.end.saturating_sub(bytes.start);
        // Threads may pass on the parts of a window out of order.
        let follows = self.end.swap(bytes.end, Relaxed).abs_diff(bytes.start) <= 4 * length;
        let streak = if follows { self.bytes.load(Relaxed) } else { 0 }.saturating_add(length);
        self.bytes.store(streak, Relaxed);
        length > WINDOW / 2 || streak > WINDOW
    }
}
