// SPDX-License-Identifier: GPL-2.0

//! The nodes in memory, and the data of regular files.
//!
//! One rule makes data safe against crashes: **a block that the catalog vouches for is never changed
//! where it lies.** A block that was a hole goes straight to its piece, and any other goes to the
//! member's stage file. Either way the branches are flushed first, and only then are the new
//! checksums and places *published* in the catalog. Once that is committed, staged blocks are
//! *destaged* to their pieces, which can be repeated any number of times.
//!
//! So at each moment the committed chunks describe whole, consistent rows, and there is no write
//! hole.

mod destage;
mod editor;
mod exposure;
mod extents;
mod former;
mod growth;
mod heat;
mod intents;
mod neighbours;
mod node_change;
mod nodes;
mod operations;
mod pieces;
mod prefetched;
mod promises;
mod queues;
mod read;
mod rows;
mod size_limit;
mod state;
mod stream;

pub use editor::{Editor, Extents, Recopied, Scrubbed, Shift, Source};
pub use exposure::Exposure;
pub use extents::{Extent, Seek};
pub use heat::Heat;
pub use node_change::NewNode;
pub use state::File;

pub(crate) use editor::{EarlyBatch, Reason, Recopy, Route, Stray, Transferred, Wanted};
pub(crate) use node_change::NodeChange;
pub(crate) use nodes::{LiveNode, NodeRef};
pub(crate) use read::Keeper;

use crate::branch::Branches;
use crate::catalog::{Catalog, List};
use crate::error::{Error, Result};
use crate::format::event::EventKind;
use crate::format::record::{Body, NodeId};
use crate::members::Members;
use crate::placement::{FileFacts, Placement};
use crate::space::SpaceManager;
use crate::sys::{self, mutex, Arc, Mutex};
use core::ops::Deref;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use destage::Destager;
use neighbours::Neighbours;
use nodes::NodeCache;

/// The files of one volume.
pub(crate) struct Files {
    members: Arc<Members>,
    catalog: Arc<Catalog>,
    space: Arc<SpaceManager>,
    placement: Arc<Placement>,
    nodes: Mutex<NodeCache>,
    neighbours: Mutex<Neighbours>,
    destager: Destager,
    has_lost_writes: AtomicBool,
    /// These count the reads and the writes of programs, to which jobs give way.
    reads: AtomicU64,
    writes: AtomicU64,
}

impl Files {
    pub(crate) fn new(
        members: Arc<Members>,
        catalog: Arc<Catalog>,
        space: Arc<SpaceManager>,
        placement: Arc<Placement>,
    ) -> Result<Self> {
        Ok(Self {
            members,
            catalog,
            space,
            placement,
            nodes: mutex!(Nodes, NodeCache::default())?,
            neighbours: mutex!(Neighbours, Neighbours::default())?,
            destager: Destager::new()?,
            has_lost_writes: AtomicBool::new(false),
            reads: AtomicU64::new(0),
            writes: AtomicU64::new(0),
        })
    }

    /// Gives a file of this volume its methods.
    pub(crate) fn with<'a>(&'a self, file: &'a File) -> FileRef<'a> {
        FileRef { files: self, file }
    }

    /// Whether writes have been lost since the last call.
    pub(crate) fn take_lost_writes(&self) -> bool {
        self.has_lost_writes.swap(false, SeqCst)
    }

    /// Changes whenever a program reads or writes.
    pub(crate) fn activity(&self) -> u64 {
        self.reads.load(Relaxed).wrapping_add(self.writes())
    }

    /// Changes whenever a program writes.
    pub(crate) fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }

    fn note_read(&self) {
        self.reads.fetch_add(1, Relaxed);
    }

    pub(crate) fn note_write(&self) {
        self.writes.fetch_add(1, Relaxed);
    }

    /// Puts a node on a list, for a job to find.
    pub(crate) fn list(&self, list: List, id: NodeId) -> Result {
        self.space.prepare_change()?;
        self.catalog.change(|transaction| transaction.put(list, id, &()))?;
        self.members.branches.wakeup.raise();
        Ok(())
    }

    pub(crate) fn unlist(&self, list: List, id: NodeId) -> Result {
        if !self.catalog.is_listed(list, id)? {
            return Ok(());
        }
        self.space.prepare_change()?;
        self.catalog.change(|transaction| transaction.delete(list, id))
    }
}

/// A regular file that is in use, with the layer that it belongs to.
#[derive(Clone, Copy)]
pub(crate) struct FileRef<'a> {
    files: &'a Files,
    file: &'a File,
}

impl Deref for FileRef<'_> {
    type Target = File;

    fn deref(&self) -> &File {
        self.file
    }
}

impl<'a> FileRef<'a> {
    pub(crate) fn branches(&self) -> &'a Branches {
        &self.files.members.branches
    }

    /// What its rule and its members depend on.
    pub(crate) fn facts(&self) -> FileFacts {
        let attributes = self.files.attributes(self.id);
        FileFacts {
            id: self.id,
            attributes,
            content: self.content(),
            expected_size: self.expected_size.load(Relaxed),
            opens_per_hour: match self.files.members.watches_use() {
                true => self.heat.rate(sys::monotonic_nanos()),
                false => 0,
            },
            promised: self.promised.load(Relaxed),
            admitted_on: self.admitted_on.get(),
        }
    }

    /// A body for a file that has none, by the name that it has or is about to get.
    pub(crate) fn choose_body(&self) -> Result<Body> {
        let name = self.take_expected_name();
        let name = name.map(|(directory, name)| crate::catalog::Name { directory, name });
        self.files.placement.choose_body(&self.facts(), name)
    }

    /// Counts an opening of the file, whose node is `node`, for the rules that ask about use.
    pub(crate) fn note_use(&self, node: &LiveNode, now: i64) -> Result {
        let (config, opened) = (self.files.members.config(), self.files.attributes(self.id).opened);
        self.heat.add(sys::monotonic_nanos());
        let is_outdated = |idle: u64| now.saturating_sub(opened) > (idle / 8).min(86400) as i64;
        let was_outdated = config.shortest_idle.is_some_and(is_outdated);
        if !was_outdated && !config.has_heat {
            return Ok(());
        }
        self.files.catalog.check_writable()?;
        if was_outdated {
            self.files.space.prepare_change()?;
            self.files.change_attributes(node, |attributes| attributes.opened = now)?;
        }
        self.reconsider()
    }

    /// Lists it to be moved if it has come under a rule that its layout does not suit, or one of its
    /// pieces cannot be written.
    pub(crate) fn reconsider(&self) -> Result {
        let Files { members, placement, .. } = self.files;
        if placement.body_round_defects(self.content().body).is_some()
            || (members.config().has_choices()
                && placement.body_under_new_rule(&self.facts())?.is_some())
        {
            return self.files.list(List::Moving, self.id);
        }
        self.reassess()
    }

    /// Tells the owner that writes which were accepted will not reach the disks.
    #[cold]
    pub(crate) fn report_lost_writes(&self, cause: &dyn core::fmt::Display) {
        let (branches, path) = (&self.files.members.branches, self.files.catalog.describe(self.id));
        match branches.may_log() {
            true => branches.report(
                EventKind::LostWrites,
                path.path(),
                format_args!("lost unsynced writes to {path}: {cause}"),
            ),
            // Each file still has to be found in the events.
            false => branches.events.record(
                EventKind::LostWrites,
                b"",
                path.path(),
                format_args!("lost unsynced writes to {path}: {cause}"),
            ),
        }
    }

    /// Has it assessed, if the list of underprotected files is wrong about it.
    pub(crate) fn reassess(&self) -> Result {
        let is_listed = self.files.catalog.is_listed(List::Underprotected, self.id)?;
        match self.is_underprotected()? == is_listed {
            true => Ok(()),
            false => self.files.list(List::Unassessed, self.id),
        }
    }

    /// Whether it has less protection than its rule asks, as far as a lost page lets that be known.
    pub(crate) fn is_underprotected(&self) -> Result<bool> {
        let config = self.files.members.config();
        if config.body_in_doubt(&self.content()).is_none() {
            return Ok(false);
        }
        match self.files.placement.shortfall(&config, &self.facts()) {
            Err(Error::Damaged | Error::NameTooLong) => Ok(false),
            shortfall => Ok(shortfall?.is_some()),
        }
    }
}
