// SPDX-License-Identifier: GPL-2.0

//! The reads and the memory of a catalog that is larger than its cache.

use super::bench::disk::{Timing, BLOCK, ROOT};
use super::bench::readers::{at_once, stream, worst_read};
use super::bench::rig::{Rig, GB, LEVEL_5};
use raif_core::store::Budget;
use raif_core::sys;
use raif_core::volume::{Node, Options};

/// What the cache may keep when no memory is spare.
const LEAST_PAGES: usize = 2048;

/// A volume with one file, and nothing in its cache. A GB of it takes 83 leaves.
fn image_on(disks: &[Timing], lines: &str, gigabytes: u64) -> (Rig, Node) {
    let rig = Rig::on(disks, &format!("{lines}\n{LEVEL_5}"));
    let image = rig.huge_file(&rig.root(), "image", gigabytes * GB);
    rig.volume.store.checkpoint().unwrap();
    rig.volume.shrink(usize::MAX);
    (rig, image)
}

fn image(gigabytes: u64) -> (Rig, Node) {
    image_on(&[Timing::HARD_DISK; 4], "", gigabytes)
}

#[test]
fn a_cold_lookup_takes_two_reads_wherever_a_leaf_ends() {
    // Flash reads no neighbours, which would hide a node that lies in two leaves.
    let mut rig = Rig::on(&[Timing::FLASH; 4], LEVEL_5);
    rig.tree(&rig.root(), 3000, 0);
    rig.remount(Options::default());
    let root = rig.root();
    for number in 0..3000 {
        let [directory, name] = super::bench::rig::names_of(number);
        let directory = rig.child(&root, &directory);
        // All but the one page above the leaves.
        rig.volume.shrink(rig.volume.cached_objects() - 1);
        let reads = rig.cost_of(|| drop(rig.child(&directory, &name))).io.catalog_reads;
        assert!((1..=2).contains(&reads), "{name} took {reads} reads");
    }
}

#[test]
fn the_cache_follows_the_spare_memory_and_keeps_the_interior_pages() {
    let (rig, image) = image(60);
    assert_eq!(worst_read(&rig, &image, 2000), 1);
    assert!((LEAST_PAGES / 2..=LEAST_PAGES).contains(&rig.volume.cached_objects()));

    sys::set_spare_memory(GB);
    stream(&rig, &image, 60 * GB);
    assert!(rig.volume.cached_objects() > 2 * LEAST_PAGES);
    assert_eq!(worst_read(&rig, &image, 2000), 0);
    assert_eq!(rig.volume.store.fit_cache(), 0);

    sys::set_spare_memory(0);
    assert!(rig.volume.store.fit_cache() > LEAST_PAGES);
    assert_eq!(rig.volume.cached_objects(), LEAST_PAGES);
    rig.volume.shrink(LEAST_PAGES - 20);
    let one_read = || image.read(30 * GB / BLOCK..30 * GB / BLOCK + 1, &mut |_, _| ()).unwrap();
    assert_eq!(rig.cost_of(one_read).io.catalog_reads, 1);
}

#[test]
fn a_job_neither_fills_the_cache_nor_pushes_out_what_programs_use() {
    let (rig, image) = image(30);
    sys::set_spare_memory(GB);
    stream(&rig, &image, 2 * GB);
    rig.volume.store.set_budget(Budget::Small);
    stream(&rig, &image, 30 * GB);
    assert!(rig.volume.cached_objects() < LEAST_PAGES / 2);
    assert_eq!(stream(&rig, &image, 2 * GB), (0, 0));
}

#[test]
fn a_stream_reads_each_leaf_once_and_many_at_a_time() {
    for timing in [Timing::HARD_DISK, Timing::FLASH] {
        let (rig, image) = image_on(&[timing; 4], "", 10);
        let (pages, reads) = stream(&rig, &image, 10 * GB);
        assert!((800..900).contains(&pages) && reads < pages / 25, "{pages} pages, {reads} reads");
    }
}

#[test]
fn a_damaged_leaf_among_those_read_ahead_is_repaired() {
    let (rig, image) = image(2);
    rig.machine.drive(0).with(|disk| {
        let tree = disk.find(ROOT, b".raif/tree").unwrap();
        disk.write(tree, 100 * 4 * BLOCK, b"rot");
    });
    let repair = rig.cost_of(|| _ = stream(&rig, &image, 2 * GB));
    assert_eq!((repair.by_disk[0].written_bytes, rig.volume.store.lost_pages()), (4 * BLOCK, 0));
}

#[test]
fn readers_share_the_name_branches_and_a_lone_one_wakes_only_the_first() {
    let (rig, image) = image(2);
    assert_eq!(at_once(&rig, &image, 6), [2, 2, 2, 0]);
    rig.volume.shrink(usize::MAX);
    let alone = rig.cost_of(|| _ = worst_read(&rig, &image, 50));
    assert_eq!(alone.by_disk[0].catalog_reads, alone.io.catalog_reads);
    rig.volume.set_tuning(false, 60);
    assert_eq!(at_once(&rig, &image, 6), [6, 0, 0, 0]);
}

#[test]
fn flash_is_read_first_wherever_it_is_listed() {
    let disks = [Timing::HARD_DISK, Timing::HARD_DISK, Timing::FLASH, Timing::FLASH];
    let (rig, image) = image_on(&disks, "name-branches d0, d1, d2, d3", 2);
    assert_eq!(at_once(&rig, &image, 6), [0, 0, 3, 3]);
}

#[test]
fn deleting_a_file_reads_each_of_its_leaves_at_most_twice() {
    let (rig, image) = image(40);
    let cost = rig.cost_of(|| {
        rig.root().remove(b"image", &image, sys::wall_time()).unwrap();
        drop(image);
        rig.volume.sync().unwrap();
        rig.volume.store.checkpoint().unwrap();
    });
    let pages = cost.io.catalog_pages;
    assert!((3300..7000).contains(&pages) && cost.io.catalog_reads < pages / 25, "{cost:?}");
    assert!(rig.cost_of(|| _ = rig.volume.catalog().find_lost_pages()).io.catalog_reads < 10);
}
