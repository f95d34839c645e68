// SPDX-License-Identifier: GPL-2.0

//! Decides what the background worker does next.

use super::{Volume, PERIOD};
use crate::branch::SECOND;
use crate::catalog::List;
use crate::error::Result;
use crate::jobs::{CatalogCopier, JobRunner, Restorer};
use crate::members::{Backoff, Scanner};
use crate::set::{BranchId, BranchSet};
use crate::store::Version;
use crate::sys::{monotonic_nanos, Arc, Map};
use crate::view::{Absences, Retry};
use core::sync::atomic::Ordering::SeqCst;

/// A volume that keeps changing is destaged at least every so many rounds.
const ROUNDS_PER_DESTAGE: u32 = 6;
/// Operations give way to other work after this long.
const OPS_SLICE: u64 = 2 * SECOND;
/// The least time between two attempts to store the raiftabs on a branch that refuses them.
const RAIFTAB_PAUSE: u64 = 30 * SECOND;

/// The background worker's memory. Losing it loses no work.
#[derive(Default)]
pub struct BackgroundWorker {
    scanner: Scanner,
    catalog: CatalogCopier,
    restorer: Restorer,
    runner: JobRunner,
    next_round: u64,
    /// The counts of the catalog's changes and of programs' writes, at the last round.
    seen: (u64, u64),
    rounds_since_destage: u32,
    has_tried_checkpoint: bool,
    has_ops_left: bool,
    ops_due_since: Option<u64>,
    may_shrink_catalog: bool,
    is_short_of_space: bool,
    /// For the branches whose last batch of operations or frees has failed.
    pauses: Map<BranchId, Backoff>,
    absences: Absences,
    /// When it was, and the catalog's version then.
    last_raiftab_attempt: (u64, Version),
}

impl BackgroundWorker {
    /// Does some work, and says how many nanoseconds may pass before the next call. What fails is
    /// tried again later.
    pub fn step(&mut self, volume: &Arc<Volume>) -> u64 {
        match volume.branches.halt().is_set() {
            true => PERIOD,
            false => volume.watched(|| self.work(volume)),
        }
    }

    fn work(&mut self, volume: &Volume) -> u64 {
        let (now, is_asked) = (monotonic_nanos(), volume.is_asked_to_scan.load(SeqCst));
        volume.branches.review();
        let is_watching = self.scan(volume, now, is_asked).unwrap_or(true);
        let is_round = now >= self.next_round;
        let is_due =
            |id| self.pauses.get(&id).is_none_or(|pause| pause.is_over(&volume.branches, now));
        let owing = (volume.catalog.owing.get() & volume.branches.serving()).filter(is_due);
        if is_round {
            self.next_round = now + PERIOD;
            // Looking for operations reads the catalog, which would wake the disks of an idle volume.
            self.has_ops_left |= !self.round(volume) || !owing.is_empty();
        }
        let next_destage = volume.files.destage_in_lulls().unwrap_or_default();
        // The views' seeks would slow a program down that is going through names, and one batch
        // after it costs less than several. But they wait for no more than a period.
        let since = *self.ops_due_since.get_or_insert(now);
        let ops_wait =
            volume.catalog.time_until_lull(now).min((since + PERIOD).saturating_sub(now));
        if self.has_ops_left && ops_wait == 0 {
            self.has_ops_left = self.carry_out_ops(volume, owing);
        }
        self.ops_due_since.take_if(|_| !self.has_ops_left);
        if self.may_shrink_catalog {
            self.may_shrink_catalog = volume.space.shrink_catalog_a_little() == Ok(true);
        }
        self.store_raiftabs(volume, now);
        if is_asked {
            self.runner.wake();
        }
        let is_restoring = self.restorer.step(&volume.jobs) == Ok(true);
        let next_step = match self.catalog.step(&volume.jobs, now) {
            Ok(true) => Some(0),
            _ => self.runner.step(&volume.jobs, monotonic_nanos()).unwrap_or(Some(SECOND)),
        };
        if is_asked {
            volume.is_asked_to_scan.store(false, SeqCst);
        }
        let others = [
            self.has_ops_left.then_some(ops_wait),
            (is_restoring || self.may_shrink_catalog).then_some(0),
            is_watching.then_some(SECOND),
            next_destage,
            next_step,
            volume.jobs.assess_some().unwrap_or(Some(SECOND)),
        ];
        others.into_iter().flatten().fold(self.next_round.saturating_sub(now), u64::min)
    }

    /// Looks for the branches that are missing, and says whether any were.
    fn scan(&mut self, volume: &Volume, now: u64, all: bool) -> Result<bool> {
        let (members, lacks_blocks) = (&volume.members, volume.catalog.lacks_blocks());
        let seeks_retired = lacks_blocks && !members.membership.disks().paths.is_empty();
        if (members.all() - volume.branches.online()).is_empty() && !seeks_retired {
            return Ok(false);
        }
        let _command = volume.jobs.lock_command();
        let scanned = self.scanner.step(members, now, all, lacks_blocks);
        scanned.and(volume.space.take_in_rejoined()).map(|()| true)
    }

    /// Gives the stored raiftabs to a branch that is new or back. One that has refused them gets
    /// another try now and then, but only while the volume is in use anyway.
    fn store_raiftabs(&mut self, volume: &Volume, now: u64) {
        let (mut due, version) = (volume.members.lacking_raiftabs(), volume.store.latest());
        if due.is_empty() {
            return;
        }
        let (last_time, last_version) = self.last_raiftab_attempt;
        if now < last_time + RAIFTAB_PAUSE || version == last_version {
            due = due - volume.members.refusing_raiftabs();
        }
        if !due.is_empty() {
            let _command = volume.jobs.lock_command();
            volume.members.store_raiftabs(due);
            self.last_raiftab_attempt = (now, version);
        }
    }

    /// Works on the branches' queues for a slice of time, and says whether there is more to do.
    fn carry_out_ops(&mut self, volume: &Volume, owing: BranchSet) -> bool {
        let slice = || {
            let until = monotonic_nanos() + OPS_SLICE;
            move || monotonic_nanos() < until
        };
        let present = volume.views.work(owing, Retry::AfterPause, &slice());
        let (setbacks, now) = (volume.views.take_setbacks(), monotonic_nanos());
        for branch in owing.iter() {
            let mut pause = self.pauses.remove(&branch).unwrap_or_default();
            if setbacks.contains(branch) {
                pause.start(&volume.branches, now);
            }
            if volume.catalog.owing.get().contains(branch) {
                let _ = self.pauses.insert(branch, pause);
            }
        }
        // It has a slice of its own, to keep up while the other branches use all of theirs.
        let absent = self.absences.step(&volume.views, &slice());
        present == Ok(false) || absent == Ok(false)
    }

    /// Says whether nothing has been changed since the last round.
    fn round(&mut self, volume: &Volume) -> bool {
        // A stream can go on for a whole round without a change to the catalog.
        let counts = (volume.store.claim().added(), volume.files.writes());
        let is_quiet =
            core::mem::replace(&mut self.seen, counts) == counts && !volume.jobs.has_unsaved();
        volume.files.age_prefetched();
        let seeking = volume.branches.seeking(volume.members.membership.current());
        self.rounds_since_destage += 1;
        if is_quiet || self.rounds_since_destage >= ROUNDS_PER_DESTAGE {
            // Blocks that could not be destaged wait for the next that are staged, or for a sync.
            let is_periodic = self.rounds_since_destage >= ROUNDS_PER_DESTAGE && !is_quiet;
            let _ = volume.files.begin_destage(&|id| {
                is_periodic || volume.branches.get(id).stage.lock().is_fresh()
            });
            self.rounds_since_destage = 0;
        }
        if is_quiet {
            // That frees their memory, and leaves a bad sector in the log nothing to take.
            if volume.store.has_changes_in_memory() && !self.has_tried_checkpoint {
                let _ = volume.store.checkpoint();
                // Else the lower journals would come back for the files' times a little later.
                let _ = volume.branches.flush(seeking);
            }
            volume.branches.close_files();
        } else {
            // Deleting the last file that has lost blocks makes the volume well again.
            let had_lost_files = volume.catalog.has_any(List::Lost);
            let _ = volume.catalog.recheck(List::Lost);
            if had_lost_files && !volume.catalog.has_any(List::Lost) {
                self.runner.wake();
            }
        }
        self.has_tried_checkpoint = is_quiet;
        if volume.store.is_stalled() {
            let _ = volume.store.checkpoint();
        }
        self.may_shrink_catalog |= is_quiet || volume.space.is_catalog_in_the_way();
        // Where the name branches seek, each commit breaks off a job's streams.
        if seeking.is_empty() || self.rounds_since_destage == 0 {
            let _ = volume.jobs.save();
        }
        let _ = volume.space.measure(if is_quiet {
            volume.branches.local()
        } else {
            volume.branches.online()
        });
        self.is_short_of_space = volume.watch_space(self.is_short_of_space);
        is_quiet
    }
}
