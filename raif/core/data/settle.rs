// SPDX-License-Identifier: GPL-2.0

//! Settles a file: first its blocks become durable, and only then does the catalog point to them.

use super::edit::Unsettled;
use super::losses::Losses;
use super::rows::{chunk_key, PendingChunk, Rows};
use super::Editor;
use crate::branch::{IoContext, Tick, Timeout};
use crate::error::{Error, Result};
use crate::format::chunk::{self, Cell, Place};
use crate::format::items::{encode_field, Misplaced};
use crate::format::key::Table;
use crate::format::paths::{BranchFile, Half};
use crate::format::record::{Body, Content, NodeId};
use crate::layout::{Member, MemberSet};
use crate::set::BranchSet;
use crate::store::Batch;
use crate::sys::{self, Severity, Vec};
use core::sync::atomic::Ordering::Relaxed;

/// A file settles by itself when this many of its chunks are pending.
const MAX_PENDING_CHUNKS: usize = 512;
/// A block whose place stays bad is tried in this many others.
const DETOURS: usize = 4;

impl Unsettled {
    fn branches(&self) -> BranchSet {
        let [even, odd] = self.stages;
        self.pieces | even | odd
    }
}

impl Editor<'_> {
    /// The branches that settling would have to sync.
    pub fn unsynced_branches(&self) -> BranchSet {
        self.progress.unsettled.map_or(BranchSet::EMPTY, |unsettled| unsettled.branches())
    }

    /// Whether the catalog has all that was written.
    pub fn is_settled(&self) -> bool {
        self.progress.unsettled.is_none()
    }

    /// Whether the catalog lacks a change that began before `moment`.
    pub fn has_unsettled_before(&self, moment: Tick) -> bool {
        self.progress.unsettled.is_some_and(|unsettled| unsettled.since < moment)
    }

    /// Whether the catalog lacks new bytes, and not just new places of old ones.
    pub fn has_unsettled_bytes(&self) -> bool {
        self.progress.unsettled.is_some_and(|unsettled| unsettled.has_new_bytes)
    }

    /// Makes the file's changes ready to be committed. A row that too many members have lost goes
    /// back to how it last settled, and so does the whole file if they have lost all. After
    /// `NoMemory` it can be tried again.
    pub fn settle(&mut self) -> Result {
        let Some(unsettled) = self.progress.unsettled else { return Ok(()) };
        let Some(body) = self.file.content().body else {
            return self.publish(unsettled.has_new_holes);
        };
        let (mut unsettled, mut synced) = (unsettled, self.sync_members(&body, &unsettled)?);
        for _ in 0..DETOURS {
            if !self.stage_stuck_blocks(&body, synced)? {
                break;
            }
            unsettled = self.progress.unsettled.unwrap_or(unsettled);
            synced = self.sync_members(&body, &unsettled)?;
        }
        let blocks = self.find_lost_blocks(&body, self.doubts(&body, &unsettled), synced)?;
        // A branch that has left meanwhile has taken along what it knew of its losses.
        let synced = synced & self.volume.branches.intact_since(unsettled.since);
        let losses =
            Losses { members: body.layout.members_on(unsettled.branches() - synced), blocks };
        let has_lost_some = !losses.members.is_empty() || !losses.blocks.is_empty();
        if !has_lost_some || self.record_losses(&body.layout, &losses) {
            return self.publish(unsettled.has_new_holes);
        }
        if !losses.members.is_empty() {
            self.abandon_changes();
            self.log_loss("too many of its branches failed");
        } else if !unsettled.has_new_holes && self.publish(false).is_ok() {
            // Not so a truncation or a hole, which is made wholly or not at all.
            self.report_loss(unsettled);
            self.log_loss("some blocks met bad sectors, and keep what was last synced");
        } else {
            self.abandon_changes();
            self.log_loss("some blocks met bad sectors");
        }
        Err(Error::Io)
    }

    fn log_loss(&self, cause: &str) {
        let path = self.volume.describe(self.file.id);
        sys::log(Severity::Error, format_args!("lost unsynced writes to {path}: {cause}"));
    }

    /// Has the next sync fail, if what is `lost` was more than new places for old bytes.
    fn report_loss(&mut self, lost: Unsettled) {
        self.progress.uncopied = None;
        if lost.has_new_bytes {
            self.progress.lost = Some(Error::Io);
            if !self.file.is_shadow.load(Relaxed) {
                self.volume.note_lost_writes();
            }
        }
    }

    /// Keeps what is pending in memory bounded.
    pub(super) fn settle_if_large(&mut self) -> Result {
        if self.file.live.lock().pending.len() < MAX_PENDING_CHUNKS {
            return Ok(());
        }
        self.settle()
    }

    /// Why writes have been lost since the last call, if any have.
    pub fn take_loss(&mut self) -> Option<Error> {
        self.progress.lost.take()
    }

    /// Settles, and leaves any loss of writes for the file's own sync to report.
    pub fn settle_quietly(&mut self) -> Result {
        self.settle().or_else(|error| if self.is_settled() { Ok(()) } else { Err(error) })
    }

    /// Settles, and fails if writes have been lost that no sync has reported.
    pub fn settle_whole(&mut self) -> Result {
        self.settle()?;
        self.progress.lost.map_or(Ok(()), Err)
    }

    /// Returns the branches that have durably all that was written to them, but for what is in doubt.
    pub(super) fn sync_members(&mut self, body: &Body, unsettled: &Unsettled) -> Result<BranchSet> {
        let branches = &self.volume.branches;
        let written = unsettled.branches() & branches.intact_since(unsettled.since);
        let flushed = branches.flushed_after(written, unsettled.until);
        let flushed = flushed - self.doubts(body, unsettled).branches();
        let (Unsettled { pieces, stages, .. }, linked, body) =
            (*unsettled, self.progress.linked, body.id);
        let sync = move |id, on: &IoContext| {
            if pieces.contains(id) {
                on.sync_remains(BranchFile::Piece(body))?;
            }
            if (pieces - linked).contains(id) {
                on.sync_shelf_of(body)?;
            }
            let mut used =
                Half::BOTH.into_iter().zip(stages).filter(|(_, users)| users.contains(id));
            used.try_for_each(|(half, _)| on.sync_remains(BranchFile::Stage(half)))
        };
        let synced = branches.sync_each(written - flushed, Timeout::Normal, sync)?;
        let durable = (synced | flushed) & branches.intact_since(unsettled.since);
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
        if let Some(unsettled) = self.progress.unsettled.take() {
            self.report_loss(unsettled);
        }
    }

    /// Changes the cells of a settled file in a way that writes no piece, so that there is nothing
    /// to sync or tidy.
    pub(super) fn publish_rows(&mut self, rows: &Rows) -> Result {
        self.volume.store.limit_memory()?;
        let saved = self.file.save_rows(&self.volume.store, rows, |_| {});
        saved
            .and_then(|()| self.publish(false))
            .inspect_err(|_| self.file.live.lock().pending = Default::default())?;
        self.volume.note_published(self.progress.published_in);
        Ok(())
    }

    /// Puts the pending chunks and the content into the catalog, all at once.
    pub(super) fn publish(&mut self, has_new_holes: bool) -> Result {
        let mut batch = Batch::new();
        let mut missing = BranchSet::EMPTY;
        let live = self.file.live.lock();
        let content = Content { shown_on: self.file.shown_on.get(), ..live.content };
        batch.put(self.file.id.content_key(), content.encode()?)?;
        if let Some(body) = &content.body {
            for (&chunk, pending) in live.pending.iter() {
                missing = missing | pending.publish(self.file.id, body, chunk, &mut batch)?;
            }
        }
        drop(live);
        let version = self.volume.store.apply(batch)?;
        self.file.live.lock().pending = Default::default();
        if has_new_holes {
            self.file.raise_barrier(version);
        }
        self.progress.published = (content.size, content.blocks, content.cutting);
        (self.progress.published_in, self.progress.unsettled) = (version, None);
        self.volume.note_misses(missing);
        Ok(())
    }
}

/// The members that have blocks of a chunk out of place.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct OutOfPlace {
    pub(super) missed: MemberSet,
    staged: [MemberSet; 2],
}

impl OutOfPlace {
    pub(super) fn of(cells: &[Cell], width: usize) -> Self {
        let mut found = Self::default();
        for (index, cell) in cells.iter().enumerate() {
            match cell.place {
                Place::Missed => found.missed.insert(Member(index % width)),
                Place::Staged(half, _) => {
                    half.pick(&mut found.staged).insert(Member(index % width))
                }
                Place::Piece | Place::Reserved => {}
            }
        }
        found
    }

    pub(super) fn staged_in(&self, member: Member) -> [bool; 2] {
        self.staged.map(|members| members.contains(member))
    }
}

impl PendingChunk {
    /// Adds the chunk and its entries in the branches' queues to `batch`, and returns the branches
    /// that have missed blocks of it.
    fn publish(
        &self,
        file: NodeId,
        body: &Body,
        chunk: u64,
        batch: &mut Batch,
    ) -> Result<BranchSet> {
        batch.set(chunk_key(body, chunk), chunk::encode(&self.after)?)?;
        let layout = &body.layout;
        let [before, after] =
            [&self.before, &self.after].map(|cells| OutOfPlace::of(cells, layout.width()));
        let entry = |listed: bool, staged_in| -> Result<Option<Vec<u8>>> {
            listed.then(|| encode_field(Misplaced { file, staged_in })).transpose()
        };
        for member in layout.members().filter(|_| before != after) {
            let key = |table: Table| table.key(body.id.0, chunk).on(layout.branch(member));
            let (is_missed, staged_in) = (after.missed.contains(member), after.staged_in(member));
            if is_missed != before.missed.contains(member) {
                batch.set(key(Table::Missed), entry(is_missed, [false; 2])?)?;
            }
            if staged_in != before.staged_in(member) {
                batch.set(key(Table::Staged), entry(staged_in != [false; 2], staged_in)?)?;
            }
        }
        Ok(layout.branches_of(after.missed))
    }
}
