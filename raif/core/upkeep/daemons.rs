// SPDX-License-Identifier: GPL-2.0

//! The two threads of a volume that is written.

use super::{Janitor, PERIOD};
use crate::error::Result;
use crate::sys::{monotonic_nanos, share, Arc, Thread};
use crate::volume::Volume;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The committer and the janitor. Dropping this stops both and waits for them.
pub struct Daemons {
    volume: Arc<Volume>,
    stop: Arc<AtomicBool>,
    threads: [Option<Thread>; 2],
}

impl Daemons {
    /// Starts them.
    pub fn start(volume: &Arc<Volume>) -> Result<Self> {
        let mut daemons = Self {
            volume: volume.clone(),
            stop: share(AtomicBool::new(false))?,
            threads: [None, None],
        };
        daemons.threads[0] = Some(daemons.thread("raif-commit", commit)?);
        daemons.threads[1] = Some(daemons.thread("raif-janitor", tend)?);
        Ok(daemons)
    }

    fn thread(&self, name: &'static str, body: fn(&Volume, &AtomicBool)) -> Result<Thread> {
        let (volume, stop) = (self.volume.clone(), self.stop.clone());
        Thread::start(name, move || body(&volume, &stop))
    }
}

impl Drop for Daemons {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        self.volume.branches.urgent.raise();
        self.volume.upkeep.signal.raise();
    }
}

/// What fails here is tried again, and reported to whoever syncs.
fn commit(volume: &Volume, stop: &AtomicBool) {
    let mut next_round = monotonic_nanos() + PERIOD;
    loop {
        volume.branches.urgent.wait(next_round.saturating_sub(monotonic_nanos()));
        if stop.load(SeqCst) {
            return;
        }
        if monotonic_nanos() < next_round {
            let _ = volume.commit_urgently();
        } else {
            let _ = volume.commit_round();
            next_round = monotonic_nanos() + PERIOD;
        }
    }
}

fn tend(volume: &Volume, stop: &AtomicBool) {
    let mut janitor = Janitor::default();
    while !stop.load(SeqCst) {
        volume.upkeep.signal.wait(janitor.step(volume));
    }
}
