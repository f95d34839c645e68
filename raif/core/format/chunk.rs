// SPDX-License-Identifier: GPL-2.0

//! A chunk: the checksum and place of each block in some consecutive rows of a body.
//!
//! The chunks alone say what a file holds. Bytes of a piece that no chunk vouches for are never read.

use super::codec::{Reader, Writer};
use super::nh;
use super::paths::Half;
use crate::error::{Checked, Error, Result};
use crate::layout::Layout;
use crate::sys::{crc32c, Vec};

/// The most cells of a chunk.
pub const CHUNK_CELLS: usize = 256;
/// A stage file has at most this many blocks.
pub const MAX_STAGE_BLOCKS: u32 = 1 << 30;

const HOLE: u32 = 0;
const UNCHECKED: u32 = 1;

/// In place of an exception's code: all checksums of the chunk are NH.
const ALL_NH: u32 = u32::MAX;
/// Likewise: a bitmap follows of the cells whose checksum is.
const SOME_NH: u32 = u32::MAX - 1;

/// How a block's checksum is computed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Checksum {
    /// It is the same for all blocks that end in their own CRC-32C, as those of many disk images do.
    #[default]
    Crc32c,
    /// A universal hash, which has no such blindness.
    Nh,
}

impl Checksum {
    fn of(self, bytes: &[u8]) -> u32 {
        let sum = match self {
            Self::Crc32c => crc32c(0, bytes),
            Self::Nh => nh::hash(bytes),
        };
        if matches!(sum, HOLE | UNCHECKED) {
            sum + 2
        } else {
            sum
        }
    }
}

/// The rows in each chunk of a body with this layout.
pub fn rows_per_chunk(layout: &Layout) -> u64 {
    (CHUNK_CELLS / layout.width()) as u64
}

/// Where a block's bytes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Place {
    /// In the member's piece, at its row. A hole also has this place.
    #[default]
    Piece,
    /// Nowhere on this member, which missed the write.
    Missed,
    /// It is a hole, for which the piece has space set aside.
    Reserved,
    /// In this block of one of the member's stage files.
    Staged(Half, u32),
}

/// One member's block of one row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cell {
    sum: u32,
    /// The default, unless `sum` is a checksum.
    kind: Checksum,
    /// Where its bytes are.
    pub place: Place,
}

impl Cell {
    /// A hole with space set aside.
    pub const RESERVED: Self = Self { sum: HOLE, kind: Checksum::Crc32c, place: Place::Reserved };

    /// The cell of a block that holds `bytes`, with a CRC-32C if `checked`.
    pub fn holding(bytes: &[u8], checked: bool) -> Self {
        match checked {
            true => Self::checked(bytes, Checksum::Crc32c),
            false => Self { sum: UNCHECKED, ..Self::default() },
        }
    }

    /// The cell of the whole block `bytes`, with a checksum of this `kind`.
    pub fn checked(bytes: &[u8], kind: Checksum) -> Self {
        Self { sum: kind.of(bytes), kind, place: Place::Piece }
    }

    /// The kind of its checksum, if it has one.
    pub fn checksum(self) -> Option<Checksum> {
        (!self.is_hole() && !self.is_unchecked()).then_some(self.kind)
    }

    /// The same block in another place.
    pub fn at(self, place: Place) -> Self {
        Self { place, ..self }
    }

    /// Whether the block was never written, and so reads as zeros.
    pub fn is_hole(self) -> bool {
        self.sum == HOLE
    }

    /// Whether the block takes space: it is written or set aside.
    pub fn is_allocated(self) -> bool {
        self != Self::default()
    }

    /// Whether it was written without a checksum.
    pub fn is_unchecked(self) -> bool {
        self.sum == UNCHECKED
    }

    /// Whether its bytes are in a stage file.
    pub fn is_staged(self) -> bool {
        matches!(self.place, Place::Staged(..))
    }

    /// Whether its member missed the write.
    pub fn is_missed(self) -> bool {
        self.place == Place::Missed
    }

    /// Whether its member has bytes for it.
    pub(crate) fn is_stored(self) -> bool {
        !self.is_hole() && !self.is_missed()
    }

    /// Whether `bytes` may be this block.
    pub fn matches(self, bytes: &[u8]) -> bool {
        self.is_unchecked() || self.sum == self.kind.of(bytes)
    }
}

/// The catalog's value for `cells`, which are listed row by row, or `None` if all are plain holes.
pub fn encode(cells: &[Cell]) -> Result<Option<Vec<u8>>> {
    let Some(last) = cells.iter().rposition(|cell| cell.is_allocated()) else { return Ok(None) };
    let (last_index, cells) =
        (u8::try_from(last).map_err(|_| Error::Invalid)?, cells.span(0..last + 1)?);
    let mut writer = Writer::new(16 + cells.len() * 4);
    writer.put(last_index);
    for cell in cells {
        writer.put(cell.sum);
    }
    let has = |kind| cells.iter().any(|cell| cell.checksum() == Some(kind));
    if has(Checksum::Nh) && has(Checksum::Crc32c) {
        let mut bitmap = [0u8; CHUNK_CELLS / 8];
        for (index, cell) in cells.iter().enumerate() {
            *bitmap.at_mut(index / 8)? |= u8::from(cell.kind == Checksum::Nh) << (index % 8);
        }
        writer.put(0u8).put(SOME_NH).bytes(&bitmap);
    } else if has(Checksum::Nh) {
        writer.put(0u8).put(ALL_NH);
    }
    for (index, cell) in cells.iter().enumerate() {
        let code: u32 = match cell.place {
            Place::Piece => continue,
            Place::Missed => 0,
            Place::Reserved => 1,
            Place::Staged(half, slot) => 2 + slot * 2 + half as u32,
        };
        writer.put(index as u8).put(code);
    }
    writer.finish().map(Some)
}

/// Decodes all cells up to the last that is not a plain hole.
pub fn decode_all(bytes: &[u8]) -> Result<Vec<Cell>> {
    let mut cells = Vec::new();
    cells.resize(usize::from(*bytes.at(0)?) + 1, Cell::default())?;
    decode(bytes, 0, &mut cells).map(|()| cells)
}

/// Decodes the cells from number `first` on into `cells`, which are all plain holes so far.
pub fn decode(bytes: &[u8], first: usize, cells: &mut [Cell]) -> Result {
    let mut reader = Reader::new(bytes);
    let count = usize::from(reader.get::<u8>()?) + 1;
    let sums = reader.bytes(count * 4)?.chunks_exact(4).skip(first);
    for (cell, sum) in cells.iter_mut().zip(sums) {
        cell.sum = Reader::new(sum).get()?;
    }
    while !reader.rest().is_empty() {
        let (index, code) = (usize::from(reader.get::<u8>()?), reader.get::<u32>()?);
        if matches!(code, ALL_NH | SOME_NH) {
            let all = [u8::MAX; CHUNK_CELLS / 8];
            let bitmap = if code == ALL_NH { all } else { reader.array()? };
            for (index, cell) in (first..count).zip(cells.iter_mut()) {
                if cell.checksum().is_some() && (bitmap.at(index / 8)? >> (index % 8)) & 1 == 1 {
                    cell.kind = Checksum::Nh;
                }
            }
            continue;
        }
        let Some(cell) = index.checked_sub(first).and_then(|index| cells.get_mut(index)) else {
            continue;
        };
        cell.place = match (code, cell.is_hole()) {
            (0, false) => Place::Missed,
            (1, true) if index < count => Place::Reserved,
            (2.., false) if code / 2 <= MAX_STAGE_BLOCKS => {
                Place::Staged(Half::of(code.into()), code / 2 - 1)
            }
            _ => return Err(Error::Damaged),
        };
    }
    Ok(())
}
