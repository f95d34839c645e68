// SPDX-License-Identifier: GPL-2.0

//! Keeps track of where disks still have a file's blocks, for when no member can supply them.

use super::state::Live;
use super::FileRef;
use crate::branch::FormerDisk;
use crate::catalog::Transaction;
use crate::error::Result;
use crate::format::chunk::{rows_per_chunk, Cell, Checksum, Place};
use crate::format::former::FormerPlace;
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::format::watermark::Watermark;
use crate::invariant::InBounds;
use crate::layout::Member;
use crate::members::Redundancy;
use crate::set::{BranchId, BranchSet};
use crate::stripe::{Rows, StripeBatch};
use crate::sys::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// A disk that blocks are about to be looked for on no longer.
#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub(super) member: Member,
    pub(super) mark: u64,
    /// It takes no more writes, so its stage stays as it is.
    pub(super) is_retired: bool,
    /// The cells of the rows before this one describe a later disk.
    first_row: u64,
}

impl Holder {
    /// Where it has its block of the row at `offset`, if that can be relied on later.
    pub(super) fn place_in(self, rows: &Rows, offset: usize) -> Result<Option<FormerPlace>> {
        let (cell, row) = (rows.cell(offset, self.member)?, rows.number(offset));
        let (file, at) = match cell.place {
            _ if !cell.is_stored() || row < self.first_row => return Ok(None),
            Place::Staged(..) if !self.is_retired && !is_nh(cell) => return Ok(None),
            Place::Staged(half, number) => (BranchFile::Stage(half), number.into()),
            _ => (BranchFile::Piece(rows.body.id), row),
        };
        Ok(Some(FormerPlace { row, member: self.member, mark: self.mark, file, at }))
    }

    /// Adds to `places` those of its blocks that their checksums alone would not find. While it is
    /// being replaced, it adds all that have no redundancy, which tells what a cancel would lose.
    fn add_places(self, rows: &Rows, places: &mut Vec<FormerPlace>) -> Result {
        let takes_all = !self.is_retired && rows.body.layout.tolerance() == 0;
        for offset in 0..rows.count() {
            let cell = rows.cell(offset, self.member)?;
            let is_wanted = takes_all || cell.is_staged() || !is_nh(cell);
            let place = self.place_in(rows, offset)?.filter(|_| is_wanted);
            place.map_or(Ok(()), |place| places.push(place))?;
        }
        Ok(())
    }
}

fn is_nh(cell: Cell) -> bool {
    cell.checksum() == Some(Checksum::Nh)
}

impl FileRef<'_> {
    /// The disk that has what the cells say of `member`, if it is tracked.
    pub(super) fn holder(&self, body: &Body, member: Member) -> Result<Option<Holder>> {
        let (members, branch) = (&self.files.members, body.layout.branch(member));
        let Some(mark) = members.mark_of(branch) else { return Ok(None) };
        let is_retired = members.branches.blank.get().contains(branch);
        let watermark = is_retired.then(|| self.files.catalog.watermark(branch)).transpose()?;
        let first_row = watermark.map_or(0, |it| it.farthest.rows_of(self.id));
        Ok(Some(Holder { member, mark, is_retired, first_row }))
    }

    /// The blank members that are at hand, and whose watermark has passed `rows`.
    pub(super) fn blank_takers(&self, body: &Body, rows: &Range<u64>) -> Result<BranchSet> {
        let branches = &self.files.members.branches;
        let mut takers = branches.blank.get() & branches.online() & body.layout.branches();
        for branch in takers.iter() {
            let reached = self.files.catalog.watermark(branch)?.reached.rows_of(self.id);
            // A shadow's body may go to a file that the watermark has not come to.
            if reached < rows.end || self.is_shadow.load(Relaxed) {
                takers.remove(branch);
            }
        }
        Ok(takers)
    }

    /// A batch that knows where else its blocks may be. The caller has the editor.
    pub(super) fn load_batch(&self, body: &Body, rows: Range<u64>) -> Result<StripeBatch> {
        let mut batch = StripeBatch::new(self.load_rows(body, rows)?)?;
        if self.files.members.may_have_former_disks() {
            self.add_former(&mut batch)?;
        }
        if !self.files.members.branches.blank.get().is_empty() {
            self.add_blank(&mut batch)?;
        }
        Ok(batch)
    }

    #[inline(never)]
    fn add_former(&self, StripeBatch { rows, former, .. }: &mut StripeBatch) -> Result {
        let (members, body) = (&self.files.members, &rows.body);
        former.disks = members.former_disks()?;
        if former.disks.is_empty() {
            return Ok(());
        }
        former.places = self.former_places(body, &rows.range)?;
        // The handover has not come to these yet.
        let blank = body.layout.members_on(members.branches.blank.get());
        blank.iter().try_for_each(|member| match self.holder(body, member)? {
            Some(holder) => holder.add_places(rows, &mut former.places),
            None => Ok(()),
        })
    }

    /// A new disk is not in service while it is blank, but has what was rebuilt below its watermark.
    #[inline(never)]
    fn add_blank(&self, StripeBatch { rows, former, .. }: &mut StripeBatch) -> Result {
        let (branches, layout) = (&self.files.members.branches, rows.body.layout);
        for member in layout.members_on(branches.blank.get() & branches.readable()).iter() {
            let Watermark { disk, reached, .. } =
                self.files.catalog.watermark(layout.branch(member))?;
            let holder = Holder { member, mark: disk, is_retired: true, first_row: 0 };
            let below = rows.range.start..rows.range.end.min(reached.rows_of(self.id));
            if !below.is_empty() {
                former.disks.push(FormerDisk::of_branch(layout.branch(member), disk))?;
            }
            for (offset, _) in below.enumerate() {
                holder.place_in(rows, offset)?.map_or(Ok(()), |place| former.places.push(place))?;
            }
        }
        Ok(())
    }

    /// Notes where the disk of `member` has its blocks of `rows`, which are published.
    pub(super) fn note_former_places(&self, rows: &Rows, member: Member) -> Result {
        let Some(holder) = self.holder(&rows.body, member)? else { return Ok(()) };
        let mut places = Vec::new();
        holder.add_places(rows, &mut places)?;
        if places.is_empty() {
            return Ok(());
        }
        let is_superseded = |old: &FormerPlace| {
            let cell = rows.cell((old.row - rows.range.start) as usize, member);
            (old.member, old.mark) == (member, holder.mark)
                && old.row >= holder.first_row
                && cell.is_ok_and(Cell::is_stored)
        };
        let catalog = &self.files.catalog;
        catalog.limit_memory()?;
        catalog.change_former_places(rows.body.id, &rows.range, &is_superseded, &places)
    }

    /// Comes before the blocks of `member` in `rows` are marked as missed. A retired disk keeps them,
    /// and a branch that a spare steps in for does not.
    pub(super) fn give_up_places(&self, rows: &Rows, member: Member) -> Result {
        let Some(holder) = self.holder(&rows.body, member)? else { return Ok(()) };
        if holder.is_retired {
            return self.note_former_places(rows, member);
        }
        let own = (holder.mark, BranchFile::Piece(rows.body.id));
        let is_freed = |old: &FormerPlace| (old.mark, old.file) == own;
        self.files.catalog.change_former_places(rows.body.id, &rows.range, &is_freed, &[])
    }

    /// Those of some `rows`, but for the blocks that have new bytes which are not published yet.
    fn former_places(&self, body: &Body, rows: &Range<u64>) -> Result<Vec<FormerPlace>> {
        let mut places = self.files.catalog.former_places(body.id, rows)?;
        let live = self.live.lock();
        places.retain(|place| !live.has_outdated(body, place));
        Ok(places)
    }

    /// Has the `transaction` that publishes new bytes drop the former places of the old ones. Until
    /// then a crash or a failed flush brings those back, and they may be nowhere else.
    #[inline(never)]
    pub(super) fn drop_outdated_places(&self, transaction: &mut Transaction<'_>) -> Result {
        let (live, mut rows) = (self.live.lock(), Vec::new());
        let Some(body) = live.content.body else { return Ok(()) };
        let per_chunk = rows_per_chunk(&body.layout);
        for (&chunk, _) in live.pending.iter().filter(|(_, pending)| pending.has_rewritten()) {
            rows.push(chunk * per_chunk..(chunk + 1) * per_chunk)?;
        }
        drop(live);
        let is_outdated = |place: &FormerPlace| self.live.lock().has_outdated(&body, place);
        self.files.catalog.drop_former_places(transaction, body.id, &rows, &is_outdated)
    }

    /// Whether some row cannot do without the disk `gone`, although `keeper` has kept its piece.
    pub(crate) fn needs_disk(&self, gone: BranchId, keeper: BranchId) -> Result<bool> {
        let Some(body) = self.content().body else { return Ok(false) };
        let (layout, members) = (&body.layout, &self.files.members);
        let Some(member) = layout.members_on(BranchSet::of(gone)).iter().next() else {
            return Ok(false);
        };
        let (without, mut from) = (members.availability().without(gone), 0);
        if without.redundancy(layout) < Redundancy::Uncertain {
            return Ok(false);
        }
        // A place in a stage does not last.
        let lasting =
            members.mark_of(keeper).map(|mark| (member, mark, BranchFile::Piece(body.id)));
        while let Some(rows) = self.next_readable_rows(&body, from)? {
            from = rows.range.end;
            let mut is_kept = Vec::new();
            is_kept.resize(rows.count(), false)?;
            for place in self.former_places(&body, &rows.range)?.iter() {
                *is_kept.at_mut((place.row - rows.range.start) as usize)? |=
                    Some((place.member, place.mark, place.file)) == lasting;
            }
            for (offset, _) in is_kept.iter().enumerate().filter(|(_, is_kept)| !**is_kept) {
                let written = layout.branches_of(rows.members(offset, |cell| !cell.is_hole())?);
                let missed = layout.branches_of(rows.members(offset, Cell::is_missed)?);
                let left = without.missed_by(missed).redundancy_of_row(
                    layout,
                    rows.number(offset),
                    written,
                );
                if (written - missed).contains(gone) && left >= Redundancy::Uncertain {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

impl Live {
    fn has_outdated(&self, body: &Body, place: &FormerPlace) -> bool {
        let per_chunk = rows_per_chunk(&body.layout).max(1);
        let index = (place.row % per_chunk) as usize * body.layout.width() + place.member.0;
        self.pending.get(&(place.row / per_chunk)).is_some_and(|chunk| chunk.is_rewritten(index))
    }
}
