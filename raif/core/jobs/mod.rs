// SPDX-License-Identifier: GPL-2.0

//! The long jobs: rebuilding, scrubbing and moving files, and keeping the catalog on its branches.
//!
//! The background worker does the most urgent job a step at a time, and rests between steps while
//! programs use the volume.

mod ahead;
mod assess;
mod catch_up;
mod check;
mod consent;
mod ending;
mod former;
mod group;
mod handover;
mod leftovers;
mod mover;
mod outgrow;
mod partial;
mod rebuild;
mod rebuild_estimate;
mod replace;
mod restore;
mod runner;
mod scrub;
mod shift;
mod spare;
mod substitute;
mod table;
mod tally;
mod walk;
mod work;

pub use crate::format::job::{JobKind, JobRecord, Phase};
pub use table::JobState;

pub(crate) use catch_up::CatalogCopier;
pub(crate) use restore::Restorer;
pub(crate) use runner::JobRunner;

use crate::branch::Branches;
use crate::catalog::Catalog;
use crate::error::Result;
use crate::file::{Files, NodeRef};
use crate::members::Members;
use crate::namespace::Namespace;
use crate::placement::Placement;
use crate::space::SpaceManager;
use crate::sync::Syncer;
use crate::sys::{mutex, Arc, Guard, Mutex, Vec};
use crate::view::Views;
use core::sync::atomic::AtomicU32;
use mover::Mover;
use table::JobTable;

/// A node that a job can keep between its steps.
type JobNode = NodeRef<Arc<Files>>;

/// The jobs of one volume.
pub(crate) struct Jobs {
    branches: Arc<Branches>,
    members: Arc<Members>,
    catalog: Arc<Catalog>,
    space: Arc<SpaceManager>,
    placement: Arc<Placement>,
    files: Arc<Files>,
    namespace: Arc<Namespace>,
    views: Arc<Views>,
    syncer: Arc<Syncer>,
    command: Mutex<()>,
    /// The moves that writers wait for.
    outgrown: Mutex<Vec<Mover>>,
    table: Mutex<JobTable>,
    /// A bit for each kind that a command has started since the mount.
    consented: AtomicU32,
}

impl Jobs {
    #[allow(clippy::too_many_arguments)]
    pub(crate) fn load(
        members: Arc<Members>,
        catalog: Arc<Catalog>,
        space: Arc<SpaceManager>,
        placement: Arc<Placement>,
        files: Arc<Files>,
        namespace: Arc<Namespace>,
        views: Arc<Views>,
        syncer: Arc<Syncer>,
    ) -> Result<Self> {
        Ok(Self {
            table: mutex!(JobTable, JobTable::load(&catalog)?)?,
            command: mutex!(Command, ())?,
            outgrown: mutex!(Outgrown, Vec::new())?,
            consented: AtomicU32::new(0),
            branches: members.branches.clone(),
            members,
            catalog,
            space,
            placement,
            files,
            namespace,
            views,
            syncer,
        })
    }

    /// Waits for the present step of a job, and for any command. Both are kept off meanwhile.
    pub(crate) fn lock_command(&self) -> Guard<'_, ()> {
        self.command.lock()
    }
}
