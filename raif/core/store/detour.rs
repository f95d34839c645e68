// SPDX-License-Identifier: GPL-2.0

//! How a checkpoint goes round lost pages, and what the labels say of that.

use super::{Store, Tree};
use crate::error::Result;
use crate::format::gap::Gap;
use crate::format::key::Key;
use crate::format::label::Features;
use crate::format::log::RootRecord;
use crate::format::page::Pointer;
use crate::sys::Vec;
use core::sync::atomic::Ordering::SeqCst;

/// What the next checkpoint does about lost pages. It outlasts an attempt that fails, so that the
/// next one builds the same tree.
#[derive(Default)]
pub(super) struct Detour {
    /// The pages to take out of the tree, once the first attempt has asked for them.
    pub(super) avoided: Option<Vec<Gap>>,
    /// The gaps that stay, if not all do.
    pub(super) kept: Option<Vec<Gap>>,
    /// The addresses of the pages that are no longer needed for the others.
    pub(super) freed: Vec<u32>,
}

/// A detour, as one attempt follows it.
pub(super) struct Route<'a> {
    store: &'a Store,
    tree: Tree,
    avoided: &'a mut Vec<Gap>,
    pub(super) freed: &'a [u32],
    /// The gaps of the next tree so far, the newest first.
    pub(super) gaps: Vec<Gap>,
}

impl Detour {
    /// Starts an attempt on `tree`, which has `gaps`.
    pub(super) fn route<'a>(
        &'a mut self,
        store: &'a Store,
        tree: Tree,
        gaps: &[Gap],
    ) -> Result<Route<'a>> {
        let gaps = Vec::from_slice(self.kept.as_deref().unwrap_or(gaps))?;
        let avoided = self.avoided.take().map_or_else(|| store.reported(), Ok)?;
        Ok(Route { store, tree, avoided: self.avoided.insert(avoided), freed: &self.freed, gaps })
    }
}

impl<'a> Route<'a> {
    /// Whether the checkpoint has no page to take out of the tree.
    pub(super) fn is_straight(&self) -> bool {
        self.avoided.is_empty()
    }

    /// Whether a page that must leave the tree has its lowest key from `first` to before `end`.
    pub(super) fn avoids_any(&self, first: Key, end: Option<Key>) -> bool {
        self.avoided.iter().any(|gap| first <= gap.first && end.is_none_or(|end| gap.first < end))
    }

    /// Whether `page` must leave the tree.
    pub(super) fn avoids(&self, page: Pointer) -> bool {
        self.avoided.iter().any(|gap| gap.page == page)
    }

    /// Makes a gap of a page that has the keys from `first` to before `end`.
    pub(super) fn go_round(&mut self, page: Pointer, first: Key, end: Option<Key>) -> Result {
        let known = self.avoided.iter().find(|gap| gap.page == page).copied();
        let gap =
            Gap { first, end, ..known.unwrap_or_else(|| self.store.gap_of(page, first, end)) };
        if known.is_none() {
            self.store.report(self.tree, gap)?;
            self.avoided.push(gap)?;
        }
        self.gaps.push(gap)?;
        self.gaps.rotate_right(1);
        Ok(())
    }

    /// Gives what the tree must have for a deleted key, so that no gap's page can bring it back.
    pub(super) fn tombstones(&self) -> Result<impl Fn(Key) -> Option<&'a [u8]>> {
        let (gaps, tombstone) = (Vec::from_slice(&self.gaps)?, self.store.tombstone.as_slice());
        Ok(move |key| gaps.iter().any(|gap| gap.may_hold(key)).then_some(tombstone))
    }
}

impl Store {
    /// Comes before `root` is written. Code that knows of no gaps would take what they hold for
    /// deleted, so the labels must keep it off first.
    pub(super) fn raise_gap_flag(&self, root: &RootRecord) -> Result {
        if root.gaps.is_empty() {
            return Ok(());
        }
        self.may_be_flagged.store(true, SeqCst);
        let mut labels = self.membership.lock();
        let flags = &mut labels.roster.features.incompatible;
        let was_raised = core::mem::replace(flags, *flags | Features::GAPS) & Features::GAPS != 0;
        if was_raised && self.membership.is_recorded() {
            return Ok(());
        }
        self.membership.record(&mut labels)
    }

    /// Comes after `root` is written.
    pub(super) fn lower_gap_flag(&self, root: &RootRecord) {
        if !root.gaps.is_empty() || !self.may_be_flagged.swap(false, SeqCst) {
            return;
        }
        let mut labels = self.membership.lock();
        let flags = &mut labels.roster.features.incompatible;
        if core::mem::replace(flags, *flags & !Features::GAPS) & Features::GAPS != 0 {
            // After a failure the next commit writes the labels.
            let _ = self.membership.record(&mut labels);
        }
    }
}
