// SPDX-License-Identifier: GPL-2.0

//! Branches on a temporary directory.

use super::calls::cached;
use super::{Mounter, Tree};
use raif_core::error::Error;
use raif_core::lower::{Appearance, Finder, Kind, Lower, Open};
use raif_core::sys::Buffer;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{symlink, MetadataExt};
use std::path::Path;
use std::sync::Arc;

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

fn mounter(directory: &Path) -> Mounter {
    Mounter::new(Arc::default(), directory.into())
}

fn branch() -> (tempfile::TempDir, Arc<dyn Lower>) {
    let directory = tempfile::tempdir().unwrap();
    let lower = mounter(directory.path()).find(bytes(directory.path()), true).unwrap();
    (directory, lower)
}

#[test]
fn a_branch_is_locked_for_as_long_as_anything_of_it_lives() {
    let (directory, first) = branch();
    let (mounter, path) = (mounter(directory.path()), bytes(directory.path()));
    let is_free = || Tree::open(path).unwrap().lock().is_ok();
    let file = mounter.find(path, true).unwrap().open(b"file", Open::Create).unwrap();
    drop(first);
    assert!(!is_free());
    drop(file);
    let _witness = mounter.find_witness(b"/elsewhere").unwrap();
    assert!(is_free());

    // As the module has it.
    let other = fs::File::open(directory.path()).unwrap();
    rustix::fs::flock(&other, rustix::fs::FlockOperation::LockShared).unwrap();
    assert_eq!(mounter.find(path, false).err(), Some(Error::Busy));
    assert!(mounter.find_witness(b"/elsewhere").is_ok());
}

#[test]
fn no_branch_lies_in_the_volume_itself() {
    let (directory, lower) = branch();
    let mounter = mounter(directory.path());
    mounter.set_own_device(lower.site().identity.filesystem);
    assert_eq!(mounter.find(bytes(directory.path()), true).err(), Some(Error::Unsupported));
}

#[test]
fn bytes_come_back_by_either_route_and_leave_no_copy() {
    let (directory, lower) = branch();
    let (file, mut buffer) = (lower.open(b"file", Open::Create).unwrap(), Buffer::new(64).unwrap());
    buffer.iter_mut().enumerate().for_each(|(index, byte)| *byte = (index % 251) as u8);
    let (split, length) = (40 * 4096, 43 * 4096 + 100);
    file.write(0, &buffer, 0..split).unwrap();
    file.write(split as u64, &buffer, split..length).unwrap();
    for _ in 0..2 {
        let mut read = Buffer::new(64).unwrap();
        assert_eq!(file.read(0, &mut read, 0..64 * 4096), Ok(length));
        assert_eq!((&read[..length], file.size()), (&buffer[..length], Ok(length as u64)));
        assert_eq!(file.read(50 * 4096, &mut read, 0..4096), Ok(0));
        assert_eq!((file.sync(), lower.sync_filesystem(), file.check()), (Ok(()), Ok(()), Ok(())));
    }
    let plain = fs::File::open(directory.path().join("file")).unwrap();
    let pages = cached(&plain, &(0..1 << 20)).map_or(0, |cached| cached.pages);
    assert!(pages == 0 || lower.site().volatile, "{pages} pages are cached");
}

#[test]
fn no_symlink_is_followed_however_long_the_path() {
    let (directory, lower) = branch();
    let mut path = b"top".to_vec();
    lower.make_directory(&path, 0o777).unwrap();
    assert_eq!(lower.status(&path).unwrap().mode, 0o777);
    for _ in 0..30 {
        path.extend([&b"/"[..], &[b'n'; 200]].concat());
        lower.make_directory(&path, 0o700).unwrap();
    }
    symlink("top", directory.path().join("short")).unwrap();
    let long = [&path[..], b"/link"].concat();
    lower.symlink(&long, b".").unwrap();
    for link in [&b"short"[..], &long] {
        let below = [link, b"/file"].concat();
        assert_eq!(lower.status(link).unwrap().kind, Kind::Symlink);
        assert_eq!(lower.open(link, Open::Create).err(), Some(Error::Damaged));
        assert_eq!(lower.open(&below, Open::Create).err(), Some(Error::NotDirectory));
        assert_eq!(lower.enter(link).err(), Some(Error::NotDirectory));
        assert_eq!(lower.list(link, &mut |_| Ok(())), Err(Error::NotDirectory));
    }
}

#[test]
fn held_directories_outlast_their_names() {
    let (directory, lower) = branch();
    lower.hold_private();
    for name in [".raif", "view"] {
        assert_eq!(lower.status(name.as_bytes()), Err(Error::NotFound));
        lower.make_directory(name.as_bytes(), 0o700).unwrap();
    }
    let (view, _) = (lower.enter(b"view").unwrap(), lower.open(b".raif/piece", Open::Create));
    for name in [".raif", "view"] {
        fs::rename(directory.path().join(name), directory.path().join(format!("{name}2"))).unwrap();
    }
    view.link(b"/.raif/piece", b"name").unwrap();
    assert_eq!(fs::metadata(directory.path().join("view2/name")).unwrap().nlink(), 2);
    assert_eq!(view.rename(b"name", b"/.raif2/piece"), Err(Error::Exists));

    // Calls on a name mean what has it now, and those on an object the one that is held.
    lower.make_directory(b".raif", 0o700).unwrap();
    lower
        .set_appearance(b".raif", &Appearance { mode: 0o750, owner: None, modified: None })
        .unwrap();
    assert_eq!(lower.status(b".raif2").unwrap().mode, 0o750);
    assert_eq!(lower.list(b".raif", &mut |_| Err(Error::NotEmpty)), Err(Error::NotEmpty));
    assert_eq!(lower.remove_directory(b".raif"), Ok(()));
}

#[test]
fn a_piece_stays_writable_whatever_its_mode() {
    let (_directory, lower) = branch();
    lower.open(b"file", Open::Create).unwrap();
    let appearance = Appearance { mode: 0o044, owner: Some((12345, 12345)), modified: None };
    lower.set_appearance(b"file", &appearance).unwrap();
    assert_eq!(lower.status(b"file").unwrap().mode & 0o177, 0o044);
    assert_eq!(lower.open(b"file", Open::Existing).unwrap().set_size(1), Ok(()));
}

#[test]
fn the_longest_file_is_known() {
    let (_directory, lower) = branch();
    let file = lower.open(b"file", Open::Create).unwrap();
    let longest = lower.space().unwrap().longest_file;
    assert_eq!(file.set_size(longest), Ok(()));
    assert!(file.set_size(longest + 1).is_err());
}

#[test]
fn a_branch_that_was_found_for_reading_takes_no_change() {
    let (directory, lower) = branch();
    lower.open(b"file", Open::Create).unwrap();
    let lower = mounter(directory.path()).find(bytes(directory.path()), false).unwrap();
    let file = lower.open(b"file", Open::Create).unwrap();
    let changes =
        [file.set_size(1), lower.remove_file(b"file"), lower.open(b"new", Open::Create).map(drop)];
    assert_eq!((changes, lower.check_running()), ([Err(Error::ReadOnly); 3], Ok(())));
}
