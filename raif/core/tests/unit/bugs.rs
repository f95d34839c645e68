// SPDX-License-Identifier: GPL-2.0

//! What a broken invariant does on a host, and what it does in the module.

use super::simulated::machine::Shared;
use super::stack::{self, id, Pattern, FILE};
use crate::branch::IoContext;
use crate::error::Error;
use crate::format::record::NodeId;
use crate::invariant::InBounds;
use crate::layout::BLOCK_BYTES;
use crate::sys::{self, wall_time, Arc};
use crate::volume::{BackgroundWorker, Health, Node, Options, Volume};
use std::sync::atomic::Ordering::Relaxed;

fn new_file(volume: &Arc<Volume>, name: &[u8]) -> Node {
    let root = Node::load(volume.clone(), NodeId::ROOT).unwrap();
    let file = root.create(Some(name), &FILE, wall_time()).unwrap();
    file.write(&Pattern(0..4, 0), 4 * BLOCK_BYTES).unwrap();
    file
}

#[test]
#[should_panic(expected = "broken invariant: no more blocks are released")]
fn a_host_panics() {
    new_file(&stack::volume(&Shared::new(3), true), b"file").release(1);
}

fn assert_halts(bug: impl FnOnce(&Volume, &Node)) {
    sys::survive_broken_invariants();
    let (machine, bystander) = (Shared::new(3), stack::volume(&Shared::new(3), true));
    let volume = stack::volume(&machine, true);
    new_file(&volume, b"synced").sync().unwrap();
    let file = new_file(&volume, b"unsynced");
    bug(&volume, &file);

    assert_eq!(file.read(0..4, &mut |_, bytes| assert!(bytes.is_some())), Ok(()));
    let operations = machine.lock().operations;
    assert!(!volume.is_writable());
    let changes =
        [file.set_size(0), file.reserve(0..1, 1), file.sync(), volume.sync(), volume.commit()];
    assert_eq!(changes, [Err(Error::ReadOnly); 5]);
    assert!(volume.set_read_only(Options::default()).unwrap_err().to_string().contains("bug"));
    BackgroundWorker::default().step(&volume);
    let _ = volume.commit_round();
    assert_eq!(volume.health(), Health::Healthy);
    for branch in [0, 1, 2].map(|bay| volume.branches.get(id(bay))) {
        let counts =
            [&branch.counters.errors, &branch.counters.mismatches].map(|it| it.load(Relaxed));
        assert_eq!((counts, branch.link.lock().trouble), ([0, 0], None));
    }
    assert_eq!(new_file(&bystander, b"file").sync(), Ok(()));
    drop(file);
    volume.close();
    assert_eq!(machine.lock().operations, operations, "a halted volume has changed a disk");

    let volume = stack::volume(&machine, false);
    assert!(volume.lookup(NodeId::ROOT, b"synced").unwrap().is_some());
    assert_eq!(new_file(&volume, b"after").sync(), Ok(()));
}

#[test]
fn a_bug_whose_error_is_dropped_halts_its_volume_and_no_other() {
    assert_halts(|_, file| file.release(1));
}

#[test]
fn a_bad_index_in_a_request_does_not_pass_for_a_damaged_disk() {
    assert_halts(|volume, _| {
        let bad_index = |_, _: &IoContext| [0].at(1).map(drop);
        assert_eq!(
            volume.branches.write_each(volume.branches.online(), bad_index),
            Err(Error::ReadOnly)
        );
    });
}

#[test]
fn the_thread_that_met_a_bug_commits_nothing_more() {
    assert_halts(|volume, _| {
        let _watch = volume.branches.halt().watch();
        let _ = [0].at(1);
        assert_eq!(volume.store.commit(), Err(Error::ReadOnly));
    });
}
