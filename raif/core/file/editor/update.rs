// SPDX-License-Identifier: GPL-2.0

//! The one way in which the cells of a body change, and its blocks are written.
//!
//! Writing, punching, truncating, reserving, repairing, destaging, resyncing and moving all load some
//! rows as an [`Update`], change its cells, choose the blocks to write, and apply it. That places the
//! blocks, sends them, takes back what a member refused, and shows the result to readers.

use super::Editor;
use crate::branch::Requests;
use crate::error::{Error, Result};
use crate::file::state::Live;
use crate::format::chunk::{Cell, Place};
use crate::format::record::Body;
use crate::invariant::{invariant, InBounds};
use crate::layout::{Member, MemberSet};
use crate::set::BranchSet;
use crate::stripe::{Rows, StripeBatch, Written};
use crate::sys::Vec;
use core::ops::Range;

/// What an update does to its blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// They get new bytes, and the file this size. A member that refuses one has missed it.
    NewBytes { size: u64 },
    /// Some become holes, and their parities get new bytes.
    NewHoles,
    /// They keep their bytes, which go where their cells now say. One that a member refuses stays
    /// where it was.
    Copies,
    /// None is written. Only their cells change.
    CellsOnly,
}

impl Effect {
    fn has_new_bytes(self) -> bool {
        matches!(self, Self::NewBytes { .. } | Self::NewHoles)
    }
}

/// Some rows that are being changed.
pub(super) struct Update {
    pub(super) batch: StripeBatch,
    /// The cells as readers see them.
    before: Rows,
}

impl Update {
    /// For a batch whose cells have not changed yet.
    pub(super) fn of(batch: StripeBatch) -> Result<Self> {
        let Rows { body, range, cells } = &batch.rows;
        let before = Rows { body: *body, range: range.clone(), cells: Vec::from_slice(cells)? };
        Ok(Self { batch, before })
    }

    /// Calls `visit` with the cells before and after of each block chosen on `member`.
    fn each_chosen(
        &mut self,
        member: Member,
        mut visit: impl FnMut(Cell, &mut Cell) -> Result,
    ) -> Result {
        let (StripeBatch { rows, states, .. }, width) =
            (&mut self.batch, self.before.body.layout.width());
        for (offset, _) in states.iter().enumerate().filter(|it| it.1.chosen.contains(member)) {
            let index = offset * width + member.0;
            visit(*self.before.cells.at(index)?, rows.cells.at_mut(index)?)?;
        }
        Ok(())
    }

    /// Says whether every row can still be read that one of `refusers` was to get a block of.
    fn survives(&self, refusers: MemberSet) -> Result<bool> {
        let (rows, layout) = (&self.batch.rows, self.batch.layout());
        for (offset, state) in self.batch.states.iter().enumerate() {
            if !(state.chosen & refusers).is_empty()
                && !layout.survives(rows.number(offset), rows.members(offset, Cell::is_missed)?)
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Editor<'_> {
    pub(super) fn begin_update(&self, body: &Body, rows: Range<u64>) -> Result<Update> {
        Update::of(self.file.load_batch(body, rows)?)
    }

    /// Carries out an update, and returns the members that have taken their blocks. If it fails,
    /// readers see the file as it was. `Damaged` means that a lower file was at fault, which is
    /// avoided from then on.
    pub(super) fn apply(&mut self, update: &mut Update, effect: Effect) -> Result<MemberSet> {
        if effect == Effect::CellsOnly {
            return self.save(update, effect).map(|()| MemberSet::EMPTY);
        }
        let requests = self.start(update, effect)?;
        self.finish(update, effect, requests)
    }

    /// The first half of that, for a caller with other rows to read meanwhile.
    pub(super) fn start(
        &mut self,
        update: &mut Update,
        effect: Effect,
    ) -> Result<Requests<Written>> {
        let (mut members, rows) = (update.batch.chosen(), update.before.range.clone());
        self.progress.transfer.take_if(|transfer| transfer.uncopied.add(rows).is_err());
        if effect.has_new_bytes() {
            let unpublished = self.begin_visible_change()?;
            unpublished.has_new_bytes = true;
            unpublished.has_new_holes |= effect == Effect::NewHoles;
            members = self.place(update)?;
        } else {
            self.begin_change()?;
        }
        for member in members.iter() {
            update.each_chosen(member, |before, after| {
                if effect.has_new_bytes() {
                    // The rule that closes the write hole.
                    invariant!(before.is_hole() || after.is_staged());
                } else {
                    // A block that could not be had when it got its cell gets its checksum now.
                    let was_unknown = before.is_missed() && before.is_unchecked();
                    invariant!(was_unknown || after.at(before.place) == before);
                }
                Ok(())
            })?;
        }
        update.batch.start_sending(self.branches(), members, self.size_after(effect))
    }

    /// The second half.
    pub(super) fn finish(
        &mut self,
        update: &mut Update,
        effect: Effect,
        requests: Requests<Written>,
    ) -> Result<MemberSet> {
        let (layout, chosen) = (*update.batch.layout(), update.batch.chosen());
        let sent = update.batch.finish_sending(self.branches(), requests);
        let taken = sent.map_or(MemberSet::EMPTY, |(taken, _)| taken);
        self.progress.touched = self.progress.touched | layout.branches_of(chosen);
        let saved = self.note_unsynced(update, taken).and(sent).and_then(|(_, error)| {
            self.take_back(update, effect, chosen - taken, error)?;
            self.save(update, effect)
        });
        if saved.is_err() || taken != chosen || effect == Effect::NewHoles {
            self.loosen(update.before.range.clone());
        }
        saved.map(|()| taken)
    }

    /// Gives each chosen block its place: the piece if it was a hole, else the stage.
    /// Returns the members that have places: those that are online and have a stage.
    fn place(&mut self, update: &mut Update) -> Result<MemberSet> {
        let (layout, branches) = (*update.batch.layout(), self.branches());
        let (mut placed, mut fills_holes) =
            (update.batch.chosen() & layout.members_on(branches.serving()), false);
        let defers_pieces = self.file.defers_pieces(&update.before.body);
        let is_staged = |before: Cell| defers_pieces || !before.is_hole();
        for member in placed.iter() {
            let mut staged = 0;
            update.each_chosen(member, |before, _| {
                (staged, fills_holes) =
                    (staged + u32::from(is_staged(before)), fills_holes | before.is_hole());
                Ok(())
            })?;
            if staged == 0 {
                continue;
            }
            let Ok((half, mut next)) = branches.take_stage_blocks(layout.branch(member), staged)
            else {
                placed.remove(member);
                continue;
            };
            self.has_staged = true;
            update.each_chosen(member, |before, after| {
                if is_staged(before) {
                    (after.place, next) = (Place::Staged(half, next), next + 1);
                }
                Ok(())
            })?;
        }
        if fills_holes {
            self.prepare_to_fill(update.before.range.clone())?;
        }
        Ok(placed)
    }

    /// Notes what must be flushed, and charges the pieces for it.
    fn note_unsynced(&mut self, update: &mut Update, taken: MemberSet) -> Result {
        let (file, accounts, body) = (self.file, self.accounts(), update.before.body);
        let now = self.branches().tick();
        let unpublished = self.begin_change()?;
        unpublished.until = now;
        for member in taken.iter() {
            let (branch, mut in_piece) = (body.layout.branch(member), 0);
            update.each_chosen(member, |_, after| {
                match after.place {
                    Place::Staged(half, _) => half.pick(&mut unpublished.stages).insert(branch),
                    _ => in_piece += 1,
                }
                Ok(())
            })?;
            if in_piece > 0 {
                unpublished.pieces.insert(branch);
                accounts.spend(branch, in_piece);
                file.count_pieces(&body, BranchSet::of(branch));
            }
        }
        Ok(())
    }

    /// Takes back the blocks of `refusers`. Fails if new bytes would then be unreadable.
    fn take_back(
        &self,
        update: &mut Update,
        effect: Effect,
        refusers: MemberSet,
        cause: Option<Error>,
    ) -> Result {
        for member in refusers.iter() {
            update.each_chosen(member, |before, after| {
                *after = if effect.has_new_bytes() { after.at(Place::Missed) } else { before };
                Ok(())
            })?;
        }
        if refusers.is_empty() || !effect.has_new_bytes() {
            return Ok(());
        }
        self.members().note_misses(update.batch.layout().branches_of(refusers));
        let cause = cause.filter(|error| matches!(error, Error::NoSpace | Error::Damaged));
        update.survives(refusers)?.then_some(()).ok_or(cause.unwrap_or(Error::Io))
    }

    fn size_after(&self, effect: Effect) -> u64 {
        match effect {
            Effect::NewBytes { size } => size,
            _ => self.file.content().size,
        }
    }

    fn save(&self, Update { batch, before }: &Update, effect: Effect) -> Result {
        let (size, (had, has)) = (self.size_after(effect), batch.rows.allocation_change(before)?);
        let width = batch.layout().width().max(1);
        let is_chosen: &dyn Fn(usize) -> bool = &|index| {
            batch
                .states
                .get(index / width)
                .is_some_and(|it| it.chosen.contains(Member(index % width)))
        };
        let outdates_places = effect.has_new_bytes() && self.members().membership.tracks_disks();
        self.file.save_rows(
            &batch.rows,
            outdates_places.then_some(is_chosen),
            |Live { content, unheld_rows, .. }| {
                if effect.has_new_bytes() {
                    *unheld_rows = unheld_rows.saturating_sub(batch.rows.count() as u64);
                }
                content.size = size;
                content.blocks = (content.blocks + has).saturating_sub(had);
            },
        )
    }
}
