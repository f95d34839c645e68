// SPDX-License-Identifier: GPL-2.0

//! Operations that take many turns, with renames, power cuts and full disks in between.

use super::*;
use crate::anatomy::{self, Spoiled};
use crate::machine::Fault;
use crate::meter::slow_down_lookups;
use fastrand::Rng;
use raif_core::branch::SECOND;
use raif_core::format::key::Key;
use raif_core::format::page::{Pointer, PAGE_SIZE};

/// Has more names than a plan holds, in the directories `top0/0` and so on.
fn wide_tree() -> (Bench, Node) {
    let bench = Bench::new();
    bench.refuse_renames();
    bench.with_disk(1, |disk| disk.can_hold = false);
    let top = directory(&bench.root, "top0");
    (0..30).for_each(|number| fill(&directory(&top, &number.to_string()), 50));
    bench.sync();
    (bench, top)
}

#[test]
fn a_slow_disk_gets_its_work_in_turns_that_take_no_room_in_the_catalog() {
    let (mut bench, top) = wide_tree();
    rename(&top, (&bench.root, "top0"), (&bench.root, "top1"));
    bench.volume.set_tuning(true, 2);
    slow_down_lookups(SECOND / 200);
    let mut turns = 0;
    while (0..DISKS).any(|bay| bench.entries(Table::Chores, bay) > 0) {
        let before = sys::monotonic_nanos();
        let rest = bench.worker.step(&bench.volume);
        // The disks of the simulation work one after the other.
        assert!(sys::monotonic_nanos() - before < (2 + 2 * DISKS as u64) * SECOND);
        assert!(bench.entries(Table::Chores, 0) <= 2);
        sys::advance_clock(rest);
        turns += 1;
        assert!(turns < 1000, "the operations do not end");
    }
    assert!(turns > 10);
    bench.assert_exact();
}

#[test]
fn a_walk_that_is_overtaken_or_cut_short_ends_in_the_right_view() {
    let (mut bench, _) = wide_tree();
    let (mut rng, mut top) = (Rng::with_seed(1), 0);
    for round in 0..12 {
        slow_down_lookups(SECOND / 1000);
        for step in 0..12 {
            let name = format!("top{top}");
            let parent = bench.open(&name);
            let [one, other] = [(); 2].map(|()| rng.u32(..30).to_string());
            let open = |below: &str| bench.open(&format!("{name}/{below}"));
            if step == 0 || rng.u32(..8) == 0 {
                top = (top + 1) % 3;
                rename(&parent, (&bench.root, &name), (&bench.root, &format!("top{top}")));
            } else if one != other {
                exchange((&parent, &one, &open(&one)), (&parent, &other, &open(&other)));
            }
            let rest = bench.worker.step(&bench.volume);
            sys::advance_clock(rest);
        }
        slow_down_lookups(0);
        if round % 2 == 1 {
            bench.volume.commit().unwrap();
            bench.machine.lock().pending = Some((Fault::PowerCut, rng.u32(..3000)));
            let _ = bench.volume.sync();
            bench = bench.after_power_cut(round);
        }
        bench.sync();
        bench.assert_exact();
    }
}

#[test]
fn a_full_disk_keeps_one_chore_for_a_renamed_tree() {
    let (bench, top) = wide_tree();
    rename(&top, (&bench.root, "top0"), (&bench.root, "top1"));
    let bay = DISKS - 1;
    bench.with_disk(bay, |disk| disk.inode_limit = Some(0));
    bench.sync();
    assert!((1..=2).contains(&bench.entries(Table::Chores, bay)));
    assert!(!bench.shows(bay, "top0") && bench.shows(0, "top1/0/0"));
    bench.with_disk(bay, |disk| disk.inode_limit = None);
    bench.sync();
    bench.assert_exact();
}

/// One has more entries than a plan expects at once, and the other more than a listing holds.
#[test]
fn huge_directories_can_change_places() {
    let bench = Bench::new();
    let [huge, large] = ["huge", "large"].map(|name| directory(&bench.root, name));
    let linked = file(&bench.root, "linked");
    fill(&huge, 200);
    (0..270_000).for_each(|number| drop(create(&huge, &format!("p{number}"), mode::SPECIAL[0])));
    for name in (0..5000).map(|number| format!("l{number}")) {
        large.link(name.as_bytes(), &linked, sys::wall_time()).unwrap();
    }
    bench.sync();
    bench.refuse_renames();
    exchange((&bench.root, "huge", &huge), (&bench.root, "large", &large));
    bench.sync();
    rename(&large, (&bench.root, "huge"), (&bench.root, "renamed"));
    bench.sync();
    bench.assert_exact();
}

#[test]
fn a_lost_page_of_entries_costs_the_view_only_its_own_names() {
    const NAMES: usize = 600;
    let bench = Bench::new();
    bench.refuse_renames();
    let (moved, linked) = (directory(&bench.root, "old"), file(&bench.root, "linked"));
    for name in (0..NAMES).map(|number| format!("{number:0255}")) {
        moved.link(name.as_bytes(), &linked, sys::wall_time()).unwrap();
    }
    bench.sync();
    bench.volume.store.checkpoint().unwrap();
    let is_leaf_of_moved = |(first, page): &(Key, Pointer)| {
        page.height == 0 && (first.table, first.id) == (Table::Entries as u8, moved.id().0)
    };
    let (_, page) = anatomy::pages(&bench.machine, 0).into_iter().find(is_leaf_of_moved).unwrap();
    (0..DISKS).for_each(|bay| drop(Spoiled::new(&bench.machine, bay, page)));
    bench.volume.shrink(usize::MAX);
    let shown = |path: &[u8]| bench.with_disk(0, |disk| disk.walk(path).len());

    // Where the directory stays, so do the names that fsck could bring back from there.
    rename(&moved, (&bench.root, "old"), (&bench.root, "new"));
    rename(&moved, (&bench.root, "new"), (&bench.root, "old"));
    bench.sync();
    assert_eq!((shown(b"old"), bench.volume.store.lost_pages()), (NAMES, 1));

    rename(&moved, (&bench.root, "old"), (&bench.root, "new"));
    bench.sync();
    assert!((NAMES - PAGE_SIZE / 255..NAMES).contains(&shown(b"new")), "{}", shown(b"new"));
}
