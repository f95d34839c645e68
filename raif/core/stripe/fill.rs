// SPDX-License-Identifier: GPL-2.0

//! Gives blocks new bytes or turns them into holes, with the checksums and parity that go with that.

use super::{Columns, StripeBatch};
use crate::branch::Branches;
use crate::error::{Error, Result};
use crate::format::chunk::{Cell, Checksum};
use crate::invariant::{InBounds, OrBug};
use crate::layout::{Member, MemberSet, Segment, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::sys::Vec;

/// What some blocks become.
#[derive(Clone, Copy)]
pub(crate) enum Fill<'a> {
    /// What `copy` gives, with zeros from the file's `size` on.
    Bytes {
        copy: &'a dyn Fn(u64, &mut [u8]),
        size: u64,
    },
    Holes,
}

impl StripeBatch {
    /// Changes the blocks of `segments` and their parities, and chooses what has to be written.
    pub(crate) fn fill(
        &mut self,
        branches: &Branches,
        segments: &[Segment],
        fill: Fill<'_>,
        checksum: Option<Checksum>,
    ) -> Result {
        let changed = self.changed_columns(segments, fill)?;
        self.gather_neighbours(branches, &changed)?;
        self.amend_parities(&changed)?;
        segments.iter().try_for_each(|segment| self.fill_segment(segment, fill, checksum))?;
        self.amend_parities(&changed)?;
        let mut rows = changed.iter().enumerate().filter(|(_, columns)| !columns.is_empty());
        rows.try_for_each(|(offset, _)| self.update_parity(offset, checksum))
    }

    /// Reads what the new parities are made of, besides the blocks that change.
    fn gather_neighbours(&mut self, branches: &Branches, changed: &[Columns]) -> Result {
        if self.layout().parities() == 0 {
            return Ok(());
        }
        let data: Columns = (0..self.layout().data_columns()).collect();
        let serving = self.layout().members_on(branches.serving());
        for (offset, &changed) in changed.iter().enumerate().filter(|(_, it)| !it.is_empty()) {
            let amending = self.columns_to_amend(offset, changed, serving)?;
            let state = self.states.at_mut(offset)?;
            state.needed = amending.unwrap_or(data - changed);
            state.is_amended = amending.is_some();
        }
        self.gather_patiently(branches)?;
        // A row whose old blocks are gone can do without them.
        let mut has_turned = false;
        for (state, &changed) in self.states.iter_mut().zip(changed) {
            if state.is_amended && state.lost {
                (state.needed, state.is_amended, has_turned) = (data - changed, false, true);
            }
        }
        if has_turned {
            self.gather_patiently(branches)?;
        }
        (!self.has_loss()).then_some(()).ok_or(Error::Io)
    }

    fn amend_parities(&mut self, changed: &[Columns]) -> Result {
        for (offset, &changed) in changed.iter().enumerate() {
            if self.states.at(offset)?.is_amended {
                self.add_to_parities(offset, changed)?;
            }
        }
        Ok(())
    }

    /// For each row, the data columns that `fill` changes.
    fn changed_columns(&self, segments: &[Segment], fill: Fill<'_>) -> Result<Vec<Columns>> {
        let mut changed = Vec::new();
        changed.resize(self.rows.count(), Columns::EMPTY)?;
        for segment in segments {
            let holder = self.layout().row(segment.row).holder(segment.column);
            for (offset, _) in self.offsets_of(segment) {
                if !matches!(fill, Fill::Holes) || self.rows.cell(offset, holder)?.is_allocated() {
                    changed.at_mut(offset)?.insert(segment.column);
                }
            }
        }
        Ok(changed)
    }

    fn fill_segment(
        &mut self,
        segment: &Segment,
        fill: Fill<'_>,
        checksum: Option<Checksum>,
    ) -> Result {
        let holders = self.layout().row(segment.row).holders(segment.column);
        for (offset, block) in self.offsets_of(segment) {
            let Fill::Bytes { copy, size } = fill else {
                holders
                    .clone()
                    .try_for_each(|member| self.rows.set(offset, member, Cell::default()))?;
                continue;
            };
            let bytes = self.block_mut(offset, holders.clone().next().or_bug()?)?;
            copy(block, bytes);
            let inside = size.saturating_sub(block * BLOCK_BYTES).min(BLOCK_BYTES) as usize;
            bytes.span_mut(inside..BLOCK_SIZE)?.fill(0);
            self.seal(offset, holders.clone(), checksum)?;
        }
        Ok(())
    }

    /// Gives a column whose first holder's buffer has new bytes its cells, and chooses them.
    fn seal(
        &mut self,
        offset: usize,
        holders: impl Iterator<Item = Member> + Clone,
        checksum: Option<Checksum>,
    ) -> Result {
        let first = holders.clone().next().or_bug()?;
        let bytes = self.block(offset, first)?;
        let cell = checksum.map_or(Cell::holding(bytes, false), |kind| Cell::checked(bytes, kind));
        let state = self.states.at_mut(offset)?;
        state.good.insert(first);
        for member in holders {
            state.chosen.insert(member);
            self.rows.set(offset, member, cell)?;
        }
        Ok(())
    }

    fn update_parity(&mut self, offset: usize, checksum: Option<Checksum>) -> Result {
        let (order, data_columns) = (self.order(offset), self.layout().data_columns());
        let parities = data_columns..self.layout().columns();
        if parities.is_empty() {
            return Ok(());
        }
        let data: MemberSet = (0..data_columns).map(|column| order.holder(column)).collect();
        if (data - self.rows.members(offset, Cell::is_hole)?).is_empty() {
            let is_reserved = !(data & self.rows.members(offset, Cell::is_allocated)?).is_empty();
            let hole = if is_reserved { Cell::RESERVED } else { Cell::default() };
            return parities
                .into_iter()
                .try_for_each(|column| self.rows.set(offset, order.holder(column), hole));
        }
        if !self.states.at(offset)?.is_amended {
            self.compute_parity(offset, order)?;
        }
        parities
            .into_iter()
            .try_for_each(|column| self.seal(offset, order.holders(column), checksum))
    }
}
