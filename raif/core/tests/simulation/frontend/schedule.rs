// SPDX-License-Identifier: GPL-2.0

//! Seeded calls on a few files through the page cache, held against the model while things fail.
//!
//! `RAIF_FRONTEND_SEEDS` picks the schedules, and a failure prints the calls that led to it.

use super::cache::{Store, WHOLE_FILE};
use super::model::{assert_same, is_zero, noise, part, resized, written, History, Names};
use super::system::{File, Host};
use crate::disk::BLOCK;
use crate::fixture::run_worker;
use crate::machine::Fault;
use fastrand::Rng;
use raif_core::error::{Error, Result};
use raif_core::frontend::{self, Allocation, Inode, PageCache, Shift, Target};
use raif_core::sys;
use raif_core::volume::{NodeId, Seek};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

const STEPS: usize = 120;
const NAMES: [&str; 3] = ["a", "b", "c"];
const DISKS: usize = 4;
/// Calls start below this offset.
const SPAN: u64 = 100 * BLOCK;
const SMALL_DISK_BLOCKS: u64 = (6 << 20) / BLOCK;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Adversity {
    None,
    FailedAllocations,
    FullVolume,
    LostBranch,
}

/// How often each thing happened that the schedules are meant to reach.
#[derive(Debug, Default)]
struct Tally {
    power_cuts: u64,
    lost_branches: u64,
    replaced_files: u64,
    shifts: u64,
    refused_writes: u64,
    refused_resizes: u64,
    failed_writebacks: u64,
}

struct Run<'a> {
    rng: Rng,
    adversity: Adversity,
    host: Host,
    root: Option<Arc<File>>,
    open: BTreeMap<&'static str, Arc<File>>,
    histories: BTreeMap<NodeId, History>,
    /// Each state of the directory since the last sync.
    names: Vec<Names>,
    trace: Vec<String>,
    tally: &'a mut Tally,
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.trace.join("\n"));
        }
    }
}

impl<'a> Run<'a> {
    fn new(seed: u64, adversity: Adversity, tally: &'a mut Tally) -> Self {
        let mut rng = Rng::with_seed(seed);
        let levels = &[0, 1, 5, 5, 6][usize::from(adversity == Adversity::LostBranch)..];
        let (level, unit) = (*rng.choice(levels).unwrap(), rng.choice([4, 12, 64]).unwrap());
        let host = Host::new(DISKS, level, unit);
        sys::seed_world(seed);
        host.machine.lock().bays.iter_mut().for_each(|bay| bay.seeks = seed % 2 == 1);
        if adversity == Adversity::FullVolume {
            let bays = &mut host.machine.lock().bays;
            bays.iter_mut().for_each(|bay| bay.disk.block_limit = Some(SMALL_DISK_BLOCKS));
        }
        let root = Some(host.mount("create").root());
        let trace = vec![format!("seed {seed}: {adversity:?}, level {level}, unit {unit}")];
        let (open, histories, names) = (BTreeMap::new(), BTreeMap::new(), vec![Names::new()]);
        Self { rng, adversity, host, root, open, histories, names, trace, tally }
    }

    fn play(&mut self) {
        match self.adversity {
            Adversity::FullVolume => self.fill_volume(),
            Adversity::LostBranch => {
                let fault = Fault::Dead(self.rng.usize(..DISKS));
                self.host.machine.lock().pending = Some((fault, self.rng.u32(..200)));
            }
            Adversity::None | Adversity::FailedAllocations => {}
        }
        for _ in 0..STEPS {
            if self.rng.u32(..30) == 0 {
                let cut = (Fault::PowerCut, self.rng.u32(..40));
                self.host.machine.lock().pending.get_or_insert(cut);
            }
            self.step();
            self.open.values().for_each(|file| file.assert_no_reservation_leaks());
            if self.is_off() {
                self.recover();
            }
            for file in self.open.values() {
                assert_eq!(file.take_lost_write(), None, "an accepted write was lost");
            }
        }
        (self.host.machine.lock().pending, self.adversity) = (None, Adversity::None);
        self.open.clone().values().for_each(|file| self.sync(file).unwrap());
        self.host.machine.lock().strike(Fault::PowerCut);
        self.recover();
        let bays = &self.host.machine.lock().bays;
        self.tally.lost_branches += bays.iter().filter(|bay| bay.fault.is_some()).count() as u64;
    }

    fn root(&self) -> Arc<File> {
        self.root.clone().unwrap()
    }

    fn is_off(&self) -> bool {
        self.host.machine.lock().is_off
    }

    /// Leaves less room than the files will want.
    fn fill_volume(&mut self) {
        let filler = self.root().create("filler").unwrap();
        let refusal = (0..).find_map(|index| filler.write(index * SPAN, &[1; SPAN as usize]).err());
        assert_eq!(refusal, Some(Error::NoSpace));
        frontend::truncate(&filler.locked(), filler.size() - self.rng.u64(..SPAN)).unwrap();
        filler.fsync().unwrap();
    }

    /// Runs one call, and checks that it fails only for a reason.
    fn attempt<T>(&mut self, call: impl FnOnce() -> Result<T>) -> Result<T> {
        let is_starved = self.adversity == Adversity::FailedAllocations && self.rng.bool();
        sys::fail_allocations(
            is_starved.then(|| self.rng.u64(..12).min(self.rng.u64(..60)) * self.rng.u64(1..4)),
        );
        let outcome = call();
        sys::fail_allocations(None);
        match outcome {
            Ok(_) => {}
            Err(_) if self.is_off() => {}
            Err(Error::NoMemory) if is_starved => {}
            Err(Error::NoSpace) if self.adversity == Adversity::FullVolume => {}
            Err(error) => panic!("a call failed without a reason: {error}"),
        }
        outcome.inspect_err(|error| self.trace.push(format!("  failed: {error}")))
    }

    fn history(&mut self, file: &File) -> &mut History {
        self.histories.get_mut(&file.id()).unwrap()
    }

    /// Half of all offsets start a block.
    fn offset(&mut self, limit: u64) -> u64 {
        let offset = self.rng.u64(..=limit);
        offset - offset % BLOCK * self.rng.u64(..2)
    }

    fn range(&mut self) -> Range<u64> {
        let (start, most) = (self.offset(SPAN), self.rng.choice([100, 3 * BLOCK, SPAN]).unwrap());
        start..start + self.offset(most).max(1)
    }

    fn step(&mut self) {
        let name = self.rng.choice(NAMES).unwrap();
        self.trace.push(format!("on {name}:"));
        let Some(file) = self.open.get(name).cloned() else { return self.create(name) };
        match self.rng.u32(..26) {
            0..=8 => self.write(&file),
            9..=11 => self.write_back(&file),
            12..=13 => self.truncate(&file),
            14..=15 => self.fallocate(&file),
            16 => self.shift(&file),
            17 => self.rename(name, &file),
            18 => _ = self.sync(&file),
            19 => self.seek(&file),
            20 => frontend::close_written(&*file),
            21 => {
                let volume = file.mount().volume();
                let _ = self.attempt(|| volume.commit_round());
                run_worker(volume, 3);
            }
            22..=23 => file.drop_clean_folios(),
            _ => self.read(&file),
        }
    }

    fn change_names(&mut self, change: impl FnOnce(&mut Names)) {
        let mut names = self.names.last().unwrap().clone();
        change(&mut names);
        self.names.push(names);
    }

    fn create(&mut self, name: &'static str) {
        let root = self.root();
        let Ok(file) = self.attempt(|| root.create(name)) else { return };
        self.histories.insert(file.id(), History::new(Vec::new()));
        self.change_names(|names| _ = names.insert(name, (file.id(), 0)));
        self.open.insert(name, file);
    }

    fn read(&mut self, file: &File) {
        self.trace.push("  read".into());
        if let Ok(found) = self.attempt(|| file.read()) {
            assert_same(&found, self.history(file).now());
        }
    }

    fn write(&mut self, file: &File) {
        let stores = [Store::Write, Store::Write, Store::ShortCopies, Store::Mapped, Store::Pinned];
        // Nothing is reserved for pinned pages.
        let stores = &stores[..stores.len() - usize::from(self.adversity == Adversity::FullVolume)];
        let (how, mut bytes) = (*self.rng.choice(stores).unwrap(), self.range());
        if matches!(how, Store::Mapped | Store::Pinned) {
            bytes.end = bytes.end.min(file.size()).max(bytes.start);
        }
        self.trace.push(format!("  {how:?} {bytes:?}"));
        let (data, mut count) = (noise(&mut self.rng, bytes.end - bytes.start), 0);
        let outcome = self.attempt(|| {
            let stored = file.store(how, bytes.start, &data);
            count = stored.0;
            stored.1
        });
        self.tally.refused_writes += u64::from(outcome.is_err() && !self.is_off());
        let history = self.history(file);
        history.push(written(history.now(), bytes.start, &data[..count]));
    }

    fn write_back(&mut self, file: &File) {
        let (bytes, budget) = (self.range(), self.rng.bool().then(|| self.rng.u64(1..40)));
        let is_behind = self.rng.u32(..3) == 0;
        self.trace.push(format!("  write back {budget:?} blocks, or else {bytes:?}, {is_behind}"));
        let outcome = self.attempt(|| match budget {
            Some(blocks) => file.write_in_background(blocks),
            None if is_behind => {
                file.write_behind(0..bytes.end);
                Ok(())
            }
            None => file.write_dirty(bytes),
        });
        self.tally.failed_writebacks += u64::from(outcome.is_err() && !self.is_off());
    }

    /// A call that fails may have changed `touched` in part, or lost the dirty bytes there, and with
    /// those the hole that led up to them.
    fn resize(
        &mut self,
        file: &File,
        wanted: Vec<u8>,
        touched: Range<u64>,
        call: impl FnOnce() -> Result,
    ) {
        let (before, outcome) = (self.history(file).now().clone(), self.attempt(call));
        self.history(file).push(wanted);
        if outcome.is_ok() || self.is_off() {
            return;
        }
        self.tally.refused_resizes += 1;
        let Ok(found) = file.read() else { return assert!(self.is_off()) };
        let padded = resized(&found, before.len() as u64);
        for kept in [0..touched.start, touched.end..u64::MAX].map(|bytes| part(&before, bytes)) {
            assert_same(&padded[kept.clone()], &before[kept]);
        }
        self.history(file).assert_allows(&found, 0);
        self.history(file).push(found);
    }

    fn truncate(&mut self, file: &File) {
        let size = if self.rng.u32(..5) == 0 { 0 } else { self.offset(2 * SPAN) };
        self.trace.push(format!("  truncate from {} to {size}", file.size()));
        let wanted = resized(self.history(file).now(), size);
        self.resize(file, wanted, size..u64::MAX, || frontend::truncate(&file.locked(), size));
    }

    fn fallocate(&mut self, file: &File) {
        let (punch, allocate) =
            self.rng.choice([(true, false), (false, true), (true, true)]).unwrap();
        let (bytes, keep_size) = (self.range(), !allocate || self.rng.bool());
        let size = if keep_size { file.size() } else { file.size().max(bytes.end) };
        let mut wanted = resized(self.history(file).now(), size);
        let touched = if punch { bytes.clone() } else { 0..0 };
        let zeroed = part(&wanted, touched.clone());
        wanted[zeroed].fill(0);
        let request = Allocation { bytes, punch, allocate, keep_size };
        self.trace.push(format!("  {request:?}"));
        self.resize(file, wanted, touched, || frontend::fallocate(&file.locked(), &request));
    }

    fn shift(&mut self, file: &File) {
        let Some(last) = file.size().checked_sub(1) else { return };
        let (from, to) =
            (self.rng.u64(..=last / BLOCK) * BLOCK, self.rng.u64(..SPAN / BLOCK) * BLOCK);
        let (shift, now) =
            (Shift { from, to, size: file.size() - from + to }, self.history(file).now());
        let mut wanted = resized(&now[..from.min(to) as usize], to);
        wanted.extend_from_slice(&now[from as usize..]);
        self.trace.push(format!("  {shift:?}"));
        let outcome = self.attempt(|| frontend::shift(&file.locked(), shift, &|| true));
        assert_ne!(outcome, Ok(false));
        self.tally.shifts += u64::from(outcome.is_ok());
        if outcome.is_ok() || self.is_off() {
            self.history(file).push(wanted);
        }
    }

    fn rename(&mut self, from: &'static str, file: &Arc<File>) {
        let to = self.rng.choice(NAMES).unwrap();
        let Some(other) = self.open.get(to).cloned().filter(|_| to != from) else { return };
        let (root, exchange) = (self.root(), self.rng.u32(..3) == 0);
        self.trace.push(format!("  rename to {to}, exchange: {exchange}"));
        let target = if exchange { Target::Exchanged(&*other) } else { Target::Replaced(&*other) };
        if self.attempt(|| root.rename([from, to], file, target)).is_err() {
            return;
        }
        let [moved, displaced] =
            [file, &other].map(|file| (file.id(), self.history(file).latest()));
        self.change_names(|names| {
            names.remove(from);
            names.extend([(to, moved)].into_iter().chain(exchange.then_some((from, displaced))));
        });
        self.open.remove(from);
        self.open.extend([(to, file.clone())].into_iter().chain(exchange.then_some((from, other))));
        self.tally.replaced_files += 1;
    }

    fn sync(&mut self, file: &File) -> Result {
        self.trace.push("  fsync".into());
        self.attempt(|| file.fsync())?;
        assert!(!file.is_dirty());
        self.history(file).note_sync();
        self.names.drain(..self.names.len() - 1);
        self.check_allocation(file);
        Ok(())
    }

    /// With nothing dirty, stat(2) and the extents agree, and no data lies outside those.
    fn check_allocation(&mut self, file: &File) {
        let (mut from, mut total) = (0, 0);
        let content = self.history(file).now().clone();
        loop {
            let Ok(found) = self.attempt(|| frontend::extent(file, from..WHOLE_FILE.end)) else {
                return;
            };
            let gap = from..found.as_ref().map_or(u64::MAX, |extent| extent.bytes.start);
            assert!(is_zero(&content[part(&content, gap)]), "data lies outside the extents");
            let Some(extent) = found else { break };
            (from, total) = (extent.bytes.end, total + extent.bytes.end - extent.bytes.start);
        }
        assert_eq!(file.state().allocated(file.size()), total);
    }

    fn seek(&mut self, file: &File) {
        let (from, size) = (self.offset(SPAN), file.size());
        self.trace.push(format!("  seek from {from}"));
        let seek = |what| frontend::seek(file, from, what);
        let Ok((data, hole)) = self.attempt(|| Ok((seek(Seek::Data)?, seek(Seek::Hole)?))) else {
            return;
        };
        if from >= size {
            return assert_eq!((data, hole), (None, None));
        }
        let (content, hole) = (self.history(file).now(), hole.unwrap());
        assert!((data == Some(from)) != (hole == from), "from {from}: data {data:?}, hole {hole}");
        assert!(hole <= size && data.is_none_or(|data| data < size));
        assert!(is_zero(&content[part(content, from..data.unwrap_or(size))]), "data was skipped");
        assert!(is_zero(&content[part(content, hole..(hole + 1).next_multiple_of(BLOCK))]));
    }

    /// The names must be as at one moment since the last sync.
    fn recover(&mut self) {
        self.trace.push("power cut".into());
        self.tally.power_cuts += 1;
        self.open.clear();
        self.root = None;
        self.host.machine.lock().cycle_power(&mut self.rng);
        let root = self.root.insert(self.host.mount("").root());
        self.open = NAMES.into_iter().filter_map(|name| Some((name, root.lookup(name)?))).collect();
        let found: Names = self.open.iter().map(|(&name, file)| (name, (file.id(), 0))).collect();
        let ids =
            |names: &Names| names.iter().map(|(&name, file)| (name, file.0)).collect::<Vec<_>>();
        let moment = self.names.iter().find(|names| ids(names) == ids(&found));
        let moment = moment.unwrap_or_else(|| panic!("the names were never {found:?}"));
        for (name, file) in &self.open {
            let (bytes, history) =
                (file.read().unwrap(), self.histories.get_mut(&file.id()).unwrap());
            history.assert_allows(&bytes, moment[name].1);
            *history = History::new(bytes);
        }
        self.names = vec![found];
    }
}

/// Gives the tally unless other seeds than the usual were asked for.
fn play(adversity: Adversity, usual: Range<u64>) -> Option<Tally> {
    let seeds = crate::seeds_from("RAIF_FRONTEND_SEEDS", usual.clone());
    let mut tally = Tally::default();
    for seed in seeds.clone() {
        Run::new(seed, adversity, &mut tally).play();
    }
    println!("{adversity:?}: {tally:?}");
    let tally = (seeds == usual).then_some(tally)?;
    assert!(tally.power_cuts > usual.end && tally.replaced_files > 0 && tally.shifts > 0);
    Some(tally)
}

#[test]
fn files_match_the_model_through_power_cuts() {
    play(Adversity::None, 0..40);
}

#[test]
fn files_match_the_model_while_allocations_fail() {
    if let Some(tally) = play(Adversity::FailedAllocations, 0..60) {
        assert!(tally.refused_writes.min(tally.refused_resizes).min(tally.failed_writebacks) > 0);
    }
}

#[test]
fn a_full_volume_refuses_calls_and_loses_nothing_that_it_accepted() {
    if let Some(tally) = play(Adversity::FullVolume, 0..12) {
        assert!(tally.refused_writes.min(tally.refused_resizes) > 0);
        assert_eq!(tally.failed_writebacks, 0);
    }
}

#[test]
fn no_call_notices_a_lost_branch() {
    if let Some(tally) = play(Adversity::LostBranch, 0..40) {
        assert!(tally.lost_branches > 30);
    }
}
