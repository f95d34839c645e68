// SPDX-License-Identifier: GPL-2.0

//! The server's cache and table on the core's simulated disks, with this test in the kernel's place.
//! A seed picks the calls, the writeback, the power cuts, a lost branch and failed allocations.

#[allow(dead_code)]
#[path = "../core/tests/simulation"]
mod simulated {
    pub mod accesses;
    pub mod disk;
    pub mod machine;
    pub mod meter;
    #[path = "frontend/model.rs"]
    pub mod model;
    pub mod scars;
}

use crate::asking::Asking;
use crate::caller::Caller;
use crate::calls::names::{self, Draft};
use crate::calls::{attributes, file};
use crate::errno::{Errno, Result, EIO};
use crate::inode::Inode;
use crate::options::Options;
use crate::server::Server;
use fastrand::Rng;
use fuser::{FallocateFlags, OpenFlags, Owner, SetAttr, WriteFlags};
use raif_core::format::record::mode;
use raif_core::frontend::{
    BranchValues, Directory, Lowers, Mount, MountRequest, Opened, PageCache, Registry,
};
use raif_core::raiftab::Raiftab;
use raif_core::sys;
use simulated::disk::BLOCK;
use simulated::machine::{path_of, Fault, Shared};
use simulated::model::{assert_same, noise, part, resized, written, History};
use std::io::IoSlice;
use std::ops::Range;
use std::sync::{mpsc, Arc};
use std::time::Duration;

const DISKS: usize = 4;
const NAMES: [&[u8]; 3] = [b"a", b"b", b"c"];
const STEPS: usize = 150;
/// Calls start below this offset. It takes several of the largest folios.
const SPAN: u64 = 150 * BLOCK;
const FOR_WRITING: OpenFlags = OpenFlags(libc::O_RDWR);

struct Quiet;

impl Directory for Quiet {
    type OfBranch = ();

    fn add_branch(&self, _: &[u8], _: BranchValues) -> raif_core::error::Result {
        Ok(())
    }

    fn announce(&self, _: [&[u8]; 2]) -> raif_core::error::Result {
        Ok(())
    }
}

impl MountRequest for Quiet {
    fn source(&self) -> &[u8] {
        b"raiftab"
    }

    fn read_only(&self) -> bool {
        false
    }

    fn explain(&self, reason: std::fmt::Arguments<'_>) {
        panic!("{reason}");
    }
}

fn mount(machine: &Shared, raiftab: &str, options: &[u8], budget: usize) -> Arc<Inode> {
    let (options, raiftab) = (Options::parse(options), Raiftab::parse(raiftab.as_bytes()).unwrap());
    let settings = options.settings(&Asking::new(b"", false)).unwrap();
    let lowers = Lowers { finder: Arc::new(machine.clone()), shutdown: Arc::default() };
    let opened =
        Mount::open(&Registry::new().unwrap(), &Quiet, &settings, raiftab, lowers, |_, _| {
            Ok(Quiet)
        });
    let Ok(Opened::New(mount)) = opened else { panic!("the volume does not open") };
    let server = Server::new(mount, &options, None, budget).unwrap();
    server.inodes.look_up(&server, 1).unwrap()
}

fn read(inode: &Arc<Inode>, bytes: Range<u64>) -> Result<Vec<u8>> {
    let (sender, reply) = mpsc::channel();
    let send = move |parts: Option<&[IoSlice<'_>]>| {
        sender.send(parts.map(|it| it.iter().flat_map(|part| part.to_vec()).collect())).unwrap()
    };
    crate::cache::read(inode.clone(), bytes.start, (bytes.end - bytes.start) as u32, send);
    reply.recv().unwrap().ok_or(EIO)
}

#[derive(Debug, Default)]
struct Tally {
    power_cuts: u64,
    lost_branches: u64,
    refused_writes: u64,
    /// Dirty files that the kernel had forgotten, and that were found again.
    kept_inodes: u64,
}

struct Run<'a> {
    rng: Rng,
    machine: Shared,
    raiftab: String,
    budget: usize,
    is_starved: bool,
    root: Option<Arc<Inode>>,
    /// For each name, its file if that is open, and what it has held.
    files: Vec<(Option<Arc<Inode>>, History)>,
    tally: &'a mut Tally,
}

impl<'a> Run<'a> {
    fn new(seed: u64, tally: &'a mut Tally) -> Self {
        println!("seed {seed}");
        sys::seed_world(seed);
        let (mut rng, machine) = (Rng::with_seed(seed), Shared::new(DISKS));
        let (level, unit) = (rng.choice([1, 5, 6]).unwrap(), rng.choice([4, 12, 64]).unwrap());
        let raiftab =
            String::from_iter(
                (0..DISKS).map(|it| format!("raif-branch d{it}\nbranch {}\n", path_of(it))),
            ) + &format!("raif-rule all\nraif-level {level}\nwidth {DISKS}\nstripe-unit {unit}K");
        let budget = rng.choice([SPAN as usize, usize::MAX]).unwrap();
        let root = mount(&machine, &raiftab, b"create", budget);
        for name in NAMES {
            let draft =
                Draft::new(mode::FILE, 0, Owner { uid: 0, gid: 0, supplementary_gid: None });
            let number = names::create(&root, Some(name), draft).unwrap().number();
            root.server.inodes.forget(number, 1);
        }
        root.server.sync().unwrap();
        if seed % 3 == 1 {
            machine.lock().pending = Some((Fault::Dead(rng.usize(..DISKS)), rng.u32(..200)));
        }
        let files = NAMES.iter().map(|_| (None, History::new(Vec::new()))).collect();
        Self {
            rng,
            machine,
            raiftab,
            budget,
            is_starved: seed % 3 == 2,
            root: Some(root),
            files,
            tally,
        }
    }

    fn root(&self) -> Arc<Inode> {
        self.root.clone().unwrap()
    }

    fn is_off(&self) -> bool {
        self.machine.lock().is_off
    }

    /// Checks that a call fails only for a reason.
    fn attempt<T>(&mut self, may_starve: bool, call: impl FnOnce() -> Result<T>) -> Option<T> {
        let is_starved = may_starve && self.is_starved && self.rng.bool();
        sys::fail_allocations(is_starved.then(|| self.rng.u64(..12).min(self.rng.u64(..40))));
        let outcome = call();
        sys::fail_allocations(None);
        let is_expected =
            |it| self.is_off() || (is_starved && [Errno(libc::ENOMEM), EIO].contains(&it));
        assert!(outcome.as_ref().err().is_none_or(|&it| is_expected(it)), "{:?}", outcome.err());
        outcome.ok()
    }

    /// Half of all offsets start a block.
    fn offset(&mut self, limit: u64) -> u64 {
        let offset = self.rng.u64(..=limit);
        offset - offset % BLOCK * self.rng.u64(..2)
    }

    fn open(&mut self, index: usize) -> Option<Arc<Inode>> {
        if self.files[index].0.is_none() {
            let root = self.root();
            let inode = self.attempt(false, || names::look_up(&root, NAMES[index]))??;
            self.tally.kept_inodes += u64::from(inode.cache.has_unwritten());
            file::open(&inode, FOR_WRITING).unwrap();
            self.files[index].0 = Some(inode);
        }
        self.files[index].0.clone()
    }

    fn close(&mut self, index: usize) {
        let Some(inode) = self.files[index].0.take() else { return };
        file::release(&inode, FOR_WRITING);
        self.root().server.inodes.forget(inode.number(), 1);
    }

    fn step(&mut self) {
        let (index, server) = (self.rng.usize(..NAMES.len()), self.root().server.clone());
        let Some(inode) = &self.open(index) else { return };
        let now = self.files[index].1.now().clone();
        let most = self.rng.choice([100, 3 * BLOCK, SPAN]).unwrap();
        let offset = if self.rng.u32(..4) == 0 { now.len() as u64 } else { self.offset(SPAN) };
        let bytes = offset..offset + self.offset(most).max(1);
        let call = self.rng.u32(..20);
        println!("file {index} of {} bytes: call {call}, {bytes:?}", now.len());
        match call {
            0..=7 => {
                let (data, kind) = (noise(&mut self.rng, bytes.end - offset), WriteFlags::empty());
                let write =
                    file::Write { handle: 1, offset, kind, how: FOR_WRITING, caller: Caller::ROOT };
                let count = self.attempt(true, || file::write(inode, &write, &data)).unwrap_or(0);
                self.tally.refused_writes += u64::from(count < data.len() && !self.is_off());
                self.files[index].1.push(written(&now, offset, &data[..count]));
            }
            8..=9 => {
                let mut changes = SetAttr::default();
                changes.size = Some(self.offset(SPAN) * self.rng.u64(..3));
                self.attempt(false, || attributes::set(inode, changes, Caller::ROOT, false));
                self.files[index].1.push(resized(&now, changes.size.unwrap()));
            }
            10 => {
                let how = FallocateFlags::FALLOC_FL_ZERO_RANGE;
                self.attempt(false, || {
                    file::fallocate(inode, 1, (offset, bytes.end - offset), how)
                });
                self.files[index].1.push(written(
                    &now,
                    offset,
                    &vec![0; (bytes.end - offset) as usize],
                ));
            }
            11 => _ = self.attempt(true, || Ok(inode.write_back(bytes)?)),
            12 => {
                let expiry = if self.rng.bool() { Duration::ZERO } else { Duration::MAX };
                server.flusher.start_due(expiry);
                let _ = server.mount.volume().commit_round();
            }
            13 if self.attempt(true, || file::sync(inode, 1)).is_some() => {
                self.files[index].1.note_sync();
            }
            14 if self.attempt(false, || server.sync()).is_some() => {
                self.files.iter_mut().for_each(|(_, history)| history.note_sync());
            }
            13..=14 => {}
            15..=16 => self.close(index),
            _ => {
                let found = self.attempt(true, || read(inode, bytes.clone()));
                found.inspect(|found| assert_same(found, &now[part(&now, bytes)]));
            }
        }
    }

    fn recover(&mut self) {
        self.tally.power_cuts += 1;
        self.files.iter_mut().for_each(|file| file.0 = None);
        self.root().server.flusher.stop();
        self.root().server.inodes.clear();
        self.root = None;
        self.machine.lock().cycle_power(&mut self.rng);
        self.root = Some(mount(&self.machine, &self.raiftab, b"", self.budget));
        for index in 0..NAMES.len() {
            let inode = self.open(index).unwrap();
            let found = read(&inode, 0..inode.size()).unwrap();
            self.files[index].1.assert_allows(&found, 0);
            self.files[index].1 = History::new(found);
        }
    }

    fn play(&mut self) {
        for _ in 0..STEPS {
            if self.rng.u32(..40) == 0 {
                let cut = (Fault::PowerCut, self.rng.u32(..40));
                self.machine.lock().pending.get_or_insert(cut);
            }
            self.step();
            if self.is_off() {
                self.recover();
            }
        }
        self.machine.lock().pending = None;
        (0..NAMES.len()).for_each(|index| self.close(index));
        let (root, server) = (self.root(), self.root().server.clone());
        server.sync().unwrap();
        server.flusher.stop();
        assert_eq!(server.flusher.bytes(), 0, "data is cached although it is written");
        for (name, (_, history)) in NAMES.iter().zip(&mut self.files) {
            let number = root.node().lookup(name).unwrap().unwrap();
            assert!(server.inodes.get(number.0).is_err(), "an inode has stayed in memory");
            assert_eq!(server.mount.volume().node(number).unwrap().reserved(), 0);
            history.note_sync();
        }
        drop((root, server));
        self.machine.lock().strike(Fault::PowerCut);
        self.recover();
        let faults = self.machine.lock().bays.iter().filter(|bay| bay.fault.is_some()).count();
        self.tally.lost_branches += faults as u64;
        self.root().server.inodes.clear();
    }
}

#[test]
fn files_match_the_model_through_power_cuts_a_lost_branch_and_failed_allocations() {
    let asked = std::env::var("RAIF_FRONTEND_SEEDS").ok();
    let (first, end) = asked.as_deref().and_then(|it| it.split_once("..")).unwrap_or(("0", "45"));
    let mut tally = Tally::default();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        Run::new(seed, &mut tally).play();
    }
    println!("{tally:?}");
    let Tally { power_cuts, lost_branches, refused_writes, kept_inodes } = tally;
    assert!(
        asked.is_some()
            || [power_cuts / 10, lost_branches, refused_writes, kept_inodes]
                .iter()
                .all(|&it| it > 5)
    );
}
