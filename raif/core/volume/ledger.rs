// SPDX-License-Identifier: GPL-2.0

//! Keeps track of the branches' blocks and inodes, so that a full volume says so at `write`.
//!
//! A dirty block has no place yet, so each counts against every branch, and each dirty file counts
//! as an inode there. That is too careful, but only matters near the end, where the writer has the
//! dirty blocks written and asks again.

use super::Volume;
use crate::branch::{Errand, Patience};
use crate::error::{Error, Result};
use crate::layout::BLOCK_BYTES;
use crate::level::MAX_BRANCHES;
use crate::lower::{Lower, Space};
use crate::set::{BranchId, BranchSet, Element, SharedSet};
use crate::sys::Vec;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Stays free on each branch for the catalog and the lower file system's own needs.
const METADATA_RESERVE: u64 = 16 << 20;
/// So many inodes stay free on each branch for the directories of pieces, and for the view.
const INODE_RESERVE: u64 = 256;
/// A directory of pieces is made for each 1,024 files, and may be shared with files of other branches.
const FILES_PER_SHELF: u64 = 256;

/// Something that a branch runs out of: what it last reported, less what has been taken since.
#[derive(Default)]
struct Supply {
    /// Taken since the mount.
    spent: AtomicU64,
    /// The value of `spent` at which none is left.
    allowance: AtomicU64,
    /// What there would be on an empty branch, beyond the reserve.
    size: AtomicU64,
    /// What file data must leave.
    reserve: AtomicU64,
}

impl Supply {
    fn left(&self) -> u64 {
        self.allowance.load(Relaxed).saturating_sub(self.spent.load(Relaxed))
    }

    fn room(&self) -> u64 {
        self.left().saturating_sub(self.reserve.load(Relaxed))
    }

    /// Takes in that `free` were left when `spent` had been taken.
    fn settle(&self, total: u64, free: u64, reserve: u64, spent: u64) {
        self.allowance.store(spent.saturating_add(free), Relaxed);
        self.size.store(total.saturating_sub(reserve), Relaxed);
        self.reserve.store(reserve, Relaxed);
    }
}

/// One branch's figures.
#[derive(Default)]
struct Account {
    blocks: Supply,
    inodes: Supply,
    /// The blocks of the reserve that are for the catalog. The rest is for the stages.
    for_catalog: AtomicU64,
    stage_limit: AtomicU64,
    /// The branches on its file system, itself included.
    sharers: AtomicU64,
    /// The longest file that it takes, in bytes, or 0 until it is measured.
    longest_piece: AtomicU64,
}

/// The room of all branches.
pub(crate) struct Ledger {
    accounts: Vec<Account>,
    /// The blocks that are dirty in the page cache, and the files that they belong to.
    promised_blocks: AtomicU64,
    promised_files: AtomicU64,
    /// No online branch has less room than this, or fewer inodes.
    least_room: AtomicU64,
    least_inodes: AtomicU64,
    /// Every branch takes a file of this many bytes.
    longest_piece_anywhere: AtomicU64,
    /// The branches whose room counts.
    measured: SharedSet,
    /// The branches whose view has had to do without something.
    pub(super) starved: SharedSet,
}

impl Ledger {
    pub(super) fn new() -> Result<Self> {
        let mut accounts = Vec::with_capacity(MAX_BRANCHES)?;
        (0..MAX_BRANCHES).try_for_each(|_| accounts.push(Account::default()))?;
        let (promised_blocks, promised_files, least_room, least_inodes) = Default::default();
        Ok(Self {
            accounts,
            promised_blocks,
            promised_files,
            least_room,
            least_inodes,
            longest_piece_anywhere: u64::MAX.into(),
            measured: SharedSet::default(),
            starved: SharedSet::default(),
        })
    }

    fn figure(&self, branch: BranchId, read: impl Fn(&Account) -> u64) -> u64 {
        self.accounts.get(branch.index()).map_or(0, read)
    }

    pub(super) fn measured(&self) -> BranchSet {
        self.measured.get()
    }

    /// The blocks that a branch can still take.
    pub(crate) fn room(&self, branch: BranchId) -> u64 {
        self.figure(branch, |account| account.blocks.room())
    }

    /// The blocks that a branch could take if it were empty.
    pub(crate) fn size(&self, branch: BranchId) -> u64 {
        self.figure(branch, |account| account.blocks.size.load(Relaxed))
    }

    /// The pieces that a branch can still take.
    pub(super) fn inodes(&self, branch: BranchId) -> u64 {
        self.figure(branch, |account| account.inodes.room())
    }

    /// The pieces that a branch could take if it were empty.
    pub(super) fn inode_size(&self, branch: BranchId) -> u64 {
        self.figure(branch, |account| account.inodes.size.load(Relaxed))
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
        self.figure(branch, |account| account.blocks.spent.fetch_add(blocks, Relaxed));
        self.least_room.fetch_min(self.room(branch), Relaxed);
    }

    /// Counts a new file on each of `branches`.
    pub(crate) fn spend_inode(&self, branches: BranchSet) {
        for branch in branches.iter() {
            self.figure(branch, |account| account.inodes.spent.fetch_add(1, Relaxed));
            self.least_inodes.fetch_min(self.inodes(branch), Relaxed);
        }
    }

    /// Adds to the promises, and says whether every branch could keep them all.
    pub(super) fn promise(&self, blocks: u64, is_new_file: bool) -> bool {
        self.promised_blocks.fetch_add(blocks, Relaxed);
        if is_new_file {
            self.promised_files.fetch_add(1, Relaxed);
        }
        self.owed_blocks() <= self.least_room.load(Relaxed) && self.has_inodes_everywhere(0)
    }

    pub(super) fn withdraw(&self, blocks: u64, is_whole_file: bool) {
        self.promised_blocks.fetch_sub(blocks, Relaxed);
        if is_whole_file {
            self.promised_files.fetch_sub(1, Relaxed);
        }
    }

    pub(super) fn promised_blocks(&self) -> u64 {
        self.promised_blocks.load(Relaxed)
    }

    pub(super) fn promised_files(&self) -> u64 {
        self.promised_files.load(Relaxed)
    }

    /// The blocks that the promises may take of any one branch. A piece's name and note take some.
    fn owed_blocks(&self) -> u64 {
        self.promised_blocks() + self.promised_files()
    }

    /// The inodes that they may take.
    pub(super) fn owed_inodes(&self) -> u64 {
        let files = self.promised_files();
        files + files / FILES_PER_SHELF
    }

    /// Whether every branch can take `files` beyond what is promised.
    pub(super) fn has_inodes_everywhere(&self, files: u64) -> bool {
        self.owed_inodes() + files <= self.least_inodes.load(Relaxed)
    }

    /// Those of `branches` that cannot take `blocks` beyond what is promised.
    pub(crate) fn too_full(&self, branches: BranchSet, blocks: u64) -> BranchSet {
        let needed = blocks.saturating_add(self.owed_blocks());
        (branches & self.measured()).filter(|branch| self.room(branch) < needed)
    }

    /// Those of `branches` that cannot take `files` beyond what is promised.
    pub(crate) fn out_of_inodes(&self, branches: BranchSet, files: u64) -> BranchSet {
        let needed = files + self.owed_inodes();
        (branches & self.measured()).filter(|branch| self.inodes(branch) < needed)
    }

    /// Those of `branches` that have nothing left but their reserve for the catalog.
    pub(crate) fn brimful(&self, branches: BranchSet) -> BranchSet {
        let left = |account: &Account| {
            account.blocks.left().saturating_sub(account.for_catalog.load(Relaxed))
        };
        (branches & self.measured()).filter(|branch| self.figure(branch, left) == 0)
    }

    /// Those of `branches` that have used more than half of that reserve.
    pub(super) fn cramped(&self, branches: BranchSet) -> BranchSet {
        let lack = |account: &Account| {
            (account.for_catalog.load(Relaxed) / 2).saturating_sub(account.blocks.left())
        };
        (branches & self.measured()).filter(|branch| self.figure(branch, lack) > 0)
    }

    /// Whether a block can be had that no promise needs. It may come from the reserve.
    pub(super) fn can_spare_block(&self, branch: BranchId) -> bool {
        let spare = |account: &Account| {
            let lent = account.for_catalog.load(Relaxed) / 2;
            let kept = account.blocks.reserve.load(Relaxed).saturating_sub(lent);
            account.blocks.left().saturating_sub(kept)
        };
        self.figure(branch, spare) > self.owed_blocks()
    }

    /// The same for an inode.
    pub(crate) fn can_spare_inode(&self, branch: BranchId) -> bool {
        let spare = |account: &Account| {
            account.inodes.left().saturating_sub(account.inodes.reserve.load(Relaxed) / 2)
        };
        self.figure(branch, spare) > self.owed_inodes()
    }

    /// Fails unless each of `branches` can take `blocks`.
    pub(crate) fn check(&self, branches: BranchSet, blocks: u64) -> Result {
        (blocks == 0 || self.too_full(branches, blocks).is_empty())
            .then_some(())
            .ok_or(Error::NoSpace)
    }

    /// Asks a branch for its space, and takes in its share of that. Only a job may call it.
    pub(super) fn measure(&self, branch: BranchId, lower: &dyn Lower) -> Result<Space> {
        let account = self.accounts.get(branch.index()).ok_or(Error::Invalid)?;
        let Account { blocks, inodes, .. } = account;
        let (spent_blocks, spent_inodes) = (blocks.spent.load(Relaxed), inodes.spent.load(Relaxed));
        let (space, sharers) = (lower.space()?, account.sharers.load(Relaxed).max(1));

        let (total, free) = (space.total / sharers, space.free / sharers);
        let stage_limit = (total / 128).clamp(256 << 10, 64 << 20);
        let for_catalog = METADATA_RESERVE.min(total / 16) / BLOCK_BYTES;
        let reserve = for_catalog + (2 * stage_limit).min(total / 16) / BLOCK_BYTES;
        blocks.settle(total / BLOCK_BYTES, free / BLOCK_BYTES, reserve, spent_blocks);
        account.for_catalog.store(for_catalog, Relaxed);
        account.stage_limit.store(stage_limit / BLOCK_BYTES, Relaxed);
        account.longest_piece.store(space.longest_file, Relaxed);
        self.longest_piece_anywhere.fetch_min(space.longest_file, Relaxed);

        // tmpfs counts each hard link as an inode, so a piece takes a second for the view.
        let share = |files: u64| (files / sharers) >> u32::from(lower.site().volatile);
        let (total, free) = (share(space.files.max(space.free_files)), share(space.free_files));
        inodes.settle(total, free, (total / 16).clamp(4, INODE_RESERVE), spent_inodes);

        self.least_room.fetch_min(blocks.room(), Relaxed);
        self.least_inodes.fetch_min(inodes.room(), Relaxed);
        Ok(space)
    }
}

impl Volume {
    /// Asks `branches` for their space.
    pub(crate) fn measure_space(&self, branches: BranchSet) -> Result {
        let (ledger, working) = (&self.ledger, self.branches.online() - self.spares.get());
        let filesystem = |id| self.branches.get(id).link.lock().filesystem;
        for id in branches.iter() {
            let own = filesystem(id);
            let sharers = working.filter(|other| filesystem(other) == own).len() as u64;
            ledger.figure(id, |account| account.sharers.swap(sharers, Relaxed));
        }
        let shared = ledger.clone();
        let measure = move |id, on: &Errand| on.forgive(shared.measure(id, &*on.lower));
        self.branches.run_each(branches, Patience::Normal, measure, |job, space| match space {
            Ok(Some(space)) => {
                self.branches.get(job.branch).link.lock().space = space;
                ledger.measured.add(BranchSet::of(job.branch));
            }
            Ok(None) => {}
            Err(error) => self.branches.blame(job, error),
        })?;
        ledger.measured.remove(self.seats.get() - self.branches.online());
        let counted = (ledger.measured() - self.spares.get()).iter();
        let least = |figure: fn(&Ledger, BranchId) -> u64| {
            counted.clone().map(|id| figure(ledger, id)).min().unwrap_or(0)
        };
        ledger.least_room.store(least(Ledger::room), Relaxed);
        ledger.least_inodes.store(least(Ledger::inodes), Relaxed);

        let is_fed = |id| ledger.can_spare_block(id) && ledger.can_spare_inode(id);
        let fed = (ledger.starved.get() & branches).filter(is_fed);
        ledger.starved.remove(fed);
        self.upkeep.owing.add(fed);
        Ok(())
    }

    /// The online branches whose space can be had without I/O.
    pub(crate) fn local_branches(&self) -> BranchSet {
        self.branches.online().filter(|id| !self.branches.is_remote(id))
    }
}
