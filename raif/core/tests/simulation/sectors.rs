// SPDX-License-Identifier: GPL-2.0

//! What exactly a bad sector, a bad inode or a sync that lies may cost.

use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{run_worker, Known};
use crate::machine::Fault;
use crate::rig::Rig;
use crate::scars::{Sector, Strikes};
use fastrand::Rng;
use raif_core::error::Error;
use raif_core::format::paths::{BranchFile, Half, CATALOG_FILES, QUARANTINE};
use raif_core::jobs::JobKind;
use raif_core::set::BranchId;
use raif_core::volume::Health;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

const NONE: [u64; 0] = [];
const STAGES: [BranchFile; 2] = [BranchFile::Stage(Half::Even), BranchFile::Stage(Half::Odd)];

/// Spoils a stored block of a piece or of the catalog, but never the same one on two disks.
fn spoil_a_stored_block(
    rig: &Rig,
    files: &[Known],
    taken: &mut BTreeSet<(BranchFile, u64)>,
    rng: &mut Rng,
) {
    let (bay, which) = match rng.u32(..4) {
        0 => (rng.usize(..3), rng.choice(CATALOG_FILES).unwrap()),
        _ => (rng.usize(..4), rng.choice(files).unwrap().piece()),
    };
    let inode = rig.inode(bay, which);
    let block = rng.choice(rig.machine.lock().bays[bay].disk.stored_blocks(inode));
    if let Some(block) = block.filter(|&block| taken.insert((which, block))) {
        rig.spoil(bay, which, block, rng.choice(Sector::ALL).unwrap());
    }
}

fn assert_scrub_repairs(rig: Rig, file: &Known) {
    rig.run(JobKind::Scrub);
    rig.assert_recovers();
    rig.assert_any_disk_can_go(&[("file", file)]);
}

#[test]
fn bad_sectors_on_every_disk_cost_nothing_while_no_row_has_two() {
    let mut strikes = Strikes::default();
    for seed in 0..40 {
        println!("seed {seed}");
        let (mut rng, mut taken) = (Rng::with_seed(seed), BTreeSet::new());
        let rig = Rig::new(4, [5, 5, 6, 1][seed as usize % 4]);
        let mut files =
            [("a", 30), ("b", 120), ("c", 400)].map(|(name, size)| rig.synced_file(name, size));
        for step in 0..100 {
            if step % 3 == 0 {
                spoil_a_stored_block(&rig, &files, &mut taken, &mut rng);
                let trap = (rng.u32(..30), rng.choice([Sector::Unwritable, Sector::Dead]).unwrap());
                let traps = &mut rig.machine.lock().bays[rng.usize(..4)].disk.scars.traps;
                *traps = vec![trap];
            }
            let file = &mut files[rng.usize(..3)];
            match rng.u32(..10) {
                0..5 => {
                    let start = rng.u64(..=file.1.size / BLOCK);
                    let end = start + rng.choice([1, 3, 100]).unwrap();
                    file.1.size = file.1.size.max(end * BLOCK);
                    file.write(start..end, step);
                }
                5 | 6 => file.0.sync().unwrap(),
                7 => assert_eq!(file.lost_blocks(), NONE),
                8 => rig.volume.store.checkpoint().unwrap(),
                _ => rig.volume.sync().unwrap(),
            }
            rig.assert_all_online();
            assert!(rig
                .volume
                .branches
                .online()
                .iter()
                .all(|id| rig.volume.branch_state(id) == "online"));
        }
        assert_eq!(rig.run(JobKind::Scrub).failures, 0);
        rig.assert_recovers();
        strikes.add(rig.strikes());
        rig.assert_any_disk_can_go(&[("a", &files[0]), ("b", &files[1]), ("c", &files[2])]);
    }
    assert!(![strikes.reads, strikes.direct_writes, strikes.cached_writes].contains(&0));
}

#[test]
fn without_redundancy_a_bad_sector_costs_one_block_until_that_is_written() {
    for sector in [Sector::Pending, Sector::Unreadable, Sector::Dead] {
        let rig = Rig::new(1, 0);
        let mut file = rig.synced_file("file", 100);
        rig.spoil(0, file.piece(), 40, sector);
        assert_eq!(file.lost_blocks(), [40]);
        run_worker(&rig.volume, 10);
        assert_eq!(rig.volume.health(), Health::Unreachable);
        file.write(0..100, 2);
        rig.run(JobKind::Scrub);
        rig.assert_recovers();
        assert_eq!(file.lost_blocks(), NONE, "{sector:?}");
    }
}

#[test]
fn without_redundancy_a_write_goes_round_a_bad_sector() {
    for (blocks, wait) in [(1, 0), (5, 2), (200, 77)] {
        let rig = Rig::new(1, 0);
        let mut file = rig.synced_file("file", 1);
        rig.machine.lock().bays[0].disk.scars.traps = vec![(wait, Sector::Dead)];
        file.1.size += blocks * BLOCK;
        file.write(1..1 + blocks, 2);
        rig.assert_recovers();
        assert_eq!(file.lost_blocks(), NONE);
        assert!(rig.strikes().direct_writes + rig.strikes().cached_writes > 0);
    }
}

#[test]
fn a_bad_block_of_the_stage_is_left_out() {
    let rig = Rig::new(1, 0);
    let mut file = rig.synced_file("file", 10);
    STAGES.into_iter().for_each(|stage| rig.spoil(0, stage, 4, Sector::Dead));
    let mut strikes = Vec::new();
    for value in 2..8 {
        file.write(0..10, value);
        rig.assert_recovers();
        assert_eq!(file.lost_blocks(), NONE);
        strikes.push(rig.strikes().cached_writes);
    }
    assert!(strikes[3] > 0 && strikes[3] == strikes[5], "{strikes:?}");
}

#[test]
fn what_is_lost_without_a_copy_keeps_its_old_bytes_and_fails_the_sync() {
    let rig = Rig::new(1, 0);
    let mut file = rig.synced_file("file", 300);
    let old = file.1.clone();
    rig.machine.lock().bays[0].disk.scars.caches_all = true;
    rig.spoil(0, STAGES[0], 4, Sector::Dead);
    file.write(0..20, 0x80);
    file.write(100..120, 2);
    assert_eq!(file.0.sync(), Err(Error::Io));
    file.1.blocks.extend(old.blocks.into_iter().take(20));
    assert_eq!(file.lost_blocks(), NONE);
    assert_eq!(rig.volume.sync(), Err(Error::Io));
    for value in 3..7 {
        file.write(0..20, value);
        rig.assert_recovers();
    }
    assert_eq!(file.lost_blocks(), NONE);
}

#[test]
fn a_bad_sector_that_is_offered_again_and_again_costs_no_branch() {
    let rig = Rig::new(1, 0);
    let mut file = rig.synced_file("file", 100);
    rig.machine.lock().bays[0].disk.scars.has_bad_free_space = true;
    for block in 0..100 {
        file.write(block..block + 1, 0x80);
        file.0.sync().unwrap();
    }
    file.write(0..50, 0x90);
    rig.assert_recovers();
    assert_eq!(file.lost_blocks(), NONE);
    assert!(rig.strikes().cached_writes > 200);
}

#[test]
fn no_sector_that_stays_bad_is_freed() {
    let rig = Rig::new(2, 1);
    let mut file = rig.synced_file("file", 50);
    let (piece, log) = (file.piece(), BranchFile::Log(Half::Even));
    let spoiled = [(piece, 7), (log, 0), (BranchFile::Label, 0)].map(|(which, block)| {
        rig.spoil(0, which, block, Sector::Dead);
        (rig.inode(0, which), block)
    });
    file.write(0..50, 2);
    rig.run(JobKind::Scrub);
    rig.assert_recovers();
    let root = client::open(&rig.volume, b"").unwrap();
    root.remove(b"file", &file.0, raif_core::sys::wall_time()).unwrap();
    drop(file);
    rig.assert_recovers();
    let disk = &rig.machine.lock().bays[0].disk;
    let kept: BTreeSet<_> = disk.walk(QUARANTINE).into_iter().map(|(_, inode)| inode).collect();
    assert_eq!(kept, spoiled.iter().map(|place| place.0).collect());
    assert!(spoiled.iter().all(|place| disk.scars.sectors.contains_key(place)));
    assert_eq!(disk.stored_blocks(spoiled[0].0), [7]);
}

fn file_with_a_partial_block(rig: &Rig) -> Known {
    let mut file = rig.synced_file("file", 3);
    file.0.set_size(10_000).unwrap();
    file.1.resize(10_000);
    rig.volume.sync().unwrap();
    file
}

#[test]
fn a_last_partial_block_is_repaired() {
    for sector in [Sector::Pending, Sector::Unreadable, Sector::Dead] {
        let rig = Rig::new(2, 1);
        let file = file_with_a_partial_block(&rig);
        rig.spoil(0, file.piece(), 2, sector);
        rig.run(JobKind::Scrub);
        rig.assert_recovers();
        let inode = rig.inode(0, file.piece());
        assert_eq!(rig.machine.lock().bays[0].disk.status(inode).size, 10_000);
        rig.assert_any_disk_can_go(&[("file", &file)]);
    }
}

#[test]
fn a_repair_that_fails_only_at_its_sync_reaches_the_disk() {
    let rig = Rig::new(2, 1);
    let file = rig.synced_file("file", 10);
    let inode = rig.inode(0, file.piece());
    rig.machine.lock().bays[0].disk.write(inode, 3 * BLOCK, b"rot").unwrap();
    rig.machine.lock().bays[0].disk.sync(inode);
    rig.spoil(0, file.piece(), 3, Sector::Unwritable);
    assert_scrub_repairs(rig, &file);
}

#[test]
fn one_sector_that_a_read_meets_has_the_whole_file_checked() {
    let rig = Rig::new(2, 1);
    let file = rig.synced_file("file", 600);
    for (bay, block) in [(0, 0), (1, 1), (0, 400), (1, 500)] {
        rig.spoil(bay, file.piece(), block, Sector::Pending);
    }
    file.0.read(0..2, &mut |_, _| {}).unwrap();
    rig.assert_recovers();
    assert!(rig.machine.lock().bays.iter().all(|bay| bay.disk.scars.sectors.is_empty()));
}

#[test]
fn repairs_that_work_cost_no_branch_however_many() {
    let rig = Rig::new(2, 1);
    let file = rig.synced_file("file", 900);
    (0..300).for_each(|count| rig.spoil(0, file.piece(), 3 * count, Sector::Pending));
    rig.volume.request_job(JobKind::Scrub).unwrap();
    rig.assert_recovers();
    assert!(rig.machine.lock().bays[0].disk.scars.sectors.is_empty());
    assert_eq!(
        rig.volume.branches.get(BranchId::new(0).unwrap()).counters.repairs.load(Relaxed),
        300
    );
}

#[test]
fn a_file_grows_past_a_last_block_that_cannot_be_read() {
    let rig = Rig::with_lines(1, "raif-rule all\nraif-level 0");
    let mut file = file_with_a_partial_block(&rig);
    rig.spoil(0, file.piece(), 2, Sector::Dead);
    file.1.size = 9 * BLOCK;
    file.write(5..9, 2);
    file.0.sync().unwrap();
    assert_eq!(file.lost_blocks(), [2]);
}

#[test]
fn a_block_without_a_checksum_is_repaired() {
    let rig = Rig::with_lines(2, "raif-rule all\nraif-level 1\nchecksum off");
    let file = rig.synced_file("file", 50);
    rig.spoil(0, file.piece(), 7, Sector::Dead);
    assert_scrub_repairs(rig, &file);
}

#[test]
fn a_row_that_is_lost_does_not_keep_other_rows_from_being_written() {
    let rig = Rig::with_lines(3, "raif-rule all\nraif-level 4\nstripe-unit 64");
    let mut file = rig.synced_file("file", 128);
    let layout = file.0.file().unwrap().content().body.unwrap().layout;
    for member in layout.members().skip(1) {
        rig.spoil(layout.branch(member).number().into(), file.piece(), 9, Sector::Dead);
    }
    let mut new = file.1.clone();
    new.blocks.values_mut().take(64).for_each(|block| *block = [7; BLOCK as usize].into());
    assert_eq!(client::write(&file.0, std::slice::from_ref(&(0..64)), &new), Err(Error::Io));
    new.blocks.insert(9, file.1.blocks[&9].clone());
    file.1 = new;
    assert_eq!(file.lost_blocks(), [64 + 9]);
}

#[test]
fn bad_sectors_are_gone_round_without_holes() {
    let mut rig = Rig::new(2, 1).without_holes();
    let mut file = rig.synced_file("file", 50);
    let old_piece = file.piece();
    for (bay, row) in [(0, 7), (1, 20)] {
        rig.spoil(bay, old_piece, row, Sector::Dead);
        for which in CATALOG_FILES {
            rig.spoil(bay, which, 0, Sector::Unwritable);
        }
        rig.spoil(bay, BranchFile::Label, 0, Sector::Dead);
    }
    file.write(0..50, 2);
    rig.assert_recovers();
    rig.remount(|_| {});
    rig.assert_recovers();
    rig.assert_any_disk_can_go(&[("file", &file)]);
}

#[test]
fn a_file_moves_away_from_a_bad_inode_and_the_volume_falls_idle() {
    for is_written in [false, true] {
        let mut rig = Rig::new(3, 5);
        let (mut file, other) = (rig.synced_file("file", 300), rig.synced_file("other", 9));
        let piece = file.piece();
        rig.spoil_inode(1, piece);
        rig.remount(|_| {});
        file.reopen(&rig, "file");
        if is_written {
            file.1.size = 320 * BLOCK;
            file.write(280..320, 2);
        }
        assert_eq!(file.lost_blocks(), NONE);
        rig.assert_recovers();
        assert_ne!(file.piece(), piece);
        rig.assert_any_disk_can_go(&[("file", &file), ("other", &other)]);
    }
}

#[test]
fn a_stage_with_a_bad_inode_is_avoided() {
    for (stage, is_known_at_mount) in STAGES.into_iter().zip([false, true]) {
        let mut rig = Rig::new(1, 0);
        let mut file = rig.synced_file("file", 20);
        if !is_known_at_mount {
            run_worker(&rig.volume, 5);
        }
        rig.spoil_inode(0, stage);
        if is_known_at_mount {
            rig.remount(|_| {});
            file.reopen(&rig, "file");
        }
        for value in 2..6 {
            file.write(0..20, value);
            rig.assert_recovers();
        }
        assert_eq!(file.lost_blocks(), NONE);
        assert!(rig.strikes().inodes > 0);
    }
}

#[test]
fn blocks_that_cannot_reach_their_piece_do_not_make_the_stage_grow() {
    let mut rig = Rig::new(1, 0);
    let (mut broken, mut other) = (rig.synced_file("broken", 20), rig.synced_file("other", 100));
    rig.spoil_inode(0, broken.piece());
    rig.remount(|_| {});
    broken.reopen(&rig, "broken");
    other.reopen(&rig, "other");
    broken.write(3..5, 2);
    for value in 2..40 {
        other.write(0..100, value);
        rig.volume.sync().unwrap();
    }
    assert_eq!(broken.lost_blocks(), (0..3).chain(5..20).collect::<Vec<_>>());
    for inode in STAGES.map(|stage| rig.inode(0, stage)) {
        assert!(rig.machine.lock().bays[0].disk.status(inode).size < 400 * BLOCK);
    }
}

#[test]
fn a_disk_is_set_aside_when_it_takes_no_write_or_keeps_failing() {
    for spacing in [1, 5] {
        let rig = Rig::new(2, 1);
        let mut file = rig.synced_file("file", 200);
        let traps = (0..2000).map(|count| (count * spacing, Sector::Unwritable));
        rig.machine.lock().bays[1].disk.scars.traps = traps.collect();
        for value in 2..6 {
            file.write(0..200, value);
            file.0.sync().unwrap();
        }
        assert_eq!(rig.volume.branch_state(BranchId::new(1).unwrap()), "failed");
        assert_eq!(file.lost_blocks(), NONE);
    }
}

#[test]
fn a_sync_that_lies_vouches_for_nothing() {
    // One file has its own sync, and many share that of the file system.
    for count in [1, 12] {
        let mut rig = Rig::new(2, 1);
        rig.synced_file("first", 1);
        let names: Vec<_> = (0..count).map(|number| format!("file{number}")).collect();
        let files: Vec<_> =
            names.iter().map(|name| Known::new(&rig.volume, name.as_bytes(), 16)).collect();
        rig.machine.lock().strike(Fault::Aborted(1));
        rig.volume.sync().unwrap();
        assert!(rig.strikes().lying_syncs > 0);
        assert_eq!(rig.volume.health(), Health::Degraded);
        rig.remount(|machine| {
            let bay = &mut machine.lock().bays[1];
            bay.disk.lose_unsynced();
            bay.fault = None;
        });
        rig.assert_recovers();
        rig.assert_any_disk_can_go(
            &names.iter().map(String::as_str).zip(&files).collect::<Vec<_>>(),
        );
    }
}

#[test]
fn an_idle_volume_lets_go_of_a_disk_that_has_dropped_off() {
    let rig = Rig::new(2, 1);
    let _file = rig.synced_file("file", 5);
    run_worker(&rig.volume, 10);
    rig.machine.lock().strike(Fault::Dead(1));
    rig.machine.lock().bays[1].mount_count += 1;
    run_worker(&rig.volume, 1);
    assert!(rig.volume.branches.get(BranchId::new(1).unwrap()).link.lock().attachment.is_none());
    rig.machine.lock().bays[1].fault = None;
    run_worker(&rig.volume, 30);
    rig.assert_recovers();
}

#[test]
fn a_spare_takes_every_file_but_the_one_that_has_lost_a_block() {
    let rig = Rig::with_lines(5, "spare\nraif-rule all\nraif-level 5\nstripe-unit 4");
    let files = ["a", "b", "c"].map(|name| rig.synced_file(name, 96));
    rig.machine.lock().bays[2].disk = Disk::new();
    rig.machine.lock().bays[2].mount_count += 1;
    rig.spoil(3, files[1].piece(), 5, Sector::Dead);
    run_worker(&rig.volume, 1);
    rig.volume.replace(b"d2").unwrap();
    run_worker(&rig.volume, 30);
    assert_eq!(rig.volume.health(), Health::Unreachable);

    rig.machine.lock().strike(Fault::Dead(1));
    assert_eq!(files[0].lost_blocks(), NONE);
    run_worker(&rig.volume, 100);
    let has_spare = |file: &Known| {
        let layout = file.0.file().unwrap().content().body.unwrap().layout;
        layout.branches().contains(BranchId::new(4).unwrap())
    };
    assert_eq!(files.each_ref().map(has_spare), [true, false, true]);
    assert_eq!(rig.volume.job_state(JobKind::Handover), raif_core::jobs::JobState::Idle);
    rig.volume.sync().unwrap();
    rig.assert_holds_without(0, &[("a", &files[0]), ("c", &files[2])]);
}

#[test]
fn a_new_volume_has_a_name_branch_to_spare() {
    for (disks, level, holders) in [(1, 0, 1), (2, 1, 2), (4, 0, 3), (4, 5, 3), (5, 6, 4)] {
        assert_eq!(Rig::new(disks, level).count_name_branches(), holders);
    }
    let named = Rig::with_lines(4, "name-branches d0, d1\nraif-rule all\nraif-level 5");
    assert_eq!(named.count_name_branches(), 2);
}

#[test]
fn the_name_branch_to_spare_goes_when_it_alone_is_full() {
    let rig = Rig::with_lines(3, "raif-rule all\nraif-level 1\nbranch-ids d0, d1");
    let mut file = rig.synced_file("file", 1);
    {
        let disk = &mut rig.machine.lock().bays[2].disk;
        let filler = disk.create(b"filler", raif_core::lower::Kind::File, b"").unwrap();
        disk.write(filler, 0, &vec![1; 32 << 20]).unwrap();
        disk.block_limit = Some(disk.used_blocks() + 20);
    }
    rig.volume.capacity();
    file.0.reserve(1..2, 1).unwrap();
    file.1.size += BLOCK;
    file.write(1..2, 2);
    file.0.release(1);
    rig.assert_recovers();
    assert_eq!(rig.count_name_branches(), 2);
    rig.assert_any_disk_can_go(&[("file", &file)]);
}
