// SPDX-License-Identifier: GPL-2.0

//! The view: hard links that show a branch's pieces at their files' own paths.
//!
//! It is derived from the catalog and never read back. [`Planner`] turns chores into actions, and
//! [`Plan::carry_out`] takes them on the branch.

mod plan;
mod show;

pub(super) use plan::Planner;

use crate::format::key::Key;
use crate::format::record::{BodyId, NodeId};
use crate::lower::Appearance;
use crate::set::BranchId;
use crate::sys::{Arc, Vec};

/// A directory of the view.
struct Route {
    path: Vec<u8>,
    /// Where each directory on the way ends in `path`, and how it looks.
    steps: Vec<(usize, Appearance)>,
}

/// What a name in the view should be.
enum Wanted {
    Nothing,
    Piece(BodyId),
    Symlink(Vec<u8>),
    Directory {
        id: NodeId,
        appearance: Appearance,
        /// It is shown even with no piece below it.
        always: bool,
        /// All below it must be looked at too.
        deep: bool,
    },
}

enum Action {
    Describe {
        body: BodyId,
        note: Vec<u8>,
        appearance: Appearance,
    },
    Show {
        directory: Arc<Route>,
        name: Vec<u8>,
        wanted: Wanted,
    },
    Sweep {
        first: BodyId,
    },
    /// The chore could not be planned, and is to be tried again.
    Postpone,
}

/// What some chores of one branch come to.
pub(super) struct Plan {
    pub(super) branch: BranchId,
    chores: Vec<(Key, Vec<Action>)>,
    /// Planning has already trimmed a piece.
    has_changed: bool,
}

impl Plan {
    pub(super) fn is_empty(&self) -> bool {
        self.chores.is_empty()
    }
}

/// What came of one chore.
pub(super) enum Outcome {
    Done,
    /// It was cut short, and can go on at once.
    Unfinished,
    /// It cannot be done for now.
    Postponed,
    /// It is done but for what lies in a directory, whose view has the names `shown`.
    Opened {
        directory: NodeId,
        shown: Vec<Vec<u8>>,
    },
}

/// What came of a plan. Chores that there was no time for are left out.
pub(super) struct Report {
    pub(super) outcomes: Vec<(Key, Outcome)>,
    pub(super) has_changed: bool,
}
