// SPDX-License-Identifier: GPL-2.0

//! Checks every name branch's copy of the tree.

use super::runs::Run;
use super::Store;
use crate::branch::{IoContext, Timeout};
use crate::error::{Error, Result};
use crate::format::key::Key;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::set::BranchSet;
use crate::sys::{Arc, Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

/// Checkpoints wait while this many leaves are checked.
const SLICE_LEAVES: usize = 64;

impl Store {
    /// Checks and repairs some pages from the leaf that covers `from` on. Returns the key to go on
    /// from, unless that was the end, and the bytes read.
    pub fn scrub(&self, mut from: Key) -> Result<(Option<Key>, u64)> {
        if from == Key::default() {
            self.retry_lost_pages();
        }
        let checkpoints = self.checkpoints.lock();
        let (tree, mut bytes) = (checkpoints.tree(), 0);
        let Some(top) = tree.top else { return Ok((None, 0)) };
        let (mut whole, mut looked_below) = (Vec::new(), None);
        for left in (1..=SLICE_LEAVES).rev() {
            let (mut pointer, mut first, mut next_leaf) = (top, Key::default(), None);
            loop {
                if whole.contains(&pointer) {
                    break bytes += (self.copies().len() * PAGE_SIZE) as u64;
                }
                let page = match self.page(tree, pointer) {
                    Err(Error::Damaged) => {
                        break self.report(tree, self.gap_of(pointer, first, next_leaf))?
                    }
                    page => page?,
                };
                // A page above the leaves is checked along with its first leaf.
                if page.key(0)? >= from || pointer.height == 0 {
                    bytes += self.check_copies(&page)?;
                }
                if pointer.height == 0 {
                    break;
                }
                let index = page.covering(from)?;
                if pointer.height == 1 && looked_below.replace(pointer) != Some(pointer) {
                    whole = self.whole_leaves(&page, index..page.count().min(index + left))?;
                }
                first = page.key(index)?;
                (pointer, next_leaf) = (page.child(index)?, page.key_after(index)?.or(next_leaf));
            }
            let Some(next) = next_leaf.filter(|&next| next > from) else {
                return Ok((None, bytes));
            };
            from = next;
        }
        Ok((Some(from), bytes))
    }

    /// The branches that have refused a scrub's repair since the last call.
    pub(crate) fn take_unrepaired(&self) -> BranchSet {
        self.unrepaired.take()
    }

    /// The branches whose copies are checked.
    fn copies(&self) -> BranchSet {
        self.membership.current() & self.branches.online()
    }

    /// Those of a page's `children` that every branch has whole. The branches read at once, and many
    /// pages at a time. Whatever is amiss is left to the check of each page.
    fn whole_leaves(&self, parent: &Page, children: Range<usize>) -> Result<Vec<Pointer>> {
        let (mut whole, replicas) = (Vec::with_capacity(children.len())?, self.copies());
        children.into_iter().try_for_each(|index| whole.push(parent.child(index)?))?;
        let (runs, mut answered) = (Run::split(&whole)?, BranchSet::EMPTY);
        let read = move |_, from: &IoContext| {
            let mut found = Vec::new();
            for run in runs.iter() {
                run.read(from, |page| found.push(page.pointer()))?;
                from.note_answer();
            }
            Ok(found)
        };
        self.branches.run_each(replicas, Timeout::Normal, read, |request, found| {
            whole.retain(|page| found.as_ref().is_ok_and(|found| found.contains(page)));
            answered.insert(request.branch);
        })?;
        Ok(if answered == replicas && !replicas.is_empty() { whole } else { Vec::new() })
    }

    fn check_copies(&self, good: &Arc<Page>) -> Result<u64> {
        let (replicas, mut damaged) = (self.copies(), BranchSet::EMPTY);
        for id in replicas.iter() {
            match self.read_copy(id, good.pointer(), None) {
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(Error::Damaged) => damaged.insert(id),
                _ => {}
            }
        }
        if !damaged.is_empty() && self.writable.load(SeqCst) {
            self.unrepaired.add(damaged - self.rewrite(good, damaged));
        } else {
            let count = |id| _ = self.branches.get(id).counters.mismatches.fetch_add(1, SeqCst);
            damaged.iter().for_each(count);
        }
        Ok((replicas.len() * PAGE_SIZE) as u64)
    }
}
