// SPDX-License-Identifier: GPL-2.0

//! Brings a branch's copy of the store up to date while the volume is in use.
//!
//! The branch gets every new page from the start. The older pages that it lacks follow in key order,
//! a slice at a time. Each page says when it was born, so a branch that was only away for a while is
//! sent only what changed.

use super::ahead::Child;
use super::checkpoint::PageWriter;
use super::descend::PagePlace;
use super::recover::{create_files, read_root};
use super::{Store, Tree};
use crate::branch::{Tick, Timeout};
use crate::error::{Error, Result};
use crate::format::key::Key;
use crate::set::{BranchId, BranchSet};

/// Checkpoints wait while this many leaves are copied.
const SLICE_PAGES: usize = 256;

/// A branch on its way to a current copy.
pub struct CatchUp {
    /// The branch.
    pub branch: BranchId,
    since: Tick,
    /// The branch has the pages that were born before this generation.
    lacks_from: u64,
    /// The pages below this key are copied.
    cursor: Key,
}

impl Store {
    /// Starts to bring `branch` up to date, in place of any other.
    pub fn begin_catch_up(&self, branch: BranchId) -> Result<CatchUp> {
        let (since, seed) = (self.branches.tick(), self.seed);
        let root = self.branches.run(branch, move |on| {
            let root = read_root(on, seed)?;
            create_files(on).map(|()| root)
        })?;
        let mut checkpoints = self.checkpoints.lock();
        // Its newest root may be one that no other branch got, so trust only the one before.
        let known =
            root.map(|root| root.generation).filter(|&at| at <= checkpoints.root.generation);
        checkpoints.joining = BranchSet::of(branch);
        Ok(CatchUp { branch, since, lacks_from: known.unwrap_or(0), cursor: Key::default() })
    }

    /// Copies a slice. After the last, makes the branch current and returns true.
    pub fn continue_catch_up(&self, catch_up: &mut CatchUp) -> Result<bool> {
        let joiner = BranchSet::of(catch_up.branch);
        let checkpoints = &mut *self.checkpoints.lock();
        let was_joining = core::mem::take(&mut checkpoints.joining);
        if was_joining & self.branches.intact_since(catch_up.since) != joiner {
            return Err(Error::Io);
        }
        let tree = checkpoints.tree();
        let mut slice = Slice { pages: PageWriter::new(self, tree, joiner), left: SLICE_PAGES };
        let copy = |top| self.copy_below(tree, PagePlace::of_top(top), None, catch_up, &mut slice);
        let resume_at = tree.top.map(copy).transpose()?.flatten();
        if slice.pages.finish()? != joiner {
            return Err(Error::Io);
        }
        checkpoints.joining = joiner;
        if let Some(cursor) = resume_at {
            catch_up.cursor = cursor;
            return Ok(false);
        }

        // With commits held back, one more checkpoint leaves nothing in the log for it to lack.
        let log = &mut *self.log.lock();
        self.resume(checkpoints, log)?;
        self.begin(checkpoints, log, false)?;
        let have_root = self.complete(checkpoints, joiner)?;
        checkpoints.joining = BranchSet::EMPTY;
        if !have_root.contains(catch_up.branch) {
            return Err(Error::Io);
        }
        let mut labels = self.membership.lock();
        labels.roster.current.insert(catch_up.branch);
        self.membership.record(&mut labels).map(|()| true)
    }

    /// Copies what the branch lacks of a subtree from the cursor on. Returns the key at which the
    /// slice ran out, if it did. Recurses once for each height.
    fn copy_below(
        &self,
        tree: Tree,
        PagePlace { page: pointer, first, end }: PagePlace,
        child: Option<Child<'_>>,
        catch_up: &CatchUp,
        slice: &mut Slice<'_>,
    ) -> Result<Option<Key>> {
        if pointer.born < catch_up.lacks_from {
            return Ok(None);
        }
        let page = match self.child(tree, pointer, child) {
            // The last checkpoint leaves it out of the tree.
            Err(Error::Damaged) => {
                return self.report(tree, self.gap_of(pointer, first, end)).map(|()| None)
            }
            page => page?,
        };
        slice.pages.push(page.clone())?;
        if pointer.height == 0 {
            slice.left = slice.left.saturating_sub(1);
            return Ok(None);
        }
        for index in page.covering(catch_up.cursor)?..page.count() {
            if slice.left == 0 && page.key(index)? > catch_up.cursor {
                return page.key(index).map(Some);
            }
            let among = Child { parent: &page, index, end };
            let (first, end) = (page.key(index)?, page.key_after(index)?.or(end));
            let child = PagePlace { page: page.child(index)?, first, end };
            if let Some(key) = self.copy_below(tree, child, Some(among), catch_up, slice)? {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }

    /// Frees the space that a former name branch's copy takes, unless it could have a lost page.
    pub fn remove_copy(&self, branches: BranchSet) -> Result {
        if self.lost_pages() > 0 {
            return Ok(());
        }
        let remove = |_, from: &crate::branch::IoContext| {
            // The roots go first and for good, since they vouch for the pages.
            for file in crate::format::paths::CATALOG_FILES {
                from.remove(file)?;
                from.lower.sync_directory(crate::format::paths::PRIVATE)?;
            }
            Ok(())
        };
        self.branches
            .sync_each(branches - self.membership.current(), Timeout::Normal, remove)
            .map(drop)
    }
}

struct Slice<'a> {
    pages: PageWriter<'a>,
    left: usize,
}
