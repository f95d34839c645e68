// SPDX-License-Identifier: GPL-2.0

//! Reads a long range of a file for a program, with all its batches under way at once.

use super::FileRef;
use crate::error::Result;
use crate::format::record::Body;
use crate::invariant::InBounds;
use crate::layout::{Segment, BLOCK_BYTES};
use crate::set::BranchSet;
use crate::stripe::{Batches, Fetching, Reading, StripeBatch};
use crate::sys::Vec;
use core::ops::Range;

/// A shorter window has no stretch for each copy that would be worth a seek.
const LONG_WINDOW: u64 = (4 << 20) / BLOCK_BYTES;
/// The weight of a copy that streams as fast as any.
const FULL_RATE: u64 = 1024;

/// A batch, and the blocks that are wanted of it.
type Wanted = (StripeBatch, Vec<Segment>);

pub(super) struct Stream<'a> {
    pub(super) file: FileRef<'a>,
    pub(super) body: &'a Body,
    pub(super) reading: Reading,
}

impl Stream<'_> {
    /// Gives each batch to `deliver` once it has been gathered, in order.
    pub(super) fn read(
        &self,
        blocks: Range<u64>,
        deliver: &mut dyn FnMut(StripeBatch, &[Segment]) -> Result,
    ) -> Result {
        let (branches, mut wanted) = (&self.file.files.members.branches, Vec::new());
        let seeks = self.reading == Reading::Ahead
            && !branches.seeking(self.body.layout.branches()).is_empty();
        let is_long = seeks && blocks.end - blocks.start >= LONG_WINDOW;
        let mut batches = Batches::of(&self.body.layout, blocks);
        if is_long || (seeks && self.body.layout.parities() > 0) {
            batches = batches.in_slices();
        }
        let wanted_turn = seeks.then(|| branches.turn_to_queue(self.body)).flatten();
        let turn = wanted_turn.as_ref().map(|turn| turn.take());
        // The catalog comes first, so that reading it makes no disk seek in mid-stream.
        let loaded = self.load(batches, &mut wanted);
        let mut fetches = Vec::<Fetching>::with_capacity(wanted.len())?;
        if is_long && branches.balances() {
            self.share_out(&mut wanted)?;
        }
        for (batch, _) in wanted.iter_mut() {
            fetches.push(batch.start_gather(branches, self.reading)?)?;
        }
        drop(turn);
        for ((mut batch, segments), fetching) in wanted.into_iter().zip(fetches) {
            if !batch.finish_gather(branches, fetching)? {
                // Others may have queued up since, and the program is about to wait.
                batch.gather(branches, Reading::Foreground)?;
            }
            deliver(batch, &segments)?;
        }
        loaded
    }

    fn load(&self, mut batches: Batches<'_>, wanted: &mut Vec<Wanted>) -> Result {
        while let Some((rows, segments)) = batches.take()? {
            let batch = self.file.batch_for(self.body, rows, segments, self.reading)?;
            wanted.push((batch, Vec::from_slice(segments)?))?;
        }
        Ok(())
    }

    /// Gives each copy of a column one stretch of consecutive batches, as long as it reads in the
    /// same time as the others. If they took turns, each disk would wait as long for the others'
    /// blocks to pass as to read them.
    fn share_out(&self, wanted: &mut [Wanted]) -> Result {
        let (layout, branches) = (&self.body.layout, &self.file.files.members.branches);
        for column in (0..layout.columns()).filter(|_| layout.width() > layout.columns()) {
            let holders = layout.row(0).holders(column).collect();
            let copies = layout.branches_of(holders) & branches.serving();
            let mut rates = Vec::with_capacity(copies.len())?;
            let best = copies.iter().filter_map(|id| branches.pace(id)).min().unwrap_or(0);
            for id in copies.iter() {
                // A few seeks more or less make up for a smaller difference.
                let pace = branches.pace(id).filter(|&pace| pace > 2 * best);
                rates.push((id, pace.map_or(FULL_RATE, |pace| FULL_RATE * best / pace.max(1))))?;
            }
            let all: u64 = rates.iter().map(|(_, rate)| rate).sum();
            let (mut so_far, mut start) = (0, 0);
            for (id, rate) in rates {
                so_far += rate;
                let end = ((wanted.len() as u64 * so_far + all / 2) / all.max(1)) as usize;
                if start == end {
                    branches.forgive_pace(id);
                }
                let member = layout.members_on(BranchSet::of(id));
                wanted.span_mut(start..end)?.iter_mut().for_each(|(it, _)| it.prefer(member));
                start = end;
            }
        }
        Ok(())
    }
}
