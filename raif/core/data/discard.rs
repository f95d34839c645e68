// SPDX-License-Identifier: GPL-2.0

//! Deletes the chunks of a body that no file has any more.

use super::settle::OutOfPlace;
use crate::error::Result;
use crate::format::chunk;
use crate::format::key::Table;
use crate::format::record::BodyId;
use crate::layout::Layout;
use crate::store::{Batch, Next, Store};

/// A batch is full at this many deletions.
const FULL_BATCH: usize = 512;

/// Adds the deletion of a body's first chunks to `batch`, with their entries in the branches'
/// queues. Says whether that was all of them.
pub fn discard_chunks(
    store: &Store,
    body: BodyId,
    layout: &Layout,
    batch: &mut Batch,
) -> Result<bool> {
    store.scan(Table::Chunks.key(body.0, 0).to_end_of_id(), |key, value| {
        batch.delete(key)?;
        let misplaced = OutOfPlace::of(&chunk::decode_all(value)?, layout.width());
        for member in layout.members() {
            let queued = |table: Table| table.key(key.id, key.index).on(layout.branch(member));
            if misplaced.missed.contains(member) {
                batch.delete(queued(Table::Missed))?;
            }
            if misplaced.staged_in(member) != [false; 2] {
                batch.delete(queued(Table::Staged))?;
            }
        }
        Ok(if batch.len() < FULL_BATCH { Next::Continue } else { Next::Stop })
    })?;
    Ok(batch.len() < FULL_BATCH)
}
