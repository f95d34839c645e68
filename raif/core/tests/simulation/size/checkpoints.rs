// SPDX-License-Identifier: GPL-2.0

//! Checkpoints and commits stay out of the way of streams.

use super::bench::disk::Timing;
use super::bench::rig::{write, Rig, GB, LEVEL_5};
use raif_core::jobs::JobKind;
use raif_core::store::Budget;
use raif_core::sys;
use raif_core::volume::{BackgroundWorker, Node, PERIOD};

#[test]
fn a_volume_is_not_taken_for_idle_while_a_stream_waits_to_be_published() {
    let (rig, mut worker) = (Rig::new(4, LEVEL_5), BackgroundWorker::default());
    let mut round = || {
        sys::advance_clock(PERIOD);
        worker.step(&rig.volume);
    };
    let film = rig.file(&rig.root(), "film", 12 << 20);
    rig.volume.commit_round().unwrap();
    for part in 1..6 {
        write(&film, part * 3072..(part + 1) * 3072, (part + 1) * (12 << 20));
        round();
        assert!(rig.volume.store.has_changes_in_memory());
    }
    rig.volume.sync().unwrap();
    (0..3).for_each(|_| round());
    assert!(!rig.volume.store.has_changes_in_memory());
}

#[test]
fn a_job_gets_early_checkpoints_only_where_they_are_cheap() {
    for (timing, is_due) in [(Timing::FLASH, true), (Timing::HARD_DISK, false)] {
        let rig = Rig::on(&[timing; 4], LEVEL_5);
        rig.huge_file(&rig.root(), "image", GB);
        rig.volume.store.set_budget(Budget::Small);
        assert_eq!(rig.volume.store.is_checkpoint_due(), is_due);
    }
}

#[test]
fn only_small_commits_make_a_short_log_due() {
    let rig = Rig::new(4, LEVEL_5);
    let (store, root) = (&rig.volume.store, rig.root());
    rig.huge_file(&root, "image", 2 * GB);
    assert!(store.has_changes_in_memory());
    let is_due_after = |number: &u32| {
        rig.directory(&root, &number.to_string());
        store.commit().unwrap();
        store.is_checkpoint_due()
    };
    let commits = (0..1000).find(is_due_after).unwrap();
    assert!((300..400).contains(&commits), "{commits}");
}

fn rebuilding_a_film(bytes: u64) -> (Rig, BackgroundWorker) {
    let mut rig = Rig::new(4, LEVEL_5);
    drop(rig.file(&rig.root(), "film", bytes));
    rig.volume.close();
    rig.machine.swap(3);
    rig.crash();
    rig.volume.replace(b"d3").unwrap();
    (rig, BackgroundWorker::default())
}

fn rebuild_some(rig: &Rig, worker: &mut BackgroundWorker) {
    let until = rig.volume.job(JobKind::Rebuild).bytes + (20 << 20);
    while rig.volume.job(JobKind::Rebuild).bytes < until {
        worker.step(&rig.volume);
    }
}

fn is_published_by_a_round(rig: &Rig, film: &Node) -> bool {
    rig.volume.commit_round().unwrap();
    film.edit().unwrap().unsynced_branches().is_empty()
}

#[test]
fn the_committer_leaves_a_long_resync_alone_until_it_pauses_or_a_program_writes() {
    let (rig, mut worker) = rebuilding_a_film(600 << 20);
    let film = rig.child(&rig.root(), "film");
    for _ in 0..2 {
        rebuild_some(&rig, &mut worker);
        assert!(!is_published_by_a_round(&rig, &film));
    }
    assert!(is_published_by_a_round(&rig, &film));
    rebuild_some(&rig, &mut worker);
    write(&film, 0..1, 0);
    assert!(is_published_by_a_round(&rig, &film));
}

#[test]
fn a_slow_resync_is_published_in_every_sixth_round() {
    let (rig, mut worker) = rebuilding_a_film(1200 << 20);
    let film = rig.child(&rig.root(), "film");
    let is_published = |_: &u32| {
        rebuild_some(&rig, &mut worker);
        is_published_by_a_round(&rig, &film)
    };
    assert_eq!((1..=12).filter(is_published).collect::<Vec<_>>(), [6, 12]);
}

#[test]
fn a_stream_on_hard_disks_is_published_in_every_sixth_round_unless_it_pauses_or_is_overwritten() {
    const PART: u64 = 2048;
    for (timing, published) in
        [(Timing::HARD_DISK, vec![6, 12]), (Timing::FLASH, (1..=12).collect())]
    {
        let rig = Rig::on(&[timing; 4], LEVEL_5);
        let film = rig.file(&rig.root(), "film", PART * 4096);
        (0..2).for_each(|_| rig.volume.commit_round().unwrap());
        let append =
            |part: u64| write(&film, part * PART..(part + 1) * PART, (part + 1) * PART * 4096);
        let is_published = |&part: &u64| {
            append(part);
            is_published_by_a_round(&rig, &film)
        };
        assert_eq!((1..=12).filter(is_published).collect::<Vec<_>>(), published);
        append(13);
        rig.volume.commit_round().unwrap();
        assert!(is_published_by_a_round(&rig, &film));
        write(&film, 0..1, 0);
        append(14);
        assert!(is_published_by_a_round(&rig, &film));
    }
}

#[test]
fn a_scrub_of_hard_disks_saves_its_progress_every_sixth_round() {
    for (timing, saves) in [(Timing::FLASH, 12), (Timing::HARD_DISK, 2)] {
        let (mut rig, mut worker) = (Rig::on(&[timing; 4], LEVEL_5), BackgroundWorker::default());
        drop(rig.file(&rig.root(), "film", 600 << 20));
        rig.remount(Default::default());
        worker.step(&rig.volume);
        rig.volume.request_job(JobKind::Scrub).unwrap();
        worker.step(&rig.volume);
        let saves_in_round = |_: &u32| {
            let added = rig.volume.store.claim().added();
            sys::advance_clock(PERIOD);
            worker.step(&rig.volume);
            rig.volume.store.claim().added() > added
        };
        assert_eq!((0..12).filter(saves_in_round).count(), saves);
        assert!(rig.volume.store.has_changes_in_memory());
    }
}
