// SPDX-License-Identifier: GPL-2.0

//! Cuts a file's blocks into stripe batches.

use crate::branch::attachment::MAX_BUFFER_BLOCKS;
use crate::error::Result;
use crate::format::chunk::rows_per_chunk;
use crate::layout::{Layout, Segment};
use crate::sys::Vec;
use core::ops::Range;

/// A batch has at most this many cells, which bounds its buffers at 8 MiB.
const BATCH_CELLS: usize = 2048;

/// A slice is 256 KiB of each member at most.
const SLICE_ROWS: u64 = 64;

/// The most rows of a batch.
fn batch_rows(layout: &Layout) -> u64 {
    (BATCH_CELLS / layout.width()).min(MAX_BUFFER_BLOCKS) as u64
}

/// The most rows of a batch that is made of whole chunks.
pub(crate) fn whole_chunk_rows(layout: &Layout) -> u64 {
    batch_rows(layout) / rows_per_chunk(layout) * rows_per_chunk(layout)
}

/// The rows of as many whole stripes as fit into a batch, or of one stripe.
fn group_rows(layout: &Layout, batch_rows: u64) -> u64 {
    (batch_rows / layout.unit()).max(1) * layout.unit()
}

/// The blocks from `from` to the end of its group of stripes.
pub(crate) fn rest_of_group(layout: &Layout, from: u64) -> Range<u64> {
    let group = group_rows(layout, batch_rows(layout)) * layout.data_columns() as u64;
    from..(from / group + 1) * group
}

/// The rows and the segments of a batch.
pub(crate) type BatchPlan = (Range<u64>, Vec<Segment>);

/// Sorts ascending blocks into batches. All blocks of one row come in the same one, so that its
/// parity is computed once.
pub(crate) struct Batches<'a> {
    layout: &'a Layout,
    most_rows: u64,
    /// The blocks that have not been looked at: the rest of one run, and the later runs.
    rest: Range<u64>,
    later: &'a [Range<u64>],
    /// The rows that are left of the present group of stripes, and all its segments.
    rows: Range<u64>,
    in_group: Vec<Segment>,
    in_batch: Vec<Segment>,
}

impl<'a> Batches<'a> {
    pub(crate) fn of(layout: &'a Layout, blocks: Range<u64>) -> Self {
        let (in_group, in_batch) = (Vec::new(), Vec::new());
        let most_rows = batch_rows(layout);
        Self { layout, most_rows, rest: blocks, later: &[], rows: 0..0, in_group, in_batch }
    }

    pub(crate) fn of_runs(layout: &'a Layout, runs: &'a [Range<u64>]) -> Self {
        Self { later: runs, ..Self::of(layout, 0..0) }
    }

    /// Makes them so short that a member with rotating parity has one run in each, unless its
    /// stripe unit is tiny. Then all of a stream's runs can be on their way to a disk at once.
    pub(crate) fn in_slices(mut self) -> Self {
        let rows = if self.layout.parities() > 0 { self.layout.unit() } else { u64::MAX };
        self.most_rows = rows.clamp(SLICE_ROWS / 2, SLICE_ROWS).min(self.most_rows);
        self
    }

    /// The rows and the segments of the next batch.
    pub(crate) fn take(&mut self) -> Result<Option<(Range<u64>, &[Segment])>> {
        while !self.rows.is_empty() || self.take_group()? {
            let Range { start, end } = self.rows;
            let end = end.min(start + self.most_rows);
            let mut hull = end..start;
            self.rows.start = end;
            self.in_batch.clear();
            for segment in self.in_group.iter() {
                let (from, to) = (segment.row.max(start), (segment.row + segment.length).min(end));
                if from < to {
                    let block = segment.block + (from - segment.row);
                    self.in_batch.push(Segment {
                        block,
                        row: from,
                        length: to - from,
                        ..*segment
                    })?;
                    hull = hull.start.min(from)..hull.end.max(to);
                }
            }
            if !self.in_batch.is_empty() {
                return Ok(Some((hull, &self.in_batch)));
            }
        }
        Ok(None)
    }

    /// The next `count` batches, or those that are left.
    pub(crate) fn take_several(&mut self, count: usize) -> Result<Vec<BatchPlan>> {
        let mut plans = Vec::new();
        while plans.len() < count {
            let Some((rows, segments)) = self.take()? else { break };
            plans.push((rows, Vec::from_slice(segments)?))?;
        }
        Ok(plans)
    }

    /// Goes on to the next group of stripes that has any of the blocks, if there is one.
    fn take_group(&mut self) -> Result<bool> {
        self.in_group.clear();
        while let Some(segment) = self.peek() {
            if self.in_group.is_empty() {
                let group = group_rows(self.layout, self.most_rows);
                let first = segment.row.checked_div(group).unwrap_or(0) * group;
                self.rows = first..first + group;
            } else if segment.row >= self.rows.end {
                break;
            }
            self.in_group.push(segment)?;
            self.rest.start += segment.length;
        }
        Ok(!self.in_group.is_empty())
    }

    fn peek(&mut self) -> Option<Segment> {
        while self.rest.is_empty() {
            let (first, later) = self.later.split_first()?;
            (self.rest, self.later) = (first.clone(), later);
        }
        self.layout.segments(self.rest.clone()).next()
    }
}
