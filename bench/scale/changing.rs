// SPDX-License-Identifier: GPL-2.0

//! Changing a disk: how soon its successor gets data, and how much a drain writes.

use crate::disk::Timing;
use crate::machine::path_of;
use crate::rig::{Rig, GB, LEVEL_5, TB};
use crate::{Run, Workload};
use raif_core::jobs::{JobKind, JobState};
use raif_core::volume::Options;

pub const WORKLOADS: &[Workload] = &[
    ("first-data-bytes", |run| first_data(run, TB, 0)),
    ("first-data-files", |run| first_data(run, 0, 500_000)),
    ("drain-writes", drain_writes),
];

/// The disk that goes, and the bay of the one that comes beside it.
const OLD: usize = 3;
const FURTHER: usize = 4;

/// The milliseconds from the command until the new disk has its first data, with the times of all
/// disks added up.
fn first_data(run: &Run, bytes: u64, files: u64) {
    for (series, tenths) in [("1x", 1), ("10x", 10)] {
        let filled = |spare: &str| {
            let rig = Rig::new(4 + usize::from(!spare.is_empty()), &(spare.to_owned() + LEVEL_5));
            match files {
                0 => drop(rig.huge_file(&rig.root(), "image", run.size(bytes / 10) * tenths)),
                _ => rig.tree(&rig.root(), run.size(files / 10) * tenths, 1),
            }
            rig.volume.close();
            rig
        };
        let measure = |suffix, rig: &Rig, bay: usize, command: &dyn Fn()| {
            let first = || rig.machine.drive(bay).with(|disk| disk.first_data_at);
            let began = raif_core::sys::monotonic_nanos();
            let cost = rig.cost_of(|| {
                command();
                rig.run_until(|| first().is_some());
            });
            run.explain(&format!("{series}{suffix}"), &cost);
            run.report_as(suffix, series, (first().unwrap() - began) as f64 / 1e6);
        };

        let mut rig = filled("");
        rig.machine.add(Timing::HARD_DISK);
        rig.crash();
        let copy = || rig.volume.replace_with(b"d3", path_of(FURTHER).as_bytes()).unwrap();
        measure("-working", &rig, FURTHER, &copy);

        let mut rig = filled("");
        rig.machine.swap(OLD);
        rig.crash();
        measure("-dead", &rig, OLD, &|| rig.volume.replace(b"d3").unwrap());

        // The time that a lost branch gets to come back does not count.
        let mut rig = filled("spare\n");
        rig.machine.swap(OLD);
        rig.crash();
        rig.volume.tune_job(JobKind::Handover, Some(true), None).unwrap();
        rig.run_until(|| rig.volume.job(JobKind::Handover).phase != Default::default());
        let resume = || rig.volume.tune_job(JobKind::Handover, Some(false), None).unwrap();
        measure("-spare", &rig, FURTHER, &resume);
    }
}

/// All that the disks are written, the catalog included, over the pieces that the drained one held.
fn drain_writes(run: &Run) {
    for (series, files, size) in
        [("large", 20, run.size(GB)), ("small", run.size(20_000), 256 << 10)]
    {
        let mut rig = Rig::new(10, "raif-rule all\nraif-level 6\nwidth 6\n");
        rig.tree(&rig.root(), files, size);
        rig.remount(Options::default());
        let by_disk = rig.machine.io().into_iter().map(|io| io.data_written_bytes);
        let (held, fullest) = by_disk.zip(0..).max().unwrap();
        let cost = rig.cost_of(|| {
            rig.volume.drain(format!("d{fullest}").as_bytes()).unwrap();
            rig.finish_job(JobKind::Drain);
            rig.volume.sync().unwrap();
        });
        assert_eq!(rig.volume.job_state(JobKind::Drain), JobState::Idle);
        assert!(held > 0 && cost.io.data_written_bytes >= held, "some of it has not moved");
        run.explain(series, &cost);
        run.report(series, cost.io.written_bytes as f64 / held as f64);
    }
}
