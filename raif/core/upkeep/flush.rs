// SPDX-License-Identifier: GPL-2.0

//! Group commits, and the sync of a whole volume.

use crate::error::{Error, Result};
use crate::set::BranchSet;
use crate::volume::Volume;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// With more unsynced files than this, one sync of each lower file system is cheaper.
const FEW_FILES: usize = 8;
/// A job keeps about this many changed files in memory at most.
const MANY_FILES: usize = 2048;

impl Volume {
    /// Settles all that has been changed so far. A file that loses its writes says so at its own sync.
    pub(crate) fn settle_all(&self) -> Result {
        let (began, mut files, mut unsynced) = (self.branches.tick(), 0, BranchSet::EMPTY);
        self.each_untidy(|_, file| {
            let branches =
                file.try_edit(self).map_or(BranchSet::EMPTY, |editor| editor.unsynced_branches());
            (files, unsynced) = (files + usize::from(!branches.is_empty()), unsynced | branches);
            Ok(())
        })?;
        if files > FEW_FILES {
            self.branches.flush(unsynced)?;
        }
        self.each_untidy(|_, file| {
            let mut editor = file.edit(self);
            // The flush may have missed later changes, and each such file would cost its own syncs.
            if editor.has_unsettled_before(began) {
                editor.settle_quietly()?;
            }
            Ok(())
        })
    }

    /// Tidies the files that have nothing dirty, and unless `all` have been left alone for a while.
    fn tidy_files(&self, all: bool) -> Result {
        self.each_untidy(|node, file| {
            let is_quiet = !file.is_busy.swap(false, Relaxed) || all;
            if !is_quiet
                || node.reserved() > 0
                || !file.is_untidy.load(SeqCst)
                || node.attributes().links == 0
            {
                return Ok(());
            }
            self.make_room()?;
            // First, so that no crash can leave the file tidy and its move forgotten.
            self.reconsider(file)?;
            let mut editor = file.edit(self);
            // One that has been written again waits for the next group, and shares its syncs.
            match (!editor.has_unsettled_bytes()).then(|| editor.tidy()) {
                None | Some(Err(Error::Busy)) => Ok(()),
                Some(outcome) => outcome,
            }
        })
    }

    /// Lets go of the changed files if there are many. The committer would keep them for two periods.
    pub(crate) fn shed_changed_files(&self) -> Result {
        if self.count_untidy() < MANY_FILES {
            return Ok(());
        }
        self.settle_all().and_then(|()| self.tidy_files(true))
    }

    /// Writes out all that only waits in memory for its turn: changed files, and the catalog's
    /// changes. The caller must hold no lock of the volume.
    pub fn release_memory(&self) -> Result {
        if !self.writes_now() {
            return Ok(());
        }
        let tidied = self.settle_all().and_then(|()| self.tidy_files(true));
        tidied.and(self.store.checkpoint())
    }

    /// The committer's work for one period.
    pub fn commit_round(&self) -> Result {
        let settled = self.settle_all().and_then(|()| self.tidy_files(false));
        settled.and(self.commit_urgently())
    }

    /// Commits, records a change of members, and writes a checkpoint if one is due.
    pub fn commit_urgently(&self) -> Result {
        self.store.commit()?;
        self.membership.keep_current(self.membership.current())?;
        if self.store.is_checkpoint_due() {
            self.store.checkpoint()?;
        }
        Ok(())
    }

    /// Makes all that has been written durable, the views exact, and deleted files' space free.
    /// Fails once if writes have been lost.
    pub fn sync(&self) -> Result {
        let durable = self.sync_without_report();
        match self.take_lost_writes() {
            true => Err(Error::Io),
            false => durable,
        }
    }

    /// Whether writes have been lost since the last call.
    pub fn take_lost_writes(&self) -> bool {
        self.lost_writes.swap(false, SeqCst)
    }

    /// All of a sync but the report of lost writes.
    pub fn sync_without_report(&self) -> Result {
        if !self.writes_now() {
            return Ok(());
        }
        self.settle_all().and(self.commit())?;
        // What fails here is done later, and no data depends on it.
        let _ = self.drain_stages(|_| true);
        let _ = self.tidy_files(true);
        let _ = self.do_all_chores(self.branches.serving());
        let _ = self.commit_urgently();
        if self.is_catalog_in_the_way() {
            let _ = self.shrink_catalog();
        }
        Ok(())
    }

    /// Closes the lower files that no job is using.
    pub(crate) fn close_lower_files(&self) {
        let _ = self.branches.write_each(self.branches.online(), |_, on| {
            on.close_files();
            Ok(())
        });
    }
}
