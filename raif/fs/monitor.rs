// SPDX-License-Identifier: GPL-2.0

//! A volume's health and counters in sysfs, and a uevent for each change of its health.

use crate::control::Health;
use crate::set::{BranchId, BranchSet};
use crate::sys::{self, mutex, Arc, Map, Mutex, Severity};
use crate::text::{Escaped, Text};
use crate::upkeep::Observer;
use crate::vfs::sysfs::{Directory, Root, Values};
use crate::volume::Volume;
use core::ffi::CStr;
use core::fmt::{self, Write};
use core::sync::atomic::Ordering::Relaxed;
use kernel::error::Result;

struct OfVolume(Arc<Volume>);

impl Values for OfVolume {
    const NAMES: &'static [&'static CStr] = &[c"health"];

    fn show(&self, _: usize, out: &mut dyn Write) -> fmt::Result {
        out.write_str(self.0.health().name())
    }
}

struct OfBranch(Arc<Volume>, BranchId);

impl Values for OfBranch {
    const NAMES: &'static [&'static CStr] = &[
        c"label",
        c"state",
        c"delay_microseconds",
        c"reads",
        c"read_bytes",
        c"written_bytes",
        c"errors",
        c"mismatches",
        c"repairs",
    ];

    fn show(&self, index: usize, out: &mut dyn Write) -> fmt::Result {
        let (branch, name) =
            (self.0.branches.get(self.1), Self::NAMES.get(index).ok_or(fmt::Error)?.to_bytes());
        match name {
            b"label" => write!(out, "{}", Escaped(&branch.link.lock().name)),
            b"state" => out.write_str(self.0.branch_state(self.1)),
            b"delay_microseconds" => write!(out, "{}", branch.delay.mean() / 1000),
            _ => {
                let counter = branch
                    .counters
                    .by_name()
                    .into_iter()
                    .find(|counter| counter.0.as_bytes() == name);
                write!(out, "{}", counter.ok_or(fmt::Error)?.1.load(Relaxed))
            }
        }
    }
}

/// A volume's directory, with one below it for each branch. Those go first.
pub(super) struct Monitor {
    branches: Mutex<Map<BranchId, Directory<OfBranch>>>,
    directory: Directory<OfVolume>,
    volume: Arc<Volume>,
}

impl Monitor {
    pub(super) fn new(root: &Root, volume: &Arc<Volume>) -> Result<Self> {
        let id = volume.id();
        let directory =
            root.add(Text::format(format_args!("{id}"))?.as_bytes(), OfVolume(volume.clone()))?;
        let monitor =
            Self { branches: mutex!(FrontEnd, Map::new())?, directory, volume: volume.clone() };
        monitor.show_branches(volume.seats.get()).map(|()| monitor)
    }

    fn show_branches(&self, seats: BranchSet) -> Result {
        let mut branches = self.branches.lock();
        let shown: BranchSet = branches.iter().map(|(&id, _)| id).collect();
        (shown - seats).iter().for_each(|id| drop(branches.remove(&id)));
        for id in (seats - shown).iter() {
            let name = Text::format(format_args!("branch{}", id.number()))?;
            branches.insert(
                id,
                self.directory.add(name.as_bytes(), OfBranch(self.volume.clone(), id))?,
            )?;
        }
        Ok(())
    }
}

/// Either fails only for lack of memory, and status has the same facts.
impl Observer for Monitor {
    fn health_changed(&self, health: Health) {
        let health = health.name();
        sys::log(Severity::Info, format_args!("volume {} is now {health}", self.volume.id()));
        if let Ok(variable) = Text::format(format_args!("RAIF_HEALTH={health}")) {
            let _ = self.directory.announce(variable.as_bytes());
        }
    }

    fn branches_changed(&self, seats: BranchSet) {
        let _ = self.show_branches(seats);
    }
}
