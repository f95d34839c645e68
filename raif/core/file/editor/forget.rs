// SPDX-License-Identifier: GPL-2.0

//! Gives up a member's piece, so that it is built anew: on a new disk, or on a spare.

use super::body::Origin;
use super::Editor;
use crate::catalog::tables::Chunks;
use crate::catalog::Table;
use crate::error::{Error, Result};
use crate::format::chunk::{rows_per_chunk, Place};
use crate::format::items::MAX_ROWS;
use crate::format::record::{Body, Content};
use crate::layout::{Member, MemberSet};
use crate::set::{BranchId, BranchSet};
use crate::stripe::Rows;

impl Editor<'_> {
    /// Marks every block that the file has on `branch` as missed. The branch must not be serving.
    pub fn forget_piece(&mut self, branch: BranchId) -> Result {
        self.forget_some(branch, 0, u64::MAX).map(drop)
    }

    /// The same for about `most` chunks from row `from` on. Returns the row at which to go on, which
    /// is `MAX_ROWS` at the end, and the chunks that it has looked at.
    pub(crate) fn forget_some(
        &mut self,
        branch: BranchId,
        mut from: u64,
        most: u64,
    ) -> Result<(u64, u64)> {
        self.flush_and_publish()?;
        let (own, body) = (BranchSet::of(branch), self.file.content().body);
        let member = body.and_then(|body| body.layout.members_on(own).iter().next());
        let Some((body, member)) = body.zip(member) else { return Ok((MAX_ROWS, 0)) };
        // Without checksums, the holes that this would leave in the new piece could pass for data.
        if !body.checksums && !self.catalog().is_readable(Chunks.rest_of((body.id, 0)))? {
            return Err(Error::Damaged);
        }
        self.progress.linked.remove(branch);
        let (mut chunks, per_chunk) = (0, rows_per_chunk(&body.layout).max(1));
        while let Some(rows) = self.file.next_readable_rows(&body, from)? {
            if chunks >= most.max(1) {
                return Ok((from, chunks));
            }
            from = rows.range.end;
            chunks += self.forget_rows(&rows, member)?.div_ceil(per_chunk);
        }
        if chunks == 0 && body.layout.is_plain() {
            self.file.record_intent()?;
            self.progress.touched.insert(branch);
            self.loosen_end();
        }
        Ok((MAX_ROWS, chunks))
    }

    /// Marks the blocks of `member` in some published `rows`. Returns the rows from the first of them
    /// to the last.
    pub(super) fn forget_rows(&mut self, rows: &Rows, member: Member) -> Result<u64> {
        let Some(stored) = rows.narrow(MemberSet::of(member), |cell| !cell.is_hole()) else {
            return Ok(0);
        };
        self.file.give_up_places(rows, member)?;
        let mut update = self.begin_update(&rows.body, stored)?;
        let rows = &mut update.batch.rows;
        for offset in 0..rows.count() {
            let cell = rows.cell(offset, member)?;
            if !cell.is_hole() {
                rows.set(offset, member, cell.at(Place::Missed))?;
            }
        }
        let count = rows.count() as u64;
        self.publish_cells(&mut update).map(|()| count)
    }

    /// Makes `spare` the member that `lost` was, with all its blocks missed.
    pub fn hand_over_piece(&mut self, lost: BranchId, spare: BranchId) -> Result {
        let old = self.file.content().body.ok_or(Error::NotFound)?;
        let new = Body { layout: old.layout.substitute(lost, spare)?, ..old };
        self.forget_piece(lost)?;
        self.catalog().move_misses(old.id, (lost, spare), || {
            self.switch_body(Content { body: Some(new), ..self.file.content() }, Origin::Existing)?;
            self.progress.touched.insert(spare);
            Ok(())
        })
    }
}
