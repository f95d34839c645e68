// SPDX-License-Identifier: GPL-2.0

//! The editor, through which every change to a file's content goes.

use super::backlog::Backlog;
use super::band::Band;
use super::transfer::Written;
use super::File;
use crate::branch::{Requests, Tick};
use crate::error::{Error, Result};
use crate::format::chunk::Place;
use crate::format::record::{Body, Content};
use crate::layout::{MemberSet, BLOCK_BYTES};
use crate::set::BranchSet;
use crate::store::Version;
use crate::sys::Guard;
use crate::volume::Volume;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// What a file has written but not synced.
#[derive(Clone, Copy, Default)]
pub(super) struct Unsettled {
    /// Before the first write.
    pub(super) since: Tick,
    /// After the last.
    pub(super) until: Tick,
    /// The branches whose piece was written.
    pub(super) pieces: BranchSet,
    /// Those whose stage files were.
    pub(super) stages: [BranchSet; 2],
    /// The file's bytes changed, and not just their places.
    pub(super) has_new_bytes: bool,
    /// Blocks became holes.
    pub(super) has_new_holes: bool,
}

/// How far a file's changes have come.
pub(super) struct Progress {
    /// The size, blocks and `cutting` of the content in the catalog.
    pub(super) published: (u64, u64, bool),
    /// The catalog's version when the file last settled.
    pub(super) published_in: Version,
    pub(super) unsettled: Option<Unsettled>,
    /// The branches on which the piece's name is known to be durable.
    pub(super) linked: BranchSet,
    /// The rows in which the pieces may hold bytes that the chunks do not know of.
    pub(super) loose: Range<u64>,
    /// Writes were lost, and no sync has said so yet.
    pub(super) lost: Option<Error>,
    /// The branches whose piece has been written since the file was last tidied.
    pub(super) touched: BranchSet,
    /// While the file moves to another layout, the blocks that have yet to be copied. Losing this
    /// calls the move off.
    pub(super) uncopied: Option<Backlog>,
}

impl Progress {
    pub(super) fn new(content: &Content, version: Version) -> Self {
        Self {
            published: (content.size, content.blocks, content.cutting),
            published_in: version,
            unsettled: None,
            linked: BranchSet::EMPTY,
            loose: 0..0,
            lost: None,
            touched: BranchSet::EMPTY,
            uncopied: None,
        }
    }
}

/// The right to change a file.
pub struct Editor<'a> {
    pub(super) volume: &'a Volume,
    pub(super) file: &'a File,
    pub(super) progress: Guard<'a, Progress>,
}

impl File {
    /// Waits for the right to change the file.
    pub fn edit<'a>(&'a self, volume: &'a Volume) -> Editor<'a> {
        Editor { volume, file: self, progress: self.progress.lock() }
    }

    /// Takes the right to change the file, if no one has it.
    pub fn try_edit<'a>(&'a self, volume: &'a Volume) -> Option<Editor<'a>> {
        Some(Editor { volume, file: self, progress: self.progress.try_lock()? })
    }
}

impl Editor<'_> {
    /// Comes before any change: the file will be settled, and then tidied.
    pub(super) fn begin_change(&mut self) -> Result<&mut Unsettled> {
        if self.progress.unsettled.is_none() {
            self.volume.mark_untidy(self.file)?;
        }
        let since = || Unsettled { since: self.volume.branches.tick(), ..Unsettled::default() };
        Ok(self.progress.unsettled.get_or_insert_with(since))
    }

    /// The same for a change that programs can see.
    pub(super) fn begin_visible_change(&mut self) -> Result<&mut Unsettled> {
        self.file.looks_changed.store(true, Relaxed);
        self.begin_change()
    }

    /// The body to write to, which is chosen now if the file has none.
    pub fn body_for_writing(&mut self) -> Result<Body> {
        self.finish_cutting()?;
        match self.file.content().body {
            Some(body) if !body.placeholder => Ok(body),
            _ => {
                let body = self.volume.choose_body(self.file)?;
                self.replace_body(Some(body), None)?;
                self.file.content().body.ok_or(Error::Invalid)
            }
        }
    }

    /// Gives the file another body, which has no blocks, and frees the old one.
    pub(super) fn replace_body(&mut self, body: Option<Body>, size: Option<u64>) -> Result {
        self.volume.mark_untidy(self.file)?;
        self.file.looks_changed.store(true, Relaxed);
        let old = self.file.content();
        let size = size.unwrap_or(old.size);
        let mut content =
            Content { size, body, shown_on: self.file.shown_on.get(), ..Content::default() };
        let version = self.volume.publish_body(self.file.id, &mut content, old.body)?;
        let lost = self.progress.lost;
        *self.progress = Progress { lost, ..Progress::new(&content, version) };
        let mut live = self.file.live.lock();
        (live.content, live.pending) = (content, Default::default());
        // No crash can bring back blocks of a new body, and one that forgets it sweeps its pieces.
        live.barrier = Version::default();
        drop(live);
        if size > 0 {
            self.loosen_end();
        }
        Ok(())
    }

    /// Waits until holes may be written.
    pub(super) fn pass_barrier(&self) -> Result {
        let barrier = self.file.live.lock().barrier;
        self.volume.store.commit_up_to(barrier)
    }

    /// Notes that the pieces may hold stray bytes in `rows`.
    pub(super) fn loosen(&mut self, rows: Range<u64>) {
        let loose = &mut self.progress.loose;
        *loose = if loose.is_empty() {
            rows
        } else {
            loose.start.min(rows.start)..loose.end.max(rows.end)
        };
    }

    /// Notes that the pieces may not have the right length.
    pub(super) fn loosen_end(&mut self) {
        let content = self.file.content();
        if content.body.is_some_and(|body| body.layout.is_plain()) {
            let last = content.size / BLOCK_BYTES;
            self.loosen(last..last + 1);
        }
    }

    /// Notes that a piece which had gone missing may be made anew.
    pub(super) fn expect_new_pieces(&mut self) {
        self.progress.linked = BranchSet::EMPTY;
        self.loosen_end();
    }

    /// Writes a band's chosen blocks to `members`, and notes what must be synced. Returns the members
    /// that took theirs, and the first error of any other.
    pub(super) fn send_to(
        &mut self,
        band: &mut Band,
        members: MemberSet,
        size: u64,
    ) -> Result<(MemberSet, Option<Error>)> {
        let jobs = band.start_sending(&self.volume.branches, members, size)?;
        self.finish_sending(band, jobs)
    }

    pub(super) fn finish_sending(
        &mut self,
        band: &Band,
        jobs: Requests<Written>,
    ) -> Result<(MemberSet, Option<Error>)> {
        let layout = *band.layout();
        let sent = band.finish_sending(&self.volume.branches, jobs);
        self.progress.touched = self.progress.touched | layout.branches_of(band.chosen());
        let taken = sent.as_ref().map_or(MemberSet::EMPTY, |sent| sent.0);
        if taken != band.chosen() {
            self.loosen(band.rows.range.clone());
        }
        let (volume, file, unsettled) = (self.volume, self.file, self.begin_change()?);
        unsettled.until = volume.branches.tick();
        for member in taken.iter() {
            let (branch, mut in_piece) = (layout.branch(member), 0);
            for (offset, _) in
                band.states.iter().enumerate().filter(|(_, state)| state.chosen.contains(member))
            {
                match band.rows.cell(offset, member)?.place {
                    Place::Staged(half, _) => half.pick(&mut unsettled.stages).insert(branch),
                    _ => in_piece += 1,
                }
            }
            if in_piece > 0 {
                unsettled.pieces.insert(branch);
                volume.ledger.spend(branch, in_piece);
                volume.count_pieces(file, &band.rows.body, BranchSet::of(branch));
            }
        }
        sent
    }
}
