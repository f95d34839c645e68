// SPDX-License-Identifier: GPL-2.0

//! A bad inode holds up only the operations and frees that need it.

use super::*;
use raif_core::volume::Health;

const SICK: usize = 0;
const FILES: usize = 40;

fn piece_of(bench: &Bench, path: &str) -> Vec<u8> {
    let body = bench.open(path).file().unwrap().content().body.unwrap();
    BranchFile::Piece(body.id).path().unwrap().as_bytes().to_vec()
}

fn empty(bench: &Bench, path: &str) {
    for name in (0..FILES).map(|number| number.to_string()) {
        remove(&bench.open(path), &name, bench.open(&format!("{path}/{name}")));
    }
}

/// Spoils the inode at the path that `pick` gives, among the trees `old/a` and `old/b`, and lets
/// `act` work there. At most `most_owed` operations and frees may then stay until it is repaired.
fn stays_local(pick: impl Fn(&Bench) -> Vec<u8>, act: impl Fn(&Bench), most_owed: usize) {
    let bench = Bench::new();
    let old = directory(&bench.root, "old");
    ["a", "b"].into_iter().for_each(|name| fill(&directory(&old, name), FILES));
    bench.sync();
    drop(old);
    // Each mount has shelves of its own.
    let mut bench = bench.after_power_cut(1);
    fill(&directory(&bench.root, "other"), FILES);
    bench.sync();
    let (path, doomed) = (pick(&bench), piece_of(&bench, "other/0"));
    bench.with_disk(SICK, |disk| disk.bad_inodes.insert(disk.find(&path).unwrap()));

    act(&bench);
    empty(&bench, "other");
    drop(file(&bench.open("other"), "new"));
    let first = bench.sync();
    assert!((1..=20).contains(&first.bad_lookups), "{first:?}");
    assert!(bench.shows(SICK, "other/new") && !bench.shows(SICK, "other/0"));
    assert!(bench.with_disk(SICK, |disk| disk.find(&doomed).is_err()), "a free was held up");
    let owed = bench.entries(Table::Chores, SICK) + bench.entries(Table::Frees, SICK);
    assert!((1..=most_owed).contains(&owed), "{owed} are left");

    // A sync tries again at once, and other work only after longer and longer pauses.
    let busy = cost_of(|| {
        for gid in 0..200 {
            bench.open("other").change(|attributes| attributes.gid = gid).unwrap();
            bench.wait(1);
        }
    });
    let retry = bench.sync();
    assert!((1..=10 * retry.bad_lookups).contains(&busy.bad_lookups), "{retry:?}, then {busy:?}");
    bench.wait(5);
    assert_eq!(cost_of(|| bench.wait(2000)).lookups, 0, "the volume does not fall idle");
    assert_eq!(bench.volume.health(), Health::Healthy);

    bench.with_disk(SICK, |disk| disk.bad_inodes.clear());
    bench.sync();
    bench.assert_exact();
}

fn rename_old(bench: &Bench) {
    bench.refuse_renames();
    rename(&bench.open("old"), (&bench.root, "old"), (&bench.root, "new"));
}

#[test]
fn a_bad_piece_that_is_deleted() {
    stays_local(|bench| piece_of(bench, "old/a/7"), |bench| empty(bench, "old/a"), 2);
}

#[test]
fn a_bad_piece_in_a_tree_that_is_renamed() {
    stays_local(|bench| piece_of(bench, "old/a/7"), rename_old, 2);
}

#[test]
fn a_bad_directory_in_a_tree_that_is_renamed() {
    stays_local(|_| b"old/a".to_vec(), rename_old, 1);
}

#[test]
fn a_bad_directory_of_the_view_that_gets_files() {
    let add = |bench: &Bench| fill(&directory(&bench.open("old/a"), "below"), FILES);
    stays_local(|_| b"old/a".to_vec(), add, 1);
}

/// Its links keep the space of the pieces, so those wait too.
#[test]
fn a_bad_directory_of_the_view_that_loses_files() {
    stays_local(|_| b"old/a".to_vec(), |bench| empty(bench, "old/a"), 1 + FILES);
}

#[test]
fn a_bad_shelf() {
    let shelf = |bench: &Bench| client::split(&piece_of(bench, "old/a/0")).0.to_vec();
    stays_local(shelf, |bench| empty(bench, "old/a"), FILES);
}

#[test]
fn all_but_a_bad_inode_leaves_the_old_name_of_a_tree() {
    let bench = Bench::new();
    let old = directory(&bench.root, "old");
    ["a", "b", "c"].into_iter().for_each(|name| fill(&directory(&old, name), FILES));
    bench.sync();
    bench.with_disk(SICK, |disk| disk.bad_inodes.insert(disk.find(b"old/b/20").unwrap()));
    rename_old(&bench);
    bench.sync();
    bench.with_disk(SICK, |disk| {
        disk.bad_inodes.clear();
        assert_eq!([b"old", b"new"].map(|top| disk.walk(top).len()), [2, 3 + 3 * FILES - 1]);
    });
}

#[test]
fn what_could_not_be_cleared_does_not_stay_in_a_new_directory_of_that_name() {
    let bench = Bench::new();
    fill(&directory(&directory(&bench.root, "old"), "a"), FILES);
    bench.sync();
    bench.with_disk(SICK, |disk| disk.bad_inodes.insert(disk.find(b"old/a/20").unwrap()));
    rename_old(&bench);
    bench.sync();
    drop(directory(&bench.root, "old"));
    bench.with_disk(SICK, |disk| disk.bad_inodes.clear());
    bench.sync();
    bench.assert_exact();
}
