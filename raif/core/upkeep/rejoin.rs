// SPDX-License-Identifier: GPL-2.0

//! Watches the paths of missing branches, and takes back those that return.

use crate::branch::{Fault, SECOND};
use crate::error::{Error, Result};
use crate::membership::Labels;
use crate::mount::assemble::identify;
use crate::mount::survey::Sighting;
use crate::raiftab::BranchEntry;
use crate::set::{BranchId, BranchSet};
use crate::sys::{self, Map, Severity, Task, Vec};
use crate::volume::Volume;

const SHORTEST_PAUSE: u64 = SECOND;
const LONGEST_PAUSE: u64 = 32 * SECOND;
/// A branch that fails again sooner than this after its return has to wait longer for the next.
const PROBATION: u64 = 300 * SECOND;

/// The watch over one path.
#[derive(Default)]
struct Watch {
    /// A look that has not ended. One at a hung server never does, so there is no second.
    look: Option<Task<Sighting>>,
    next_look: u64,
    pause: u64,
}

/// The watches, by the branch that the raiftab expects at the path.
#[derive(Default)]
pub(super) struct Lookout(Map<BranchId, Watch>);

impl Lookout {
    /// Looks at the paths that are due, or at `all`, and says whether any branch is missing.
    pub(super) fn step(&mut self, volume: &Volume, now: u64, all: bool) -> Result<bool> {
        let online = volume.branches.online();
        if (volume.seats.get() - online).is_empty() {
            return Ok(false);
        }
        let (_command, policy) = (volume.upkeep.command.lock(), volume.policy());
        for (entry, &expected) in policy.raiftab.branches.iter().zip(policy.ids.iter()) {
            if online.iter().any(|id| volume.branches.get(id).link.lock().path == entry.path) {
                continue;
            }
            if self.0.get(&expected).is_none() {
                self.0.insert(expected, Watch::default())?;
            }
            let watch = self.0.get_mut(&expected).ok_or(Error::Invalid)?;
            watch.next_look = watch.next_look.min(if all { now } else { u64::MAX });
            watch.step(volume, entry, expected, now)?;
        }
        Ok(true)
    }
}

impl Watch {
    fn step(
        &mut self,
        volume: &Volume,
        entry: &BranchEntry,
        expected: BranchId,
        now: u64,
    ) -> Result {
        let mut patience = 0;
        if self.look.is_none() && now >= self.next_look {
            (self.look, patience) =
                (Some(Sighting::start(&volume.finder, &entry.path, true)?), SECOND / 4);
        }
        let Some(mut sighting) = self.look.as_mut().and_then(|look| look.wait(patience)) else {
            return Ok(());
        };
        self.look = None;
        // Looking at a bare mount point is no I/O.
        let costs_nothing =
            matches!(sighting.label, Err(Fault::Bare | Fault::Unreachable(Error::NotFound)));
        let is_fresh = costs_nothing || now > self.next_look + PROBATION;
        self.pause = if is_fresh { 0 } else { self.pause * 2 }.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        self.next_look = now + self.pause;

        let identity = identify(&volume.membership.lock().roster, &sighting);
        match identity {
            Ok(id) if !volume.branches.online().contains(id) => {
                volume.take_back(id, &entry.path, &mut sighting)
            }
            _ if volume.branches.online().contains(expected) || sighting.lacked_memory() => Ok(()),
            Err(
                Fault::Unreachable(Error::Io)
                | Fault::Label(crate::format::label::LabelError::Unreadable(Error::Io)),
            ) => Ok(()),
            _ => {
                volume.branches.set_aside(expected, identity.err().unwrap_or(Fault::Displaced));
                Ok(())
            }
        }
    }
}

impl Volume {
    /// With no name branch in service nothing can be stored, so a caller need not wait for the
    /// janitor to find that the disks work again.
    pub(crate) fn revive_if_nameless(&self) {
        const PATIENCE: u64 = 2 * SECOND;
        let has_names = || !(self.membership.current() & self.branches.online()).is_empty();
        if has_names() {
            return;
        }
        let _reviving = self.upkeep.reviving.lock();
        let revive = |id| {
            let link = self.branches.get(id).link.lock();
            let has_failed = matches!(link.trouble, Some(Fault::Failed(_) | Fault::Unwritable(_)));
            let path =
                Some(Vec::from_slice(&link.path)?).filter(|_| has_failed).ok_or(Error::Io)?;
            drop(link);
            let mut sighting = Sighting::start(&self.finder, &path, true)?
                .wait(PATIENCE)
                .ok_or(Error::TimedOut)?;
            self.take_back(id, &path, &mut sighting)
        };
        let current = self.membership.current();
        if !has_names()
            && current.iter().filter(|&id| revive(id).is_ok()).count() > 0
            && has_names()
        {
            (self.seats.get() - current).iter().for_each(|id| _ = revive(id));
        }
    }

    fn take_back(&self, id: BranchId, path: &[u8], sighting: &mut Sighting) -> Result {
        let is_it = |labels: &Labels| {
            identify(&labels.roster, sighting) == Ok(id) && !self.branches.online().contains(id)
        };
        if !self.branches.get(id).is_idle() || !is_it(&self.membership.lock()) {
            return Ok(());
        }
        let attachment = sighting.attachment.clone().ok_or(Error::Invalid)?;
        if self.branches.await_task(sys::spawn(move || attachment.try_writing())?)?.is_err() {
            return Ok(());
        }
        let mut labels = self.membership.lock();
        if !is_it(&labels) {
            return Ok(());
        }
        // It may have lost blocks of files that have not settled yet.
        self.note_misses(BranchSet::of(id));
        sighting.attach(id, path, &self.branches, &mut labels)?;
        self.upkeep.owing.add(BranchSet::of(id));
        self.membership.record(&mut labels)?;
        drop(labels);
        self.branches.get(id).log(Severity::Info, format_args!("is back"));
        self.warn_of_open_branches(BranchSet::of(id));
        self.store.remove_copy(BranchSet::of(id) - self.holders.get())?;
        self.measure_space(self.branches.online())
    }
}
