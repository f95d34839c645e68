// SPDX-License-Identifier: GPL-2.0

//! Plans: what some deferred operations of one branch come to.
//!
//! A [`Planner`] turns them into actions, from the catalog alone, and [`Plan::carry_out`] takes those
//! on the branch. An action that fails leaves an operation for just what it was about, so the rest
//! goes on.

mod carry;
mod clear;
mod directories;
mod execute;
mod planner;
mod reach;
mod renames;
mod strays;
mod sweep;
mod walk;

pub(super) use clear::batch_after;
pub(super) use planner::Planner;
pub(super) use reach::hold;
pub(super) use walk::Walk;

use super::Strays;
use crate::catalog::QueuePlace;
use crate::error::{Error, Result};
use crate::format::record::{BodyId, NodeId};
use crate::lower::Appearance;
use crate::set::BranchId;
use crate::space::Surplus;
use crate::sys::{Arc, Map, Vec};
use clear::Paused;
use core::ops::RangeInclusive;
use directories::{Directories, DirectoryId};
use renames::Rename;

/// What a name in the view should be.
enum Wanted {
    Nothing,
    Piece(BodyId),
    Symlink(Vec<u8>),
    Directory {
        node: NodeId,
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
        directory: DirectoryId,
        name: Vec<u8>,
        wanted: Wanted,
        /// The operation that it is a part of.
        within: Option<Arc<Vec<u8>>>,
    },
    /// Removes what a directory shows but does not have.
    Prune {
        directory: DirectoryId,
        expected: Expected,
    },
    Sweep {
        first: BodyId,
    },
    /// The two steps of one of the plan's renames.
    Lift(usize),
    Place(usize),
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
                Self::Sweep { .. } | Self::Lift(_) | Self::Place(_) => 0,
            }
    }
}

/// Encoded operations for what could not be done, each with the reason.
#[derive(Default)]
pub(super) struct Leftovers(Vec<(Vec<u8>, Error)>);

impl Leftovers {
    fn add(&mut self, op: &[u8], error: Error) -> Result {
        match self.0.last() {
            Some((last, _)) if **last == *op => Ok(()),
            _ => self.0.push((Vec::from_slice(op)?, error)),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &(Vec<u8>, Error)> {
        self.0.iter()
    }
}

/// What some operations of one branch come to.
pub(super) struct Plan {
    pub(super) branch: BranchId,
    /// The operations that are done when the plan is finished, but for the leftovers.
    pub(super) ops: Vec<QueuePlace>,
    pub(super) leftovers: Leftovers,
    pub(super) has_changed: bool,
    /// The path of a stray that was in the way.
    pub(super) stray: Option<Vec<u8>>,
    strays: Arc<Strays>,
    /// The shelves of pieces that may be too new to outlast a crash. A link that outlasted its piece
    /// would pass for a stray.
    fresh_shelves: Map<u64, ()>,
    surplus: Surplus,
    directories: Directories,
    renames: Vec<Rename>,
    actions: Vec<Action>,
    /// How many of the actions have been taken.
    taken: usize,
    /// How far the next has come.
    paused: Paused,
    /// How many operations and names were looked at.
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
        self.action_weight + self.directories.weight()
    }
}
