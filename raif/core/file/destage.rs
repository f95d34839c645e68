// SPDX-License-Identifier: GPL-2.0

//! Copies staged blocks to their pieces, so that the stage files can be used again.
//!
//! A *round* sends new blocks to the other stage files, and goes once through the queues. It is made
//! of short steps, each with its own flush. Writers take steps in proportion to what they stage, so
//! they are held back evenly. The background worker takes those that they leave.

use super::{Files, Recopy};
use crate::branch::{Tick, SECOND};
use crate::catalog::QueuedChunk;
use crate::error::Result;
use crate::layout::BLOCK_BYTES;
use crate::set::{BranchId, BranchSet, SharedSet};
use crate::sys::{monotonic_nanos, mutex, Guard, Mutex, Vec};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A round is due when a stage has so many per cent of its limit.
const DUE_AT: u64 = 25;
/// A step should take about this long. What it can do meanwhile depends on the seeks that its
/// separate writes cost, so their number is adjusted.
const STEP_TIME: u64 = SECOND;
const FEWEST_RUNS: u64 = 32;
const MOST_RUNS: u64 = 2048;
const STEP_BYTES: u64 = 64 << 20;
/// The background worker goes on once nothing has been staged for this long, and otherwise takes one
/// step in each of the longer times.
const LULL: u64 = SECOND / 4;
const LONGEST_PAUSE: u64 = 5 * SECOND;

/// The state of destaging.
pub(super) struct Destager {
    progress: Mutex<Progress>,
    /// The branches of the round under way, and the blocks that it has copied. They change only with
    /// that lock, but writers look at them without it.
    branches: SharedSet,
    copied: AtomicU64,
}

/// Held for one step.
pub(crate) struct Progress {
    round: Option<Round>,
    rounds_begun: u64,
    step_runs: u64,
    last_step: u64,
    /// How many blocks the background worker last saw staged, and since when.
    seen: (u64, u64),
}

struct Round {
    since: Tick,
    /// Where to go on, unless all queues have been gone through.
    next: Option<QueuedChunk>,
}

impl Destager {
    pub(super) fn new() -> Result<Self> {
        let step_runs = FEWEST_RUNS;
        let progress =
            Progress { round: None, rounds_begun: 0, step_runs, last_step: 0, seen: (0, 0) };
        let (branches, copied) = Default::default();
        Ok(Self { progress: mutex!(Destage, progress)?, branches, copied })
    }
}

impl Files {
    /// Comes before each write to `members`, with no editor held.
    pub(crate) fn prepare_write(&self, members: BranchSet) -> Result {
        self.space.prepare_change()?;
        let fullest = members.iter().map(|id| self.stage_fill(id)).max().unwrap_or(0);
        if fullest >= 100 {
            // The write can go ahead in any case. The limit only keeps the stage files small.
            let _ = self.destage(&|id| self.stage_fill(id) >= 100);
        } else if fullest >= DUE_AT {
            self.members.branches.wakeup.raise();
        }
        Ok(())
    }

    /// Follows a program's write that has staged blocks on `members`, with no editor held.
    pub(super) fn keep_pace(&self, members: BranchSet) {
        let branches = &self.members.branches;
        // A step may wait for any of them. Until a stage is full, the writer need not.
        if !branches.stalled(branches.readable()).is_empty() {
            return;
        }
        // A round also meets about half of the blocks that are staged while it lasts.
        let is_behind = || {
            let round = self.destager.branches.get();
            !(round & members).is_empty()
                && 2 * self.destager.copied.load(Relaxed) < 3 * self.staged_blocks(round)
        };
        let is_due = |id| members.contains(id) && self.is_destage_due(id);
        if self.destager.branches.get().is_empty() && members.iter().any(is_due) {
            let _ = self.begin_destage(&is_due);
        }
        while is_behind() {
            let mut progress = self.hold_stages();
            if !is_behind() || self.take_step(&mut progress, &|| true).is_err() {
                return;
            }
        }
    }

    /// The blocks that `branches` have staged since their last round began.
    fn staged_blocks(&self, branches: BranchSet) -> u64 {
        branches
            .iter()
            .map(|id| u64::from(self.members.branches.get(id).stage.lock().taken()))
            .sum()
    }

    /// That, in per cent of its limit.
    fn stage_fill(&self, id: BranchId) -> u64 {
        self.staged_blocks(BranchSet::of(id)) * 100 / self.space.accounts.stage_limit(id).max(1)
    }

    fn is_destage_due(&self, id: BranchId) -> bool {
        self.stage_fill(id) >= DUE_AT
    }

    /// Keeps the stages as they are, while a body with staged blocks changes hands.
    pub(crate) fn hold_stages(&self) -> Guard<'_, Progress> {
        self.destager.progress.lock()
    }

    /// Ends the round under way, and then empties the stages if that of any branch `is_due`.
    pub(crate) fn destage(&self, is_due: &dyn Fn(BranchId) -> bool) -> Result {
        // A round that began before this call may have passed blocks that it is meant for.
        let own = self.hold_stages().rounds_begun + 1;
        loop {
            let mut progress = self.hold_stages();
            if progress.rounds_begun < own {
                self.begin_round(&mut progress, is_due)?;
            }
            if progress.round.is_none() || progress.rounds_begun > own {
                return Ok(());
            }
            self.take_step(&mut progress, &|| true)?;
        }
    }

    /// Begins a round if there is none and the stage of any branch `is_due`.
    pub(crate) fn begin_destage(&self, is_due: &dyn Fn(BranchId) -> bool) -> Result {
        self.begin_round(&mut self.hold_stages(), is_due)
    }

    /// The background worker's share. Says in how many nanoseconds there is more to do, if there is.
    pub(crate) fn destage_in_lulls(&self) -> Result<Option<u64>> {
        let Some(mut progress) = self.destager.progress.try_lock() else { return Ok(Some(LULL)) };
        self.begin_round(&mut progress, &|id| self.is_destage_due(id))?;
        if progress.round.is_none() {
            return Ok(None);
        }
        let branches = self.destager.branches.get();
        let (staged, now) = (self.staged_blocks(branches), monotonic_nanos());
        if progress.seen.0 != staged {
            progress.seen = (staged, now);
        }
        if now < progress.seen.1 + LULL && now < progress.last_step + LONGEST_PAUSE {
            return Ok(Some(LULL));
        }
        // Beside a writer, each of its batches would have to be flushed and committed.
        self.take_step(&mut progress, &|| self.staged_blocks(branches) == staged)?;
        Ok(progress.round.as_ref().map(|_| 0))
    }

    fn begin_round(&self, progress: &mut Progress, is_due: &dyn Fn(BranchId) -> bool) -> Result {
        let branches = &self.members.branches;
        let (since, stage) = (branches.tick(), |id| branches.get(id).stage.lock());
        let used = branches.serving().filter(|id| !stage(id).is_empty());
        if progress.round.is_some() || !used.iter().any(is_due) {
            return Ok(());
        }
        used.iter().for_each(|id| stage(id).turn());
        self.publish_all()?;
        let next = used.iter().next().map(QueuedChunk::first_on);
        progress.round = Some(Round { since, next });
        (progress.rounds_begun, progress.seen) = (progress.rounds_begun + 1, (0, 0));
        self.destager.copied.store(0, Relaxed);
        self.destager.branches.set(used);
        Ok(())
    }

    /// Copies some blocks and flushes them, or fewer once `may_go_on` says no. A failure ends the
    /// round, and leaves its blocks to the next.
    fn take_step(&self, progress: &mut Progress, may_go_on: &dyn Fn() -> bool) -> Result {
        let Some(mut round) = progress.round.take() else { return Ok(()) };
        let began = monotonic_nanos();
        let stepped = self.copy_some(&mut round, progress.step_runs, may_go_on).and_then(|runs| {
            self.publish_all()?;
            let took = monotonic_nanos().saturating_sub(began);
            // Few runs say little, since the flush takes most of their time.
            if runs >= progress.step_runs {
                let fitting =
                    (runs * STEP_TIME).checked_div(took).unwrap_or(u64::MAX).min(2 * runs);
                progress.step_runs = fitting.clamp(FEWEST_RUNS, MOST_RUNS);
            }
            round.next.map_or_else(|| self.end_round(round.since), |_| Ok(()))
        });
        progress.last_step = monotonic_nanos();
        match stepped.is_ok() && round.next.is_some() {
            true => progress.round = Some(round),
            false => self.destager.branches.set(BranchSet::EMPTY),
        }
        stepped
    }

    /// Returns the separate writes that this has cost the busiest branch.
    fn copy_some(
        &self,
        round: &mut Round,
        most_runs: u64,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<u64> {
        let written = |id| self.members.branches.get(id).written_runs.load(Relaxed);
        let branches = self.destager.branches.get();
        let mut before = Vec::with_capacity(branches.len())?;
        branches.iter().try_for_each(|id| before.push((id, written(id))))?;
        let (mut runs, mut bytes, mut batches) = (0, 0, 1);
        while let Some(from) = round.next {
            let Some((next, copied)) = self.recopy_next(from, Recopy::Destage, batches)? else {
                let later = branches.iter().find(|&id| id > from.branch);
                round.next = later.map(QueuedChunk::first_on);
                continue;
            };
            self.destager.copied.fetch_add(copied.bytes / BLOCK_BYTES, Relaxed);
            let so_far = before.iter().map(|&(id, before)| written(id) - before).max().unwrap_or(0);
            // Long runs are read while the last are written.
            batches = if so_far - runs <= batches as u64 { 4 } else { 1 };
            (round.next, runs, bytes) = (Some(next), so_far, bytes + copied.bytes);
            if runs >= most_runs || bytes >= STEP_BYTES || !may_go_on() {
                break;
            }
        }
        Ok(runs)
    }

    /// Frees the stage files that the round has emptied.
    fn end_round(&self, since: Tick) -> Result {
        let (branches, used) = (&self.members.branches, self.destager.branches.get());
        let stage = |id| branches.get(id).stage.lock();
        let stranding = used.filter(|id| branches.strands_blocks(id));
        if !stranding.is_empty() {
            for id in stranding.iter() {
                let mut from = QueuedChunk::first_on(id);
                while let Some((next, _)) = self.recopy_next(from, Recopy::Restage, 8)? {
                    from = next;
                }
            }
            self.publish_all()?;
            // They are no reason to destage again.
            stranding.iter().for_each(|id| stage(id).discount());
        }
        let mut needs = Vec::with_capacity(used.len())?;
        for id in used.iter() {
            needs.push((id, self.stage_files_in_use(id)?))?;
        }
        // Until this is durable, a crash would bring back chunks that point into the stage.
        self.catalog.commit()?;
        for (id, (needed, hidden)) in needs {
            let mut stage = stage(id);
            if branches.intact_since(since).contains(id) {
                stage.keep_for(hidden);
                stage.recycle(needed);
            }
        }
        Ok(())
    }
}
