// SPDX-License-Identifier: GPL-2.0

//! Keeps the queues of an absent branch in proportion to what it will have to do, however long it
//! stays away. Its operations are merged, and those for what has come and gone meanwhile are dropped.

use super::queues::{Queue, Requeue};
use super::Views;
use crate::branch::Tick;
use crate::catalog::tables::{DeferredOps, Frees, Nodes};
use crate::catalog::{first_ticket, QueuePlace, StoredOp, Table};
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::record::BodyId;
use crate::invariant::OrBug;
use crate::set::BranchId;
use crate::store::Next;
use crate::sys::Map;

/// So many entries are worth a look, and are handled in one change.
const BATCH: usize = 1024;

/// What is known of one branch's absence.
struct Absence {
    since: Tick,
    /// The branch has no piece of this body or a later one.
    first_missed: BodyId,
    frees_from: QueuePlace,
    /// The ticket at which its queues are next looked at.
    due_at: u64,
    /// The merged queue is weeded whenever it may have doubled, so that costs little for each
    /// operation.
    merged: usize,
    kept: usize,
    weeding_from: Option<QueuePlace>,
}

/// The background worker's memory of the absent branches.
#[derive(Default)]
pub(crate) struct Absences(Map<BranchId, Absence>);

impl Absences {
    /// Works for as long as `may_go_on` says, and returns whether it got to the end. Does no I/O
    /// while the volume is idle.
    pub(crate) fn step(&mut self, views: &Views, may_go_on: &dyn Fn() -> bool) -> Result<bool> {
        for branch in (views.members.all() - views.branches.online()).iter() {
            if !self.0.get(&branch).is_some_and(|known| known.has_lasted(views, branch)) {
                let Some(absence) = Absence::begin(views, branch) else { continue };
                self.0.insert(branch, absence)?;
            }
            let absence = self.0.get_mut(&branch).or_bug()?;
            while views.catalog.next_ticket() >= absence.due_at {
                let _progress = views.progress.lock();
                if !absence.has_lasted(views, branch) || !absence.shorten(views, branch)? {
                    absence.due_at = views.catalog.next_ticket() + BATCH as u64;
                } else if !may_go_on() {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

impl Absence {
    /// Gives `None` if the branch is back already.
    fn begin(views: &Views, branch: BranchId) -> Option<Self> {
        let link = views.branches.get(branch).link.lock();
        let since = (!views.branches.online().contains(branch)).then(|| views.branches.tick())?;
        drop(link);
        Some(Self {
            since,
            first_missed: views.catalog.next_body(),
            frees_from: QueuePlace::new(branch, first_ticket()),
            due_at: 0,
            merged: 0,
            kept: 0,
            weeding_from: None,
        })
    }

    fn has_lasted(&self, views: &Views, branch: BranchId) -> bool {
        views.branches.get(branch).attached_at() < self.since
    }

    /// Does a batch of each kind of work, and says whether there may be more.
    fn shorten(&mut self, views: &Views, branch: BranchId) -> Result<bool> {
        Ok(self.merge(views, branch)?
            | self.weed(views, branch)?
            | self.drop_frees(views, branch)?)
    }

    fn merge(&mut self, views: &Views, branch: BranchId) -> Result<bool> {
        // While they are few, they are better left where a later change can cancel them.
        let keys = views.catalog.keys(Queue::New.all_on(branch), BATCH)?;
        let Some(&last) = keys.last().filter(|_| keys.len() == BATCH) else { return Ok(false) };
        views.catalog.forget_recent_ops(branch);
        let mut requeue = Requeue::new(views, branch);
        views.catalog.scan(DeferredOps.between(Queue::New.start(branch), last), |key, value| {
            requeue.remove(key)?;
            if let Some(op) = views.unless_obsolete(value) {
                self.merged += usize::from(requeue.merge(Queue::Merged, &op)?.is_new);
            }
            Ok(Next::Continue)
        })?;
        requeue.apply().map(|()| true)
    }

    fn weed(&mut self, views: &Views, branch: BranchId) -> Result<bool> {
        if self.weeding_from.is_none() && self.merged > self.kept {
            (self.merged, self.kept, self.weeding_from) = (0, 0, Some(Queue::Merged.start(branch)));
        }
        let Some(from) = self.weeding_from.take() else { return Ok(false) };
        let (mut requeue, mut seen) = (Requeue::new(views, branch), 0);
        views.catalog.scan(Queue::Merged.rest(from), |key, value| {
            match views.unless_obsolete(value) {
                Some(_) => self.kept += 1,
                None => requeue.remove(key)?,
            }
            seen += 1;
            self.weeding_from = key.next().filter(|_| seen == BATCH);
            Ok(if seen < BATCH { Next::Continue } else { Next::Stop })
        })?;
        requeue.apply().map(|()| true)
    }

    fn drop_frees(&mut self, views: &Views, branch: BranchId) -> Result<bool> {
        let (mut transaction, mut seen, mut next) = (views.catalog.begin(), 0, self.frees_from);
        views.catalog.scan(Frees.starting_at(self.frees_from), |key, body| {
            if body >= self.first_missed {
                transaction.delete(Frees, key)?;
            }
            (seen, next) = (seen + 1, key.next().ok_or(Error::Damaged)?);
            Ok(if seen < BATCH { Next::Continue } else { Next::Stop })
        })?;
        // The branch may have come back, and got one of these pieces, during the scan.
        if self.has_lasted(views, branch) {
            views.space.prepare_change()?;
            transaction.apply()?;
            self.frees_from = next;
        }
        Ok(seen == BATCH)
    }
}

impl Views {
    /// Decodes an operation, unless its node is gone. The names that led there have operations of
    /// their own.
    fn unless_obsolete<'a>(&self, stored: StoredOp<'a>) -> Option<DeferredOp<'a>> {
        stored.decode().ok().filter(|op| match *op {
            DeferredOp::Present { file: node, .. } | DeferredOp::Show { directory: node, .. } => {
                self.catalog.contains(Nodes, node) != Ok(false)
            }
            DeferredOp::Sweep { .. } => true,
        })
    }
}
