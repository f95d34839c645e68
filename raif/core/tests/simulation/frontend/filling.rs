// SPDX-License-Identifier: GPL-2.0

//! Disks of unequal sizes that fill up or go away: where files go, and what df and `where` say.

use super::cache::Store;
use super::model::{assert_same, noise};
use super::system::{File, Host};
use crate::disk::BLOCK;
use crate::fixture::run_worker;
use crate::machine::Fault;
use fastrand::Rng;
use raif_core::error::Error;
use raif_core::format::record::mode;
use raif_core::frontend::{self, Allocation, Inode, Target};
use raif_core::jobs::JobKind;
use raif_core::sys::{advance_clock, wall_time};
use raif_core::volume::{BackgroundWorker, Health, NewNode, Volume, XattrMode};
use std::cell::RefCell;
use std::sync::Arc;

const MIB: u64 = 1 << 20;
const SINGLE: &str = "raif-rule all\nraif-level 0\nwidth 1";
const PARITY: &str = "raif-rule all\nraif-level 5";
const TIERS: &str = "raif-rule fast\nraif-level 0\nbranch-ids d0\noverflow slow\n\
                     raif-rule slow\nraif-level 1\nbranch-ids d1, d2";

/// Disks of so many MiB. `lines` follow the last branch.
fn host(sizes: &[u64], lines: &str) -> Host {
    let host = Host::with_lines(sizes.len(), lines);
    for (bay, size) in host.machine.lock().bays.iter_mut().zip(sizes) {
        bay.disk.block_limit = Some(size * MIB / BLOCK);
    }
    host
}

fn bytes(mib: u64) -> Vec<u8> {
    noise(&mut Rng::with_seed(mib), mib * MIB)
}

fn volume(file: &File) -> &Arc<Volume> {
    file.mount().volume()
}

fn store(root: &File, name: &str, mib: u64) -> Arc<File> {
    let file = root.create(name).unwrap();
    file.write(0, &bytes(mib)).unwrap();
    file.fsync().unwrap();
    file
}

fn members(file: &File) -> Vec<u8> {
    let body = file.state().node().file().unwrap().content().body.unwrap();
    body.layout.branches().iter().map(|id| id.number()).collect()
}

fn assert_holds(file: &File, content: &[u8]) {
    file.fsync().unwrap();
    file.drop_clean_folios();
    assert_same(&file.read().unwrap(), content);
}

fn run(root: &File, kind: JobKind) -> u64 {
    volume(root).sync().unwrap();
    volume(root).request_job(kind).unwrap();
    run_worker(volume(root), 60);
    assert_eq!(volume(root).job(kind).failures, 0);
    volume(root).job(kind).files
}

#[track_caller]
fn assert_located(file: &File, fields: &[&str]) {
    let reply = volume(file).control(b"where", file.state().node(), false).unwrap();
    let reply = String::from_utf8_lossy(&reply).replace('"', "");
    assert!(fields.iter().all(|field| reply.contains(&format!(",{field}"))), "{reply}");
}

/// Stores files until one is refused, which must be about when df says.
fn fill(root: &File) -> u64 {
    let (available, content) = (volume(root).capacity().available, bytes(1));
    let mut stored = 0;
    let outcome = (0..).try_for_each(|number| {
        let file = root.create(&format!("filler{number}"))?;
        let (count, outcome) = file.store(Store::Write, 0, &content);
        stored += count as u64;
        file.fsync().map(|()| outcome).unwrap()
    });
    assert_eq!(outcome, Err(Error::NoSpace));
    assert!(stored.abs_diff(available) < available / 10, "{stored} of {available}");
    assert_eq!(volume(root).health(), Health::Healthy);
    stored / MIB
}

/// Takes the disk away between two mounts.
fn mount_without(host: &Host, bay: usize) -> Arc<File> {
    host.machine.lock().strike(Fault::Dead(bay));
    host.mount("").root()
}

fn bring_back(host: &Host, root: &File, bay: usize) {
    host.machine.lock().bays[bay].fault = None;
    run_worker(volume(root), 100);
    assert_eq!(volume(root).health(), Health::Healthy);
}

#[test]
fn sparse_files_go_where_their_length_fits() {
    let root = host(&[16, 12, 12, 12], SINGLE).mount("create").root();
    let start = |name| {
        let file = root.create(name).unwrap();
        frontend::truncate(&file.locked(), 7 * MIB).unwrap();
        file.write(MIB, b"a first piece").unwrap();
        file.fsync().unwrap();
        file
    };
    let files = ["a", "b", "c", "d"].map(start);
    let mut places = files.each_ref().map(|file| members(file)[0]);
    for (file, place) in files.iter().zip(places) {
        file.write(0, &bytes(7)).unwrap();
        assert_holds(file, &bytes(7));
        assert_eq!(members(file), [place]);
    }
    places.sort();
    assert_eq!(places, [0, 1, 2, 3]);
}

#[test]
fn a_sparse_file_counts_again_after_a_mount_and_not_after_its_deletion() {
    let host = host(&[20, 14], SINGLE);
    let root = host.mount("create").root();
    let sparse = store(&root, "sparse", 1);
    frontend::truncate(&sparse.locked(), 12 * MIB).unwrap();
    drop((sparse, root));
    let root = host.mount("").root();
    let sparse = root.lookup("sparse").unwrap();
    assert_eq!(members(&store(&root, "one", 1)), [1]);
    root.remove("sparse", &sparse).unwrap();
    drop(sparse);
    assert_eq!(members(&store(&root, "other", 1)), [0]);
}

#[test]
fn preallocated_files_count_on_disks_that_cannot_reserve() {
    let host = host(&[20, 14], SINGLE);
    host.machine.lock().bays.iter_mut().for_each(|bay| bay.disk.can_allocate = false);
    let root = host.mount("create").root();
    let request = Allocation { bytes: 0..10 * MIB, punch: false, allocate: true, keep_size: false };
    let files = ["a", "b"].map(|name| {
        let file = root.create(name).unwrap();
        frontend::fallocate(&file.locked(), &request).unwrap();
        volume(&root).capacity();
        file
    });
    for file in &files {
        file.write(0, &bytes(10)).unwrap();
        assert_holds(file, &bytes(10));
    }
    assert_eq!(files.each_ref().map(|file| members(file)), [[0], [1]]);
    assert_eq!(members(&store(&root, "small", 1)), [0]);
}

#[test]
fn accepted_writes_survive_a_change_to_a_rule_that_is_full() {
    let rules = "raif-rule owned\nraif-level 0\nbranch-ids d0\nuid 1\n\
                 raif-rule rest\nraif-level 0\nbranch-ids d1";
    let host = host(&[8, 32], rules);
    let root = host.mount("create").root();
    let file = root.create("file").unwrap();
    file.write(0, &bytes(10)).unwrap();
    file.state().node().change(|attributes| attributes.uid = 1).unwrap();
    assert_holds(&file, &bytes(10));
    assert_eq!(members(&file), [1]);

    host.machine.lock().bays[0].disk.block_limit = None;
    run(&root, JobKind::Search);
    assert_eq!(members(&file), [0]);
}

#[test]
fn a_file_that_outgrows_its_disk_moves() {
    for how in [Some(Store::Write), Some(Store::Mapped), None] {
        let root = host(&[12, 24], SINGLE).mount("create").root();
        let (rival, file, content) =
            (store(&root, "rival", 14), store(&root, "file", 2), bytes(14));
        root.remove("rival", &rival).unwrap();
        drop(rival);
        assert_eq!(members(&file), [0]);
        if how != Some(Store::Write) {
            let (bytes, allocate) = (0..14 * MIB, how.is_none());
            let request = Allocation { bytes, punch: false, allocate, keep_size: false };
            frontend::fallocate(&file.locked(), &request).unwrap();
            assert_eq!(members(&file), [u8::from(allocate)]);
            frontend::truncate(&file.locked(), 14 * MIB).unwrap();
        }
        assert_eq!(file.store(how.unwrap_or(Store::Write), 0, &content).1, Ok(()));
        assert_holds(&file, &content);
        assert_eq!(members(&file), [1]);
        assert_eq!(file.write(14 * MIB, &content), Err(Error::NoSpace));
        file.fsync().unwrap();
    }
}

#[test]
fn accepted_writes_move_with_their_file_if_another_program_fills_its_disk() {
    let host = host(&[40, 32, 32], SINGLE);
    let root = host.mount("create").root();
    let file = store(&root, "file", 2);
    file.write(0, &bytes(6)).unwrap();
    assert_eq!(members(&file), [0]);
    let used = host.machine.lock().bays[0].disk.used_blocks();
    host.machine.lock().bays[0].disk.block_limit = Some(used + 3 * MIB / BLOCK);
    assert_holds(&file, &bytes(6));
    assert_ne!(members(&file), [0]);
}

#[test]
fn a_writers_move_and_a_jobs_do_not_spoil_each_other() {
    for job_goes_first in [true, false] {
        let rules =
            format!("raif-rule owned\nraif-level 0\nbranch-ids d1, d2\nwidth 1\nuid 1\n{TIERS}");
        let host = host(&[32, 64, 64], &rules);
        let root = host.mount("create").root();
        let (file, worker) = (store(&root, "file", 20), RefCell::new(BackgroundWorker::default()));
        let step = || advance_clock(worker.borrow_mut().step(volume(&root)));
        file.state().node().change(|attributes| attributes.uid = 1).unwrap();
        volume(&root).sync().unwrap();
        volume(&root).tune_job(JobKind::Move, None, Some(MIB)).unwrap();
        while job_goes_first && volume(&root).job(JobKind::Move).bytes == 0 {
            step();
        }
        host.machine.lock().bays[0].disk.shown_free = Some(2304 << 10);
        volume(&root).capacity();
        assert_eq!(members(&file), [0]);
        let beside_the_job = || {
            (0..2).for_each(|_| step());
            true
        };
        assert_eq!(file.state().node().move_to_fit(0..0, &beside_the_job), Ok(true));
        (0..40).for_each(|_| step());
        assert_ne!(members(&file), [0]);
        assert_holds(&file, &bytes(20));
    }
}

#[test]
fn a_rule_without_width_goes_on_past_its_smallest_disk() {
    let root = host(&[8, 16, 16, 16], PARITY).mount("create").root();
    assert!(fill(&root) >= 30);
    let (first, late) = (root.lookup("filler0").unwrap(), root.lookup("filler28").unwrap());
    assert_eq!((members(&first), members(&late)), (vec![0, 1, 2, 3], vec![1, 2, 3]));
    assert_located(&late, &["suits_rule:true", "tolerance_now:1", "rule_tolerance:1"]);
    assert_eq!(run(&root, JobKind::Apply), 0);
}

#[test]
fn a_mirror_never_gives_up_a_copy_for_room() {
    let root = host(&[8, 16, 16], "raif-rule all\nraif-level 1").mount("create").root();
    assert!(fill(&root) < 8);
}

#[test]
fn an_edit_of_the_raiftab_lets_no_file_trade_protection_for_room() {
    const MIRROR: &str = "raif-rule all\nraif-level 1";
    let edits = [
        (MIRROR, format!("no-new-files\n{MIRROR}"), [16, 16, 8]),
        (SINGLE, format!("{SINGLE}\nchecksum off"), [8, 8, 8]),
    ];
    for (before, after, sizes) in edits {
        let host = host(&sizes, before);
        let root = host.mount("create").root();
        let file = store(&root, "file", 2);
        let places = members(&file);
        // Every disk but one of the file's gets room for all of it.
        for (bay, it) in host.machine.lock().bays.iter_mut().enumerate() {
            if Some(&(bay as u8)) != places.iter().max() {
                it.disk.block_limit = Some(32 * MIB / BLOCK);
            }
        }
        volume(&root).reload(Host::with_lines(3, &after).raiftab()).unwrap();
        assert_eq!((file.write(0, &bytes(10)), members(&file)), (Err(Error::NoSpace), places));
        file.fsync().unwrap();
    }
}

#[test]
fn a_file_overflows_and_comes_back_only_by_apply() {
    let root = host(&[12, 24, 24], TIERS).mount("create").root();
    let (first, grown) = (store(&root, "first", 6), store(&root, "grown", 2));
    assert_eq!([members(&first), members(&grown)], [[0]; 2]);
    grown.write(0, &bytes(5)).unwrap();
    assert_holds(&grown, &bytes(5));
    let large = store(&root, "large", 7);
    assert_eq!([members(&grown), members(&large)], [[1, 2]; 2]);
    assert_located(&large, &["rule:fast", "overflow_rule:slow", "suits_rule:true", "level:1"]);
    assert_eq!([run(&root, JobKind::Apply), run(&root, JobKind::Rebalance)], [0; 2]);

    root.remove("first", &first).unwrap();
    drop(first);
    grown.write(0, &bytes(5)).unwrap();
    grown.fsync().unwrap();
    assert_eq!(run(&root, JobKind::Rebalance), 0);
    assert_eq!([members(&grown), members(&large)], [[1, 2]; 2]);
    assert_eq!([run(&root, JobKind::Apply), run(&root, JobKind::Apply)], [1, 0]);
    assert_eq!((members(&grown), members(&large)), (vec![0], vec![1, 2]));
    assert_holds(&grown, &bytes(5));
}

#[test]
fn df_counts_the_overflow() {
    assert!(fill(&host(&[12, 16, 16], TIERS).mount("create").root()) >= 21);
}

#[test]
fn accepted_writes_keep_their_room_from_files_that_were_to_overflow() {
    let root = host(&[12, 32, 32], TIERS).mount("create").root();
    let (settled, content) = (store(&root, "settled", 1), bytes(8));
    settled.write(0, &content).unwrap();
    let late = store(&root, "late", 6);
    assert_holds(&settled, &content);
    assert_eq!((members(&settled), members(&late)), (vec![0], vec![1, 2]));
}

#[test]
fn keep_free_is_left_alone() {
    let host = host(&[16, 16], &format!("keep-free 50%\n{SINGLE}"));
    assert!((17..22).contains(&fill(&host.mount("create").root())));
    assert!(host.machine.lock().bays[1].disk.used_blocks() * BLOCK <= 8 * MIB);
}

#[test]
fn a_name_branch_that_is_past_keep_free_still_takes_names() {
    let root = host(&[16, 16], &format!("keep-free 1G\n{SINGLE}")).mount("create").root();
    assert_eq!(members(&store(&root, "file", 4)), [0]);
}

#[test]
fn a_name_branch_keeps_room_for_the_checksums_of_larger_disks() {
    let available = |others| {
        let rules =
            "raif-rule fast\nraif-level 0\nbranch-ids d0\nraif-rule slow\nraif-level 0\nuid 1";
        volume(&host(&[64, others], rules).mount("create").root()).capacity().available / MIB
    };
    let (beside_small, beside_large) = (available(64), available(4096));
    assert!((8..14).contains(&(beside_small - beside_large)), "{beside_small} {beside_large}");
}

#[test]
fn a_branch_with_no_new_files_keeps_what_it_has() {
    let host = host(&[16, 16, 32], SINGLE);
    let root = host.mount("create").root();
    let old = store(&root, "old", 2);
    let closed = Host::with_lines(3, &format!("no-new-files\n{SINGLE}"));
    volume(&root).reload(closed.raiftab()).unwrap();
    let new = store(&root, "new", 1);
    old.write(0, &bytes(3)).unwrap();
    assert_holds(&old, &bytes(3));
    assert_eq!([run(&root, JobKind::Apply), run(&root, JobKind::Rebalance)], [0; 2]);
    assert!(members(&old) == [2] && members(&new) != [2]);
    assert!(fill(&root) < 28);
    volume(&root).drain(b"d0").unwrap();
    assert!(volume(&root).drain(b"d1").unwrap_err().to_string().contains("no-new-files"));
}

#[test]
fn with_a_disk_out_new_files_get_their_redundancy_on_the_others() {
    for (rule, widened) in [("5", 1), ("4", 1), ("1\nwidth 3", 0)] {
        let host = host(&[32; 4], &format!("raif-rule all\nraif-level {rule}"));
        let whole = volume(&host.mount("create").root()).capacity().available;
        let root = mount_without(&host, 3);
        let available = volume(&root).capacity().available;
        assert!(available.abs_diff(whole * 7 / 10) < whole / 10, "{available} of {whole}");
        let file = store(&root, "file", 1);
        assert_eq!(members(&file), [0, 1, 2]);
        let tolerance = format!("tolerance_now:{}", 2 - widened);
        assert_located(&file, &[&tolerance, "suits_rule:true"]);

        bring_back(&host, &root, 3);
        assert_eq!(members(&file), [0, 1, 2]);
        assert_eq!(run(&root, JobKind::Apply), widened);
        assert_eq!(members(&file).len() as u64, 3 + widened);
        assert_holds(&file, &bytes(1));
    }
}

#[test]
fn a_level_that_needs_the_absent_disk_keeps_it_and_says_so() {
    let host = host(&[32; 4], "raif-rule all\nraif-level 6");
    drop(host.mount("create"));
    let root = mount_without(&host, 3);
    let file = store(&root, "file", 1);
    assert_eq!(members(&file), [0, 1, 2, 3]);
    assert_located(&file, &["tolerance:2", "tolerance_now:1", "has_lost_blocks:false"]);

    volume(&root).tune_job(JobKind::Rebuild, Some(true), None).unwrap();
    host.machine.lock().bays[3].fault = None;
    run_worker(volume(&root), 100);
    assert_located(&file, &["state:stale", "tolerance_now:1"]);
    volume(&root).tune_job(JobKind::Rebuild, Some(false), None).unwrap();
    bring_back(&host, &root, 3);
    assert_located(&file, &["tolerance_now:2"]);
}

#[test]
fn what_a_rebuild_has_yet_to_write_is_not_available() {
    let host =
        host(&[64, 64, 64], "raif-rule all\nraif-level 1\nuid 0\nraif-rule rest\nraif-level 0");
    drop(host.mount("create"));
    let root = mount_without(&host, 2);
    drop(store(&root, "file", 24));
    volume(&root).tune_job(JobKind::Rebuild, None, Some(MIB)).unwrap();
    host.machine.lock().bays[2].fault = None;
    let mut worker = BackgroundWorker::default();
    while volume(&root).job(JobKind::Rebuild).bytes == 0 {
        advance_clock(worker.step(volume(&root)));
    }
    let (during, rebuilt) = (volume(&root).capacity(), volume(&root).job(JobKind::Rebuild).bytes);
    volume(&root).tune_job(JobKind::Rebuild, None, Some(0)).unwrap();
    (0..100).for_each(|_| advance_clock(worker.step(volume(&root))));
    assert_eq!(volume(&root).health(), Health::Healthy);
    let after = volume(&root).capacity();
    assert!(
        rebuilt < 8 * MIB && during.available.abs_diff(after.available) < 4 * MIB,
        "{during:?} {after:?}"
    );
}

#[test]
fn a_rule_whose_disk_is_gone_overflows() {
    let host = host(&[32; 3], TIERS);
    let lost = store(&host.mount("create").root(), "lost", 1).id();
    let root = mount_without(&host, 0);
    assert_eq!(members(&store(&root, "file", 1)), [1, 2]);
    assert_located(&root.system.load(lost).unwrap(), &["has_lost_blocks:true", "tolerance_now:0"]);
}

/// Dirty data is promised room on every disk that it might go to.
#[test]
fn dirty_data_is_written_before_a_change_of_names_is_refused() {
    type Change = fn(&File, &File) -> Result<(), Error>;
    let changes: [Change; 5] = [
        |root, _| root.create("new").map(drop),
        |root, _| {
            let draft = NewNode { mode: mode::FILE, ..NewNode::default() };
            frontend::create_unnamed(root, &draft, wall_time).map(drop)
        },
        |root, file| frontend::link(root, b"link", file, wall_time),
        |root, file| root.rename(["0", &"long".repeat(50)], file, Target::Absent),
        |_, file| frontend::set_xattr(file, b"user.x", Some(&[1; 9000]), XattrMode::Any, |_| {}),
    ];
    for change in changes {
        let root = host(&[16; 4], SINGLE).mount("create").root();
        let files = Vec::from_iter((0..9).map(|number| root.create(&number.to_string()).unwrap()));
        files.iter().for_each(|file| file.write(0, &bytes(1)).unwrap());
        let grow = |number: u32| {
            let node = root.create(&format!("noted-{number}"))?;
            node.state().node().set_xattr(b"user.x", Some(&[1; 60000]), XattrMode::Any, |_| {})
        };
        assert_eq!((0..1000).try_for_each(grow), Err(Error::NoSpace));
        let probe = NewNode { mode: mode::FILE, ..NewNode::default() };
        let create = || root.state().node().create(None, &probe, wall_time());
        let _last_room = Vec::from_iter(std::iter::from_fn(|| create().ok()));
        assert_eq!(create().err(), Some(Error::NoSpace));
        assert!(files.iter().all(|file| file.is_dirty()));

        assert_eq!(change(&root, &files[0]), Ok(()));
        files.iter().for_each(|file| assert_holds(file, &bytes(1)));
    }
}

#[test]
fn too_many_attributes_on_one_file_write_nothing_out() {
    let file = host(&[64; 2], SINGLE).mount("create").root().create("file").unwrap();
    file.write(0, &bytes(1)).unwrap();
    let set = |name| frontend::set_xattr(&*file, name, Some(&[1; 60000]), XattrMode::Any, |_| {});
    assert_eq!(
        [&b"user.a"[..], b"user.b", b"user.c"].map(set),
        [Ok(()), Ok(()), Err(Error::NoSpace)]
    );
    assert!(file.is_dirty());
}
