// SPDX-License-Identifier: GPL-2.0

//! The work that a volume puts off: what it costs, and how far a fault reaches in it.

mod absent;
mod bad_inodes;
mod cost;
mod long;
mod renames;
mod replaced;

use crate::client;
use crate::disk::{Disk, BLOCK};
use crate::fixture::{mount, new_volume, Known};
use crate::machine::Shared;
use crate::meter::{cost_of, Cost};
use crate::oracle::Bytes;
use raif_core::format::key::Table;
use raif_core::format::paths::{self, BranchFile};
use raif_core::format::record::mode;
use raif_core::lower::Kind;
use raif_core::set::BranchId;
use raif_core::sys;
use raif_core::volume::{BackgroundWorker, PERIOD};
use raif_core::volume::{NewNode, Node, NodeId, Options, Rename, Volume};
use std::collections::BTreeSet;
use std::sync::Arc;

const DISKS: usize = 3;

/// A volume whose files are mirrored on all its disks.
struct Bench {
    machine: Shared,
    volume: Arc<Volume>,
    root: Node,
    worker: BackgroundWorker,
}

impl Bench {
    fn new() -> Self {
        let machine = Shared::new(DISKS);
        Self::of(new_volume(&machine), machine)
    }

    fn of(volume: Arc<Volume>, machine: Shared) -> Self {
        let root = client::open(&volume, b"").unwrap();
        Self { machine, volume, root, worker: BackgroundWorker::default() }
    }

    fn after_power_cut(self, seed: u64) -> Self {
        let machine = self.machine.clone();
        machine.lock().is_off = true;
        drop(self);
        machine.lock().cycle_power(&mut fastrand::Rng::with_seed(seed));
        Self::of(mount(&machine, Options::default()), machine)
    }

    /// From now on no disk renames a directory, so each view has to be walked.
    fn refuse_renames(&self) {
        (0..DISKS).for_each(|bay| self.with_disk(bay, |disk| disk.directory_renames = 0));
    }

    fn sync(&self) -> Cost {
        cost_of(|| self.volume.sync().unwrap())
    }

    /// Lets the committer and the worker work for so many periods.
    fn wait(&mut self, periods: u64) {
        for _ in 0..periods {
            self.volume.commit_round().unwrap();
            let end = sys::monotonic_nanos() + PERIOD;
            while sys::monotonic_nanos() < end {
                sys::advance_clock(self.worker.step(&self.volume));
            }
        }
    }

    fn open(&self, path: &str) -> Node {
        client::open(&self.volume, path.as_bytes()).unwrap()
    }

    fn entries(&self, table: Table, bay: usize) -> usize {
        let keys = table.all_on(BranchId::new(bay as u8).unwrap());
        self.volume.store.keys(keys, usize::MAX).unwrap().len()
    }

    fn with_disk<T>(&self, bay: usize, act: impl FnOnce(&mut Disk) -> T) -> T {
        act(&mut self.machine.lock().bays[bay].disk)
    }

    fn shows(&self, bay: usize, path: &str) -> bool {
        self.with_disk(bay, |disk| disk.find(path.as_bytes()).is_ok())
    }

    /// Nothing is owed, and each disk shows every file, no other name, and has no other piece.
    fn assert_exact(&self) {
        for bay in 0..DISKS {
            let owed = [Table::Chores, Table::Frees].map(|table| self.entries(table, bay));
            assert_eq!(owed, [0, 0], "disk {bay} has operations or frees left");
            let disk = self.with_disk(bay, |disk| disk.clone());
            let (mut directories, mut shown) = (vec![(NodeId::ROOT, Some(0))], BTreeSet::new());
            while let Some((id, view)) = directories.pop() {
                let mut names =
                    view.map(|view| disk.entries(view).unwrap().clone()).unwrap_or_default();
                names.remove(paths::PRIVATE);
                self.volume
                    .each_entry(id, |entry| {
                        let (node, inode) =
                            (self.volume.node(entry.id)?, names.remove(&*entry.name));
                        let Ok(file) = node.file() else {
                            directories.push((entry.id, inode));
                            return Ok(());
                        };
                        let piece = BranchFile::Piece(file.content().body.unwrap().id).path()?;
                        let piece = disk.find(piece.as_bytes())?;
                        assert_eq!(
                            inode,
                            Some(piece),
                            "{} on disk {bay}",
                            entry.name.escape_ascii()
                        );
                        shown.insert(piece);
                        Ok(())
                    })
                    .unwrap();
                assert!(names.is_empty(), "disk {bay} shows {} names too many", names.len());
            }
            let own = disk.walk(paths::PIECES).into_iter().chain(disk.walk(paths::STRAYS));
            let files = own.filter(|&(_, inode)| disk.status(inode).kind == Kind::File);
            assert_eq!(files.count(), shown.len(), "disk {bay} has pieces left over, or strays");
        }
    }
}

fn create(parent: &Node, name: &str, mode: u16) -> Node {
    let mirrored = NewNode { mode, uid: 1, ..NewNode::default() };
    parent.create(Some(name.as_bytes()), &mirrored, sys::wall_time()).unwrap()
}

fn directory(parent: &Node, name: &str) -> Node {
    create(parent, name, mode::DIRECTORY)
}

fn file(parent: &Node, name: &str) -> Node {
    let mut file =
        Known(create(parent, name, mode::FILE), Bytes { size: BLOCK, ..Bytes::default() });
    file.write(0..1, 1);
    file.0
}

/// Makes files that are named by their numbers.
fn fill(parent: &Node, files: usize) {
    (0..files).for_each(|number| drop(file(parent, &number.to_string())));
}

/// Makes directories of one name inside each other, and gives `top` and then those.
fn chain(top: Node, name: &str, depth: usize) -> Vec<Node> {
    let mut nodes = vec![top];
    (0..depth).for_each(|above| nodes.push(directory(&nodes[above], name)));
    nodes
}

fn rename(moved: &Node, from: (&Node, &str), to: (&Node, &str)) {
    let (from, to) = ((from.0, from.1.as_bytes()), (to.0, to.1.as_bytes()));
    let rename = Rename { from, to, moved, target: None, exchange: false, whiteout: None };
    rename.perform(sys::wall_time()).unwrap();
}

fn exchange(one: (&Node, &str, &Node), other: (&Node, &str, &Node)) {
    let (from, to) = ((one.0, one.1.as_bytes()), (other.0, other.1.as_bytes()));
    let (moved, target) = (one.2, Some(other.2));
    let exchange = Rename { from, to, moved, target, exchange: true, whiteout: None };
    exchange.perform(sys::wall_time()).unwrap();
}

fn remove(parent: &Node, name: &str, node: Node) {
    parent.remove(name.as_bytes(), &node, sys::wall_time()).unwrap();
}
