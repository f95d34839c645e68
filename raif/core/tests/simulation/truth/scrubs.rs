// SPDX-License-Identifier: GPL-2.0

//! What a scrub checks, what it reports, and what it counts for.

use super::{ask_about, number};
use crate::anatomy;
use crate::client;
use crate::disk::BLOCK;
use crate::fixture::{run_worker, Known};
use crate::machine::Fault;
use crate::rig::Rig;
use crate::scars::Sector;
use raif_core::format::paths::BranchFile;
use raif_core::format::record::mode;
use raif_core::jobs::{JobKind, JobState};
use raif_core::sys;
use raif_core::volume::{BackgroundWorker, NewNode};
use std::collections::BTreeSet;
use std::time::Duration;

const OFTEN: &str = "scrub-every 2s\nraif-rule only\nraif-level 0\nbranch-ids d2\nuid 7\n\
                     raif-rule all\nraif-level 5\nstripe-unit 1";

fn file_in(rig: &Rig, directory: &str, name: &str, uid: u32) -> Known {
    let new = NewNode { mode: mode::FILE, uid, ..NewNode::default() };
    let directory = client::open(&rig.volume, directory.as_bytes()).unwrap();
    let node = directory.create(Some(name.as_bytes()), &new, sys::wall_time()).unwrap();
    let mut file = Known(node, Default::default());
    file.1.size = 8 << 12;
    file.write(0..8, 1);
    rig.volume.sync().unwrap();
    file
}

fn directory(rig: &Rig, above: &str, name: &str) {
    let new = NewNode { mode: mode::DIRECTORY, ..NewNode::default() };
    let above = client::open(&rig.volume, above.as_bytes()).unwrap();
    above.create(Some(name.as_bytes()), &new, sys::wall_time()).unwrap();
}

/// Runs a scrub, and gives the paths in which it has found rot.
fn finds(rig: &Rig, through: &str, words: &str) -> BTreeSet<String> {
    let before = rig.events_of("rot").len();
    assert_eq!(ask_about(&rig.volume, through, words).get("refusal"), None);
    run_worker(&rig.volume, 50);
    assert_eq!(rig.volume.job_state(JobKind::Scrub), JobState::Idle);
    rig.events_of("rot")[before..].iter().map(|it| it["path"].as_str().unwrap().into()).collect()
}

fn names<'a>(names: impl IntoIterator<Item = &'a str>) -> BTreeSet<String> {
    names.into_iter().map(String::from).collect()
}

/// Whether the last scrubs have moved the time since which data has waited. Real time has to pass.
fn counts(rig: &mut Rig, scrub: impl FnOnce(&mut Rig)) -> bool {
    let since = |rig: &Rig| number(&rig.status()["scrub"]["checked_since"]);
    let before = since(rig);
    while sys::wall_time().seconds as u64 <= before {
        std::thread::sleep(Duration::from_millis(50));
    }
    scrub(rig);
    rig.remount(|_| {});
    since(rig) > before
}

#[test]
fn with_a_disk_absent_a_scrub_fails_names_the_unreadable_file_and_does_not_count() {
    let mut rig = Rig::with_lines(3, OFTEN);
    drop([file_in(&rig, "", "safe", 0), file_in(&rig, "", "only", 7)]);
    rig.remount(|machine| machine.lock().strike(Fault::Dead(2)));
    assert!(!counts(&mut rig, |rig| assert_eq!(rig.run(JobKind::Scrub).failures, 2)));
    assert_eq!(
        (number(&rig.status()["scrub"]["unread"]), rig.events_of("scrub-failed").len()),
        (1 << 2, 1)
    );
    let [failed] = &*rig.events_of("file-failed") else { panic!("{:?}", rig.events()) };
    assert_eq!(failed["path"], "only");
    assert!(!counts(&mut rig, |rig| drop(finds(rig, "", "scrub share 990000"))));
    rig.remount(|machine| machine.lock().bays[2].fault = None);
    run_worker(&rig.volume, 50);
    assert!(counts(&mut rig, |rig| assert_eq!(rig.run(JobKind::Scrub).failures, 0)));
}

#[test]
fn rot_that_cannot_be_written_back_fails_a_scrub_but_a_read_only_disk_does_not() {
    let rig = Rig::with_lines(3, OFTEN);
    let [mut first, second] = ["first", "second"].map(|name| file_in(&rig, "", name, 0));
    rig.rot(1, &second, 0);
    rig.machine.lock().strike(Fault::ReadOnly(1));
    first.0.change(|it| it.gid = 1).and(rig.volume.sync()).unwrap();
    first.reopen(&rig, "first");
    let record = rig.run(JobKind::Scrub);
    assert_eq!((record.files, record.failures), (1, 1));
    assert_eq!(
        rig.events_of("file-failed")[0]["text"],
        "scrub failed on /second: its bad blocks could not be written back"
    );
}

#[test]
fn a_page_of_the_catalog_on_a_dead_sector_fails_a_scrub_unless_it_can_be_written_elsewhere() {
    let scrub = |is_full: bool| {
        let mut rig = Rig::with_lines(3, OFTEN);
        drop(file_in(&rig, "", "file", 0));
        rig.remount(|_| {});
        let (_, page) = anatomy::pages(&rig.machine, 1)[0];
        rig.spoil(1, BranchFile::Tree, page.offset() / BLOCK, Sector::Dead);
        rig.volume.request_job(JobKind::Scrub).unwrap();
        rig.machine.lock().bays[1].disk.is_full = is_full;
        run_worker(&rig.volume, 50);
        rig
    };
    let rig = scrub(false);
    assert_eq!((rig.volume.job(JobKind::Scrub).failures, rig.events_of("rot").len()), (0, 1));
    assert_eq!(finds(&rig, "", "scrub"), names([]));

    let rig = scrub(true);
    assert_eq!((rig.events_of("scrub-failed").len(), rig.events_of("rot").len()), (1, 0));
    let said = rig.events_of("file-failed");
    assert!(said[0]["text"].as_str().unwrap().contains("copy of the catalog"), "{said:?}");
}

#[test]
fn a_cancelled_scrub_and_that_of_a_subtree_do_not_end_an_overdue_one() {
    let mut rig = Rig::with_lines(3, OFTEN);
    drop([file_in(&rig, "", "a", 0), file_in(&rig, "", "b", 0)]);
    while rig.status()["scrub"]["is_overdue"] == false {
        std::thread::sleep(Duration::from_millis(50));
    }
    assert!(!counts(&mut rig, |rig| {
        rig.ask("scrub");
        run_worker(&rig.volume, 1);
        rig.ask("cancel scrub");
        assert_eq!(rig.status()["jobs"][8]["cancelled"], true);
        finds(rig, "", "scrub below");
    }));
    assert_eq!(rig.volume.job(JobKind::Scrub).ended, 0);
    assert_eq!(rig.status()["scrub"]["is_overdue"], true);
    assert!(counts(&mut rig, |rig| drop(finds(rig, "", "scrub"))));
    assert_ne!(rig.volume.job(JobKind::Scrub).ended, 0);
}

#[test]
fn a_subtree_is_checked_once_and_alone_also_across_a_power_cut() {
    let mut rig = Rig::with_lines(3, OFTEN);
    let old = file_in(&rig, "", "old", 0);
    [("", "photos"), ("photos", "2024")]
        .into_iter()
        .for_each(|(above, it)| directory(&rig, above, it));
    let mut files = vec![file_in(&rig, "photos", "a", 0), file_in(&rig, "", "film", 0)];
    files.extend((0..200).map(|name| file_in(&rig, "photos/2024", &name.to_string(), 0)));
    // A file that is older than its directory, and has two names in it.
    let photos = client::open(&rig.volume, b"photos").unwrap();
    [b"x", b"y"].into_iter().for_each(|name| photos.link(name, &old.0, sys::wall_time()).unwrap());
    [&files[0], &files[1], &files[201]].into_iter().for_each(|file| rig.rot(0, file, 1));
    drop((files, old, photos));
    ask_about(&rig.volume, "photos", "scrub below");
    assert!(ask_about(&rig.volume, "", "scrub share 1")["refusal"]
        .as_str()
        .unwrap()
        .contains("under way"));
    rig.cut_power(1, |_| {});
    assert_eq!(finds(&rig, "photos", "scrub below"), names(["photos/a", "photos/2024/199"]));
    assert_eq!(rig.volume.job(JobKind::Scrub).files, 202);
    assert_eq!(finds(&rig, "film", "scrub below"), names(["film"]));
}

#[test]
fn shares_take_what_has_waited_longest_and_together_count_as_a_scrub() {
    let mut rig = Rig::with_lines(3, OFTEN);
    let rot_all = |rig: &Rig, all: &str| {
        for name in all.split(' ') {
            rig.rot(
                0,
                &Known(client::open(&rig.volume, name.as_bytes()).unwrap(), Default::default()),
                1,
            );
        }
    };
    "a b c d e f".split(' ').for_each(|name| drop(file_in(&rig, "", name, 0)));
    directory(&rig, "", "last");
    rot_all(&rig, "a b c d e f");
    assert!(!counts(&mut rig, |rig| {
        assert_eq!(finds(rig, "", "scrub share 330000"), names(["a", "b"]));
        rig.volume.sync().unwrap();
        rig.cut_power(1, |_| {});
        assert_eq!(finds(rig, "", "scrub share 330000"), names(["c", "d"]));
    }));
    // New files have waited less than all that was checked before they came.
    "g h".split(' ').for_each(|name| drop(file_in(&rig, "", name, 0)));
    rot_all(&rig, "a b c d g h");
    assert!(counts(&mut rig, |rig| assert_eq!(
        finds(rig, "", "scrub share 250000"),
        names(["e", "f"])
    )));
    assert_eq!(finds(&rig, "", "scrub share 250000"), names(["a", "b"]));
    assert_eq!(finds(&rig, "", "scrub share 500000"), names(["c", "d", "g", "h"]));
}

#[test]
fn a_scrub_that_goes_on_after_a_reboot_remembers_the_loss_in_its_file() {
    let mut rig = Rig::with_lines(2, "raif-rule all\nraif-level 0\nbranch-ids d0");
    let file = rig.synced_file("film", 2000);
    rig.rot(0, &file, 0);
    drop(file);
    rig.ask("limit scrub 65536");
    rig.ask("scrub");
    let mut worker = BackgroundWorker::default();
    while rig.volume.job(JobKind::Scrub).row == 0 {
        sys::advance_clock(worker.step(&rig.volume));
    }
    rig.remount(|_| {});
    rig.ask("limit scrub 0");
    assert_eq!((rig.run(JobKind::Scrub).failures, rig.paths("lost")), (1, vec!["film".into()]));
    rig.remove("film");
    assert_eq!(rig.status()["health"], "healthy");
}

#[test]
fn a_scrub_after_a_cancelled_one_reads_all_of_the_catalog() {
    let bytes_read = [false, true].map(|is_second| {
        let rig = Rig::with_lines(3, OFTEN);
        (0..6000).for_each(|name| directory(&rig, "", &format!("{name:0200}")));
        rig.volume.sync().and(rig.volume.store.checkpoint()).unwrap();
        let (mut worker, job) = (BackgroundWorker::default(), || rig.volume.job(JobKind::Scrub));
        let mut scrub_until = |is_far_enough: &dyn Fn() -> bool| {
            rig.ask("scrub");
            while !is_far_enough() {
                sys::advance_clock(worker.step(&rig.volume));
            }
        };
        if is_second {
            scrub_until(&|| job().bytes > 0);
            assert_eq!(job().node.0, 0, "it is past the catalog already");
            rig.ask("cancel scrub");
        }
        scrub_until(&|| job().node.0 > 0 && job().bytes > 0);
        job().bytes
    });
    // The cancelled one has read megabytes. A few pages may differ by its events.
    assert!(bytes_read[0].abs_diff(bytes_read[1]) < 1 << 19, "{bytes_read:?}");
}

#[test]
fn a_scrub_ends_with_the_files_that_existed_when_it_was_last_asked_for() {
    let rig = Rig::with_lines(3, "raif-rule all\nraif-level 5\nstripe-unit 1");
    for name in ["first", "second"] {
        rig.rot(1, &file_in(&rig, "", name, 0), 0);
        rig.volume.request_job(JobKind::Scrub).unwrap();
    }
    rig.rot(1, &file_in(&rig, "", "later", 0), 0);
    run_worker(&rig.volume, 50);
    assert_eq!(rig.volume.job_state(JobKind::Scrub), JobState::Idle);
    let events = rig.events_of("rot");
    assert_eq!(Vec::from_iter(events.iter().map(|it| &it["path"])), ["first", "second"]);
    assert_eq!(finds(&rig, "", "scrub"), names(["later"]));
}
