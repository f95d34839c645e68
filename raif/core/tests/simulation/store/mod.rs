// SPDX-License-Identifier: GPL-2.0

//! The store alone, with no volume, against a plain map: through power cuts, lost name branches
//! and failed allocations. `RAIF_STORE_SEEDS=FIRST..END` picks the trials.

mod model;
mod mounted;
mod trial;

use std::collections::BTreeMap;
use std::ops::Range;
use trial::Trial;

const FIXED_SEEDS: Range<u64> = 0..300;

/// What the trials must meet between them, or they would prove less than they seem to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Put,
    Insert,
    Delete,
    LargestValue,
    RangeDeleteInSteps,
    Get,
    Scan,
    Commit,
    Checkpoint,
    TreeFileShrank,
    PagesDropped,
    SmallBudgetForcedCheckpoint,
    BatchLackedMemory,
    CheckpointLackedMemory,
    BranchLost,
    MountWithoutBranch,
    CatchUp,
    CatchUpInSlices,
    CleanStop,
    CutInCommit,
    CutInCheckpoint,
    CutInShrinking,
    CutInCatchUp,
    CutInRecovery,
    CrashUndidBatch,
    CrashKeptUnacknowledgedBatch,
    ThreeLevels,
}

const EVENTS: usize = Event::ThreeLevels as usize + 1;

#[test]
fn the_store_is_a_map_that_a_crash_takes_back_no_further_than_its_last_commit() {
    let (seeds, mut met) = (crate::seeds_from("RAIF_STORE_SEEDS", FIXED_SEEDS), BTreeMap::new());
    for seed in seeds.clone() {
        let events = std::panic::catch_unwind(|| Trial::play(seed));
        for event in events.unwrap_or_else(|_| panic!("seed {seed} failed")) {
            *met.entry(event).or_insert(0) += 1;
        }
    }
    println!("{met:?}");
    if seeds.count() >= FIXED_SEEDS.count() {
        assert_eq!(met.len(), EVENTS, "only these were met: {met:?}");
    }
}
