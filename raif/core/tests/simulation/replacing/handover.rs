// SPDX-License-Identifier: GPL-2.0

//! A new disk or a spare gets data from the first step on, long before all that it lacks is marked.

use super::NONE;
use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{run_worker, Known};
use crate::machine::{path_of, Fault};
use crate::rig::Rig;
use raif_core::format::label::{Label, LABEL_SIZE};
use raif_core::format::paths;
use raif_core::jobs::{JobKind, JobState};
use raif_core::lower::Kind;
use raif_core::sys;
use raif_core::volume::{BackgroundWorker, Health, PERIOD};

/// With this limit, a step of the handover marks one batch.
const SLOWLY: u64 = 2048;
/// The rows of a batch.
const BATCH: u64 = 255;
const WATERMARK_FLAG: u64 = 1 << 7;

const LEVEL_5: &str = "raif-rule all\nraif-level 5\nstripe-unit 4\nwidth 3\n";
const UNCHECKED: &str = "checksum off\n";

/// The disks that the files lie on, and then a spare if `lines` begin with that word.
fn rig_with(lines: &str, disks: usize, files: usize, blocks: u64) -> (Rig, Vec<Known>) {
    let rig = Rig::with_lines(disks, lines);
    let files = (0..files).map(|name| Known::new(&rig.volume, name.to_string().as_bytes(), blocks));
    let files = files.collect();
    rig.volume.sync().unwrap();
    rig.volume.tune_job(JobKind::Handover, None, Some(SLOWLY)).unwrap();
    (rig, files)
}

fn reopen(rig: &Rig, files: &mut [Known]) {
    files.iter_mut().enumerate().for_each(|(name, file)| file.reopen(rig, &name.to_string()));
}

/// Gives the old disk.
fn put_in_new_disk(rig: &mut Rig, bay: usize, files: &mut [Known]) -> Disk {
    let mut old = Disk::new();
    rig.cut_power(1, |machine| std::mem::swap(&mut machine.lock().bays[bay].disk, &mut old));
    rig.volume.replace(format!("d{bay}").as_bytes()).unwrap();
    reopen(rig, files);
    old
}

pub fn piece_blocks(rig: &Rig, bay: usize) -> u64 {
    let disk = &rig.machine.lock().bays[bay].disk;
    let all = disk.walk(paths::PIECES).into_iter().map(|(_, inode)| disk.status(inode));
    all.filter(|status| status.kind == Kind::File).map(|status| status.size.div_ceil(BLOCK)).sum()
}

fn has_flag(rig: &Rig) -> bool {
    let disk = &rig.machine.lock().bays[0].disk;
    let label = disk.contents(disk.find(b".raif/label").unwrap());
    Label::decode(&label[..LABEL_SIZE]).unwrap().roster.features.incompatible & WATERMARK_FLAG != 0
}

/// Lets the worker take steps until `is_done`, and gives those of the handover.
fn steps_until(rig: &Rig, is_done: impl Fn() -> bool) -> u64 {
    let (mut worker, mut steps) = (BackgroundWorker::default(), 0);
    for _ in 0..2000 {
        let before = rig.volume.job(JobKind::Handover);
        let rest = worker.step(&rig.volume).min(PERIOD);
        steps += u64::from(rig.volume.job(JobKind::Handover) != before);
        if is_done() {
            return steps;
        }
        sys::advance_clock(rest);
    }
    panic!("that never happens");
}

fn rebuild_early(rig: &Rig, blocks: u64) {
    steps_until(rig, || rig.volume.job(JobKind::Handover).bytes >= blocks * BLOCK);
    assert_eq!(rig.volume.job_state(JobKind::Handover), JobState::Running);
}

fn assert_ends_well(rig: Rig, files: &[Known], bays: std::ops::Range<usize>) {
    steps_until(&rig, || rig.volume.health() == Health::Healthy);
    rig.volume.sync().unwrap();
    assert!(!has_flag(&rig));
    rig.machine.lock().cycle_power(&mut fastrand::Rng::with_seed(1));
    let names: Vec<_> = (0..files.len()).map(|name| name.to_string()).collect();
    let files: Vec<_> = names.iter().map(String::as_str).zip(files).collect();
    bays.for_each(|bay| rig.assert_holds_without(bay, &files));
}

#[test]
fn a_new_disk_gets_data_after_as_many_steps_on_a_volume_of_ten_times_the_size() {
    let steps = |files, blocks| {
        let (mut rig, mut files) = rig_with(LEVEL_5, 3, files, blocks);
        put_in_new_disk(&mut rig, 2, &mut files);
        let steps = steps_until(&rig, || piece_blocks(&rig, 2) > 0);
        assert!(has_flag(&rig));
        assert_ends_well(rig, &files, 0..3);
        steps
    };
    // The first step takes the root directory.
    assert_eq!([steps(1, 1000), steps(1, 10_000), steps(20, 8), steps(200, 8)], [2; 4]);
}

#[test]
fn a_spare_gets_data_after_as_many_steps_on_a_volume_of_ten_times_the_size() {
    let steps = |files, blocks| {
        let (rig, files) = rig_with(&format!("spare\n{LEVEL_5}"), 4, files, blocks);
        rig.machine.lock().strike(Fault::Dead(2));
        files[0].lost_blocks();
        let steps = steps_until(&rig, || piece_blocks(&rig, 3) > 0);
        assert_ends_well(rig, &files, 0..2);
        steps
    };
    assert_eq!([steps(1, 1000), steps(1, 10_000), steps(20, 8), steps(200, 8)], [2; 4]);
}

#[test]
fn a_paused_rebuild_writes_nothing_during_the_handover() {
    let (mut rig, mut files) = rig_with(LEVEL_5, 3, 2, 2000);
    rig.volume.tune_job(JobKind::Rebuild, Some(true), None).unwrap();
    put_in_new_disk(&mut rig, 2, &mut files);
    steps_until(&rig, || rig.volume.job_state(JobKind::Handover) == JobState::Idle);
    assert_eq!(piece_blocks(&rig, 2), 0);
}

#[test]
fn what_is_rebuilt_during_the_handover_outlasts_a_second_loss_and_a_second_new_disk() {
    for checksums in ["", UNCHECKED] {
        let lines = format!("name-branches d0, d1, d2\n{LEVEL_5}{checksums}");
        let (mut rig, mut files) = rig_with(&lines, 3, 2, 4 * BATCH);
        put_in_new_disk(&mut rig, 2, &mut files);
        rebuild_early(&rig, 3 * BATCH);
        rig.volume.sync().unwrap();
        rig.machine.lock().strike(Fault::Dead(0));
        let lost: Vec<_> = files.iter().map(Known::lost_blocks).collect();
        assert_eq!(lost[0], NONE);
        assert!(lost[1].first().is_some_and(|&first| first >= 2 * (BATCH - 4)), "{:?}", lost[1]);

        rig.volume.commit_round().unwrap();
        rig.machine.lock().bays[0].fault = None;
        put_in_new_disk(&mut rig, 0, &mut files);
        run_worker(&rig.volume, 100);
        assert_eq!(files.iter().map(Known::lost_blocks).collect::<Vec<_>>(), lost);
    }
}

#[test]
fn the_retired_disk_is_not_believed_for_blocks_that_a_new_one_got_before_it_died_too() {
    let (mut rig, mut files) = rig_with(&format!("{LEVEL_5}{UNCHECKED}"), 3, 2, 4 * BATCH);
    let retired = put_in_new_disk(&mut rig, 2, &mut files);
    files[0].write(0..24, 9);
    rig.volume.sync().unwrap();
    rebuild_early(&rig, BATCH);
    rig.volume.sync().unwrap();
    put_in_new_disk(&mut rig, 2, &mut files);
    rig.machine.lock().add_bay(retired).is_retired = true;
    rig.volume.offer(path_of(3).as_bytes()).unwrap();
    rig.volume.tune_job(JobKind::Rebuild, Some(true), None).unwrap();
    for _ in 0..2 {
        let file = files[0].piece();
        (0..24).for_each(|row| rig.spoil(0, file, row, crate::scars::Sector::Dead));
        // That checks all the others.
        assert_ne!(files[0].lost_blocks(), NONE);
        run_worker(&rig.volume, 100);
    }
}

#[test]
fn a_handover_outlasts_writes_and_a_power_cut_at_each_step() {
    for (lines, disks, new) in [(String::new(), 3, 2), ("spare\n".into(), 4, 3)] {
        for steps in (0..).step_by(3) {
            let (mut rig, mut files) = rig_with(&(lines.clone() + LEVEL_5), disks, 2, 3 * BATCH);
            if new == 2 {
                put_in_new_disk(&mut rig, 2, &mut files);
            } else {
                rig.machine.lock().strike(Fault::Dead(2));
            }
            files[0].write(3..9, 7);
            rig.volume.sync().unwrap();
            rig.machine.lock().pending = Some((Fault::PowerCut, steps));
            let is_off = || rig.machine.lock().is_off;
            steps_until(&rig, || is_off() || rig.volume.health() == Health::Healthy);
            let was_cut_short = is_off();
            rig.cut_power(steps.into(), |_| ());
            reopen(&rig, &mut files);
            files[1].write(400..410, 8);
            rig.volume.sync().unwrap();
            assert_ends_well(rig, &files, 0..2);
            if !was_cut_short {
                assert!(steps > 20);
                break;
            }
        }
    }
}

#[test]
fn a_piece_that_a_spare_has_begun_is_freed_if_the_lost_branch_comes_back() {
    let (rig, files) = rig_with(&format!("spare\n{LEVEL_5}"), 4, 1, 10_000);
    rig.machine.lock().strike(Fault::Dead(2));
    files[0].lost_blocks();
    rebuild_early(&rig, 1);
    rig.machine.lock().bays[2].fault = None;
    rig.volume.tune_job(JobKind::Handover, Some(true), None).unwrap();
    steps_until(&rig, || rig.volume.branches.online().len() == 4);
    rig.volume.tune_job(JobKind::Handover, Some(false), None).unwrap();
    rig.assert_recovers();
    assert_eq!(piece_blocks(&rig, 3), 0);
    assert_eq!(client::read(&files[0].0).failed, NONE);
    assert_ends_well(rig, &files, 0..3);
}

#[test]
fn a_spare_gets_a_file_whose_first_piece_there_was_given_up() {
    let lines = format!("spare\nname-branches d0, d1, d2\n{LEVEL_5}");
    let (rig, files) = rig_with(&lines, 4, 1, 10_000);
    rig.machine.lock().strike(Fault::Dead(2));
    files[0].lost_blocks();
    rebuild_early(&rig, 1);
    rig.machine.lock().strike(Fault::Dead(1));
    files[0].lost_blocks();
    let mut worker = BackgroundWorker::default();
    // No time passes, so the piece is not freed before the member is back.
    (0..5).for_each(|_| _ = worker.step(&rig.volume));
    assert_eq!(rig.volume.job_state(JobKind::Handover), JobState::Idle);
    rig.machine.lock().bays[1].fault = None;
    (0..200).for_each(|_| sys::advance_clock(worker.step(&rig.volume).min(PERIOD / 5)));
    assert_eq!(rig.volume.health(), Health::Healthy);
    assert_ends_well(rig, &files, 0..2);
}

#[test]
fn a_rebuild_writes_while_it_is_still_counting() {
    let (mut rig, mut files) = rig_with(LEVEL_5, 3, 200, 8);
    rig.volume.tune_job(JobKind::Rebuild, Some(true), Some(SLOWLY)).unwrap();
    put_in_new_disk(&mut rig, 2, &mut files);
    steps_until(&rig, || rig.volume.job_state(JobKind::Handover) == JobState::Idle);
    rig.volume.tune_job(JobKind::Rebuild, Some(false), None).unwrap();
    steps_until(&rig, || piece_blocks(&rig, 2) > 0);
    assert!(rig.volume.job(JobKind::Rebuild).total < 100);
    rig.volume.tune_job(JobKind::Rebuild, None, Some(0)).unwrap();
    assert_ends_well(rig, &files, 0..3);
}
