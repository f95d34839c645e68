// SPDX-License-Identifier: GPL-2.0

//! A regular file in memory.

use super::editor::Progress;
use super::pieces::KnownPieces;
use super::Heat;
use crate::error::Result;
use crate::format::chunk::{Cell, CHUNK_CELLS};
use crate::format::record::{Content, NodeId};
use crate::set::{BranchSet, SharedSet};
use crate::space::Growth;
use crate::store::Version;
use crate::sys::{mutex, Map, Mutex, Vec};
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicU8, Ordering::SeqCst};

/// A regular file that is in use.
pub struct File {
    /// Its node.
    pub id: NodeId,
    /// Held by whoever changes the file, across I/O. Its holder never waits for the page cache.
    pub(super) progress: Mutex<Progress>,
    pub(super) live: Mutex<Live>,
    /// See [`Content::shown_on`].
    pub shown_on: SharedSet,
    /// The catalog has its write intent, which also keeps it in memory.
    pub is_untidy: AtomicBool,
    /// It has been written since it was last looked at for cleaning up.
    pub is_busy: AtomicBool,
    /// Since it was last cleaned up, it has changed in a way that every member's view should show.
    pub looks_changed: AtomicBool,
    /// The committer has found its editor taken, so whoever gets that next is to publish it.
    pub(super) is_overdue: AtomicBool,
    /// A long resync has gone on since the committer's last round.
    pub(super) is_resyncing: AtomicBool,
    /// So has a stream that appends to it, on disks that seek.
    pub(super) is_streaming: AtomicBool,
    /// For so many rounds in a row, the committer has left it alone for one of those.
    pub(super) rounds_passed_over: AtomicU8,
    /// It is RAIF's own, and holds the new body of a file that is moving.
    pub is_shadow: AtomicBool,
    /// How often it has been opened lately.
    pub heat: Heat,
    /// The blocks that are dirty in the page cache, for which space is promised.
    pub promised: AtomicU64,
    /// The branches that had room for those when the last was accepted. Some others may have had too.
    pub(super) admitted_on: SharedSet,
    /// The length that programs saw at the last writeback, which is what rules go by.
    pub expected_size: AtomicU64,
}

/// The file as readers see it, which is ahead of the catalog until it is published.
pub(super) struct Live {
    pub(super) content: Content,
    pub(super) pending: Map<u64, PendingChunk>,
    /// Until this is durable, a crash could bring back blocks where the file now has holes, or
    /// forget that the pieces need cleaning up. So no hole may be written before.
    pub(super) barrier: Version,
    /// The directory and name that a rename is about to give it.
    expected_name: Option<(NodeId, Vec<u8>)>,
    pub(super) pieces: KnownPieces,
    /// What the accounts expect of it.
    pub(super) growth: Growth,
    /// About so many of its rows are set aside on a branch that cannot reserve space for them.
    pub(super) unheld_rows: u64,
}

/// A chunk that has changed since the file was last published. Cells past either's end are holes.
pub(super) struct PendingChunk {
    /// As the catalog has it.
    pub(super) before: Vec<Cell>,
    pub(super) after: Vec<Cell>,
    /// A bit for each cell whose block has got new bytes while disks were tracked. Its former places
    /// are not believed, and go when the chunk is published.
    rewritten: [u64; CHUNK_CELLS / 64],
}

impl PendingChunk {
    pub(super) fn new(before: Vec<Cell>, after: Vec<Cell>) -> Self {
        Self { before, after, rewritten: Default::default() }
    }

    pub(super) fn has_rewritten(&self) -> bool {
        self.rewritten.iter().any(|&bits| bits != 0)
    }

    pub(super) fn is_rewritten(&self, index: usize) -> bool {
        self.rewritten.get(index / 64).is_some_and(|bits| (bits >> (index % 64)) & 1 == 1)
    }

    pub(super) fn set_rewritten(&mut self, index: usize, is_rewritten: bool) {
        if let Some(bits) = self.rewritten.get_mut(index / 64) {
            *bits = (*bits & !(1 << (index % 64))) | (u64::from(is_rewritten) << (index % 64));
        }
    }
}

impl File {
    /// A file that has `content` in the catalog as of `version`.
    pub fn new(id: NodeId, content: Content, version: Version) -> Result<Self> {
        let (shown_on, admitted_on) = (SharedSet::default(), SharedSet::default());
        admitted_on.set(BranchSet::from_bits(u64::MAX));
        shown_on.set(content.shown_on);
        let live = Live {
            content,
            pending: Map::new(),
            barrier: version,
            expected_name: None,
            pieces: KnownPieces::default(),
            growth: Growth::default(),
            unheld_rows: 0,
        };
        Ok(Self {
            id,
            progress: mutex!(Editor, Progress::new(&content, version))?,
            live: mutex!(LiveFile, live)?,
            shown_on,
            is_untidy: AtomicBool::new(false),
            is_busy: AtomicBool::new(false),
            is_resyncing: AtomicBool::new(false),
            is_streaming: AtomicBool::new(false),
            rounds_passed_over: AtomicU8::new(0),
            looks_changed: AtomicBool::new(false),
            is_overdue: AtomicBool::new(false),
            is_shadow: AtomicBool::new(false),
            heat: Heat::default(),
            promised: AtomicU64::new(0),
            admitted_on,
            expected_size: AtomicU64::new(0),
        })
    }

    /// Its size and layout.
    pub fn content(&self) -> Content {
        self.live.lock().content
    }

    pub(crate) fn has_intent(&self) -> bool {
        self.is_untidy.load(SeqCst)
    }

    pub(super) fn set_has_intent(&self, has_intent: bool) {
        self.is_untidy.store(has_intent, SeqCst);
    }

    /// Lets no hole be written until `version` is durable.
    pub fn raise_barrier(&self, version: Version) {
        let barrier = &mut self.live.lock().barrier;
        *barrier = version.max(*barrier);
    }

    /// Has the layout chosen for this name, if it is chosen before the next call.
    pub fn expect_name(&self, name: Option<(NodeId, Vec<u8>)>) {
        self.live.lock().expected_name = name;
    }

    /// Takes what [`Self::expect_name`] gave.
    pub fn take_expected_name(&self) -> Option<(NodeId, Vec<u8>)> {
        self.live.lock().expected_name.take()
    }
}
