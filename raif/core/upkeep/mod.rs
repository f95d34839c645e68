// SPDX-License-Identifier: GPL-2.0

//! What a volume does by itself: commits, and all that follows from them on the branches.
//!
//! The *committer* only ever waits for what makes data durable. The *janitor* does the rest, a step
//! at a time. Both find their work in the catalog, so none is lost in a crash.

mod catch_up;
mod chores;
mod daemons;
mod drain;
mod flush;
mod frees;
mod janitor;
mod rejoin;
mod view;

pub use daemons::Daemons;
pub use janitor::Janitor;

use crate::branch::SECOND;
use crate::error::Result;
use crate::set::SharedSet;
use crate::sys::{mutex, Mutex, Signal};

/// The time between two commits, and between two rounds of the janitor, in nanoseconds.
pub const PERIOD: u64 = 5 * SECOND;

/// What those who do upkeep share.
pub(crate) struct Upkeep {
    /// The branches that may have chores, or pieces to free.
    pub(crate) owing: SharedSet,
    /// Wakes the janitor.
    pub(crate) signal: Signal,
    /// Held while chores are done and pieces freed.
    chores: Mutex<()>,
    /// Held while the stages are drained.
    stages: Mutex<()>,
}

impl Upkeep {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            owing: SharedSet::default(),
            signal: Signal::new()?,
            chores: mutex!(())?,
            stages: mutex!(())?,
        })
    }
}
