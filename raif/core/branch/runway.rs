// SPDX-License-Identifier: GPL-2.0

//! Writes zeros ahead in the files that grow by small, synced writes: the logs and the stages.
//!
//! Syncing a block that is new to its file costs a commit of the lower journal. Syncing one that
//! has been written before costs only that block.

use crate::error::Result;
use crate::format::paths::BranchFile;
use crate::level::BLOCK_SIZE;
use crate::lower::{Lower, LowerFile};
use crate::sys::{mutex, Buffer, Map, Mutex};
use core::ops::Range;

const STEP_BLOCKS: usize = 64;
const STEP: u64 = (STEP_BLOCKS * BLOCK_SIZE) as u64;
/// With less free than this, the zeros of the logs and stages could take what a real write needs.
const LEAST_FREE: u64 = 8 * STEP;

/// For each file, where the bytes end that are written or about to be. Zeros go only past that.
pub(super) struct Runways(Mutex<Map<BranchFile, u64>>);

impl Runways {
    pub(super) fn new() -> Result<Self> {
        mutex!(Runway, Map::new()).map(Self)
    }

    /// Follows the cutting of a file.
    pub(super) fn shorten(&self, which: BranchFile, length: u64) {
        if let Some(end) = self.0.lock().get_mut(&which) {
            *end = length.min(*end);
        }
    }

    /// Must come before each write of `bytes` to a log or a stage.
    pub(super) fn extend(
        &self,
        lower: &dyn Lower,
        which: BranchFile,
        file: &dyn LowerFile,
        bytes: Range<u64>,
    ) -> Result {
        let mut ends = self.0.lock();
        let end = ends.get(&which).map_or_else(|| file.size(), |&end| Ok(end))?;
        let needs_zeros = bytes.end > end
            && bytes.end - bytes.start < STEP
            && lower.space().is_ok_and(|space| space.free >= LEAST_FREE);
        let new_end = if needs_zeros { bytes.end + STEP } else { bytes.end.max(end) };
        ends.insert(which, new_end)?;
        if needs_zeros {
            let mut zeros = Buffer::new(STEP_BLOCKS)?;
            zeros.fill(0);
            // Nothing depends on them, and a full branch may still have room for the real write.
            let _ = file.write(bytes.end, &zeros, 0..zeros.len());
        }
        Ok(())
    }
}
