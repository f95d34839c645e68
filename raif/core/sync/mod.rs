// SPDX-License-Identifier: GPL-2.0

//! Brings all the layers below up to date, in the order that they need: for the periodic commit, for
//! a sync of the whole volume, and to get space back before a call is refused.

mod admission;

use crate::catalog::{Catalog, List};
use crate::error::{Error, Result};
use crate::file::Files;
use crate::members::Members;
use crate::space::SpaceManager;
use crate::sys::{with_stack, Arc, Vec};
use crate::view::Views;

/// Syncs one volume. A caller may hold no lock but that of a command.
pub(crate) struct Syncer {
    members: Arc<Members>,
    catalog: Arc<Catalog>,
    space: Arc<SpaceManager>,
    files: Arc<Files>,
    views: Arc<Views>,
}

impl Syncer {
    pub(crate) fn new(
        members: Arc<Members>,
        catalog: Arc<Catalog>,
        space: Arc<SpaceManager>,
        files: Arc<Files>,
        views: Arc<Views>,
    ) -> Self {
        Self { members, catalog, space, files, views }
    }

    /// Writes out all that only waits in memory for its turn: changed files, and the catalog's
    /// changes.
    pub(crate) fn release_memory(&self) -> Result {
        if !self.catalog.writes_now() {
            return Ok(());
        }
        let cleaned = self.files.publish_all().and_then(|()| self.files.clean_up(true));
        cleaned.and(self.catalog.store.checkpoint())
    }

    /// The committer's work for one period.
    pub(crate) fn commit_round(&self) -> Result {
        let mut overdue = Vec::new();
        let published = self.files.publish_for_commit(&mut overdue);
        self.save_events(false);
        // A stream's file is mostly busy and soon published, and then one commit serves for all.
        self.files.watch_overdue(&mut overdue);
        if !overdue.is_empty() {
            self.catalog.commit()?;
            self.files.publish_overdue(&mut overdue);
        }
        published.and(self.commit_urgently())
    }

    /// Events wait in memory while the catalog is full, or if this fails.
    pub(crate) fn save_events(&self, is_last: bool) {
        if self.catalog.writes_now() && self.space.has_room_for_names() {
            let _ = self.catalog.save_events(is_last);
        }
    }

    /// Commits, records a change of members, and writes a checkpoint if one is due.
    pub(crate) fn commit_urgently(&self) -> Result {
        let (store, membership) = (&self.catalog.store, &self.members.membership);
        store.commit()?;
        membership.keep_current(membership.current())?;
        if store.is_checkpoint_due() {
            store.checkpoint()?;
        }
        Ok(())
    }

    /// Makes all that has been written durable, the views exact, and deleted files' space free.
    /// Fails once if writes have been lost.
    pub(crate) fn sync(&self) -> Result {
        let durable = self.bring_up_to_date(true);
        match self.files.take_lost_writes() {
            true => Err(Error::Io),
            false => durable,
        }
    }

    /// All of a sync but the report of lost writes. That the views' work is done is left to the next
    /// commit, since a crash only repeats it.
    pub(crate) fn sync_without_report(&self) -> Result {
        self.bring_up_to_date(false)
    }

    fn bring_up_to_date(&self, is_thorough: bool) -> Result {
        with_stack::<9, _>(|| {
            if !self.catalog.writes_now() {
                return self.members.branches.halt().check();
            }
            // No data depends on destaging, cleaning up or the views, and what fails there is done later.
            // The first two come before the commit, so that the views need none of their own.
            let published = self.files.publish_all().inspect(|()| {
                let _ = self.files.destage(&|_| true);
                let _ = self.files.clean_up(true);
            });
            self.save_events(false);
            published.and(self.space.commit())?;
            let _ = self.views.carry_out_all(self.members.branches.serving());
            // Deleting the last file that has lost blocks makes the volume well again.
            let _ = self.catalog.recheck(List::Lost);
            let Members { branches, membership, .. } = &*self.members;
            let is_in_the_way = self.space.is_catalog_in_the_way();
            if is_thorough || is_in_the_way || branches.events.has_unsaved() {
                self.save_events(false);
                let _ = self.commit_urgently();
            } else {
                let _ = membership.keep_current(membership.current());
            }
            if self.space.is_catalog_in_the_way() {
                let _ = self.space.shrink_catalog();
            }
            branches.halt().check()
        })
    }
}
