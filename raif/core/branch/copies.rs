// SPDX-License-Identifier: GPL-2.0

//! Copies of what has been written to a file since its last sync.
//!
//! A lower file system that fails to write from its cache drops those bytes, and says only that
//! something went wrong.

use super::defects::overlap;
use super::Tick;
use crate::error::Result;
use crate::layout::BLOCK_BYTES;
use crate::level::BLOCK_SIZE;
use crate::sys::Vec;
use core::ops::Range;

/// A block's offset in its file, and its bytes. Only a file's last block is short.
pub(super) type Block<'a> = (u64, &'a [u8]);

struct Write {
    offset: u64,
    bytes: Vec<u8>,
    ended: Tick,
}

#[derive(Default)]
pub(super) struct Copies {
    /// Oldest first.
    writes: Vec<Write>,
    bytes: usize,
    /// When the last write ended that has no copy.
    uncopied: Option<Tick>,
}

impl Copies {
    /// The memory that they take.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether every unsynced write has a copy.
    pub(super) fn are_complete(&self) -> bool {
        self.uncopied.is_none()
    }

    /// Whether there is no unsynced write.
    pub(super) fn is_empty(&self) -> bool {
        self.writes.is_empty() && self.are_complete()
    }

    /// Copies a write that has just ended.
    pub(super) fn add(&mut self, offset: u64, bytes: &[u8]) -> Result {
        self.writes.push(Write { offset, bytes: Vec::from_slice(bytes)?, ended: Tick::now() })?;
        self.bytes += bytes.len();
        Ok(())
    }

    /// Notes a write that has just ended, and gets no copy.
    pub(super) fn add_uncopied(&mut self, bytes: Range<u64>) {
        self.outdate(bytes);
        self.uncopied = Some(Tick::now());
    }

    /// Drops the copies that must not be written again, because `bytes` have changed since.
    pub(super) fn outdate(&mut self, bytes: Range<u64>) {
        let before = self.writes.len();
        self.retain(|write| {
            !overlap(&bytes, &(write.offset..write.offset + write.bytes.len() as u64))
        });
        if self.writes.len() < before {
            self.uncopied = Some(Tick::now());
        }
    }

    /// Forgets the writes that a sync has covered which started at `moment`.
    pub(super) fn forget_before(&mut self, moment: Tick) {
        self.retain(|write| write.ended > moment);
        self.uncopied = self.uncopied.filter(|&ended| ended > moment);
    }

    fn retain(&mut self, keep: impl Fn(&Write) -> bool) {
        self.writes.retain(|write| keep(write));
        self.bytes = self.writes.iter().map(|write| write.bytes.len()).sum();
    }

    /// The blocks, in the order in which they were written.
    pub(super) fn blocks(&self) -> Result<Vec<Block<'_>>> {
        let mut blocks = Vec::new();
        for Write { offset, bytes, .. } in self.writes.iter() {
            let offsets = (0..).map(|index| offset + index * BLOCK_BYTES);
            offsets.zip(bytes.chunks(BLOCK_SIZE)).try_for_each(|block| blocks.push(block))?;
        }
        Ok(blocks)
    }
}
