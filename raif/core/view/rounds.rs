// SPDX-License-Identifier: GPL-2.0

//! Works through the branches' operations.
//!
//! A batch is planned from the catalog, the catalog is committed, and only then is the plan carried
//! out. So a branch never shows what a crash could take back. An operation is struck off once its
//! effect is durable.

use super::cursor::QueueCursor;
use super::frees::{self, FreeCursor};
use super::plan::Plan;
use super::queues::Queue;
use super::Views;
use crate::branch::{Tick, Timeout, SECOND};
use crate::error::{Error, Result};
use crate::format::event::EventKind;
use crate::format::items::DeferredOp;
use crate::format::paths;
use crate::invariant::OrBug;
use crate::members::Backoff;
use crate::set::{BranchId, BranchSet};
use crate::sys::{self, with_stack, Guard, Map, Vec};
use crate::text::Escaped;
use core::fmt;
use core::sync::atomic::Ordering::Relaxed;

/// Further branches wait for the next round once its plans take this many bytes.
const ROUND_WEIGHT: usize = 16 << 20;
/// The longest that garbage is collected while plans are carried out.
const GARBAGE_SLICE: u64 = SECOND / 4;

/// When to try again what has failed before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    Now,
    AfterPause,
}

/// How far the work has come on one branch. It lasts for as long as the branch stays in service.
pub(super) struct Progress {
    since: Tick,
    pub(super) cursor: QueueCursor,
    /// A plan that there was no time to finish.
    unfinished: Option<Plan>,
    /// The new operations below this ticket have been done, or moved to another queue.
    done_below: u64,
    pub(super) frees: FreeCursor,
    pause: Backoff,
}

pub(super) type AllProgress = Map<BranchId, Progress>;

impl Views {
    /// Does all the operations that `branches` have now.
    pub(crate) fn carry_out_all(&self, branches: BranchSet) -> Result {
        self.work(branches & self.branches.serving(), Retry::Now, &|| true).map(drop)
    }

    /// Does the operations that `branches` have now, and frees what can be freed, for as long as
    /// `may_go_on` says. Returns whether it got to the end.
    pub(crate) fn work(
        &self,
        branches: BranchSet,
        retry: Retry,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        if self.is_on_hold.load(Relaxed) {
            return Ok(true);
        }
        with_stack::<10, _>(|| self.work_through(branches, retry, may_go_on))
    }

    fn work_through(
        &self,
        branches: BranchSet,
        retry: Retry,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let all = &mut *match retry {
            Retry::Now => self.wait_for_progress(),
            Retry::AfterPause => self.progress.lock(),
        };
        // One who waits may have more to do, and does the rest along with that, with fewer flushes.
        let gives_way = || retry != Retry::Now && self.waiting.load(Relaxed) > 0;
        let may_go_on = &|| may_go_on() && !gives_way();
        self.catalog.owing.remove(branches);
        let (last_ticket, version) = self.catalog.last_ticket_and_version();
        // One kind of work that fails does not hold up the others.
        let mut behind = branches;
        let shown = branches
            .iter()
            .try_for_each(|branch| self.resume(all, branch, retry))
            .inspect_err(|_| self.note_setback(core::mem::take(&mut behind)))
            .and_then(|()| self.pass(all, &mut behind, last_ticket, may_go_on));
        for branch in branches.iter() {
            if let Some(progress) = all.get_mut(&branch) {
                let is_behind = behind.contains(branch);
                let end = if is_behind { progress.done_below } else { last_ticket };
                progress.frees.allow(branch, end, !is_behind);
            }
        }
        if gives_way() {
            self.catalog.owing.add(branches);
            return shown.map(|()| false);
        }
        let freed = self.free_pieces(all, branches, version, may_go_on);
        match freed {
            Ok(true) => self.catalog.owing.add(behind),
            Ok(false) => self.catalog.owing.add(branches),
            Err(_) => self.note_setback(branches),
        }
        let collected = self.complete_marking(branches).and(self.collect_garbage(may_go_on));
        shown.and(Ok(behind.is_empty() & freed? & collected?))
    }

    /// Takes the lock from background work as soon as that can leave off.
    fn wait_for_progress(&self) -> Guard<'_, AllProgress> {
        self.waiting.fetch_add(1, Relaxed);
        let all = self.progress.lock();
        self.waiting.fetch_sub(1, Relaxed);
        all
    }

    /// Has all queues looked at from their start, since entries have turned up in them.
    pub(crate) fn restart(&self) {
        *self.progress.lock() = Map::new();
        self.catalog.owing.add(self.members.all());
    }

    /// Has the work of `branches` tried again after a pause, since all of a batch has failed.
    pub(super) fn note_setback(&self, branches: BranchSet) {
        self.setbacks.add(branches);
        self.catalog.owing.add(branches);
    }

    /// How far a branch has come, which is nowhere if its progress cannot be trusted.
    pub(super) fn progress_of<'a>(
        &self,
        all: &'a mut AllProgress,
        branch: BranchId,
    ) -> Result<&'a mut Progress> {
        if !all.get(&branch).is_some_and(|old| self.is_intact(branch, old.since)) {
            let progress = Progress {
                since: self.branches.tick(),
                cursor: QueueCursor::new(branch),
                unfinished: None,
                done_below: 0,
                frees: FreeCursor::default(),
                pause: Backoff::default(),
            };
            all.insert(branch, progress)?;
        }
        all.get_mut(&branch).or_bug()
    }

    /// Starts a retry if one is due.
    fn resume(&self, all: &mut AllProgress, branch: BranchId, retry: Retry) -> Result {
        let (progress, now) = (self.progress_of(all, branch)?, sys::monotonic_nanos());
        if retry == Retry::AfterPause && !self.space.take_new_surplus(branch) {
            if progress.cursor.retry_from.is_some() || !progress.pause.is_over(&self.branches, now)
            {
                return Ok(());
            }
            progress.pause.start(&self.branches, now);
        }
        if self.catalog.first_key(Queue::Postponed.all_on(branch)) != Ok(None)
            || self.catalog.first_key(frees::keys(&frees::postponed(branch))) != Ok(None)
        {
            progress.cursor.retry_from = Some(Queue::Postponed.start(branch));
            progress.frees.ask_for_retry();
        } else {
            progress.pause = Backoff::default();
        }
        Ok(())
    }

    fn is_intact(&self, branch: BranchId, since: Tick) -> bool {
        self.branches.intact_since(since).contains(branch)
    }

    /// Leaves in `open` the branches for which the time ran out.
    fn pass(
        &self,
        all: &mut AllProgress,
        open: &mut BranchSet,
        last_ticket: u64,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result {
        let mut outcome = Ok(());
        loop {
            *open = *open & self.branches.serving();
            let (mut plans, mut weight) = (Vec::with_capacity(open.len())?, 0);
            for branch in open.iter() {
                let Some(progress) = all.get_mut(&branch).filter(|_| weight < ROUND_WEIGHT) else {
                    continue;
                };
                match progress.next_plan(self, last_ticket) {
                    Ok(plan) if plan.is_empty() => {
                        progress.done_below = progress.cursor.next_ticket();
                        open.remove(branch);
                    }
                    Ok(plan) => {
                        weight += plan.weight();
                        plans.push(plan)?;
                    }
                    Err(error) => {
                        progress.start_over(branch);
                        self.note_setback(BranchSet::of(branch));
                        open.remove(branch);
                        outcome = Err(error);
                    }
                }
            }
            if plans.is_empty() {
                return outcome;
            }
            let mut failed = plans.iter().map(|plan| plan.branch).collect();
            outcome = outcome.and(self.carry_out(all, plans, &mut failed));
            for branch in failed.iter() {
                all.get_mut(&branch).into_iter().for_each(|progress| progress.start_over(branch));
            }
            self.note_setback(failed);
            *open = *open - failed;
            if !may_go_on() {
                return outcome;
            }
        }
    }

    /// Carries out each plan on its branch, all at once. Takes those where it works out of `failed`.
    // Its frame is large, and would otherwise lie above all planning.
    #[inline(never)]
    fn carry_out(&self, all: &mut AllProgress, plans: Vec<Plan>, failed: &mut BranchSet) -> Result {
        let (mut requests, mut ended) =
            (Vec::with_capacity(plans.len())?, Vec::with_capacity(plans.len())?);
        self.catalog.commit()?;
        let (allowed, unflushed) = (self.branches.timeout() / 2, self.unflushed.get());
        for plan in plans {
            self.unflushed.add(BranchSet::of(plan.branch));
            if let Ok(request) =
                self.branches.start(plan.branch, move |on| plan.carry_out(on, allowed))
            {
                requests.push(request)?;
            }
        }
        // The disks leave the processor idle meanwhile. What fails here is tried again at the end.
        let is_at_work = || requests.iter().all(|it| !self.branches.get(it.branch).is_idle());
        if is_at_work() {
            let until = sys::monotonic_nanos() + GARBAGE_SLICE;
            let _ = self.collect_garbage(&|| is_at_work() && sys::monotonic_nanos() < until);
        }
        let mut changed = BranchSet::EMPTY;
        for mut request in requests {
            match self.branches.finish(&mut request, Timeout::Long).and_then(|plan| plan) {
                Ok(plan) => {
                    if plan.has_changed || unflushed.contains(request.branch) {
                        changed.insert(request.branch);
                    }
                    ended.push(plan)?;
                }
                Err(error) => self.branches.blame(&request, error),
            }
        }
        let in_doubt = changed - self.branches.flush(changed)?;
        for plan in ended {
            let branch = plan.branch;
            let progress = all.get_mut(&branch).or_bug()?;
            if in_doubt.contains(branch) || !self.is_intact(branch, progress.since) {
                continue;
            }
            self.unflushed.remove(BranchSet::of(branch));
            if plan.is_finished() {
                plan.stray.as_ref().map_or(Ok(()), |path| self.note_stray(branch, path))?;
                // A new failure gets a second try at the next round. After that it waits for other
                // work on the branch, so that it never wakes an idle disk.
                if progress.cursor.strike_off(self, &plan)? {
                    self.catalog.owing.add(BranchSet::of(branch));
                }
                progress.done_below = progress.cursor.next_ticket();
            } else {
                progress.unfinished = Some(plan);
            }
            failed.remove(branch);
        }
        Ok(())
    }

    /// Counts and logs an operation that has failed for the first time.
    pub(super) fn report_postponed(&self, branch: BranchId, op: &DeferredOp<'_>, error: Error) {
        if !self.note_local_fault(branch, error) {
            return;
        }
        let log = |task: fmt::Arguments<'_>| self.log_local_fault(branch, task, error);
        match *op {
            DeferredOp::Present { file, .. } => {
                log(format_args!("update its piece of {}", self.catalog.describe(file)))
            }
            DeferredOp::Show { directory, name, .. } => {
                let (name, directory) = (Escaped(name), self.catalog.describe(directory));
                log(format_args!("update '{name}' in its view of {directory}"))
            }
            DeferredOp::Sweep { .. } => log(format_args!("clear up in {}", Escaped(paths::PIECES))),
        }
    }

    /// Counts a failure unless it passes by itself, and says whether to log it.
    pub(super) fn note_local_fault(&self, branch: BranchId, error: Error) -> bool {
        if matches!(error, Error::NoSpace | Error::NotEmpty) {
            return false;
        }
        self.branches.get(branch).counters.errors.fetch_add(1, Relaxed);
        self.branches.may_log()
    }

    pub(super) fn log_local_fault(&self, branch: BranchId, task: fmt::Arguments<'_>, error: Error) {
        self.branches.report_on(
            branch,
            EventKind::DiskError,
            b"",
            format_args!("cannot {task} ({error}); check its file system"),
        );
    }
}

impl Progress {
    /// Whether a plan has been begun and not finished.
    pub(super) fn is_at_work(&self) -> bool {
        self.unfinished.is_some()
    }

    fn next_plan(&mut self, views: &Views, last_ticket: u64) -> Result<Plan> {
        self.unfinished.take().map_or_else(|| self.cursor.plan(views, last_ticket), Ok)
    }

    /// For when a plan has been lost. The catalog still has its operations.
    fn start_over(&mut self, branch: BranchId) {
        (self.cursor, self.unfinished) = (QueueCursor::new(branch), None);
    }
}
