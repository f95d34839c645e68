// SPDX-License-Identifier: GPL-2.0

//! Flags, extended attributes, listings, and what a control group may have pending.

use super::system::{File, Host, MEMORY_LIMIT};
use raif_core::error::Error;
use raif_core::format::record::mode;
use raif_core::frontend::flags::{APPEND, DIRSYNC, IMMUTABLE, NOATIME, NODUMP, SYNC};
use raif_core::frontend::{self, Inode, Listing};
use raif_core::lower::Time;
use raif_core::sys;
use raif_core::volume::{Entry, NewNode, XattrMode};
use std::collections::BTreeSet;
use std::sync::Arc;

const KINDS: [u16; 4] = [mode::DIRECTORY, mode::FILE, mode::SYMLINK, mode::SPECIAL[0]];

fn root() -> Arc<File> {
    Host::new(2, 1, 4).mount("create").root()
}

fn make(directory: &File, kind: u16) -> Arc<File> {
    let target = if kind == mode::SYMLINK { &b"target"[..] } else { b"" };
    directory.make(&kind.to_string(), NewNode { mode: kind, target, ..NewNode::default() }).unwrap()
}

fn set_flags(file: &File, flags: u32) -> Result<(), Error> {
    frontend::set_flags(&file.locked(), flags, sys::wall_time)
}

#[test]
fn each_kind_takes_its_own_flags() {
    let (root, of_any) = (root(), NOATIME | NODUMP);
    let of_files = of_any | APPEND | IMMUTABLE | SYNC;
    let taken = KINDS.map(|kind| {
        let file = make(&root, kind);
        let takes = |&flag: &u32| match set_flags(&file, flag) {
            Err(Error::Unsupported) => false,
            outcome => outcome.map(|()| file.state().node().attributes().flags == flag).unwrap(),
        };
        (0..u32::BITS).map(|bit| 1 << bit).filter(takes).sum::<u32>()
    });
    assert_eq!(taken, [of_files | DIRSYNC, of_files, of_any, of_any]);
}

#[test]
fn a_new_node_inherits_the_flags_that_suit_it() {
    let (root, of_any) = (root(), NOATIME | NODUMP);
    set_flags(&root, of_any | APPEND | SYNC | DIRSYNC).unwrap();
    let inherited = KINDS.map(|kind| make(&root, kind).state().flags());
    assert_eq!(inherited, [of_any | SYNC | DIRSYNC, of_any | SYNC, of_any, of_any]);
    let draft = NewNode { mode: mode::FILE, ..NewNode::default() };
    let unnamed = frontend::create_unnamed(&*root, &draft, sys::wall_time).unwrap().attributes;
    assert_eq!((unnamed.flags, unnamed.links), (of_any | SYNC, 0));
}

#[test]
fn an_immutable_file_is_written_back_and_keeps_its_other_flags() {
    let (file, now) = (make(&root(), mode::FILE), Time { seconds: 77, nanoseconds: 0 });
    file.write(0, b"dirty").unwrap();
    frontend::set_flags(&file.locked(), IMMUTABLE, || now).unwrap();
    assert!(!file.is_dirty());
    assert_eq!(file.state().node().attributes().changed, now);
    let outcomes = [IMMUTABLE, IMMUTABLE | NODUMP, NODUMP].map(|flags| set_flags(&file, flags));
    assert_eq!(outcomes, [Ok(()), Err(Error::Denied), Ok(())]);
}

#[test]
fn extended_attributes_are_found_once_set_and_after_eviction() {
    let root = root();
    let file = root.create("file").unwrap();
    let look = |file: &File| {
        let mut names = Vec::new();
        file.state().list_xattrs(&mut |name| names.extend_from_slice(name)).unwrap();
        (names, file.state().xattr(b"user.x").map(|value| value.to_vec()))
    };
    assert_eq!(look(&file), (Vec::new(), Err(Error::NoAttribute)));
    frontend::set_xattr(&*file, b"user.x", Some(b"value"), XattrMode::Create, |_| {}).unwrap();
    let present = (b"user.x".to_vec(), Ok(b"value".to_vec()));
    assert_eq!(look(&file), present);
    drop(file);
    assert_eq!(look(&root.lookup("file").unwrap()), present);
}

#[test]
fn an_id_goes_stale_with_its_last_name() {
    let root = root();
    let file = root.create("one").unwrap();
    let is_stale = || frontend::Description::load(root.mount(), file.id()).unwrap().is_none();
    frontend::link(&*root, b"two", &*file, sys::wall_time).unwrap();
    let after_removing = |name| root.remove(name, &file).map(|()| is_stale());
    assert_eq!(["one", "two"].map(after_removing), [Ok(false), Ok(true)]);
}

/// A directory stream that takes `room` entries in each call.
#[derive(Default)]
struct Stream {
    position: u64,
    room: usize,
    names: Vec<Vec<u8>>,
    is_finished: bool,
}

impl Listing for Stream {
    fn resume_at(&self) -> u64 {
        self.position
    }

    fn add(&mut self, entry: &Entry) -> bool {
        self.position = entry.cookie;
        let Some(room) = self.room.checked_sub(1) else { return false };
        self.room = room;
        self.names.push(entry.name.to_vec());
        true
    }

    fn step_past_last(&mut self) {
        self.position += 1;
    }

    fn finish(&mut self) {
        self.is_finished = true;
    }
}

#[test]
fn a_listing_gives_each_name_once_whatever_ends_its_calls() {
    let (root, mut failures) = (root(), 0);
    let names: BTreeSet<String> = (0..300).map(|number| number.to_string()).collect();
    names.iter().for_each(|name| drop(root.create(name).unwrap()));
    for (room, allocations) in [(7, None), (128, None), (1000, None), (1000, Some(200))] {
        let mut stream = Stream::default();
        while !stream.is_finished {
            stream.room = room;
            sys::fail_allocations(allocations);
            failures += u32::from(frontend::list(&*root, &mut stream).is_err());
            sys::fail_allocations(None);
        }
        stream.names.sort();
        assert!(stream.names.iter().eq(names.iter().map(String::as_bytes)));
    }
    assert!(failures > 0);
}

/// After how many changes of `bytes` each the volume first writes out what it has in memory.
fn changes_until_release(limit: Option<u64>, bytes: usize) -> Option<u32> {
    let (file, value) = (root().create("file").unwrap(), vec![0; bytes]);
    let writes_out = || {
        let before = file.mount().volume().store.latest();
        frontend::set_xattr(&*file, b"user.x", Some(&value), XattrMode::Any, |_| {}).unwrap();
        file.mount().volume().store.is_durable(before)
    };
    MEMORY_LIMIT.set(limit);
    let until_release = || (0..200).find(|_| writes_out());
    let [first, second] = [until_release(), until_release()];
    MEMORY_LIMIT.set(None);
    assert_eq!(first, second, "the count starts anew");
    first
}

#[test]
fn a_control_group_has_at_most_a_quarter_of_its_limit_pending() {
    assert_eq!(changes_until_release(None, 0), None);
    assert_eq!(changes_until_release(Some(1 << 20), 0), Some(128));
    assert_eq!(changes_until_release(Some(1 << 20), 6144), Some(32));
    assert_eq!(changes_until_release(Some(0), 0), Some(1));
}
