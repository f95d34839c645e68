// SPDX-License-Identifier: GPL-2.0

//! The store against a plain map, while its pages are lost and come back, and the power fails.

use crate::anatomy::{self, Spoiled};
use crate::machine::{path_of, Fault, Shared};
use fastrand::Rng;
use raif_core::error::Error;
use raif_core::format::key::Key;
use raif_core::format::label::Features;
use raif_core::raiftab::Raiftab;
use raif_core::store::{Batch, Next};
use raif_core::sys;
use raif_core::volume::Purpose;
use raif_core::volume::{Options, Volume};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

/// The volume keeps a table that it does not know, and leaves it alone.
const TABLE: u8 = 100;
const FIRST: Key = Key { table: TABLE, lane: 0, id: 0, index: 0 };

struct Trial {
    machine: Shared,
    volume: Arc<Volume>,
    rng: Rng,
    ids: u64,
    /// Each id's value, as a byte and a length.
    model: BTreeMap<u64, (u8, usize)>,
    /// The ids that have changed since a page was last spoiled.
    fresh: BTreeSet<u64>,
    spoiled: Vec<Spoiled>,
    /// How often a read has given `Damaged`.
    refusals: u64,
}

fn mount(machine: &Shared, salvages: bool, create: bool) -> Option<Arc<Volume>> {
    let text = format!("raif-branch d0\nbranch {}\nraif-rule all\nraif-level 0", path_of(0));
    let (raiftab, finder) = (Raiftab::parse(text.as_bytes()).unwrap(), Arc::new(machine.clone()));
    let options = Options { create, ..Options::default() };
    match salvages {
        true => Volume::open_to_salvage(b"raiftab", raiftab, options, finder).ok(),
        false => {
            Volume::open(Purpose::Use, b"raiftab", raiftab, options, finder, &mut |_| true).ok()
        }
    }
}

fn summary(value: &[u8]) -> (u8, usize) {
    assert!(value.iter().all(|&byte| byte == value[0]));
    (value[0], value.len())
}

impl Trial {
    fn new(seed: u64, ids: u64) -> Self {
        sys::seed_world(seed);
        let (machine, rng) = (Shared::new(1), Rng::with_seed(seed));
        let volume = mount(&machine, false, true).unwrap();
        let (model, fresh, spoiled) = Default::default();
        let mut trial = Self { machine, volume, rng, ids, model, fresh, spoiled, refusals: 0 };
        (0..ids).for_each(|id| trial.change(id, id % 8 > 0));
        trial.volume.store.checkpoint().unwrap();
        trial
    }

    fn change(&mut self, id: u64, has_value: bool) {
        let (value, mut batch) =
            (has_value.then(|| (self.rng.u8(..), self.rng.usize(1..2500))), Batch::new());
        let bytes = value.map(|(byte, length)| sys::Vec::from_slice(&vec![byte; length]).unwrap());
        batch.set(Key { id, ..FIRST }, bytes).unwrap();
        self.volume.store.apply(batch).unwrap();
        match value {
            Some(value) => self.model.insert(id, value),
            None => self.model.remove(&id),
        };
        self.fresh.insert(id);
    }

    fn spoil(&mut self, is_inner: bool) {
        let mut pages = anatomy::pages(&self.machine, 0);
        // A tree of one page that is lost is refused.
        let is_alone = pages.len() == 1;
        pages.retain(|(_, page)| (page.height > 0) == is_inner && !is_alone);
        if let Some(&(_, page)) = self.rng.choice(&pages) {
            self.spoiled.push(Spoiled::new(&self.machine, 0, page));
            self.volume.shrink(usize::MAX);
            self.fresh.clear();
        }
    }

    fn bring_back_one(&mut self) {
        // The same place may have been spoiled twice, and the later bytes are the ones in use.
        if let Some(spoiled) = self.spoiled.pop() {
            spoiled.undo(&self.machine);
            self.volume.store.retry_lost_pages();
        }
    }

    /// Cuts the power within a checkpoint or a restoration, which change nothing visible.
    fn crash(&mut self) {
        self.volume.commit().unwrap();
        self.machine.lock().pending = Some((Fault::PowerCut, self.rng.u32(..12)));
        let _ = self.volume.store.restore_pages().and_then(|_| self.volume.store.checkpoint());
        self.machine.lock().cycle_power(&mut self.rng);
        self.volume = mount(&self.machine, false, false).unwrap();
    }

    fn check_get(&mut self, id: u64) {
        match self.volume.store.get(Key { id, ..FIRST }, |value| Ok(summary(value))) {
            Err(Error::Damaged) if !self.fresh.contains(&id) => self.refusals += 1,
            found => assert_eq!(found, Ok(self.model.get(&id).copied()), "id {id}"),
        }
    }

    fn check_scans(&mut self, first: u64, last: u64) {
        let (keys, store) =
            (Key { id: first, ..FIRST }..=Key { id: last, ..FIRST }, &self.volume.store);
        let expected: Vec<_> =
            self.model.range(first..=last).map(|(&id, &value)| (id, value)).collect();
        let (mut strict, mut readable) = (Vec::new(), Vec::new());
        let keep = |list: &mut Vec<_>, key: Key, value: &[u8]| {
            list.push((key.id, summary(value)));
            Ok(Next::Continue)
        };
        match store.scan(keys.clone(), |key, value| keep(&mut strict, key, value)) {
            Err(Error::Damaged) => assert!(expected.starts_with(&strict), "an item was skipped"),
            outcome => assert_eq!((outcome, &strict), (Ok(()), &expected)),
        }
        store.scan_readable(keys, |key, value| keep(&mut readable, key, value)).unwrap();
        let can_be_read =
            |item: &&(u64, _)| store.get(Key { id: item.0, ..FIRST }, |_| Ok(())).is_ok();
        assert!(readable.iter().eq(expected.iter().filter(can_be_read)));
    }

    fn play(&mut self, steps: u32) {
        for _ in 0..steps {
            let (id, is_inner) = (self.rng.u64(..self.ids), self.rng.u32(..4) == 0);
            match self.rng.u32(..16) {
                0 | 1 => self.spoil(is_inner),
                2 => self.bring_back_one(),
                3 | 4 => self.volume.store.checkpoint().unwrap(),
                5 => drop(self.volume.store.restore_pages().unwrap()),
                6 => self.crash(),
                7..=9 => self.check_scans(id, id + 60),
                10..=12 => (id..id + 30).for_each(|id| self.check_get(id)),
                _ => (id..id + 30)
                    .step_by(self.rng.usize(1..4))
                    .for_each(|id| self.change(id, !is_inner)),
            }
        }
    }

    fn is_flagged(&self) -> bool {
        anatomy::label(&self.machine, 0).roster.features.incompatible & Features::GAPS != 0
    }

    fn assert_whole(&mut self) {
        self.volume.store.checkpoint().unwrap();
        assert_eq!((self.volume.store.lost_pages(), self.is_flagged()), (0, false));
        self.fresh = (0..self.ids + 30).collect();
        (0..self.ids + 30).for_each(|id| self.check_get(id));
        self.check_scans(0, u64::MAX);
        let used: u32 =
            anatomy::root(&self.machine, 0).used.iter().map(|word| word.count_ones()).sum();
        assert_eq!(used as usize, anatomy::pages(&self.machine, 0).len(), "pages have leaked");
        let secret = anatomy::label(&self.machine, 0).roster.secret.map(u64::to_le_bytes).concat();
        let tree = anatomy::contents(&self.machine, 0, b".raif/tree");
        for (_, page) in anatomy::pages(&self.machine, 0) {
            let bytes = &tree[page.offset() as usize..][..raif_core::format::page::PAGE_SIZE];
            assert!(!bytes.windows(16).any(|it| it == secret), "a tombstone is left");
        }
    }
}

#[test]
fn a_key_in_a_lost_page_is_never_absent_and_comes_back_with_it() {
    let mut refusals = 0;
    // The first tree has three heights.
    for (seed, ids) in (0..24).map(|seed| (seed, if seed == 0 { 7000 } else { 400 })) {
        println!("seed {seed}");
        let mut trial = Trial::new(seed, ids);
        trial.play(120);
        trial.volume.store.checkpoint().unwrap();
        assert_eq!(trial.is_flagged(), trial.volume.store.lost_pages() > 0);
        while !trial.spoiled.is_empty() {
            trial.bring_back_one();
        }
        while trial.volume.store.restore_pages().unwrap() {}
        trial.assert_whole();
        refusals += trial.refusals;
    }
    assert!(refusals > 0, "no lost page was met");
}

#[test]
fn giving_up_pages_keeps_all_that_could_be_read() {
    for seed in 0..12 {
        println!("seed {seed}");
        let mut trial = Trial::new(seed, 400);
        trial.play(80);
        trial.volume.close();
        trial.volume = mount(&trial.machine, true, false).unwrap();
        let store = &trial.volume.store;
        let mut next = Some(Key::default());
        while let Some(from) = next {
            next = store.scrub(from).unwrap().0;
        }
        trial.model.retain(|&id, _| store.get(Key { id, ..FIRST }, |_| Ok(())).is_ok());
        store.give_up_lost_pages().unwrap();
        trial.assert_whole();
    }
}

#[test]
fn a_lost_page_above_the_leaves_costs_a_salvage_nothing() {
    let mut trial = Trial::new(1, 7000);
    trial.volume.close();
    let pages = anatomy::pages(&trial.machine, 0);
    let disk = trial.machine.lock().bays[0].disk.clone();
    assert_eq!(pages[0].1.height, 2);
    for lost in [&pages[..1], &pages[1..2], &pages[..2]] {
        trial.machine.lock().bays[0].disk = disk.clone();
        lost.iter().for_each(|&(_, page)| drop(Spoiled::new(&trial.machine, 0, page)));
        trial.volume = mount(&trial.machine, true, false).unwrap();
        trial.volume.store.give_up_lost_pages().unwrap();
        trial.assert_whole();
    }
}
