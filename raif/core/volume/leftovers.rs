// SPDX-License-Identifier: GPL-2.0

//! The view and the catching up of a branch live on what the promises leave of it, or else wait.

use super::Volume;
use crate::data::File;
use crate::error::Result;
use crate::format::record::Body;
use crate::set::BranchSet;

impl Volume {
    /// Those of `branches` on which upkeep may not make the piece of `body` that they lack.
    pub(crate) fn without_inode_for(
        &self,
        file: &File,
        body: &Body,
        branches: BranchSet,
    ) -> Result<BranchSet> {
        let short = |among: BranchSet| {
            (among & self.ledger.measured()).filter(|id| !self.ledger.can_spare_inode(id))
        };
        let missing = file.missing_pieces(self, body, short(branches))?;
        if !missing.is_empty() {
            self.measure_space(missing)?;
            self.ledger.starved.add(short(missing));
        }
        Ok(short(missing))
    }
}
