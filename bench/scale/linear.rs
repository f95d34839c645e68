// SPDX-License-Identifier: GPL-2.0

//! Work on a whole volume, at one size and at ten times that: of one file, and in number of files.

use crate::check::Checker;
use crate::cost::Cost;
use crate::rig::{names_of, Rig, FILES_PER_DIRECTORY, GB, LEVEL_5, TB};
use crate::{Run, Workload};
use raif_core::jobs::JobKind;
use raif_core::sys;
use raif_core::volume::Options;

pub const WORKLOADS: &[Workload] = &[
    ("delete-bytes", |run| compare(run, Filling::Adopted(TB), delete)),
    ("delete-files", |run| compare(run, MANY_FILES, delete)),
    ("scrub-bytes", |run| compare(run, LARGE_FILE, scrub)),
    ("scrub-files", |run| compare(run, MANY_FILES, scrub)),
    ("rebuild-bytes", |run| compare(run, LARGE_FILE, rebuild)),
    ("rebuild-files", |run| compare(run, MANY_FILES, rebuild)),
    ("fsck-bytes", |run| compare(run, LARGE_FILE, fsck)),
    ("fsck-files", |run| compare(run, MANY_FILES, fsck)),
    ("apply-bytes", |run| compare(run, LARGE_FILE, apply)),
    ("apply-files", |run| compare(run, MANY_FILES, apply)),
];

/// Every byte of this one passes through the processor.
const LARGE_FILE: Filling = Filling::Written(40 * GB);
const MANY_FILES: Filling = Filling::Files(500_000);

/// What the larger volume holds.
#[derive(Clone, Copy)]
enum Filling {
    Adopted(u64),
    Written(u64),
    Files(u64),
}

/// Gives the number of files in its tree too.
fn fill(run: &Run, filling: Filling, tenths: u64) -> (Rig, u64) {
    let (mut rig, mut files) = (Rig::new(4, LEVEL_5), 0);
    let size = |full| run.size(full / 10) * tenths;
    match filling {
        Filling::Adopted(bytes) => drop(rig.huge_file(&rig.root(), "image", size(bytes))),
        Filling::Written(bytes) => drop(rig.file(&rig.root(), "image", size(bytes))),
        Filling::Files(count) => files = size(count),
    }
    rig.tree(&rig.root(), files, 1);
    rig.remount(Options::default());
    (rig, files)
}

fn compare(run: &Run, filling: Filling, work: fn(&mut Rig, u64) -> Cost) {
    for (series, tenths) in [("1x", 1), ("10x", 10)] {
        let (mut rig, files) = fill(run, filling, tenths);
        let cost = work(&mut rig, files);
        run.explain(series, &cost);
        run.report(series, cost.io.calls as f64);
        run.report_as("-work", series, cost.allocations as f64 / 1000.0);
        run.report_as("-memory", series, cost.peak_bytes as f64 / f64::from(1 << 20));
    }
}

fn delete(rig: &mut Rig, files: u64) -> Cost {
    let remove = |directory: &_, name: &str| {
        let node = rig.child(directory, name);
        raif_core::volume::Node::remove(directory, name.as_bytes(), &node, sys::wall_time())
            .unwrap();
    };
    rig.cost_of(|| {
        let root = rig.root();
        for first in (0..files).step_by(FILES_PER_DIRECTORY as usize) {
            let [name, _] = names_of(first);
            let directory = rig.child(&root, &name);
            let numbers = first..files.min(first + FILES_PER_DIRECTORY);
            numbers.for_each(|number| remove(&directory, &names_of(number)[1]));
            remove(&root, &name);
            rig.volume.commit_round().unwrap();
        }
        if files == 0 {
            remove(&root, "image");
        }
        rig.volume.sync().unwrap();
    })
}

fn run_job(rig: &Rig, kind: JobKind) -> Cost {
    rig.cost_of(|| {
        rig.volume.request_job(kind).unwrap();
        rig.finish_job(kind);
    })
}

fn scrub(rig: &mut Rig, _: u64) -> Cost {
    run_job(rig, JobKind::Scrub)
}

fn rebuild(rig: &mut Rig, _: u64) -> Cost {
    rig.volume.close();
    rig.machine.swap(3);
    rig.crash();
    let cost = rig.cost_of(|| {
        rig.volume.replace(b"d3").unwrap();
        rig.run_until(|| rig.volume.health() == raif_core::volume::Health::Healthy);
    });
    assert!(cost.by_disk[3].data_written_bytes > 0, "nothing was rebuilt");
    cost
}

fn fsck(rig: &mut Rig, files: u64) -> Cost {
    rig.remount(Options { read_only: true, ..Options::default() });
    rig.cost_of(|| {
        let checker = Checker::run(&rig.volume).unwrap();
        assert!(checker.findings.is_empty() && checker.files as u64 == files.max(1));
    })
}

fn apply(rig: &mut Rig, _: u64) -> Cost {
    rig.reload("raif-rule all\nraif-level 1\nwidth 2\n");
    let cost = run_job(rig, JobKind::Apply);
    assert!(cost.io.data_written_bytes > 0, "nothing was moved");
    cost
}
