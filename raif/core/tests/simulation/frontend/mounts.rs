// SPDX-License-Identifier: GPL-2.0

//! Mount options, the registry of open volumes, and a mount's life.

use super::system::{File, Host, Request};
use crate::machine::{Fault, Shared};
use raif_core::error::{Error, Result};
use raif_core::frontend::{self, BranchValues, Inode, Lowers, Mount, Opened, Settings};
use raif_core::lower::{Finder, Lower};
use raif_core::sys::{self, Buffer};
use std::ops::Range;
use std::sync::{mpsc, Arc, Mutex};
use std::time::Duration;

fn host() -> Host {
    Host::new(3, 5, 4)
}

fn open(host: &Host, options: &str, lowers: Lowers) -> (Result<Opened>, String) {
    let (request, settings) = Request::parse(options);
    (host.open(&request, &settings, lowers), request.told.take().concat())
}

fn remount(mount: &Mount, options: &str) -> Result {
    let (request, settings) = Request::parse(options);
    mount.remount(&request, &settings)
}

#[test]
fn a_bad_option_is_refused_with_its_cure() {
    let timeout = "write timeout=SECONDS, from 1 to 86400";
    let cases = [
        ("create=1", "it takes no value"),
        ("degraded=", "it takes no value"),
        ("balance", "write balance=on or balance=off"),
        ("balance=yes", "write balance=on or balance=off"),
        ("timeout", timeout),
        ("timeout=0", timeout),
        ("timeout=86401", timeout),
        ("timeout=5s", timeout),
    ];
    let (request, mut settings) = Request::parse("");
    for (option, cure) in cases {
        assert_eq!(request.offer(&mut settings, option), Err(Error::Invalid));
        assert_eq!(request.told.take(), [format!("bad option '{option}': {cure}")]);
    }
    let known = ["acl", "user_xattr", "timeout=86400", "acl=1", "noacl"];
    let known = known.map(|option| request.offer(&mut settings, option).unwrap());
    assert_eq!((known, request.told.take().len()), ([true, true, true, false, false], 0));
}

#[test]
fn a_remount_changes_only_the_options_that_it_names() {
    let system = host().mount("create,degraded,timeout=7");
    let shown_after =
        |options| remount(&system.mount, options).map(|()| system.mount.options().to_string());
    assert_eq!(shown_after("").unwrap(), ",degraded,balance=on,timeout=7");
    assert_eq!(shown_after("balance=off").unwrap(), ",degraded,balance=off,timeout=7");
    assert_eq!(shown_after("timeout=9").unwrap(), ",degraded,balance=off,timeout=9");
    assert_eq!(host().mount("create").mount.options().to_string(), ",balance=on,timeout=60");
}

#[test]
fn a_source_that_is_no_raiftab_is_explained() {
    let read = |source: Result<Option<&[u8]>>| {
        let in_small_parts = |text: &'_ [u8]| {
            let text = text.to_vec();
            move |into: &mut Buffer, range: Range<usize>| {
                let part = range.start..text.len().min(range.end).min(range.start + 5000);
                into[part.clone()].copy_from_slice(&text[part.clone()]);
                Ok(part.len())
            }
        };
        let request = Request::default();
        let outcome = frontend::read_raiftab(&request, || Ok(source?.map(in_small_parts)));
        (outcome.err(), request.told.take().concat())
    };
    let cure = "give the raiftab as the source, as in: mount -t raif /etc/raiftab /mnt/raif";
    let missing = format!("raiftab: cannot be read (no such file or directory); {cure}");
    assert_eq!(read(Err(Error::NotFound)), (Some(Error::NotFound), missing));
    assert_eq!(read(Err(Error::NoMemory)), (Some(Error::NoMemory), String::new()));
    assert_eq!(
        read(Ok(None)),
        (Some(Error::Invalid), format!("raiftab: not a regular file; {cure}"))
    );
    let mut longest =
        b"raif-branch a\nbranch /a\nraif-branch b\nbranch /b\nraif-rule r\nraif-level 1\n".to_vec();
    longest.resize(raif_core::raiftab::MAX_SIZE, b'\n');
    assert_eq!(read(Ok(Some(&longest))), (None, String::new()));
    longest.push(b'\n');
    assert!(matches!(read(Ok(Some(&longest))), (Some(_), told) if told.starts_with("raiftab")));
}

/// Finds branches after doing something else.
struct Meddler<F>(Shared, F);

impl<F: Fn(&[u8]) -> Vec<u8> + Send + Sync> Finder for Meddler<F> {
    fn find(&self, path: &[u8], writable: bool) -> Result<Arc<dyn Lower>> {
        self.0.find(&self.1(path), writable)
    }
}

#[test]
fn a_volume_is_open_only_once_and_a_copy_is_refused() {
    let host = host();
    let system = host.mount("create");
    let id = system.mount.volume().id();
    assert!(matches!(open(&host, "", host.lowers()).0, Ok(Opened::Existing(open)) if open == id));

    let copies = Shared::new(6);
    (0..3).for_each(|bay| {
        copies.lock().bays[bay + 3].disk = host.machine.lock().bays[bay].disk.clone()
    });
    let further = |path: &[u8]| [b"/bay/", &[path[5] + 3][..]].concat();
    let lowers = || Lowers { finder: Arc::new(Meddler(copies.clone(), further)), ..host.lowers() };
    let (outcome, told) = open(&host, "", lowers());
    assert!(matches!(outcome, Err(Error::Busy)) && told.ends_with("one of the two is a copy"));
    drop(system);
    assert!(matches!(open(&host, "", lowers()).0, Ok(Opened::New(_))));
}

#[test]
fn a_second_mount_warns_of_a_raiftab_that_means_something_else() {
    let mut host = host();
    let system = host.mount("create");
    let mut told_after = |edit: &str| {
        host.raiftab += edit;
        let (request, settings) = Request::parse("");
        assert!(matches!(host.open(&request, &settings, host.lowers()), Ok(Opened::Existing(_))));
        system.mount.join(&request, &settings);
        request.told.take().concat()
    };
    assert_eq!(told_after("\n# A comment.\nchecksum on"), "");
    assert!(told_after("\npriority 1").ends_with("run 'raifctl reload'"));
}

#[test]
fn a_mount_that_overlaps_an_unmount_starts_again() {
    let host = host();
    let system = Mutex::new(Some(host.mount("create")));
    let unmount = move |path: &[u8]| {
        drop(system.lock().unwrap().take());
        path.to_vec()
    };
    let lowers =
        Lowers { finder: Arc::new(Meddler(host.machine.clone(), unmount)), ..host.lowers() };
    assert!(matches!(open(&host, "", lowers).0, Ok(Opened::TryAgain)));
    assert!(matches!(open(&host, "", host.lowers()).0, Ok(Opened::New(_))));
}

#[test]
fn a_mount_that_lacks_memory_leaves_the_volume_free() {
    let host = host();
    drop(host.mount("create"));
    let is_refused = |allocations| {
        sys::fail_allocations(Some(allocations));
        let outcome = host.open(&Request::default(), &Settings::default(), host.lowers());
        sys::fail_allocations(None);
        assert!(matches!(outcome, Ok(Opened::New(_)) | Err(Error::NoMemory)), "{allocations}");
        outcome.is_err()
    };
    let refusals: Vec<bool> = (0..1000).step_by(3).map(is_refused).collect();
    assert_eq!((refusals.first(), refusals.last()), (Some(&true), Some(&false)));
}

fn value_of(branch: &BranchValues, name: &str) -> String {
    let (index, mut value) =
        (BranchValues::NAMES.iter().position(|own| own.to_str() == Ok(name)), String::new());
    branch.show(index.unwrap(), &mut value).unwrap();
    value
}

#[test]
fn health_and_counters_are_shown_and_announced_until_the_unmount() {
    let (host, (sender, events)) = (host(), mpsc::channel());
    let file = host.mount("create").root().create("file").unwrap();
    *host.shown.events.lock().unwrap() = Some(sender);
    let (name, volume) = host.shown.volume.lock().unwrap().clone();
    let (names, branches): (Vec<_>, Vec<_>) =
        host.shown.branches.lock().unwrap().iter().cloned().unzip();
    assert_eq!(
        (name, names.join(" ")),
        (file.mount().volume().id().to_string(), "branch0 branch1 branch2".into())
    );
    let values = |name| -> Vec<String> {
        branches.iter().map(|branch| value_of(&branch.upgrade().unwrap(), name)).collect()
    };
    let health = || {
        let mut health = String::new();
        volume.upgrade().unwrap().show(0, &mut health).map(|()| health).unwrap()
    };
    file.write(0, &[1; 8192]).and(file.fsync()).unwrap();
    assert_eq!(
        (values("label"), health()),
        (["d0", "d1", "d2"].map(String::from).into(), "healthy".into())
    );
    assert_eq!(values("written_bytes"), ["4096"; 3]);
    assert!(BranchValues::NAMES.iter().all(|name| !values(name.to_str().unwrap())[0].is_empty()));

    host.machine.lock().strike(Fault::Dead(1));
    file.write(0, &[2; 8192]).and(file.fsync()).unwrap();
    let states = values("state");
    assert!(health() == "degraded" && states[0] == states[2] && states[0] != states[1]);
    file.mount().start_daemons().unwrap();
    assert_eq!(
        events.recv_timeout(Duration::from_secs(60)).unwrap(),
        "RAIF_HEALTH=degraded RAIF_EVENT=health"
    );
    drop(file);
    assert!(volume.upgrade().is_none() && branches.iter().all(|branch| branch.upgrade().is_none()));
}

/// The references to the volume. The threads have one between them.
fn users(file: &File) -> usize {
    Arc::strong_count(file.mount().volume())
}

#[test]
fn the_threads_run_only_while_the_volume_is_writable_and_thawed() {
    let host = host();
    let file = host.mount("create").root().create("file").unwrap();
    let (mount, at_rest) = (file.mount(), users(&file));
    let runs_after = |outcome: Result| outcome.map(|()| users(&file) > at_rest).unwrap();
    assert!(runs_after(mount.start_daemons()));

    assert!(!runs_after(mount.freeze()));
    let operations = host.operations();
    frontend::change_attributes(&*file, |it| it.uid = 5)
        .and(mount.commit())
        .and(mount.sync())
        .unwrap();
    assert_eq!(host.operations(), operations, "a frozen volume used its branches");
    assert!(runs_after(mount.thaw()));

    assert!(!runs_after(remount(mount, "ro")));
    assert_eq!(file.write(0, b"x").and(file.fsync()), Err(Error::ReadOnly));
    assert!(!runs_after(mount.freeze()) && !runs_after(mount.thaw()));
    assert!(runs_after(remount(mount, "")));
    drop(file);
    let file = host.mount("").root().lookup("file").unwrap();
    assert_eq!(file.state().node().attributes().uid, 5);
}

#[test]
fn a_remount_that_fails_leaves_the_volume_read_only() {
    let host = host();
    drop(host.mount("create"));
    let root = host.mount("ro").root();
    let at_rest = users(&root);
    let is_refused = |allocations| {
        sys::fail_allocations(Some(allocations));
        let outcome = remount(root.mount(), "");
        sys::fail_allocations(None);
        let state = (root.mount().volume().is_writable(), users(&root) > at_rest);
        assert_eq!(state, (outcome.is_ok(), outcome.is_ok()), "after {allocations} allocations");
        remount(root.mount(), "ro").map(|()| outcome.is_err()).unwrap()
    };
    let refusals: Vec<bool> = (0..600).map(is_refused).collect();
    assert_eq!((refusals.first(), refusals.last()), (Some(&true), Some(&false)));

    [0, 1].into_iter().for_each(|bay| host.machine.lock().strike(Fault::Dead(bay)));
    let (request, settings) = Request::parse("timeout=3");
    assert!(root.mount().remount(&request, &settings).is_err() && request.told.take().len() == 1);
    assert_eq!(root.mount().options().to_string(), ",balance=on,timeout=60");
    assert!(!root.mount().volume().is_writable());
}

#[test]
fn a_volume_that_is_shut_down_refuses_every_change() {
    let root = host().mount("create").root();
    let (file, mount) = (root.create("file").unwrap(), root.mount());
    mount.shut_down();
    let outcomes = [
        mount.require_running(),
        mount.sync(),
        mount.commit(),
        file.write(0, b"x"),
        frontend::sync_file(&*file),
        frontend::truncate(&file.locked(), 1),
        frontend::set_flags(&file.locked(), 0, sys::wall_time),
        frontend::change_attributes(&*file, |_| {}),
        root.create("other").map(drop),
        root.remove("file", &file),
        root.rename(["file", "other"], &file, frontend::Target::Absent),
        mount.freeze(),
    ];
    assert_eq!(outcomes, [Err(Error::Io); 12]);
}
