// SPDX-License-Identifier: GPL-2.0

//! Works through the branches' chores.
//!
//! A batch is planned from the catalog, the catalog is committed, and only then is the plan carried
//! out. So a branch never shows what a crash could take back. A chore is struck off once its effect
//! is durable.

use super::view::{Outcome, Plan};
use crate::branch::Patience;
use crate::error::{Error, Result};
use crate::format::items::Chore;
use crate::format::key::{Key, Table};
use crate::format::record::NodeId;
use crate::set::{BranchId, BranchSet};
use crate::store::{Batch, Next};
use crate::sys::Vec;
use crate::volume::Volume;

/// The most chores of a branch that share one commit and one sync.
const BATCH: usize = 1024;

/// How far a pass has come on one branch.
pub(super) struct Cursor {
    branch: BranchId,
    from: Key,
}

impl Volume {
    /// Does all the chores that `branches` have now.
    pub(crate) fn do_all_chores(&self, branches: BranchSet) -> Result {
        self.do_chores(branches & self.branches.serving(), &mut Vec::new(), &|| true).map(drop)
    }

    /// Does the chores that `branches` have now, and frees what can be freed, for as long as
    /// `may_go_on` says. Returns whether it got to the end. If not, `cursors` say where to go on, so
    /// that chores which have to wait cannot hold up those behind them.
    pub(super) fn do_chores(
        &self,
        branches: BranchSet,
        cursors: &mut Vec<Cursor>,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let _doing = self.upkeep.chores.lock();
        self.upkeep.owing.remove(branches);
        let last_ticket = self.ticket();
        let outcome = (|| {
            let shown = self.pass(branches, cursors, last_ticket, may_go_on)?;
            let freed = self.free_pieces(branches, last_ticket, may_go_on)?;
            Ok(self.collect_garbage(may_go_on)? && shown && freed)
        })();
        if outcome != Ok(true) {
            self.upkeep.owing.add(branches);
        }
        outcome
    }

    fn pass(
        &self,
        branches: BranchSet,
        left_at: &mut Vec<Cursor>,
        last_ticket: u64,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let mut cursors = core::mem::take(left_at);
        for branch in (branches - cursors.iter().map(|cursor| cursor.branch).collect()).iter() {
            cursors.push(Cursor { branch, from: *Table::Chores.all_on(branch).start() })?;
        }
        loop {
            let mut plans = Vec::with_capacity(cursors.len())?;
            for cursor in
                cursors.iter().filter(|cursor| self.branches.serving().contains(cursor.branch))
            {
                let plan = self.plan(cursor, last_ticket)?;
                if !plan.is_empty() {
                    plans.push(plan)?;
                }
            }
            if plans.is_empty() {
                return Ok(true);
            }
            self.store.commit()?;
            cursors = self.carry_out(plans)?;
            if !may_go_on() {
                *left_at = cursors;
                return Ok(left_at.is_empty());
            }
        }
    }

    fn plan(&self, cursor: &Cursor, last_ticket: u64) -> Result<Plan> {
        let mut planner = super::view::Planner::new(self, cursor.branch);
        let last = Key { id: last_ticket, index: u64::MAX, ..cursor.from };
        self.store.scan(cursor.from..=last, |key, value| {
            planner.add(key, value)?;
            Ok(if planner.len() < BATCH { Next::Continue } else { Next::Stop })
        })?;
        Ok(planner.finish())
    }

    /// Carries out each plan on its branch, all at once, and says where to go on.
    fn carry_out(&self, plans: Vec<Plan>) -> Result<Vec<Cursor>> {
        let (mut jobs, mut cursors) =
            (Vec::with_capacity(plans.len())?, Vec::with_capacity(plans.len())?);
        let (allowed, unflushed) = (self.branches.timeout() / 2, self.upkeep.unflushed.get());
        for plan in plans {
            self.upkeep.unflushed.add(BranchSet::of(plan.branch));
            if let Ok(job) = self.branches.start(plan.branch, move |on| plan.carry_out(on, allowed))
            {
                jobs.push(job)?;
            }
        }
        let mut reports = Vec::with_capacity(jobs.len())?;
        let (since, mut changed) = (self.branches.tick(), BranchSet::EMPTY);
        for mut job in jobs {
            match self.branches.finish(&mut job, Patience::Long).and_then(|report| report) {
                Ok(report) => {
                    changed = changed
                        | BranchSet::of(job.branch)
                            .filter(|id| report.has_changed || unflushed.contains(id));
                    reports.push((job.branch, report))?;
                }
                Err(error) => {
                    self.upkeep.owing.add(BranchSet::of(job.branch));
                    self.branches.blame(&job, error);
                }
            }
        }
        let in_doubt =
            changed - (self.branches.flush(changed)? & self.branches.intact_since(since));
        for (branch, report) in
            reports.into_iter().filter(|(branch, _)| !in_doubt.contains(*branch))
        {
            self.upkeep.unflushed.remove(BranchSet::of(branch));
            if let Some(from) = self.strike_off(report.outcomes)? {
                cursors.push(Cursor { branch, from })?;
            }
        }
        Ok(cursors)
    }

    /// Deletes the chores that are done, and returns the first key that is worth a look now.
    fn strike_off(&self, outcomes: Vec<(Key, Outcome)>) -> Result<Option<Key>> {
        let after_last = outcomes.last().and_then(|(key, _)| key.next());
        let (mut batch, mut first_open) = (Batch::new(), None);
        for (key, outcome) in outcomes {
            match outcome {
                Outcome::Done => batch.delete(key)?,
                Outcome::Postponed => {}
                Outcome::Unfinished => first_open = first_open.or(Some(key)),
                Outcome::Opened { directory, shown } => {
                    self.split(key, directory, &shown)?;
                    batch.delete(key)?;
                    first_open = first_open.or(Some(key));
                }
            }
        }
        self.make_room()?;
        self.store.apply(batch)?;
        Ok(first_open.or(after_last))
    }

    /// Turns a chore for all below `directory` into one for each name that it has or that its view
    /// shows. They keep the chore's ticket, so whoever waits for that waits for them.
    fn split(&self, chore: Key, directory: NodeId, shown: &[Vec<u8>]) -> Result {
        let add = |name: &[u8]| {
            let mut batch = Batch::new();
            batch.insert(
                Key { index: self.ticket(), ..chore },
                Chore::Show { directory, name, deep: true }.encode()?,
            )?;
            self.make_room()?;
            self.store.apply(batch).map(drop)
        };
        self.each_entry(directory, |entry| add(&entry.name))?;
        for name in shown {
            match self.lookup(directory, name) {
                Ok(None) => add(name)?,
                Ok(Some(_)) | Err(Error::NameTooLong) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
