// SPDX-License-Identifier: GPL-2.0

//! Files that someone else has put on a branch: what the view does about them, and their import.

mod copies;
mod crowds;
mod import;
mod open_disk;
mod view;

use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{run_worker, Known};
use crate::machine::{path_of, Shared};
use crate::oracle::Bytes;
use raif_core::format::paths;
use raif_core::format::record::mode;
use raif_core::jobs::{JobKind, JobState};
use raif_core::lower::Kind;
use raif_core::raiftab::Raiftab;
use raif_core::sys;
use raif_core::volume::{NewNode, Node, Options, Purpose, Refusal, Rename, Volume};
use std::collections::BTreeMap;
use std::sync::Arc;

/// The disk that is no part of the volume at first.
const FOURTH: usize = 3;

/// A volume that mirrors its files on all its disks.
struct Site {
    machine: Shared,
    volume: Arc<Volume>,
}

fn raiftab(disks: usize) -> Raiftab {
    let branch = |bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay));
    let text = (0..disks).map(branch).collect::<String>() + "raif-rule all\nraif-level 1";
    Raiftab::parse(text.as_bytes()).unwrap()
}

/// The bytes of a stray, which follow from its first path.
fn bytes_of(path: &str) -> Vec<u8> {
    path.bytes().cycle().take(path.len() * 1000).collect()
}

impl Site {
    fn mount(machine: Shared, disks: usize, create: bool) -> Result<Self, Refusal> {
        let (options, finder) =
            (Options { create, ..Options::default() }, Arc::new(machine.clone()));
        Volume::open(Purpose::Use, b"raiftab", raiftab(disks), options, finder, &mut |_| true)
            .map(|volume| Self { machine, volume })
    }

    fn new() -> Self {
        sys::seed_world(1);
        Self::mount(Shared::new(FOURTH + 1), FOURTH, true).unwrap()
    }

    fn cut_power(self, seed: u64) -> Shared {
        let Self { machine, volume } = self;
        machine.lock().is_off = true;
        drop(volume);
        machine.lock().cycle_power(&mut fastrand::Rng::with_seed(seed));
        machine
    }

    fn disk<T>(&self, bay: usize, act: impl FnOnce(&mut Disk) -> T) -> T {
        act(&mut self.machine.lock().bays[bay].disk)
    }

    /// Durably makes something on a disk, with the directories above it.
    fn put(&self, bay: usize, path: &str, kind: Kind) -> usize {
        self.disk(bay, |disk| {
            for (end, _) in path.match_indices('/') {
                if let Ok(made) = disk.create(&path.as_bytes()[..end], Kind::Directory, b"") {
                    disk.set_mode(made, 0o755);
                }
            }
            let inode = disk.create(path.as_bytes(), kind, b"target").unwrap();
            if kind == Kind::File {
                disk.write(inode, 0, &bytes_of(path)).unwrap();
            }
            disk.sync_all();
            inode
        })
    }

    fn inode(&self, bay: usize, path: &str) -> Option<usize> {
        self.disk(bay, |disk| disk.find(path.as_bytes()).ok())
    }

    /// All that a disk has outside `.raif`, with its inode and mode.
    fn tree(&self, bay: usize) -> BTreeMap<String, (usize, u16)> {
        self.disk(bay, |disk| {
            let all = disk.walk(b"").into_iter().chain([(Vec::new(), 0)]);
            all.filter(|(path, _)| !path.starts_with(paths::PRIVATE))
                .map(|(path, it)| (String::from_utf8(path).unwrap(), (it, disk.status(it).mode)))
                .collect()
        })
    }

    fn open(&self, path: &[u8]) -> Node {
        client::open(&self.volume, path).unwrap()
    }

    /// Makes a node in the volume. A file gets one block.
    fn make(&self, path: &str, kind: u16) {
        let (directory, name) = client::split(path.as_bytes());
        let target: &[u8] = if kind == mode::SYMLINK { b"elsewhere" } else { b"" };
        let new = NewNode { mode: kind | 0o755, target, ..NewNode::default() };
        let node = self.open(directory).create(Some(name), &new, sys::wall_time()).unwrap();
        if kind == mode::FILE {
            Known(node, Bytes { size: BLOCK, ..Bytes::default() }).write(0..1, 1);
        }
    }

    fn rename(&self, from: &str, to: &str) {
        let [old, new] = [from, to].map(|path| client::split(path.as_bytes()));
        let (source, destination) = (self.open(old.0), self.open(new.0));
        let (moved, from, to) =
            (&self.open(from.as_bytes()), (&source, old.1), (&destination, new.1));
        let rename = Rename { from, to, moved, target: None, exchange: false, whiteout: None };
        rename.perform(sys::wall_time()).unwrap();
    }

    /// The same on disks that rename no directory, so that the views are walked.
    fn rename_by_walk(&self, from: &str, to: &str) {
        (0..=FOURTH).for_each(|bay| self.disk(bay, |disk| disk.directory_renames = 0));
        self.rename(from, to);
    }

    fn remove(&self, path: &str) {
        let (directory, name) = client::split(path.as_bytes());
        self.open(directory).remove(name, &self.open(path.as_bytes()), sys::wall_time()).unwrap();
    }

    fn sync(&self) {
        self.volume.sync().unwrap();
    }

    fn scrub(&self) {
        self.volume.request_job(JobKind::Scrub).unwrap();
        run_worker(&self.volume, 100);
        assert_eq!(self.volume.job_state(JobKind::Scrub), JobState::Idle);
        self.sync();
    }

    /// What status says of a branch's state and strays.
    fn status(&self, bay: usize) -> String {
        self.status_for(true, bay)
    }

    fn status_for(&self, privileged: bool, bay: usize) -> String {
        let reply = self.volume.control(b"status", &self.open(b""), privileged).unwrap();
        let text = String::from_utf8_lossy(&reply).replace('"', "");
        let branch = text.split("state:").find(|it| it.contains(&format!(",label:d{bay},")));
        let fields = branch.unwrap().split([',', '}']).enumerate();
        let wanted = fields.filter(|(index, field)| *index == 0 || field.starts_with("stray"));
        Vec::from_iter(wanted.map(|(_, field)| field)).join(",")
    }
}
