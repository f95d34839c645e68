// SPDX-License-Identifier: GPL-2.0

//! Reads a long range of a file for a program, with all its batches under way at once.

use super::FileRef;
use crate::branch::Branches;
use crate::error::Result;
use crate::format::record::Body;
use crate::layout::{Layout, MemberSet, Segment};
use crate::set::BranchSet;
use crate::stripe::{Batches, Fetching, Reading, StripeBatch};
use crate::sys::Vec;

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
        batches: Batches<'_>,
        deliver: &mut dyn FnMut(StripeBatch, &[Segment]) -> Result,
    ) -> Result {
        let (branches, mut wanted) = (&self.file.files.members.branches, Vec::new());
        let seeks = self.reading == Reading::Ahead
            && !branches.seeking(self.body.layout.branches()).is_empty();
        let batches = if seeks { batches.in_slices() } else { batches };
        // The catalog comes first, so that reading it makes no disk seek in mid-stream.
        let loaded = self.load(batches, &mut wanted);
        let mut fetches = Vec::<Fetching>::with_capacity(wanted.len())?;
        let mut sharing = Sharing::of(&self.body.layout, branches, wanted.len()).filter(|_| seeks);
        let mut picked = MemberSet::EMPTY;
        for (index, (batch, _)) in wanted.iter_mut().enumerate() {
            if let Some(sharing) = &mut sharing {
                if index.checked_rem(sharing.stretch) == Some(0) {
                    picked = sharing.pick();
                }
                // Balancing tries a slow copy now and then, to notice its recovery.
                if index > 0 || !sharing.has_slow_copy {
                    batch.prefer(picked);
                }
            }
            fetches.push(batch.start_gather(branches, self.reading)?)?;
        }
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
}

/// How copies on disks that seek share a read: each takes one stretch of consecutive batches. If
/// they took turns, each disk would wait as long for the others' blocks to pass as to read them.
struct Sharing<'a> {
    layout: &'a Layout,
    branches: &'a Branches,
    /// The copies that take part, and have not had their stretch.
    sources: BranchSet,
    has_slow_copy: bool,
    stretch: usize,
}

impl<'a> Sharing<'a> {
    fn of(layout: &'a Layout, branches: &'a Branches, batches: usize) -> Option<Self> {
        let serving = layout.branches() & branches.serving();
        if layout.width() == layout.columns() || !branches.balances() {
            return None;
        }
        let of_each_column = copies(layout).map(|copies| branches.keeping_pace(copies & serving));
        let sources = of_each_column.fold(BranchSet::EMPTY, |all, one| all | one);
        let fewest = copies(layout).map(|copies| (copies & sources).len()).min()?;
        let stretch = batches.div_ceil(fewest.max(1));
        Some(Self { layout, branches, sources, has_slow_copy: sources != serving, stretch })
    }

    /// Of each column, the copy with the shortest queue.
    fn pick(&mut self) -> MemberSet {
        let idlest = |copies: BranchSet| {
            (copies & self.sources).iter().min_by_key(|&id| self.branches.get(id).running())
        };
        let picked: BranchSet = copies(self.layout).filter_map(idlest).collect();
        self.sources = self.sources - picked;
        self.layout.members_on(picked)
    }
}

/// For each column, the branches that hold it.
fn copies(layout: &Layout) -> impl Iterator<Item = BranchSet> + '_ {
    (0..layout.columns()).map(|column| layout.branches_of(layout.row(0).holders(column).collect()))
}
