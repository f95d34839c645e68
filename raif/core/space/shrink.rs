// SPDX-License-Identifier: GPL-2.0

//! Decides when the catalog's files are made shorter.

use super::SpaceManager;
use crate::error::Result;
use crate::layout::BLOCK_BYTES;

/// A caller waits for so many steps. The background worker does the rest.
const STEPS_FOR_CALLER: usize = 64;

impl SpaceManager {
    /// Whether the catalog's files are longer than the room that some name branch has left.
    pub(crate) fn is_catalog_in_the_way(&self) -> bool {
        let size = self.catalog.store.file_bytes() / BLOCK_BYTES;
        self.catalog.store.is_stalled()
            || self.members.serving_names().iter().any(|id| self.accounts.room(id) < size)
    }

    /// Does a step, and says whether there is more to do. With room to spare, only a large gain is
    /// worth the checkpoints, since a busy catalog soon uses its free pages again.
    pub(crate) fn shrink_catalog_a_little(&self) -> Result<bool> {
        let (reserve, room) = self.accounts.catalog_reserve_and_room(self.members.serving_names());
        let least_gain = match self.is_catalog_in_the_way() {
            true => reserve / 8,
            false => reserve.max(self.catalog.store.file_bytes() / 4),
        };
        self.catalog.store.shrink_files(least_gain, room)
    }

    /// Merges the changes in memory into the tree, and gives back what that leaves free.
    pub(crate) fn shrink_catalog(&self) -> Result {
        if self.catalog.store.has_changes_in_memory() || self.catalog.store.is_stalled() {
            self.catalog.store.checkpoint()?;
        }
        for _ in 0..STEPS_FOR_CALLER {
            if !self.shrink_catalog_a_little()? {
                break;
            }
        }
        self.measure(self.members.serving_names())
    }
}
