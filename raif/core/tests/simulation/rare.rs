// SPDX-License-Identifier: GPL-2.0

//! Schedules that are kept for a rare situation, and how each is recognised from outside the core.

use crate::disk::Disk;
use crate::famine::Famine;
use crate::machine::{Fault, Shared};
use crate::schedule::Run;
use crate::setup::Setup;
use crate::wear::Wear;
use crate::{anatomy, seeds};
use raif_core::format::paths;
use raif_core::lower::Kind;
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Situation {
    /// A spare stops standing in for a branch while its view has directories.
    SpareFreed,
    /// `replace` takes a disk on which an earlier attempt has left a torn label.
    TornFirstLabel,
    /// The same with a whole label, of which the other branches never heard.
    UnrecordedFirstLabel,
}

/// What an interrupted `replace` has left on the new disk in `bay`, if anything.
pub fn first_label(machine: &Shared, bay: usize) -> Option<Situation> {
    let Some(own) = anatomy::whole_label(machine, bay) else {
        let disk = &machine.lock().bays[bay].disk;
        let size = disk.status(disk.find(b".raif/label").ok()?).size;
        return (size > 0).then_some(Situation::TornFirstLabel);
    };
    let others = (0..machine.lock().bays.len()).filter(|&other| other != bay);
    let mut labels = others.filter_map(|other| anatomy::whole_label(machine, other));
    let is_recorded =
        labels.any(|label| label.roster.slot(own.own).is_some_and(|it| it.disk == own.disk()));
    (!is_recorded).then_some(Situation::UnrecordedFirstLabel)
}

/// What a schedule has been seen to do. Only one without bad inodes is watched, since looking at
/// its disks would count as meeting them.
#[derive(Default)]
pub struct Watch {
    /// Each says whether it was reached before any allocation was made to fail.
    reached: BTreeMap<Situation, bool>,
    pub has_starved: bool,
    /// The power is cut so many changes into the first `replace`.
    aimed_cut: Option<u32>,
}

impl Run {
    fn reach(&mut self, situation: Situation) {
        self.note(format_args!("  reached {situation:?}"));
        if let Some(watch) = &mut self.watch {
            watch.reached.entry(situation).or_insert(!watch.has_starved);
        }
    }

    pub fn watch_background(&mut self, step: impl FnOnce(&mut Self)) {
        if self.watch.is_none() || !self.setup.has_spare {
            return step(self);
        }
        let spare = self.setup.disks - 1;
        let stands_in = |machine: &Shared| {
            let labels = (0..=spare).filter_map(|bay| anatomy::whole_label(machine, bay));
            let newest = labels.max_by_key(|label| label.roster.epoch).unwrap();
            newest.roster.seats[spare].stands_for.is_some()
        };
        let shows_directory = |disk: &Disk| {
            disk.walk(b"").iter().any(|(path, inode)| {
                !path.starts_with(paths::PRIVATE) && disk.status(*inode).kind == Kind::Directory
            })
        };
        let had_view =
            stands_in(&self.machine) && shows_directory(&self.machine.lock().bays[spare].disk);
        step(self);
        if had_view && !stands_in(&self.machine) {
            self.reach(Situation::SpareFreed);
        }
    }

    /// `replace` says whether it has taken the disk in `bay`.
    pub fn watch_replace(&mut self, bay: usize, replace: impl FnOnce(&mut Self) -> bool) {
        let leftover = self.watch.as_ref().and_then(|_| first_label(&self.machine, bay));
        if let Some(changes) = self.watch.as_mut().and_then(|watch| watch.aimed_cut.take()) {
            self.machine.lock().pending = Some((Fault::PowerCut, changes));
        }
        if let (true, Some(situation)) = (replace(self), leftover) {
            self.reach(situation);
        }
    }
}

/// Plays a schedule without wear or famine, and says what it has reached.
fn replay(seed: u64, is_traced: bool) -> BTreeMap<Situation, bool> {
    replay_with(Watch::default(), seed, is_traced).reached
}

fn replay_with(watch: Watch, seed: u64, is_traced: bool) -> Watch {
    assert!(!Famine::of_seed(seed).is_possible);
    let mut run = Run::new(seed, Wear::of_seed(seed, false), is_traced);
    run.watch = Some(watch);
    run.play();
    run.watch.unwrap()
}

fn assert_reach(situation: Situation, seeds: &[u64]) {
    let astray: Vec<_> =
        seeds.iter().filter(|&&seed| !replay(seed, false).contains_key(&situation)).collect();
    assert!(
        astray.is_empty(),
        "{astray:?} no longer reach {situation:?}; Documentation/testing.md says how to find others"
    );
}

#[test]
fn nothing_is_left_over_on_a_spare_that_is_freed() {
    assert_reach(Situation::SpareFreed, &[16908]);
}

#[test]
fn a_new_disk_whose_first_label_was_torn_is_taken() {
    // Left to chance it takes tens of thousands of seeds, and any change of order spoils that one.
    let aim = |seed: u64, changes: u32| {
        replay_with(Watch { aimed_cut: Some(changes), ..Watch::default() }, seed, false)
    };
    let seeds = (0..1000).filter(|&seed| !Famine::of_seed(seed).is_possible);
    let mut replacing = seeds.filter(|&seed| aim(seed, 0).aimed_cut.is_none());
    let tears = |seed, changes| aim(seed, changes).reached.contains_key(&Situation::TornFirstLabel);
    assert!(replacing.any(|seed| (1..40).any(|changes| tears(seed, changes))));
}

/// Prints the seeds that reach each situation, among those whose raiftab `is_promising`.
fn list_seeds(is_promising: impl Fn(&Setup) -> bool) {
    let (seeds, mut found) = (seeds(), BTreeMap::<_, Vec<u64>>::new());
    let is_candidate = |&seed: &u64| {
        !Famine::of_seed(seed).is_possible
            && is_promising(&Setup::pick(&mut fastrand::Rng::with_seed(seed)))
    };
    let mut failed = Vec::new();
    for seed in seeds.clone().filter(is_candidate) {
        let played = std::panic::catch_unwind(|| replay(seed, seeds.end - seeds.start == 1));
        for reached in played.inspect_err(|_| failed.push(seed)).unwrap_or_default() {
            found.entry(reached).or_default().push(seed);
        }
    }
    for ((situation, is_steady), seeds) in found {
        let caveat = if is_steady { "" } else { ", after failed allocations" };
        println!("{situation:?}{caveat}: {seeds:?}");
    }
    assert!(failed.is_empty(), "these seeds broke a promise: {failed:?}");
}

#[test]
#[ignore = "lists seeds for the tests above"]
fn find_seeds() {
    list_seeds(|_| true);
}

#[test]
#[ignore = "lists seeds for the tests above"]
fn find_spare_seeds() {
    list_seeds(|setup| setup.has_spare && setup.can_drain());
}
