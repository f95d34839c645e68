// SPDX-License-Identifier: GPL-2.0

//! The data path: a regular file's blocks, on its members.
//!
//! One rule makes it safe against crashes: **a block that the catalog vouches for is never changed
//! where it lies.** A block that was a hole goes straight to its piece, and any other goes to the
//! member's stage file. Either way the file only *settles* afterwards: the branches are synced, and
//! then the new checksums and places are published in the catalog. Once that is committed, staged
//! blocks are copied to their pieces, which can be repeated any number of times.
//!
//! So at each moment the committed chunks describe whole, consistent rows, and there is no write
//! hole.

mod backlog;
mod band;
mod convert;
mod detour;
mod discard;
mod edit;
mod exposure;
mod extents;
mod forget;
mod heat;
mod import;
mod losses;
mod mend;
mod migrate;
mod pieces;
mod read;
mod rebuild;
mod remap;
mod resize;
mod rows;
mod scrub;
mod settle;
mod shadow;
mod shift;
mod tidy;
mod transfer;
mod write;

pub use convert::Converted;
pub use discard::discard_chunks;
pub use edit::Editor;
pub use exposure::Exposure;
pub use extents::{Extent, Seek};
pub use heat::Heat;
pub use import::Extents;
pub use mend::{Mend, Mended};
pub use read::Sink;
pub use scrub::Scrubbed;
pub use shift::Shift;
pub use write::Source;

use crate::error::Result;
use crate::format::record::{Content, NodeId};
use crate::set::SharedSet;
use crate::store::Version;
use crate::sys::{mutex, Map, Mutex, Vec};
use core::sync::atomic::{AtomicBool, AtomicU64};
use edit::Progress;
use pieces::KnownPieces;
use rows::PendingChunk;

/// A regular file that is in use.
pub struct File {
    /// Its node.
    pub id: NodeId,
    /// Held by whoever changes the file, across I/O. Its holder never waits for the page cache.
    progress: Mutex<Progress>,
    /// Never held across I/O.
    live: Mutex<Live>,
    /// See [`Content::shown_on`].
    pub shown_on: SharedSet,
    /// The catalog lists it as untidy, which also keeps it in memory.
    pub is_untidy: AtomicBool,
    /// It has been written since it was last looked at for tidying.
    pub is_busy: AtomicBool,
    /// Since it was last tidied, it has changed in a way that every member's view should show.
    pub looks_changed: AtomicBool,
    /// It is RAIF's own, and holds the new body of a file that is moving.
    pub is_shadow: AtomicBool,
    /// How often it has been opened lately.
    pub heat: Heat,
    /// The blocks that are dirty in the page cache, for which space is promised.
    pub promised: AtomicU64,
    /// The length that programs saw at the last writeback, which is what rules go by.
    pub expected_size: AtomicU64,
}

/// The file as readers see it, which is ahead of the catalog until it settles.
struct Live {
    content: Content,
    pending: Map<u64, PendingChunk>,
    /// Until this is durable, a crash could bring back blocks where the file now has holes, or
    /// forget that the pieces need tidying. So no hole may be written before.
    barrier: Version,
    /// The directory and name that a rename is about to give it.
    expected_name: Option<(NodeId, Vec<u8>)>,
    pieces: KnownPieces,
}

impl File {
    /// A file that has `content` in the catalog as of `version`.
    pub fn new(id: NodeId, content: Content, version: Version) -> Result<Self> {
        let shown_on = SharedSet::default();
        shown_on.set(content.shown_on);
        let live = Live {
            content,
            pending: Map::new(),
            barrier: version,
            expected_name: None,
            pieces: KnownPieces::default(),
        };
        Ok(Self {
            id,
            progress: mutex!(Editor, Progress::new(&content, version))?,
            live: mutex!(LiveFile, live)?,
            shown_on,
            is_untidy: AtomicBool::new(false),
            is_busy: AtomicBool::new(false),
            looks_changed: AtomicBool::new(false),
            is_shadow: AtomicBool::new(false),
            heat: Heat::default(),
            promised: AtomicU64::new(0),
            expected_size: AtomicU64::new(0),
        })
    }

    /// Its size and layout.
    pub fn content(&self) -> Content {
        self.live.lock().content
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
