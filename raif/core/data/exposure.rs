// SPDX-License-Identifier: GPL-2.0

//! How much of a file the missing branches take with them, from the catalog alone.

use super::band::whole_chunk_rows;
use super::File;
use crate::error::Result;
use crate::format::chunk::Cell;
use crate::set::BranchSet;
use crate::volume::Volume;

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

impl File {
    /// How the file stands with the branches as they are.
    pub fn exposure(&self, volume: &Volume) -> Result<Exposure> {
        self.exposure_with(volume, volume.branches.supplying())
    }

    /// How it would stand with only the branches that are `present`.
    pub fn exposure_with(&self, volume: &Volume, present: BranchSet) -> Result<Exposure> {
        let Some(body) = self.content().body else { return Ok(Exposure::Whole) };
        let layout = &body.layout;
        if (layout.branches() - (present - volume.lagging.get())).is_empty() {
            return Ok(Exposure::Whole);
        }
        let gone = layout.members_on(layout.branches() - present);
        let (mut exposure, mut from) = (Exposure::Whole, 0);
        while let Some(first) = self.next_mapped_row(&volume.store, &body, from)? {
            from = first + whole_chunk_rows(layout);
            let rows = self.load_rows(&volume.store, &body, first..from)?;
            for offset in 0..rows.count() {
                let lacking = (gone - rows.members(offset, Cell::is_hole)?)
                    | rows.members(offset, Cell::is_missed)?;
                if !layout.survives(rows.number(offset), lacking) {
                    return Ok(Exposure::Lost);
                }
                if !lacking.is_empty() {
                    exposure = Exposure::AtRisk;
                }
            }
        }
        Ok(exposure)
    }
}
