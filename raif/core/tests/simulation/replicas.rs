// SPDX-License-Identifier: GPL-2.0

//! Reading the catalog and the labels from copies that are each bad somewhere.

use crate::anatomy;
use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{run_worker, Known};
use crate::machine::{path_of, Fault};
use crate::rig::Rig;
use crate::scars::Sector;
use fastrand::Rng;
use raif_core::format::log::CommitHeader;
use raif_core::format::paths::{BranchFile, Half, CATALOG_FILES};
use raif_core::jobs::JobKind;
use raif_core::raiftab::Raiftab;
use raif_core::volume::{Options, Volume, XattrMode};
use raif_core::volume::{Purpose, Refusal};
use std::sync::Arc;

const LINES: &str = "name-branches d0, d1\nraif-rule all\nraif-level 5";
/// It takes several blocks of a commit, and several pages.
static LONG_VALUE: [u8; 40_000] = [7; 40_000];

/// A volume with a file whose last commit is long, and in the logs alone.
fn rig_with_file() -> (Rig, Known) {
    let rig = Rig::with_lines(3, LINES);
    let file = rig.synced_file("file", 20);
    file.0.set_xattr(client::XATTR, Some(&LONG_VALUE), XattrMode::Any, |_| {}).unwrap();
    rig.volume.commit().unwrap();
    (rig, file)
}

/// Cuts the power, and mounts for reading.
fn look(rig: &Rig) -> Result<Arc<Volume>, Refusal> {
    rig.machine.lock().cycle_power(&mut Rng::with_seed(1));
    let branch = |bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay));
    let text = (0..3).map(branch).collect::<String>() + LINES;
    let (raiftab, finder) =
        (Raiftab::parse(text.as_bytes()).unwrap(), Arc::new(rig.machine.clone()));
    let options = Options { read_only: true, ..Options::default() };
    Volume::open(Purpose::Use, b"raiftab", raiftab, options, finder, &mut |_| true)
}

fn assert_has_file(volume: &Arc<Volume>, file: &Known) {
    let node = client::open(volume, b"file").unwrap();
    assert!(*node.xattr(client::XATTR).unwrap() == LONG_VALUE);
    assert!(client::read(&node).bytes.to_vec() == file.1.to_vec());
    assert_eq!(volume.store.lost_pages(), 0);
}

/// Spoils every block of a file, on the two name branches in turn.
fn spoil_alternately(rig: &Rig, which: BranchFile, first: u64) {
    let length = anatomy::contents(&rig.machine, 0, which.path().unwrap().as_bytes()).len() as u64;
    for block in 0..length.div_ceil(BLOCK) {
        rig.spoil(((block + first) % 2) as usize, which, block, Sector::Pending);
    }
}

#[test]
fn a_recovery_needs_each_block_on_one_name_branch_only() {
    for (first, has_checkpoint) in [(0, false), (1, false), (0, true), (1, true)] {
        let (mut rig, file) = rig_with_file();
        if has_checkpoint {
            rig.volume.store.checkpoint().unwrap();
        }
        CATALOG_FILES.into_iter().for_each(|which| spoil_alternately(&rig, which, first));
        (0..3).for_each(|bay| rig.spoil(bay, BranchFile::Label, 2 * first, Sector::Pending));
        let volume = look(&rig).unwrap();
        assert_has_file(&volume, &file);
        assert_eq!(volume.branches.online().len(), 3);
        assert!(rig.strikes().reads > 0);

        rig.remount(|_| {});
        assert_has_file(&rig.volume, &file);
        assert_eq!(rig.run(JobKind::Scrub).failures, 0);
        rig.assert_recovers();
        rig.assert_any_disk_can_go(&[("file", &file)]);
    }
}

#[test]
fn copies_that_are_rotten_in_different_blocks_make_up_a_page() {
    let (rig, file) = rig_with_file();
    rig.volume.close();
    for (_, page) in anatomy::pages(&rig.machine, 0) {
        for (bay, block) in [(0, 0), (1, 1), (0, 2), (1, 3)] {
            let tree = rig.inode(bay, BranchFile::Tree);
            let disk = &mut rig.machine.lock().bays[bay].disk;
            disk.write(tree, page.offset() + block * BLOCK, b"rot").unwrap();
            disk.sync(tree);
        }
    }
    assert_has_file(&look(&rig).unwrap(), &file);
}

#[test]
fn a_new_name_branch_gets_pages_that_no_single_copy_has_whole() {
    let rig = Rig::with_lines(4, "name-branches d0, d1, d2\nraif-rule all\nraif-level 5");
    let file = rig.synced_file("file", 20);
    file.0.set_xattr(client::XATTR, Some(&LONG_VALUE), XattrMode::Any, |_| {}).unwrap();
    rig.volume.store.checkpoint().unwrap();
    rig.machine.lock().bays[2].disk = Disk::new();
    rig.machine.lock().bays[2].mount_count += 1;
    spoil_alternately(&rig, BranchFile::Tree, 0);
    rig.volume.shrink(usize::MAX);
    rig.volume.replace(b"d2").unwrap();
    run_worker(&rig.volume, 30);
    rig.assert_recovers();
    // Walking its tree checks the pages above the leaves, and decoding checks the rest.
    let tree = anatomy::contents(&rig.machine, 2, b".raif/tree");
    for (_, page) in anatomy::pages(&rig.machine, 2) {
        let bytes = &tree[page.offset() as usize..][..4 * BLOCK as usize];
        assert_eq!(raif_core::sys::crc32c(0, bytes), page.checksum);
    }
}

#[test]
fn bad_inodes_of_different_catalog_files_cost_no_commit_and_no_branch() {
    for (one, other) in CATALOG_FILES.into_iter().zip(CATALOG_FILES.into_iter().cycle().skip(1)) {
        let (rig, file) = rig_with_file();
        rig.spoil_inode(0, one);
        rig.spoil_inode(1, other);
        let volume = look(&rig).unwrap();
        assert_has_file(&volume, &file);
        assert_eq!(volume.branches.online().len(), 3, "{one:?} and {other:?}");
    }
}

#[test]
fn a_last_commit_that_no_branch_can_read_is_not_taken_for_a_torn_one() {
    for block in [0, 3] {
        let (rig, file) = rig_with_file();
        let log = BranchFile::Log(Half::of(anatomy::root(&rig.machine, 0).generation));
        let bytes = anatomy::contents(&rig.machine, 0, log.path().unwrap().as_bytes());
        let is_long =
            |block| CommitHeader::decode(block).is_some_and(|it| it.length > LONG_VALUE.len());
        let start = bytes.chunks(BLOCK as usize).position(is_long).unwrap() as u64;
        rig.spoil(0, log, start + block, Sector::Pending);
        rig.machine.lock().strike(Fault::Dead(1));
        assert_eq!(look(&rig).err().unwrap().remedy, Some(Purpose::Rewind));
        rig.machine.lock().bays[1].fault = None;
        assert_has_file(&look(&rig).unwrap(), &file);
    }
}
