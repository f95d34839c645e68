// SPDX-License-Identifier: GPL-2.0

//! Decides what the janitor does next.

use super::catch_up::{BlockCopier, CatalogCopier};
use super::rejoin::Lookout;
use super::PERIOD;
use crate::branch::SECOND;
use crate::store::Version;
use crate::sys::monotonic_nanos;
use crate::volume::Volume;

/// A volume that keeps changing has its stages drained at least every so many rounds.
const ROUNDS_PER_DRAIN: u32 = 6;
/// Chores give way to other work after this long.
const CHORE_SLICE: u64 = 2 * SECOND;

/// The janitor's memory. Losing it loses no work.
#[derive(Default)]
pub struct Janitor {
    lookout: Lookout,
    catalog: CatalogCopier,
    blocks: BlockCopier,
    next_round: u64,
    /// The catalog's version at the last round.
    seen: Version,
    rounds_since_drain: u32,
    has_chores_left: bool,
}

impl Janitor {
    /// Does some work, and says how many nanoseconds may pass before the next call. What fails is
    /// tried again later.
    pub fn step(&mut self, volume: &Volume) -> u64 {
        let now = monotonic_nanos();
        let is_watching = self.lookout.step(volume, now).unwrap_or(true);
        let _ = volume.drain_stages(|id| volume.stage_fill(id) >= 50);
        let is_round = now >= self.next_round;
        if is_round {
            self.next_round = now + PERIOD;
            self.round(volume);
        }
        if is_round || self.has_chores_left {
            let until = monotonic_nanos() + CHORE_SLICE;
            let owing = volume.upkeep.owing.get() & volume.branches.online();
            self.has_chores_left =
                volume.do_chores(owing, &|| monotonic_nanos() < until) == Ok(false);
        }
        let is_copying =
            self.catalog.step(volume, now) == Ok(true) || self.blocks.step(volume, now) == Ok(true);
        match (is_copying || self.has_chores_left, is_watching) {
            (true, _) => 0,
            (false, true) => SECOND,
            (false, false) => self.next_round.saturating_sub(now),
        }
    }

    fn round(&mut self, volume: &Volume) {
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
            volume.close_lower_files();
        }
        let _ = volume.measure_space(if is_quiet {
            volume.local_branches()
        } else {
            volume.branches.online()
        });
    }
}
