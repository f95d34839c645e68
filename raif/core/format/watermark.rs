// SPDX-License-Identifier: GPL-2.0

//! How far the blocks of a branch with a new disk have been marked as missed.

use super::codec::{Field, Reader, Writer};
use super::items::MAX_ROWS;
use super::record::NodeId;
use crate::error::Result;

/// A place in the order of all files' rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    pub(crate) node: NodeId,
    pub(crate) row: u64,
}

impl Position {
    /// How many rows of `file` lie before it.
    pub(crate) fn rows_of(self, file: NodeId) -> u64 {
        match file.cmp(&self.node) {
            core::cmp::Ordering::Less => MAX_ROWS,
            core::cmp::Ordering::Equal => self.row,
            core::cmp::Ordering::Greater => 0,
        }
    }
}

/// Each position counts only for the disk that it names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Watermark {
    /// The id of the new disk.
    pub(crate) disk: u64,
    /// Before this, the branch's cells describe that disk, so it may be given its missed blocks.
    pub(crate) reached: Position,
    /// The mark of the retired disk, or 0 if that is not tracked.
    pub(crate) retired: u64,
    /// From here on, they still describe that one. It is further if a new disk was replaced in turn.
    pub(crate) farthest: Position,
}

impl Field for Position {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self { node: reader.get()?, row: reader.counter()? })
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.node).put(self.row);
    }
}

impl Field for Watermark {
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let (disk, reached) = (reader.get()?, reader.get()?);
        Ok(Self { disk, reached, retired: reader.get()?, farthest: reader.get()? })
    }

    fn write(self, writer: &mut Writer) {
        writer.put(self.disk).put(self.reached).put(self.retired).put(self.farthest);
    }
}
