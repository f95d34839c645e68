// SPDX-License-Identifier: GPL-2.0

//! Rot that a job or a write goes round is reported, and repaired where the piece stays.

use super::number;
use crate::disk::Disk;
use crate::fixture::run_worker;
use crate::rig::Rig;
use raif_core::jobs::JobKind;

const BLOCKS: u64 = 24;

/// Checks that the owner is told of that disk alone, and that a scrub finds nothing more.
fn assert_reported(rig: &Rig, bay: usize) {
    run_worker(&rig.volume, 100);
    rig.volume.sync().unwrap();
    let mismatches = || {
        let status = rig.status();
        let branches = status["branches"].as_array().unwrap().iter();
        branches.map(|branch| number(&branch["mismatches"])).collect::<Vec<_>>()
    };
    let (events, counted) = (rig.events_of("rot"), mismatches());
    assert!(!events.is_empty() && events.iter().all(|it| it["branch"] == format!("d{bay}")));
    assert!(counted[bay] > 0 && counted.iter().sum::<u64>() == counted[bay], "{counted:?}");
    assert_eq!(rig.run(JobKind::Scrub).failures, 0);
    assert_eq!(mismatches(), counted);
}

#[test]
fn a_drain_reports_rot_on_the_disk_that_leaves() {
    let rig = Rig::with_lines(4, "raif-rule all\nraif-level 5\nwidth 3\n");
    let film = rig.synced_file("film", BLOCKS);
    let leaving = film.members().next().unwrap();
    rig.rot(leaving, &film, 0);
    rig.volume.drain(format!("d{leaving}").as_bytes()).unwrap();
    assert_reported(&rig, leaving);
    rig.assert_any_disk_can_go(&[("film", &film)]);
}

#[test]
fn a_rebuild_repairs_a_member_that_it_reads_from() {
    let mut rig = Rig::new(4, 6);
    let film = rig.synced_file("film", 2000);
    (0..1000).for_each(|block| rig.rot(1, &film, block));
    drop(film);
    rig.remount(|machine| machine.lock().bays[3].disk = Disk::new());
    rig.volume.replace(b"d3").unwrap();
    assert_reported(&rig, 1);
}

#[test]
fn an_overwrite_repairs_the_neighbour_that_it_reads() {
    let rig = Rig::new(3, 5);
    let mut film = rig.synced_file("film", BLOCKS);
    (0..BLOCKS / 2).for_each(|block| rig.rot(1, &film, block));
    (0..BLOCKS).step_by(3).for_each(|block| film.write(block..block + 1, 7));
    assert_reported(&rig, 1);
    rig.assert_any_disk_can_go(&[("film", &film)]);
}
