// SPDX-License-Identifier: GPL-2.0

//! A body's chunks, and the queues that list those with blocks out of place.

use super::tables::{ChunkQueue, Chunks, GarbageLeft};
use super::{Catalog, QueuedChunk, Table};
use crate::error::Result;
use crate::format::chunk::{self, Cell, Place};
use crate::format::items::{LeftChunks, Misplaced};
use crate::format::record::{Body, BodyId, NodeId};
use crate::layout::{Layout, Member, MemberSet};
use crate::set::{BranchId, BranchSet};
use crate::store::{Batch, Next, Store};

/// A transaction is full at this many deletions.
const FULL_BATCH: usize = 512;

/// The members that have blocks of a chunk out of place.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct OutOfPlace {
    pub(super) missed: MemberSet,
    staged: [MemberSet; 2],
}

impl OutOfPlace {
    pub(super) fn of(cells: &[Cell], width: usize) -> Self {
        let mut found = Self::default();
        for (index, cell) in cells.iter().enumerate() {
            match cell.place {
                Place::Missed => found.missed.insert(Member(index % width)),
                Place::Staged(half, _) => {
                    half.pick(&mut found.staged).insert(Member(index % width))
                }
                Place::Piece | Place::Reserved => {}
            }
        }
        found
    }

    /// The stage files that a member's entry in `queue` names, if it has an entry.
    pub(super) fn entry(&self, queue: ChunkQueue, member: Member) -> Option<[bool; 2]> {
        match queue {
            ChunkQueue::Missed => self.missed.contains(member).then_some([false; 2]),
            ChunkQueue::Staged => {
                Some(self.staged.map(|it| it.contains(member))).filter(|&it| it != [false; 2])
            }
        }
    }
}

/// Adds the deletion of a body's first chunks to `batch`, with their entries in the branches'
/// queues. Says whether that was all of them.
pub(crate) fn discard_chunks(
    store: &Store,
    body: BodyId,
    layout: &Layout,
    batch: &mut Batch,
) -> Result<bool> {
    discard_chunks_from(store, (body, 0), layout, batch).map(|next| next.is_none())
}

/// The same from one chunk on. Gives the one to go on from, unless that was all.
fn discard_chunks_from(
    store: &Store,
    (body, first): (BodyId, u64),
    layout: &Layout,
    batch: &mut Batch,
) -> Result<Option<u64>> {
    let mut next = None;
    store.scan(Chunks.rest_of((body, first)).raw, |key, value| {
        batch.delete(key)?;
        let misplaced = OutOfPlace::of(&chunk::decode_all(value)?, layout.width());
        for member in layout.members() {
            let entry = QueuedChunk { branch: layout.branch(member), body, chunk: key.index };
            for queue in ChunkQueue::BOTH {
                if misplaced.entry(queue, member).is_some() {
                    batch.delete(super::keys::raw_key(queue, entry))?;
                }
            }
        }
        next = (batch.len() >= FULL_BATCH).then(|| key.index.saturating_add(1));
        Ok(if next.is_none() { Next::Continue } else { Next::Stop })
    })?;
    Ok(next)
}

impl Catalog {
    /// Deletes some chunks of a body that is garbage, and says whether that was all of them.
    pub(crate) fn collect_some(&self, body: BodyId, layout: &Layout) -> Result<bool> {
        // Starting from the first chunk again would read past all that is deleted but still in the tree.
        let from = self.get(GarbageLeft, body)?.map_or(0, |left| left.first_chunk);
        let mut transaction = self.begin();
        let next = discard_chunks_from(&self.store, (body, from), layout, &mut transaction.batch)?;
        let left = next.map(|first_chunk| LeftChunks { layout: *layout, first_chunk });
        transaction.write(GarbageLeft, body, left.as_ref())?;
        transaction.apply().map(|_| left.is_none())
    }

    /// Whether a branch has missed any block.
    pub(crate) fn has_missed(&self, branch: BranchId) -> Result<bool> {
        Ok(self.first_key(ChunkQueue::Missed.starting_at(QueuedChunk::first_on(branch)))?.is_some())
    }

    /// Whether it has missed any of `body`.
    pub(crate) fn has_missed_of(&self, branch: BranchId, body: BodyId) -> Result<bool> {
        let keys = ChunkQueue::Missed.rest_of(QueuedChunk { branch, body, chunk: 0 });
        Ok(self.first_key(keys)?.is_some())
    }

    /// Tells the members which branches have missed blocks.
    pub(crate) fn find_lagging_branches(&self) -> Result {
        for branch in self.members.all().iter() {
            if self.has_missed(branch)? {
                self.members.note_misses(BranchSet::of(branch));
            }
        }
        Ok(())
    }

    /// Drops an entry for which `file` has no such block, unless a shadow has handed it over.
    pub(crate) fn drop_queued(&self, queue: ChunkQueue, key: QueuedChunk, file: NodeId) -> Result {
        match self.get(queue, key)? {
            Some(entry) if entry.file == file => self.change(|it| it.write(queue, key, None)),
            _ => Ok(()),
        }
    }

    /// Has the queues name `file` for the chunks of `body`, which it is about to get.
    pub(crate) fn hand_queues_to(&self, file: NodeId, body: &Body) -> Result {
        for branch in body.layout.branches().iter() {
            let first = QueuedChunk { branch, body: body.id, chunk: 0 };
            for queue in ChunkQueue::BOTH {
                self.scan(queue.rest_of(first), |key, entry| {
                    self.requeue(queue, key, Misplaced { file, ..entry })
                })?;
            }
        }
        Ok(())
    }

    /// Lists for `spare` what `lost` has missed of `body`, has `substitute` make the spare a member,
    /// and then drops the old entries. A crash in between leaves surplus ones, which a rebuild drops.
    pub(crate) fn move_misses(
        &self,
        body: BodyId,
        (lost, spare): (BranchId, BranchId),
        substitute: impl FnOnce() -> Result,
    ) -> Result {
        let old = ChunkQueue::Missed.rest_of(QueuedChunk { branch: lost, body, chunk: 0 });
        self.scan(old.clone(), |key, entry| {
            self.requeue(ChunkQueue::Missed, QueuedChunk { branch: spare, ..key }, entry)
        })?;
        self.members.note_misses(BranchSet::of(spare));
        substitute()?;
        self.delete_all(old)
    }

    fn requeue(&self, queue: ChunkQueue, key: QueuedChunk, entry: Misplaced) -> Result<Next> {
        self.limit_memory()?;
        self.change(|it| it.write(queue, key, Some(&entry))).map(|()| Next::Continue)
    }
}
