// SPDX-License-Identifier: GPL-2.0

//! The blocks that a move has yet to copy.

use crate::error::Result;
use crate::file::extents::MAX_BLOCKS;
use crate::format::record::NodeId;
use crate::layout::hull;
use crate::sys::Vec;
use core::ops::Range;

/// With this many ranges, a new one joins its nearest neighbour.
const MAX_RANGES: usize = 4096;
/// A file's writers wait while at most about this many blocks are copied.
const MAX_QUOTA: u64 = 1 << 16;

pub(super) struct Backlog {
    /// In no order. None touches another.
    ranges: Vec<Range<u64>>,
    /// The blocks that have been written since the last quota was taken.
    written: u64,
    /// The shadow that has the others, if the move has said so.
    pub(super) shadow: Option<NodeId>,
}

impl Backlog {
    pub(super) fn of_all_blocks() -> Result<Self> {
        let mut ranges = Vec::new();
        ranges.push(0..MAX_BLOCKS).map(|()| Self { ranges, written: 0, shadow: None })
    }

    pub(super) fn add(&mut self, mut blocks: Range<u64>) -> Result {
        self.written = self.written.saturating_add(blocks.end - blocks.start);
        let (start, end) = (blocks.start, blocks.end);
        let gap = |other: &Range<u64>| other.start.max(start).saturating_sub(other.end.min(end));
        let is_crowded = self.ranges.len() >= MAX_RANGES;
        let reach = if is_crowded { self.ranges.iter().map(gap).min().unwrap_or(0) } else { 0 };
        self.ranges.retain(|other| {
            let joins = gap(other) <= reach;
            if joins {
                blocks = hull(blocks.clone(), other.clone());
            }
            !joins
        });
        self.ranges.push(blocks)
    }

    /// How many blocks to copy at one go, so that the backlog shrinks.
    pub(super) fn take_quota(&mut self) -> u64 {
        core::mem::take(&mut self.written).saturating_mul(2).min(MAX_QUOTA)
    }

    /// The lowest range, so that what was written again goes before the rest of the file.
    pub(super) fn next(&self) -> Option<Range<u64>> {
        self.ranges.iter().min_by_key(|blocks| blocks.start).cloned()
    }

    /// Where the highest range starts.
    pub(super) fn start_of_last(&self) -> u64 {
        self.ranges.iter().map(|blocks| blocks.start).max().unwrap_or(0)
    }

    /// Takes `blocks` off the start of their range.
    pub(super) fn strike(&mut self, blocks: Range<u64>) {
        self.ranges.retain(|range| {
            if range.start == blocks.start {
                range.start = blocks.end;
            }
            range.start < range.end
        });
    }
}
