// SPDX-License-Identifier: GPL-2.0

//! Operations cost what the outcome needs, however it came about.

use super::*;
use raif_core::format::items::DeferredOp;
use raif_core::store::Batch;

/// Gives the cost of the syncs after making a chain with a file at its end, renaming it, changing
/// every directory from the bottom up, and removing it.
fn life_of_a_chain(depth: usize) -> [Cost; 4] {
    let (bench, name) = (Bench::new(), "n".repeat(255));
    let mut nodes = chain(bench.open(""), &name, depth);
    let last = file(&nodes[depth], "last");
    let made = bench.sync();
    bench.assert_exact();
    bench.refuse_renames();
    rename(&nodes[1], (&bench.root, &name), (&bench.root, "renamed"));
    let renamed = bench.sync();
    bench.assert_exact();
    nodes.iter().rev().for_each(|node| node.change(|attributes| attributes.gid = 7).unwrap());
    let changed = bench.sync();
    remove(&nodes[depth], "last", last);
    for above in (0..depth).rev() {
        let node = nodes.pop().unwrap();
        remove(&nodes[above], if above == 0 { "renamed" } else { &name }, node);
    }
    let removed = bench.sync();
    bench.assert_exact();
    [made, renamed, changed, removed]
}

#[test]
fn a_deep_chain_costs_in_proportion_to_its_depth() {
    let (short, long) = (life_of_a_chain(1500), life_of_a_chain(6000));
    println!("{short:?}\n{long:?}");
    for (short, long) in short.into_iter().zip(long) {
        assert!(long.lookups < 6 * short.lookups, "{short:?} against {long:?}");
        assert!(long.bytes < 6 * short.bytes, "{short:?} against {long:?}");
        assert!(long.bytes / 6000 < DISKS as u64 * 2048, "{long:?}");
    }
}

fn directory_of_files(files: usize) -> (Bench, Node) {
    let bench = Bench::new();
    let moved = directory(&bench.root, "0");
    fill(&moved, files);
    bench.sync();
    (bench, moved)
}

#[test]
fn many_renames_of_a_directory_cost_no_more_than_one() {
    let cost = |renames: usize, names: usize| {
        let (bench, moved) = directory_of_files(100);
        for step in 0..renames {
            let [from, to] = [step, step + 1].map(|step| (step % names).to_string());
            rename(&moved, (&bench.root, &from), (&bench.root, &to));
            if step % 100 == 0 {
                bench.volume.commit().unwrap();
            }
        }
        assert!(bench.entries(Table::Chores, 0) <= 2, "the operations pile up");
        let cost = bench.sync();
        bench.assert_exact();
        cost.lookups
    };
    let once = cost(1, 2);
    for names in [2, usize::MAX] {
        assert!(cost(5001, names) <= once + once / 10, "with {names} names");
    }
}

#[test]
fn names_that_come_and_go_leave_no_chores() {
    let (bench, parent) = directory_of_files(1);
    let linked = bench.open("0/0");
    for name in (1..3000).map(|number| number.to_string()) {
        remove(&parent, &name, directory(&parent, &name));
        parent.link(name.as_bytes(), &linked, sys::wall_time()).unwrap();
        remove(&parent, &name, bench.open("0/0"));
    }
    assert_eq!(bench.entries(Table::Chores, 0), 0);
    bench.sync();
    bench.assert_exact();
}

#[test]
fn renames_of_nested_directories_cost_one_walk() {
    const DEPTH: usize = 40;
    let cost = |levels: &[usize], is_upside_down: bool| {
        let bench = Bench::new();
        let mut nodes: Vec<_> = (0..DEPTH)
            .map(|number| directory(&bench.root, &number.to_string()))
            .enumerate()
            .collect();
        if is_upside_down {
            nodes.reverse();
        }
        let parent = |level: usize| level.checked_sub(1).map_or(&bench.root, |up| &nodes[up].1);
        for (level, (number, node)) in nodes.iter().enumerate() {
            rename(node, (&bench.root, &number.to_string()), (parent(level), "old"));
        }
        // More than one plan holds.
        fill(&nodes[DEPTH - 1].1, 1200);
        bench.refuse_renames();
        bench.sync();
        for &level in levels {
            rename(&nodes[level].1, (parent(level), "old"), (parent(level), "new"));
        }
        let cost = bench.sync();
        bench.assert_exact();
        cost.lookups
    };
    let (once, mut levels) = (cost(&[0], false), Vec::from_iter(0..DEPTH));
    for is_upside_down in [false, true] {
        levels.reverse();
        assert!(cost(&levels, is_upside_down) < once + once / 4);
    }
}

/// The first release gave each rename its own operations, and cut one into parts under its ticket.
#[test]
fn the_chores_of_the_first_release_are_done_and_merged() {
    let cost = |repeats: u64| {
        let (bench, moved) = directory_of_files(100);
        rename(&moved, (&bench.root, "0"), (&bench.root, "1"));
        let mut batch = Batch::new();
        for branch in (0..DISKS).map(|bay| BranchId::new(bay as u8).unwrap()) {
            let store = &bench.volume.store;
            let first = store.first_key(Table::Chores.all_on(branch)).unwrap().unwrap();
            store.delete_range(Table::Chores.all_on(branch)).unwrap();
            for part in 0..2 * repeats {
                let name = [b"0", b"1"][part as usize % 2];
                let op = DeferredOp::Show { directory: NodeId::ROOT, name, deep: true };
                let key = Table::Chores.key(first.id, first.id + part).on(branch);
                batch.put(key, op.encode().unwrap()).unwrap();
            }
        }
        bench.volume.store.apply(batch).unwrap();
        bench.volume.commit().unwrap();
        drop(moved);
        let bench = bench.after_power_cut(1);
        let cost = bench.sync();
        bench.assert_exact();
        cost.lookups
    };
    let (once, often) = (cost(1), cost(400));
    // The old name is looked for each time, but the files only once.
    assert!(often < once + 400 * DISKS as u64 * 4, "{once} against {often}");
}

#[test]
fn a_file_with_many_names_is_shown_a_batch_at_a_time() {
    let cost = |names: usize| {
        let (bench, parent) = directory_of_files(1);
        let linked = bench.open("0/0");
        for number in 0..names {
            parent.link(format!("{number:0255}").as_bytes(), &linked, sys::wall_time()).unwrap();
        }
        bench.sync();
        bench.volume.store.checkpoint().unwrap();
        // It gets a new body, which every name has to show.
        linked.set_size(0).unwrap();
        Known(linked, Bytes { size: BLOCK, ..Bytes::default() }).write(0..1, 2);
        let cost = bench.sync();
        bench.assert_exact();
        cost
    };
    let (few, many) = (cost(2500), cost(10_000));
    assert!(many.lookups < 5 * few.lookups && many.bytes < 2 * few.bytes, "{few:?}, {many:?}");
}

/// The job that looks for files under another rule goes by node, so this order is its worst.
#[test]
fn renames_of_nested_directories_have_each_file_judged_once() {
    const DEPTH: usize = 30;
    const FILES: usize = 100;
    let mut bench = Bench::new();
    let files: Vec<_> = (0..FILES).map(|number| file(&bench.root, &number.to_string())).collect();
    let nodes: Vec<_> =
        (0..DEPTH).map(|level| directory(&bench.root, &format!("d{level}"))).collect();
    for (name, file) in files.iter().enumerate().map(|(number, file)| (number.to_string(), file)) {
        rename(file, (&bench.root, &name), (&nodes[0], &name));
    }
    bench.wait(3);
    // Each rename brings the files under a pin, or leaves a directory that is listed.
    nodes[1..].iter().for_each(|node| bench.volume.pin(node.id(), Some(b"owned")).unwrap());
    for level in 1..DEPTH {
        rename(&nodes[level - 1], (&bench.root, &format!("d{}", level - 1)), (&nodes[level], "d"));
    }
    let mut listed = 0;
    for _ in 0..20 * DEPTH {
        sys::advance_clock(bench.worker.step(&bench.volume));
        let keys = bench.volume.store.keys(Table::Moves.all(), usize::MAX).unwrap();
        listed += usize::from(keys.iter().any(|key| key.id == files[0].id().0));
    }
    assert_eq!(bench.volume.store.first_key(Table::Moves.all()), Ok(None));
    // A step counts the work, and the next does it.
    assert!((1..=2).contains(&listed), "a file was listed after {listed} steps");
}
