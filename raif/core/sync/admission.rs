// SPDX-License-Identifier: GPL-2.0

//! Decides which changes to the catalog get ENOSPC, once all that can be freed has been.

use super::Syncer;
use crate::error::{Error, Result};
use crate::space::Charge;
use crate::view::Retry;

impl Syncer {
    /// Frees what deleted and moved files still hold, and what the catalog no longer needs. So it
    /// comes before any ENOSPC is final.
    pub(crate) fn reclaim_space(&self) -> Result {
        self.space.reclaim_by(|| self.bring_up_to_date(true))
    }

    /// Fails unless `has_room`, if need be after space has been reclaimed.
    pub(crate) fn reclaim_unless(&self, has_room: impl Fn() -> bool) -> Result {
        if has_room() {
            return Ok(());
        }
        self.reclaim_space()?;
        has_room().then_some(()).ok_or(Error::NoSpace)
    }

    /// Comes before a change that makes the catalog grow.
    pub(crate) fn admit_growth(&self) -> Result {
        self.space.prepare_change()?;
        self.reclaim_unless(|| self.space.has_room_for_names())
    }

    /// The same for one that adds many `bytes`, which count until the result is dropped.
    pub(crate) fn admit_bytes(&self, bytes: usize) -> Result<Charge<'_>> {
        let charge = self.space.charge(bytes);
        self.admit_growth().map(|()| charge)
    }

    /// The same for a new node of this kind.
    pub(crate) fn admit_node(&self, kind: u16) -> Result {
        self.admit_growth()?;
        self.reclaim_unless(|| self.space.has_room_for_node())?;
        self.space.count_node(kind);
        Ok(())
    }

    /// Comes before a change that is never refused, such as a deletion.
    pub(crate) fn admit_without_growth(&self) -> Result {
        self.space.prepare_change().inspect(|()| self.reclaim_now_and_then())
    }

    /// Deferred operations take room until they are done, so on a full volume those who cause them
    /// see to that. What fails is left to the background worker.
    pub(crate) fn reclaim_now_and_then(&self) {
        if self.space.is_reclaim_due() && self.catalog.writes_now() {
            let _ = self.views.work(self.members.branches.serving(), Retry::AfterPause, &|| true);
            let _ = self.space.shrink_catalog();
        }
    }
}
