// SPDX-License-Identifier: GPL-2.0

//! Keeps what a control group has pending in a volume's memory to a share of its limit.
//!
//! Changes to the catalog, and the state of changed files, are charged to the group that caused
//! them. Reclaim cannot free those, so a small group would be killed before they are written out.

use crate::volume::Volume;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// About what one change keeps in memory, besides its names and values.
const BYTES_PER_CHANGE: u64 = 2048;
/// A group's whole limit, in the units of [`Allowance`].
const WHOLE: u64 = 1 << 32;
const SHARE: u64 = WHOLE / 4;

/// The sum of the changes since memory was last released, each as a fraction of its own group's
/// limit. No group can have used more than that.
#[derive(Default)]
pub(super) struct Allowance(AtomicU64);

impl Allowance {
    /// Comes before a change that stores `bytes`, by a caller whose group may use `limit` bytes.
    /// The caller may hold only the front end's locks on inodes.
    pub(super) fn spend(&self, volume: &Volume, bytes: usize, limit: u64) {
        let bytes = BYTES_PER_CHANGE.saturating_add(bytes as u64);
        let cost = bytes.saturating_mul(WHOLE).checked_div(limit).unwrap_or(WHOLE);
        if self.0.fetch_add(cost, Relaxed) >= SHARE {
            // Others who come meanwhile wait here too, and then find little left to do.
            let _ = volume.release_memory();
            self.0.store(0, Relaxed);
        }
    }
}
