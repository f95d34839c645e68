// SPDX-License-Identifier: GPL-2.0

//! Writes blocks again after a failure, and finds those whose place stays bad.
//!
//! A block counts as written once it has been synced and read back.

use super::copies::Block;
use super::custody::Custody;
use super::defects::Defects;
use crate::error::{Error, Result};
use crate::format::paths::BranchFile;
use crate::invariant::InBounds;
use crate::layout::BLOCK_BYTES;
use crate::level::BLOCK_SIZE;
use crate::lower::{Lower, LowerFile, Open};
use crate::sys::{Arc, Buffer, Vec};
use core::sync::atomic::Ordering::Relaxed;

/// The most blocks in one request.
const RUN_BLOCKS: usize = 64;
/// A sync is tried this many times.
const ATTEMPTS: usize = 4;

/// Writes to one file, while nothing else does.
pub(super) struct Rewriter<'a> {
    lower: &'a dyn Lower,
    defects: &'a Defects,
    which: BranchFile,
    path: &'a [u8],
    /// It has had no error.
    file: Arc<dyn LowerFile>,
    /// The length that the file should have.
    size: u64,
    buffer: Buffer,
    /// The file system is made to find new places.
    relocates: bool,
}

/// Opens a file anew, until a sync shows that no more failures are on their way.
fn open_synced(lower: &dyn Lower, path: &[u8]) -> Result<Arc<dyn LowerFile>> {
    for _ in 0..ATTEMPTS {
        lower.check_running()?;
        let file = lower.open(path, Open::Existing)?;
        match file.sync() {
            Err(Error::Io) => {}
            outcome => return outcome.map(|()| file),
        }
    }
    Err(Error::Io)
}

/// The runs of blocks that follow each other in their file.
fn runs<'a>(blocks: &'a [Block<'a>]) -> impl Iterator<Item = &'a [Block<'a>]> {
    let runs = blocks.chunk_by(|one, next| one.0 + BLOCK_BYTES == next.0);
    runs.flat_map(|run| run.chunks(RUN_BLOCKS))
}

impl<'a> Rewriter<'a> {
    pub(super) fn open(custody: &'a Custody, which: BranchFile, path: &'a [u8]) -> Result<Self> {
        let (lower, defects) = (&*custody.lower, &custody.defects);
        let (buffer, file) = (Buffer::new(RUN_BLOCKS)?, open_synced(lower, path)?);
        Ok(Self { lower, defects, which, path, size: file.size()?, file, buffer, relocates: false })
    }

    /// Writes all of `blocks` that can be written, durably, and returns the others.
    pub(super) fn write<'b>(&mut self, mut blocks: &[Block<'b>]) -> Result<Vec<Block<'b>>> {
        let ends = blocks.iter().map(|(offset, bytes)| offset + bytes.len() as u64);
        self.size = ends.fold(self.size, u64::max);
        // A file system that copies on write would offer the place that has failed again.
        if self.lower.copies_on_write() && !self.relocates {
            if self.attempt(blocks)? {
                return Ok(Vec::new());
            }
            self.relocates = true;
        }
        let (mut step, mut stuck) = (blocks.len(), Vec::<Block<'b>>::new());
        while !blocks.is_empty() {
            let (part, rest) = blocks.split_at(step.min(blocks.len()));
            let is_written = self.attempt(part)?;
            if !is_written && part.len() > 1 {
                step = part.len() / 2;
                continue;
            }
            // A block may have been written twice.
            stuck.retain(|earlier| part.iter().all(|block| block.0 != earlier.0));
            (blocks, step) = (rest, if is_written { step.saturating_mul(2) } else { 1 });
            if !is_written && self.stays_bad(part)? {
                stuck.extend_from_slice(part)?;
            }
        }
        Ok(stuck)
    }

    /// Tries once more.
    fn stays_bad(&mut self, block: &[Block<'_>]) -> Result<bool> {
        self.defects.strike(self.which);
        if self.defects.keeps_failing() {
            return Err(Error::Io);
        }
        let stays_bad = !self.attempt(block)?;
        self.defects.newly_stuck.fetch_add(stays_bad.into(), Relaxed);
        Ok(stays_bad)
    }

    fn attempt(&mut self, blocks: &[Block<'_>]) -> Result<bool> {
        let outcome = self.write_and_read_back(blocks);
        // A disk takes many seconds to give up on a sector, which must not add up to a time-out.
        self.defects.note_answer();
        match outcome {
            Err(Error::Io) => self.file = open_synced(self.lower, self.path)?,
            outcome => outcome?,
        }
        Ok(outcome.is_ok())
    }

    fn write_and_read_back(&mut self, blocks: &[Block<'_>]) -> Result {
        for run in runs(blocks) {
            // Whole blocks only, since a write of part of one reads it first.
            for (room, (_, bytes)) in self.buffer.chunks_mut(BLOCK_SIZE).zip(run) {
                room.put(0, bytes)?;
                room.span_mut(bytes.len()..BLOCK_SIZE)?.fill(0);
            }
            let (start, length) = (run.at(0)?.0, run.len() * BLOCK_SIZE);
            if self.relocates {
                self.file.punch(start..start + length as u64)?;
                self.file.allocate(start..start + length as u64)?;
            }
            self.file.write(start, &self.buffer, 0..length)?;
        }
        if self.file.size()? > self.size {
            self.file.set_size(self.size)?;
        }
        self.file.sync()?;
        self.lower.check_running()?;
        for run in runs(blocks) {
            self.file.read(run.at(0)?.0, &mut self.buffer, 0..run.len() * BLOCK_SIZE)?;
        }
        Ok(())
    }

    /// Fills the file, which is empty, with what can be read of `source`.
    pub(super) fn copy(&mut self, source: &dyn LowerFile) -> Result {
        self.size = source.size()?;
        let (mut offset, mut suspect_end) = (0, 0);
        while offset < self.size {
            let step = if offset < suspect_end { BLOCK_SIZE } else { self.buffer.len() };
            match source.read(offset, &mut self.buffer, 0..step) {
                Ok(read) => self.file.write(offset, &self.buffer, 0..read)?,
                Err(Error::Io) if step > BLOCK_SIZE => {
                    suspect_end = offset + step as u64;
                    continue;
                }
                Err(Error::Io) => {}
                Err(error) => return Err(error),
            }
            offset += step as u64;
            self.defects.note_answer();
        }
        self.file.set_size(self.size)?;
        self.file.sync()
    }
}
