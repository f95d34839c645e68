// SPDX-License-Identifier: GPL-2.0

//! Reads what can be read of one of RAIF's own files, going round its bad sectors.

use super::attachment::{Attachment, MAX_BUFFER_BLOCKS};
use crate::error::{Error, Result};
use crate::format::paths::BranchFile;
use crate::invariant::InBounds;
use crate::level::BLOCK_SIZE;
use crate::lower::{LowerFile, Open};
use crate::sys::{Buffer, Vec};
use core::ops::Range;

/// One branch's copy of part of a file.
#[derive(Default)]
pub struct Salvaged {
    /// Zeros stand in for the blocks that cannot be read.
    pub bytes: Vec<u8>,
    /// Where those blocks start in `bytes`, ascending.
    gaps: Vec<usize>,
    /// The file cannot be opened, so not even its length is known.
    has_bad_inode: bool,
}

impl Salvaged {
    /// Whether the branch gave no error.
    pub(crate) fn is_complete(&self) -> bool {
        !self.has_bad_inode && self.gaps.is_empty()
    }

    /// Whether the branch gave an error for the block at `offset`.
    pub(crate) fn is_unreadable_at(&self, offset: usize) -> bool {
        self.has_bad_inode || self.gaps.binary_search(&offset).is_ok()
    }

    /// The first `length` bytes of the block at `offset`, if they exist and could be read.
    pub fn block(&self, offset: usize, length: usize) -> Option<&[u8]> {
        self.bytes.get(offset..offset + length).filter(|_| !self.is_unreadable_at(offset))
    }
}

impl Attachment {
    /// Reads as much of `range`, which starts on a block, as the file has. A bad sector or a bad
    /// inode is a failure only if the whole branch is dead.
    pub fn salvage(&self, which: BranchFile, range: Range<u64>) -> Result<Salvaged> {
        let opened = self.file(which, Open::Existing).and_then(|file| Ok((file.size()?, file)));
        match opened {
            Ok((size, file)) => self.read_round_gaps(&*file, range.start..range.end.min(size)),
            Err(Error::Io) if self.is_alive() => {
                Ok(Salvaged { has_bad_inode: true, ..Salvaged::default() })
            }
            Err(error) => Err(error),
        }
    }

    fn read_round_gaps(&self, file: &dyn LowerFile, range: Range<u64>) -> Result<Salvaged> {
        let length = range.end.saturating_sub(range.start) as usize;
        let mut copy = Salvaged { bytes: Vec::with_capacity(length)?, ..Salvaged::default() };
        let mut buffer = Buffer::new(length.div_ceil(BLOCK_SIZE).min(MAX_BUFFER_BLOCKS))?;
        // A long read that failed is repeated block by block, up to here.
        let mut suspect_end = 0;
        while copy.bytes.len() < length {
            let done = copy.bytes.len();
            let step = if done < suspect_end { BLOCK_SIZE } else { buffer.len() };
            let wanted = step.min(length - done);
            let blocks = 0..wanted.next_multiple_of(BLOCK_SIZE);
            match file.read(range.start + done as u64, &mut buffer, blocks) {
                Ok(read) => {
                    copy.bytes.extend_from_slice(buffer.span(0..read.min(wanted))?)?;
                    if read < wanted {
                        break;
                    }
                }
                Err(Error::Io) if wanted > BLOCK_SIZE => suspect_end = done + wanted,
                Err(Error::Io) if self.is_alive() => {
                    copy.gaps.push(done)?;
                    copy.bytes.resize(done + wanted, 0)?;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(copy)
    }
}
