// SPDX-License-Identifier: GPL-2.0

//! A band: as many consecutive rows as are handled at once, with a private buffer for each member.

use super::rows::Rows;
use crate::branch::attachment::MAX_BUFFER_BLOCKS;
use crate::error::{Error, Result};
use crate::format::chunk::rows_per_chunk;
use crate::invariant::InBounds;
use crate::layout::{Layout, Member, MemberSet, Row, Segment};
use crate::level::BLOCK_SIZE;
use crate::set::Set;
use crate::sys::{Buffer, Vec};
use core::ops::Range;

/// A band has at most this many cells, which bounds its buffers at 8 MiB.
const BAND_CELLS: usize = 2048;

/// A set of a row's columns.
pub(super) type Columns = Set<usize>;

/// The most rows of a band.
pub(super) fn band_rows(layout: &Layout) -> u64 {
    (BAND_CELLS / layout.width()).min(MAX_BUFFER_BLOCKS) as u64
}

/// The most rows of a band that is made of whole chunks.
pub(super) fn whole_chunk_rows(layout: &Layout) -> u64 {
    band_rows(layout) / rows_per_chunk(layout) * rows_per_chunk(layout)
}

/// The rows of as many whole stripes as fit into a band, or of one stripe.
pub(super) fn group_rows(layout: &Layout) -> u64 {
    (band_rows(layout) / layout.unit()).max(1) * layout.unit()
}

/// Sorts the blocks of `runs`, which ascend, into bands, and calls `visit` with the rows and the
/// segments of each. All blocks of one row come in one call, so parity is computed once.
pub(super) fn for_each_band(
    layout: &Layout,
    runs: &[Range<u64>],
    mut visit: impl FnMut(Range<u64>, &[Segment]) -> Result,
) -> Result {
    let (group, band) = (group_rows(layout), band_rows(layout));
    let mut all = runs.iter().flat_map(|run| layout.segments(run.clone())).peekable();
    let (mut in_group, mut in_band) = (Vec::new(), Vec::new());
    while let Some(first_row) = all.peek().map(|first| first.row / group * group) {
        in_group.clear();
        while let Some(segment) = all.next_if(|next| next.row < first_row + group) {
            in_group.push(segment)?;
        }
        for start in (first_row..first_row + group).step_by(band as usize) {
            in_band.clear();
            let mut hull = start + band..start;
            for segment in in_group.iter() {
                let (from, to) =
                    (segment.row.max(start), (segment.row + segment.length).min(start + band));
                if from < to {
                    let block = segment.block + (from - segment.row);
                    in_band.push(Segment { block, row: from, length: to - from, ..*segment })?;
                    hull = hull.start.min(from)..hull.end.max(to);
                }
            }
            if !in_band.is_empty() {
                visit(hull, &in_band)?;
            }
        }
    }
    Ok(())
}

/// What is known of one row of a band.
#[derive(Clone, Copy, Default)]
pub(super) struct RowState {
    /// The columns whose bytes are asked for.
    pub(super) needed: Columns,
    /// The members whose buffer holds the right bytes.
    pub(super) good: MemberSet,
    /// The members that could not supply the right bytes.
    pub(super) bad: MemberSet,
    /// Those of them that supplied wrong ones, or none.
    pub(super) rotten: MemberSet,
    /// The members to read or write in the next transfer.
    pub(super) chosen: MemberSet,
    /// Needed columns have to be rebuilt from the others.
    pub(super) rebuild: bool,
    /// Needed columns cannot be had.
    pub(super) lost: bool,
}

/// Some rows' cells and bytes.
pub(super) struct Band {
    pub(super) rows: Rows,
    pub(super) states: Vec<RowState>,
    /// By member. Each has a block for every row, and is allocated at its first use.
    pub(super) buffers: Vec<Option<Buffer>>,
}

/// The bytes of the block at `offset` within a member's buffer.
pub(super) fn block_range(offset: usize) -> Range<usize> {
    offset * BLOCK_SIZE..(offset + 1) * BLOCK_SIZE
}

impl Band {
    pub(super) fn new(rows: Rows) -> Result<Self> {
        let mut states = Vec::new();
        states.resize(rows.count(), RowState::default())?;
        let mut buffers = Vec::with_capacity(rows.body.layout.width())?;
        rows.body.layout.members().try_for_each(|_| buffers.push(None))?;
        Ok(Self { rows, states, buffers })
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.rows.body.layout
    }

    /// The order of the columns in a row.
    pub(super) fn order(&self, offset: usize) -> Row {
        self.layout().row(self.rows.number(offset))
    }

    /// The offsets of a segment's rows, each with its block's number in the file.
    pub(super) fn offsets_of(&self, segment: &Segment) -> impl Iterator<Item = (usize, u64)> {
        let first = (segment.row - self.rows.range.start) as usize;
        (first..).zip(segment.block..segment.block + segment.length)
    }

    /// Takes a member's buffer out, allocating it if need be.
    pub(super) fn take_buffer(&mut self, member: Member) -> Result<Buffer> {
        let count = self.rows.count();
        self.buffers.at_mut(member.0)?.take().map_or_else(|| Buffer::new(count), Ok)
    }

    pub(super) fn return_buffer(&mut self, member: Member, buffer: Buffer) -> Result {
        *self.buffers.at_mut(member.0)? = Some(buffer);
        Ok(())
    }

    /// A member's block in its buffer.
    pub(super) fn block(&self, offset: usize, member: Member) -> Result<&[u8]> {
        self.buffers.at(member.0)?.as_ref().ok_or(Error::Io)?.span(block_range(offset))
    }

    /// A member's block in its buffer, for filling.
    pub(super) fn block_mut(&mut self, offset: usize, member: Member) -> Result<&mut [u8]> {
        let buffer = self.take_buffer(member)?;
        self.buffers.at_mut(member.0)?.insert(buffer).span_mut(block_range(offset))
    }

    /// A member whose buffer has the right bytes of a column.
    pub(super) fn supplier(&self, offset: usize, order: Row, column: usize) -> Option<Member> {
        let good = self.states.get(offset)?.good;
        order.holders(column).find(|&member| good.contains(member))
    }

    /// The bytes of a column, or `None` for a hole. Gives `Io` if they could not be had.
    pub(super) fn column(&self, offset: usize, order: Row, column: usize) -> Result<Option<&[u8]>> {
        if self.rows.cell(offset, order.holder(column))?.is_hole() {
            return Ok(None);
        }
        self.block(offset, self.supplier(offset, order, column).ok_or(Error::Io)?).map(Some)
    }
}
