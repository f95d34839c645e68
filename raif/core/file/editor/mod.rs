// SPDX-License-Identifier: GPL-2.0

//! The editor, through which every change to a file's content goes.
//!
//! Whatever it is asked to do comes down to two steps. An [`update`] changes the cells of some rows,
//! and writes the blocks that go with them. A switch of the [`body`] gives the file other pieces.

mod backlog;
mod body;
mod clean_up;
mod convert;
mod detour;
mod doubt;
mod early;
mod forget;
mod import;
mod losses;
mod migrate;
mod publish;
mod recopy;
mod remap;
mod repair;
mod resize;
mod scrub;
mod shadow;
mod shift;
mod spans;
mod transfer;
mod unreadable;
mod update;
mod write;

pub use import::Extents;
pub use recopy::Recopied;
pub use scrub::Scrubbed;
pub use shift::Shift;
pub use write::Source;

pub(crate) use early::{EarlyBatch, Wanted};
pub(crate) use import::Stray;
pub(crate) use recopy::Recopy;
pub(crate) use transfer::{Reason, Route, Transferred};

use super::FileRef;
use crate::branch::{Branches, Tick};
use crate::catalog::Catalog;
use crate::error::{Error, Result};
use crate::format::record::Content;
use crate::layout::{MemberSet, BLOCK_BYTES};
use crate::members::Members;
use crate::set::BranchSet;
use crate::space::Accounts;
use crate::store::Version;
use crate::sys::Guard;
use backlog::Backlog;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

const ALL_MEMBERS: MemberSet = MemberSet::from_bits(u64::MAX);

/// What a file has written but not synced.
#[derive(Clone, Copy, Default)]
struct Unpublished {
    /// Before the first write.
    since: Tick,
    /// After the last.
    until: Tick,
    /// The branches whose piece was written.
    pieces: BranchSet,
    /// Those whose stage files were.
    stages: [BranchSet; 2],
    /// The file's bytes changed, and not just their places.
    has_new_bytes: bool,
    /// Blocks became holes.
    has_new_holes: bool,
}

/// How far a file's changes have come.
pub(super) struct Progress {
    /// The size, blocks and `cutting` of the content in the catalog.
    published: (u64, u64, bool),
    /// The catalog's version when the file was last published.
    published_in: Version,
    unpublished: Option<Unpublished>,
    /// The branches on which the piece's name is known to be durable.
    linked: BranchSet,
    /// The rows in which the pieces may hold bytes that the chunks do not know of.
    loose: spans::Spans,
    doubt: doubt::Doubt,
    /// Writes were lost, and no sync has said so yet.
    lost: Option<Error>,
    /// The branches whose piece has been written since the file was last cleaned up.
    touched: BranchSet,
    /// While the file moves to another layout, the blocks that have yet to be copied. Losing this
    /// calls the move off.
    uncopied: Option<Backlog>,
    /// If that move may leave blocks behind that cannot be read, those that it has met.
    unreadable: Option<unreadable::Unreadable>,
    /// Likewise while one of its pieces goes to another branch.
    transfer: Option<transfer::Transfer>,
    /// Before its last change that programs can see, or when it came into memory.
    changed_at: Tick,
}

impl Progress {
    pub(super) fn new(content: &Content, version: Version) -> Self {
        Self {
            published: (content.size, content.blocks, content.cutting),
            published_in: version,
            unpublished: None,
            linked: BranchSet::EMPTY,
            loose: Default::default(),
            doubt: Default::default(),
            lost: None,
            touched: BranchSet::EMPTY,
            uncopied: None,
            unreadable: None,
            transfer: None,
            changed_at: Tick::now(),
        }
    }
}

/// The right to change a file.
pub struct Editor<'a> {
    file: FileRef<'a>,
    progress: Guard<'a, Progress>,
    /// It has taken room in a stage.
    pub(super) has_staged: bool,
}

impl<'a> FileRef<'a> {
    /// Waits for the right to change the file.
    pub(crate) fn edit(self) -> Editor<'a> {
        let mut editor =
            Editor { file: self, progress: self.file.progress.lock(), has_staged: false };
        if self.is_overdue.load(Relaxed) {
            editor.publish_if_overdue();
        }
        editor
    }

    /// Takes the right to change the file, if no one has it.
    pub(crate) fn try_edit(self) -> Option<Editor<'a>> {
        Some(Editor { file: self, progress: self.file.progress.try_lock()?, has_staged: false })
    }
}

impl<'a> Editor<'a> {
    fn members(&self) -> &'a Members {
        &self.file.files.members
    }

    fn branches(&self) -> &'a Branches {
        &self.members().branches
    }

    fn catalog(&self) -> &'a Catalog {
        &self.file.files.catalog
    }

    fn accounts(&self) -> &'a Accounts {
        &self.file.files.space.accounts
    }

    /// Does what the committer could not, since the editor was taken.
    #[cold]
    pub(super) fn publish_if_overdue(&mut self) {
        if self.file.is_overdue.load(Relaxed) && !self.is_published() {
            // What fails is tried again in the next round, and reported to whoever syncs.
            let _ = self.publish_quietly();
            self.branches().urgent.raise();
        }
        self.file.is_overdue.store(false, Relaxed);
    }

    /// Comes before any change: the file will be published, and then cleaned up.
    fn begin_change(&mut self) -> Result<&mut Unpublished> {
        if self.progress.unpublished.is_none() {
            self.file.record_intent()?;
        }
        let since = || Unpublished { since: Tick::now(), ..Unpublished::default() };
        Ok(self.progress.unpublished.get_or_insert_with(since))
    }

    /// The same for a change that programs can see.
    fn begin_visible_change(&mut self) -> Result<&mut Unpublished> {
        self.file.looks_changed.store(true, Relaxed);
        self.progress.changed_at = Tick::now();
        self.begin_change()
    }

    /// Waits until holes may be written.
    fn pass_barrier(&self) -> Result {
        let barrier = self.file.live.lock().barrier;
        self.catalog().commit_up_to(barrier)
    }

    /// Notes that the pieces may hold stray bytes in `rows`.
    fn loosen(&mut self, rows: Range<u64>) {
        self.progress.loose.add(rows);
        if self.is_published() {
            // No publishing is due that would do this. A failure matters only if a crash follows.
            let _ = self.store_loose_rows();
        }
    }

    /// Notes that the pieces may not have the right length.
    fn loosen_end(&mut self) {
        let content = self.file.content();
        if content.body.is_some_and(|body| body.layout.is_plain()) {
            let last = content.size / BLOCK_BYTES;
            self.loosen(last..last + 1);
        }
    }

    /// Notes that a piece which had gone missing may be made anew.
    fn expect_new_pieces(&mut self) {
        self.progress.linked = BranchSet::EMPTY;
        self.loosen_end();
    }
}
