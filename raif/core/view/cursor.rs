// SPDX-License-Identifier: GPL-2.0

//! Picks the operations for a branch's next plan, and strikes them off afterwards.

use super::compare::Comparison;
use super::plan::{Plan, Planner, Walk};
use super::queues::{Queue, Requeue};
use super::Views;
use crate::catalog::tables::DeferredOps;
use crate::catalog::{Departures, QueuePlace, Table};
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::record::NodeId;
use crate::set::BranchId;
use crate::store::Next;
use crate::sys::{with_stack, Map};

/// So many plans are thrown away because a directory was renamed meanwhile. The next one walks.
const TRIALS: usize = 2;
/// The most names for which it is remembered that a rename has done their work.
const MOST_RENAMED: usize = 16384;

/// The old and new names of the directories that plans have renamed, by directory and cookie. That
/// has taken over their new operations below the ticket.
type Renamed = Map<(NodeId, u64), u64>;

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
    renamed: Renamed,
    pub(super) comparison: Option<Comparison>,
}

impl QueueCursor {
    pub(super) fn new(branch: BranchId) -> Self {
        let [new_from, merged_from] = [Queue::New, Queue::Merged].map(|queue| queue.start(branch));
        Self {
            branch,
            new_from,
            merged_from,
            retry_from: None,
            walk: None,
            renamed: Map::new(),
            comparison: None,
        }
    }

    /// All new operations below this ticket have been taken.
    pub(super) fn next_ticket(&self) -> u64 {
        self.new_from.ticket
    }

    /// Plans some of the new operations below `last_ticket`, and some of the others.
    pub(super) fn plan(&mut self, views: &Views, last_ticket: u64) -> Result<Plan> {
        with_stack::<11, _>(|| {
            let (catalog, branch) = (&views.catalog, self.branch);
            // A plan that has seen a directory at both of its paths cannot rename it. While a walk goes
            // on, none could anyway.
            let trials = if self.walk.is_none() { TRIALS } else { 0 };
            for _ in 0..trials {
                let (mut trial, departures) = (self.try_clone()?, catalog.departures(branch)?);
                let (mut plan, follows) = trial.plan_after(views, &departures, last_ticket)?;
                if catalog.hand_over_departures(branch, &departures)? {
                    let mut requeue = Requeue::new(views, branch);
                    let insured = plan.insure_renames(&mut requeue).and_then(|()| requeue.apply());
                    if !follows || insured.is_err() {
                        catalog.give_up_departures(branch);
                    }
                    *self = trial;
                    return insured.map(|()| plan);
                }
            }
            let plan = self.plan_after(views, &Departures::default(), last_ticket);
            catalog.give_up_departures(branch);
            plan.map(|(plan, _)| plan)
        })
    }

    /// A copy of a cursor that is in no queued walk, without the names that it no longer needs.
    fn try_clone(&self) -> Result<Self> {
        let mut renamed = Map::new();
        let needed = self.renamed.iter().filter(|(_, &below)| below > self.new_from.ticket);
        needed.take(MOST_RENAMED).try_for_each(|(&name, &below)| renamed.insert(name, below))?;
        let comparison = self.comparison.as_ref().map(Comparison::try_clone).transpose()?;
        Ok(Self { walk: None, renamed, comparison, ..*self })
    }

    /// Also says whether the plan follows `departures`.
    fn plan_after(
        &mut self,
        views: &Views,
        departures: &Departures,
        last_ticket: u64,
    ) -> Result<(Plan, bool)> {
        let (catalog, branch) = (&views.catalog, self.branch);
        let below = catalog.next_ticket();
        catalog.while_planning(branch, || {
            let mut planner = Planner::new(views, branch)?;
            let follows = planner.follow(departures)?;
            planner.so_far().each_renamed_name(|directory, name| {
                self.renamed.insert((directory, catalog.cookie(directory, name)), below)
            })?;
            self.take_new(views, &mut planner, last_ticket)?;
            planner.allow_more();
            match self.walk.take() {
                // It may have passed what was merged since, so it must be gone before it can be
                // taken to cover that.
                Some(walk) => self.walk = planner.go_on(walk)?,
                None => self.take_others(views, &mut planner)?,
            }
            if let Some(comparison) = self.comparison.as_mut().filter(|_| self.walk.is_none()) {
                comparison.go_on(views, &mut planner)?;
            }
            Ok((planner.finish(), follows))
        })
    }

    /// Whether a rename has taken over the operation at `key`.
    fn is_taken_over(&self, views: &Views, key: QueuePlace, op: &[u8]) -> bool {
        let op = (!self.renamed.is_empty()).then(|| DeferredOp::decode(op));
        let Some(Ok(DeferredOp::Show { directory, name, deep: true })) = op else { return false };
        let below = self.renamed.get(&(directory, views.catalog.cookie(directory, name)));
        below.is_some_and(|&below| key.ticket < below)
    }

    fn take_new(&mut self, views: &Views, planner: &mut Planner<'_>, last_ticket: u64) -> Result {
        let mut requeue = Requeue::new(views, self.branch);
        let mut next = QueuePlace::new(self.branch, last_ticket).max(self.new_from);
        views.catalog.scan(DeferredOps.between(self.new_from, next), |key, value| {
            if self.is_taken_over(views, key, value.0) {
                planner.pass_over(key)?;
            } else if let Some(long) = planner.add_if_short(key, value.0)? {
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
            self.walk = planner.add(Some(key), value.0)?;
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
        plan.release_insurance(&mut requeue)?;
        for (op, error) in plan.leftovers.iter() {
            let op = DeferredOp::decode(op)?;
            if requeue.merge(Queue::Postponed, &op)?.is_new {
                views.report_postponed(self.branch, &op, *error);
                is_news = true;
            }
        }
        self.apply(requeue).map(|()| is_news)
    }

    /// A long operation that is given again has to start again.
    fn apply(&mut self, requeue: Requeue<'_>) -> Result {
        self.walk = self.walk.take().filter(|walk| walk.key.is_none_or(|key| !requeue.renews(key)));
        requeue.apply()
    }
}
