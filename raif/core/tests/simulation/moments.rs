// SPDX-License-Identifier: GPL-2.0

//! Dangerous moments that random schedules are unlikely to hit. The power goes at each step in turn.

use crate::client;
use crate::disk::BLOCK;
use crate::fixture::{mount, new_volume, run_janitor, Known, SPARE};
use crate::machine::{Fault, Shared};
use crate::oracle::{Bytes, Reading};
use fastrand::Rng;
use raif_core::format::paths;
use raif_core::format::record::mode;
use raif_core::sys;
use raif_core::volume::{NewNode, Node, Options, Volume};
use std::sync::Arc;

/// Lets `prepare` bring a volume to the moment, cuts the power within `act`, and mounts it again
/// for `check`.
fn cut_at_each_step<T>(
    disks: usize,
    prepare: impl Fn(&Shared, &Arc<Volume>) -> T,
    act: impl Fn(&Arc<Volume>),
    check: impl Fn(&Shared, &Arc<Volume>, T),
) {
    let mut rng = Rng::with_seed(1);
    for steps in 0.. {
        println!("a cut after {steps} steps");
        let machine = Shared::new(disks);
        let volume = new_volume(&machine);
        let expected = prepare(&machine, &volume);
        machine.lock().pending = Some((Fault::PowerCut, steps));
        act(&volume);
        let was_cut_short = std::mem::replace(&mut machine.lock().is_off, true);
        drop(volume);
        machine.lock().cycle_power(&mut rng);
        check(&machine, &mount(&machine, Options::default()), expected);
        if !was_cut_short {
            return assert!(steps > 0, "nothing was written");
        }
    }
}

fn assert_watched_is_one_of(_: &Shared, volume: &Arc<Volume>, allowed: Vec<Bytes>) {
    let Reading { bytes, failed } = client::read(&client::open(volume, b"watched").unwrap());
    assert!(failed.is_empty(), "blocks {failed:?} are lost");
    assert!(allowed.iter().any(|state| state.to_vec() == bytes.to_vec()), "the file has changed");
}

#[test]
fn the_chores_of_one_truncation_do_not_carry_out_the_next_early() {
    let truncate_twice = |_: &Shared, volume: &Arc<Volume>| {
        let Known(node, mut bytes) = Known::new(volume, b"watched", 100);
        volume.sync().unwrap();
        node.set_size(90 * BLOCK).unwrap();
        bytes.resize(90 * BLOCK);
        let first = bytes.clone();
        // The second round finds the file left alone, and gives the branches their chores.
        (0..2).for_each(|_| volume.commit_round().unwrap());
        node.set_size(BLOCK).unwrap();
        bytes.resize(BLOCK);
        vec![first, bytes]
    };
    cut_at_each_step(3, truncate_twice, |volume| run_janitor(volume, 1), assert_watched_is_one_of);
}

#[test]
fn a_stage_is_not_reused_while_a_crash_could_need_its_blocks() {
    /// Overwriting so many fills the stage on each disk, and the next write drains it.
    const BLOCKS: u64 = 300;
    let fill_both_stages = |_: &Shared, volume: &Arc<Volume>| {
        let [mut watched, mut emptied, _] =
            [&b"watched"[..], b"emptied", b"last"].map(|name| Known::new(volume, name, BLOCKS));
        volume.sync().unwrap();
        watched.write(0..BLOCKS, 2);
        watched.0.sync().unwrap();
        emptied.write(0..BLOCKS, 3);
        // The second drain has nothing to copy now, and so no other reason to commit.
        emptied.0.set_size(0).unwrap();
        vec![watched.1]
    };
    let overwrite_last = |volume: &Arc<Volume>| {
        let (last, zeros) = (
            client::open(volume, b"last").unwrap(),
            Bytes { size: BLOCKS * BLOCK, ..Bytes::default() },
        );
        let _ = client::write(&last, std::slice::from_ref(&(0..BLOCKS)), &zeros)
            .and_then(|()| last.sync());
    };
    cut_at_each_step(3, fill_both_stages, overwrite_last, assert_watched_is_one_of);
}

#[test]
fn a_spare_that_is_freed_keeps_no_directory() {
    let shown_on_spare = |machine: &Shared| {
        let all = machine.lock().bays[SPARE].disk.walk(b"");
        all.iter().filter(|(path, _)| !path.starts_with(paths::PRIVATE)).count()
    };
    let use_spare_and_drain_it = |machine: &Shared, volume: &Arc<Volume>| {
        let create = |parent: &Node, mode| {
            let mirrored = NewNode { mode, uid: 1, ..NewNode::default() };
            parent.create(Some(b"name"), &mirrored, sys::wall_time()).unwrap()
        };
        let directory = create(&client::open(volume, b"").unwrap(), mode::DIRECTORY);
        let bytes = Bytes { size: BLOCK, ..Bytes::default() };
        Known(create(&directory, mode::FILE), bytes).write(0..1, 1);
        volume.sync().unwrap();
        machine.lock().strike(Fault::Dead(0));
        run_janitor(volume, 30);
        volume.sync().unwrap();
        machine.lock().bays[0].fault = None;
        run_janitor(volume, 30);
        assert_eq!(shown_on_spare(machine), 2);
        volume.drain(b"d3").unwrap();
    };
    let assert_spare_is_cleared = |machine: &Shared, volume: &Arc<Volume>, ()| {
        run_janitor(volume, 10);
        assert_eq!(shown_on_spare(machine), 0);
    };
    cut_at_each_step(
        4,
        use_spare_and_drain_it,
        |volume| run_janitor(volume, 10),
        assert_spare_is_cleared,
    );
}
