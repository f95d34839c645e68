// SPDX-License-Identifier: GPL-2.0

//! Works through the branches' queues of chunks: those with staged blocks, and those with missed ones.

use super::{EarlyBatch, Editor, Files, Recopied, Recopy};
use crate::catalog::tables::Chunks;
use crate::catalog::{ChunkQueue, QueuedChunk, Table};
use crate::error::{Error, Result};
use crate::format::items::Misplaced;
use crate::format::record::NodeId;
use crate::set::BranchId;
use crate::store::Next;
use crate::sys::{crc32c, with_stack};

impl Files {
    /// The stage files that have blocks yet to be copied. Blocks that a lost page of the catalog
    /// hides never will be, so they give a number instead, which changes when there may be more.
    pub(super) fn stage_files_in_use(&self, id: BranchId) -> Result<([bool; 2], Option<u64>)> {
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
        with_stack::<7, _>(|| {
            let (catalog, queue) = (&self.catalog, what.queue());
            let Some(key) = catalog.first_readable_key(queue.starting_at(from))? else {
                return Ok(None);
            };
            let Some(Misplaced { file, .. }) = catalog.get(queue, key)? else {
                return Ok(key.next().map(|next| (next, Recopied::default())));
            };
            let copy = |editor: &mut Editor<'_>| editor.recopy(key.body, key.chunk, what, batches);
            let (next, copied) = self.copy_entry(queue, key, file, copy)?;
            Ok(next.map(|next| (next, copied)))
        })
    }

    /// Writes one batch of the blocks that `file` has missed, from the chunk at `key` on.
    pub(crate) fn resync(
        &self,
        key: QueuedChunk,
        file: NodeId,
        early: Option<EarlyBatch>,
    ) -> Result<(Option<QueuedChunk>, Recopied)> {
        let copy = |editor: &mut Editor<'_>| editor.resync(key.body, key.chunk, early);
        self.copy_entry(ChunkQueue::Missed, key, file, copy)
    }

    /// Has `copy` work on an entry, drops that if it is outdated, and says where to go on.
    fn copy_entry(
        &self,
        queue: ChunkQueue,
        key: QueuedChunk,
        file: NodeId,
        copy: impl FnOnce(&mut Editor<'_>) -> Result<Recopied>,
    ) -> Result<(Option<QueuedChunk>, Recopied)> {
        self.space.prepare_change()?;
        let drop_entry =
            || self.catalog.drop_queued(queue, key, file).map(|()| Recopied::default());
        let copied = self.node(file).and_then(|node| {
            let mut editor = node.file()?.edit();
            let copied = copy(&mut editor)?;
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
        let after = QueuedChunk { chunk: copied.next_chunk, ..key };
        Ok((key.next().map(|next| next.max(after)), copied))
    }
}
