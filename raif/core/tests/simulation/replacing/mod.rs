// SPDX-License-Identifier: GPL-2.0

//! Changing disks: copying from one that works, reading from a retired one, and draining a bad one.

mod ahead;
mod cancels;
mod copies;
mod former;
mod handover;
mod retries;
mod substitutes;

use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{run_worker, Known};
use crate::machine::{path_of, Fault, Shared};
use crate::oracle::Bytes;
use crate::rig::Rig;
use crate::scars::Sector;
use raif_core::format::label::{Label, LABEL_SIZE};
use raif_core::format::paths;
use raif_core::format::record::mode;
use raif_core::jobs::{JobKind, JobState};
use raif_core::lower::Kind;
use raif_core::raiftab::Raiftab;
use raif_core::sys;
use raif_core::volume::{BackgroundWorker, Health, NewNode, Options, Purpose, Volume};
use std::sync::Arc;

const NONE: [u64; 0] = [];
/// The bay of the disk that comes or goes.
const FURTHER: usize = 3;

/// The owner picks the rule.
const PARITY: u32 = 0;
const ALONE: u32 = 1;
const UNCHECKED: u32 = 2;
const RULES: &str = "\
    raif-rule alone\nuid 1\nraif-level 0\nbranch-ids d2\n\
    raif-rule unchecked\nuid 2\nraif-level 0\nbranch-ids d2\nchecksum off\n\
    raif-rule parity\nraif-level 5\nstripe-unit 4";

/// Three disks, with a file under each rule.
struct Scene {
    machine: Shared,
    volume: Arc<Volume>,
    files: Vec<(String, Bytes)>,
}

fn raiftab(bays: &[usize]) -> Raiftab {
    let branch = |(label, &bay)| format!("raif-branch d{label}\nbranch {}\n", path_of(bay));
    Raiftab::parse((bays.iter().enumerate().map(branch).collect::<String>() + RULES).as_bytes())
        .unwrap()
}

fn open(machine: &Shared, bays: &[usize], options: Options) -> Arc<Volume> {
    let finder = Arc::new(machine.clone());
    Volume::open(Purpose::Use, b"raiftab", raiftab(bays), options, finder, &mut |_| true).unwrap()
}

fn status(volume: &Arc<Volume>) -> String {
    let root = client::open(volume, b"").unwrap();
    String::from_utf8(volume.control(b"status", &root, false).unwrap().to_vec()).unwrap()
}

fn further_path() -> Vec<u8> {
    path_of(FURTHER).into_bytes()
}

const READ_ONLY: Options =
    Options { create: false, degraded: true, read_only: true, balance: true, timeout_seconds: 60 };

impl Scene {
    fn new(blocks: u64) -> Self {
        sys::seed_world(1);
        let machine = Shared::new(4);
        let volume = open(&machine, &[0, 1, 2], Options { create: true, ..Options::default() });
        let mut scene = Self { machine, volume, files: Vec::new() };
        [PARITY, ALONE, UNCHECKED].into_iter().for_each(|uid| scene.add_file(uid, blocks));
        scene.volume.sync().unwrap();
        scene
    }

    fn add_file(&mut self, uid: u32, blocks: u64) {
        let (name, new) =
            (self.files.len().to_string(), NewNode { mode: mode::FILE, uid, ..NewNode::default() });
        let root = client::open(&self.volume, b"").unwrap();
        root.create(Some(name.as_bytes()), &new, sys::wall_time()).unwrap();
        self.files.push((name, Bytes { size: blocks * BLOCK, ..Bytes::default() }));
        self.write(self.files.len() - 1, 0..blocks, 1 + uid as u8);
    }

    fn file(&self, index: usize) -> Known {
        let (name, bytes) = &self.files[index];
        Known(client::open(&self.volume, name.as_bytes()).unwrap(), bytes.clone())
    }

    fn write(&mut self, index: usize, blocks: std::ops::Range<u64>, value: u8) {
        let mut file = self.file(index);
        file.write(blocks, value);
        file.0.sync().unwrap();
        self.files[index].1 = file.1;
    }

    fn lost_blocks(&self) -> Vec<Vec<u64>> {
        (0..self.files.len()).map(|index| self.file(index).lost_blocks()).collect()
    }

    fn assert_whole(&self) {
        assert_eq!(self.lost_blocks().concat(), NONE);
    }

    fn remount(&mut self, bays: &[usize], options: Options) {
        self.volume.close();
        self.volume = open(&self.machine, bays, options);
    }

    fn cut_power(&mut self, seed: u64) {
        self.machine.lock().cycle_power(&mut fastrand::Rng::with_seed(seed));
        self.volume = open(&self.machine, &[0, 1, 2], Options::default());
    }

    /// What a mount would find now without one disk.
    fn without(&self, bay: usize) -> Self {
        let machine = Shared::new(0);
        for other in self.machine.lock().bays.iter() {
            machine.lock().add_bay(other.disk.clone()).disk.lose_unsynced();
        }
        machine.lock().strike(Fault::Dead(bay));
        let volume = open(&machine, &[0, 1, 2], READ_ONLY);
        Self { machine, volume, files: self.files.clone() }
    }

    /// That may cost only unprotected files.
    fn assert_can_lose(&self, bay: usize) {
        let lost = self.without(bay).lost_blocks();
        assert_eq!(if bay < 2 { lost.concat() } else { lost[0].clone() }, NONE, "without {bay}");
    }

    fn spoil(&self, bay: usize, file: usize, block: u64) {
        let (path, disk) =
            (self.file(file).piece().path().unwrap(), &mut self.machine.lock().bays[bay].disk);
        let inode = disk.find(path.as_bytes()).unwrap();
        disk.scars.sectors.insert((inode, block), Sector::Dead);
    }

    fn start_slowly(&self) {
        self.volume.tune_job(JobKind::Drain, None, Some(64 << 10)).unwrap();
        self.volume.replace_with(b"d2", &further_path()).unwrap();
    }

    /// Lets the worker go on until so many files have their new piece.
    fn copy_files(&self, count: u64) {
        let mut worker = BackgroundWorker::default();
        assert!((0..500).any(|_| {
            sys::advance_clock(worker.step(&self.volume));
            self.volume.job(JobKind::Drain).files >= count
        }));
    }

    fn finish(&self) {
        self.volume.tune_job(JobKind::Drain, None, Some(0)).unwrap();
        run_worker(&self.volume, 100);
        self.volume.sync().unwrap();
        assert!(!status(&self.volume).contains("replacement"));
    }

    /// Swaps the disks of d2's bay and the further one, with the volume unmounted.
    fn exchange(&mut self, options: Options) {
        self.volume.close();
        self.machine.lock().bays.swap(2, FURTHER);
        self.volume = open(&self.machine, &[0, 1, 2], options);
    }

    /// Gives up d2's disk, which is put aside and must never be written again.
    fn replace_early(&mut self) {
        self.machine.lock().bays[2].is_retired = true;
        self.machine.lock().bays.swap(2, FURTHER);
        self.cut_power(1);
        self.volume.replace(b"d2").unwrap();
    }

    /// Gives every label what the first release would leave of it.
    fn write_labels_as_first_release(&mut self) {
        self.volume.close();
        for disk in self.machine.lock().bays[..3].iter_mut().map(|bay| &mut bay.disk) {
            let inode = disk.find(b".raif/label").unwrap();
            for (index, slot) in disk.contents(inode).chunks(LABEL_SIZE).enumerate() {
                let label = Label::decode(slot).unwrap();
                let bytes = label.roster.encode(label.own).unwrap();
                disk.write(inode, (index * LABEL_SIZE) as u64, &bytes).unwrap();
            }
            disk.sync(inode);
        }
        self.volume = open(&self.machine, &[0, 1, 2], Options::default());
    }

    fn pieces_on(&self, bay: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
        let disk = &self.machine.lock().bays[bay].disk;
        let all = disk.walk(paths::PIECES).into_iter();
        let files = all.filter(|(_, inode)| disk.status(*inode).kind == Kind::File);
        files.map(|(path, inode)| (path, disk.contents(inode))).collect()
    }
}

#[test]
fn a_working_disk_is_replaced_with_full_redundancy_at_every_step() {
    let (mut scene, mut worker) = (Scene::new(5000), BackgroundWorker::default());
    scene.start_slowly();
    let mut steps = 0;
    while status(&scene.volume).contains("replacement") {
        assert!(status(&scene.volume).contains(r#""files_at_risk":0,"#));
        assert_eq!(scene.volume.health(), Health::Healthy);
        (0..3).for_each(|file| scene.write(file, steps * 7..steps * 7 + 9, steps as u8));
        (0..4).for_each(|bay| scene.assert_can_lose(bay));
        sys::advance_clock(worker.step(&scene.volume).min(raif_core::volume::PERIOD));
        scene.volume.tune_job(JobKind::Drain, None, Some((64 << 10) + steps + 1)).unwrap();
        steps += 1;
    }
    assert!(steps > 6, "it took only {steps} steps");
    scene.machine.lock().bays[2].is_retired = true;
    scene.finish();
    assert!(status(&scene.volume).contains(r#""outdated_path":"/bay/2""#));
    let shown = scene.machine.lock().bays[FURTHER].disk.clone();
    assert_eq!(shown.contents(shown.find(b"2").unwrap()), scene.files[2].1.to_vec());
    assert!(shown.find(b".raif/tree").is_ok());

    // The raiftab leads to the old disk until it is edited.
    scene.cut_power(1);
    scene.volume.reload(raiftab(&[0, 1, 2])).unwrap();
    assert_eq!(scene.volume.health(), Health::Healthy);
    (0..2).for_each(|bay| scene.assert_can_lose(bay));
    scene.volume.reload(raiftab(&[0, 1, FURTHER])).unwrap();
    assert!(!status(&scene.volume).contains("outdated_path"));
    run_worker(&scene.volume, 3);
    scene.remount(&[0, 1, FURTHER], Options::default());
    assert_eq!(scene.volume.health(), Health::Healthy);
    scene.assert_whole();
}

#[test]
fn only_the_pieces_of_that_branch_are_copied_and_the_old_ones_stay() {
    let scene = Scene::new(100);
    let before = [0, 1, 2].map(|bay| scene.pieces_on(bay));
    scene.start_slowly();
    scene.finish();
    assert!([0, 1, 2].map(|bay| scene.pieces_on(bay)) == before);
    assert!(scene.pieces_on(FURTHER) == before[2]);
}

#[test]
fn a_replacement_outlasts_a_power_cut_at_each_step() {
    for steps in 0.. {
        let mut scene = Scene::new(12);
        scene.machine.lock().pending = Some((Fault::PowerCut, steps));
        let _ = scene.volume.replace_with(b"d2", &further_path());
        run_worker(&scene.volume, 6);
        let was_cut_short = scene.machine.lock().is_off;
        scene.cut_power(steps.into());
        scene.assert_whole();
        (0..4).for_each(|bay| scene.assert_can_lose(bay));
        scene.volume.replace_with(b"d2", &further_path()).unwrap();
        scene.finish();
        assert_eq!(scene.volume.health(), Health::Healthy);
        scene.assert_can_lose(2);
        assert_eq!(scene.pieces_on(FURTHER).len(), 3);
        if !was_cut_short {
            return assert!(steps > 50);
        }
    }
}

#[test]
fn bad_sectors_on_two_disks_cost_only_the_unprotected_block_until_it_can_be_read() {
    let scene = Scene::new(100);
    for (bay, file, block) in [(0, 0, 5), (2, 0, 9), (2, 2, 7)] {
        scene.spoil(bay, file, block);
    }
    scene.start_slowly();
    scene.finish();
    assert_eq!(scene.volume.job(JobKind::Drain).failures, 1);
    assert_eq!(scene.volume.health(), Health::Unreachable);
    assert_eq!(scene.lost_blocks(), [vec![], vec![], vec![7]]);
    scene.machine.lock().bays[2].is_retired = true;
    scene.machine.lock().bays[2].disk.heal();
    run_worker(&scene.volume, 100);
    assert_eq!(scene.volume.health(), Health::Healthy);
    scene.assert_whole();
}

#[test]
fn an_old_disk_that_dies_half_way_leaves_what_was_copied_and_gives_the_rest_later() {
    let mut scene = Scene::new(100);
    scene.add_file(PARITY, 100);
    scene.volume.sync().unwrap();
    scene.start_slowly();
    scene.copy_files(2);
    scene.machine.lock().strike(Fault::Dead(2));
    scene.finish();
    let lost: Vec<_> = scene.lost_blocks().iter().map(Vec::len).collect();
    assert_eq!(lost, [0, 0, 100, 0]);
    scene.machine.lock().bays[2].fault = None;
    scene.machine.lock().bays[2].is_retired = true;
    run_worker(&scene.volume, 100);
    assert_eq!(scene.volume.health(), Health::Healthy);
    scene.assert_whole();
}

#[test]
fn a_dead_disk_is_rebuilt_at_another_path() {
    let mut scene = Scene::new(100);
    scene.machine.lock().strike(Fault::Dead(2));
    scene.cut_power(1);
    scene.start_slowly();
    scene.finish();
    scene.cut_power(2);
    assert!(status(&scene.volume).contains("outdated_path"));
    scene.machine.lock().strike(Fault::Dead(0));
    assert_eq!(scene.file(0).lost_blocks(), NONE);
}

#[test]
fn cancelling_leaves_the_old_disk_whole_and_the_new_one_empty() {
    let mut scene = Scene::new(100);
    scene.start_slowly();
    scene.copy_files(2);
    scene.write(1, 3..9, 77);
    scene.add_file(UNCHECKED, 10);
    scene.volume.cancel_job(JobKind::Drain).unwrap();
    scene.finish();
    assert_eq!(scene.volume.health(), Health::Healthy);
    assert_eq!(scene.machine.lock().bays[FURTHER].disk.walk(b""), []);
    (0..2).for_each(|bay| scene.assert_can_lose(bay));
    scene.start_slowly();
    scene.finish();
    scene.assert_whole();
}

#[test]
fn a_block_that_could_not_be_read_once_is_back_after_a_cancel() {
    let mut scene = Scene::new(10);
    scene.add_file(ALONE, 6000);
    scene.volume.sync().unwrap();
    scene.spoil(2, 3, 5);
    scene.start_slowly();
    let mut worker = BackgroundWorker::default();
    assert!((0..500).any(|_| {
        sys::advance_clock(worker.step(&scene.volume));
        scene.volume.job(JobKind::Drain).bytes > 100 * BLOCK
    }));
    assert_eq!(scene.volume.job(JobKind::Drain).files, 3);
    drop(worker);
    scene.volume.cancel_job(JobKind::Drain).unwrap();
    scene.machine.lock().bays[2].disk.heal();
    scene.finish();
    scene.assert_whole();
}

#[test]
fn a_replacement_is_not_cancelled_towards_a_dead_disk() {
    let mut scene = Scene::new(100);
    scene.start_slowly();
    scene.machine.lock().strike(Fault::Dead(2));
    scene.lost_blocks();
    scene.write(0, 0..100, 9);
    assert!(scene.volume.cancel_job(JobKind::Drain).is_err());
    scene.finish();
    assert_eq!(scene.file(0).lost_blocks(), NONE);
}

#[test]
fn a_drain_leaves_a_row_that_a_retired_disk_can_still_complete() {
    let rig = Rig::with_lines(4, "raif-rule all\nraif-level 5\nbranch-ids d0 d1 d2\nstripe-unit 4");
    let file = rig.synced_file("file", 100);
    (0..50).for_each(|row| rig.spoil(1, file.piece(), row, Sector::Dead));
    let old = std::mem::replace(&mut rig.machine.lock().bays[2].disk, Disk::new());
    rig.machine.lock().add_bay(old).is_retired = true;
    let mut rig = rig;
    drop(file.0);
    rig.cut_power(1, |_| {});
    rig.volume.replace(b"d2").unwrap();
    run_worker(&rig.volume, 30);
    let branch = |bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay));
    let text = (0..4).map(branch).collect::<String>() + "raif-rule all\nraif-level 5";
    rig.volume.reload(Raiftab::parse(text.as_bytes()).unwrap()).unwrap();
    rig.volume.drain(b"d1").unwrap();
    run_worker(&rig.volume, 30);
    rig.volume.offer(path_of(4).as_bytes()).unwrap();
    let file = Known(client::open(&rig.volume, b"file").unwrap(), file.1);
    assert_eq!(file.lost_blocks(), NONE);
}

#[test]
fn a_new_disk_that_dies_takes_only_what_was_written_to_it_since() {
    let mut scene = Scene::new(100);
    scene.add_file(PARITY, 100);
    scene.volume.sync().unwrap();
    scene.start_slowly();
    scene.copy_files(3);
    scene.write(2, 4..6, 77);
    scene.volume.sync().unwrap();
    scene.machine.lock().strike(Fault::Dead(FURTHER));
    assert_eq!(scene.lost_blocks(), [vec![], vec![], vec![4, 5], vec![]]);
    run_worker(&scene.volume, 10);
    assert_eq!(scene.volume.job_state(JobKind::Drain), JobState::Stalled);
    scene.volume.cancel_job(JobKind::Drain).unwrap();
    scene.finish();
    assert_eq!(scene.lost_blocks(), [vec![], vec![], vec![4, 5], vec![]]);
}

#[test]
fn a_wrong_directory_is_refused_and_a_repeated_command_does_nothing() {
    let scene = Scene::new(10);
    let refusal = |label: &[u8], path: &str| {
        scene.volume.replace_with(label, path.as_bytes()).unwrap_err().to_string()
    };
    assert!(refusal(b"d9", "/bay/3").contains("no branch is labelled"));
    assert!(refusal(b"d2", "/bay/1").contains("holds branch 'd1'"));
    assert!(refusal(b"d2", "/bay/2").contains("holds branch 'd2'"));
    assert!(refusal(b"d2", "/bay/1/new").contains("overlaps"));
    assert!(refusal(b"d2", "/none").contains("mount its disk"));
    assert!(refusal(b"d2", "bay").contains("not absolute"));
    scene.machine.lock().bays[FURTHER].disk.create(b"own", Kind::File, b"").unwrap();
    assert!(refusal(b"d2", "/bay/3").contains("not empty"));
    scene.machine.lock().bays[FURTHER].disk = Disk::new();
    scene.machine.lock().add_bay(Disk::new());
    (0..2).for_each(|_| scene.start_slowly());
    assert!(refusal(b"d2", "/bay/4").contains("raifctl cancel"));
    assert!(refusal(b"d1", "/bay/4").contains("raifctl wait"));
    assert!(refusal(b"d1", "/bay/3").contains("holds branch 'd2 (new)'"));
    assert!(scene.volume.replace(b"d2").is_err() && scene.volume.drain(b"d0").is_err());
    scene.finish();
    scene.start_slowly();
    assert!(!status(&scene.volume).contains("replacement"));
}

#[test]
fn the_only_disk_of_a_volume_is_replaced_and_never_believed_again() {
    let mut rig = Rig::new(1, 0);
    let mut file = rig.synced_file("file", 50);
    rig.machine.lock().add_bay(Disk::new());
    rig.volume.replace_with(b"d0", b"/bay/1").unwrap();
    run_worker(&rig.volume, 30);
    rig.machine.lock().bays[0].is_retired = true;
    file.write(0..5, 9);
    rig.remount(|_| ());
    file.reopen(&rig, "file");
    assert_eq!((file.lost_blocks(), rig.volume.health()), (vec![], Health::Healthy));
}

#[test]
fn a_retired_disk_at_its_old_path_gives_its_files_also_those_that_were_staged() {
    for worker_steps in [0, 30] {
        let mut scene = Scene::new(100);
        (1..3).for_each(|file| scene.write(file, 10..20, 50));
        scene.replace_early();
        run_worker(&scene.volume, worker_steps);
        assert_eq!(scene.lost_blocks().concat().len(), 200);
        scene.exchange(READ_ONLY);
        scene.assert_whole();
        scene.remount(&[0, 1, 2], Options::default());
        run_worker(&scene.volume, 30);
        scene.assert_whole();
    }
}

#[test]
fn a_retired_disk_that_is_offered_completes_the_rebuild_across_a_power_cut() {
    let mut scene = Scene::new(100);
    scene.spoil(0, 0, 5);
    scene.replace_early();
    run_worker(&scene.volume, 30);
    assert_eq!(scene.volume.health(), Health::Unreachable);
    assert!(scene.volume.offer(b"/bay/1").unwrap_err().to_string().contains("present disk"));
    scene.volume.offer(&further_path()).unwrap();
    scene.cut_power(1);
    run_worker(&scene.volume, 30);
    assert_eq!(scene.volume.health(), Health::Healthy);
    assert!(status(&scene.volume).contains(r#""retired_disks":[]"#));
    scene.assert_whole();
}

#[test]
fn a_retired_disk_never_gives_a_block_that_has_been_rewritten() {
    let mut scene = Scene::new(100);
    scene.replace_early();
    run_worker(&scene.volume, 30);
    (1..3).for_each(|file| scene.write(file, 10..12, 50));
    scene.exchange(READ_ONLY);
    assert_eq!(scene.lost_blocks(), [vec![], vec![10, 11], vec![10, 11]]);
}

#[test]
fn without_proof_a_retired_disk_gives_only_blocks_with_checksums() {
    let mut scene = Scene::new(100);
    scene.replace_early();
    run_worker(&scene.volume, 30);
    scene.write_labels_as_first_release();
    scene.volume.offer(&further_path()).unwrap();
    assert_eq!(scene.lost_blocks(), [vec![], vec![], (0..100).collect()]);

    // An earlier copy of the disk has other bytes in the same places.
    let mut scene = Scene::new(100);
    let copy = scene.machine.lock().bays[2].disk.clone();
    scene.remount(&[0, 1, 2], Options::default());
    (1..3).for_each(|file| scene.write(file, 10..12, 50));
    scene.volume.sync().unwrap();
    scene.replace_early();
    scene.machine.lock().bays[FURTHER].disk = copy;
    run_worker(&scene.volume, 30);
    scene.volume.offer(&further_path()).unwrap();
    assert_eq!(scene.lost_blocks(), [vec![], vec![10, 11], (0..100).collect()]);
}

/// A file on d2 alone with a dead sector, under a rule that lets it go to `level`.
fn bad_file(level: u8, checksum: &str) -> (Rig, Known) {
    let rule = |lines: &str| format!("raif-rule all\n{lines}\nstripe-unit 4\nchecksum {checksum}");
    let rig = Rig::with_lines(4, &rule("raif-level 0\nbranch-ids d2"));
    let file = rig.synced_file("file", 3000);
    rig.spoil(2, file.piece(), 1500, Sector::Dead);
    let branch = |bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay));
    let text = (0..4).map(branch).collect::<String>() + &rule(&format!("raif-level {level}"));
    rig.volume.reload(Raiftab::parse(text.as_bytes()).unwrap()).unwrap();
    (rig, file)
}

#[test]
fn a_drain_goes_past_a_bad_sector_and_gets_the_block_when_it_can_be_read() {
    for (level, checksum) in [(0, "on"), (1, "off"), (5, "on"), (5, "off")] {
        let (rig, file) = bad_file(level, checksum);
        rig.volume.drain(b"d2").unwrap();
        run_worker(&rig.volume, 60);
        rig.volume.sync().unwrap();
        assert!(status(&rig.volume).contains(r#""state":"drained""#));
        assert_eq!(rig.volume.job(JobKind::Drain).failures, 1);
        assert_eq!((file.lost_blocks(), rig.volume.health()), (vec![1500], Health::Unreachable));

        rig.machine.lock().bays[2].disk.heal();
        rig.assert_recovers();
        let left = rig.machine.lock().bays[2].disk.walk(paths::PIECES);
        assert!(left.iter().all(|(path, _)| path.split(|&byte| byte == b'/').count() < 4));
        if level > 0 {
            rig.assert_any_disk_can_go(&[("file", &file)]);
        }
    }
}

#[test]
fn a_block_that_a_drain_gets_later_has_a_checksum_and_so_has_its_parity() {
    for (before, level) in [("on", 5), ("off", 5), ("off", 1)] {
        let (mut rig, file) = bad_file(level, before);
        rig.reload(&format!("raif-rule all\nraif-level {level}\nstripe-unit 4"));
        rig.volume.drain(b"d2").unwrap();
        run_worker(&rig.volume, 60);
        assert_eq!(file.lost_blocks(), [1500]);
        rig.machine.lock().bays[2].disk.heal();
        rig.assert_recovers();
        let path = file.piece().path().unwrap();
        for bay in [0, 1, FURTHER] {
            let mut machine = rig.machine.lock();
            let disk = &mut machine.bays[bay].disk;
            let Ok(piece) = disk.find(path.as_bytes()) else { continue };
            let spoilt: Vec<_> = disk.contents(piece).iter().map(|byte| !byte).collect();
            disk.write(piece, 0, &spoilt).unwrap();
            disk.sync(piece);
            drop(machine);
            assert_eq!(rig.run(JobKind::Scrub).failures, 0, "level {level}, disk {bay}");
            assert_eq!(file.lost_blocks(), NONE);
        }
    }
}

#[test]
fn apply_leaves_a_file_with_a_bad_sector_where_it_is_and_names_it() {
    let (rig, file) = bad_file(5, "on");
    let piece = file.piece();
    assert_eq!(rig.run(JobKind::Apply).failures, 1);
    assert_eq!((file.piece(), rig.volume.health()), (piece, Health::Unreachable));
}

#[test]
fn a_volume_stays_healthy_while_a_name_branch_is_drained() {
    let (rig, mut worker) = (Rig::new(4, 5), BackgroundWorker::default());
    let _file = rig.synced_file("file", 100);
    rig.volume.drain(b"d0").unwrap();
    for _ in 0..30 {
        assert_eq!(rig.volume.health(), Health::Healthy);
        sys::advance_clock(worker.step(&rig.volume));
    }
    assert!(status(&rig.volume).contains(r#""state":"drained""#));
}
