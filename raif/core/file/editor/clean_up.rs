// SPDX-License-Identifier: GPL-2.0

//! Clears a file's pieces of bytes that no chunk vouches for. They are never read, but they take
//! space, and the view would show them.

use super::Editor;
use crate::branch::IoContext;
use crate::error::{Error, Result};
use crate::file::FileRef;
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::{Member, BLOCK_BYTES};
use crate::level::BLOCK_SIZE;
use crate::lower::{LowerFile, Open};
use crate::set::{BranchId, BranchSet};
use crate::stripe::whole_chunk_rows;
use crate::sys::{Buffer, Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// Consecutive rows in which a member has holes.
struct Hole {
    rows: Range<u64>,
    /// Space is set aside for them.
    is_reserved: bool,
}

impl FileRef<'_> {
    /// As [`Editor::trim`], but lets others at the file in between.
    pub(crate) fn trim(self, branch: BranchId, mut loose: Range<u64>) -> Result {
        loop {
            let Some(next) = self.edit().trim_some(branch, loose.clone())? else { return Ok(()) };
            loose.start = next;
        }
    }
}

impl Editor<'_> {
    /// Gives the piece on `branch` its length, and clears it of stray bytes in `loose`.
    pub fn trim(&mut self, branch: BranchId, mut loose: Range<u64>) -> Result {
        while let Some(next) = self.trim_some(branch, loose.clone())? {
            loose.start = next;
        }
        Ok(())
    }

    /// Does the first of that, and gives the row to go on from, unless that was all.
    fn trim_some(&mut self, branch: BranchId, loose: Range<u64>) -> Result<Option<u64>> {
        self.finish_cutting()?;
        self.flush_and_publish()?;
        self.catalog().commit_up_to(self.progress.published_in)?;
        let content = self.file.content();
        let Some(body) = content.body else { return Ok(None) };
        let Some(member) = body.layout.members_on(BranchSet::of(branch)).iter().next() else {
            return Ok(None);
        };
        let size = body.layout.piece_size(member, content.size);
        if body.layout.is_plain() {
            let on = BranchSet::of(branch);
            if !self.file.without_inode(&body, on)?.is_empty() {
                return Err(Error::NoSpace);
            }
            self.file.count_pieces(&body, on);
        }
        let rows = loose.start..loose.end.min(size.div_ceil(BLOCK_BYTES));
        let (holes, next) = self.holes(&body, member, rows)?;
        let trim = move |_, on: &IoContext| trim_piece(on, &body, size, &holes);
        let trimmed = self.branches().write_each(BranchSet::of(branch), trim)?;
        (!trimmed.is_empty()).then_some(next).ok_or(Error::Io)
    }

    /// The first few ranges of `rows` in which `member` has holes to clear, and where to go on.
    fn holes(
        &self,
        body: &Body,
        member: Member,
        rows: Range<u64>,
    ) -> Result<(Vec<Hole>, Option<u64>)> {
        const ENOUGH: usize = 256;
        let mut holes: Vec<Hole> = Vec::new();
        let mut add = |rows: Range<u64>, is_reserved| match holes.last_mut() {
            _ if rows.is_empty() => Ok(holes.len()),
            Some(last) if (last.rows.end, last.is_reserved) == (rows.start, is_reserved) => {
                last.rows.end = rows.end;
                Ok(holes.len())
            }
            _ => holes.push(Hole { rows, is_reserved }).map(|()| holes.len()),
        };
        let (mut from, mut batches) = (rows.start, 0);
        while from < rows.end && batches < ENOUGH {
            batches += 1;
            let mapped = self.file.next_mapped_row(body, from)?.unwrap_or(rows.end).min(rows.end);
            let mut count = add(from..mapped, false)?;
            from = rows.end.min(mapped + whole_chunk_rows(&body.layout));
            let cells = self.file.load_rows(body, mapped..from)?;
            for offset in 0..cells.count() {
                let (cell, row) = (cells.cell(offset, member)?, cells.number(offset));
                if !cell.is_allocated() || (cell.is_hole() && body.layout.is_plain()) {
                    count = add(row..row + 1, cell.is_allocated())?;
                }
            }
            if count >= ENOUGH {
                break;
            }
        }
        Ok((holes, (from < rows.end).then_some(from)))
    }

    /// Publishes the file, hands it over to its members' deferred operations, and clears its intent.
    pub(crate) fn clean_up(&mut self) -> Result {
        self.flush_and_publish()?;
        let content = self.file.content();
        if content.body.is_none() {
            // An empty or wholly sparse file has nothing to protect, but a mirror's view shows it.
            let body = self.file.choose_body()?;
            if body.layout.is_plain() {
                self.replace_body(Some(Body { placeholder: true, ..body }), None)?;
            }
        }
        if self.file.content().blocks == 0 && self.file.looks_changed.load(Relaxed) {
            // No write has made its pieces.
            self.loosen_end();
        }
        let (content, loose) = (self.file.content(), &self.progress.loose);
        let branches = content.body.map_or(BranchSet::EMPTY, |Body { layout, .. }| {
            let has_piece =
                |member: &Member| !loose.is_empty() || layout.piece_size(*member, content.size) > 0;
            // A piece that only sets space aside past the end has no size, but has been touched.
            let touched = layout.branches() & self.progress.touched;
            layout.branches_of(layout.members().filter(has_piece).collect()) | touched
        });
        // Work on one member's piece need not wake the other disks.
        let all = self.file.looks_changed.swap(false, Relaxed);
        let branches = if all { branches } else { branches & self.progress.touched };
        let cleaned = self.hand_over(branches);
        self.file.looks_changed.fetch_or(all && cleaned.is_err(), Relaxed);
        cleaned
    }

    fn hand_over(&mut self, branches: BranchSet) -> Result {
        let content = self.file.content();
        self.file.shown_on.add(branches);
        if content.shown_on != self.file.shown_on.get() {
            self.publish_pending(false)?;
            self.file.live.lock().content.shown_on = self.file.shown_on.get();
        }
        self.file.clear_intent(branches, &mut self.progress.loose.iter())?;
        let progress = &mut *self.progress;
        (progress.loose, progress.doubt, progress.touched) = Default::default();
        Ok(())
    }
}

fn trim_piece(on: &IoContext, body: &Body, size: u64, holes: &[Hole]) -> Result {
    let (which, is_plain) = (BranchFile::Piece(body.id), body.layout.is_plain());
    let piece = match on.file(which, if is_plain { Open::Create } else { Open::Existing }) {
        Ok(piece) => piece,
        Err(Error::NotFound | Error::Damaged) => return Ok(()),
        Err(error) => return Err(error),
    };
    let had = piece.size()?;
    for Hole { rows, is_reserved } in holes {
        let bytes =
            rows.start * BLOCK_BYTES..had.next_multiple_of(BLOCK_BYTES).min(rows.end * BLOCK_BYTES);
        if bytes.is_empty() {
            break;
        }
        let reserve_again = |()| if *is_reserved { piece.allocate(bytes.clone()) } else { Ok(()) };
        match piece.punch(bytes.clone()).and_then(reserve_again) {
            Err(Error::Unsupported) if is_plain => zero_stray_blocks(on, &*piece, bytes)?,
            Ok(()) | Err(Error::Unsupported) => {}
            Err(error) => return Err(error),
        }
        on.note_answer();
    }
    let has = piece.size()?;
    if has > size || (is_plain && has < size) {
        match piece.set_size(size) {
            Err(Error::Io) if body.checksums && on.drop_bad_tail(which) => piece.set_size(size)?,
            outcome => outcome?,
        }
    }
    Ok(())
}

/// For a file system without holes: zeroes the blocks in `bytes` that are not zeros already.
fn zero_stray_blocks(on: &IoContext, piece: &dyn LowerFile, bytes: Range<u64>) -> Result {
    const STEP: usize = 64 * BLOCK_SIZE;
    let mut buffer = Buffer::new(STEP / BLOCK_SIZE)?;
    for start in bytes.clone().step_by(STEP) {
        let length = (bytes.end - start).min(STEP as u64) as usize;
        let read = piece.read(start, &mut buffer, 0..length)?;
        if buffer.span(0..read)?.iter().any(|&byte| byte != 0) {
            buffer.fill(0);
            piece.write(start, &buffer, 0..read)?;
        }
        on.note_answer();
    }
    Ok(())
}
