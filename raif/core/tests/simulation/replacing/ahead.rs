// SPDX-License-Identifier: GPL-2.0

//! What a job has read ahead is not believed once a program has written there, or a disk has changed.

use super::NONE;
use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{run_worker, Known};
use crate::machine::Fault;
use crate::rig::Rig;
use crate::scars::Sector;
use raif_core::format::record::mode;
use raif_core::jobs::{JobKind, JobState};
use raif_core::sys;
use raif_core::volume::{BackgroundWorker, NewNode, PERIOD};
use std::sync::atomic::Ordering::Relaxed;

const BLOCKS: u64 = 4200;
/// A step then takes some batches, and leaves the next in flight.
const RATE: u64 = 12 << 20;

fn mirror(disks: usize, checksums: &str) -> (Rig, Known) {
    let lines = format!("raif-rule all\nraif-level 1\nwidth 2\nchecksum {checksums}");
    let rig = Rig::with_lines(disks, &lines);
    let file = rig.synced_file("file", BLOCKS);
    (rig, file)
}

/// Calls `meanwhile` after the job's first step that has got into the file.
fn interrupt(rig: &Rig, kind: JobKind, meanwhile: impl FnOnce(u64)) {
    let mut worker = BackgroundWorker::default();
    while rig.volume.job(kind).done < 100 {
        sys::advance_clock(worker.step(&rig.volume).min(PERIOD));
    }
    let done = rig.volume.job(kind).done;
    assert!(done < BLOCKS / 2);
    meanwhile(done);
    (0..100).for_each(|_| sys::advance_clock(worker.step(&rig.volume)));
    assert_eq!(rig.volume.job_state(kind), JobState::Idle);
}

fn count(rig: &Rig, counter: impl Fn(&raif_core::branch::Counters) -> u64) -> u64 {
    let branches = &rig.volume.branches;
    branches.online().iter().map(|id| counter(&branches.get(id).counters)).sum()
}

#[test]
fn a_copy_has_what_was_written_after_it_was_read() {
    for checksums in ["on", "off"] {
        let (rig, mut file) = mirror(3, checksums);
        let layout = file.0.file().unwrap().content().body.unwrap().layout;
        let leaving = layout.branches().iter().next().unwrap().number();
        rig.volume.tune_job(JobKind::Drain, None, Some(RATE)).unwrap();
        rig.volume.drain(format!("d{leaving}").as_bytes()).unwrap();
        interrupt(&rig, JobKind::Drain, |done| {
            file.write(done + 10..done + 20, 77);
            rig.volume.sync().unwrap();
        });
        rig.volume.sync().unwrap();
        rig.assert_any_disk_can_go(&[("file", &file)]);
    }
}

#[test]
fn a_new_disk_gets_what_was_written_to_a_file_that_has_left_memory_since() {
    let (mut rig, mut file) = mirror(3, "off");
    let (root, new) = (
        client::open(&rig.volume, b"").unwrap(),
        NewNode { mode: mode::DIRECTORY, ..NewNode::default() },
    );
    // They keep the handover going for three steps, so the new disk misses the write.
    for name in 0..4400 {
        root.create(Some(name.to_string().as_bytes()), &new, sys::wall_time()).unwrap();
    }
    rig.volume.tune_job(JobKind::Handover, None, Some(4_300_000)).unwrap();
    let layout = file.0.file().unwrap().content().body.unwrap().layout;
    let bay = usize::from(layout.branches().iter().next().unwrap().number());
    rig.cut_power(1, |machine| machine.lock().bays[bay].disk = Disk::new());
    rig.volume.replace(format!("d{bay}").as_bytes()).unwrap();
    let (mut worker, rebuilt) =
        (BackgroundWorker::default(), || rig.volume.job(JobKind::Handover).bytes / BLOCK);
    while rebuilt() == 0 {
        sys::advance_clock(worker.step(&rig.volume).min(PERIOD));
    }
    file.reopen(&rig, "file");
    file.write(rebuilt() + 10..rebuilt() + 20, 77);
    file.0 = client::open(&rig.volume, b"").unwrap();
    rig.volume.sync().unwrap();
    let before = rebuilt();
    (0..100).for_each(|_| sys::advance_clock(worker.step(&rig.volume)));
    assert!(rebuilt() > before);
    rig.volume.sync().unwrap();
    rig.assert_any_disk_can_go(&[("file", &file)]);
}

#[test]
fn a_scrub_takes_no_write_for_damage_and_finds_what_is() {
    let (rig, mut file) = mirror(2, "on");
    rig.spoil(0, file.piece(), BLOCKS - 1, Sector::Pending);
    rig.volume.tune_job(JobKind::Scrub, None, Some(RATE)).unwrap();
    rig.volume.request_job(JobKind::Scrub).unwrap();
    interrupt(&rig, JobKind::Scrub, |done| {
        file.write(done..done + 1000, 77);
        rig.volume.sync().unwrap();
    });
    assert_eq!(count(&rig, |it| it.mismatches.load(Relaxed)), 0);
    assert_eq!(count(&rig, |it| it.repairs.load(Relaxed)), 1);
    assert_eq!((rig.volume.job(JobKind::Scrub).failures, file.lost_blocks()), (0, NONE.into()));
}

#[test]
fn a_scrub_reads_a_disk_that_is_back_although_it_has_read_ahead_without_it() {
    let lines = "raif-rule all\nraif-level 1\nwidth 3";
    let mut rig = Rig::with_lines(3, lines);
    let mut file = rig.synced_file("file", BLOCKS);
    let piece = file.piece();
    rig.remount(|machine| machine.lock().strike(Fault::Dead(2)));
    file.reopen(&rig, "file");
    rig.volume.tune_job(JobKind::Scrub, None, Some(RATE)).unwrap();
    rig.volume.request_job(JobKind::Scrub).unwrap();
    interrupt(&rig, JobKind::Scrub, |done| {
        rig.machine.lock().bays[2].fault = None;
        rig.spoil(2, piece, done + 10, Sector::Pending);
        // Another worker, so that the first keeps what it has read.
        rig.volume.tune_job(JobKind::Scrub, Some(true), None).unwrap();
        run_worker(&rig.volume, 20);
        rig.assert_all_online();
        rig.volume.tune_job(JobKind::Scrub, Some(false), None).unwrap();
    });
    assert_eq!(count(&rig, |it| it.repairs.load(Relaxed)), 1);
}
