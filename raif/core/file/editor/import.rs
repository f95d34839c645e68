// SPDX-License-Identifier: GPL-2.0

//! Gives a file pieces that exist already, without reading them. Their blocks have no checksums.

use super::body::Origin;
use super::update::Effect;
use super::Editor;
use crate::error::{Error, Result};
use crate::format::chunk::{Cell, Place};
use crate::format::record::{Body, Content};
use crate::invariant::InBounds;
use crate::layout::{Layout, Member, BLOCK_BYTES};
use crate::stripe::whole_chunk_rows;
use core::ops::Range;

/// The rows in which a member's piece has data, ascending, or `None` if the piece is gone.
pub type Extents<'a> = Option<&'a [Range<u64>]>;

pub(super) fn next_row(pieces: &[Extents<'_>], from: u64) -> Option<u64> {
    let next = |rows: &&[Range<u64>]| {
        rows.get(rows.partition_point(|rows| rows.end <= from)).map(|rows| rows.start.max(from))
    };
    pieces.iter().flatten().filter_map(next).min()
}

/// All copies of a block must agree on whether it is a hole, and one that has bytes wins.
pub(super) fn cell_for(
    layout: &Layout,
    pieces: &[Extents<'_>],
    row: u64,
    member: Member,
) -> Result<Cell> {
    let has_bytes = |piece: &Extents<'_>| next_row(&[*piece], row) == Some(row);
    let (written, order) = (Cell::holding(&[], false), layout.row(row));
    let copies = || order.holders(order.column(member)).filter_map(|holder| pieces.get(holder.0));
    Ok(match () {
        () if has_bytes(pieces.at(member.0)?) => written,
        () if copies().any(has_bytes) || copies().all(Option::is_none) => written.at(Place::Missed),
        () => Cell::default(),
    })
}

impl Editor<'_> {
    /// Gives an empty file `body`, whose id no other has or will get, with one of `pieces` for each
    /// member. The pieces must be durable.
    pub fn import(&mut self, body: Body, size: u64, pieces: &[Extents<'_>]) -> Result {
        let layout = &{ body.layout };
        if self.file.content().body.is_some() || pieces.len() != layout.width() {
            return Err(Error::Invalid);
        }
        self.file.expected_size.store(size, core::sync::atomic::Ordering::Relaxed);
        // It stays as it is until its rule changes, or is applied.
        let body = Body { rule: self.file.choose_body()?.rule, checksums: false, ..body };
        let content = Content { size, body: Some(body), ..Content::default() };
        self.switch_body(content, Origin::Existing)?;

        // A stripe has no other piece to tell which of a lost one's rows held data.
        let whole = 0..layout.piece_size(Member(0), size).div_ceil(BLOCK_BYTES);
        let is_blind = layout.tolerance() < pieces.iter().filter(|piece| piece.is_none()).count();
        let populated = |from| {
            if is_blind { Some(from) } else { next_row(pieces, from) }
                .filter(|row| whole.contains(row))
        };
        let mut from = 0;
        while let Some(first) = populated(from) {
            from = first + whole_chunk_rows(layout);
            let mut update = self.begin_update(&body, first..from)?;
            for (offset, row) in
                (first..from).enumerate().filter(|&(_, row)| populated(row) == Some(row))
            {
                for member in layout
                    .members()
                    .filter(|&member| row * BLOCK_BYTES < layout.piece_size(member, size))
                {
                    update.batch.rows.set(
                        offset,
                        member,
                        cell_for(layout, pieces, row, member)?,
                    )?;
                }
            }
            self.catalog().limit_memory()?;
            self.apply(&mut update, Effect::CellsOnly)?;
            self.publish_pending(false)?;
        }
        Ok(())
    }
}
