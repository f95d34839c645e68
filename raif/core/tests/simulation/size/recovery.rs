// SPDX-License-Identifier: GPL-2.0

//! Recovery of large files: it follows the writes, misses none of them, and holds up no commit.

use super::bench::disk::{Timing, BLOCK};
use super::bench::rig::{write, Rig, GB, LEVEL_5};
use crate::client;
use crate::fixture::Known;
use crate::machine::Fault;
use fastrand::Rng;
use raif_core::format::page::PAGE_SIZE;
use raif_core::format::paths::BranchFile;
use raif_core::sys;
use raif_core::volume::{Node, Source, PERIOD};
use std::ops::Range;

#[test]
fn it_reads_the_catalog_only_around_the_latest_writes() {
    // Flash reads no neighbours along with the leaves of the staged parities.
    let mut rig = Rig::on(&[Timing::FLASH; 4], LEVEL_5);
    let (image, blocks) = (rig.huge_file(&rig.root(), "image", 20 * GB), 20 * GB / BLOCK);
    let holes = || (1..40).map(|part| blocks / 40 * part);
    holes().for_each(|block| image.punch(block * BLOCK..(block + 1) * BLOCK).unwrap());
    rig.volume.sync().unwrap();
    // The file is never clean, and yet its earlier writes are forgotten.
    for block in holes() {
        sys::advance_clock(PERIOD);
        image.sync().unwrap();
        write(&image, 0..1, 0);
        sys::advance_clock(PERIOD);
        image.sync().unwrap();
        rig.volume.store.checkpoint().unwrap();
        write(&image, block..block + 1, 0);
    }
    drop(image);
    let cost = rig.machine.clone().cost_of(|| {
        rig.crash();
        rig.volume.sync().unwrap();
    });
    let leaves = 20 * 83;
    assert!(cost.io.punches > 0, "{cost:?}");
    assert!(cost.io.catalog_pages < leaves / 5, "{cost:?}");
}

#[test]
fn the_logs_that_a_burst_has_made_long_are_cut_once_the_volume_is_idle() {
    let rig = Rig::new(4, LEVEL_5);
    // Beside a tree of this size, the room that they take would be no reason.
    drop(rig.huge_file(&rig.root(), "image", 200 * GB));
    let log_bytes = || {
        let io = rig.cost_of(|| drop(rig.after_crash())).io;
        io.read_bytes - io.catalog_pages * PAGE_SIZE as u64
    };
    assert!(log_bytes() > 60 << 20);
    let until = sys::monotonic_nanos() + 4 * PERIOD;
    rig.run_until(|| sys::monotonic_nanos() > until);
    // Two logs of 2 MiB on each of three name branches.
    assert!(log_bytes() < 13 << 20, "{} bytes", log_bytes());
}

#[test]
fn appends_and_overwrites_cost_no_commit_and_filling_holes_only_a_few() {
    let rig = Rig::new(4, LEVEL_5);
    let (file, blocks) = (rig.huge_file(&rig.root(), "file", GB), GB / BLOCK);
    write(&file, 0..1, 0);
    file.sync().unwrap();
    // A commit syncs each of three name branches.
    let commits = |work: &dyn Fn(u64)| rig.cost_of(|| (1..300).for_each(work)).io.syncs / 3;
    assert_eq!(commits(&|step| write(&file, step * 700..step * 700 + 1, 0)), 0);
    assert_eq!(commits(&|step| write(&file, blocks + step..blocks + step + 1, 2 * GB)), 0);
    file.set_size(1000 * GB).unwrap();
    file.sync().unwrap();
    let filling = commits(&|step| write(&file, step * 3 * blocks..step * 3 * blocks + 1, 0));
    assert!((1..20).contains(&filling), "{filling} commits");
}

#[test]
fn the_committer_skips_a_busy_file_and_the_next_editor_publishes_it() {
    let rig = Rig::new(4, LEVEL_5);
    let [busy, _] = ["busy", "other"].map(|name| rig.file(&rig.root(), name, 9 * BLOCK));
    let sizes_after_crash = || {
        let rig = rig.after_crash();
        ["busy", "other"].map(|name| rig.child(&rig.root(), name).usage().size / BLOCK)
    };
    rig.commit_round_beside(&busy);
    assert_eq!(sizes_after_crash(), [0, 9]);
    drop(busy.edit().unwrap());
    rig.volume.commit_urgently().unwrap();
    assert_eq!(sizes_after_crash(), [9, 9]);
}

struct Ones(Range<u64>);

impl Source for Ones {
    fn runs(&self) -> &[Range<u64>] {
        std::slice::from_ref(&self.0)
    }

    fn copy(&self, _: u64, into: &mut [u8]) {
        into.fill(1);
    }
}

/// Writes, punches and resizes at places that lie far apart, until the power fails.
fn change_until_cut(rig: &crate::rig::Rig, file: &Node, rng: &mut Rng) {
    let cut = (Fault::PowerCut, rng.u32(..250));
    rig.machine.lock().pending = Some(cut);
    while !rig.machine.lock().is_off {
        let block = rng.u64(..40) * 300_000 + rng.u64(..4);
        let size = file.usage().size;
        let _ = match rng.u32(..12) {
            0 | 1 => file.punch(block * BLOCK..(block + 300_000 * rng.u64(..4) + 2) * BLOCK),
            2 => file.set_size(rng.choice([1, block, 12_000_000]).unwrap() * BLOCK),
            3 => file.sync(),
            4 => {
                sys::advance_clock(PERIOD);
                rig.volume.commit_round()
            }
            5 => rig.volume.commit(),
            _ => file.write(&Ones(block..block + 2), size.max((block + 2) * BLOCK)),
        };
    }
}

#[test]
fn no_piece_of_a_large_sparse_file_keeps_bytes_that_a_crash_has_taken_back() {
    let mut cleared = 0;
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let mut rig = crate::rig::Rig::with_lines(3, "raif-rule all\nraif-level 1");
        let mut file = Known::new(&rig.volume, b"file", 1).0;
        file.set_size(12_000_000 * BLOCK).unwrap();
        rig.volume.sync().unwrap();
        // The second cut may come before the first has been cleaned up after.
        for _ in 0..rng.u32(1..=2) {
            change_until_cut(&rig, &file, &mut rng);
            drop(file);
            rig.cut_power(rng.u64(..), |_| {});
            file = client::open(&rig.volume, b"file").unwrap();
        }
        let Some(body) = file.file().unwrap().content().body else { continue };
        let stored = |bay| {
            let piece = rig.inode(bay, BranchFile::Piece(body.id));
            let disk = &rig.machine.lock().bays[bay].disk;
            let has_bytes = |&index: &u64| {
                let mut block = [0; BLOCK as usize];
                disk.read(piece, index * BLOCK, &mut block);
                block.contains(&1)
            };
            disk.stored_blocks(piece).into_iter().filter(has_bytes).collect::<Vec<_>>()
        };
        let before = stored(0);
        rig.volume.sync().unwrap();
        cleared += before.iter().filter(|block| !stored(0).contains(block)).count();
        for block in (0..3).flat_map(stored) {
            let mut is_data = false;
            file.read(block..block + 1, &mut |_, bytes| is_data = bytes.is_some()).unwrap();
            assert!(is_data, "seed {seed}: a piece has bytes in the hole at block {block}");
        }
    }
    assert!(cleared > 100, "only {cleared} blocks were left to clear");
}
