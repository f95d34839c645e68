// SPDX-License-Identifier: GPL-2.0

//! Brings the pieces into line with the chunks: staged and missed blocks go into their places, and
//! bytes that no chunk vouches for go away.

use super::band::{whole_chunk_rows, Band};
use super::transfer::Reading;
use super::Editor;
use crate::branch::Attachment;
use crate::error::{Checked, Error, Result};
use crate::format::chunk::{rows_per_chunk, Cell, Place};
use crate::format::items::MAX_ROWS;
use crate::format::paths::BranchFile;
use crate::format::record::{Body, BodyId};
use crate::layout::{Member, MemberSet, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::lower::{LowerFile, Open};
use crate::set::{BranchId, BranchSet};
use crate::sys::{Buffer, Vec};
use core::ops::Range;

/// Which blocks to put into their pieces.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mend {
    /// Those that are in a stage file.
    Staged,
    /// Those that a member missed.
    Missed,
}

/// What came of mending some chunks.
pub struct Mended {
    /// The first chunk that was not looked at.
    pub next_chunk: u64,
    /// The bytes that were written.
    pub bytes: u64,
    /// A branch that is online refused its blocks.
    pub refused: bool,
}

impl Editor<'_> {
    /// Mends a band's worth of chunks from `chunk` on. Gives `NotFound` if `body` is not the file's.
    pub fn mend(&mut self, body: BodyId, chunk: u64, what: Mend) -> Result<Mended> {
        let body =
            self.file.content().body.filter(|current| current.id == body).ok_or(Error::NotFound)?;
        let per_chunk = rows_per_chunk(&body.layout);
        let first =
            chunk.checked_mul(per_chunk).filter(|&row| row < MAX_ROWS).ok_or(Error::NotFound)?;
        let rows = first..first + whole_chunk_rows(&body.layout);

        // A piece's block may be overwritten only once no crash can bring back a cell that wants it.
        if self.progress.unsettled.is_some_and(|unsettled| unsettled.has_new_bytes) {
            self.settle()?;
        }
        self.settle_if_large()?;
        self.volume.store.commit_up_to(self.progress.published_in)?;

        let mut mended = Mended { next_chunk: rows.end / per_chunk, bytes: 0, refused: false };
        let online = body.layout.members_on(self.volume.branches.online());
        let is_meant =
            |cell: Cell| if what == Mend::Staged { cell.is_staged() } else { cell.is_missed() };
        let Some(rows) =
            self.narrow(&body, rows, |cells| super::rows::members_where(cells, is_meant) & online)?
        else {
            return Ok(mended);
        };
        let mut band = Band::new(self.file.load_rows(&self.volume.store, &body, rows.clone())?)?;
        for offset in 0..band.rows.count() {
            let (members, order) =
                (band.rows.members(offset, is_meant)? & online, band.order(offset));
            band.states.at_mut(offset)?.needed =
                members.iter().map(|member| order.column(member)).collect();
        }
        band.gather(&self.volume.branches, Reading::Background, self.volume.balances())?;

        let mut saved = self.file.load_rows(&self.volume.store, &body, rows)?;
        for offset in 0..band.rows.count() {
            let order = band.order(offset);
            for member in (band.rows.members(offset, is_meant)? & online).iter() {
                let cell = band.rows.cell(offset, member)?;
                if band.supplier(offset, order, order.column(member)).is_some() {
                    band.rows.set(offset, member, cell.at(Place::Piece))?;
                    band.states.at_mut(offset)?.chosen.insert(member);
                } else if band.states.at(offset)?.rotten.contains(member) {
                    // The staged copy is worthless, and must not hold its stage file for ever.
                    saved.set(offset, member, cell.at(Place::Missed))?;
                }
            }
        }
        self.begin_change()?;
        if what == Mend::Missed {
            self.expect_new_pieces();
        }
        let (taken, _) = self.send(&mut band)?;
        for (offset, state) in band.states.iter().enumerate() {
            for member in (state.chosen & taken).iter() {
                saved.set(offset, member, band.rows.cell(offset, member)?)?;
                mended.bytes += BLOCK_BYTES;
            }
        }
        mended.refused = taken != band.chosen();
        self.file.save_rows(&self.volume.store, &saved, |_| {})?;
        Ok(mended)
    }

    /// The least range within `rows` that has every row for which `select` gives a member.
    fn narrow(
        &self,
        body: &Body,
        rows: Range<u64>,
        select: impl Fn(&[Cell]) -> MemberSet,
    ) -> Result<Option<Range<u64>>> {
        let rows = self.file.load_rows(&self.volume.store, body, rows)?;
        let mut selected = (0..rows.count())
            .filter(|&offset| rows.row(offset).is_ok_and(|cells| !select(cells).is_empty()));
        let first = selected.next();
        Ok(first.map(|first| {
            rows.number(first)..rows.number(selected.next_back().unwrap_or(first)) + 1
        }))
    }

    /// Gives the piece on `branch` its length, and clears it of stray bytes in `loose`.
    pub fn trim(&mut self, branch: BranchId, loose: Range<u64>) -> Result {
        self.finish_cutting()?;
        self.settle()?;
        self.volume.store.commit_up_to(self.progress.published_in)?;
        let content = self.file.content();
        let Some(body) = content.body else { return Ok(()) };
        let Some(member) = body.layout.members_on(BranchSet::of(branch)).iter().next() else {
            return Ok(());
        };
        let (size, is_plain) =
            (body.layout.piece_size(member, content.size), body.layout.is_plain());
        let mut from = loose.start;
        loop {
            let (holes, next) =
                self.holes(&body, member, from..loose.end.min(size.div_ceil(BLOCK_BYTES)))?;
            let trim = move |_, on: &Attachment| trim_piece(on, body.id, size, is_plain, &holes);
            if self.volume.branches.write_each(BranchSet::of(branch), trim)?.is_empty() {
                return Err(Error::Io);
            }
            let Some(next) = next else { return Ok(()) };
            from = next;
        }
    }

    /// The first few ranges of `rows` in which `member` has plain holes, and where to go on.
    fn holes(
        &self,
        body: &Body,
        member: Member,
        rows: Range<u64>,
    ) -> Result<(Vec<Range<u64>>, Option<u64>)> {
        const ENOUGH: usize = 256;
        let mut holes: Vec<Range<u64>> = Vec::new();
        let mut add = |hole: Range<u64>| match holes.last_mut() {
            _ if hole.is_empty() => Ok(holes.len()),
            Some(last) if last.end == hole.start => {
                last.end = hole.end;
                Ok(holes.len())
            }
            _ => holes.push(hole).map(|()| holes.len()),
        };
        let mut from = rows.start;
        while from < rows.end {
            let mapped = self
                .file
                .next_mapped_row(&self.volume.store, body, from)?
                .unwrap_or(rows.end)
                .min(rows.end);
            let mut count = add(from..mapped)?;
            from = rows.end.min(mapped + whole_chunk_rows(&body.layout));
            let cells = self.file.load_rows(&self.volume.store, body, mapped..from)?;
            for offset in 0..cells.count() {
                if !cells.cell(offset, member)?.is_allocated() {
                    count = add(cells.number(offset)..cells.number(offset) + 1)?;
                }
            }
            if count >= ENOUGH {
                break;
            }
        }
        Ok((holes, (from < rows.end).then_some(from)))
    }

    /// Hands a settled file over to its members' chores, and takes it off the untidy list.
    pub fn tidy(&mut self) -> Result {
        self.settle()?;
        let content = self.file.content();
        if content.body.is_none() {
            // An empty or wholly sparse file has nothing to protect, but a mirror's view shows it.
            let body =
                self.volume.choose_body(self.file).ok().filter(|body| body.layout.is_plain());
            if let Some(body) = body {
                self.replace_body(Some(Body { placeholder: true, ..body }), None)?;
                self.loosen_end();
            }
        }
        let (content, loose) = (self.file.content(), self.progress.loose.clone());
        let branches = content.body.map_or(BranchSet::EMPTY, |Body { layout, .. }| {
            let has_piece =
                |member: &Member| !loose.is_empty() || layout.piece_size(*member, content.size) > 0;
            layout.branches_of(layout.members().filter(has_piece).collect())
        });
        self.file.shown_on.add(branches);
        if content.shown_on != self.file.shown_on.get() {
            self.publish(false)?;
            self.file.live.lock().content.shown_on = self.file.shown_on.get();
        }
        self.volume.mark_tidy(self.file, branches, loose)?;
        self.progress.loose = 0..0;
        Ok(())
    }

    /// Assumes the worst of a file that was untidy at a crash.
    pub fn distrust_pieces(&mut self) -> Result {
        self.loosen(0..MAX_ROWS);
        self.volume.mark_untidy(self.file)
    }
}

fn trim_piece(
    on: &Attachment,
    body: BodyId,
    size: u64,
    is_plain: bool,
    holes: &[Range<u64>],
) -> Result {
    let piece = match on
        .file(BranchFile::Piece(body), if is_plain { Open::Create } else { Open::Existing })
    {
        Ok(piece) => piece,
        Err(Error::NotFound | Error::Damaged) => return Ok(()),
        Err(error) => return Err(error),
    };
    let had = piece.size()?;
    for hole in holes {
        let bytes =
            hole.start * BLOCK_BYTES..had.next_multiple_of(BLOCK_BYTES).min(hole.end * BLOCK_BYTES);
        if bytes.is_empty() {
            break;
        }
        match piece.punch(bytes.clone()) {
            Err(Error::Unsupported) if is_plain => zero_stray_blocks(&*piece, bytes)?,
            Ok(()) | Err(Error::Unsupported) => {}
            Err(error) => return Err(error),
        }
    }
    let has = piece.size()?;
    if has > size || (is_plain && has < size) {
        piece.set_size(size)?;
    }
    Ok(())
}

/// For a file system without holes: zeroes the blocks in `bytes` that are not zeros already.
fn zero_stray_blocks(piece: &dyn LowerFile, bytes: Range<u64>) -> Result {
    const STEP: usize = 64 * BLOCK_SIZE;
    let mut buffer = Buffer::new(STEP / BLOCK_SIZE)?;
    for start in bytes.clone().step_by(STEP) {
        let length = (bytes.end - start).min(STEP as u64) as usize;
        let read = piece.read(start, &mut buffer, 0..length)?;
        if buffer.span(0..read)?.iter().any(|&byte| byte != 0) {
            buffer.fill(0);
            piece.write(start, &buffer, 0..read)?;
        }
    }
    Ok(())
}
