// SPDX-License-Identifier: GPL-2.0

//! Writes blocks, or turns them into holes, with the parity that goes with them.

use super::update::{Effect, Update};
use super::Editor;
use crate::branch::Requests;
use crate::error::{Error, Result};
use crate::format::record::Body;
use crate::layout::{MemberSet, Segment, BLOCK_BYTES};
use crate::stripe::{BatchPlan, Fill, Written};
use crate::sys::Vec;
use core::ops::Range;

/// The dirty blocks of a file.
pub trait Source {
    /// The blocks, ascending and disjoint.
    fn runs(&self) -> &[Range<u64>];
    /// Copies one of them into `into`, which is one block long.
    fn copy(&self, block: u64, into: &mut [u8]);
}

impl Editor<'_> {
    /// Changes the blocks of `segments`. If that fails, the file is as it was.
    pub(in super::super) fn rewrite(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        fill: Fill<'_>,
    ) -> Result {
        // A stage file that turns out to be bad is avoided from then on.
        let outcome = match self.try_rewrite(body, rows.clone(), segments, fill) {
            Err(Error::Damaged) => self.try_rewrite(body, rows, segments, fill),
            outcome => outcome,
        };
        outcome.map_err(|error| if error == Error::Damaged { Error::Io } else { error })
    }

    /// Whether enough members work that a failed write can be the fault of single rows.
    pub(in super::super) fn has_lost_only_some(&self, body: &Body) -> bool {
        body.layout.parities() > 0 && self.members().availability().takes_writes(&body.layout)
    }

    /// Changes all rows that can be changed. One with a block that is gone cannot get a new parity.
    pub(in super::super) fn rewrite_each_row(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        fill: Fill<'_>,
    ) -> Result {
        let (mut outcome, mut in_row) = (Ok(()), Vec::with_capacity(segments.len())?);
        for row in rows {
            in_row.clear();
            for whole in
                segments.iter().filter(|one| (one.row..one.row + one.length).contains(&row))
            {
                in_row.push(Segment {
                    block: whole.block + (row - whole.row),
                    row,
                    length: 1,
                    ..*whole
                })?;
            }
            if !in_row.is_empty() {
                outcome = outcome.and(self.rewrite(body, row..row + 1, &in_row, fill));
            }
        }
        outcome
    }

    fn try_rewrite(
        &mut self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        fill: Fill<'_>,
    ) -> Result {
        self.publish_if_large()?;
        let mut update = self.filled(body, rows, segments, fill)?;
        let (effect, requests) = self.start_rewrite(&mut update, segments, fill)?;
        self.finish_rewrite(&mut update, effect, requests)
    }

    /// Changes some of `batches`, filling each while the one before is written, and returns how many.
    /// It stops before one that fails, and after one that has taken room in a stage.
    // With its large frame in the caller's, each small write would have to ask for more stack.
    #[inline(never)]
    pub(in super::super) fn rewrite_overlapped(
        &mut self,
        body: &Body,
        batches: &[BatchPlan],
        fill: Fill<'_>,
    ) -> usize {
        if self.publish_if_large().is_err() {
            return 0;
        }
        let fill_batch = |editor: &Self, index: usize| {
            let (rows, segments) = batches.get(index)?;
            Some((editor.filled(body, rows.clone(), segments, fill).ok()?, segments))
        };
        let (mut done, mut next) = (0, fill_batch(self, 0));
        while let Some((mut update, segments)) = next.take() {
            let Ok((effect, requests)) = self.start_rewrite(&mut update, segments, fill) else {
                break;
            };
            if !update.batch.rows.cells.iter().any(|cell| cell.is_staged()) {
                next = fill_batch(self, done + 1);
            }
            if self.finish_rewrite(&mut update, effect, requests).is_err() {
                break;
            }
            done += 1;
        }
        done
    }

    fn filled(
        &self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        fill: Fill<'_>,
    ) -> Result<Update> {
        let mut update = self.begin_update(body, rows)?;
        let checksum = body.checksums.then(|| self.members().membership.features().checksum());
        update.batch.fill(self.branches(), segments, fill, checksum)?;
        self.note_damage(&update.batch, MemberSet::EMPTY);
        Ok(update)
    }

    fn start_rewrite(
        &mut self,
        update: &mut Update,
        segments: &[Segment],
        fill: Fill<'_>,
    ) -> Result<(Effect, Requests<Written>)> {
        self.note_uncopied(segments);
        let effect = match fill {
            Fill::Holes => Effect::NewHoles,
            Fill::Bytes { size: seen, .. } => {
                let end = segments.iter().map(|segment| segment.blocks().end).max().unwrap_or(0);
                Effect::NewBytes { size: self.file.content().size.max(seen.min(end * BLOCK_BYTES)) }
            }
        };
        Ok((effect, self.start(update, effect)?))
    }

    fn finish_rewrite(
        &mut self,
        update: &mut Update,
        effect: Effect,
        requests: Requests<Written>,
    ) -> Result {
        self.finish(update, effect, requests)?;
        self.file.files.neighbours.lock().prefetched.outdate(self.file.id);
        Ok(())
    }
}
