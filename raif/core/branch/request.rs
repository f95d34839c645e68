// SPDX-License-Identifier: GPL-2.0

//! Work on a branch, done by a worker so that all members work at once and a hung one can be left.
//!
//! A request owns all that it touches. One that ends after its time-out can harm nothing in memory.

use super::lanes::{Lanes, Overdue};
use super::priority::{Priority, PromptRead};
use super::{Attachment, Branch, Branches, Fault, SECOND};
use crate::error::{Error, Result};
use crate::set::{BranchId, BranchSet};
use crate::sys::{self, share, Arc, Task, Vec};
use core::ops::Deref;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// Waits are counted in slices, not read off the clock, which forgives the time that the machine
/// was suspended.
const SLICE: u64 = SECOND / 4;
/// A branch counts as stalled while a request has had no answer for this long.
const STALL: u64 = 2 * SECOND;

/// In place of a request's time: it waits for its turn in the branch's lane.
const QUEUED: u64 = u64::MAX;
/// The same: it has been called off before its turn.
const WITHDRAWN: u64 = u64::MAX - 1;

/// How long a request may go without an answer.
#[derive(Clone, Copy)]
pub enum Timeout {
    /// The volume's time-out.
    Normal = 1,
    /// Several times that, for a request that may have to write out what others left in the cache.
    Long = 4,
}

/// Work under way on a branch.
pub struct Request<T: Send + 'static> {
    /// The branch.
    pub branch: BranchId,
    pub(super) attached_at: u64,
    /// When it began to run, or last had an answer.
    waiting_since: Arc<AtomicU64>,
    lanes: Arc<Lanes>,
    /// Gives `TimedOut` if it was withdrawn, and `ReadOnly` if it broke an invariant.
    task: Task<Result<T>>,
    /// What the task has given, if that has been looked for before its time.
    answer: Option<Result<T>>,
}

impl<T: Send + 'static> Request<T> {
    /// Calls it off, unless it has begun.
    pub(crate) fn withdraw(&self) {
        withdraw(&self.waiting_since);
    }

    /// Waits for it until the clock says `deadline`, and holds nothing against its branch.
    pub(crate) fn has_answer_by(&mut self, deadline: u64) -> bool {
        if self.answer.is_none() {
            self.answer = self.task.wait(deadline.saturating_sub(sys::monotonic_nanos()));
        }
        self.answer.is_some()
    }
}

/// The branch, as one request sees it.
pub struct IoContext {
    attachment: Arc<Attachment>,
    waiting_since: Arc<AtomicU64>,
}

impl IoContext {
    /// Starts the time-out anew. One that does many things calls this after each that has worked, so
    /// that a busy disk is not taken for a hung one.
    pub fn note_answer(&self) {
        self.waiting_since.store(sys::monotonic_nanos(), Relaxed);
        self.lanes.progress.fetch_add(1, Relaxed);
    }

    /// The requests that share the branch's time, this one among them.
    pub(crate) fn under_way(&self) -> u64 {
        self.lanes.under_way.load(Relaxed)
    }

    /// Starts the time-out, unless the request has been withdrawn.
    fn begin(&self) -> bool {
        self.lanes.progress.fetch_add(1, Relaxed);
        self.waiting_since.compare_exchange(QUEUED, sys::monotonic_nanos(), SeqCst, SeqCst).is_ok()
    }
}

impl Deref for IoContext {
    type Target = Attachment;

    fn deref(&self) -> &Attachment {
        &self.attachment
    }
}

/// Measures how long a request has gone without an answer.
struct Timer<'a> {
    waiting_since: &'a AtomicU64,
    lanes: &'a Lanes,
    /// The request's time when last seen and, while it is queued, the progress of its lane.
    seen: (u64, u64),
    silence: u64,
    /// See [`Attachment::last_answer`].
    last_answer: u64,
    overdue: Option<Overdue<'a>>,
}

impl<'a> Timer<'a> {
    /// Leaves at least a second of `limit`, however long ago the request began.
    fn new(waiting_since: &'a AtomicU64, lanes: &'a Lanes, limit: u64) -> Self {
        let mut timer =
            Self { waiting_since, lanes, seen: (0, 0), silence: 0, last_answer: 0, overdue: None };
        timer.seen = timer.look();
        let waited = sys::monotonic_nanos().saturating_sub(timer.seen.0);
        timer.silence = waited.min(limit.saturating_sub(SECOND));
        timer
    }

    fn look(&self) -> (u64, u64) {
        match self.waiting_since.load(SeqCst) {
            QUEUED => (QUEUED, self.lanes.progress.load(Relaxed)),
            since => (since, 0),
        }
    }

    /// Counts one slice of waiting, and says whether the request has time left.
    fn count_slice(&mut self, timeout: u64, limit: Timeout) -> bool {
        let seen = self.look();
        self.silence = if seen == self.seen { self.silence + SLICE } else { 0 };
        self.seen = seen;
        // The requests before a queued one may be of the longest kind.
        let limit = if seen.0 == QUEUED { Timeout::Long } else { limit } as u64;
        self.overdue = (self.silence >= STALL * limit).then(|| self.lanes.note_overdue());
        self.silence <= timeout * limit
    }

    /// Calls the request off, if it has not begun.
    fn withdraw(&self) -> bool {
        withdraw(self.waiting_since)
    }
}

fn withdraw(waiting_since: &AtomicU64) -> bool {
    waiting_since.compare_exchange(QUEUED, WITHDRAWN, SeqCst, SeqCst).is_ok()
}

/// The same work under way on several branches.
#[must_use]
pub struct Requests<T: Send + 'static> {
    started: Vec<Request<Result<T>>>,
    /// RAIF itself has failed some, for lack of memory or by a bug.
    own_fault: Result,
}

/// Counts as a running request of its branch for as long as it lives.
struct Running(Arc<Branch>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}

/// Waits up to `limit` nanoseconds for `task`, while `still_wanted` says so.
pub(crate) fn wait<T: Send + 'static>(
    task: &mut Task<T>,
    limit: u64,
    still_wanted: impl Fn() -> bool,
) -> Option<T> {
    for _ in 0..=limit / SLICE {
        match task.wait(SLICE) {
            None if still_wanted() => {}
            outcome => return outcome,
        }
    }
    None
}

/// Drops an attachment on a worker, because letting go of a hung file system can hang too.
pub(crate) fn discard(attachment: Option<Arc<Attachment>>) {
    if attachment.is_some() {
        drop(sys::spawn(move || drop(attachment)));
    }
}

impl Branches {
    /// Starts `work` on a branch that can at least be read.
    pub fn start<T: Send + 'static>(
        &self,
        id: BranchId,
        work: impl FnOnce(&IoContext) -> T + Send + 'static,
    ) -> Result<Request<T>> {
        self.start_with(Priority::Ordinary, id, work)
    }

    /// The same with a `priority`.
    pub(crate) fn start_with<T: Send + 'static>(
        &self,
        priority: Priority,
        id: BranchId,
        work: impl FnOnce(&IoContext) -> T + Send + 'static,
    ) -> Result<Request<T>> {
        let (branch, waiting_since) = (self.get(id), share(AtomicU64::new(QUEUED))?);
        let link = branch.link.lock();
        let attachment = link.attachment.clone().ok_or(Error::Io)?;
        let attached_at = branch.attached_at.load(SeqCst);
        branch.running.fetch_add(1, SeqCst);
        let running = Running(branch.clone());
        drop(link);
        let lanes = attachment.lanes.clone();
        let context = IoContext { attachment, waiting_since: waiting_since.clone() };
        let prompt = (priority == Priority::Prompt).then(|| PromptRead::on(&lanes));
        let task = lanes.for_requests(priority).spawn(move || {
            context.lanes.under_way.fetch_add(1, Relaxed);
            let outcome = context.begin().then(|| work(&context)).ok_or(Error::TimedOut);
            context.lanes.under_way.fetch_sub(1, Relaxed);
            // What comes of a bug says nothing about the branch.
            let outcome = if running.0.halt.take_mark() { Err(Error::ReadOnly) } else { outcome };
            drop((prompt, context, running));
            outcome
        })?;
        Ok(Request { branch: id, attached_at, waiting_since, lanes, task, answer: None })
    }

    /// Waits for a request. If it gets no answer in time, its branch is set aside. Time spent waiting
    /// for its turn does not count while the requests before it get answers.
    pub fn finish<T: Send + 'static>(&self, request: &mut Request<T>, limit: Timeout) -> Result<T> {
        let Request { branch: id, attached_at, waiting_since, lanes, task, answer } = request;
        let mut timer = Timer::new(waiting_since, lanes, self.timeout() * limit as u64);
        loop {
            if let Some(outcome) = answer.take().or_else(|| task.wait(SLICE)) {
                return outcome;
            }
            if self.gives_up(*id, *attached_at, &mut timer, limit) {
                return Err(Error::TimedOut);
            }
        }
    }

    /// To be called after each slice of waiting for a request.
    fn gives_up(
        &self,
        id: BranchId,
        attached_at: u64,
        timer: &mut Timer<'_>,
        limit: Timeout,
    ) -> bool {
        let branch = self.get(id);
        let link = branch.link.lock();
        let is_hung = link.trouble == Some(Fault::Hung);
        let has_left = link.attachment.is_none() || branch.attached_at.load(SeqCst) != attached_at;
        let last_answer = link.attachment.as_ref().map_or(0, |to| to.last_answer());
        drop(link);
        if core::mem::replace(&mut timer.last_answer, last_answer) < last_answer {
            timer.silence = 0;
        }
        if has_left && timer.withdraw() {
            return true;
        }
        if timer.count_slice(self.timeout(), limit) && !is_hung {
            return false;
        }
        timer.withdraw();
        // Even if it has been attached anew: it must not serve while this request may still land.
        branch.counters.errors.fetch_add(1, Relaxed);
        self.set_aside(id, Fault::Hung);
        true
    }

    /// Runs `work` on one branch and waits for it. A failure is left to the caller.
    pub fn run<T: Send + 'static>(
        &self,
        id: BranchId,
        work: impl FnOnce(&IoContext) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.finish(&mut self.start(id, work)?, Timeout::Normal)?
    }

    /// Runs `work` on all online `branches` at once, and calls `done` with each outcome. Starts no
    /// more once memory runs out, but always waits for those that it started.
    pub fn run_each<T: Send + 'static>(
        &self,
        branches: BranchSet,
        limit: Timeout,
        work: impl Fn(BranchId, &IoContext) -> Result<T> + Send + Sync + 'static,
        done: impl FnMut(&Request<Result<T>>, Result<T>),
    ) -> Result {
        self.finish_each(self.start_each(branches, work)?, limit, done)
    }

    /// The first half of [`Self::run_each`], for a caller with something else to do meanwhile.
    pub fn start_each<T: Send + 'static>(
        &self,
        branches: BranchSet,
        work: impl Fn(BranchId, &IoContext) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Requests<T>> {
        let branches = branches & self.online();
        let mut requests =
            Requests { started: Vec::with_capacity(branches.len())?, own_fault: Ok(()) };
        if branches.is_empty() {
            return Ok(requests);
        }
        let work = share(work)?;
        for id in branches.iter() {
            let work = work.clone();
            match self.start(id, move |attachment| work(id, attachment)) {
                Ok(request) => requests.started.push(request)?,
                Err(Error::NoMemory) => requests.own_fault = Err(Error::NoMemory),
                Err(_) => {}
            }
        }
        Ok(requests)
    }

    /// The second half.
    pub fn finish_each<T: Send + 'static>(
        &self,
        Requests { started, mut own_fault }: Requests<T>,
        limit: Timeout,
        mut done: impl FnMut(&Request<Result<T>>, Result<T>),
    ) -> Result {
        for mut request in started {
            let outcome = match self.finish(&mut request, limit) {
                Err(bug @ Error::ReadOnly) => {
                    own_fault = Err(bug);
                    continue;
                }
                outcome => outcome.and_then(|outcome| outcome),
            };
            if outcome.as_ref().is_err_and(|&error| error == Error::NoMemory) {
                own_fault = Err(Error::NoMemory);
            }
            done(&request, outcome);
        }
        own_fault
    }
}
