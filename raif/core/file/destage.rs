// SPDX-License-Identifier: GPL-2.0

//! Works through the branches' queues of chunks. Destaging copies staged blocks to their pieces, so
//! that the stage files can be used again. A resync writes the blocks that a branch has missed.

use super::{Files, Recopied, Recopy};
use crate::catalog::tables::Chunks;
use crate::catalog::{ChunkQueue, QueuedChunk, Table};
use crate::error::{Error, Result};
use crate::format::items::Misplaced;
use crate::format::record::NodeId;
use crate::set::{BranchId, BranchSet};
use crate::store::Next;
use crate::sys::{crc32c, Guard, Vec};

impl Files {
    /// Comes before each write to `members`, with no editor held.
    pub(crate) fn prepare_write(&self, members: BranchSet) -> Result {
        self.space.prepare_change()?;
        let is_full = |id| self.stage_fill(id) >= 100;
        if members.iter().any(is_full) {
            // The write can go ahead in any case. The limit only keeps the stage files small.
            let _ = self.destage(&is_full);
        } else if members.iter().any(|id| self.stage_fill(id) >= 50) {
            self.members.branches.wakeup.raise();
        }
        Ok(())
    }

    /// How much of its limit a branch has staged since it was last destaged, in per cent.
    pub(crate) fn stage_fill(&self, id: BranchId) -> u64 {
        u64::from(self.members.branches.get(id).stage.lock().taken()) * 100
            / self.space.accounts.stage_limit(id).max(1)
    }

    /// Keeps the stages as they are, while a body with staged blocks changes hands.
    pub(crate) fn hold_stages(&self) -> Guard<'_, ()> {
        self.destaging.lock()
    }

    /// Empties the stages, if that of any branch `is_due`.
    pub(crate) fn destage(&self, is_due: &dyn Fn(BranchId) -> bool) -> Result {
        let (_destaging, branches) = (self.hold_stages(), &self.members.branches);
        let (since, stage) = (branches.tick(), |id| branches.get(id).stage.lock());
        let used = branches.serving().filter(|id| !stage(id).is_empty());
        if !used.iter().any(is_due) {
            return Ok(());
        }
        used.iter().for_each(|id| stage(id).turn());
        self.publish_all()?;
        self.recopy_all(used, Recopy::Destage)?;
        let stranding = used.filter(|id| branches.strands_blocks(id));
        if !stranding.is_empty() {
            self.recopy_all(stranding, Recopy::Restage)?;
            // They are no reason to destage again.
            stranding.iter().for_each(|id| stage(id).discount());
        }
        let mut needs = Vec::with_capacity(used.len())?;
        for id in used.iter() {
            needs.push((id, self.stage_files_in_use(id)?))?;
        }
        // Until this is durable, a crash would bring back chunks that point into the stage.
        self.catalog.commit()?;
        for (id, (needed, hidden)) in needs {
            let mut stage = stage(id);
            if branches.intact_since(since).contains(id) {
                stage.keep_for(hidden);
                stage.recycle(needed);
            }
        }
        Ok(())
    }

    fn recopy_all(&self, branches: BranchSet, what: Recopy) -> Result {
        for id in branches.iter() {
            let mut from = QueuedChunk::first_on(id);
            while let Some((next, _)) = self.recopy_next(from, what, 8)? {
                from = next;
            }
        }
        self.publish_all()
    }

    /// The stage files that have blocks yet to be copied. Blocks that a lost page of the catalog
    /// hides never will be, so they give a number instead, which changes when there may be more.
    fn stage_files_in_use(&self, id: BranchId) -> Result<([bool; 2], Option<u64>)> {
        let (mut in_use, mut hidden) = ([false; 2], None);
        let mut note = |key: QueuedChunk, Misplaced { file, staged_in: [even, odd] }| {
            if self.is_hidden(file, key) {
                let numbers = [key.body.0, key.chunk].map(u64::to_le_bytes);
                hidden = Some(crc32c(hidden.unwrap_or(0), numbers.as_flattened()));
            } else {
                in_use = [in_use[0] | even, in_use[1] | odd];
            }
            Ok(if in_use == [true; 2] { Next::Stop } else { Next::Continue })
        };
        let (catalog, queue) =
            (&self.catalog, ChunkQueue::Staged.starting_at(QueuedChunk::first_on(id)));
        if catalog.unless_lost(catalog.scan(queue.clone(), &mut note))?.is_none() {
            catalog.scan_readable(queue, note)?;
            hidden = hidden.or(Some(0));
        }
        Ok((in_use, hidden.map(|keys| (catalog.store.loss_reports() << 32) | u64::from(keys))))
    }

    /// Whether the file or the chunk of an entry in a branch's queue is in a lost page.
    fn is_hidden(&self, file: NodeId, entry: QueuedChunk) -> bool {
        let chunk = || self.catalog.contains(Chunks, (entry.body, entry.chunk));
        self.catalog.lost_pages() > 0
            && self.node(file).and_then(|_| chunk()) == Err(Error::Damaged)
    }

    /// Copies the first chunks that a branch's queue lists from `from` on, and says where to go on.
    pub(crate) fn recopy_next(
        &self,
        from: QueuedChunk,
        what: Recopy,
        batches: usize,
    ) -> Result<Option<(QueuedChunk, Recopied)>> {
        let (catalog, queue) = (&self.catalog, what.queue());
        let Some(key) = catalog.first_readable_key(queue.starting_at(from))? else {
            return Ok(None);
        };
        let Some(Misplaced { file, .. }) = catalog.get(queue, key)? else {
            return Ok(key.next().map(|next| (next, Recopied::default())));
        };
        self.space.prepare_change()?;
        let drop_entry = || catalog.drop_queued(queue, key, file).map(|()| Recopied::default());
        let copied = self.node(file).and_then(|node| {
            let mut editor = node.file()?.edit();
            let copied = editor.recopy(key.body, key.chunk, what, batches)?;
            match copied.bytes == 0 && editor.has_none_in(queue, key.chunk, key.branch)? {
                true => drop_entry(),
                false => Ok(copied),
            }
        });
        let copied = match copied {
            Ok(copied) => copied,
            Err(Error::NotFound) => drop_entry()?,
            Err(error @ (Error::NoMemory | Error::ReadOnly)) => return Err(error),
            // One file's fault must not hold up the others.
            Err(_) => Recopied { refused: true, ..Recopied::default() },
        };
        Ok(key
            .next()
            .map(|next| (next.max(QueuedChunk { chunk: copied.next_chunk, ..key }), copied)))
    }
}
