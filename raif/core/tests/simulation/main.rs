// SPDX-License-Identifier: GPL-2.0

//! Runs the module's own commit and recovery code on simulated disks, through power cuts, failing
//! branches and failed allocations, and checks the promises after each.
//!
//! `RAIF_SEEDS=FIRST..END` picks the schedules. A single seed, as in `RAIF_SEEDS=7`, is traced.

mod accesses;
mod admin;
mod anatomy;
mod client;
mod crowding;
mod deferred;
mod disk;
mod ending;
mod famine;
mod fixture;
mod frontend;
mod full_catalog;
mod gaps;
mod inodes;
mod machine;
mod meter;
mod moments;
mod oracle;
mod pages;
mod raiftabs;
mod rare;
mod replacing;
mod replicas;
mod rescues;
mod rig;
mod scars;
mod scenarios;
mod schedule;
mod sectors;
mod seeking;
mod setup;
mod size;
mod store;
mod strays;
mod swaps;
mod truth;
mod upgrades;
mod votes;
mod wear;
mod workload;

use schedule::{Run, Tally};
use std::ops::Range;
use wear::Wear;

const FIXED_SEEDS: Range<u64> = 0..1500;
/// So many schedules meet every kind of fault.
const ENOUGH_SEEDS: u64 = 300;

fn seeds() -> Range<u64> {
    seeds_from("RAIF_SEEDS", FIXED_SEEDS)
}

fn seeds_from(variable: &str, fixed: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var(variable) else { return fixed };
    let number = |text: &str| text.parse::<u64>().expect("seeds are a number, or FIRST..END");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

#[test]
fn the_promises_hold_through_every_schedule() {
    let (seeds, mut total, mut failed) = (seeds(), Tally::default(), Vec::new());
    let is_traced = seeds.end - seeds.start == 1;
    if is_traced {
        raif_core::sys::set_logger(|_, line| println!("  log: {line}"));
    }
    for seed in seeds.clone() {
        match std::panic::catch_unwind(|| {
            let mut run = Run::new(seed, Wear::of_seed(seed, true), is_traced);
            run.allow_swaps(seed);
            run.play()
        }) {
            Ok(tally) => {
                total.power_cuts += tally.power_cuts;
                total.cuts_during_recovery += tally.cuts_during_recovery;
                total.lost_branches += tally.lost_branches;
                total.commands += tally.commands;
                total.strikes.add(tally.strikes);
                total.swaps.add(tally.swaps);
                total.converted_files += tally.converted_files;
                total.crowded.add(tally.crowded);
                total.famines += tally.famines;
                total.writes_in_famine += tally.writes_in_famine;
                total.writes_without_inode += tally.writes_without_inode;
                total.refused_inodes += tally.refused_inodes;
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
    if seeds.end - seeds.start >= ENOUGH_SEEDS {
        assert!(total.strikes.has_every_kind(), "a kind of partial fault never struck");
        assert!(total.crowded.has_every_kind(), "a way to leave a full disk was never taken");
        assert!(total.swaps.has_every_kind(), "a way of changing disks was never tried");
        assert!(total.converted_files > 0, "no checksum was converted");
        let Tally { writes_in_famine, writes_without_inode, refused_inodes, .. } = total;
        assert!(
            writes_in_famine.min(writes_without_inode).min(refused_inodes) > 0,
            "no disk ran out of inodes"
        );
    }
}
