// SPDX-License-Identifier: GPL-2.0

//! Small overwrites read little, and are held back evenly. Large writes give way to readers.

use crate::accesses::{accesses_of, Access, Action};
use crate::client;
use crate::disk::BLOCK;
use crate::fixture::{run_worker, Known};
use crate::machine::Fault;
use crate::rig::Rig;
use crate::scars::Sector;
use raif_core::branch::SECOND;
use raif_core::format::paths::BranchFile;
use raif_core::sys;
use std::collections::BTreeSet;
use std::sync::Arc;

#[test]
fn one_block_of_a_wide_row_takes_its_old_bytes_and_the_parities() {
    for (level, members) in [(4, 2), (5, 2), (6, 3)] {
        let rig = Rig::on_hard_disks(10, &format!("raif-level {level}\nwidth 10\nstripe-unit 1"));
        let mut file = rig.synced_file("file", 72);
        for block in [0, 13, 71] {
            assert_eq!(rig.piece_reads(|| file.write(block..block + 1, 9)).len(), members);
        }
        let reads = rig.piece_reads(|| file.0.punch(30 * BLOCK..31 * BLOCK).unwrap());
        assert_eq!(reads.len(), members);
        file.1.zero(30 * BLOCK..31 * BLOCK);
        // Most of a row is still computed from the rest.
        let first = if level == 6 { 40 } else { 45 };
        assert_eq!(rig.piece_reads(|| file.write(first..first + 7, 3)).len(), 4 - members);
        rig.volume.sync().unwrap();
        if level == 6 {
            rig.machine.lock().strike(Fault::Dead(9));
            (0..9).for_each(|bay| rig.assert_holds_without(bay, &[("file", &file)]));
        } else {
            rig.assert_any_disk_can_go(&[("file", &file)]);
        }
    }
}

#[test]
fn the_widest_rows_can_be_amended() {
    for level in [5, 6] {
        let rig = Rig::on_hard_disks(64, &format!("raif-level {level}\nwidth 64\nstripe-unit 1"));
        let mut file = rig.synced_file("file", 62);
        file.write(61..62, 9);
        rig.volume.sync().unwrap();
        (0..64).step_by(61).for_each(|bay| rig.assert_holds_without(bay, &[("file", &file)]));
    }
}

#[test]
fn a_block_that_is_gone_with_its_parity_can_be_overwritten() {
    let rig = Rig::on_hard_disks(6, "raif-level 5\nwidth 6\nstripe-unit 1");
    let mut file = rig.synced_file("file", 5);
    let reads = rig.piece_reads(|| file.write(2..3, 8));
    rig.volume.sync().unwrap();
    reads.iter().for_each(|read| rig.spoil(read.bay, file.piece(), 0, Sector::Pending));
    assert_eq!(file.lost_blocks(), [2]);
    file.write(2..3, 9);
    rig.assert_recovers();
    rig.assert_any_disk_can_go(&[("file", &file)]);
}

const IMAGE_BLOCKS: u64 = 8192;

/// A mirror with stages of 8 MiB, whose disks take 100 accesses a second between them.
fn mirror_with_image() -> (Rig, Known) {
    let mut rig = Rig::on_hard_disks(2, "raif-level 1");
    rig.remount(|machine| {
        machine
            .lock()
            .bays
            .iter_mut()
            .for_each(|bay| bay.disk.block_limit = Some((1 << 30) / BLOCK));
    });
    let image = rig.synced_file("image", IMAGE_BLOCKS);
    rig.slow_down();
    (rig, image)
}

fn overwrite_at_random(image: &mut Known, count: usize, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let blocks = BTreeSet::from_iter((0..count).map(|_| rng.u64(..IMAGE_BLOCKS)));
    image.1.blocks.extend(blocks.iter().map(|&it| (it, Arc::new([rng.u8(..); BLOCK as usize]))));
    client::write(&image.0, &Vec::from_iter(blocks.iter().map(|&it| it..it + 1)), &image.1)
        .unwrap();
    image.0.sync().unwrap();
}

/// The writes to the image's first piece, in groups between its syncs.
fn writes_between_syncs(rig: &Rig, image: &Known, accesses: &[Access]) -> Vec<usize> {
    let piece = rig.inode(0, image.piece());
    let own = Vec::from_iter(accesses.iter().filter(|it| (it.bay, it.inode) == (0, piece)));
    let groups = own.split(|it| it.action == Action::Sync);
    groups.map(|group| group.iter().filter(|it| it.action == Action::Write).count()).collect()
}

#[test]
fn each_round_of_random_overwrites_pays_for_about_its_own_share() {
    let (rig, mut image) = mirror_with_image();
    let (mut all, mut most) = (0, 0);
    for seed in 0..30 {
        let accesses = accesses_of(|| overwrite_at_random(&mut image, 200, seed));
        let groups = writes_between_syncs(&rig, &image, &accesses);
        assert!(groups.iter().all(|&writes| writes < 150), "one sync follows {groups:?} writes");
        let own: usize = groups.iter().sum();
        (all, most) = (all + own, most.max(own));
    }
    assert!(all > 4000 && most < 400, "{all} writes in all, and {most} in one round");
    rig.assert_any_disk_can_go(&[("image", &image)]);
}

#[test]
fn the_worker_and_a_sync_destage_in_short_steps_too() {
    let (rig, mut image) = mirror_with_image();
    let work: [&dyn Fn(); 2] = [&|| run_worker(&rig.volume, 60), &|| rig.volume.sync().unwrap()];
    for (seed, destage) in (0..).zip(work) {
        overwrite_at_random(&mut image, 450, seed);
        let accesses = accesses_of(destage);
        let groups = writes_between_syncs(&rig, &image, &accesses);
        assert!(groups.iter().sum::<usize>() > 400 && groups.iter().all(|&writes| writes < 150));
        // Blocks that were staged together are read together.
        assert!(accesses.iter().filter(|it| it.read().is_some()).count() < 100);
    }
}

#[test]
fn a_power_cut_at_any_point_of_a_round_loses_no_synced_block() {
    for changes in (0..1600).step_by(97) {
        let (mut rig, mut image) = mirror_with_image();
        (0..4).for_each(|seed| overwrite_at_random(&mut image, 200, seed));
        rig.machine.lock().pending = Some((Fault::PowerCut, changes));
        let _ = rig.volume.sync();
        rig.cut_power(changes.into(), |_| {});
        image.reopen(&rig, "image");
        (4..8).for_each(|seed| overwrite_at_random(&mut image, 200, seed));
        rig.assert_any_disk_can_go(&[("image", &image)]);
    }
}

#[test]
fn a_large_write_empties_the_disks_cache_often_only_while_programs_read() {
    let rig = Rig::on_hard_disks(2, "raif-level 0\nwidth 1\nbranch-ids d0");
    let (wanted, label) = (rig.synced_file("wanted", 200), rig.inode(0, BranchFile::Label));
    let flushes_of = |name: &str| {
        let accesses = accesses_of(|| drop(Known::new(&rig.volume, name.as_bytes(), 1024)));
        accesses
            .iter()
            .filter(|it| (it.bay, it.inode, &it.action) == (0, label, &Action::Sync))
            .count()
    };
    assert_eq!(flushes_of("alone"), 0);
    assert_eq!(wanted.lost_blocks(), [0; 0]);
    assert_eq!(flushes_of("beside"), 2);
    sys::advance_clock(2 * SECOND);
    assert_eq!(flushes_of("later"), 0);
}
