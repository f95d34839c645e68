// SPDX-License-Identifier: GPL-2.0

//! The layers `namespace`, `view` and `sync`.

use super::stack::{write, Stack, DIRECTORY, FILE, LEVEL_5};
use crate::catalog::tables::{Orphans, WriteIntents};
use crate::catalog::Table;
use crate::error::Error;
use crate::format::record::NodeId;
use crate::namespace::Renaming;
use crate::sys::{self, wall_time};

const ROOT: NodeId = NodeId::ROOT;

fn is_shown(stack: &Stack, path: &str) -> bool {
    stack.machine.lock().bays[0].disk.find(path.as_bytes()).is_ok()
}

#[test]
fn a_rename_over_a_file_moves_one_node_and_makes_an_orphan_of_the_other() {
    let stack = Stack::new(3, LEVEL_5);
    let (namespace, root) = (stack.namespace(), stack.files.node(ROOT).unwrap());
    let directory = stack.create(ROOT, "d", DIRECTORY);
    let (moved, target) =
        (stack.create(ROOT, "new", FILE), stack.create(directory.id, "old", FILE));
    let (from, to) = ((ROOT, &b"new"[..]), (directory.id, &b"old"[..]));
    let renaming = Renaming {
        from,
        to,
        moved: &moved,
        target: Some(&target),
        exchange: false,
        whiteout: None,
    };
    namespace.rename(&renaming, wall_time()).unwrap();
    assert_eq!(stack.catalog.path_of(moved.id).unwrap().as_deref(), Some(&b"d/old"[..]));
    assert_eq!(stack.catalog.lookup(ROOT, b"new"), Ok(None));
    assert_eq!(stack.catalog.first_key(Orphans.all()), Ok(Some(target.id)));
    assert_eq!(root.attributes().links, 3);
    assert_eq!(namespace.remove(ROOT, b"d", &directory, wall_time()), Err(Error::NotEmpty));
}

#[test]
fn the_view_follows_the_names_once_its_operations_are_carried_out() {
    let stack = Stack::new(3, LEVEL_5);
    let (_root, views) = (stack.files.node(ROOT).unwrap(), stack.views());
    let directory = stack.create(ROOT, "d", DIRECTORY);
    assert!(!is_shown(&stack, "d"));
    views.carry_out_all(stack.members.all()).unwrap();
    assert!(is_shown(&stack, "d"));
    stack.namespace().remove(ROOT, b"d", &directory, wall_time()).unwrap();
    views.carry_out_all(stack.members.all()).unwrap();
    assert!(!is_shown(&stack, "d") && stack.catalog.owing.get().is_empty());
}

#[test]
fn a_sync_leaves_no_layer_with_work() {
    let stack = Stack::new(3, LEVEL_5);
    let (_root, syncer) = (stack.files.node(ROOT).unwrap(), stack.syncer(&stack.views()));
    let node = stack.create(ROOT, "file", FILE);
    [1, 2].into_iter().for_each(|value| write(node.file().unwrap(), 0..300, value).unwrap());
    syncer.sync().unwrap();
    assert_eq!(stack.catalog.first_key(WriteIntents.all()), Ok(None));
    assert!(
        is_shown(&stack, "file") && stack.catalog.store.is_durable(stack.catalog.store.latest())
    );
    let operations = stack.machine.lock().operations;
    syncer.sync().unwrap();
    assert_eq!(stack.machine.lock().operations, operations);
}

#[test]
fn a_first_sync_may_lack_memory_at_any_step() {
    let lacks_memory = |allowed| {
        let stack = Stack::new(3, LEVEL_5);
        let (_root, syncer) = (stack.files.node(ROOT).unwrap(), stack.syncer(&stack.views()));
        let _directory = stack.create(ROOT, "d", DIRECTORY);
        sys::fail_allocations(Some(allowed));
        let outcome = syncer.sync();
        let is_past_the_last_allocation = (0..=allowed).any(|_| sys::share(()).is_err());
        sys::fail_allocations(None);
        assert!(matches!(outcome, Ok(()) | Err(Error::NoMemory)));
        assert!(syncer.sync().is_ok() && is_shown(&stack, "d"));
        !is_past_the_last_allocation
    };
    assert!((0..).take_while(|&allowed| lacks_memory(allowed)).count() > 0);
}
