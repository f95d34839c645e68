// SPDX-License-Identifier: GPL-2.0

//! Keeps track of the branches' room, so that a full volume says so at `write`.
//!
//! A dirty block has no place yet, so each counts against every branch. That is too careful, but
//! only matters near the end, where the writer has the dirty blocks written and asks again.

use super::Volume;
use crate::branch::Patience;
use crate::data::File;
use crate::error::{Error, Result};
use crate::layout::BLOCK_BYTES;
use crate::level::{Level, MAX_BRANCHES};
use crate::lower::Space;
use crate::set::{BranchId, BranchSet, Element, SharedSet};
use crate::sys::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Stays free on each branch for the catalog and the lower file system's own needs.
const METADATA_RESERVE: u64 = 16 << 20;
/// A branch that can hold fewer new files than this counts as full.
const FILE_RESERVE: u64 = 256;
/// What a member's block costs on each name branch at most: a reserved cell, in a page with slack.
const CATALOG_BYTES_PER_BLOCK: u64 = 12;
/// The two logs hold the same bytes again, up to about this many, until checkpoints empty them.
const MOST_LOG_BYTES: u64 = 48 << 20;

/// What the default rule can store, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    /// On empty branches.
    pub total: u64,
    /// On the branches as they are.
    pub available: u64,
}

/// One branch's figures, in blocks.
#[derive(Default)]
struct Account {
    /// Written since the mount.
    spent: AtomicU64,
    /// The value of `spent` at which the branch is full.
    allowance: AtomicU64,
    /// The value at which only the reserve for the catalog is left.
    brim: AtomicU64,
    /// What it could hold if it were empty.
    size: AtomicU64,
    stage_limit: AtomicU64,
    /// The longest file that it takes, in bytes, or 0 until it is measured.
    longest_piece: AtomicU64,
}

/// The room of all branches.
pub(crate) struct Ledger {
    accounts: Vec<Account>,
    /// The blocks that are dirty in the page cache.
    promised: AtomicU64,
    /// No online branch has less room than this.
    least_room: AtomicU64,
    /// Every branch takes a file of this many bytes.
    longest_piece_anywhere: AtomicU64,
    /// The branches that are eating into their reserve.
    cramped: SharedSet,
    /// The branches whose room counts.
    measured: SharedSet,
}

impl Ledger {
    pub(super) fn new() -> Result<Self> {
        let mut accounts = Vec::with_capacity(MAX_BRANCHES)?;
        (0..MAX_BRANCHES).try_for_each(|_| accounts.push(Account::default()))?;
        let (promised, least_room) = Default::default();
        Ok(Self {
            accounts,
            promised,
            least_room,
            longest_piece_anywhere: u64::MAX.into(),
            cramped: SharedSet::default(),
            measured: SharedSet::default(),
        })
    }

    fn figure(&self, branch: BranchId, read: impl Fn(&Account) -> u64) -> u64 {
        self.accounts.get(branch.index()).map_or(0, read)
    }

    /// The blocks that a branch can still take.
    pub(crate) fn room(&self, branch: BranchId) -> u64 {
        self.figure(branch, |account| {
            account.allowance.load(Relaxed).saturating_sub(account.spent.load(Relaxed))
        })
    }

    /// The blocks that a branch could take if it were empty.
    pub(crate) fn size(&self, branch: BranchId) -> u64 {
        self.figure(branch, |account| account.size.load(Relaxed))
    }

    /// The blocks that may be staged on a branch before writers wait.
    pub(crate) fn stage_limit(&self, branch: BranchId) -> u64 {
        self.figure(branch, |account| account.stage_limit.load(Relaxed))
    }

    /// The longest file, in bytes, that each of `branches` takes, as far as is known.
    pub(super) fn longest_piece(&self, branches: BranchSet) -> u64 {
        let limit = |branch| self.figure(branch, |account| account.longest_piece.load(Relaxed));
        branches.iter().map(limit).filter(|&bytes| bytes != 0).min().unwrap_or(u64::MAX)
    }

    pub(super) fn longest_piece_anywhere(&self) -> u64 {
        self.longest_piece_anywhere.load(Relaxed)
    }

    pub(crate) fn spend(&self, branch: BranchId, blocks: u64) {
        self.figure(branch, |account| account.spent.fetch_add(blocks, Relaxed));
        self.least_room.fetch_min(self.room(branch), Relaxed);
    }

    /// Adds to the promises, and says whether every branch could keep them all.
    pub(super) fn promise(&self, blocks: u64) -> bool {
        self.promised.fetch_add(blocks, Relaxed) + blocks <= self.least_room.load(Relaxed)
    }

    pub(super) fn withdraw(&self, blocks: u64) {
        self.promised.fetch_sub(blocks, Relaxed);
    }

    /// Those of `branches` that cannot take `blocks` beyond what is promised.
    pub(crate) fn too_full(&self, branches: BranchSet, blocks: u64) -> BranchSet {
        let needed = blocks.saturating_add(self.promised.load(Relaxed));
        (branches & self.measured.get()).filter(|branch| self.room(branch) < needed)
    }

    /// Those of `branches` that have nothing left but their reserve for the catalog.
    pub(crate) fn brimful(&self, branches: BranchSet) -> BranchSet {
        let left = |account: &Account| {
            account.brim.load(Relaxed).saturating_sub(account.spent.load(Relaxed))
        };
        (branches & self.measured.get()).filter(|branch| self.figure(branch, left) == 0)
    }

    /// Fails unless each of `branches` can take `blocks`.
    pub(crate) fn check(&self, branches: BranchSet, blocks: u64) -> Result {
        (blocks == 0 || self.too_full(branches, blocks).is_empty())
            .then_some(())
            .ok_or(Error::NoSpace)
    }

    /// Takes in a branch's share of its file system, as it was when `spent` blocks had been spent.
    fn settle(&self, branch: BranchId, space: Space, spent: u64) {
        let Some(account) = self.accounts.get(branch.index()) else { return };
        let stage_limit = (space.total / 128).clamp(256 << 10, 64 << 20);
        let for_metadata = METADATA_RESERVE.min(space.total / 16);
        let reserve = for_metadata + (2 * stage_limit).min(space.total / 16);
        let room =
            if space.free_files < FILE_RESERVE { 0 } else { space.free.saturating_sub(reserve) };
        account.allowance.store(spent.saturating_add(room / BLOCK_BYTES), Relaxed);
        let to_the_brim = space.free.saturating_sub(for_metadata) / BLOCK_BYTES;
        account.brim.store(spent.saturating_add(to_the_brim), Relaxed);
        account.size.store((space.total - reserve) / BLOCK_BYTES, Relaxed);
        account.stage_limit.store(stage_limit / BLOCK_BYTES, Relaxed);
        account.longest_piece.store(space.longest_file, Relaxed);
        self.longest_piece_anywhere.fetch_min(space.longest_file, Relaxed);
        match space.free < for_metadata / 2 {
            true => self.cramped.add(BranchSet::of(branch)),
            false => self.cramped.remove(BranchSet::of(branch)),
        }
    }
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

impl Volume {
    /// Asks `branches` for their space.
    pub(crate) fn measure_space(&self, branches: BranchSet) -> Result {
        let (ledger, online) = (&self.ledger, self.branches.online());
        let mut spent = Vec::with_capacity(MAX_BRANCHES)?;
        ledger.accounts.iter().try_for_each(|account| spent.push(account.spent.load(Relaxed)))?;
        let filesystem = |id| self.branches.get(id).link.lock().filesystem;
        let measure = |_, on: &crate::branch::Errand| on.forgive(on.lower.space());
        self.branches.run_each(branches, Patience::Normal, measure, |job, space| {
            let space = space.inspect_err(|&error| self.branches.blame(job, error));
            let (Ok(Some(space)), id) = (space, job.branch) else { return };
            self.branches.get(id).link.lock().space = space;
            let own = filesystem(id);
            let sharers =
                (online - self.spares.get()).filter(|other| filesystem(other) == own).len().max(1)
                    as u64;
            let share = Space { total: space.total / sharers, free: space.free / sharers, ..space };
            ledger.settle(id, share, spent.get(id.index()).copied().unwrap_or(0));
            ledger.measured.add(BranchSet::of(id));
        })?;
        ledger.measured.remove(self.seats.get() - self.branches.online());
        let rooms = (ledger.measured.get() - self.spares.get()).iter().map(|id| ledger.room(id));
        ledger.least_room.store(rooms.min().unwrap_or(0), Relaxed);
        Ok(())
    }

    /// The online branches whose space can be had without I/O.
    pub(crate) fn local_branches(&self) -> BranchSet {
        self.branches.online().filter(|id| !self.branches.is_remote(id))
    }

    /// Frees what deleted and moved files still hold, so it comes before any ENOSPC is final.
    /// The caller must hold no file's editor.
    pub fn reclaim_space(&self) -> Result {
        self.catch_up_on_upkeep()?;
        self.measure_space(self.branches.online())
    }

    /// Like [`Self::make_room`], for a change that makes the catalog grow. It may reclaim space.
    pub(super) fn make_room_for_names(&self) -> Result {
        self.make_room()?;
        if !self.has_room_for_names() {
            self.reclaim_space()?;
        }
        self.has_room_for_names().then_some(()).ok_or(Error::NoSpace)
    }

    fn has_room_for_names(&self) -> bool {
        (self.membership.current() & self.branches.online() & self.ledger.cramped.get()).is_empty()
    }

    /// Whether the branches that a file has or would get can keep all promises.
    pub(super) fn has_room_for(&self, file: &File) -> Result<bool> {
        let chosen = file.content().body.filter(|body| !body.placeholder);
        let members =
            chosen.map_or_else(|| self.likely_members(file), |body| Ok(body.layout.branches()))?;
        // Its checksums go to the name branches.
        Ok(self.ledger.too_full(members, 0).is_empty() && self.has_room_for_names())
    }

    /// What the default rule can store.
    pub fn capacity(&self) -> Capacity {
        // The last figures will do if there is no memory for new ones.
        let _ = self.measure_space(self.local_branches());
        let (policy, ledger) = (self.policy(), &self.ledger);
        let rule = policy.raiftab.default_rule();
        let all = policy.candidates(rule);
        let present = all & ledger.measured.get();
        // A stripe goes round an absent branch. Other levels go on as if it had room.
        let width =
            rule.width.min(if rule.level == Level::Stripe { present } else { all }.len()).max(1);
        let names = self.membership.current();
        let data_bytes = |figure: &dyn Fn(BranchId) -> u64| {
            let stand_in = present
                .iter()
                .map(figure)
                .max()
                .filter(|_| rule.level != Level::Stripe)
                .unwrap_or(0);
            let rows_beside = |catalog: u64| {
                let room = |id| {
                    let whole = if present.contains(id) { figure(id) } else { stand_in };
                    whole.saturating_sub(if names.contains(id) { catalog } else { 0 })
                };
                rows_that_fit(all.iter().map(room), width)
            };
            let tree = rows_beside(0).saturating_mul(width as u64 * CATALOG_BYTES_PER_BLOCK);
            rows_beside(tree.saturating_add(tree.min(MOST_LOG_BYTES)) / BLOCK_BYTES)
                .saturating_mul(rule.level.data_columns(width) as u64 * BLOCK_BYTES)
        };
        let promised = ledger.promised.load(Relaxed).saturating_mul(BLOCK_BYTES);
        let total = data_bytes(&|id| ledger.size(id));
        Capacity {
            total,
            available: data_bytes(&|id| ledger.room(id)).saturating_sub(promised).min(total),
        }
    }
}
