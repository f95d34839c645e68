// SPDX-License-Identifier: GPL-2.0

//! A volume with one rule, and the means to spoil chosen places on its disks.

use crate::client;
use crate::fixture::{run_worker, Known};
use crate::machine::{path_of, Fault, Shared};
use crate::scars::{Sector, Strikes};
use raif_core::format::paths::BranchFile;
use raif_core::jobs::{JobKind, JobRecord, JobState};
use raif_core::raiftab::Raiftab;
use raif_core::sys;
use raif_core::volume::Health;
use raif_core::volume::Purpose;
use raif_core::volume::{Options, Volume};
use std::sync::Arc;

pub struct Rig {
    pub machine: Shared,
    pub volume: Arc<Volume>,
    /// The next mount goes by it.
    pub raiftab: String,
}

fn open(machine: &Shared, raiftab: &str, options: Options) -> Arc<Volume> {
    let (raiftab, finder) = (Raiftab::parse(raiftab.as_bytes()).unwrap(), machine.clone());
    Volume::open(Purpose::Use, b"raiftab", raiftab, options, Arc::new(finder), &mut |_| true)
        .unwrap()
}

impl Rig {
    /// `lines` follow the last branch.
    pub fn with_lines(disks: usize, lines: &str) -> Self {
        sys::seed_world(1);
        let branch = |bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay));
        let (machine, raiftab) =
            (Shared::new(disks), (0..disks).map(branch).collect::<String>() + lines);
        let volume = open(&machine, &raiftab, Options { create: true, ..Options::default() });
        Self { machine, volume, raiftab }
    }

    pub fn new(disks: usize, level: u8) -> Self {
        Self::with_lines(disks, &format!("raif-rule all\nraif-level {level}\nstripe-unit 4"))
    }

    pub fn without_holes(self) -> Self {
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.disk.can_punch = false);
        self
    }

    /// Unmounts, lets `meanwhile` at the disks, and mounts again.
    pub fn remount(&mut self, meanwhile: impl FnOnce(&Shared)) {
        self.volume.close();
        meanwhile(&self.machine);
        self.volume = open(&self.machine, &self.raiftab, Options::default());
    }

    /// The same, but with a power cut in place of the unmount.
    pub fn cut_power(&mut self, seed: u64, meanwhile: impl FnOnce(&Shared)) {
        self.machine.lock().cycle_power(&mut fastrand::Rng::with_seed(seed));
        meanwhile(&self.machine);
        self.volume = open(&self.machine, &self.raiftab, Options::default());
    }

    /// Takes `lines` in place of the rules.
    pub fn reload(&mut self, lines: &str) {
        self.raiftab.truncate(self.raiftab.find("raif-rule").unwrap());
        self.raiftab += lines;
        self.volume.reload(Raiftab::parse(self.raiftab.as_bytes()).unwrap()).unwrap();
    }

    /// Removes a file of the root directory, and syncs.
    pub fn remove(&self, name: &str) {
        let (root, file) = (
            client::open(&self.volume, b"").unwrap(),
            client::open(&self.volume, name.as_bytes()).unwrap(),
        );
        root.remove(name.as_bytes(), &file, sys::wall_time()).unwrap();
        drop(file);
        self.volume.sync().unwrap();
    }

    pub fn synced_file(&self, name: &str, blocks: u64) -> Known {
        let file = Known::new(&self.volume, name.as_bytes(), blocks);
        self.volume.sync().unwrap();
        file
    }

    pub fn inode(&self, bay: usize, which: BranchFile) -> usize {
        self.machine.lock().bays[bay].disk.find(which.path().unwrap().as_bytes()).unwrap()
    }

    pub fn spoil(&self, bay: usize, which: BranchFile, block: u64, sector: Sector) {
        let inode = self.inode(bay, which);
        self.machine.lock().bays[bay].disk.scars.sectors.insert((inode, block), sector);
    }

    pub fn spoil_inode(&self, bay: usize, which: BranchFile) {
        let inode = self.inode(bay, which);
        self.machine.lock().bays[bay].disk.bad_inodes.insert(inode);
    }

    pub fn strikes(&self) -> Strikes {
        let mut all = Strikes::default();
        self.machine.lock().bays.iter().for_each(|bay| all.add(bay.disk.scars.strikes.get()));
        all
    }

    pub fn run(&self, kind: JobKind) -> JobRecord {
        self.volume.request_job(kind).unwrap();
        run_worker(&self.volume, 200);
        assert_eq!(self.volume.job_state(kind), JobState::Idle);
        self.volume.job(kind)
    }

    pub fn count_name_branches(&self) -> usize {
        let root = client::open(&self.volume, b"").unwrap();
        let status = self.volume.control(b"status", &root, false).unwrap();
        String::from_utf8_lossy(&status).matches(r#""holds_names":true"#).count()
    }

    pub fn assert_all_online(&self) {
        assert_eq!(self.volume.branches.online().len(), self.machine.lock().bays.len());
    }

    /// Lets the volume do what it does by itself, after which it must be well.
    pub fn assert_recovers(&self) {
        for _ in 0..4 {
            self.assert_all_online();
            self.volume.sync().unwrap();
            run_worker(&self.volume, 30);
        }
        assert_eq!(self.volume.health(), Health::Healthy);
    }

    /// Cuts the power, and reads the files without each disk in turn.
    pub fn assert_any_disk_can_go(self, files: &[(&str, &Known)]) {
        let disks = self.machine.lock().bays.len();
        self.machine.lock().cycle_power(&mut fastrand::Rng::with_seed(1));
        for bay in 0..disks {
            self.assert_holds_without(bay, files);
        }
    }

    pub fn assert_holds_without(&self, bay: usize, files: &[(&str, &Known)]) {
        let before = self.machine.lock().bays[bay].fault.replace(Fault::Dead(bay));
        let options = Options { read_only: true, ..Options::default() };
        let volume = open(&self.machine, &self.raiftab, options);
        for (name, Known(_, bytes)) in files {
            let reading = client::read(&client::open(&volume, name.as_bytes()).unwrap());
            assert_eq!(reading.failed, [0; 0], "{name} without disk {bay}");
            assert!(reading.bytes.to_vec() == bytes.to_vec(), "{name} without disk {bay}");
        }
        self.machine.lock().bays[bay].fault = before;
    }
}

impl Known {
    /// The bays of its branches.
    pub fn members(&self) -> impl Iterator<Item = usize> {
        let layout = self.0.file().unwrap().content().body.unwrap().layout;
        layout.branches().iter().map(|id| id.number().into())
    }

    pub fn piece(&self) -> BranchFile {
        BranchFile::Piece(self.0.file().unwrap().content().body.unwrap().id)
    }

    /// The blocks that give EIO. All others must be right.
    pub fn lost_blocks(&self) -> Vec<u64> {
        let reading = client::read(&self.0);
        assert_eq!(reading.bytes.size, self.1.size);
        for index in self.1.blocks.keys().filter(|index| !reading.failed.contains(index)) {
            assert!(reading.bytes.block(*index) == self.1.block(*index), "block {index} is wrong");
        }
        reading.failed
    }

    pub fn reopen(&mut self, rig: &Rig, name: &str) {
        self.0 = client::open(&rig.volume, name.as_bytes()).unwrap();
    }
}
