// SPDX-License-Identifier: GPL-2.0

//! Small files are read ahead, and what is read ahead is never out of date.

use crate::disk::BLOCK;
use crate::fixture::{run_worker, Known};
use crate::machine::Fault;
use crate::rig::Rig;
use crate::scars::Sector;
use raif_core::branch::SECOND;
use raif_core::format::page::PAGE_SIZE;
use raif_core::sys;
use std::collections::BTreeSet;

fn small_files(rig: &Rig, count: usize) -> Vec<Known> {
    let files = (0..count).map(|number| Known::new(&rig.volume, format!("{number}").as_bytes(), 2));
    let files = Vec::from_iter(files);
    rig.volume.sync().unwrap();
    files
}

fn assert_whole(file: &Known) {
    assert_eq!(file.lost_blocks(), [0; 0]);
}

/// Has all of `files` read ahead but the first two.
fn read_first_two(rig: &Rig, files: &[Known]) {
    files[..2].iter().for_each(assert_whole);
    assert_eq!(rig.piece_reads(|| assert_whole(files.last().unwrap())).len(), 0);
}

#[test]
fn files_that_are_read_in_any_order_reach_the_disks_once_and_in_a_few_sweeps() {
    let rig = Rig::on_hard_disks(4, "raif-level 5");
    let mut files = small_files(&rig, 600);
    fastrand::Rng::with_seed(1).shuffle(&mut files);
    let reads = rig.piece_reads(|| files.iter().for_each(assert_whole));
    assert_eq!(reads.len(), files.len());
    for bay in 0..4 {
        let inodes = Vec::from_iter(reads.iter().filter(|it| it.bay == bay).map(|it| it.inode));
        let turns_back = inodes.windows(2).filter(|pair| pair[1] < pair[0]).count();
        assert!(turns_back <= 6, "disk {bay} went back {turns_back} times");
    }
}

#[test]
fn a_lone_file_and_files_on_flash_are_read_by_themselves() {
    let rig = Rig::on_hard_disks(4, "raif-level 5");
    let files = small_files(&rig, 400);
    for lone in [&files[0], &files[0], &files[399]] {
        assert_eq!(rig.piece_reads(|| assert_whole(lone)).len(), 1);
    }
    let flash = Rig::new(4, 5);
    let files = small_files(&flash, 20);
    assert_eq!(flash.piece_reads(|| files[..3].iter().for_each(assert_whole)).len(), 3);
}

#[test]
fn no_disk_is_woken_for_a_guess() {
    let rig = Rig::on_hard_disks(4, "raif-level 0\nwidth 1");
    let files = small_files(&rig, 100);
    let home = |file: &Known| file.0.file().unwrap().content().body.unwrap().layout.branches();
    let (here, elsewhere): (Vec<_>, Vec<_>) =
        files.iter().partition(|it| home(it) == home(&files[0]));
    assert!(here.len() > 2 && !elsewhere.is_empty());
    let reads = rig.piece_reads(|| here[..2].iter().for_each(|file| assert_whole(file)));
    assert_eq!(reads.len(), here.len());
    assert_eq!(BTreeSet::from_iter(reads.iter().map(|it| it.bay)).len(), 1);
}

#[test]
fn each_kind_of_change_shows_in_a_file_that_was_read_ahead() {
    // Without checksums, new bytes leave the cells as they were.
    let rig = Rig::on_hard_disks(3, "raif-level 5\nchecksum off");
    let mut files = small_files(&rig, 8);
    read_first_two(&rig, &files);
    files[2].write(0..1, 7);
    files[3].0.punch(0..BLOCK).unwrap();
    files[3].1.zero(0..BLOCK);
    for (number, sizes) in [(4, [100, 2 * BLOCK]), (5, [0, BLOCK]), (6, [3 * BLOCK, 4 * BLOCK])] {
        for size in sizes {
            files[number].0.set_size(size).unwrap();
            files[number].1.resize(size);
        }
    }
    rig.volume.sync().unwrap();
    files.iter().for_each(assert_whole);
}

#[test]
fn a_bad_sector_or_a_lost_disk_costs_a_neighbour_nothing() {
    let rig = Rig::on_hard_disks(3, "raif-level 1\nwidth 3");
    let files = small_files(&rig, 40);
    (0..2).for_each(|bay| rig.spoil(bay, files[5].piece(), 0, Sector::Pending));
    files[..20].iter().for_each(assert_whole);
    rig.machine.lock().strike(Fault::Dead(0));
    run_worker(&rig.volume, 10);
    files.iter().for_each(assert_whole);
}

#[test]
fn a_span_ends_before_the_ids_that_are_yet_to_be_given_out() {
    let rig = Rig::on_hard_disks(3, "raif-level 5");
    let mut files = small_files(&rig, 4);
    read_first_two(&rig, &files);
    // Had their ids been claimed, they would pass for files that have been read ahead.
    files.extend(["a", "b", "c"].map(|name| rig.synced_file(name, 2)));
    assert_eq!(rig.piece_reads(|| assert_whole(&files[4])).len(), 3);
}

#[test]
fn what_nobody_comes_for_is_let_go() {
    let rig = Rig::on_hard_disks(3, "raif-level 5");
    let files = small_files(&rig, 8);
    read_first_two(&rig, &files);
    run_worker(&rig.volume, 10);
    assert_eq!(rig.piece_reads(|| assert_whole(&files[4])).len(), 1);
}

#[test]
fn without_a_worker_it_goes_when_memory_is_asked_for_but_not_while_a_program_reads() {
    let rig = Rig::on_hard_disks(3, "raif-level 5");
    let files = small_files(&rig, 8);
    read_first_two(&rig, &files);
    for (seconds, file, reads) in [(9, 2, 0), (9, 3, 0), (10, 4, 1)] {
        sys::advance_clock(seconds * SECOND);
        let objects = rig.volume.cached_objects();
        assert_eq!(rig.volume.shrink(objects), objects);
        assert_eq!(rig.piece_reads(|| assert_whole(&files[file])).len(), reads);
    }
}

#[test]
fn no_more_than_32_mib_wait() {
    let rig = Rig::on_hard_disks(2, "raif-level 0");
    let file = |number: usize| Known::new(&rig.volume, format!("{number}").as_bytes(), 30);
    let files = Vec::from_iter((0..500).map(file));
    rig.volume.sync().unwrap();
    let mut most = 0;
    for pair in files.chunks(50).map(|group| &group[..2]) {
        pair.iter().for_each(assert_whole);
        sys::advance_clock(10 * SECOND);
        most =
            most.max((rig.volume.cached_objects() - rig.volume.store.cached_pages()) * PAGE_SIZE);
    }
    assert!((24 << 20..=32 << 20).contains(&most), "{most} bytes");
}

#[test]
fn wrong_guesses_that_take_long_come_to_an_end() {
    let rig = Rig::on_hard_disks(3, "raif-level 5");
    let files = small_files(&rig, 2000);
    rig.slow_down();
    let pairs = files.chunks(200).flat_map(|group| &group[..2]);
    let reads = rig.piece_reads(|| pairs.for_each(assert_whole)).len();
    assert!((100..200).contains(&reads), "20 files took {reads} reads");
}
