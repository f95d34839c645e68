// SPDX-License-Identifier: GPL-2.0

//! One schedule: a volume's life under operations and faults that all follow from a seed.

use crate::client::{self, open};
use crate::crowding::{Crowded, Crowding};
use crate::famine::Famine;
use crate::machine::{Fault, Shared};
use crate::oracle::Oracle;
use crate::rare::Watch;
use crate::scars::Strikes;
use crate::setup::Setup;
use crate::swaps::{SwapTally, Swaps};
use crate::wear::Wear;
use fastrand::Rng;
use raif_core::error::{Error, Result};
use raif_core::jobs::{JobKind, Phase};
use raif_core::sys;
use raif_core::volume::Health;
use raif_core::volume::Purpose;
use raif_core::volume::{BackgroundWorker, PERIOD};
use raif_core::volume::{Node, Options, Volume};
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

/// What a schedule has been through.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub power_cuts: u64,
    pub cuts_during_recovery: u64,
    pub lost_branches: u64,
    pub failed_allocations: u64,
    /// Replacements, drains, scrubs and the like that were accepted.
    pub commands: u64,
    /// How often disks were left few inodes, and the accepted writes that then went to them.
    pub famines: u64,
    pub writes_in_famine: u64,
    /// The writes that the volume turned down for lack of an inode, and the objects that a disk did.
    pub writes_without_inode: u64,
    pub refused_inodes: u64,
    pub strikes: Strikes,
    pub crowded: Crowded,
    pub swaps: SwapTally,
    /// The files whose checksums were converted after an upgrade.
    pub converted_files: u64,
}

pub struct Run {
    pub rng: Rng,
    pub setup: Setup,
    pub oracle: Oracle,
    pub machine: Shared,
    pub serial: u32,
    /// Files stay open until they are synced, as their errors last only that long.
    pub open_files: BTreeMap<u32, Node>,
    pub tally: Tally,
    pub famine: Famine,
    pub crowding: Crowding,
    pub wear: Wear,
    pub swaps: Swaps,
    pub watch: Option<Watch>,
    pub volume: Option<Arc<Volume>>,
    pub worker: BackgroundWorker,
    /// The disks that have had a fault since the volume last called itself healthy.
    pub weak: BTreeSet<usize>,
    /// The bay whose disk is new, and perhaps not yet accepted.
    pub new_disk: Option<usize>,
    pub draining: Option<usize>,
    /// The operation promises space on every member, so one full disk is a reason to fail.
    pub is_reserving: bool,
    has_little_memory: bool,
    is_traced: bool,
}

impl Run {
    pub fn new(seed: u64, wear: Wear, is_traced: bool) -> Self {
        sys::seed_world(seed);
        let mut rng = Rng::with_seed(seed);
        let mut setup = Setup::pick(&mut rng);
        let (crowding, machine) = (Crowding::of_seed(seed, &mut setup), Shared::new(setup.disks));
        machine.lock().bays.iter_mut().for_each(|bay| bay.seeks = seed % 5 < 2);
        Self {
            crowding,
            machine,
            is_reserving: false,
            has_little_memory: false,
            rng,
            setup,
            oracle: Oracle::new(),
            serial: 0,
            open_files: BTreeMap::new(),
            tally: Tally::default(),
            famine: Famine::of_seed(seed),
            wear,
            swaps: Swaps::default(),
            watch: None,
            volume: None,
            worker: BackgroundWorker::default(),
            weak: BTreeSet::new(),
            new_disk: None,
            draining: None,
            is_traced,
        }
    }

    pub fn play(&mut self) -> Tally {
        self.note(format_args!("{:?}", self.setup));
        self.mount(Options { create: true, ..Options::default() }).unwrap();
        self.perhaps_start_old();
        self.perhaps_slow_down_handover();
        for _ in 0..self.rng.u32(1..=4) {
            self.work_until_power_cut();
            self.restart();
        }
        self.final_checks();
        self.tally
    }

    pub fn note(&self, line: fmt::Arguments<'_>) {
        if self.is_traced {
            println!("{line}");
        }
    }

    pub fn volume(&self) -> &Arc<Volume> {
        self.volume.as_ref().expect("the volume is mounted")
    }

    pub fn is_off(&self) -> bool {
        self.machine.lock().is_off
    }

    pub fn mount(&mut self, options: Options) -> Result<(), String> {
        let options = Options { degraded: !self.weak.is_empty(), ..options };
        let opened = Volume::open(
            Purpose::Use,
            b"raiftab",
            self.setup.raiftab(),
            options,
            Arc::new(self.machine.clone()),
            &mut |_| true,
        );
        (self.volume, self.worker) =
            (Some(opened.map_err(|refusal| refusal.to_string())?), BackgroundWorker::default());
        Ok(())
    }

    pub fn unmount(&mut self) {
        self.open_files.clear();
        self.worker = BackgroundWorker::default();
        self.volume.take().inspect(|volume| volume.close());
    }

    pub fn is_exposed(&self, serial: u32) -> bool {
        self.oracle.files[&serial].tolerance < self.weak.len()
    }

    /// Runs one operation, and checks that it fails only for a reason.
    pub fn attempt<T>(&mut self, operation: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let is_starved = self.has_little_memory && self.rng.u32(..4) == 0;
        sys::fail_allocations(is_starved.then(|| self.rng.u64(..60).min(self.rng.u64(..400))));
        let outcome = operation(self);
        sys::fail_allocations(None);
        self.notice_faults();
        let may_lose_writes =
            self.oracle.files.values().any(|file| file.is_in_doubt) || self.oracle.owes_an_error;
        match outcome {
            Err(_) if self.is_off() => {}
            Err(Error::NoMemory) if is_starved => self.tally.failed_allocations += 1,
            Err(Error::Io | Error::NoSpace) if may_lose_writes => {}
            Err(Error::NoSpace)
                if self.is_reserving
                    && self.machine.lock().bays.iter().any(|bay| bay.disk.is_full) => {}
            Err(Error::NoSpace) if self.may_lack_inodes() => {}
            Err(Error::NoSpace) if self.may_lack_room() => {}
            Err(error) => panic!("an operation failed without a reason: {error}"),
            Ok(_) => {}
        }
        outcome.inspect_err(|error| self.note(format_args!("  failed: {error}")))
    }

    pub fn notice_faults(&mut self) {
        self.notice_wear();
        let bays = self.machine.lock().bays.len();
        let faulty: Vec<usize> =
            (0..bays).filter(|&bay| self.machine.lock().bays[bay].fault.is_some()).collect();
        for bay in faulty {
            if self.weak.insert(bay) {
                self.note(format_args!("  {:?}", self.machine.lock().bays[bay].fault));
                self.tally.lost_branches += 1;
            }
        }
        for file in self.oracle.files.values_mut().filter(|file| file.tolerance < self.weak.len()) {
            file.is_in_doubt = true;
            self.oracle.owes_an_error = true;
        }
    }

    pub fn acknowledge_all(&mut self, has_worked: bool) {
        for file in self.oracle.files.values_mut() {
            file.has_failed |= file.is_in_doubt && !has_worked;
            if has_worked {
                file.sync();
            }
        }
        if has_worked {
            self.oracle.sync_names(self.oracle.latest().clone());
        }
    }

    pub fn close_synced_files(&mut self) {
        let files = &self.oracle.files;
        self.open_files.retain(|serial, _| files.get(serial).is_some_and(|file| !file.is_synced()));
    }

    /// Reads a file, which must be as in some state from `first` on.
    pub fn check_file(&mut self, path: &[u8], serial: u32, first: u64) {
        let reading = open(self.volume(), path).map(|node| client::read(&node));
        self.notice_faults();
        if self.is_off() {
            return;
        }
        let (reading, file) = (reading.unwrap(), self.oracle.file(serial));
        let first = if file.is_in_doubt { 0 } else { first };
        file.allows(first, &reading).unwrap_or_else(|fault| panic!("file {serial}: {fault}"));
        let is_exposed = self.is_exposed(serial);
        assert!(
            is_exposed || reading.failed.is_empty(),
            "file {serial} lacks blocks {:?}",
            reading.failed
        );
        self.check_locality(path, &reading);
        let file = self.oracle.file(serial);
        if !reading.failed.is_empty() || (is_exposed && !file.is_synced()) {
            return;
        }
        if file.has_failed || file.is_in_doubt || !file.is_synced() {
            file.push(reading.bytes);
        }
        (file.has_failed, file.is_in_doubt) = (false, is_exposed);
    }

    pub fn background_step(&mut self) {
        let (volume, choice) = (self.volume().clone(), self.rng.u32(..10));
        self.note(format_args!("background step {choice}"));
        sys::fail_allocations(
            (self.has_little_memory && self.rng.bool()).then(|| self.rng.u64(..300)),
        );
        self.watch_background(|run| match choice {
            0..3 => drop(volume.commit_round()),
            3 => drop(volume.commit_urgently()),
            4 => drop(volume.store.checkpoint()),
            5 => drop(volume.shrink(usize::MAX)),
            _ => {
                sys::advance_clock(PERIOD);
                (0..run.rng.u32(1..6))
                    .for_each(|_| sys::advance_clock(run.worker.step(&volume).min(PERIOD)));
            }
        });
        sys::fail_allocations(None);
        self.notice_faults();
        let unused = self.unused_bay();
        let is_whole = self.machine.lock().bays.iter().enumerate().all(|(number, bay)| {
            bay.fault.is_none() && (bay.last_found == bay.mount_count || unused == Some(number))
        });
        let is_back = volume.branches.serving().len() == self.setup.disks;
        let is_sound = is_whole && is_back && !self.is_off() && self.recover_from_wear();
        if is_sound && volume.health() == Health::Healthy {
            self.forget_wear();
            self.weak.clear();
            self.new_disk = None;
        }
    }

    fn some_fault(&mut self) -> Option<Fault> {
        let bay = self.rng.usize(..self.setup.disks);
        let fault = self.rng.choice([
            Fault::Dead(bay),
            Fault::Dead(bay),
            Fault::ReadOnly(bay),
            Fault::Full(bay),
        ]);
        let fault = fault.map(|fault| self.wear.vary(self.famine.vary(fault)));
        fault.filter(|_| self.weak.contains(&bay) || self.weak.len() < self.setup.most_lost())
    }

    /// A disk comes back, as after a reset that has emptied its cache.
    pub fn repair(&mut self, bay: usize) {
        self.note(format_args!("repair disk {bay}"));
        self.return_inodes(bay);
        self.make_room(bay);
        let bay = &mut self.machine.lock().bays[bay];
        if let Some(Fault::Dead(_) | Fault::ReadOnly(_) | Fault::Aborted(_)) = bay.fault.take() {
            bay.disk.cut_power(&mut self.rng);
            bay.mount_count += 1;
        }
        bay.disk.is_full = false;
        bay.disk.heal();
    }

    fn work_until_power_cut(&mut self) {
        self.has_little_memory = self.rng.u32(..5) == 0;
        self.watch.iter_mut().for_each(|watch| watch.has_starved |= self.has_little_memory);
        let has_faults = self.rng.bool();
        for _ in 0..self.rng.u32(..80) {
            if self.is_off() {
                break;
            }
            self.operate();
            if has_faults && self.rng.u32(..12) == 0 {
                let bay = self.rng.choice(self.weak.clone()).filter(|_| self.rng.bool());
                match bay {
                    Some(bay) => self.repair(bay),
                    None => {
                        let pending = self.some_fault().map(|fault| (fault, self.rng.u32(..30)));
                        self.machine.lock().pending = pending;
                    }
                }
            }
        }
        self.machine.lock().pending =
            Some((Fault::PowerCut, self.rng.u32(..60).min(self.rng.u32(..200))));
        for _ in 0..self.rng.u32(..30) {
            if !self.is_off() {
                self.operate();
            }
        }
        self.has_little_memory = false;
        if self.rng.u32(..6) == 0 && !self.is_off() {
            self.note(format_args!("unmount"));
            self.unmount();
            if !self.is_off() {
                self.oracle.files.values_mut().for_each(|file| file.has_failed |= file.is_in_doubt);
                self.acknowledge_all(true);
            }
        }
    }

    pub fn cut_power(&mut self) {
        let handover = self.volume.as_ref().map(|volume| volume.job(JobKind::Handover));
        self.tally.swaps.cuts_while_rebuilding_early +=
            u64::from(handover.is_some_and(|it| it.phase == Phase::Working && it.bytes > 0));
        self.note(format_args!("power cut"));
        self.tally.power_cuts += 1;
        self.machine.lock().is_off = true;
        self.open_files.clear();
        (self.worker, self.volume) = (BackgroundWorker::default(), None);
        self.machine.lock().cycle_power(&mut self.rng);
    }

    /// Cuts the power, loses some branches, and recovers, with more cuts on the way.
    fn restart(&mut self) {
        loop {
            self.cut_power();
            for bay in self.weak.clone() {
                if self.rng.u32(..3) == 0 {
                    self.repair(bay);
                }
            }
            while let Some(fault) = self.some_fault().filter(|_| self.rng.u32(..3) > 0) {
                self.machine.lock().strike(fault);
                self.notice_faults();
            }
            self.lead_to_new_disk();
            self.perhaps_read_old_disk();
            if self.rng.u32(..4) == 0 {
                self.mount(Options { read_only: true, ..Options::default() }).unwrap();
                self.check_all(false);
                self.unmount();
            }
            self.machine.lock().pending =
                (self.rng.u32(..3) == 0).then(|| (Fault::PowerCut, self.rng.u32(..60)));
            let mounted = self.mount(Options::default());
            if !self.is_off() {
                self.machine.lock().pending = None;
                mounted.unwrap();
                self.check_all(true);
                self.settle_swap();
                return;
            }
            self.tally.cuts_during_recovery += 1;
        }
    }

    /// Checks all that a mount shows. What a mount that writes shows must stay.
    pub fn check_all(&mut self, is_writing: bool) {
        let (tree, readings) = client::read_all(self.volume()).unwrap();
        let names =
            self.oracle.after_crash(&tree, &readings).unwrap_or_else(|fault| panic!("{fault}"));
        for (serial, reading) in readings {
            let is_whole = reading.failed.is_empty();
            assert!(
                is_whole || self.is_exposed(serial),
                "file {serial} lacks blocks {:?}",
                reading.failed
            );
            if is_writing {
                let is_exposed = self.is_exposed(serial);
                let file = self.oracle.file(serial);
                (file.has_failed, file.is_in_doubt) = (!is_whole, is_exposed);
                if is_whole {
                    file.push(reading.bytes);
                    file.sync();
                }
            }
        }
        if is_writing {
            self.oracle.sync_names(names);
            self.oracle.owes_an_error = false;
        }
    }
}
