// SPDX-License-Identifier: GPL-2.0

//! Dangerous moments that random schedules are unlikely to hit. The power goes at each step in turn.

use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{mount, new_volume, run_worker, Known, SPARE};
use crate::machine::{Fault, Shared};
use crate::oracle::{Bytes, Reading};
use crate::rare::{first_label, Situation};
use fastrand::Rng;
use raif_core::format::paths;
use raif_core::format::record::mode;
use raif_core::lower::Kind;
use raif_core::set::BranchId;
use raif_core::sys;
use raif_core::volume::BackgroundWorker;
use raif_core::volume::Health;
use raif_core::volume::{NewNode, Node, NodeId, Options, Volume};
use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::sync::Arc;

/// Lets `prepare` bring a volume to the moment, cuts the power within `act`, and mounts it again
/// for `check`.
fn cut_at_each_step<T>(
    disks: usize,
    prepare: impl Fn(&Shared, &Arc<Volume>) -> T,
    act: impl Fn(&Arc<Volume>),
    check: impl Fn(&Shared, &Arc<Volume>, T),
) {
    cut_with_luck(1, disks, prepare, |_, volume| act(volume), check);
}

/// The same, with the `seed` that picks what each cut keeps.
fn cut_with_luck<T>(
    seed: u64,
    disks: usize,
    prepare: impl Fn(&Shared, &Arc<Volume>) -> T,
    act: impl Fn(&Shared, &Arc<Volume>),
    check: impl Fn(&Shared, &Arc<Volume>, T),
) {
    let mut rng = Rng::with_seed(seed);
    for steps in 0.. {
        println!("a cut after {steps} steps");
        let machine = Shared::new(disks);
        let volume = new_volume(&machine);
        let expected = prepare(&machine, &volume);
        machine.lock().pending = Some((Fault::PowerCut, steps));
        act(&machine, &volume);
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
fn the_deferred_operations_of_one_truncation_do_not_carry_out_the_next_early() {
    let truncate_twice = |_: &Shared, volume: &Arc<Volume>| {
        let Known(node, mut bytes) = Known::new(volume, b"watched", 100);
        volume.sync().unwrap();
        node.set_size(90 * BLOCK).unwrap();
        bytes.resize(90 * BLOCK);
        let first = bytes.clone();
        // The second round finds the file left alone, and gives the branches their operations.
        (0..2).for_each(|_| volume.commit_round().unwrap());
        node.set_size(BLOCK).unwrap();
        bytes.resize(BLOCK);
        vec![first, bytes]
    };
    cut_at_each_step(3, truncate_twice, |volume| run_worker(volume, 1), assert_watched_is_one_of);
}

#[test]
fn a_stage_is_not_reused_while_a_crash_could_need_its_blocks() {
    /// Overwriting so many fills the stage on each disk, and the next write destages it.
    const BLOCKS: u64 = 300;
    let fill_both_stages = |_: &Shared, volume: &Arc<Volume>| {
        let [mut watched, mut emptied, _] =
            [&b"watched"[..], b"emptied", b"last"].map(|name| Known::new(volume, name, BLOCKS));
        volume.sync().unwrap();
        watched.write(0..BLOCKS, 2);
        watched.0.sync().unwrap();
        emptied.write(0..BLOCKS, 3);
        // The second destaging has nothing to copy now, and so no other reason to commit.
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
fn a_piece_is_not_freed_while_a_crash_could_bring_its_file_back() {
    let remove_unshown_file = |_: &Shared, volume: &Arc<Volume>| {
        let Known(node, bytes) = Known::new(volume, b"watched", 100);
        // No view shows it yet, so its removal gives the worker no other reason to commit.
        node.sync().unwrap();
        client::open(volume, b"").unwrap().remove(b"watched", &node, sys::wall_time()).unwrap();
        vec![bytes]
    };
    let came_back = Cell::new(false);
    let assert_gone_or_whole = |machine: &Shared, volume: &Arc<Volume>, bytes| {
        if volume.lookup(NodeId::ROOT, b"watched").unwrap().is_some() {
            came_back.set(true);
            assert_watched_is_one_of(machine, volume, bytes);
        }
    };
    cut_at_each_step(3, remove_unshown_file, |volume| run_worker(volume, 1), assert_gone_or_whole);
    assert!(came_back.get());
}

#[test]
fn a_crash_does_not_take_back_that_a_branch_has_caught_up() {
    let machine = Shared::new(3);
    let volume = new_volume(&machine);
    let mirrored = NewNode { mode: mode::FILE, uid: 1, ..NewNode::default() };
    let node = client::open(&volume, b"").unwrap().create(Some(b"f"), &mirrored, sys::wall_time());
    let mut file = Known(node.unwrap(), Bytes { size: 2 * BLOCK, ..Bytes::default() });
    file.write(0..1, 1);
    machine.lock().strike(Fault::Dead(0));
    file.write(1..2, 1);
    volume.sync().unwrap();
    assert_eq!(volume.health(), Health::Degraded);
    machine.lock().bays[0].fault = None;
    let mut worker = BackgroundWorker::default();
    assert!((0..30).any(|_| {
        sys::advance_clock(worker.step(&volume));
        volume.health() == Health::Healthy
    }));
    machine.lock().is_off = true;
    drop((file, volume));
    machine.lock().cycle_power(&mut Rng::with_seed(1));
    assert_eq!(mount(&machine, Options::default()).health(), Health::Healthy);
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
        run_worker(volume, 30);
        volume.sync().unwrap();
        machine.lock().bays[0].fault = None;
        run_worker(volume, 30);
        assert_eq!(shown_on_spare(machine), 2);
        volume.drain(b"d3").unwrap();
    };
    let assert_spare_is_cleared = |machine: &Shared, volume: &Arc<Volume>, ()| {
        run_worker(volume, 10);
        assert_eq!(shown_on_spare(machine), 0);
    };
    cut_at_each_step(
        4,
        use_spare_and_drain_it,
        |volume| run_worker(volume, 10),
        assert_spare_is_cleared,
    );
}

/// The disk and the path of each piece.
fn pieces(machine: &Shared) -> BTreeSet<(usize, Vec<u8>)> {
    let mut found = BTreeSet::new();
    for (bay, disk) in machine.lock().bays.iter().map(|bay| &bay.disk).enumerate() {
        let all = disk.walk(paths::PIECES).into_iter();
        let files = all.filter(|(_, inode)| disk.status(*inode).kind == Kind::File);
        found.extend(files.map(|(path, _)| (bay, path)));
    }
    found
}

/// Cuts the power while `act` gives the file "watched" a new piece. No piece may outlast the file.
fn assert_no_piece_is_forgotten(
    disks: usize,
    prepare: impl Fn(&Shared, &Arc<Volume>),
    act: impl Fn(&Arc<Volume>),
) {
    let kept_new_piece = Cell::new(false);
    let list_pieces = |machine: &Shared, volume: &Arc<Volume>| {
        prepare(machine, volume);
        pieces(machine)
    };
    let remove = |machine: &Shared, volume: &Arc<Volume>, before| {
        kept_new_piece.set(kept_new_piece.get() || !pieces(machine).is_subset(&before));
        let [root, file] = [&b""[..], b"watched"].map(|path| client::open(volume, path).unwrap());
        root.remove(b"watched", &file, sys::wall_time()).unwrap();
        drop(file);
        machine.lock().bays.iter_mut().for_each(|bay| bay.fault = None);
        run_worker(volume, 30);
        volume.sync().unwrap();
        assert_eq!(pieces(machine), BTreeSet::new());
    };
    (0..3)
        .for_each(|seed| cut_with_luck(seed, disks, list_pieces, |_, volume| act(volume), remove));
    assert!(kept_new_piece.get(), "no new piece outlasted a cut");
}

#[test]
fn a_piece_that_reserving_has_made_goes_with_its_file() {
    let write_one_block = |_: &Shared, volume: &Arc<Volume>| {
        Known::new(volume, b"watched", 1);
        volume.sync().unwrap();
    };
    let reserve = |volume: &Arc<Volume>| {
        let _ = client::open(volume, b"watched").unwrap().allocate(0..1000 * BLOCK, true);
    };
    assert_no_piece_is_forgotten(3, write_one_block, reserve);
}

#[test]
fn a_piece_that_a_write_has_made_on_a_spare_goes_with_its_file() {
    let hand_over = |machine: &Shared, volume: &Arc<Volume>| {
        let mirrored = NewNode { mode: mode::FILE, uid: 1, ..NewNode::default() };
        let root = client::open(volume, b"").unwrap();
        let node = root.create(Some(b"watched"), &mirrored, sys::wall_time()).unwrap();
        let mut file = Known(node, Bytes { size: BLOCK, ..Bytes::default() });
        machine.lock().strike(Fault::Dead(0));
        // Its write intent is committed now, so the next write has only the handover to wait for.
        file.write(0..1, 1);
        file.0.sync().unwrap();
        let (spare, mut worker) =
            (BranchId::new(SPARE as u8).unwrap(), BackgroundWorker::default());
        let is_handed_over = (0..30).any(|_| {
            sys::advance_clock(worker.step(volume));
            file.0.file().unwrap().content().body.unwrap().layout.branches().contains(spare)
        });
        assert!(is_handed_over && !volume.store.is_durable(volume.store.latest()));
    };
    let append = |volume: &Arc<Volume>| {
        let (file, zeros) = (
            client::open(volume, b"watched").unwrap(),
            Bytes { size: 2 * BLOCK, ..Bytes::default() },
        );
        let _ =
            client::write(&file, std::slice::from_ref(&(1..2)), &zeros).and_then(|()| file.sync());
    };
    assert_no_piece_is_forgotten(4, hand_over, append);
}

#[test]
fn an_interrupted_replace_can_be_repeated() {
    let swap_disk = |machine: &Shared, volume: &Arc<Volume>| {
        machine.lock().strike(Fault::Dead(0));
        volume.store.checkpoint().unwrap();
        let bay = &mut machine.lock().bays[0];
        (bay.disk, bay.fault) = (Disk::new(), None);
        bay.mount_count += 1;
    };
    let met = RefCell::new(BTreeSet::new());
    let repeat = |machine: &Shared, volume: &Arc<Volume>, ()| {
        machine.lock().bays[0].fault = None;
        run_worker(volume, 10);
        if volume.branches.online().len() < 3 {
            met.borrow_mut().extend(first_label(machine, 0));
            volume.replace(b"d0").unwrap();
        }
        run_worker(volume, 30);
        assert_eq!(volume.health(), Health::Healthy);
    };
    for seed in 0..12 {
        let replace = |machine: &Shared, volume: &Arc<Volume>| {
            let _ = volume.replace(b"d0");
            // A mount that saw the new disk's label would take it for the newest.
            machine.lock().bays[0].fault = (seed % 2 == 0).then_some(Fault::Dead(0));
        };
        cut_with_luck(seed, 3, swap_disk, replace, repeat);
    }
    assert_eq!(met.take(), [Situation::TornFirstLabel, Situation::UnrecordedFirstLabel].into());
}
