// SPDX-License-Identifier: GPL-2.0

//! One store's life under operations and faults that all follow from a seed.

use super::model::{Change, Map, Model};
use super::mounted::{id_of, Mounted};
use super::Event;
use crate::anatomy;
use crate::machine::{Fault, Shared};
use fastrand::Rng;
use raif_core::error::{Error, Result};
use raif_core::format::key::{Key, MAX_VALUE};
use raif_core::store::{Batch, Budget, Next, Store};
use raif_core::sys;
use std::collections::BTreeSet;
use std::ops::RangeInclusive;

/// A range is deleted in batches of so many keys.
const DELETE_STEP: usize = 512;
/// So many keys with long values need a tree of three levels.
const MANY_KEYS: u64 = 6000;

pub struct Trial {
    machine: Shared,
    mounted: Mounted,
    model: Model,
    rng: Rng,
    keys: u64,
    has_little_memory: bool,
    met: BTreeSet<Event>,
}

/// Keys in the order of their numbers, which differ in every field.
fn key(number: u64) -> Key {
    let (table, lane) = (100 + (number >> 10) as u8, (number >> 8) as u8 & 3);
    Key { table, lane, id: (number >> 2) & 63, index: (number & 3) * (u64::MAX / 3) }
}

fn scan(store: &Store, keys: RangeInclusive<Key>, most: usize) -> Result<Vec<(Key, Vec<u8>)>> {
    let mut items = Vec::new();
    store.scan(keys, |key, value| {
        items.push((key, value.to_vec()));
        Ok(if items.len() < most { Next::Continue } else { Next::Stop })
    })?;
    Ok(items)
}

impl Trial {
    pub fn play(seed: u64) -> BTreeSet<Event> {
        sys::seed_world(seed);
        let (mut rng, is_large) = (Rng::with_seed(seed), seed % 30 == 0);
        let machine = Shared::new(rng.usize(if is_large { 2..=2 } else { 1..=3 }));
        let keys = if is_large { MANY_KEYS } else { rng.choice([8, 100, 1500]).unwrap() };
        let (mounted, (model, met)) = (Mounted::create(&machine), Default::default());
        mounted.start_writing().unwrap();
        let mut trial = Self { machine, mounted, model, rng, keys, has_little_memory: false, met };
        if is_large {
            trial.fill();
        }
        for _ in 0..6 {
            trial.work_until_power_cut();
            trial.recover();
        }
        trial.check_each_copy();
        trial.met
    }

    fn meet(&mut self, event: Event, has_happened: bool) {
        self.met.extend(has_happened.then_some(event));
    }

    fn disks(&self) -> usize {
        self.machine.lock().bays.len()
    }

    fn is_off(&self) -> bool {
        self.machine.lock().is_off
    }

    fn is_dead(&self, bay: usize) -> bool {
        self.machine.lock().bays[bay].fault.is_some()
    }

    /// Runs one operation, which may fail only for lack of power or memory.
    fn attempt<T>(&mut self, operation: impl FnOnce(&mut Mounted) -> Result<T>) -> Result<T> {
        let is_starved = self.has_little_memory && self.rng.u32(..3) == 0;
        sys::fail_allocations(is_starved.then(|| self.rng.u64(..20).min(self.rng.u64(..100))));
        let outcome = operation(&mut self.mounted);
        sys::fail_allocations(None);
        if let Err(error) = &outcome {
            let has_reason = self.is_off() || (is_starved && *error == Error::NoMemory);
            assert!(has_reason, "an operation failed without a reason: {error}");
        }
        outcome
    }

    fn some_value(&mut self, least: usize) -> Vec<u8> {
        let length = self.rng.choice([0, 8, 100, 100, 1000, MAX_VALUE]).unwrap().max(least);
        let mut value =
            vec![0; if self.rng.bool() { length } else { self.rng.usize(least..=length) }];
        self.rng.fill(&mut value);
        value
    }

    fn some_range(&mut self) -> RangeInclusive<Key> {
        let (first, most) = (self.rng.u64(..self.keys), self.rng.choice([4, 60, 1500]).unwrap());
        key(first)..=key(first + self.rng.u64(..most))
    }

    fn apply(&mut self, changes: Vec<Change>) {
        let (mut batch, mut touched) = (Batch::new(), BTreeSet::new());
        for (key, value) in &changes {
            let is_vacant = touched.insert(*key) && !self.model.map.contains_key(key);
            let (event, added) = match value.as_ref().map(|it| sys::Vec::from_slice(it).unwrap()) {
                Some(new) if is_vacant && self.rng.bool() => {
                    (Event::Insert, batch.insert(*key, new))
                }
                Some(new) => (Event::Put, batch.put(*key, new)),
                None => (Event::Delete, batch.delete(*key)),
            };
            self.meet(event, true);
            self.meet(Event::LargestValue, value.as_ref().is_some_and(|it| it.len() == MAX_VALUE));
            added.unwrap();
        }
        match self.attempt(|it| it.store.limit_memory().and_then(|()| it.store.apply(batch))) {
            Ok(version) => self.model.apply(Some(version), changes),
            Err(error) => self.meet(Event::BatchLackedMemory, error == Error::NoMemory),
        }
    }

    /// The last disk may miss all of it, and then has much to catch up on.
    fn fill(&mut self) {
        if self.rng.bool() {
            let last = self.disks() - 1;
            self.machine.lock().strike(Fault::Dead(last));
        }
        self.mounted.store.set_budget(Budget::Small);
        for first in (0..self.keys).step_by(100) {
            let long = |number| (key(number), Some(self.some_value(MAX_VALUE * 3 / 4)));
            let changes = (first..first + 100).map(long).collect();
            self.apply(changes);
        }
        let has_tree = anatomy::root(&self.machine, 0).top.is_some();
        self.meet(Event::SmallBudgetForcedCheckpoint, has_tree);
    }

    fn change(&mut self) {
        let (first, is_run) = (self.rng.u64(..self.keys), self.rng.bool());
        let count = self.rng.choice([1, 3, 10, 10, 200]).unwrap().min(self.keys);
        let deletions = self.rng.choice([0, 1, 1, 3]).unwrap();
        let change = |step| {
            let number = first + if is_run { step } else { self.rng.u64(..4 * count) };
            (key(number % self.keys), (self.rng.u32(..4) >= deletions).then(|| self.some_value(0)))
        };
        let changes = (0..count).map(change).collect();
        self.apply(changes);
    }

    fn delete_range(&mut self) {
        let keys = self.some_range();
        let doomed: Vec<Change> =
            self.model.map.range(keys.clone()).map(|(&key, _)| (key, None)).collect();
        let outcome = self.attempt(|it| it.store.delete_range(keys.clone()));
        let mut deleted = doomed.len();
        if outcome.is_err() && !self.is_off() {
            let left = self.mounted.store.keys(keys, usize::MAX).unwrap();
            deleted -= left.len();
            assert!(deleted % DELETE_STEP == 0 || left.is_empty(), "a batch was applied in part");
        }
        let version = (!self.is_off()).then(|| self.mounted.store.latest());
        for batch in doomed[..deleted].chunks(DELETE_STEP) {
            self.model.apply(version, batch.to_vec());
        }
        self.meet(Event::RangeDeleteInSteps, deleted > DELETE_STEP);
    }

    fn check_gets(&mut self) {
        for _ in 0..8 {
            let key = key(self.rng.u64(..self.keys));
            if let Ok(found) = self.attempt(|it| it.store.get(key, |value| Ok(value.to_vec()))) {
                assert!(found.as_ref() == self.model.map.get(&key), "{key:?} is wrong");
                self.meet(Event::Get, found.is_some());
            }
        }
    }

    fn check_scan(&mut self) {
        let (keys, most) = (self.some_range(), self.rng.choice([1, 20, usize::MAX]).unwrap());
        if let Ok(found) = self.attempt(|it| scan(&it.store, keys.clone(), most)) {
            let expected = self.model.map.range(keys.clone()).take(most);
            assert!(found.iter().map(|(key, value)| (key, value)).eq(expected), "{keys:?} differ");
            self.meet(Event::Scan, found.len() > 1);
        }
    }

    fn commit(&mut self) {
        let Some(version) = self.rng.choice(self.model.versions()) else { return };
        if self.attempt(|it| it.store.commit_up_to(version)).is_ok() {
            self.model.acknowledge(|other| other <= version);
            self.meet(Event::Commit, true);
        }
        self.meet(Event::CutInCommit, self.is_off());
    }

    fn checkpoint(&mut self) {
        let outcome = self.attempt(|it| it.store.checkpoint());
        if outcome.is_ok() {
            self.model.acknowledge(|_| true);
            let top = anatomy::root(&self.machine, self.current_bay()).top;
            self.meet(Event::ThreeLevels, top.is_some_and(|top| top.height == 2));
        }
        self.meet(Event::Checkpoint, outcome.is_ok());
        self.meet(Event::CheckpointLackedMemory, outcome == Err(Error::NoMemory));
        self.meet(Event::CutInCheckpoint, self.is_off());
    }

    fn current_bay(&self) -> usize {
        self.mounted.membership.current().iter().next().unwrap().number().into()
    }

    fn shrink_files(&mut self) {
        let (machine, bay) = (self.machine.clone(), self.current_bay());
        let length = || {
            let disk = &machine.lock().bays[bay].disk;
            disk.status(disk.find(b".raif/tree").unwrap()).size
        };
        let (before, room) = (length(), self.rng.choice([0, 1 << 30]).unwrap());
        let _ = (0..4).find(|_| self.attempt(|it| it.store.shrink_files(0, room)) != Ok(true));
        self.meet(Event::TreeFileShrank, length() < before);
        self.meet(Event::CutInShrinking, self.is_off());
    }

    /// Whether the other disks work, and every label says that they have the newest names.
    fn can_do_without(&self, bay: usize) -> bool {
        let (all, mut others) = (0..self.disks(), (0..self.disks()).filter(|&other| other != bay));
        let labels: Vec<_> = all.map(|bay| anatomy::label(&self.machine, bay)).collect();
        let is_current = |bay| labels.iter().all(|it| it.roster.current.contains(id_of(bay)));
        labels.len() > 1 && others.all(|other| !self.is_dead(other) && is_current(other))
    }

    /// A failed allocation could leave the branch that is about to die as the only current one.
    fn lose_branch(&mut self) {
        let bay = self.rng.usize(..self.disks());
        let is_calm = !self.has_little_memory && self.machine.lock().pending.is_none();
        if is_calm && self.can_do_without(bay) {
            self.machine.lock().pending = Some((Fault::Dead(bay), self.rng.u32(..10)));
        }
    }

    /// A dead disk comes back, as after a reset that has emptied its cache.
    fn repair(&mut self, bay: usize) {
        let bay = &mut self.machine.lock().bays[bay];
        if bay.fault.take().is_some() {
            bay.disk.cut_power(&mut self.rng);
            bay.mount_count += 1;
        }
    }

    /// Takes one step towards a current copy on every disk.
    fn catch_up(&mut self) {
        let Mounted { branches, membership, .. } = &self.mounted;
        let (online, current) = (branches.online(), membership.current());
        if let Some(bay) = (0..self.disks()).find(|&bay| !online.contains(id_of(bay))) {
            self.meet(Event::BranchLost, true);
            self.repair(bay);
            self.mounted.take_back(&self.machine, bay);
            let _ = self.attempt(|it| it.record());
        } else if let Some(behind) = (online - current).iter().next() {
            let step = |it: &mut Mounted| {
                let begun = it.catch_up.take();
                let Some(mut begun) = begun else {
                    it.catch_up = Some(it.store.begin_catch_up(behind)?);
                    return Ok(None);
                };
                let is_done = it.store.continue_catch_up(&mut begun)?;
                it.catch_up = (!is_done).then_some(begun);
                Ok(Some(is_done))
            };
            // Whatever has gone wrong since it began makes it start over.
            let start_over = |error| if error == Error::Io { Ok(None) } else { Err(error) };
            let is_done = self.attempt(|it| step(it).or_else(start_over));
            self.meet(Event::CatchUp, is_done == Ok(Some(true)));
            self.meet(Event::CatchUpInSlices, is_done == Ok(Some(false)));
            self.meet(Event::CutInCatchUp, self.is_off());
        }
    }

    fn operate(&mut self) {
        match self.rng.u32(..100) {
            0..36 => self.change(),
            36..38 => self.delete_range(),
            38..46 => self.check_gets(),
            46..54 => self.check_scan(),
            54..68 => self.commit(),
            68..75 => self.checkpoint(),
            75..78 => self.shrink_files(),
            78..83 => {
                let dropped = self.mounted.store.shrink(self.rng.choice([2, usize::MAX]).unwrap());
                self.meet(Event::PagesDropped, dropped > 0);
            }
            83..85 => {
                let budget = self.rng.choice([Budget::Small, Budget::Full]).unwrap();
                self.mounted.store.set_budget(budget);
            }
            85..88 => self.lose_branch(),
            _ => self.catch_up(),
        }
        self.model.acknowledge(|version| self.mounted.store.is_durable(version));
    }

    fn work_until_power_cut(&mut self) {
        self.has_little_memory = self.rng.u32(..3) == 0;
        (0..self.rng.u32(..60)).for_each(|_| self.operate());
        self.machine.lock().pending = Some((Fault::PowerCut, self.rng.u32(..40)));
        for _ in 0..self.rng.u32(..40) {
            if !self.is_off() {
                self.operate();
            }
        }
        if !self.is_off()
            && self.rng.bool()
            && self.attempt(|it| it.store.stop_writing(true)).is_ok()
        {
            self.model.acknowledge(|_| true);
            self.meet(Event::CleanStop, true);
        }
        self.has_little_memory = false;
    }

    fn contents(&self) -> Map {
        let everything = scan(&self.mounted.store, Key::default()..=Key::LAST, usize::MAX);
        let items = everything.unwrap();
        assert!(items.is_sorted_by(|one, next| one.0 < next.0), "the keys are out of order");
        items.into_iter().collect()
    }

    /// Cuts the power, perhaps loses or repairs a disk, and recovers, with more cuts on the way.
    fn recover(&mut self) {
        loop {
            self.machine.lock().cycle_power(&mut self.rng);
            let bay = self.rng.usize(..self.disks());
            match self.rng.u32(..4) {
                0 if self.can_do_without(bay) => self.machine.lock().strike(Fault::Dead(bay)),
                1 => self.repair(bay),
                _ => {}
            }
            self.mounted = Mounted::load(&self.machine);
            self.machine.lock().pending =
                (self.rng.u32(..3) == 0).then(|| (Fault::PowerCut, self.rng.u32(..30)));
            let _ = self.attempt(|it| it.start_writing());
            if !self.is_off() {
                break;
            }
            self.meet(Event::CutInRecovery, true);
        }
        self.machine.lock().pending = None;
        let (undone, kept) = self.model.rewind_to(&self.contents());
        self.meet(Event::CrashUndidBatch, undone > 0);
        self.meet(Event::CrashKeptUnacknowledgedBatch, kept > 0);
        self.meet(Event::MountWithoutBranch, self.mounted.branches.online().len() < self.disks());
    }

    /// Every disk catches up, and then has the whole map by itself.
    fn check_each_copy(&mut self) {
        (0..20).for_each(|_| self.catch_up());
        assert_eq!(self.mounted.membership.current().len(), self.disks(), "a branch stays behind");
        self.machine.lock().cycle_power(&mut self.rng);
        for alone in 0..self.disks() {
            for (bay, it) in self.machine.lock().bays.iter_mut().enumerate() {
                it.fault = (bay != alone).then_some(Fault::Dead(bay));
            }
            self.mounted = Mounted::load(&self.machine);
            assert!(self.contents() == self.model.map, "disk {alone} has another map");
        }
    }
}
