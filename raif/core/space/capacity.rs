// SPDX-License-Identifier: GPL-2.0

//! What df shows: the bytes and files that the default rule can store.

use super::SpaceManager;
use crate::layout::BLOCK_BYTES;
use crate::level::{Level, MAX_BRANCHES};
use crate::set::{BranchId, BranchSet};

/// What a member's block costs on each name branch at most: a reserved cell, in a page with slack.
const CATALOG_BYTES_PER_BLOCK: u64 = 12;
/// The two logs hold the same bytes again, up to about this many, until checkpoints empty them.
const MOST_LOG_BYTES: u64 = 48 << 20;

/// What the default rule can store, in bytes or in files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    /// On empty branches.
    pub total: u64,
    /// On the branches as they are.
    pub available: u64,
}

/// The most rows of `width` blocks that fit into `rooms`, with no two of a row in the same room.
pub fn rows_that_fit(rooms: impl Iterator<Item = u64> + Clone, width: usize) -> u64 {
    let (mut low, mut high) =
        (0, rooms.clone().max().unwrap_or(0).saturating_mul(MAX_BRANCHES as u64) / 2 * 2);
    while low < high {
        let rows = low + (high - low).div_ceil(2);
        let usable: u128 = rooms.clone().map(|room| u128::from(room.min(rows))).sum();
        if usable >= u128::from(rows) * width as u128 {
            low = rows;
        } else {
            high = rows - 1;
        }
    }
    low
}

/// The branches that the default rule spreads its files over.
struct Spread {
    all: BranchSet,
    present: BranchSet,
    level: Level,
    width: usize,
}

impl Spread {
    fn of(space: &SpaceManager) -> Self {
        let config = space.members.config();
        let rule = config.raiftab.default_rule();
        let (all, level) = (config.candidates(rule), rule.level);
        let present = all & space.accounts.measured();
        // A stripe goes round an absent branch. Other levels go on as if it had room.
        let width = rule.width.min(if level == Level::Stripe { present } else { all }.len()).max(1);
        Self { all, present, level, width }
    }

    /// The rows that fit if each branch has `figure` of room, of which `taken` goes to other things.
    fn rows(&self, figure: &dyn Fn(BranchId) -> u64, taken: &dyn Fn(BranchId) -> u64) -> u64 {
        let roomiest = self.present.iter().map(figure).max();
        let stand_in = roomiest.filter(|_| self.level != Level::Stripe).unwrap_or(0);
        let room = |id| {
            if self.present.contains(id) { figure(id) } else { stand_in }.saturating_sub(taken(id))
        };
        rows_that_fit(self.all.iter().map(room), self.width)
    }
}

impl SpaceManager {
    /// The bytes that the default rule can store.
    pub(crate) fn capacity(&self) -> Capacity {
        // The last figures will do if there is no memory for new ones.
        let _ = self.measure(self.members.branches.local());
        let (spread, accounts, names) =
            (Spread::of(self), &self.accounts, self.members.membership.current());
        let data_bytes = |figure: &dyn Fn(BranchId) -> u64| {
            let rows_beside = |catalog: u64| {
                spread.rows(figure, &|id| if names.contains(id) { catalog } else { 0 })
            };
            let tree = rows_beside(0).saturating_mul(spread.width as u64 * CATALOG_BYTES_PER_BLOCK);
            rows_beside(tree.saturating_add(tree.min(MOST_LOG_BYTES)) / BLOCK_BYTES)
                .saturating_mul(spread.level.data_columns(spread.width) as u64 * BLOCK_BYTES)
        };
        let promised = accounts.promised_blocks().saturating_mul(BLOCK_BYTES);
        let total = data_bytes(&|id| accounts.size(id));
        Capacity {
            total,
            available: data_bytes(&|id| accounts.room(id)).saturating_sub(promised).min(total),
        }
    }

    /// The files that it can store, each with a piece on every member, unless the branches' inodes
    /// set no limit. Goes by the figures that [`Self::capacity`] last took.
    pub(crate) fn file_capacity(&self) -> Option<Capacity> {
        /// More than any file system counts. A branch without a limit has far more.
        const COUNTLESS: u64 = 1 << 56;
        let (spread, accounts) = (Spread::of(self), &self.accounts);
        let total = spread.rows(&|id| accounts.inode_size(id), &|_| 0);
        let available = spread.rows(&|id| accounts.inodes(id), &|_| 0);
        let available = available.saturating_sub(accounts.promised_files()).min(total);
        (total < COUNTLESS).then_some(Capacity { total, available })
    }
}
