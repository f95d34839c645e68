// SPDX-License-Identifier: GPL-2.0

//! Says how far a batch that has been read can be believed, and hands its blocks over.

use super::StripeBatch;
use crate::branch::Branches;
use crate::error::Result;
use crate::format::chunk::{Cell, Checksum};
use crate::invariant::InBounds;
use crate::layout::{Segment, BLOCK_BYTES};
use crate::sys::Vec;

/// Verified blocks of a file, in the buffers that they were read into.
pub struct Gathered {
    batch: StripeBatch,
    segments: Vec<Segment>,
}

impl Gathered {
    pub(crate) fn new(batch: StripeBatch, segments: &[Segment]) -> Result<Self> {
        Ok(Self { batch, segments: Vec::from_slice(segments)? })
    }

    /// Calls `visit` with each block's number and its bytes, or `None` for a hole.
    pub fn each<'a>(&'a self, visit: impl FnMut(u64, Option<&'a [u8]>)) -> Result {
        self.batch.deliver(&self.segments, visit)
    }
}

impl StripeBatch {
    /// Whether all is well with a batch that was read without holding writers off. Without checksums,
    /// only a block that was asked for and lies in its piece is sure not to have moved.
    pub(crate) fn can_be_believed(&self) -> bool {
        self.states.iter().enumerate().all(|(offset, state)| {
            let unchecked =
                || self.rows.members(offset, |cell| cell.is_unchecked()).unwrap_or_default();
            let staged = || self.rows.members(offset, |cell| cell.is_staged()).unwrap_or_default();
            let may_have_moved = || if state.rebuild { state.good } else { state.good & staged() };
            let is_plain_read = state.good.is_empty() || unchecked().is_empty();
            !state.lost && state.bad.is_empty() && (is_plain_read || may_have_moved().is_empty())
        })
    }

    /// Gives `sink` every block of `segments` that could be had.
    pub(crate) fn deliver<'a>(
        &'a self,
        segments: &[Segment],
        mut sink: impl FnMut(u64, Option<&'a [u8]>),
    ) -> Result {
        let mut outcome = Ok(());
        for segment in segments {
            let order = self.layout().row(segment.row);
            for (offset, block) in self.offsets_of(segment) {
                match self.column(offset, order, segment.column) {
                    Ok(bytes) => sink(block, bytes),
                    Err(error) => outcome = Err(error),
                }
            }
        }
        outcome
    }

    /// Chooses every block that a member can supply.
    pub(crate) fn choose_all(&mut self, branches: &Branches) -> Result {
        let supplying = self.layout().members_on(branches.supplying());
        for offset in 0..self.rows.count() {
            self.states.at_mut(offset)?.chosen =
                self.rows.members(offset, Cell::is_stored)? & supplying;
        }
        Ok(())
    }

    pub(crate) fn chosen_bytes(&self) -> u64 {
        self.states.iter().map(|state| state.chosen.len() as u64 * BLOCK_BYTES).sum()
    }

    /// Whether some needed column could not be had.
    pub(crate) fn has_loss(&self) -> bool {
        self.states.iter().any(|state| state.lost)
    }

    /// Whether a branch that works has failed a read, which may be for one block of many.
    pub(crate) fn has_unreadable_blocks(&self, branches: &Branches) -> bool {
        let working = self.layout().members_on(branches.supplying());
        self.states.iter().any(|state| !((state.bad - state.rotten) & working).is_empty())
    }

    /// Whether a row is lost to a failed read, which may be for one block of many.
    pub(crate) fn has_unexplained_loss(&self) -> bool {
        self.states.iter().any(|state| state.lost && state.bad != state.rotten)
    }

    /// Whether the copies or parities of a row fit together, where its checksums do not prove that.
    pub(crate) fn agrees(&mut self, offset: usize) -> Result<bool> {
        let (order, good) = (self.order(offset), self.states.at(offset)?.good);
        let written = self.rows.members(offset, |cell| !cell.is_hole())?;
        if self.rows.members(offset, |cell| cell.checksum() == Some(Checksum::Nh))? == written {
            return Ok(true);
        }
        if self.layout().parities() == 0 {
            for member in good.iter() {
                if self.column(offset, order, order.column(member))?
                    != Some(self.block(offset, member)?)
                {
                    return Ok(false);
                }
            }
            return Ok(true);
        }
        if good != written {
            return Ok(true);
        }
        let parities = self.layout().data_columns()..self.layout().columns();
        let sums = |batch: &Self| -> Result<[Cell; 2]> {
            let mut sums = [Cell::default(); 2];
            for (sum, column) in sums.iter_mut().zip(parities.clone()) {
                *sum = Cell::checked(batch.block(offset, order.holder(column))?, Checksum::Nh);
            }
            Ok(sums)
        };
        let stored = sums(self)?;
        self.compute_parity(offset, order)?;
        Ok(sums(self)? == stored)
    }
}
