// SPDX-License-Identifier: GPL-2.0

//! A small file that is renamed over another begins in the stage, and gets pieces only if it stays.

use super::*;
use crate::machine::Fault;

/// Replaces `table` as a front end does, by a file of so many blocks that all hold `version`.
fn replace(bench: &Bench, blocks: u64, version: u8) -> raif_core::error::Result {
    let new = NewNode { mode: mode::FILE, uid: 1, ..NewNode::default() };
    let (root, now) = (&bench.root, sys::wall_time());
    let (moved, target) = (root.create(Some(b"copy"), &new, now)?, bench.open("table"));
    moved.expect_name(root, b"table");
    moved.write(&Filled(0..blocks, version), blocks * BLOCK)?;
    let (from, to) = ((root, &b"copy"[..]), (root, &b"table"[..]));
    Rename { from, to, moved: &moved, target: Some(&target), exchange: false, whiteout: None }
        .perform(now)
}

struct Filled(std::ops::Range<u64>, u8);

impl raif_core::volume::Source for Filled {
    fn runs(&self) -> &[std::ops::Range<u64>] {
        std::slice::from_ref(&self.0)
    }

    fn copy(&self, _: u64, into: &mut [u8]) {
        into.fill(self.1);
    }
}

fn with_a_table() -> Bench {
    let bench = Bench::new();
    drop(file(&bench.root, "table"));
    replace(&bench, 2, 1).unwrap();
    bench.sync();
    bench
}

#[test]
fn only_the_last_of_many_gets_pieces() {
    let bench = with_a_table();
    let inodes = || bench.with_disk(0, |disk| disk.used_inodes());
    let before = inodes();
    // So few that no destaging comes between them.
    (2..8).for_each(|version| replace(&bench, 2, version).unwrap());
    assert_eq!((inodes(), bench.entries(Table::Frees, 0)), (before, 1));
    bench.sync();
    bench.assert_exact();
    let shown = bench.with_disk(0, |disk| disk.contents(disk.find(b"table").unwrap()));
    assert_eq!(shown, [7; 2 * BLOCK as usize]);
}

#[test]
fn a_large_one_or_one_on_a_crowded_disk_gets_them_at_once() {
    for (blocks, spare_inodes) in [(17, 1 << 20), (1, 20)] {
        let bench = with_a_table();
        bench.with_disk(0, |disk| disk.inode_limit = Some(disk.used_inodes() + spare_inodes));
        let bench = bench.after_power_cut(1);
        replace(&bench, blocks, 2).unwrap();
        let body = bench.open("table").file().unwrap().content().body.unwrap();
        assert!(bench.shows(0, &BranchFile::Piece(body.id).path().unwrap().to_string()));
    }
}

#[test]
fn it_comes_back_old_or_new_from_a_power_cut_and_the_loss_of_a_disk() {
    for step in 0.. {
        let bench = with_a_table();
        bench.machine.lock().pending = Some((Fault::PowerCut, step));
        let is_committed = replace(&bench, 2, 2).and_then(|()| bench.volume.commit()).is_ok();
        let _ = bench.volume.sync();
        if bench.machine.lock().pending.take().is_some() {
            assert!(step > 10);
            break;
        }
        let mut bench = bench.after_power_cut(step.into());
        let lost = step as usize % DISKS;
        bench.machine.lock().strike(Fault::Dead(lost));
        let mut found = Vec::new();
        bench
            .open("table")
            .read(0..2, &mut |_, block| found.extend_from_slice(block.unwrap()))
            .unwrap();
        let is_version = |version| found == [version; 2 * BLOCK as usize];
        assert!(is_version(2) || (is_version(1) && !is_committed), "step {step}");
        bench.machine.lock().bays[lost].fault = None;
        if let Ok(copy) = client::open(&bench.volume, b"copy") {
            remove(&bench.root, "copy", copy);
        }
        bench.wait(20);
        bench.sync();
        bench.assert_exact();
    }
}
