// SPDX-License-Identifier: GPL-2.0

//! Picks the chores for a branch's next plan, and strikes them off afterwards.

use super::queues::{Queue, Requeue};
use super::view::{Plan, Planner, Walk};
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::key::Key;
use crate::set::BranchId;
use crate::store::Next;
use crate::volume::Volume;

/// How far the work on a branch's queues has come. Losing it only repeats work.
pub(super) struct Agenda {
    branch: BranchId,
    new_from: Key,
    /// The merged queue goes round, so that a chore which keeps coming back holds up no other.
    merged_from: Key,
    /// Set while the postponed chores are being tried again.
    pub(super) retry_from: Option<Key>,
    /// The long chore that the last plan had no room to finish.
    walk: Option<Walk>,
}

impl Agenda {
    pub(super) fn new(branch: BranchId) -> Self {
        let [new_from, merged_from] = [Queue::New, Queue::Merged].map(|queue| queue.start(branch));
        Self { branch, new_from, merged_from, retry_from: None, walk: None }
    }

    /// All new chores below this ticket have been taken.
    pub(super) fn next_ticket(&self) -> u64 {
        self.new_from.id
    }

    /// Plans some of the new chores below `last_ticket`, and some of the others.
    pub(super) fn plan(&mut self, volume: &Volume, last_ticket: u64) -> Result<Plan> {
        let branch = self.branch;
        volume.while_planning(branch, || {
            let mut planner = Planner::new(volume, branch)?;
            self.take_new(volume, &mut planner, last_ticket)?;
            planner.allow_more();
            match self.walk.take() {
                // It may have passed what was merged since, so it must be gone before it can be
                // taken to cover that.
                Some(walk) => self.walk = planner.go_on(walk)?,
                None => self.take_others(volume, &mut planner)?,
            }
            Ok(planner.finish())
        })
    }

    fn take_new(&mut self, volume: &Volume, planner: &mut Planner<'_>, last_ticket: u64) -> Result {
        let mut requeue = Requeue::new(volume, self.branch);
        let mut next = Key { id: last_ticket, index: 0, ..self.new_from }.max(self.new_from);
        volume.store.scan(self.new_from..=next, |key, value| {
            if let Some(long) = planner.add_if_short(key, value)? {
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

    fn take_others(&mut self, volume: &Volume, planner: &mut Planner<'_>) -> Result {
        let start = Queue::Merged.start(self.branch);
        if self.merged_from != start
            && volume.store.first_key(Queue::Merged.rest(self.merged_from))?.is_none()
        {
            self.merged_from = start;
        }
        let left = self.take(volume, planner, Queue::Merged, self.merged_from)?;
        self.merged_from = left.unwrap_or(start);
        if let Some(from) = self.retry_from.filter(|_| left.is_none()) {
            self.retry_from = self.take(volume, planner, Queue::Postponed, from)?;
        }
        Ok(())
    }

    /// Plans a queue from `from` on, and says where to go on if the plan fills up.
    fn take(
        &mut self,
        volume: &Volume,
        planner: &mut Planner<'_>,
        queue: Queue,
        from: Key,
    ) -> Result<Option<Key>> {
        let mut left = None;
        volume.store.scan(queue.rest(from), |key, value| {
            self.walk = planner.add(key, value)?;
            left = key.next().filter(|_| self.walk.is_some() || planner.is_full());
            Ok(left.map_or(Next::Continue, |_| Next::Stop))
        })?;
        Ok(left)
    }

    /// Deletes the chores of a plan that has been carried out durably, and postpones what is left of
    /// them. Says whether any of that is news.
    pub(super) fn strike_off(&mut self, volume: &Volume, plan: &Plan) -> Result<bool> {
        let (mut requeue, mut is_news) = (Requeue::new(volume, self.branch), false);
        plan.chores.iter().try_for_each(|&key| requeue.remove(key))?;
        for (chore, error) in plan.leftovers.iter() {
            let chore = DeferredOp::decode(chore)?;
            if requeue.merge(Queue::Postponed, &chore)? {
                volume.report_postponed(self.branch, &chore, *error);
                is_news = true;
            }
        }
        self.apply(requeue).map(|()| is_news)
    }

    /// A long chore that is given again has to start again.
    fn apply(&mut self, requeue: Requeue<'_>) -> Result {
        self.walk = self.walk.take().filter(|walk| !requeue.renews(walk.key));
        requeue.apply()
    }
}
