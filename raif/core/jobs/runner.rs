// SPDX-License-Identifier: GPL-2.0

//! Picks the job that goes next, and paces its steps.

use super::ahead::ReadAhead;
use super::check::Findings;
use super::mover::Mover;
use super::{former, handover, partial, rebuild, replace, spare, substitute};
use super::{JobKind, JobRecord, Jobs, Phase};
use crate::branch::SECOND;
use crate::catalog::ScrubCursor;
use crate::error::Result;
use crate::members::Backoff;
use crate::store::Budget;
use crate::sys::{monotonic_nanos, Map, Vec};

/// What one step may take.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    until: u64,
    pub(super) bytes: u64,
}

/// A step takes about so long.
const STEP: u64 = SECOND / 4;
/// A job reads so many bytes ahead, which keeps the disks busy through a commit.
const WINDOW: u64 = 32 << 20;

impl Allowance {
    /// As much again, from now on.
    pub(super) fn anew(self) -> Self {
        Self { until: monotonic_nanos() + STEP, ..self }
    }

    pub(super) fn is_spent(&self, bytes: u64) -> bool {
        bytes >= self.bytes || monotonic_nanos() >= self.until
    }
}

/// What the jobs keep in memory between their steps. Losing it loses a little work at most.
#[derive(Default)]
pub(crate) struct JobRunner {
    pub(super) ahead: ReadAhead,
    rebuilder: rebuild::Rebuilder,
    spares: spare::Spares,
    former_disks: former::FormerDisks,
    partial_pieces: partial::PartialPieces,
    pub(super) replacer: replace::Replacer,
    pub(super) substituter: substitute::Substituter,
    pub(super) handover: handover::Handover,
    handover_began_with: Option<spare::Circumstances>,
    /// The moves under way, by job. One that has to give way to another keeps what it has copied.
    pub(super) movers: Vec<(JobKind, Mover)>,
    /// How far a scrub has come through the catalog's own pages.
    pub(super) names_checked: ScrubCursor,
    pub(super) scrub_findings: Findings,
    pub(super) repair_findings: Findings,
    /// Whether it has counted the strays, unless it has not begun to.
    pub(super) has_counted_strays: Option<bool>,
    /// The file that is getting new checksums keeps some old ones.
    pub(super) conversion_has_failed: bool,
    /// For each job that starts by itself and got nowhere, when to try again.
    pauses: Map<JobKind, Backoff>,
    first_step: Option<u64>,
    last_kind: Option<JobKind>,
    rests_until: u64,
    /// The limit that the last step went by.
    rate: u64,
    seen_activity: u64,
}

impl JobRunner {
    /// Does a step, and says in how many nanoseconds the next is due, if there is one.
    pub(crate) fn step(&mut self, jobs: &Jobs, now: u64) -> Result<Option<u64>> {
        let _command = jobs.lock_command();
        self.spares.step(jobs, now)?;
        if jobs.members.take_new_retired() {
            self.wake();
            jobs.recheck_lost_files()?;
        }
        // No job depends on it, and it is tried again at the next step.
        let is_clearing_up = self.former_disks.step(jobs) == Ok(true);
        let _ = jobs.drop_watermark_flag();
        self.start_what_is_due(jobs, now)?;
        let is_clearing_up = is_clearing_up | (self.partial_pieces.step(jobs) == Ok(true));
        self.replacer.keep_up_with(jobs);
        self.substituter.keep_up_with(jobs);
        self.handover.keep_up_with(jobs);
        self.movers.retain(|(kind, mover)| mover.is_for(&jobs.record(*kind)));
        let is_ready = |&kind: &JobKind| {
            let record = jobs.record(kind);
            record.phase != Phase::Idle && !record.paused && !jobs.must_wait(kind)
        };
        let next = JobKind::ALL.into_iter().find(is_ready);
        jobs.table.lock().running = next;
        if core::mem::replace(&mut self.last_kind, next) != next {
            self.ahead.clear();
        }
        let Some(kind) = next else {
            jobs.catalog.store.set_budget(Budget::Full);
            return Ok(is_clearing_up.then_some(0));
        };
        // A rest that kept to an earlier limit ends with that limit.
        let rate = jobs.record(kind).rate;
        if core::mem::replace(&mut self.rate, rate) == rate && now < self.rests_until {
            return Ok(Some(self.rests_until - now));
        }

        let mut record = jobs.record(kind);
        let activity = jobs.files.activity();
        let is_in_use = core::mem::replace(&mut self.seen_activity, activity) != activity;
        jobs.catalog.store.set_budget(if is_in_use { Budget::Full } else { Budget::Small });
        let most = if is_in_use { 4 << 20 } else { 32 << 20 };
        let limit = if record.rate == 0 { u64::MAX } else { record.rate / 2 };
        // Only on disks that seek do a job's reads wait for those of programs.
        let has_turns = !jobs.branches.seeking(jobs.branches.online()).is_empty();
        let bytes = limit.min(most);
        self.ahead.window = if has_turns { limit.min(WINDOW) } else { bytes };
        let (allowance, bytes_before) = (Allowance { until: now + STEP, bytes }, record.bytes);
        let failures_before = record.failures;
        let is_finished = match kind {
            JobKind::Rebuild => self.rebuilder.step(jobs, &mut record, allowance, &mut self.ahead),
            JobKind::Drain => {
                let walked = self.walk(jobs, kind, &mut record, allowance);
                let switched = self.replacer.switch_pieces(jobs, &mut record);
                let has_all = self.substituter.finish_group(jobs, &mut record);
                switched.and(walked).and_then(|has_ended| Ok(has_ended & has_all?))
            }
            JobKind::Handover => self.hand_over(jobs, &mut record, allowance),
            _ => self.walk(jobs, kind, &mut record, allowance),
        };
        jobs.note_progress(kind, &record);
        // A walk after a crash may not meet them again, as with a file that has moved with gaps.
        if record.failures > failures_before {
            let _ = jobs.save();
        }
        if is_finished? {
            self.ahead.clear();
            self.finish(jobs, kind, &record, now)?;
        }
        if !is_in_use {
            // What fails here is left to the committer.
            let _ = jobs.files.shed_changed_files();
        }

        // What a handover writes keeps to the limit of the rebuild.
        let moved = if kind == JobKind::Handover { 0 } else { record.bytes - bytes_before };
        let end = monotonic_nanos();
        let for_the_rate = moved.saturating_mul(SECOND).checked_div(record.rate).unwrap_or(0);
        let is_in_use = jobs.files.activity() != activity;
        let has_waited = core::mem::take(&mut self.ahead.has_served) && has_turns;
        let rests = match () {
            () if !is_in_use || (has_waited && moved >= bytes) => 0,
            // It is bound by seeks, flushes and the catalog, which take no turns.
            () if has_waited => 1,
            () => 2,
        };
        let for_programs = (rests * end.saturating_sub(now)).min(SECOND);
        self.rests_until = now.saturating_add(for_the_rate).max(end + for_programs);
        Ok(Some(self.rests_until - end))
    }

    fn hand_over(
        &mut self,
        jobs: &Jobs,
        record: &mut JobRecord,
        allowance: Allowance,
    ) -> Result<bool> {
        self.handover.begin_step(allowance);
        let has_ended = self.walk(jobs, JobKind::Handover, record, allowance)?;
        if !has_ended {
            self.handover.rebuild_some(jobs, record, allowance, &mut self.ahead)?;
        }
        Ok(has_ended)
    }

    fn start_what_is_due(&mut self, jobs: &Jobs, now: u64) -> Result {
        let first_step = *self.first_step.get_or_insert(now);
        for kind in JobKind::ALL.into_iter().filter(|&kind| jobs.record(kind).phase == Phase::Idle)
        {
            let is_due = jobs.has_work_for(kind)
                || (kind == JobKind::Search && jobs.is_search_due(now - first_step));
            if !is_due {
                self.pauses.remove(&kind);
            }
            let must_wait =
                self.pauses.get(&kind).is_some_and(|pause| !pause.is_over(&jobs.branches, now));
            jobs.table.lock().set_stalled(kind, must_wait);
            if is_due && !must_wait {
                if kind == JobKind::Handover {
                    self.handover_began_with = Some(jobs.circumstances());
                }
                match kind {
                    // It is still the replacement that the owner has asked for.
                    JobKind::Drain => jobs.start_again(kind)?,
                    _ => jobs.start(kind)?,
                }
            }
        }
        Ok(())
    }

    fn finish(&mut self, jobs: &Jobs, kind: JobKind, record: &JobRecord, now: u64) -> Result {
        let now_holding = Some(jobs.circumstances());
        match (kind, record.files) {
            // A file that was passed over for a piece which is being freed can go later.
            (JobKind::Handover, 0)
                if self.handover_began_with == now_holding && !jobs.is_spare_freeing()? =>
            {
                jobs.table.lock().spares_tried_with = now_holding
            }
            // Files that have caught up may do without their lost members now.
            (JobKind::Rebuild, 1..) => jobs.table.lock().spares_tried_with = None,
            _ => {}
        }
        if jobs.conclude(kind, record)? {
            jobs.end(kind)?;
        } else {
            return jobs.start_again(kind);
        }
        let mut pause = self.pauses.remove(&kind).unwrap_or_default();
        if !jobs.has_made_progress(kind, record) && jobs.has_work_for(kind) {
            pause.start(&jobs.branches, now);
            self.pauses.insert(kind, pause)?;
        }
        Ok(())
    }

    /// Has stalled jobs tried again at once.
    pub(crate) fn wake(&mut self) {
        self.pauses = Map::new();
    }
}
