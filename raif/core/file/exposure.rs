// SPDX-License-Identifier: GPL-2.0

//! How much of a file the weak branches take with them, from the catalog alone.

use super::FileRef;
use crate::error::Result;
use crate::format::chunk::Cell;
use crate::members::{Availability, Redundancy};
use crate::stripe::whole_chunk_rows;

/// How a file stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exposure {
    /// Every member has every block that it should.
    Whole,
    /// It can be read in full, but has less redundancy than its layout gives.
    AtRisk,
    /// Some of it cannot be read.
    Lost,
}

impl FileRef<'_> {
    /// How the file stands with the branches as they are.
    pub(crate) fn exposure(&self) -> Result<Exposure> {
        self.exposure_with(self.files.members.availability())
    }

    /// How it would stand with other branches.
    pub(crate) fn exposure_with(&self, availability: Availability) -> Result<Exposure> {
        let Some(body) = self.content().body else { return Ok(Exposure::Whole) };
        let layout = &body.layout;
        if availability.redundancy(layout) == Redundancy::Full {
            return Ok(Exposure::Whole);
        }
        let (mut exposure, mut from) = (Exposure::Whole, 0);
        while let Some(first) = self.next_mapped_row(&body, from)? {
            from = first + whole_chunk_rows(layout);
            let rows = self.load_rows(&body, first..from)?;
            for offset in 0..rows.count() {
                let stored = layout.branches_of(rows.members(offset, |cell| !cell.is_hole())?);
                let row = availability
                    .missed_by(layout.branches_of(rows.members(offset, Cell::is_missed)?));
                match row.redundancy_of_row(layout, rows.number(offset), stored) {
                    Redundancy::Full => {}
                    Redundancy::Reduced => exposure = Exposure::AtRisk,
                    Redundancy::Uncertain | Redundancy::Exceeded => return Ok(Exposure::Lost),
                }
            }
        }
        Ok(exposure)
    }
}
