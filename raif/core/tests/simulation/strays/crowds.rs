// SPDX-License-Identifier: GPL-2.0

//! Very many strays in one directory.

use super::Site;
use crate::meter::{cost_of, slow_down_lookups};
use raif_core::branch::SECOND;
use raif_core::format::key::Table;
use raif_core::format::record::mode;
use raif_core::lower::Kind;
use raif_core::sys;
use raif_core::volume::BackgroundWorker;

/// The directory `old` has been renamed, and perhaps `is_replaced`. Its view has yet to follow.
fn with_a_crowd(strays: usize, is_replaced: bool) -> Site {
    let site = Site::new();
    site.make("old", mode::DIRECTORY);
    site.make("old/inner", mode::DIRECTORY);
    for path in ["old/0", "old/5", "old/z", "old/inner/0", "old/inner/z"] {
        site.make(path, mode::FILE);
    }
    site.sync();
    site.disk(0, |disk| {
        for number in 0..strays {
            let path = format!("old/{}{number}.stray", ["", "inner/"][number % 2]);
            disk.create(path.as_bytes(), Kind::File, b"").unwrap();
        }
    });
    site.rename_by_walk("old", "new");
    if is_replaced {
        site.make("old", mode::DIRECTORY);
    }
    site
}

fn assert_only_strays_stay(site: &Site, strays: usize) {
    let left = Vec::from_iter(site.tree(0).into_keys().filter(|path| path.starts_with("old/")));
    assert_eq!(left.iter().filter(|path| path.ends_with(".stray")).count(), strays);
    assert_eq!(left.len(), strays + 1);
}

#[test]
fn going_past_them_costs_in_proportion_to_their_number() {
    for is_replaced in [false, true] {
        let [few, many] = [40_000, 160_000].map(|strays| {
            let site = with_a_crowd(strays, is_replaced);
            let cost = cost_of(|| site.sync());
            assert_only_strays_stay(&site, strays);
            cost
        });
        assert!(many.listed < 6 * few.listed, "{few:?} against {many:?}");
        assert!(many.lookups < 5 * few.lookups, "{few:?} against {many:?}");
    }
}

#[test]
fn a_slow_disk_goes_past_them_in_turns() {
    const STRAYS: usize = 10_000;
    for (is_replaced, can_hold) in [(false, false), (false, true), (true, false), (true, true)] {
        let (site, mut worker) = (with_a_crowd(STRAYS, is_replaced), BackgroundWorker::default());
        site.disk(0, |disk| disk.can_hold = can_hold);
        site.volume.set_tuning(true, 2);
        slow_down_lookups(SECOND / 200);
        let cost = cost_of(|| {
            let mut turns = 0;
            while site.volume.store.first_key(Table::Chores.all()).unwrap().is_some() {
                let before = sys::monotonic_nanos();
                let rest = worker.step(&site.volume);
                let seconds = (sys::monotonic_nanos() - before) / SECOND;
                assert!(seconds < 8, "a turn took {seconds} seconds");
                sys::advance_clock(rest);
                turns += 1;
                assert!(turns < 2000, "the operations do not end");
            }
        });
        slow_down_lookups(0);
        assert!(cost.lookups < 5 * STRAYS as u64, "{cost:?}");
        assert_only_strays_stay(&site, STRAYS);
    }
}
