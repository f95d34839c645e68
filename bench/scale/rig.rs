// SPDX-License-Identifier: GPL-2.0

//! A volume on those disks, and the means to fill it. All of its files hold zeros.

use super::cost::Cost;
use super::disk::{Timing, BLOCK, ROOT};
use super::machine::{path_of, Machine};
use raif_core::format::paths::{shelf_of, shelf_path, BranchFile};
use raif_core::format::record::{mode, Body, BodyId};
use raif_core::jobs::{JobKind, JobState};
use raif_core::lower::Kind;
use raif_core::raiftab::Raiftab;
use raif_core::sys;
use raif_core::volume::{BackgroundWorker, NewNode, Node, NodeId, Options, Purpose, Source};
use raif_core::volume::{Volume, PERIOD};
use std::ops::Range;
use std::sync::Arc;

pub const GB: u64 = 1_000_000_000;
pub const TB: u64 = 1000 * GB;
pub const LEVEL_5: &str = "raif-rule all\nraif-level 5\n";
/// Of a tree.
pub const FILES_PER_DIRECTORY: u64 = 1000;

struct Zeros(Range<u64>);

impl Source for Zeros {
    fn runs(&self) -> &[Range<u64>] {
        std::slice::from_ref(&self.0)
    }

    fn copy(&self, _: u64, into: &mut [u8]) {
        into.fill(0);
    }
}

/// Writes `blocks` of a file, which then has at least `size` bytes.
pub fn write(file: &Node, blocks: Range<u64>, size: u64) {
    file.write(&Zeros(blocks), size.max(file.usage().size)).unwrap();
}

/// The directory and the name of a tree's file with this number.
pub fn names_of(number: u64) -> [String; 2] {
    [format!("directory-{}", number / FILES_PER_DIRECTORY), format!("file-{number}.dat")]
}

pub struct Rig {
    pub machine: Arc<Machine>,
    pub volume: Arc<Volume>,
    /// The next mount goes by it.
    pub raiftab: String,
}

fn open(machine: &Arc<Machine>, raiftab: &str, options: Options) -> Arc<Volume> {
    let raiftab = Raiftab::parse(raiftab.as_bytes()).unwrap();
    Volume::open(Purpose::Use, b"raiftab", raiftab, options, machine.clone(), &mut |_| true)
        .unwrap()
}

impl Rig {
    /// The branches are `d0`, `d1` and so on, and `lines` follow the last.
    pub fn new(hard_disks: usize, lines: &str) -> Self {
        Self::on(&vec![Timing::HARD_DISK; hard_disks], lines)
    }

    pub fn on(disks: &[Timing], lines: &str) -> Self {
        sys::seed_world(1);
        let machine = Arc::new(Machine::default());
        let bays = disks.iter().map(|&timing| machine.add(timing));
        let branches = bays.map(|bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay)));
        let raiftab = branches.collect::<String>() + lines;
        let volume = open(&machine, &raiftab, Options { create: true, ..Options::default() });
        Self { machine, volume, raiftab }
    }

    pub fn cost_of(&self, work: impl FnOnce()) -> Cost {
        self.machine.cost_of(work)
    }

    /// Unmounts and mounts again. No node may be in use.
    pub fn remount(&mut self, options: Options) {
        self.volume.close();
        self.volume = open(&self.machine, &self.raiftab, options);
    }

    /// Mounts again without an unmount. The disks keep all that they were sent.
    pub fn crash(&mut self) {
        self.volume = open(&self.machine, &self.raiftab, Options::default());
    }

    /// Shows what a crash would leave, and lets the volume go on.
    pub fn after_crash(&self) -> Self {
        let (machine, raiftab) = (self.machine.clone(), self.raiftab.clone());
        let volume = open(&machine, &raiftab, Options { read_only: true, ..Options::default() });
        Self { machine, volume, raiftab }
    }

    /// Runs a round of the committer while the editor of `file` is taken.
    pub fn commit_round_beside(&self, file: &Node) {
        let (_editor, now) = (file.edit().unwrap(), sys::monotonic_nanos());
        let round = || {
            sys::seed_world(2);
            sys::advance_clock(now);
            self.volume.commit_round().unwrap();
        };
        std::thread::scope(|scope| drop(scope.spawn(round)));
    }

    /// Takes `lines` in place of the rules.
    pub fn reload(&mut self, lines: &str) {
        self.raiftab.truncate(self.raiftab.find("raif-rule").unwrap());
        self.raiftab += lines;
        self.volume.reload(Raiftab::parse(self.raiftab.as_bytes()).unwrap()).unwrap();
    }

    pub fn root(&self) -> Node {
        Node::load(self.volume.clone(), NodeId::ROOT).unwrap()
    }

    pub fn child(&self, directory: &Node, name: &str) -> Node {
        Node::load(self.volume.clone(), directory.lookup(name.as_bytes()).unwrap().unwrap())
            .unwrap()
    }

    fn create(&self, directory: &Node, name: &str, kind: u16) -> Node {
        let new = NewNode { mode: kind | 0o755, ..NewNode::default() };
        directory.create(Some(name.as_bytes()), &new, sys::wall_time()).unwrap()
    }

    pub fn directory(&self, parent: &Node, name: &str) -> Node {
        self.create(parent, name, mode::DIRECTORY)
    }

    /// Writes a new file. It is not synced.
    pub fn file(&self, directory: &Node, name: &str, size: u64) -> Node {
        let (file, blocks) = (self.create(directory, name, mode::FILE), size.div_ceil(BLOCK));
        let step = (blocks > 0).then(|| file.stripe_blocks(size).unwrap());
        let step = 4096u64.next_multiple_of(step.unwrap_or(1));
        for first in (0..blocks).step_by(step as usize) {
            write(&file, first..blocks.min(first + step), size);
        }
        file
    }

    /// Makes a synced file much faster, as `adopt` does: from pieces that exist. It has no
    /// checksums, but its cells take as much of the catalog.
    pub fn huge_file(&self, directory: &Node, name: &str, size: u64) -> Node {
        let model = self.file(directory, name, 1);
        let like = model.file().unwrap().content().body.unwrap();
        directory.remove(name.as_bytes(), &model, sys::wall_time()).unwrap();
        let (body, mut rows) = (Body { id: BodyId(like.id.0 + 1), ..like }, Vec::new());
        let (shelf, piece) = (shelf_path(shelf_of(body.id)), BranchFile::Piece(body.id).path());
        let (shelf, piece) = (shelf.unwrap(), piece.unwrap());
        for member in body.layout.members() {
            let length = body.layout.piece_size(member, size);
            self.machine.drive(body.layout.branch(member).number().into()).with(|disk| {
                let _ = disk.create(ROOT, shelf.as_bytes(), Kind::Directory);
                let inode = disk.create(ROOT, piece.as_bytes(), Kind::File).unwrap();
                disk.set_size(inode, length);
            });
            rows.push(0..length.div_ceil(BLOCK));
        }
        let file = self.create(directory, name, mode::FILE);
        let pieces: Vec<_> = rows.iter().map(|rows| Some(std::slice::from_ref(rows))).collect();
        file.edit().unwrap().import(body, size, &pieces).unwrap();
        self.volume.sync().unwrap();
        file
    }

    /// Fills `top` with synced files of `size` bytes each. See [`names_of`].
    pub fn tree(&self, top: &Node, files: u64, size: u64) {
        for first in (0..files).step_by(FILES_PER_DIRECTORY as usize) {
            let directory = self.directory(top, &names_of(first)[0]);
            for number in first..files.min(first + FILES_PER_DIRECTORY) {
                self.file(&directory, &names_of(number)[1], size);
            }
            if first / FILES_PER_DIRECTORY % 10 == 9 {
                self.volume.sync().unwrap();
            }
        }
        self.volume.sync().unwrap();
    }

    /// Runs the background worker and the committer in turns, as their threads would, until
    /// `is_done`. That is asked before each step.
    pub fn run_until(&self, mut is_done: impl FnMut() -> bool) {
        let (mut worker, mut next_round) = (BackgroundWorker::default(), 0);
        while !is_done() {
            let rest = worker.step(&self.volume);
            if sys::monotonic_nanos() >= next_round {
                self.volume.commit_round().unwrap();
                next_round = sys::monotonic_nanos() + PERIOD;
            }
            if !is_done() {
                sys::advance_clock(rest);
            }
        }
    }

    /// Runs a job that has been asked for, or that starts by itself, to its end.
    pub fn finish_job(&self, kind: JobKind) {
        let (is_idle, began) =
            (|| self.volume.job_state(kind) == JobState::Idle, sys::monotonic_nanos());
        self.run_until(|| {
            assert!(
                !is_idle() || sys::monotonic_nanos() < began + (1 << 50),
                "{kind:?} never began"
            );
            !is_idle()
        });
        self.run_until(is_idle);
        assert_eq!(self.volume.job(kind).failures, 0, "{kind:?} failed on some files");
    }
}
