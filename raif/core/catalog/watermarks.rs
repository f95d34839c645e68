// SPDX-License-Identifier: GPL-2.0

//! The [watermark](crate::format::watermark) of each branch that has a new disk.

use super::tables::Watermarks;
use super::{unless_damaged, Catalog, Table};
use crate::error::Result;
use crate::format::record::NodeId;
use crate::format::watermark::{Position, Watermark};
use crate::set::BranchId;

impl Catalog {
    /// That of a blank branch, for the disks that it has and had.
    pub(crate) fn watermark(&self, branch: BranchId) -> Result<Watermark> {
        let stored = unless_damaged(self.get(Watermarks, branch))?;
        // A lost page may hide that cells have gone over to the new disk.
        let is_unknown = stored.is_none() && self.has_gap_in(Watermarks.between(branch, branch));
        let stored = stored.unwrap_or_default();
        let [disk, retired] =
            [self.members.disk_of(branch), self.members.mark_of(branch)].map(|it| it.unwrap_or(0));
        let reached = if stored.disk == disk { stored.reached } else { Position::default() };
        let farthest = match () {
            () if is_unknown => Position { node: NodeId(u64::MAX), row: 0 },
            () if stored.retired == retired => stored.farthest,
            () => reached,
        };
        Ok(Watermark { disk, reached, retired, farthest })
    }

    /// Comes after the marks before `to` are published. A crash that undoes it also undoes all that
    /// was rebuilt on its strength, so it needs no commit.
    pub(crate) fn raise_watermark(&self, branch: BranchId, to: Position) -> Result {
        let old = self.watermark(branch)?;
        if to <= old.reached {
            return Ok(());
        }
        let new = Watermark { reached: to, farthest: to.max(old.farthest), ..old };
        self.change(|transaction| transaction.put(Watermarks, branch, &new))
    }
}
