// SPDX-License-Identifier: GPL-2.0

//! Sequences that are too long or too particular for a random schedule to meet.

use crate::client;
use crate::disk::BLOCK;
use crate::fixture::{new_volume, raiftab, Known};
use crate::machine::{path_of, Shared};
use raif_core::jobs::{JobKind, JobState};
use raif_core::level::Level;
use raif_core::lower::Finder;
use raif_core::sys;
use raif_core::volume::BackgroundWorker;

#[test]
fn the_log_stays_short_while_the_committer_is_held_up() {
    let machine = Shared::new(3);
    let volume = new_volume(&machine);
    let root = client::open(&volume, b"").unwrap();
    for count in 0..10_000 {
        root.change(|attributes| attributes.uid = count).unwrap();
        volume.commit().unwrap();
    }
    let branch = machine.find(path_of(0).as_bytes(), false).unwrap();
    for log in [b".raif/log.0", b".raif/log.1"] {
        assert!(branch.status(log).unwrap().size < 17 << 20);
    }
}

#[test]
fn a_large_move_gains_on_random_writes_and_outlasts_small_moves() {
    const BLOCKS: u64 = 6000;
    let machine = Shared::new(3);
    let volume = new_volume(&machine);
    let (mut large, small) =
        (Known::new(&volume, b"large", BLOCKS), Known::new(&volume, b"small", 1));
    volume.sync().unwrap();
    volume.reload(raiftab(&machine, 5)).unwrap();
    volume.tune_job(JobKind::Apply, None, Some(1 << 20)).unwrap();
    volume.request_job(JobKind::Apply).unwrap();
    let (mut worker, mut rng) = (BackgroundWorker::default(), fastrand::Rng::with_seed(1));
    for step in 0..200 {
        let before = volume.job(JobKind::Apply).bytes;
        sys::advance_clock(worker.step(&volume));
        assert!(volume.job(JobKind::Apply).bytes - before < 2000 * BLOCK, "the writer was held up");
        if volume.job_state(JobKind::Apply) == JobState::Idle {
            break;
        }
        for block in std::iter::repeat_with(|| rng.u64(..BLOCKS)).take(20) {
            large.write(block..block + 1, step);
        }
        if step % 4 == 0 {
            small.0.change(|attributes| attributes.uid ^= 1).unwrap();
            volume.sync().unwrap();
        }
    }
    assert_eq!(large.level(), Level::RotatingParity);
    assert!(volume.job(JobKind::Apply).bytes < BLOCKS * BLOCK * 5 / 4, "it was copied again");
    assert!(client::read(&large.0).bytes.blocks == large.1.blocks);
}

#[test]
fn an_idle_volume_reads_nothing_after_its_cache_is_emptied() {
    let machine = Shared::new(3);
    let volume = new_volume(&machine);
    let _file = Known::new(&volume, b"file", 100);
    let mut worker = BackgroundWorker::default();
    let mut idle = || (0..10).for_each(|_| sys::advance_clock(worker.step(&volume)));
    idle();
    volume.shrink(usize::MAX);
    idle();
    assert_eq!(volume.shrink(usize::MAX), 0, "pages of the catalog were read");
}

#[test]
fn a_job_goes_on_at_once_when_its_limit_is_lifted() {
    let machine = Shared::new(3);
    let (volume, mut worker) = (new_volume(&machine), BackgroundWorker::default());
    let _file = Known::new(&volume, b"file", 3000);
    volume.sync().unwrap();
    volume.tune_job(JobKind::Scrub, None, Some(64 << 10)).unwrap();
    volume.request_job(JobKind::Scrub).unwrap();
    let mut step = || (0..10).for_each(|_| _ = worker.step(&volume));
    step();
    assert_ne!(volume.job_state(JobKind::Scrub), JobState::Idle);
    volume.tune_job(JobKind::Scrub, None, Some(0)).unwrap();
    step();
    assert_eq!(volume.job_state(JobKind::Scrub), JobState::Idle);
}
