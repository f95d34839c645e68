// SPDX-License-Identifier: GPL-2.0

//! What a volume does by itself: commits, and all that follows from them on the branches.
//!
//! The *committer* only ever waits for what makes data durable. The *janitor* does the rest, a step
//! at a time. Both find their work in the catalog, so none is lost in a crash.

mod absent;
mod agenda;
mod chores;
mod daemons;
mod drain;
mod enlist;
mod flush;
mod frees;
mod intake;
mod janitor;
mod pause;
mod queues;
mod rejoin;
mod restore;
mod shelves;
mod shrink;
mod view;

pub use daemons::{Daemons, Observer};
pub use janitor::Janitor;

use crate::branch::SECOND;
use crate::error::Result;
use crate::jobs::Board;
use crate::set::SharedSet;
use crate::store::Store;
use crate::sys::{mutex, Mutex, Signal};
use chores::AllProgress;
use core::sync::atomic::AtomicBool;
pub(crate) use intake::{Assignment, Cause, Intake};
pub(crate) use pause::Pause;

/// The time between two commits, and between two rounds of the janitor, in nanoseconds.
pub const PERIOD: u64 = 5 * SECOND;

/// What those who do upkeep share. The locks are taken in the order of the fields.
pub(crate) struct Upkeep {
    /// The branches that may have chores, or pieces to free.
    pub(crate) owing: SharedSet,
    /// The branches on which a whole batch of that has failed since the janitor last looked.
    setbacks: SharedSet,
    /// The branches on which chores may have been done but not synced.
    unflushed: SharedSet,
    /// Wakes the janitor.
    pub(crate) signal: Signal,
    /// Someone waits for the janitor to look for missing branches.
    pub(crate) is_asked_to_look: AtomicBool,
    /// Held for a step of a job, and while branches are added, removed or replaced.
    pub(crate) command: Mutex<()>,
    /// Held while chores are done and pieces freed.
    chores: Mutex<AllProgress>,
    /// Held while the stages are drained.
    pub(crate) stages: Mutex<()>,
    /// Held while a caller looks for name branches itself.
    reviving: Mutex<()>,
    pub(crate) board: Mutex<Board>,
    /// Taken after the node table, and held only for a change to the store.
    pub(crate) intake: Mutex<Intake>,
}

impl Upkeep {
    pub(crate) fn load(store: &Store) -> Result<Self> {
        Ok(Self {
            owing: SharedSet::default(),
            setbacks: SharedSet::default(),
            unflushed: SharedSet::default(),
            reviving: mutex!(Rejoin, ())?,
            signal: Signal::new()?,
            is_asked_to_look: AtomicBool::new(false),
            command: mutex!(Command, ())?,
            chores: mutex!(DeferredOps, AllProgress::new())?,
            stages: mutex!(Destage, ())?,
            board: mutex!(JobTable, Board::load(store)?)?,
            intake: mutex!(Catalog, Intake::default())?,
        })
    }
}
