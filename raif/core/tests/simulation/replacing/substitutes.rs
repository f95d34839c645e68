// SPDX-License-Identifier: GPL-2.0

//! A drain copies only the pieces of the branch that leaves, where the rule fits on the others.

use super::handover::piece_blocks;
use super::NONE;
use crate::disk::BLOCK;
use crate::fixture::run_worker;
use crate::machine::Fault;
use crate::rig::Rig;
use crate::scars::Sector;
use raif_core::jobs::{JobKind, JobState};
use raif_core::sys;
use raif_core::volume::{BackgroundWorker, Health, PERIOD};
use std::sync::atomic::Ordering::Relaxed;

fn rig_with(disks: usize, level: &str, width: usize) -> Rig {
    let rule = format!("raif-rule all\nraif-level {level}\nstripe-unit 4\nwidth {width}\n");
    Rig::with_lines(disks, &rule)
}

fn written_blocks(rig: &Rig) -> u64 {
    let written = |id| rig.volume.branches.get(id).counters.written_bytes.load(Relaxed);
    rig.volume.branches.online().iter().map(written).sum::<u64>() / BLOCK
}

fn start_draining(rig: &Rig, bay: usize) {
    rig.volume.drain(format!("d{bay}").as_bytes()).unwrap();
}

fn finish(rig: &Rig) {
    run_worker(&rig.volume, 100);
    rig.volume.sync().unwrap();
    assert_eq!(rig.volume.job_state(JobKind::Drain), JobState::Idle);
}

fn all_piece_blocks(rig: &Rig) -> u64 {
    let disks = rig.machine.lock().bays.len();
    (0..disks).map(|bay| piece_blocks(rig, bay)).sum()
}

#[test]
fn draining_one_disk_of_ten_writes_what_it_held() {
    for (level, width) in [("0", 4), ("1", 2), ("4", 5), ("5", 9), ("6", 6), ("01", 4)] {
        let rig = rig_with(10, level, width);
        let names: Vec<_> = (0..30).map(|name| name.to_string()).collect();
        let files = names.iter().zip(0..).map(|(name, more)| rig.synced_file(name, 1 + 11 * more));
        let files: Vec<_> = files.collect();
        let (held, before) = (piece_blocks(&rig, 4), written_blocks(&rig));
        start_draining(&rig, 4);
        finish(&rig);
        assert!(held > 0);
        assert_eq!((written_blocks(&rig) - before, piece_blocks(&rig, 4)), (held, 0), "{level}");
        assert_eq!(rig.volume.job(JobKind::Drain).failures, 0);
        assert_eq!(rig.run(JobKind::Apply).files, 0, "a layout does not suit its rule");
        assert_eq!(rig.run(JobKind::Scrub).failures, 0);
        if level != "0" {
            let files: Vec<_> = names.iter().map(String::as_str).zip(&files).collect();
            rig.assert_any_disk_can_go(&files);
        }
    }
}

#[test]
fn a_file_whose_rule_takes_every_disk_gets_a_narrower_layout() {
    let rig = Rig::new(4, 5);
    let file = rig.synced_file("file", 100);
    start_draining(&rig, 1);
    finish(&rig);
    assert_eq!(file.members().collect::<Vec<_>>(), [0, 2, 3]);
    rig.assert_any_disk_can_go(&[("file", &file)]);
}

#[test]
fn the_piece_of_a_dead_branch_or_with_a_bad_sector_is_computed_from_the_others() {
    for is_dead in [false, true] {
        let rig = rig_with(4, "5", 3);
        let file = rig.synced_file("file", 100);
        let (bay, piece) = (file.members().last().unwrap(), file.piece());
        match is_dead {
            true => rig.machine.lock().strike(Fault::Dead(bay)),
            false => rig.spoil(bay, piece, 7, Sector::Dead),
        }
        start_draining(&rig, bay);
        finish(&rig);
        assert!(file.piece() == piece && file.members().all(|member| member != bay));
        rig.machine.lock().bays[bay].fault = None;
        run_worker(&rig.volume, 30);
        rig.assert_recovers();
        rig.assert_any_disk_can_go(&[("file", &file)]);
    }
}

#[test]
fn a_file_with_a_block_that_is_gone_moves_as_a_whole_and_leaves_no_partial_piece() {
    let rig = rig_with(3, "0", 2);
    let files = ["a", "b", "c", "d"].map(|name| rig.synced_file(name, 1000));
    let (bay, piece) = (files[1].members().next().unwrap(), files[1].piece());
    rig.spoil(bay, piece, 400, Sector::Dead);
    let leaving = files.iter().filter(|file| file.members().any(|it| it == bay)).count();
    start_draining(&rig, bay);
    finish(&rig);
    let record = rig.volume.job(JobKind::Drain);
    assert_eq!((record.files, record.failures), (leaving as u64, 1));
    assert_eq!(files.each_ref().map(|file| file.lost_blocks().len()), [0, 1, 0, 0]);
    assert_eq!(all_piece_blocks(&rig) - piece_blocks(&rig, bay), 4000);
}

#[test]
fn a_large_piece_takes_writes_on_its_way_and_is_freed_if_its_file_goes_or_stays() {
    for ending in ["moves", "is deleted", "stays"] {
        let rig = rig_with(3, "1", 2);
        let (mut file, mut worker) = (rig.synced_file("file", 5000), BackgroundWorker::default());
        let bay = file.members().next().unwrap();
        rig.volume.tune_job(JobKind::Drain, None, Some(1 << 20)).unwrap();
        start_draining(&rig, bay);
        sys::advance_clock(worker.step(&rig.volume).min(PERIOD));
        assert!((10_001..15_000).contains(&all_piece_blocks(&rig)));
        file.write(5..50, 7);
        file.0.punch(100 * BLOCK..110 * BLOCK).unwrap();
        file.1.blocks.retain(|block, _| !(100..110).contains(block));
        if ending != "moves" {
            rig.volume.cancel_job(JobKind::Drain).unwrap();
        }
        let file = Some(file).filter(|_| ending != "is deleted");
        if file.is_none() {
            rig.remove("file");
        }
        (0..50).for_each(|_| sys::advance_clock(worker.step(&rig.volume)));
        finish(&rig);
        assert_eq!(all_piece_blocks(&rig), if file.is_some() { 10_000 } else { 0 }, "it {ending}");
        let Some(file) = file else { continue };
        assert_eq!(file.members().any(|member| member == bay), ending == "stays");
        for member in file.members() {
            let disk = &rig.machine.lock().bays[member].disk;
            assert!(disk.contents(disk.find(b"file").unwrap()) == file.1.to_vec());
        }
        rig.assert_any_disk_can_go(&[("file", &file)]);
    }
}

#[test]
fn a_piece_goes_on_where_it_has_begun_although_that_has_left_little_room() {
    let mut rig = rig_with(3, "1", 2);
    let mut file = rig.synced_file("file", 5000);
    let (bay, piece) = (file.members().next().unwrap(), file.piece());
    rig.volume.tune_job(JobKind::Drain, None, Some(1 << 20)).unwrap();
    start_draining(&rig, bay);
    let mut worker = BackgroundWorker::default();
    while all_piece_blocks(&rig) < 14_000 {
        sys::advance_clock(worker.step(&rig.volume).min(PERIOD));
    }
    drop(worker);
    rig.remount(|_| ());
    rig.volume.tune_job(JobKind::Drain, None, Some(0)).unwrap();
    finish(&rig);
    file.reopen(&rig, "file");
    assert!(file.piece() == piece && file.members().all(|member| member != bay));
    rig.assert_any_disk_can_go(&[("file", &file)]);
}

#[test]
fn a_power_cut_at_each_step_costs_no_redundancy_and_leaves_no_piece_behind() {
    for steps in 0.. {
        let mut rig = rig_with(5, "5", 3);
        let mut files = ["a", "b", "c"].map(|name| (name, rig.synced_file(name, 40)));
        let (bay, blocks) = (files[0].1.members().next().unwrap(), all_piece_blocks(&rig));
        start_draining(&rig, bay);
        rig.machine.lock().pending = Some((Fault::PowerCut, steps));
        run_worker(&rig.volume, 6);
        let was_cut_short = rig.machine.lock().is_off;
        rig.cut_power(steps.into(), |_| ());
        let known: Vec<_> = files.iter().map(|(name, file)| (*name, file)).collect();
        (0..5).for_each(|bay| rig.assert_holds_without(bay, &known));
        // Only the catalog then leads to what has been copied.
        if steps % 2 == 0 {
            rig.volume.cancel_job(JobKind::Drain).unwrap();
        }
        finish(&rig);
        assert_eq!((rig.volume.health(), all_piece_blocks(&rig)), (Health::Healthy, blocks));
        for (name, file) in &mut files {
            file.reopen(&rig, name);
            assert_eq!(file.lost_blocks(), NONE);
        }
        if !was_cut_short {
            return assert!(steps > 20);
        }
    }
}

#[test]
fn a_walk_ends_although_programs_make_files_faster_than_it_moves_them() {
    for kind in [JobKind::Apply, JobKind::Rebalance] {
        let (rig, mut worker) = (rig_with(3, "1", 2), BackgroundWorker::default());
        rig.synced_file("first", 1);
        // Each step then takes one node.
        rig.volume.tune_job(kind, None, Some(1)).unwrap();
        rig.volume.request_job(kind).unwrap();
        assert!((0..50).any(|step| {
            ["a", "b"].iter().for_each(|name| drop(rig.synced_file(&format!("{name}{step}"), 1)));
            sys::advance_clock(worker.step(&rig.volume));
            rig.volume.job_state(kind) == JobState::Idle
        }));
    }
}

#[test]
fn a_copied_piece_that_only_sets_space_aside_goes_with_its_file() {
    for member in 0..4 {
        let rig = rig_with(5, "5", 4);
        let file = rig.synced_file("file", 1);
        file.0.allocate(0..12 * BLOCK, true).unwrap();
        rig.volume.sync().unwrap();
        start_draining(&rig, file.members().nth(member).unwrap());
        finish(&rig);
        let piece = file.piece().path().unwrap();
        drop(file);
        rig.remove("file");
        assert!(rig.machine.lock().bays.iter().all(|bay| bay.disk.find(piece.as_bytes()).is_err()));
    }
}
