// SPDX-License-Identifier: GPL-2.0

//! The keys of the catalog, the ordered map that holds everything but file data.

use super::codec::{Field, Reader, Writer};
use crate::error::Result;
use crate::set::BranchId;
use core::ops::RangeInclusive;

/// The longest value in the catalog.
pub const MAX_VALUE: usize = 2560;

/// The kinds of item. Each line gives the key's id and index, then the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    /// 0, 0: the volume's counters.
    Counters = 1,
    /// Node, 0: its attributes. Node, 1: a regular file's content.
    Nodes = 2,
    /// Directory, cookie: an entry.
    Entries = 3,
    /// Node, cookie: the directory that has this entry for the node.
    Links = 4,
    /// Node, fragment: its extended attributes.
    Xattrs = 5,
    /// Node, fragment: a symlink's target.
    Targets = 6,
    /// Body, chunk: the checksums and places of its blocks.
    Chunks = 7,
    /// Node, 0: nothing. The node has no name, and goes when it is closed.
    Orphans = 8,
    /// Node, 0: nothing. The file's pieces may hold bytes that its chunks do not know of.
    Untidy = 9,
    /// Body, 0: its layout. The body's chunks are still to be deleted.
    Garbage = 10,
    /// For each branch. Body, chunk: the file, which has staged blocks there.
    Staged = 11,
    /// For each branch. Body, chunk: the file, which has blocks that the branch missed.
    Missed = 12,
    /// For each branch. Ticket, 0 or a later ticket for a part of it: an operation.
    Chores = 13,
    /// For each branch. Ticket, 0: a body whose piece is to be removed.
    Frees = 14,
    /// Members, shape: how many files have such a layout.
    Census = 15,
    /// Kind, 0: the settings and progress of that kind of job.
    Jobs = 16,
    /// Node, 0: nothing. The file, or all below the directory, may have come under another rule.
    Moves = 17,
    /// Node, 0: the name of the rule that it, and all below it, is pinned to.
    Pins = 18,
    /// Node, 0: nothing. The file had a bad block, so all its blocks are to be checked.
    Suspects = 19,
    /// Node, 0: nothing. The file has blocks that no branch can supply.
    Lost = 20,
}

/// The kinds of item that the first release keeps without knowing them. They are listed apart,
/// because programs may match on all of [`Table`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum LaterTable {
    /// Ring, place: an event.
    Events = 21,
    /// 0, kind: one record of the whole volume. Branch, 3: what its disk has done. Branch, 7: its
    /// watermark.
    Records = 22,
    /// Node, 0: nothing. The file has less protection than its rule asks.
    Underprotected = 23,
    /// Node, 0: nothing. That may have changed.
    Unassessed = 24,
    /// Node, 0: nothing. The scrub of a subtree is to check it.
    ToScrub = 25,
    /// Body, part: where other disks still have some of its blocks.
    FormerPlaces = 26,
    /// Body, branch: nothing. The body is gone, and its piece there stays for its former places.
    KeptPieces = 27,
    /// Directory, 0: the cookie from which the scrub of a subtree is still to list its entries.
    ScrubDirectories = 34,
    /// Branch, 0: what is known of its strays.
    Strays = 28,
    /// Branch, number: a pattern of what is left out there.
    Exclusions = 29,
    /// Node, 0: nothing. A replacement has failed on it.
    Uncopied = 35,
    /// Body, branch: the node. A piece is being copied to that branch, which is no member yet.
    PartialPieces = 40,
}

impl LaterTable {
    /// Those that the volume can go on without. See [`Key::can_wait`].
    const DISPENSABLE: &'static [Self] = &[
        Self::Events,
        Self::Records,
        Self::Underprotected,
        Self::Unassessed,
        Self::ToScrub,
        Self::KeptPieces,
        Self::ScrubDirectories,
        Self::Strays,
        Self::Exclusions,
        Self::Uncopied,
        Self::PartialPieces,
    ];
}

/// The place of an item in the catalog. Keys sort by their fields, in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// A [`Table`], or one of a later version, which is kept as it is.
    pub table: u8,
    /// The branch, in tables that are for each branch.
    pub lane: u8,
    /// Whose item it is.
    pub id: u64,
    /// Which of its items.
    pub index: u64,
}

impl Key {
    /// The bytes of an encoded key.
    pub const SIZE: usize = 18;
    /// The highest key.
    pub const LAST: Self = Self { table: u8::MAX, lane: u8::MAX, id: u64::MAX, index: u64::MAX };

    /// This key in `branch`'s part of its table.
    pub fn on(self, branch: BranchId) -> Self {
        Self { lane: branch.number(), ..self }
    }

    /// The keys from this one to the last with its id.
    pub fn to_end_of_id(self) -> RangeInclusive<Self> {
        self..=Self { index: u64::MAX, ..self }
    }

    /// The keys from this one to the last of its table and branch.
    pub fn to_end_of_lane(self) -> RangeInclusive<Self> {
        self..=Self { id: u64::MAX, index: u64::MAX, ..self }
    }

    /// Whether the key is in one of `tables`.
    pub fn is_in(self, tables: &[Table]) -> bool {
        tables.iter().any(|&table| table as u8 == self.table)
    }

    /// Whether the item only lists work or a preference, so that the volume can go on without it.
    /// The list of staged blocks is no such table, since it keeps their places from being reused.
    pub(crate) fn can_wait(self) -> bool {
        use Table::*;
        self.is_in(&[Orphans, Untidy, Garbage, Missed, Chores, Frees])
            || self.is_in(&[Jobs, Moves, Pins, Suspects, Lost])
            || LaterTable::DISPENSABLE.iter().any(|&table| table as u8 == self.table)
    }

    /// The next key, unless this is the highest.
    pub fn next(self) -> Option<Self> {
        let (index, carry) = self.index.overflowing_add(1);
        let (id, carry) = self.id.overflowing_add(carry.into());
        let (lane, carry) = self.lane.overflowing_add(carry.into());
        Some(Self { table: self.table.checked_add(carry.into())?, lane, id, index })
    }

    /// The encoded key.
    pub fn to_bytes(self) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        let [table, lane, numbers @ ..] = &mut bytes;
        (*table, *lane) = (self.table, self.lane);
        let (id, index) = numbers.split_at_mut(8);
        id.copy_from_slice(&self.id.to_le_bytes());
        index.copy_from_slice(&self.index.to_le_bytes());
        bytes
    }
}

impl Table {
    /// The key of one item.
    pub fn key(self, id: u64, index: u64) -> Key {
        Key { table: self as u8, lane: 0, id, index }
    }

    /// Every key of a table that is not for each branch.
    pub fn all(self) -> RangeInclusive<Key> {
        self.key(0, 0).to_end_of_lane()
    }

    /// Every key of `branch`'s part of the table.
    pub fn all_on(self, branch: BranchId) -> RangeInclusive<Key> {
        self.key(0, 0).on(branch).to_end_of_lane()
    }
}

impl Field for Key {
    #[inline]
    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Ok(Self {
            table: reader.get()?,
            lane: reader.get()?,
            id: reader.get()?,
            index: reader.get()?,
        })
    }

    fn write(self, writer: &mut Writer) {
        writer.bytes(&self.to_bytes());
    }
}
