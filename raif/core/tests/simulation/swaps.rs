// SPDX-License-Identifier: GPL-2.0

//! Schedules in which a disk that works is replaced, or a dead one too early and then offered back.
//!
//! The disk that is coming or going lies in one more bay. Once all is over, the owner takes the old
//! disk out, and puts the new one into its bay.

use crate::admin::label;
use crate::disk::Disk;
use crate::machine::{path_of, Fault};
use crate::schedule::Run;
use fastrand::Rng;
use raif_core::jobs::JobKind;
use raif_core::set::BranchId;
use raif_core::volume::{Health, Options};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Swap {
    /// The further bay has a new disk for the branch in this one.
    Copying(usize),
    /// The further bay has the old disk of this one, which was given up with all its files.
    Early(usize),
}

/// What the schedules have done with disks.
#[derive(Clone, Copy, Debug, Default)]
pub struct SwapTally {
    pub finished: u64,
    pub cancelled: u64,
    pub cuts_while_copying: u64,
    pub offered: u64,
    pub cuts_after_early_replace: u64,
    pub cuts_while_rebuilding_early: u64,
}

impl SwapTally {
    fn counts(&mut self) -> [&mut u64; 6] {
        let Self {
            finished,
            cancelled,
            cuts_while_copying,
            offered,
            cuts_after_early_replace,
            cuts_while_rebuilding_early,
        } = self;
        [
            finished,
            cancelled,
            cuts_while_copying,
            offered,
            cuts_after_early_replace,
            cuts_while_rebuilding_early,
        ]
    }

    pub fn add(&mut self, mut other: Self) {
        self.counts().into_iter().zip(other.counts()).for_each(|(own, other)| *own += *other);
    }

    pub fn has_every_kind(mut self) -> bool {
        self.counts().iter().all(|count| **count > 0)
    }
}

/// It draws from a generator of its own, so a schedule without swaps does not notice it.
#[derive(Default)]
pub struct Swaps {
    rng: Option<Rng>,
    swap: Option<Swap>,
    /// The volume was last seen to be copying, and to have been told to stop.
    is_copying: bool,
    was_cancelled: bool,
    /// It was last seen to have the further disk in place of the old one.
    has_new_disk: bool,
    /// A handover marks one batch a step, and so is rebuilding meanwhile as on a large volume.
    has_slow_handover: bool,
}

impl Swaps {
    /// Whether the disk in `bay` is part of a swap.
    pub fn involves(&self, bay: usize) -> bool {
        matches!(self.swap, Some(Swap::Copying(own) | Swap::Early(own)) if own == bay)
    }

    fn draw(&mut self, limit: usize) -> Option<usize> {
        self.rng.as_mut().map(|rng| rng.usize(..limit))
    }
}

impl Run {
    /// Famine and crowding take a branch's number for that of its bay, so they go without.
    pub fn allow_swaps(&mut self, seed: u64) {
        let mut rng = Rng::with_seed(seed ^ u64::from_le_bytes(*b"swapping"));
        let is_possible =
            rng.u32(..3) > 0 && !self.famine.is_possible && !self.crowding.is_possible;
        self.swaps.rng = is_possible.then_some(rng);
        self.swaps.has_slow_handover = seed % 2 == 1;
    }

    pub fn perhaps_slow_down_handover(&mut self) {
        if self.swaps.has_slow_handover {
            self.volume().tune_job(JobKind::Handover, None, Some(2048)).unwrap();
        }
    }

    fn further_bay(&self) -> usize {
        self.setup.disks
    }

    fn further_path(&self) -> Vec<u8> {
        path_of(self.further_bay()).into_bytes()
    }

    /// The branch that the raiftab has in `bay`.
    pub fn id_in(&self, bay: usize) -> BranchId {
        self.volume().branch_ids().unwrap()[bay]
    }

    pub fn status(&self) -> String {
        let root = crate::client::open(self.volume(), b"").unwrap();
        let status = self.volume().control(b"status", &root, false).unwrap();
        String::from_utf8_lossy(&status).into_owned()
    }

    fn status_has(&self, text: &str) -> bool {
        self.status().contains(text)
    }

    fn has_moved(&self, bay: usize) -> bool {
        *self.volume().branches.get(self.id_in(bay)).link.lock().path == *self.further_path()
    }

    /// The bay whose disk the volume has no reason to look at.
    pub fn unused_bay(&self) -> Option<usize> {
        match self.swaps.swap? {
            Swap::Copying(bay) if self.has_moved(bay) => Some(bay),
            Swap::Copying(_) | Swap::Early(_) => Some(self.further_bay()),
        }
    }

    pub fn perhaps_swap(&mut self) {
        let Some(choice) = self.swaps.draw(40).filter(|_| !self.is_off()) else { return };
        match (self.swaps.swap, choice) {
            (None, 0..2) if self.new_disk.is_none() => self.put_in_further_disk(),
            (None, 2..12) if self.new_disk.is_none() => self.replace_early(),
            (Some(Swap::Copying(bay)), 0..2) => self.copy_to_further_disk(bay),
            (Some(Swap::Copying(_)), 2) if self.swaps.draw(3) == Some(0) => {
                self.obeys("cancel", self.volume().cancel_job(JobKind::Drain))
            }
            (Some(Swap::Copying(_)), 3) if self.weak.len() < self.setup.most_lost() => {
                // Nothing else may be about to fail.
                let fault = Fault::Dead(self.further_bay());
                self.machine.lock().pending.take_if(|(fault, _)| *fault != Fault::PowerCut);
                self.machine.lock().strike(fault);
                self.notice_faults();
            }
            (Some(Swap::Early(_)), 0..4) => self.offer_old_disk(),
            (Some(_), 4..12) => self.background_step(),
            _ => {}
        }
        if !self.is_off() {
            self.swaps.is_copying = self.status_has(r#""replacement":{"#);
            let has_moved =
                matches!(self.swaps.swap, Some(Swap::Copying(it)) if self.has_moved(it));
            self.swaps.has_new_disk = has_moved && !self.swaps.is_copying;
            self.swaps.was_cancelled |= self.status_has(r#""is_cancelled":true"#);
        }
    }

    fn put_in_further_disk(&mut self) {
        let bay = self.swaps.draw(self.setup.disks).unwrap();
        self.machine.lock().add_bay(Disk::new());
        (self.swaps.swap, self.swaps.was_cancelled) = (Some(Swap::Copying(bay)), false);
        // Otherwise one step would copy everything.
        let _ = self.volume().tune_job(JobKind::Drain, None, Some(64 << 10));
        self.copy_to_further_disk(bay);
    }

    fn copy_to_further_disk(&mut self, bay: usize) {
        self.waive_locality(bay);
        let is_supplying = self.volume().branches.supplying().contains(self.id_in(bay));
        if !is_supplying && !self.weak.contains(&bay) {
            return;
        }
        self.note(format_args!("replace d{bay} with the further disk"));
        self.obeys("replace", self.volume().replace_with(&label(bay), &self.further_path()));
    }

    fn replace_early(&mut self) {
        let is_dead =
            |&bay: &usize| matches!(self.machine.lock().bays[bay].fault, Some(Fault::Dead(_)));
        let Some(bay) = self.weak.iter().copied().find(is_dead) else { return };
        self.note(format_args!("put a new disk into bay {bay}, and the old one aside"));
        self.repair(bay);
        let old = std::mem::replace(&mut self.machine.lock().bays[bay].disk, Disk::new());
        self.machine.lock().add_bay(old).is_retired = true;
        (self.swaps.swap, self.new_disk) = (Some(Swap::Early(bay)), Some(bay));
        self.accept_new_disk();
    }

    fn offer_old_disk(&mut self) {
        let outcome = self.volume().offer(&self.further_path());
        self.tally.swaps.offered += u64::from(outcome.is_ok());
        self.obeys("offer", outcome);
    }

    /// Comes before a mount. If every other disk is lost, none may be left that knows the new path. This
    /// machine has no witness, so the owner does as the manual says, and leads to the new disk.
    pub fn lead_to_new_disk(&mut self) {
        let Some(Swap::Copying(bay)) = self.swaps.swap else { return };
        let is_dead =
            |bay: usize| matches!(self.machine.lock().bays[bay].fault, Some(Fault::Dead(_)));
        if self.swaps.has_new_disk && (0..self.setup.disks).filter(|&it| it != bay).all(is_dead) {
            self.note(format_args!("put the further disk into bay {bay}, and the old one aside"));
            self.repair(bay);
            self.exchange_disks(bay);
            self.machine.lock().bays[self.further_bay()].is_retired = true;
            (self.swaps.swap, self.swaps.has_new_disk) = (Some(Swap::Early(bay)), false);
        }
    }

    /// Comes after a power cut. The old disk may be back in its bay, instead of the new one.
    pub fn perhaps_read_old_disk(&mut self) {
        self.tally.swaps.cuts_while_copying +=
            u64::from(std::mem::take(&mut self.swaps.is_copying));
        let Some(Swap::Early(bay)) = self.swaps.swap else { return };
        self.tally.swaps.cuts_after_early_replace += 1;
        if self.swaps.draw(2) == Some(0) && self.weak.contains(&bay) {
            self.note(format_args!("read with the old disk in bay {bay}"));
            self.exchange_disks(bay);
            self.mount(Options { read_only: true, ..Options::default() }).unwrap();
            self.check_all(false);
            self.unmount();
            self.exchange_disks(bay);
        }
    }

    fn exchange_disks(&mut self, bay: usize) {
        let machine = &mut *self.machine.lock();
        let (further, others) = machine.bays.split_last_mut().unwrap();
        std::mem::swap(&mut further.disk, &mut others[bay].disk);
    }

    /// What the owner does, again and again, for a swap to end.
    pub fn help_swap_along(&mut self) {
        let Some(swap) = self.swaps.swap else { return };
        self.repair(self.further_bay());
        self.volume().tune_job(JobKind::Drain, None, Some(0)).unwrap();
        match swap {
            Swap::Early(_) if self.status_has(r#""retired_disks":[]"#) => self.offer_old_disk(),
            // A power cut may have kept the new disk from getting its label.
            Swap::Copying(bay) if self.has_moved(bay) => self.copy_to_further_disk(bay),
            _ => {}
        }
    }

    /// Takes out the disk that is left over, if all is well. Says whether no swap is left. All files
    /// must be synced.
    pub fn settle_swap(&mut self) -> bool {
        if self.swaps.swap.is_none() {
            return true;
        }
        let is_over = self.weak.is_empty()
            && !self.status_has(r#""replacement":{"#)
            && self.volume().health() == Health::Healthy;
        if !is_over {
            return false;
        }
        self.note(format_args!("take out the disk that is left over"));
        let moved = self.unused_bay().filter(|&bay| bay != self.further_bay());
        self.tally.swaps.finished += u64::from(moved.is_some());
        self.tally.swaps.cancelled += u64::from(moved.is_none() && self.swaps.was_cancelled);
        self.unmount();
        moved.into_iter().for_each(|bay| self.exchange_disks(bay));
        self.machine.lock().bays.pop();
        self.swaps.has_new_disk = false;
        (self.swaps.swap, self.swaps.was_cancelled) = (None, false);
        self.mount(Options::default()).unwrap();
        assert_eq!(self.volume().health(), Health::Healthy);
        // A mount's worker starts at once, and has the labels forget the further path.
        let volume = self.volume().clone();
        self.worker.step(&volume);
        true
    }
}
