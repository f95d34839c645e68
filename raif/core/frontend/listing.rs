// SPDX-License-Identifier: GPL-2.0

//! Listing a directory, a batch of entries at a time.

use super::Inode;
use crate::error::Result;
use crate::volume::Entry;

/// One call of getdents(2).
pub trait Listing {
    /// The least cookie that has not been listed.
    fn resume_at(&self) -> u64;
    /// Lists an entry, unless the caller has no room for it.
    fn add(&mut self, entry: &Entry) -> bool;
    /// Has the next call go on after the last entry, should this one end in an error.
    fn step_past_last(&mut self);
    /// Notes that no entry is left.
    fn finish(&mut self);
}

/// Adds entries until the listing is full or finished.
pub fn list(directory: &impl Inode, listing: &mut impl Listing) -> Result {
    let mut from = listing.resume_at();
    loop {
        let batch = directory.state().node.list(from)?;
        let Some(last) = batch.last() else { break };
        from = last.cookie.saturating_add(1);
        if !batch.iter().all(|entry| listing.add(entry)) {
            return Ok(());
        }
        listing.step_past_last();
    }
    listing.finish();
    Ok(())
}
