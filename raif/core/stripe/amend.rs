// SPDX-License-Identifier: GPL-2.0

//! Amends a row's parities by the difference between its old and new blocks, where reading those and
//! the parities takes fewer members than reading the rest of the row.

use super::{block_range, Columns, StripeBatch};
use crate::error::Result;
use crate::format::chunk::Cell;
use crate::invariant::InBounds;
use crate::layout::MemberSet;
use crate::level::BLOCK_SIZE;
use crate::sys::{self, Buffer, Vec};

impl StripeBatch {
    pub(super) fn parity_columns(&self) -> Columns {
        (self.layout().data_columns()..self.layout().columns()).collect()
    }

    /// The columns to read for amending a row in which `changed` change, if that pays. Only checksums
    /// prove that the old parities fit the old data.
    pub(super) fn columns_to_amend(
        &self,
        offset: usize,
        changed: Columns,
        serving: MemberSet,
    ) -> Result<Option<Columns>> {
        let (order, parities) = (self.order(offset), self.parity_columns());
        if self.layout().data_columns() - changed.len() <= parities.len() {
            return Ok(None);
        }
        let holders = |columns: Columns| columns.iter().map(|column| order.holder(column));
        let written = self.rows.members(offset, |cell| !cell.is_hole())?;
        let own = holders(changed | parities).collect::<MemberSet>() & written;
        let readable = self.rows.members(offset, Cell::is_stored)? & serving;
        let pays = own.len() < (written - own).len()
            && (own - readable).is_empty()
            && holders(parities).all(|member| written.contains(member))
            && self.rows.members(offset, Cell::is_unchecked)?.is_empty();
        Ok(pays.then_some(changed | parities))
    }

    /// Adds what the `changed` columns hold now to the row's parities. Done once before they change
    /// and once after, that takes out the old blocks and puts in the new.
    pub(super) fn add_to_parities(&mut self, offset: usize, changed: Columns) -> Result {
        let order = self.order(offset);
        if self.layout().parities() == 1 {
            let holder = order.holder(self.layout().data_columns());
            let mut parity = self.take_buffer(holder)?;
            for column in changed.iter() {
                if let Some(bytes) = self.column(offset, order, column)? {
                    sys::xor(parity.span_mut(block_range(offset))?, &[bytes])?;
                }
            }
            return self.return_buffer(holder, parity);
        }
        let mut row = Buffer::new(self.layout().columns())?;
        row.fill(0);
        let mut columns = Vec::with_capacity(row.len() / BLOCK_SIZE)?;
        row.chunks_mut(BLOCK_SIZE).try_for_each(|block| columns.push(block))?;
        for column in changed.iter() {
            if let Some(bytes) = self.column(offset, order, column)? {
                columns.at_mut(column)?.put(0, bytes)?;
            }
        }
        sys::syndromes(&mut columns)?;
        for column in self.parity_columns().iter() {
            sys::xor(self.block_mut(offset, order.holder(column))?, &[columns.at(column)?])?;
        }
        Ok(())
    }
}
