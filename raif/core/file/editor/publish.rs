// SPDX-License-Identifier: GPL-2.0

//! Flushes and publishes a file: first its blocks become durable, and only then does the catalog
//! point to them.

use super::losses::Losses;
use super::update::{Effect, Update};
use super::{Editor, Unpublished};
use crate::branch::{IoContext, Tick, Timeout};
use crate::error::{Error, Result};
use crate::format::paths::{BranchFile, Half};
use crate::format::record::{Body, Content};
use crate::invariant::debug_invariant;
use crate::set::BranchSet;
use crate::sys::with_stack;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A file is published when this many of its chunks are pending. That breaks off its stream, which on
/// ten disks fills them in two seconds.
const MAX_PENDING_CHUNKS: usize = 4096;
/// The same where the catalog may have no more than its reserve for them.
const MAX_PENDING_CHUNKS_IF_FULL: usize = 2048;
/// The pieces of a file of this size are mostly written past the lower page cache.
const LARGE_FILE: u64 = 1 << 20;
/// A block whose place stays bad is tried in this many others.
const DETOURS: usize = 4;

impl Unpublished {
    fn branches(&self) -> BranchSet {
        let [even, odd] = self.stages;
        self.pieces | even | odd
    }
}

impl Editor<'_> {
    /// The branches that a flush would have to sync.
    pub fn unsynced_branches(&self) -> BranchSet {
        self.progress.unpublished.map_or(BranchSet::EMPTY, |unpublished| unpublished.branches())
    }

    /// Whether the catalog has all that was written.
    pub(crate) fn is_published(&self) -> bool {
        self.progress.unpublished.is_none()
    }

    /// Whether a piece may have been changed in a way that no cell records.
    pub(in super::super) fn may_have_stray_bytes(&self) -> bool {
        !self.progress.loose.is_empty()
    }

    /// Whether the catalog lacks a change that began before `moment`.
    pub(crate) fn has_unpublished_before(&self, moment: Tick) -> bool {
        self.progress.unpublished.is_some_and(|unpublished| unpublished.since < moment)
    }

    /// Whether the catalog lacks new bytes, and not just new places of old ones.
    pub(crate) fn has_unpublished_bytes(&self) -> bool {
        self.progress.unpublished.is_some_and(|unpublished| unpublished.has_new_bytes)
    }

    /// Makes the file's changes ready to be committed. A row that too many members have lost goes
    /// back to how it was last published, and so does the whole file if they have lost all. After
    /// `NoMemory` it can be tried again.
    pub(crate) fn flush_and_publish(&mut self) -> Result {
        let Some(unpublished) = self.progress.unpublished else { return Ok(()) };
        with_stack::<7, _>(|| {
            let Some(body) = self.file.content().body else {
                return self.publish_pending(unpublished.has_new_holes);
            };
            let (mut unpublished, mut synced) =
                (unpublished, self.sync_members(&body, &unpublished)?);
            for _ in 0..DETOURS {
                if !self.stage_stuck_blocks(&body, synced)? {
                    break;
                }
                unpublished = self.progress.unpublished.unwrap_or(unpublished);
                synced = self.sync_members(&body, &unpublished)?;
            }
            let blocks = self.find_lost_blocks(&body, self.doubts(&body, &unpublished), synced)?;
            // A branch that has left meanwhile has taken along what it knew of its losses.
            let synced = synced & self.branches().intact_since(unpublished.since);
            let losses =
                Losses { members: body.layout.members_on(unpublished.branches() - synced), blocks };
            let has_lost_some = !losses.members.is_empty() || !losses.blocks.is_empty();
            if !has_lost_some || self.record_losses(&body.layout, &losses) {
                return self.publish_pending(unpublished.has_new_holes);
            }
            if !losses.members.is_empty() {
                self.abandon_changes();
                self.log_loss(unpublished, "too many of its branches failed");
            } else if !unpublished.has_new_holes && self.publish_pending(false).is_ok() {
                // Not so a truncation or a hole, which is made wholly or not at all.
                self.report_loss(unpublished);
                self.log_loss(
                    unpublished,
                    "some blocks met bad sectors, and keep what was last synced",
                );
            } else {
                self.abandon_changes();
                self.log_loss(unpublished, "some blocks met bad sectors");
            }
            Err(Error::Io)
        })
    }

    /// New places for old bytes, and a move's copy, are no loss to the owner.
    fn log_loss(&self, lost: Unpublished, cause: &str) {
        if lost.has_new_bytes && !self.file.is_shadow.load(Relaxed) {
            self.file.report_lost_writes(&cause);
        }
    }

    /// Has the next sync fail, if what is `lost` was more than new places for old bytes.
    fn report_loss(&mut self, lost: Unpublished) {
        self.progress.uncopied = None;
        if lost.has_new_bytes {
            self.progress.lost = Some(Error::Io);
            if !self.file.is_shadow.load(Relaxed) {
                self.file.files.has_lost_writes.store(true, SeqCst);
            }
        }
    }

    /// Keeps what is pending in memory bounded.
    pub(super) fn publish_if_large(&mut self) -> Result {
        let pending = self.file.live.lock().pending.len();
        // A chunk takes less than a block of the log and the tree together.
        let has_room = || self.accounts().has_room_anywhere_for(2 * pending as u64);
        if pending < MAX_PENDING_CHUNKS_IF_FULL || (pending < MAX_PENDING_CHUNKS && has_room()) {
            return Ok(());
        }
        self.flush_and_publish()
    }

    /// Why writes have been lost since the last call, if any have.
    pub fn take_loss(&mut self) -> Option<Error> {
        self.progress.lost.take()
    }

    /// Flushes and publishes, but leaves any loss of writes for the file's own sync to report.
    pub(crate) fn publish_quietly(&mut self) -> Result {
        self.flush_and_publish()
            .or_else(|error| if self.is_published() { Ok(()) } else { Err(error) })
    }

    /// The same, but fails if writes have been lost that no sync has reported.
    pub(crate) fn publish_whole(&mut self) -> Result {
        self.flush_and_publish()?;
        self.progress.lost.map_or(Ok(()), Err)
    }

    /// Returns the branches that have durably all that was written to them, but for what is in doubt.
    pub(super) fn sync_members(
        &mut self,
        body: &Body,
        unpublished: &Unpublished,
    ) -> Result<BranchSet> {
        let branches = self.branches();
        let written = unpublished.branches() & branches.intact_since(unpublished.since);
        let flushed = branches.flushed_after(written, unpublished.until);
        let flushed = flushed - self.doubts(body, unpublished).branches();
        let (Unpublished { pieces, stages, .. }, linked, body) =
            (*unpublished, self.progress.linked, body.id);
        // Syncing a directory commits the lower journal whoever has used it. A large piece has its
        // blocks by now, and shares that commit if it comes second. A small one gets them in its sync.
        let is_large = self.file.content().size >= LARGE_FILE;
        let sync = move |id, on: &IoContext| {
            let piece = || -> Result {
                if pieces.contains(id) {
                    on.sync_remains(BranchFile::Piece(body))?;
                }
                Ok(())
            };
            if !is_large {
                piece()?;
            }
            if (pieces - linked).contains(id) {
                on.sync_shelf_of(body)?;
            }
            if is_large {
                piece()?;
            }
            let mut used =
                Half::BOTH.into_iter().zip(stages).filter(|(_, users)| users.contains(id));
            used.try_for_each(|(half, _)| on.sync_remains(BranchFile::Stage(half)))
        };
        let synced = branches.sync_each(written - flushed, Timeout::Normal, sync)?;
        let durable = (synced | flushed) & branches.intact_since(unpublished.since);
        self.progress.linked = linked | (pieces & durable);
        Ok(durable)
    }

    /// Goes back to what the catalog has. Its blocks are untouched, as they would be after a crash.
    pub(super) fn abandon_changes(&mut self) {
        self.loosen(0..crate::format::items::MAX_ROWS);
        self.progress.uncopied = None;
        self.file.looks_changed.store(true, Relaxed);
        let mut guard = self.file.live.lock();
        let live = &mut *guard;
        live.pending = Default::default();
        (live.content.size, live.content.blocks, live.content.cutting) = self.progress.published;
        drop(guard);
        if let Some(unpublished) = self.progress.unpublished.take() {
            self.report_loss(unpublished);
        }
    }

    /// Changes the cells of a file that is published, with nothing to flush or clean up.
    pub(super) fn publish_cells(&mut self, update: &mut Update) -> Result {
        self.catalog().limit_memory()?;
        self.apply(update, Effect::CellsOnly)
            .and_then(|_| self.publish_pending(false))
            .inspect_err(|_| self.file.live.lock().pending = Default::default())?;
        self.file.files.note_published(self.progress.published_in);
        Ok(())
    }

    /// Puts the pending chunks and the content into the catalog, all at once.
    pub(super) fn publish_pending(&mut self, has_new_holes: bool) -> Result {
        let (file, mut transaction) = (self.file, self.catalog().begin());
        // Without an intent, nothing would clear the pieces after a crash.
        debug_invariant!(self.unsynced_branches().is_empty() || file.has_intent());
        file.drop_outdated_places(&mut transaction)?;
        self.restate_intent(&mut transaction)?;
        let live = file.live.lock();
        let content = Content { shown_on: file.shown_on.get(), ..live.content };
        transaction.set_content(file.id, content.body.as_ref(), &content)?;
        if let Some(body) = &content.body {
            for (&chunk, pending) in live.pending.iter() {
                transaction.set_chunk((file.id, body, chunk), &pending.before, &pending.after)?;
            }
        }
        drop(live);
        let version = transaction.apply()?;
        self.note_intent_stored(version);
        file.live.lock().pending = Default::default();
        if has_new_holes {
            file.raise_barrier(version);
        }
        self.progress.published = (content.size, content.blocks, content.cutting);
        (self.progress.published_in, self.progress.unpublished) = (version, None);
        Ok(())
    }
}
