// SPDX-License-Identifier: GPL-2.0

//! Disks with few inodes: what df says, where files go, and what still works without any.

use crate::client::{self, open};
use crate::disk::BLOCK;
use crate::fixture::{new_volume, Known};
use crate::machine::{path_of, Fault, Shared};
use crate::oracle::Bytes;
use raif_core::error::{Error, Result};
use raif_core::format::record::mode;
use raif_core::raiftab::Raiftab;
use raif_core::sys::wall_time;
use raif_core::volume::Health;
use raif_core::volume::{NewNode, Node, Volume};
use std::sync::Arc;

fn volume_with(machine: &Shared, limits: [Option<u64>; 3], rules: &str) -> Arc<Volume> {
    let volume = new_volume(machine);
    let branch = |bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay));
    let branches: String = (0..3).map(branch).collect();
    volume.reload(Raiftab::parse((branches + rules).as_bytes()).unwrap()).unwrap();
    for (bay, limit) in machine.lock().bays.iter_mut().zip(limits) {
        bay.disk.inode_limit = limit;
    }
    volume.capacity();
    volume
}

fn create(volume: &Arc<Volume>, name: String, mode: u16) -> Result<Node> {
    let new = NewNode { mode, ..NewNode::default() };
    open(volume, b"")?.create(Some(name.as_bytes()), &new, wall_time())
}

fn accept(volume: &Arc<Volume>, number: usize) -> Result<Node> {
    let file = create(volume, number.to_string(), mode::FILE)?;
    file.reserve(0..1, 1).map(|()| file)
}

fn write_back(file: &Node) {
    let bytes = Bytes { size: BLOCK, blocks: [(0, Arc::new([1; BLOCK as usize]))].into() };
    client::write(file, std::slice::from_ref(&(0..1)), &bytes).unwrap();
    file.release(1);
}

fn assert_nothing_was_refused(machine: &Shared, volume: &Volume) {
    volume.sync().unwrap();
    assert_eq!(volume.health(), Health::Healthy);
    assert!(machine.lock().bays.iter().all(|bay| bay.disk.refused_inodes == 0));
}

#[test]
fn df_counts_the_files_that_fit() {
    let machine = Shared::new(3);
    let rules = "raif-rule pairs\nraif-level 1\nwidth 2";
    let volume = volume_with(&machine, [Some(200), Some(300), None], rules);
    let counted = volume.file_capacity().unwrap();
    assert!((400..500).contains(&counted.available) && counted.available < counted.total);
    let stored = (0..)
        .map_while(|number| accept(&volume, number).ok())
        .map(|file| write_back(&file))
        .count() as u64;
    assert_nothing_was_refused(&machine, &volume);
    assert!(stored.abs_diff(counted.available) <= 2, "{stored} of {counted:?}");
    volume.capacity();
    assert_eq!(volume.file_capacity().unwrap().available, 0);

    machine.lock().bays[0].disk.inode_limit = None;
    volume.capacity();
    assert_eq!(volume.file_capacity(), None);
}

#[test]
fn the_view_and_empty_files_leave_what_was_promised() {
    let machine = Shared::new(3);
    let volume = volume_with(&machine, [Some(300); 3], "raif-rule all\nraif-level 1");
    let accepted: Vec<_> = (0..200).map(|number| accept(&volume, number).unwrap()).collect();
    for number in 0..400 {
        let kind = [mode::DIRECTORY, mode::FILE][number % 2];
        create(&volume, format!("rival{number}"), kind).unwrap();
    }
    volume.sync().unwrap();
    accepted.iter().for_each(write_back);
    assert_nothing_was_refused(&machine, &volume);
    assert_eq!(create(&volume, "more".into(), mode::DIRECTORY).err(), Some(Error::NoSpace));

    // What the view had to leave out comes when there is room.
    machine.lock().bays.iter_mut().for_each(|bay| bay.disk.inode_limit = None);
    crate::fixture::run_worker(&volume, 10);
    for bay in &machine.lock().bays {
        assert!((0..400).all(|number| bay.disk.find(format!("rival{number}").as_bytes()).is_ok()));
    }
}

#[test]
fn files_go_round_a_disk_without_inodes_and_old_ones_still_grow() {
    let machine = Shared::new(3);
    let volume = volume_with(&machine, [None; 3], "raif-rule pairs\nraif-level 1\nwidth 2");
    let names = [b"a", b"b", b"c"];
    names.iter().for_each(|name| drop(Known::new(&volume, *name, 1)));
    volume.sync().unwrap();
    machine.lock().strike(Fault::NoInodes(0));
    volume.capacity();
    (0..100).for_each(|number| write_back(&accept(&volume, number).unwrap()));
    machine.lock().strike(Fault::NoInodes(1));
    volume.capacity();
    assert_eq!(accept(&volume, 100).err(), Some(Error::NoSpace));
    assert_eq!(open(&volume, b"100").unwrap().allocate(0..BLOCK, false), Err(Error::NoSpace));
    names.iter().for_each(|name| open(&volume, *name).unwrap().reserve(1..2, 1).unwrap());
    assert_nothing_was_refused(&machine, &volume);
}

#[test]
fn a_new_rule_does_not_lead_accepted_data_to_a_disk_without_inodes() {
    let machine = Shared::new(3);
    let rules = "raif-rule owned\nraif-level 0\nbranch-ids d0\nuid 1\n\
                 raif-rule rest\nraif-level 0\nbranch-ids d1";
    let volume = volume_with(&machine, [Some(0), None, None], rules);
    let file = accept(&volume, 0).unwrap();
    file.change(|attributes| attributes.uid = 1).unwrap();
    write_back(&file);
    assert_nothing_was_refused(&machine, &volume);
}
