// SPDX-License-Identifier: GPL-2.0

//! Picks the operations for a branch's next plan, and strikes them off afterwards.

use super::plan::{Plan, Planner, Walk};
use super::queues::{Queue, Requeue};
use super::Views;
use crate::catalog::tables::DeferredOps;
use crate::catalog::{QueuePlace, Table};
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::set::BranchId;
use crate::store::Next;

/// How far the work on a branch's queues has come. Losing it only repeats work.
pub(super) struct QueueCursor {
    branch: BranchId,
    new_from: QueuePlace,
    /// The merged queue goes round, so that an operation which keeps coming back holds up no other.
    merged_from: QueuePlace,
    /// Set while the postponed operations are being tried again.
    pub(super) retry_from: Option<QueuePlace>,
    /// The long operation that the last plan had no room to finish.
    walk: Option<Walk>,
}

impl QueueCursor {
    pub(super) fn new(branch: BranchId) -> Self {
        let [new_from, merged_from] = [Queue::New, Queue::Merged].map(|queue| queue.start(branch));
        Self { branch, new_from, merged_from, retry_from: None, walk: None }
    }

    /// All new operations below this ticket have been taken.
    pub(super) fn next_ticket(&self) -> u64 {
        self.new_from.ticket
    }

    /// Plans some of the new operations below `last_ticket`, and some of the others.
    pub(super) fn plan(&mut self, views: &Views, last_ticket: u64) -> Result<Plan> {
        let branch = self.branch;
        views.catalog.while_planning(branch, || {
            let mut planner = Planner::new(views, branch)?;
            self.take_new(views, &mut planner, last_ticket)?;
            planner.allow_more();
            match self.walk.take() {
                // It may have passed what was merged since, so it must be gone before it can be
                // taken to cover that.
                Some(walk) => self.walk = planner.go_on(walk)?,
                None => self.take_others(views, &mut planner)?,
            }
            Ok(planner.finish())
        })
    }

    fn take_new(&mut self, views: &Views, planner: &mut Planner<'_>, last_ticket: u64) -> Result {
        let mut requeue = Requeue::new(views, self.branch);
        let mut next = QueuePlace::new(self.branch, last_ticket).max(self.new_from);
        views.catalog.scan(DeferredOps.between(self.new_from, next), |key, value| {
            if let Some(long) = planner.add_if_short(key, value.0)? {
                requeue.remove(key)?;
                requeue.merge(Queue::Merged, &long)?;
            }
            if !planner.is_full() {
                return Ok(Next::Continue);
            }
            next = key.next().ok_or(Error::Damaged)?;
            Ok(Next::Stop)
        })?;
        self.new_from = next;
        self.apply(requeue)
    }

    fn take_others(&mut self, views: &Views, planner: &mut Planner<'_>) -> Result {
        let start = Queue::Merged.start(self.branch);
        if self.merged_from != start
            && views.catalog.first_key(Queue::Merged.rest(self.merged_from))?.is_none()
        {
            self.merged_from = start;
        }
        let left = self.take(views, planner, Queue::Merged, self.merged_from)?;
        self.merged_from = left.unwrap_or(start);
        if let Some(from) = self.retry_from.filter(|_| left.is_none()) {
            self.retry_from = self.take(views, planner, Queue::Postponed, from)?;
        }
        Ok(())
    }

    /// Plans a queue from `from` on, and says where to go on if the plan fills up.
    fn take(
        &mut self,
        views: &Views,
        planner: &mut Planner<'_>,
        queue: Queue,
        from: QueuePlace,
    ) -> Result<Option<QueuePlace>> {
        let mut left = None;
        views.catalog.scan(queue.rest(from), |key, value| {
            self.walk = planner.add(key, value.0)?;
            left = key.next().filter(|_| self.walk.is_some() || planner.is_full());
            Ok(left.map_or(Next::Continue, |_| Next::Stop))
        })?;
        Ok(left)
    }

    /// Deletes the operations of a plan that has been carried out durably, and postpones what is
    /// left of them. Says whether any of that is news.
    pub(super) fn strike_off(&mut self, views: &Views, plan: &Plan) -> Result<bool> {
        let (mut requeue, mut is_news) = (Requeue::new(views, self.branch), false);
        plan.ops.iter().try_for_each(|&key| requeue.remove(key))?;
        for (op, error) in plan.leftovers.iter() {
            let op = DeferredOp::decode(op)?;
            if requeue.merge(Queue::Postponed, &op)? {
                views.report_postponed(self.branch, &op, *error);
                is_news = true;
            }
        }
        self.apply(requeue).map(|()| is_news)
    }

    /// A long operation that is given again has to start again.
    fn apply(&mut self, requeue: Requeue<'_>) -> Result {
        self.walk = self.walk.take().filter(|walk| !requeue.renews(walk.key));
        requeue.apply()
    }
}
