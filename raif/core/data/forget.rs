// SPDX-License-Identifier: GPL-2.0

//! Gives up a member's piece, so that it is built anew: on a new disk, or on a spare.

use super::Editor;
use crate::error::{Error, Result};
use crate::format::chunk::Place;
use crate::format::key::Table;
use crate::format::record::{Body, Content};
use crate::set::{BranchId, BranchSet};
use crate::store::{Batch, Next};
use crate::sys::Vec;

impl Editor<'_> {
    /// Marks every block that the file has on `branch` as missed. The branch must not be serving.
    pub fn forget_piece(&mut self, branch: BranchId) -> Result {
        self.settle()?;
        let (store, own) = (&self.volume.store, BranchSet::of(branch));
        let Some(body) = self.file.content().body else { return Ok(()) };
        let Some(member) = body.layout.members_on(own).iter().next() else { return Ok(()) };
        let (mut from, mut has_blocks) = (0, false);
        // Without checksums, the holes that this would leave in the new piece could pass for data.
        if !body.checksums && !store.is_readable(Table::Chunks.key(body.id.0, 0).to_end_of_id())? {
            return Err(Error::Damaged);
        }
        while let Some(mut rows) = self.file.next_readable_rows(store, &body, from)? {
            from = rows.range.end;
            for offset in 0..rows.count() {
                let cell = rows.cell(offset, member)?;
                if !cell.is_hole() {
                    rows.set(offset, member, cell.at(Place::Missed))?;
                    has_blocks = true;
                }
            }
            self.publish_rows(&rows)?;
        }
        self.progress.linked.remove(branch);
        if !has_blocks && body.layout.is_plain() {
            self.volume.mark_untidy(self.file)?;
            self.progress.touched.insert(branch);
            self.loosen_end();
        }
        Ok(())
    }

    /// Makes `spare` the member that `lost` was, with all its blocks missed.
    pub fn hand_over_piece(&mut self, lost: BranchId, spare: BranchId) -> Result {
        let old = self.file.content().body.ok_or(Error::NotFound)?;
        let new = Body { layout: old.layout.substitute(lost, spare)?, ..old };
        self.forget_piece(lost)?;
        // A crash between these steps leaves spare entries in a queue, which a rebuild drops.
        let (store, missed) =
            (&self.volume.store, Table::Missed.key(old.id.0, 0).on(lost).to_end_of_id());
        store.scan(missed.clone(), |key, value| {
            let mut batch = Batch::new();
            batch.put(key.on(spare), Vec::from_slice(value)?)?;
            store.limit_memory()?;
            store.apply(batch).map(|_| Next::Continue)
        })?;
        self.volume.note_misses(BranchSet::of(spare));
        self.volume.mark_untidy(self.file)?;
        let content =
            Content { body: Some(new), shown_on: self.file.shown_on.get(), ..self.file.content() };
        self.progress.published_in =
            self.volume.publish_member(self.file.id, &content, &old, lost)?;
        self.file.live.lock().content = content;
        // A crash that forgot the new member would leave its piece behind for good.
        self.file.raise_barrier(self.progress.published_in);
        self.progress.touched.insert(spare);
        self.progress.uncopied = None;
        store.delete_range(missed)
    }
}
