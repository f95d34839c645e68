// SPDX-License-Identifier: GPL-2.0

//! A stripe batch: as many consecutive rows as are handled at once, with a private buffer for each
//! member.

use super::former::Former;
use super::gather::Preference;
use super::Rows;
use crate::error::{Error, Result};
use crate::invariant::InBounds;
use crate::layout::{Layout, Member, MemberSet, Row, Segment};
use crate::level::BLOCK_SIZE;
use crate::set::Set;
use crate::sys::{Buffer, Vec};
use core::ops::Range;

/// A set of a row's columns.
pub(crate) type Columns = Set<usize>;

/// What is known of one row of a batch.
#[derive(Clone, Copy, Default)]
pub(crate) struct RowState {
    /// The columns whose bytes are asked for.
    pub(crate) needed: Columns,
    /// The members whose buffer holds the right bytes.
    pub(crate) good: MemberSet,
    /// The members that could not supply the right bytes.
    pub(crate) bad: MemberSet,
    /// Those of them that supplied wrong ones, or none.
    pub(crate) rotten: MemberSet,
    /// The members to read or write in the next transfer.
    pub(crate) chosen: MemberSet,
    /// The members whose blocks the former disks have been asked for.
    pub(super) asked: MemberSet,
    /// Needed columns have to be rebuilt from the others.
    pub(crate) rebuild: bool,
    /// Needed columns cannot be had.
    pub(crate) lost: bool,
    /// Its parities are amended, and not computed anew.
    pub(super) is_amended: bool,
}

/// Some rows' cells and bytes.
pub(crate) struct StripeBatch {
    pub(crate) rows: Rows,
    pub(crate) states: Vec<RowState>,
    /// By member. Each has a block for every row, and is allocated at its first use.
    pub(super) buffers: Vec<Option<Buffer>>,
    pub(crate) former: Former,
    pub(super) preference: Option<Preference>,
}

/// The bytes of the block at `offset` within a member's buffer.
pub(crate) fn block_range(offset: usize) -> Range<usize> {
    offset * BLOCK_SIZE..(offset + 1) * BLOCK_SIZE
}

impl StripeBatch {
    pub(crate) fn new(rows: Rows) -> Result<Self> {
        let mut states = Vec::new();
        states.resize(rows.count(), RowState::default())?;
        let mut buffers = Vec::with_capacity(rows.body.layout.width())?;
        rows.body.layout.members().try_for_each(|_| buffers.push(None))?;
        Ok(Self { rows, states, buffers, former: Former::default(), preference: None })
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.rows.body.layout
    }

    /// The order of the columns in a row.
    pub(crate) fn order(&self, offset: usize) -> Row {
        self.layout().row(self.rows.number(offset))
    }

    /// The offsets of a segment's rows, each with its block's number in the file.
    pub(crate) fn offsets_of(&self, segment: &Segment) -> impl Iterator<Item = (usize, u64)> {
        let first = (segment.row - self.rows.range.start) as usize;
        (first..).zip(segment.block..segment.block + segment.length)
    }

    /// The members that are chosen in any row.
    pub(crate) fn chosen(&self) -> MemberSet {
        self.states.iter().fold(MemberSet::EMPTY, |all, state| all | state.chosen)
    }

    /// Whether some buffer has the right bytes of the column that `member` holds.
    pub(crate) fn has_bytes_for(&self, offset: usize, member: Member) -> bool {
        let order = self.order(offset);
        self.supplier(offset, order, order.column(member)).is_some()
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
    pub(crate) fn block(&self, offset: usize, member: Member) -> Result<&[u8]> {
        self.buffers.at(member.0)?.as_ref().ok_or(Error::Io)?.span(block_range(offset))
    }

    /// A member's block in its buffer, for filling.
    pub(crate) fn block_mut(&mut self, offset: usize, member: Member) -> Result<&mut [u8]> {
        let buffer = self.take_buffer(member)?;
        self.buffers.at_mut(member.0)?.insert(buffer).span_mut(block_range(offset))
    }

    /// A member whose buffer has the right bytes of a column.
    pub(crate) fn supplier(&self, offset: usize, order: Row, column: usize) -> Option<Member> {
        let good = self.states.get(offset)?.good;
        order.holders(column).find(|&member| good.contains(member))
    }

    /// The bytes of a column, or `None` for a hole. Gives `Io` if they could not be had.
    pub(crate) fn column(&self, offset: usize, order: Row, column: usize) -> Result<Option<&[u8]>> {
        if self.rows.cell(offset, order.holder(column))?.is_hole() {
            return Ok(None);
        }
        self.block(offset, self.supplier(offset, order, column).ok_or(Error::Io)?).map(Some)
    }
}
