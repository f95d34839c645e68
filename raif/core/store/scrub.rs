// SPDX-License-Identifier: GPL-2.0

//! Checks every name branch's copy of the tree.

use super::Store;
use crate::error::{Error, Result};
use crate::format::key::Key;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::set::BranchSet;
use crate::sys::{share, Arc};
use core::sync::atomic::Ordering::SeqCst;

/// Checkpoints wait while this many leaves are checked.
const SLICE_LEAVES: usize = 64;

impl Store {
    /// Checks and repairs some pages from the leaf that covers `from` on. Returns the key to go on
    /// from, unless that was the end, and the bytes read.
    pub fn scrub(&self, mut from: Key) -> Result<(Option<Key>, u64)> {
        let checkpoints = self.checkpoints.lock();
        let (tree, mut bytes) = (checkpoints.tree(), 0);
        let Some(top) = tree.top else { return Ok((None, 0)) };
        for _ in 0..SLICE_LEAVES {
            let (mut pointer, mut next_leaf) = (top, None);
            loop {
                let page = self.page(tree, pointer);
                // A page above the leaves is checked along with its first leaf.
                let is_first = page
                    .as_ref()
                    .map_or(Ok(true), |page| page.key(0).map(|lowest| lowest >= from))?;
                if is_first || pointer.height == 0 {
                    bytes += self.check_copies(pointer, page.as_ref().ok().cloned())?;
                }
                let Some(page) = page.ok().filter(|_| pointer.height > 0) else { break };
                let index = page.covering(from)?;
                (pointer, next_leaf) = (page.child(index)?, page.key_after(index)?.or(next_leaf));
            }
            let Some(next) = next_leaf.filter(|&next| next > from) else {
                return Ok((None, bytes));
            };
            from = next;
        }
        Ok((Some(from), bytes))
    }

    fn check_copies(&self, pointer: Pointer, mut good: Option<Arc<Page>>) -> Result<u64> {
        let (replicas, mut damaged) =
            (self.membership.current() & self.branches.online(), BranchSet::EMPTY);
        for id in replicas.iter() {
            match self.read_copy(id, pointer) {
                Ok(page) if good.is_none() => good = Some(share(page)?),
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(Error::Damaged) => damaged.insert(id),
                _ => {}
            }
        }
        match good {
            Some(page) if !damaged.is_empty() && self.writable.load(SeqCst) => {
                self.rewrite(&page, damaged)
            }
            Some(_) if !damaged.is_empty() => {
                damaged.iter().for_each(|id| {
                    _ = self.branches.get(id).counters.mismatches.fetch_add(1, SeqCst)
                });
            }
            Some(_) => {}
            None => crate::sys::log(
                crate::sys::Severity::Error,
                format_args!("catalog page {} is damaged on every name branch", pointer.address),
            ),
        }
        Ok((replicas.len() * PAGE_SIZE) as u64)
    }
}
