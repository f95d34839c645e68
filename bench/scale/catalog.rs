// SPDX-License-Identifier: GPL-2.0

//! What reading a large catalog costs, where the reads go, and how much of it stays in memory.

use crate::disk::Timing;
use crate::readers::{at_once, stream, worst_lookup, worst_read};
use crate::rig::{Rig, GB, LEVEL_5, TB};
use crate::{Run, Workload};
use raif_core::format::page::PAGE_SIZE;
use raif_core::sys;
use raif_core::volume::Options;

pub const WORKLOADS: &[Workload] = &[("catalog", on_disks), ("catalog-flash", with_flash)];

const CALLS: usize = 10_000;
const READERS: u64 = 12;

fn on_disks(run: &Run) {
    let (mut rig, files, size) = (Rig::new(4, LEVEL_5), run.size(5_000_000), run.size(TB));
    rig.tree(&rig.root(), files, 0);
    rig.huge_file(&rig.root(), "image", size);
    rig.remount(Options::default());
    let image = rig.child(&rig.root(), "image");
    let megabytes = || (rig.volume.cached_objects() * PAGE_SIZE) as f64 / f64::from(1 << 20);

    run.report("lookup", worst_lookup(&rig, files, CALLS) as f64);
    run.report("read", worst_read(&rig, &image, CALLS) as f64);
    run.report_as("-cache", "short", megabytes());

    sys::set_spare_memory(run.size(GB));
    worst_read(&rig, &image, 4 * CALLS);
    run.report_as("-cache", "ample", megabytes());
    sys::set_spare_memory(0);
    rig.volume.store.fit_cache();
    run.report_as("-cache", "short-again", megabytes());

    let (pages, reads) = stream(&rig, &image, size / 10);
    run.report_as("-stream", "pages", pages as f64);
    run.report_as("-stream", "reads", reads as f64);

    let by_disk = at_once(&rig, &image, READERS);
    run.report_as("-spread", "all", by_disk.iter().sum::<u64>() as f64);
    run.report_as("-spread", "busiest", by_disk.into_iter().max().unwrap_or(0) as f64);
}

fn with_flash(run: &Run) {
    let disks = [[Timing::HARD_DISK; 4].as_slice(), &[Timing::FLASH]].concat();
    let lines = format!("name-branches d0, d1, d4\n{LEVEL_5}branch-ids d0, d1, d2, d3\n");
    let rig = Rig::on(&disks, &lines);
    let image = rig.huge_file(&rig.root(), "image", run.size(TB / 10));
    rig.volume.store.checkpoint().unwrap();
    let by_disk = at_once(&rig, &image, READERS);
    run.report("all", by_disk.iter().sum::<u64>() as f64);
    run.report("flash", by_disk[4] as f64);
}
