// SPDX-License-Identifier: GPL-2.0

//! Decides when the catalog's files are made shorter.

use super::chores::Retry;
use crate::error::Result;
use crate::layout::BLOCK_BYTES;
use crate::volume::Volume;

/// A caller waits for so many steps. The janitor does the rest.
const STEPS_FOR_CALLER: usize = 64;

impl Volume {
    /// Whether the catalog's files are longer than the room that some name branch has left.
    pub(super) fn is_catalog_in_the_way(&self) -> bool {
        let size = self.store.file_bytes() / BLOCK_BYTES;
        self.store.is_stalled() || self.name_branches().iter().any(|id| self.ledger.room(id) < size)
    }

    /// Does a step, and says whether there is more to do. With room to spare, only a large gain is
    /// worth the checkpoints, since a busy catalog soon uses its free pages again.
    pub(super) fn shrink_catalog_a_little(&self) -> Result<bool> {
        let (reserve, room) = self.ledger.catalog_reserve_and_room(self.name_branches());
        let least_gain = match self.is_catalog_in_the_way() {
            true => reserve / 8,
            false => reserve.max(self.store.file_bytes() / 4),
        };
        self.store.shrink_files(least_gain, room)
    }

    /// Does the chores and frees that are due, and gives back what they took of the catalog.
    pub(crate) fn work_off_chores(&self) -> Result {
        if !self.writes_now() {
            return Ok(());
        }
        let done = self.do_chores(self.branches.serving(), Retry::AfterPause, &|| true);
        done.and(self.shrink_catalog())
    }

    /// Merges the changes in memory into the tree, and gives back what that leaves free.
    pub(crate) fn shrink_catalog(&self) -> Result {
        if self.store.has_changes_in_memory() || self.store.is_stalled() {
            self.store.checkpoint()?;
        }
        for _ in 0..STEPS_FOR_CALLER {
            if !self.shrink_catalog_a_little()? {
                break;
            }
        }
        self.measure_space(self.name_branches())
    }
}
