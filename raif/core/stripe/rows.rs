// SPDX-License-Identifier: GPL-2.0

//! The cells of some consecutive rows.

use crate::error::Result;
use crate::format::chunk::{rows_per_chunk, Cell};
use crate::format::record::Body;
use crate::invariant::{InBounds, OrBug};
use crate::layout::{Member, MemberSet};
use crate::sys::Vec;
use core::num::NonZeroUsize;
use core::ops::Range;

/// The cells of some consecutive rows. A row is given by its offset from the first.
pub(crate) struct Rows {
    pub(crate) body: Body,
    pub(crate) range: Range<u64>,
    pub(crate) cells: Vec<Cell>,
}

/// What one chunk has of some [`Rows`].
pub(crate) struct Part {
    pub(crate) chunk: u64,
    /// The first of its cells that is meant.
    pub(crate) first: usize,
    /// Where those cells are among the rows'.
    pub(crate) cells: Range<usize>,
}

impl Rows {
    /// Rows of plain holes.
    pub(crate) fn holes(body: &Body, range: Range<u64>) -> Result<Self> {
        let mut rows = Self { body: *body, range, cells: Vec::new() };
        rows.cells.resize(rows.count() * body.layout.width(), Cell::default()).map(|()| rows)
    }

    /// The least range that has every row with a cell of `members` which passes `test`.
    pub(crate) fn narrow(
        &self,
        members: MemberSet,
        test: impl Fn(Cell) -> bool,
    ) -> Option<Range<u64>> {
        let width = NonZeroUsize::new(self.body.layout.width())?;
        let passing = self.cells.iter().enumerate().filter(|(_, &cell)| test(cell));
        let mut selected = passing
            .filter(|&(index, _)| members.contains(Member(index % width)))
            .map(|(index, _)| index / width);
        let first = selected.next()?;
        Some(self.number(first)..self.number(selected.next_back().unwrap_or(first)) + 1)
    }

    /// The number of rows.
    pub(crate) fn count(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    /// A row's number in the body.
    pub(crate) fn number(&self, offset: usize) -> u64 {
        self.range.start + offset as u64
    }

    /// A row's cells, by member.
    pub(crate) fn row(&self, offset: usize) -> Result<&[Cell]> {
        let width = self.body.layout.width();
        self.cells.span(offset * width..(offset + 1) * width)
    }

    pub(crate) fn cell(&self, offset: usize, member: Member) -> Result<Cell> {
        self.cells.at(offset * self.body.layout.width() + member.0).copied()
    }

    pub(crate) fn set(&mut self, offset: usize, member: Member, cell: Cell) -> Result {
        *self.cells.at_mut(offset * self.body.layout.width() + member.0)? = cell;
        Ok(())
    }

    /// The members whose cell in a row passes `test`.
    pub(crate) fn members(&self, offset: usize, test: impl Fn(Cell) -> bool) -> Result<MemberSet> {
        Ok(members_where(self.row(offset)?, test))
    }

    /// The data blocks that take space.
    pub(crate) fn allocated_blocks(&self) -> Result<u64> {
        (0..self.count()).map(|offset| self.allocated_in(offset)).sum()
    }

    fn allocated_in(&self, offset: usize) -> Result<u64> {
        let (layout, cells) = (&self.body.layout, self.row(offset)?);
        let (row, mut blocks) = (layout.row(self.number(offset)), 0);
        for column in 0..layout.data_columns() {
            blocks += u64::from(cells.at(row.holder(column).0)?.is_allocated());
        }
        Ok(blocks)
    }

    /// The data blocks that took space `before` and that do now, in the rows where those can differ.
    pub(crate) fn allocation_change(&self, before: &Self) -> Result<(u64, u64)> {
        let width = NonZeroUsize::new(self.body.layout.width()).or_bug()?;
        let (mut counts, mut counted) = ((0, 0), None);
        for (index, (old, new)) in before.cells.iter().zip(self.cells.iter()).enumerate() {
            if old.is_allocated() != new.is_allocated() && counted != Some(index / width) {
                let offset = *counted.insert(index / width);
                counts.0 += before.allocated_in(offset)?;
                counts.1 += self.allocated_in(offset)?;
            }
        }
        Ok(counts)
    }

    /// What each of their chunks has of them.
    pub(crate) fn parts(&self) -> impl Iterator<Item = Part> {
        let (per_chunk, width) = (rows_per_chunk(&self.body.layout), self.body.layout.width());
        let Range { start, end } = self.range;
        (start / per_chunk..end.div_ceil(per_chunk)).map(move |chunk| {
            let (from, to) = (start.max(chunk * per_chunk), end.min((chunk + 1) * per_chunk));
            Part {
                chunk,
                first: (from % per_chunk) as usize * width,
                cells: (from - start) as usize * width..(to - start) as usize * width,
            }
        })
    }
}

/// The members whose cell in `row` passes `test`.
pub(crate) fn members_where(row: &[Cell], test: impl Fn(Cell) -> bool) -> MemberSet {
    row.iter().enumerate().filter(|(_, &cell)| test(cell)).map(|(index, _)| Member(index)).collect()
}
