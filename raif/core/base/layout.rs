// SPDX-License-Identifier: GPL-2.0

//! Stripe arithmetic: which member holds which block of a file.
//!
//! Picture the members side by side. A *row* is the block at one offset of every piece. Each row has
//! the same *columns*: first the data, then the parities. A *stripe* is one stripe unit's worth of
//! rows; the file fills its first column, then its second, and so on.

use crate::error::{Error, Result};
use crate::level::{Level, BLOCK_SIZE, MAX_BRANCHES, MAX_UNIT_BLOCKS};
use crate::set::{BranchId, BranchSet, Element, Set};
use core::num::{NonZeroU64, NonZeroU8, NonZeroUsize};
use core::ops::Range;

/// The size of a block, for sums with file offsets.
pub const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

/// The least range that has all of both.
pub(crate) fn hull(one: Range<u64>, other: Range<u64>) -> Range<u64> {
    match (one.is_empty(), other.is_empty()) {
        (true, _) => other,
        (_, true) => one,
        _ => one.start.min(other.start)..one.end.max(other.end),
    }
}

/// A position in a layout's list of members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member(pub usize);

impl Element for Member {
    fn index(self) -> usize {
        self.0
    }

    fn from_index(index: usize) -> Self {
        Self(index)
    }
}

/// A set of members of one layout.
pub type MemberSet = Set<Member>;

/// Consecutive blocks of a file that lie in one column of one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    /// The first block's number in the file.
    pub block: u64,
    /// The first block's row.
    pub row: u64,
    /// The data column.
    pub column: usize,
    /// The number of blocks.
    pub length: u64,
}

impl Segment {
    /// The blocks' numbers in the file.
    pub fn blocks(&self) -> Range<u64> {
        self.block..self.block + self.length
    }
}

/// A file's level, stripe unit and ordered members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    level: Level,
    unit: NonZeroU64,
    width: NonZeroU8,
    // Derived from the level and width, and kept because every block needs them.
    copies: NonZeroU8,
    data_columns: NonZeroU8,
    stripe: NonZeroU64,
    members: [BranchId; MAX_BRANCHES],
}

impl Layout {
    /// A layout with a stripe unit of `unit` blocks, or `Invalid` if no file can have it.
    pub fn new(level: Level, unit: u32, branches: &[BranchId]) -> Result<Self> {
        let width = branches.len();
        let distinct = branches.iter().copied().collect::<BranchSet>().len() == width;
        if !distinct || !level.allows_width(width) || !(1..=MAX_UNIT_BLOCKS).contains(&unit) {
            return Err(Error::Invalid);
        }
        let small = |count: usize| NonZeroU8::new(count as u8).ok_or(Error::Invalid);
        let (unit, data_columns) = (
            NonZeroU64::new(unit.into()).ok_or(Error::Invalid)?,
            small(level.data_columns(width))?,
        );
        Ok(Self {
            level,
            unit,
            width: small(width)?,
            copies: small(level.copies(width))?,
            data_columns,
            stripe: unit.saturating_mul(data_columns.into()),
            members: core::array::from_fn(|index| branches.get(index).copied().unwrap_or_default()),
        })
    }

    /// The same layout with `new`, which is no member, in the place of `old`.
    pub fn substitute(mut self, old: BranchId, new: BranchId) -> Result<Self> {
        let member = self.members_on(BranchSet::of(old)).iter().next();
        let place = member
            .filter(|_| !self.branches().contains(new))
            .and_then(|member| self.members.get_mut(member.0));
        *place.ok_or(Error::Invalid)? = new;
        Ok(self)
    }

    /// The RAID level.
    pub fn level(&self) -> Level {
        self.level
    }

    /// The stripe unit in blocks, which is also the rows of a stripe.
    pub fn unit(&self) -> u64 {
        self.unit.get()
    }

    /// The number of members.
    pub fn width(&self) -> usize {
        self.width.get().into()
    }

    /// The data columns of a row.
    pub fn data_columns(&self) -> usize {
        self.data_columns.get().into()
    }

    /// The parity columns of a row.
    pub fn parities(&self) -> usize {
        self.level.parities()
    }

    /// All columns of a row.
    pub fn columns(&self) -> usize {
        self.data_columns() + self.parities()
    }

    /// How many members may be lost, whichever they are.
    pub fn tolerance(&self) -> usize {
        self.level.tolerance(self.width())
    }

    /// Whether each piece is the whole file, byte for byte.
    pub fn is_plain(&self) -> bool {
        self.data_columns.get() == 1
    }

    /// The file's blocks in one stripe.
    pub fn stripe_blocks(&self) -> u64 {
        self.stripe.get()
    }

    /// The members in order.
    pub fn members(&self) -> impl Iterator<Item = Member> + Clone {
        (0..self.width()).map(Member)
    }

    /// The branch that `member` lies on.
    pub fn branch(&self, member: Member) -> BranchId {
        self.members.get(member.0).copied().unwrap_or_default()
    }

    /// The branches of all members.
    pub fn branches(&self) -> BranchSet {
        self.members().map(|member| self.branch(member)).collect()
    }

    /// The branches that `members` lie on.
    pub fn branches_of(&self, members: MemberSet) -> BranchSet {
        members.iter().map(|member| self.branch(member)).collect()
    }

    /// The members that lie on `branches`.
    pub fn members_on(&self, branches: BranchSet) -> MemberSet {
        self.members().filter(|&member| branches.contains(self.branch(member))).collect()
    }

    /// Which members hold which columns in `row`.
    pub fn row(&self, row: u64) -> Row {
        let rotates = matches!(self.level, Level::RotatingParity | Level::DoubleParity);
        let turn = if rotates { row / self.unit % NonZeroU64::from(self.width) } else { 0 };
        Row { turn: turn as usize, width: self.width.into(), copies: self.copies.into() }
    }

    /// The file's block in a data column of `row`.
    pub fn block_at(&self, row: u64, column: usize) -> u64 {
        row / self.unit * self.stripe_blocks() + column as u64 * self.unit() + row % self.unit
    }

    /// Cuts a range of the file's blocks at every stripe unit.
    pub fn segments(&self, blocks: Range<u64>) -> impl Iterator<Item = Segment> + '_ {
        let mut block = blocks.start;
        core::iter::from_fn(move || {
            let left = blocks.end.checked_sub(block).filter(|&left| left > 0)?;
            let (stripe, within) = (block / self.stripe, block % self.stripe);
            let offset = within % self.unit;
            let segment = Segment {
                block,
                row: stripe * self.unit() + offset,
                column: (within / self.unit) as usize,
                length: left.min(self.unit() - offset),
            };
            block += segment.length;
            Some(segment)
        })
    }

    /// The rows of every stripe that holds one of `blocks`.
    pub fn rows_around(&self, blocks: &Range<u64>) -> Range<u64> {
        let stripes = blocks.start / self.stripe..blocks.end.div_ceil(self.stripe_blocks());
        stripes.start * self.unit()..stripes.end * self.unit()
    }

    /// The most bytes that `member`'s piece of a file of `size` bytes can need.
    pub fn piece_size(&self, member: Member, size: u64) -> u64 {
        if self.is_plain() {
            return size;
        }
        let blocks = size.div_ceil(BLOCK_BYTES);
        let whole_rows = blocks / self.stripe * self.unit();
        let column = self.row(whole_rows).column(member);
        // A parity is as long as the first data column.
        let before = if column < self.data_columns() { column as u64 * self.unit() } else { 0 };
        let rest = (blocks % self.stripe).saturating_sub(before).min(self.unit());
        (whole_rows + rest) * BLOCK_BYTES
    }

    /// Whether the data of `row` can be had without the members in `lost`.
    pub fn survives(&self, row: u64, lost: MemberSet) -> bool {
        let row = self.row(row);
        let is_lost = |&column: &usize| row.holders(column).all(|member| lost.contains(member));
        lost.is_empty() || (0..self.columns()).filter(is_lost).count() <= self.parities()
    }
}

/// The order of the columns in one row.
#[derive(Clone, Copy, Debug)]
pub struct Row {
    turn: usize,
    width: NonZeroUsize,
    copies: NonZeroUsize,
}

impl Row {
    /// The first member that holds `column`.
    pub fn holder(self, column: usize) -> Member {
        let unturned = column * self.copies.get();
        Member(unturned.checked_sub(self.turn).unwrap_or(unturned + self.width.get() - self.turn))
    }

    /// Every member that holds `column`.
    pub fn holders(self, column: usize) -> impl Iterator<Item = Member> + Clone {
        let first = self.holder(column).0;
        (first..first + self.copies.get()).map(Member)
    }

    /// The column that `member` holds.
    pub fn column(self, member: Member) -> usize {
        (member.0 + self.turn) % self.width / self.copies
    }
}
