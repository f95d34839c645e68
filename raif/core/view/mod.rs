// SPDX-License-Identifier: GPL-2.0

//! The deferred operations of each branch: keeping its view of the tree, and freeing its pieces.
//!
//! The view is hard links that show a branch's pieces at their files' own paths. It is derived from
//! the catalog and never read back. All work is found in the catalog, so none is lost in a crash.

mod absent;
mod compare;
mod count;
mod cursor;
mod frees;
mod marks;
mod plan;
mod queues;
mod rounds;
mod shelves;
mod strays;

pub(crate) use absent::Absences;
pub(crate) use rounds::Retry;
pub(crate) use strays::Strays;

use crate::branch::Branches;
use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::file::Files;
use crate::format::items::DeferredOp;
use crate::format::record::NodeId;
use crate::members::Members;
use crate::set::{BranchId, BranchSet, SharedSet};
use crate::space::SpaceManager;
use crate::sys::{mutex, Arc, Map, Mutex};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use count::Count;
use rounds::AllProgress;
use strays::AllStrays;

/// The views of one volume.
pub(crate) struct Views {
    branches: Arc<Branches>,
    members: Arc<Members>,
    catalog: Arc<Catalog>,
    space: Arc<SpaceManager>,
    files: Arc<Files>,
    /// Held while operations are carried out and pieces freed.
    progress: Mutex<AllProgress>,
    /// The callers that wait for it, to do all the work there is.
    waiting: AtomicUsize,
    /// The branches on which a whole batch of that has failed since they were last asked for.
    setbacks: SharedSet,
    /// The branches on which operations may have been carried out but not synced.
    unflushed: SharedSet,
    strays: Mutex<AllStrays>,
    /// The counts of strays that are under way.
    counts: Mutex<Map<BranchId, Count>>,
    /// The branches that a scrub has yet to compare.
    comparing: SharedSet,
    /// The branches that have been compared, or given operations for the whole tree.
    under_review: SharedSet,
    /// An adoption or a rescue is filling the catalog. It may yet fail, and must leave no trace then.
    is_on_hold: AtomicBool,
}

impl Views {
    pub(crate) fn new(
        members: Arc<Members>,
        catalog: Arc<Catalog>,
        space: Arc<SpaceManager>,
        files: Arc<Files>,
    ) -> Result<Self> {
        let is_on_hold = AtomicBool::new(members.membership.lock().roster.unfinished);
        Ok(Self {
            strays: mutex!(Strays, AllStrays::load(&catalog)?)?,
            counts: mutex!(DeferredOps, Map::new())?,
            comparing: SharedSet::default(),
            under_review: SharedSet::default(),
            is_on_hold,
            branches: members.branches.clone(),
            members,
            catalog,
            space,
            files,
            progress: mutex!(DeferredOps, AllProgress::new())?,
            waiting: AtomicUsize::new(0),
            setbacks: SharedSet::default(),
            unflushed: SharedSet::default(),
        })
    }

    /// Lets the work begin once an adoption or a rescue is whole.
    pub(crate) fn end_hold(&self) {
        self.is_on_hold.store(false, SeqCst);
    }

    /// The branches on which a whole batch has failed since the last call.
    pub(crate) fn take_setbacks(&self) -> BranchSet {
        self.setbacks.take()
    }

    /// Has the views of `branches` compared with the catalog, from the root down.
    pub(crate) fn review(&self, branches: BranchSet) -> Result {
        let reviewed = self.catalog.each_entry(NodeId::ROOT, |entry| {
            let show = DeferredOp::Show { directory: NodeId::ROOT, name: &entry.name, deep: true };
            self.space.prepare_change()?;
            self.catalog.change(|transaction| transaction.defer(branches, &show))
        });
        if reviewed.is_ok() && self.catalog.lost_pages() == 0 {
            self.under_review.add(branches);
        }
        // The entries in a lost page get their turn when it is back.
        reviewed.or_else(|error| if error == Error::Damaged { Ok(()) } else { Err(error) })
    }
}
