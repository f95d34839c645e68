// SPDX-License-Identifier: GPL-2.0

//! Closes gaps: by putting the items of a page that is back into the tree, or by giving it up.
//!
//! Restoring an item changes nothing that a reader can see, so it may be cut short at any point.

use super::checkpoint::Checkpoints;
use super::descend::{Opened, PagePlace, Snapshot};
use super::{Batch, Store};
use crate::error::Result;
use crate::format::gap::Gap;
use crate::format::key::Key;
use crate::format::page::Page;
use crate::sys::Vec;
use core::sync::atomic::Ordering::SeqCst;

/// So many leaves share one checkpoint.
const SLICE_LEAVES: usize = 64;

impl Store {
    /// Whether a gap's page may have become readable since the last call.
    pub(crate) fn take_may_restore(&self) -> bool {
        self.may_restore.swap(false, SeqCst) && self.lost_pages() > 0
    }

    /// Restores some of the gaps' pages that can be read, and says whether there were any.
    pub fn restore_pages(&self) -> Result<bool> {
        self.restore_slice(&mut self.checkpoints.lock(), false)
    }

    /// Keeps all that can be read, and makes the keys of the pages that are still lost absent.
    pub fn give_up_lost_pages(&self) -> Result {
        let checkpoints = &mut *self.checkpoints.lock();
        while self.restore_slice(checkpoints, true)? {}
        let snapshot = self.layers.lock().snapshot();
        snapshot.gaps().iter().try_for_each(|gap| self.drop_tombstones(&snapshot, gap))?;
        let freed = self.addresses_outside_tree(&checkpoints.root)?;
        (checkpoints.detour.kept, checkpoints.detour.freed) = (Some(Vec::new()), freed);
        self.checkpoint_locked(checkpoints)
    }

    /// Unless `is_final`, a page has to wait while a newer one that is lost may hold its keys.
    fn restore_slice(&self, checkpoints: &mut Checkpoints, is_final: bool) -> Result<bool> {
        self.resume(checkpoints, &mut self.log.lock())?;
        if checkpoints.detour.kept.is_some() || self.has_lost_page_in_tree.load(SeqCst) {
            self.checkpoint_locked(checkpoints)?;
        }
        let snapshot = self.layers.lock().snapshot();
        let mut pending = Vec::from_slice(snapshot.gaps())?;
        pending.reverse();
        let (mut kept, mut freed, mut leaves) = (Vec::new(), Vec::new(), 0);
        while let Some(gap) = pending.pop() {
            let opened = (leaves < SLICE_LEAVES).then(|| self.open(snapshot.tree, gap.page));
            match opened.transpose()? {
                Some(Opened::Inner(inner)) => {
                    for index in (0..inner.count()).rev() {
                        pending.push(inner.child(index, gap.end)?.within(&gap))?;
                    }
                    let lowest = inner.child(0, gap.end)?.first;
                    self.drop_tombstones(&snapshot, &Gap { end: Some(lowest), ..gap })?;
                }
                Some(Opened::Leaf(leaf)) if self.restore(&snapshot, &leaf)? || is_final => {
                    self.drop_tombstones(&snapshot, &gap)?;
                    leaves += 1;
                }
                _ => {
                    kept.push(gap)?;
                    continue;
                }
            }
            freed.push(gap.page.address)?;
        }
        if freed.is_empty() {
            return Ok(false);
        }
        (checkpoints.detour.kept, checkpoints.detour.freed) = (Some(kept), freed);
        self.checkpoint_locked(checkpoints).map(|()| true)
    }

    /// Restores the items of a gap's leaf that nothing newer hides, and says whether it could tell
    /// that for all of them.
    fn restore(&self, snapshot: &Snapshot, leaf: &Page) -> Result<bool> {
        let (mut items, mut is_complete) = (Vec::new(), true);
        for index in 0..leaf.count() {
            let (key, value) = (leaf.key(index)?, leaf.value(index)?);
            let stretch = self.stretch(snapshot, key)?;
            is_complete &= !stretch.is_lost;
            if stretch.leaf.is_some_and(|newest| newest.pointer() == leaf.pointer()) {
                items.push((key, (value != self.tombstone).then_some(value)))?;
            }
        }
        self.set_unless_changed(&items).map(|()| is_complete)
    }

    /// Deletes the tree's tombstones in `gap`. The checkpoint keeps those that another gap needs.
    fn drop_tombstones(&self, snapshot: &Snapshot, gap: &Gap) -> Result {
        let Some(top) = snapshot.tree.top else { return Ok(()) };
        let mut next = gap.first_of(Key::default()..=Key::LAST);
        while let Some(from) = next {
            let (place, leaf) = self.descend(snapshot.tree, PagePlace::of_top(top), from)?;
            let mut dead = Vec::new();
            for (leaf, index) in leaf.iter().flat_map(|it| (0..it.count()).map(move |at| (it, at)))
            {
                if leaf.value(index)? == self.tombstone {
                    dead.push((leaf.key(index)?, None))?;
                }
            }
            self.set_unless_changed(&dead)?;
            next =
                place.end.filter(|&end| end > from).and_then(|end| gap.first_of(end..=Key::LAST));
        }
        Ok(())
    }

    /// Sets or deletes those keys that have not changed since the last checkpoint.
    fn set_unless_changed(&self, items: &[(Key, Option<&[u8]>)]) -> Result {
        let (mut layers, mut batch) = (self.layers.lock(), Batch::new());
        for &(key, value) in items.iter().filter(|(key, _)| layers.active.get(*key).is_none()) {
            batch.set(key, value.map(Vec::from_slice).transpose()?)?;
        }
        self.apply_locked(&mut layers, batch).map(drop)
    }
}
