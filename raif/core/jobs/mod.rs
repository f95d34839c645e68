// SPDX-License-Identifier: GPL-2.0

//! The long jobs. The janitor does the most urgent one a step at a time, and rests between steps
//! while programs use the volume.

mod board;
mod mover;
mod rebuild;
mod spare;
mod walk;
mod work;

pub use crate::format::job::{JobKind, JobRecord, Phase};
pub(crate) use board::Board;
pub use board::JobState;

use crate::branch::SECOND;
use crate::error::Result;
use crate::format::key::Key;
use crate::store::Budget;
use crate::sys::{monotonic_nanos, Arc, Map, Vec};
use crate::upkeep::Pause;
use crate::volume::Volume;
use core::sync::atomic::Ordering::Relaxed;
use mover::Mover;

/// What one step may take.
#[derive(Clone, Copy)]
struct Allowance {
    until: u64,
    bytes: u64,
}

impl Allowance {
    fn is_spent(&self, bytes: u64) -> bool {
        bytes >= self.bytes || monotonic_nanos() >= self.until
    }
}

/// What the jobs keep in memory between their steps. Losing it loses a little work at most.
#[derive(Default)]
pub(crate) struct Crew {
    rebuilder: rebuild::Rebuilder,
    spares: spare::Spares,
    handover_began_with: Option<spare::Circumstances>,
    /// The moves under way, by job. One that has to give way to another keeps what it has copied.
    movers: Vec<(JobKind, Mover)>,
    /// How far a scrub has come through the catalog's own pages.
    names_checked: Key,
    /// The file that the scrub or the repair is in has lost blocks.
    scrub_has_loss: bool,
    repair_has_loss: bool,
    /// The file that is getting new checksums keeps some old ones.
    conversion_has_failed: bool,
    /// For each job that starts by itself and got nowhere, when to try again.
    pauses: Map<JobKind, Pause>,
    first_step: Option<u64>,
    rests_until: u64,
    /// The limit that the last step went by.
    rate: u64,
    seen_activity: u64,
}

impl Crew {
    /// Does a step, and says in how many nanoseconds the next is due, if there is one.
    pub(crate) fn step(&mut self, volume: &Arc<Volume>, now: u64) -> Result<Option<u64>> {
        let _command = volume.upkeep.command.lock();
        self.spares.step(volume, now)?;
        self.start_what_is_due(volume, now)?;
        self.movers.retain(|(kind, mover)| mover.is_for(&volume.job(*kind)));
        let is_ready =
            |kind: &JobKind| volume.job(*kind).phase != Phase::Idle && !volume.job(*kind).paused;
        let next = JobKind::ALL.into_iter().find(is_ready);
        volume.upkeep.board.lock().running = next;
        let Some(kind) = next else {
            volume.store.set_budget(Budget::Full);
            return Ok(None);
        };
        // A rest that kept to an earlier limit ends with that limit.
        let rate = volume.job(kind).rate;
        if core::mem::replace(&mut self.rate, rate) == rate && now < self.rests_until {
            return Ok(Some(self.rests_until - now));
        }

        let mut record = volume.job(kind);
        let activity = volume.activity.load(Relaxed);
        let is_in_use = core::mem::replace(&mut self.seen_activity, activity) != activity;
        volume.store.set_budget(if is_in_use { Budget::Full } else { Budget::Small });
        let most = if is_in_use { 4 << 20 } else { 32 << 20 };
        let bytes = if record.rate == 0 { most } else { most.min(record.rate / 2) };
        let (allowance, bytes_before) =
            (Allowance { until: now + SECOND / 4, bytes }, record.bytes);
        let is_finished = match kind {
            JobKind::Rebuild => self.rebuilder.step(volume, &mut record, allowance),
            _ => self.walk(volume, kind, &mut record, allowance),
        };
        volume.note_progress(kind, &record);
        if is_finished? {
            self.finish(volume, kind, &record, now)?;
        }
        if !is_in_use {
            // What fails here is left to the committer.
            let _ = volume.shed_changed_files();
        }

        let (end, moved) = (monotonic_nanos(), record.bytes - bytes_before);
        let for_the_rate = moved.saturating_mul(SECOND).checked_div(record.rate).unwrap_or(0);
        let is_in_use = volume.activity.load(Relaxed) != activity;
        let for_programs = if is_in_use { (2 * end.saturating_sub(now)).min(SECOND) } else { 0 };
        self.rests_until = now.saturating_add(for_the_rate).max(end + for_programs);
        Ok(Some(self.rests_until - end))
    }

    fn start_what_is_due(&mut self, volume: &Volume, now: u64) -> Result {
        let first_step = *self.first_step.get_or_insert(now);
        for kind in JobKind::ALL.into_iter().filter(|&kind| volume.job(kind).phase == Phase::Idle) {
            let is_due = volume.has_work_for(kind)
                || (kind == JobKind::Search && volume.is_search_due(now - first_step));
            if !is_due {
                self.pauses.remove(&kind);
            }
            let must_wait = self.pauses.get(&kind).is_some_and(|pause| !pause.is_over(volume, now));
            volume.upkeep.board.lock().set_stalled(kind, must_wait);
            if is_due && !must_wait {
                if kind == JobKind::Handover {
                    self.handover_began_with = Some(volume.circumstances());
                }
                volume.start_job(kind)?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, volume: &Volume, kind: JobKind, record: &JobRecord, now: u64) -> Result {
        let now_holding = Some(volume.circumstances());
        match (kind, record.files) {
            (JobKind::Handover, 0) if self.handover_began_with == now_holding => {
                volume.upkeep.board.lock().spares_tried_with = now_holding
            }
            // Files that have caught up may do without their lost members now.
            (JobKind::Rebuild, 1..) => volume.upkeep.board.lock().spares_tried_with = None,
            _ => {}
        }
        if volume.conclude(kind, record)? {
            volume.end_job(kind)?;
        } else {
            return volume.start_job(kind);
        }
        let mut pause = self.pauses.remove(&kind).unwrap_or_default();
        if record.files == 0 && volume.has_work_for(kind) {
            pause.start(volume, now);
            self.pauses.insert(kind, pause)?;
        }
        Ok(())
    }

    /// Has stalled jobs tried again at once.
    pub(crate) fn wake(&mut self) {
        self.pauses = Map::new();
    }
}
