// SPDX-License-Identifier: GPL-2.0

//! Hands out the blocks of a branch's two stage files.
//!
//! One file fills while the blocks in the other are copied to their pieces.

use crate::error::{Error, Result};
use crate::format::chunk::MAX_STAGE_BLOCKS;
use crate::format::paths::Half;

/// The free blocks of a branch's stage files.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stage {
    active: Half,
    /// For each file, the first block that nothing may refer to.
    free_from: [u32; 2],
    /// Blocks handed out since the last turn.
    taken: u32,
    /// The files that they were in.
    taken_from: [bool; 2],
    /// The branch has been attached since the last turn.
    is_unknown: bool,
    /// The blocks that are never reused, and what they are being kept for.
    kept: Option<([u32; 2], u64)>,
}

impl Stage {
    /// Keeps clear of the blocks that the files already have, until they are known to be unused.
    pub fn assume_used(&mut self, lengths: [u64; 2]) {
        self.is_unknown = true;
        for (free_from, length) in self.free_from.iter_mut().zip(lengths) {
            *free_from = length.clamp((*free_from).into(), MAX_STAGE_BLOCKS.into()) as u32;
        }
    }

    /// Takes `count` consecutive blocks, and returns the file and the first of them.
    pub fn take(&mut self, count: u32) -> Result<(Half, u32)> {
        let free_from = self.active.pick(&mut self.free_from);
        let first = *free_from;
        let end = first.checked_add(count).filter(|&end| end <= MAX_STAGE_BLOCKS);
        *free_from = end.ok_or(Error::NoSpace)?;
        self.taken = self.taken.saturating_add(count);
        *self.active.pick(&mut self.taken_from) = true;
        Ok((self.active, first))
    }

    /// Sends new blocks to the other file, if only the present one is `bad` or used up.
    pub(crate) fn avoid(&mut self, mut bad: [bool; 2]) {
        bad.iter_mut().zip(self.free_from).for_each(|(bad, free)| *bad |= free >= MAX_STAGE_BLOCKS);
        if *self.active.pick(&mut bad) && !*self.active.other().pick(&mut bad) {
            self.active = self.active.other();
        }
    }

    /// The blocks handed out since the last turn.
    pub fn taken(&self) -> u32 {
        self.taken
    }

    /// Whether no block may be in use.
    pub fn is_empty(&self) -> bool {
        self.free_from == [0, 0]
    }

    /// Whether it may hold blocks that have not been offered to their pieces yet.
    pub fn is_fresh(&self) -> bool {
        self.taken > 0 || self.is_unknown
    }

    /// Sends new blocks to the other file.
    pub fn turn(&mut self) {
        (self.taken, self.taken_from, self.is_unknown) = (0, [false; 2], false);
        self.active = self.active.other();
    }

    /// Takes the blocks handed out so far for ones that have been offered to their pieces.
    pub(crate) fn discount(&mut self) {
        self.taken = 0;
    }

    /// Keeps the blocks that were handed out before `reason` last changed, until there is none.
    pub(crate) fn keep_for(&mut self, reason: Option<u64>) {
        let same = self.kept.filter(|kept| Some(kept.1) == reason);
        self.kept = same.or(reason.map(|reason| (self.free_from, reason)));
    }

    /// Frees the files in which no block that was staged before the last turn is still `needed`.
    pub fn recycle(&mut self, needed: [bool; 2]) {
        let (floors, _) = self.kept.unwrap_or_default();
        let files = self.free_from.iter_mut().zip(floors);
        for (((free_from, floor), needed), is_new) in files.zip(needed).zip(self.taken_from) {
            if !needed && !is_new {
                *free_from = floor;
            }
        }
    }
}
