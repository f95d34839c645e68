// SPDX-License-Identifier: GPL-2.0

//! Decides what the janitor does next.

use super::absent::Absences;
use super::chores::Retry;
use super::enlist::CatalogCopier;
use super::rejoin::Lookout;
use super::restore::Restorer;
use super::{Pause, PERIOD};
use crate::branch::SECOND;
use crate::jobs::Crew;
use crate::set::{BranchId, BranchSet};
use crate::store::Version;
use crate::sys::{monotonic_nanos, Arc, Map};
use crate::volume::{Listed, NodeId, Volume};
use core::sync::atomic::Ordering::SeqCst;

/// A volume that keeps changing has its stages drained at least every so many rounds.
const ROUNDS_PER_DRAIN: u32 = 6;
/// Chores give way to other work after this long.
const CHORE_SLICE: u64 = 2 * SECOND;

/// The janitor's memory. Losing it loses no work.
#[derive(Default)]
pub struct Janitor {
    lookout: Lookout,
    catalog: CatalogCopier,
    restorer: Restorer,
    crew: Crew,
    next_round: u64,
    /// The catalog's version at the last round.
    seen: Version,
    rounds_since_drain: u32,
    has_tried_checkpoint: bool,
    has_chores_left: bool,
    may_shrink_catalog: bool,
    /// For the branches whose last batch of chores or frees has failed.
    pauses: Map<BranchId, Pause>,
    absences: Absences,
}

impl Janitor {
    /// Does some work, and says how many nanoseconds may pass before the next call. What fails is
    /// tried again later.
    pub fn step(&mut self, volume: &Arc<Volume>) -> u64 {
        let (now, is_asked) = (monotonic_nanos(), volume.upkeep.is_asked_to_look.load(SeqCst));
        volume.branches.review();
        let is_watching = self.lookout.step(volume, now, is_asked).unwrap_or(true);
        let _ = volume.drain_stages(|id| volume.stage_fill(id) >= 50);
        let is_round = now >= self.next_round;
        let is_due = |id| self.pauses.get(&id).is_none_or(|pause| pause.is_over(volume, now));
        let owing = (volume.upkeep.owing.get() & volume.branches.serving()).filter(is_due);
        if is_round {
            self.next_round = now + PERIOD;
            // Looking for chores reads the catalog, which would wake the disks of an idle volume.
            self.has_chores_left |= !self.round(volume) || !owing.is_empty();
        }
        if self.has_chores_left {
            self.has_chores_left = self.chores(volume, owing);
        }
        if self.may_shrink_catalog {
            self.may_shrink_catalog = volume.shrink_catalog_a_little() == Ok(true);
        }
        if is_asked {
            self.crew.wake();
        }
        let is_restoring = self.restorer.step(volume) == Ok(true);
        let next_step = match self.catalog.step(volume, now) {
            Ok(true) => Some(0),
            _ => self.crew.step(volume, monotonic_nanos()).unwrap_or(Some(SECOND)),
        };
        if is_asked {
            volume.upkeep.is_asked_to_look.store(false, SeqCst);
        }
        let others = [
            (self.has_chores_left || is_restoring || self.may_shrink_catalog).then_some(0),
            is_watching.then_some(SECOND),
            next_step,
        ];
        others.into_iter().flatten().fold(self.next_round.saturating_sub(now), u64::min)
    }

    /// Works on the branches' queues for a slice of time, and says whether there is more to do.
    fn chores(&mut self, volume: &Volume, owing: BranchSet) -> bool {
        let slice = || {
            let until = monotonic_nanos() + CHORE_SLICE;
            move || monotonic_nanos() < until
        };
        let present = volume.do_chores(owing, Retry::AfterPause, &slice());
        let (setbacks, now) = (volume.upkeep.setbacks.take(), monotonic_nanos());
        for branch in owing.iter() {
            let mut pause = self.pauses.remove(&branch).unwrap_or_default();
            if setbacks.contains(branch) {
                pause.start(volume, now);
            }
            if volume.upkeep.owing.get().contains(branch) {
                let _ = self.pauses.insert(branch, pause);
            }
        }
        // It has a slice of its own, to keep up while the other branches use all of theirs.
        let absent = self.absences.step(volume, &slice());
        present == Ok(false) || absent == Ok(false)
    }

    /// Says whether the catalog is as it was at the last round.
    fn round(&mut self, volume: &Volume) -> bool {
        let is_quiet = core::mem::replace(&mut self.seen, volume.store.latest()) == self.seen;
        self.rounds_since_drain += 1;
        if is_quiet || self.rounds_since_drain >= ROUNDS_PER_DRAIN {
            // Blocks that could not be drained wait for the next that are staged, or for a sync.
            let is_periodic = self.rounds_since_drain >= ROUNDS_PER_DRAIN && !is_quiet;
            let _ = volume
                .drain_stages(|id| is_periodic || volume.branches.get(id).stage.lock().is_fresh());
            self.rounds_since_drain = 0;
        }
        if is_quiet {
            // That frees their memory, and leaves a bad sector in the log nothing to take.
            if volume.store.has_changes_in_memory() && !self.has_tried_checkpoint {
                let _ = volume.store.checkpoint();
            }
            volume.close_lower_files();
        } else {
            // Deleting the last file that has lost blocks makes the volume well again.
            let _ = volume.next_listed(Listed::Lost, NodeId(0));
        }
        self.has_tried_checkpoint = is_quiet;
        if volume.store.is_stalled() {
            let _ = volume.store.checkpoint();
        }
        self.may_shrink_catalog |= is_quiet || volume.is_catalog_in_the_way();
        let _ = volume.save_jobs();
        let _ = volume.measure_space(if is_quiet {
            volume.local_branches()
        } else {
            volume.branches.online()
        });
        is_quiet
    }
}
