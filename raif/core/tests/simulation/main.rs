// SPDX-License-Identifier: GPL-2.0

//! Runs the module's own commit and recovery code on simulated disks, through power cuts, failing
//! branches and failed allocations, and checks the promises after each.
//!
//! `RAIF_SEEDS=FIRST..END` picks the schedules. A single seed, as in `RAIF_SEEDS=7`, is traced.

mod admin;
mod client;
mod disk;
mod ending;
mod fixture;
mod machine;
mod moments;
mod oracle;
mod scenarios;
mod schedule;
mod setup;
mod votes;
mod workload;

use schedule::{Run, Tally};
use std::ops::Range;

const FIXED_SEEDS: Range<u64> = 0..1500;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RAIF_SEEDS") else { return FIXED_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("RAIF_SEEDS is a number, or FIRST..END");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

/// Rare schedules: a freed spare that kept its view, and pieces that a crash left without a file.
#[test]
fn nothing_is_left_over_on_a_spare_or_after_reserving() {
    for seed in [4408, 9492, 14141, 17630, 21665] {
        Run::play(seed, false);
    }
}

/// Rare schedules: a new disk whose first label was torn, or which the others never recorded.
#[test]
fn an_interrupted_replace_can_be_repeated() {
    for seed in [28474, 47967, 53411, 89832, 90921] {
        Run::play(seed, false);
    }
}

#[test]
fn the_promises_hold_through_every_schedule() {
    let (seeds, mut total, mut failed) = (seeds(), Tally::default(), Vec::new());
    let is_traced = seeds.end - seeds.start == 1;
    if is_traced {
        raif_core::sys::set_logger(|_, line| println!("  log: {line}"));
    }
    for seed in seeds.clone() {
        match std::panic::catch_unwind(|| Run::play(seed, is_traced)) {
            Ok(tally) => {
                total.power_cuts += tally.power_cuts;
                total.cuts_during_recovery += tally.cuts_during_recovery;
                total.lost_branches += tally.lost_branches;
                total.commands += tally.commands;
                total.failed_allocations += tally.failed_allocations;
            }
            Err(_) => failed.push(seed),
        }
        if failed.len() == 3 {
            break;
        }
    }
    assert!(failed.is_empty(), "these seeds broke a promise: {failed:?}");
    println!("seeds {seeds:?}: {total:?}");
}
