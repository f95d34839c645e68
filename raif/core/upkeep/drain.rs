// SPDX-License-Identifier: GPL-2.0

//! Copies staged blocks to their pieces, so that the stage files can be used again.

use crate::data::{Mend, Mended};
use crate::error::{Error, Result};
use crate::format::items::{decode_field, Misplaced};
use crate::format::key::{Key, Table};
use crate::format::record::{BodyId, NodeId};
use crate::set::{BranchId, BranchSet};
use crate::store::{Batch, Next};
use crate::sys::{crc32c, Vec};
use crate::volume::Volume;

impl Volume {
    /// Comes before each write to `members`, with no editor held.
    pub(crate) fn make_room_to_write(&self, members: BranchSet) -> Result {
        self.make_room()?;
        let is_full = |id| self.stage_fill(id) >= 100;
        if members.iter().any(is_full) {
            // The write can go ahead in any case. The limit only keeps the stage files small.
            let _ = self.drain_stages(is_full);
        } else if members.iter().any(|id| self.stage_fill(id) >= 50) {
            self.upkeep.signal.raise();
        }
        Ok(())
    }

    /// How much of its limit a branch has staged since the last drain, in per cent.
    pub(super) fn stage_fill(&self, id: BranchId) -> u64 {
        u64::from(self.branches.get(id).stage.lock().taken()) * 100
            / self.ledger.stage_limit(id).max(1)
    }

    /// Drains the stages, if that of any branch `is_due`.
    pub(super) fn drain_stages(&self, is_due: impl Fn(BranchId) -> bool) -> Result {
        let _draining = self.upkeep.stages.lock();
        let (since, stage) = (self.branches.tick(), |id| self.branches.get(id).stage.lock());
        let used = self.branches.serving().filter(|id| !stage(id).is_empty());
        if !used.iter().any(is_due) {
            return Ok(());
        }
        used.iter().for_each(|id| stage(id).turn());
        self.settle_all()?;
        self.mend_staged(used, Mend::Staged)?;
        let stranding = used.filter(|id| self.branches.strands_blocks(id));
        if !stranding.is_empty() {
            self.mend_staged(stranding, Mend::Stranded)?;
            // They are no reason for another drain.
            stranding.iter().for_each(|id| stage(id).discount());
        }
        let mut needs = Vec::with_capacity(used.len())?;
        for id in used.iter() {
            needs.push((id, self.stage_files_in_use(id)?))?;
        }
        // Until this is durable, a crash would bring back chunks that point into the stage.
        self.store.commit()?;
        for (id, (needed, hidden)) in needs {
            let mut stage = stage(id);
            if self.branches.intact_since(since).contains(id) {
                stage.keep_for(hidden);
                stage.recycle(needed);
            }
        }
        Ok(())
    }

    fn mend_staged(&self, branches: BranchSet, what: Mend) -> Result {
        for id in branches.iter() {
            let mut from = *Table::Staged.all_on(id).start();
            while let Some((next, _)) = self.mend_next(from, what, 8)? {
                from = next;
            }
        }
        self.settle_all()
    }

    /// The stage files that have blocks yet to be copied. Blocks that a lost page of the catalog
    /// hides never will be, so they give a number instead, which changes when there may be more.
    fn stage_files_in_use(&self, id: BranchId) -> Result<([bool; 2], Option<u64>)> {
        let (mut in_use, mut hidden) = ([false; 2], None);
        let mut note = |key: Key, value: &[u8]| {
            let Misplaced { file, staged_in: [even, odd] } = decode_field(value)?;
            if self.is_hidden(file, key) {
                hidden = Some(crc32c(hidden.unwrap_or(0), &key.to_bytes()));
            } else {
                in_use = [in_use[0] | even, in_use[1] | odd];
            }
            Ok(if in_use == [true; 2] { Next::Stop } else { Next::Continue })
        };
        match self.store.scan(Table::Staged.all_on(id), &mut note) {
            Err(Error::Damaged) if self.store.lost_pages() > 0 => {
                self.store.scan_readable(Table::Staged.all_on(id), note)?;
                hidden = hidden.or(Some(0));
            }
            scanned => scanned?,
        }
        Ok((in_use, hidden.map(|keys| (self.store.loss_reports() << 32) | u64::from(keys))))
    }

    /// Whether the file or the chunk of an entry in a branch's queue is in a lost page.
    fn is_hidden(&self, file: NodeId, entry: Key) -> bool {
        let chunk = || self.store.get(Table::Chunks.key(entry.id, entry.index), |_| Ok(()));
        self.store.lost_pages() > 0 && self.node(file).and_then(|_| chunk()) == Err(Error::Damaged)
    }

    /// Mends the first chunks that a branch's queue lists from `from` on, and says where to go on.
    pub(crate) fn mend_next(
        &self,
        from: Key,
        what: Mend,
        bands: usize,
    ) -> Result<Option<(Key, Mended)>> {
        let Some(key) = self.store.first_readable_key(from.to_end_of_lane())? else {
            return Ok(None);
        };
        let next = key.next().filter(|next| next.lane == key.lane);
        let Some(Misplaced { file, .. }) = self.store.get(key, decode_field)? else {
            return Ok(next.map(|next| (next, Mended::default())));
        };
        self.make_room()?;
        let strike = || {
            let mut batch = Batch::new();
            // A shadow may have handed the entry over with its body.
            if self.store.get(key, decode_field)?.is_some_and(|now: Misplaced| now.file == file) {
                batch.delete(key)?;
            }
            self.store.apply(batch).map(|_| Mended::default())
        };
        let mended = self.node(file).and_then(|node| {
            let mut editor = node.file()?.edit(self);
            let mended = editor.mend(BodyId(key.id), key.index, what, bands)?;
            let is_needless = mended.bytes == 0
                && editor.has_none_to_mend(key.index, BranchId::new(key.lane)?, what)?;
            if is_needless {
                return strike();
            }
            Ok(mended)
        });
        let mended = match mended {
            Ok(mended) => mended,
            Err(Error::NotFound) => strike()?,
            Err(error @ (Error::NoMemory | Error::ReadOnly)) => return Err(error),
            // One file's trouble must not hold up the others.
            Err(_) => Mended { refused: true, ..Mended::default() },
        };
        let next = Key { index: mended.next_chunk, ..key }.max(key.next().ok_or(Error::Damaged)?);
        Ok((next.lane == key.lane).then_some((next, mended)))
    }
}
