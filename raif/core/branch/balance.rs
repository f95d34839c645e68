// SPDX-License-Identifier: GPL-2.0

//! Shares reads out among branches by how long each takes.

use super::{Branches, SECOND};
use crate::set::{BranchId, BranchSet};
use core::num::NonZeroU64;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A read of this many bytes is expected to take twice as long as a tiny one.
const DOUBLING_BYTES: u64 = 512 << 10;
/// The weight of a branch that is as fast as the best.
const FULL_WEIGHT: u64 = 1 << 12;
/// A slow branch gets a read when it has had none for this many times as long as one takes, so that
/// noticing its recovery costs a reader about a fiftieth of its time.
const TRICKLE_RATIO: u64 = 50;
/// Reconstructing from parity beats waiting for a member that is this many times slower than every
/// other, and slower than [`WORTH_AVOIDING`].
const FAR_SLOWER: u64 = 8;
const WORTH_AVOIDING: u64 = SECOND / 200;

/// A decaying estimate of how long a branch's reads take. Updates race, which only loses a sample.
#[derive(Default)]
pub struct Delay {
    mean: AtomicU64,
    deviation: AtomicU64,
    /// The last two samples.
    recent: [AtomicU64; 2],
    last_chosen: AtomicU64,
    /// Grows with each read, more slowly the higher the weight. The lowest is chosen next.
    debt: AtomicU64,
}

impl Delay {
    /// Takes in a read of `bytes` that took `nanos`, not counting the time in the branch's queue.
    pub fn observe(&self, nanos: u64, bytes: u64) {
        let newest = (nanos.min(3600 * SECOND) * DOUBLING_BYTES
            / DOUBLING_BYTES.saturating_add(bytes))
        .max(1);
        let [last, before] = &self.recent;
        let last = last.swap(newest, Relaxed);
        let before = before.swap(last, Relaxed);
        // The median of three ignores one stall, such as a spin-up, and one hit in a cache.
        let sample =
            if last == 0 { newest } else { newest.clamp(last.min(before), last.max(before)) };
        let (mean, deviation) = (self.mean(), self.deviation());
        // A slow branch gets few reads, so a large change has to count at once.
        let next = match mean {
            0 => sample,
            _ if sample < mean / 4 || sample > mean * 4 => (mean + 3 * sample) / 4,
            _ => (7 * mean + sample) / 8,
        };
        self.mean.store(next, Relaxed);
        self.deviation.store((3 * deviation + next.abs_diff(newest)) / 4, Relaxed);
    }

    /// The mean in nanoseconds, or 0 before the first read.
    pub fn mean(&self) -> u64 {
        self.mean.load(Relaxed)
    }

    /// The mean deviation in nanoseconds.
    pub fn deviation(&self) -> u64 {
        self.deviation.load(Relaxed)
    }

    /// Whether it is time to try the branch with a read of `blocks`, whatever its weight. Says so to
    /// one caller.
    fn is_due(&self, blocks: u64, now: u64) -> bool {
        let bytes = blocks.min(1 << 8) * crate::layout::BLOCK_BYTES;
        let expected = self.mean() * (DOUBLING_BYTES + bytes) / DOUBLING_BYTES;
        let last = self.last_chosen.load(Relaxed);
        now.saturating_sub(last) > (expected * TRICKLE_RATIO).max(SECOND / 10)
            && self.last_chosen.compare_exchange(last, now, Relaxed, Relaxed).is_ok()
    }
}

/// Full for a wait within the noise around the `best`. Beyond it the weight falls with the fourth
/// power: with a plain inverse, a lone reader would spend half its time on the slow branch.
fn weight(wait: u64, best: u64, deviation: u64) -> NonZeroU64 {
    // A busy processor makes every branch's delay jumpy, which must not hide a gap of milliseconds.
    let spread = best + deviation.min(best);
    let noise = (best + spread.min(best / 4 + SECOND / 1000)).max(1);
    let ratio = (noise * 64 / wait.max(1)).min(64);
    NonZeroU64::new(ratio.pow(4) * FULL_WEIGHT / 64u64.pow(4)).unwrap_or(NonZeroU64::MIN)
}

impl Branches {
    /// Picks one of `candidates`, which all hold the same blocks, for a read of `blocks` blocks.
    pub fn choose(&self, candidates: BranchSet, blocks: u64, now: u64) -> Option<BranchId> {
        let delay = |id| &self.get(id).delay;
        let wait = |id| delay(id).mean() * (self.get(id).running().min(1024) as u64 + 1);
        let best = candidates.iter().min_by_key(|&id| wait(id))?;
        let (least, deviation) = (wait(best), delay(best).deviation());
        let weight = |id| weight(wait(id), least, deviation);
        let cost = |id| blocks.min(1 << 16) * FULL_WEIGHT / weight(id);
        let owed = |id| delay(id).debt.load(Relaxed);
        let is_slow = |id| self.get(id).is_idle() && weight(id).get() < FULL_WEIGHT;
        if let Some(due) =
            candidates.iter().find(|&id| is_slow(id) && delay(id).is_due(blocks, now))
        {
            return Some(due);
        }
        let chosen = candidates.iter().min_by_key(|&id| owed(id) + cost(id))?;
        // A branch saves up no claim to reads while it is absent, slow or not a candidate.
        let level = owed(chosen);
        for id in candidates.iter() {
            delay(id).debt.fetch_max((level + cost(chosen)).saturating_sub(2 * cost(id)), Relaxed);
        }
        delay(chosen).debt.store(level + cost(chosen), Relaxed);
        delay(chosen).last_chosen.store(now, Relaxed);
        Some(chosen)
    }

    /// The one of a parity layout's `members` that is so slow that reads should go round it.
    pub fn straggler(&self, members: BranchSet, blocks: u64, now: u64) -> Option<BranchId> {
        let delay = |id| &self.get(id).delay;
        let slowest = members.iter().max_by_key(|&id| delay(id).mean())?;
        let rest = (members - BranchSet::of(slowest)).iter().map(|id| delay(id).mean()).max()?;
        let is_far_slower =
            rest > 0 && delay(slowest).mean() > WORTH_AVOIDING.max(rest * FAR_SLOWER);
        (is_far_slower && !delay(slowest).is_due(blocks, now)).then_some(slowest)
    }
}
