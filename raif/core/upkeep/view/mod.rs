// SPDX-License-Identifier: GPL-2.0

//! The view: hard links that show a branch's pieces at their files' own paths.
//!
//! It is derived from the catalog and never read back. [`Planner`] turns chores into actions, and
//! [`Plan::carry_out`] takes them on the branch. An action that fails leaves a chore for just what it
//! was about, so the rest goes on.

mod clear;
mod plan;
mod show;
mod sweep;
mod trail;
mod walk;
mod ways;

pub(super) use plan::Planner;
pub(super) use walk::Walk;

use crate::error::{Error, Result};
use crate::format::key::Key;
use crate::format::record::{BodyId, NodeId};
use crate::lower::Appearance;
use crate::set::BranchId;
use crate::sys::{Arc, Vec};
use crate::volume::Surplus;
use core::ops::RangeInclusive;
use trail::{StepId, Trail};

/// What a name in the view should be.
enum Wanted {
    Nothing,
    Piece(BodyId),
    Symlink(Vec<u8>),
    Directory {
        appearance: Appearance,
        /// It is shown even with no piece below it.
        always: bool,
    },
}

/// The entries that a directory has in a range of cookies.
struct Expected {
    range: RangeInclusive<u64>,
    /// In order.
    cookies: Vec<u64>,
    secret: [u64; 2],
}

enum Action {
    Describe {
        file: NodeId,
        body: BodyId,
        note: Vec<u8>,
        appearance: Appearance,
    },
    Show {
        directory: StepId,
        name: Vec<u8>,
        wanted: Wanted,
        /// The chore that it is a part of.
        within: Option<Arc<Vec<u8>>>,
    },
    /// Removes what a directory shows but does not have.
    Prune {
        directory: StepId,
        expected: Expected,
    },
    Sweep {
        first: BodyId,
    },
}

impl Action {
    /// About the bytes that it takes.
    fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Describe { note, .. } => note.len(),
                Self::Show { name, wanted: Wanted::Symlink(target), .. } => {
                    name.len() + target.len()
                }
                Self::Show { name, .. } => name.len(),
                Self::Prune { expected, .. } => size_of_val(&*expected.cookies),
                Self::Sweep { .. } => 0,
            }
    }
}

/// Encoded chores for what could not be done, each with the reason.
#[derive(Default)]
pub(super) struct Leftovers(Vec<(Vec<u8>, Error)>);

impl Leftovers {
    fn add(&mut self, chore: &[u8], error: Error) -> Result {
        match self.0.last() {
            Some((last, _)) if **last == *chore => Ok(()),
            _ => self.0.push((Vec::from_slice(chore)?, error)),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(Vec<u8>, Error)> {
        self.0.iter()
    }
}

/// What some chores of one branch come to.
pub(super) struct Plan {
    pub(super) branch: BranchId,
    /// The chores that are done when the plan is finished, but for the leftovers.
    pub(super) chores: Vec<Key>,
    pub(super) leftovers: Leftovers,
    pub(super) has_changed: bool,
    surplus: Surplus,
    trail: Trail,
    actions: Vec<Action>,
    /// How many of the actions have been taken.
    taken: usize,
    /// How many chores and names were looked at.
    work: usize,
    action_weight: usize,
}

impl Plan {
    /// Whether there was nothing to look at.
    pub(super) fn is_empty(&self) -> bool {
        self.work == 0
    }

    pub(super) fn is_finished(&self) -> bool {
        self.taken == self.actions.len()
    }

    /// About the bytes that it takes.
    pub(super) fn weight(&self) -> usize {
        self.action_weight + self.trail.weight()
    }
}
