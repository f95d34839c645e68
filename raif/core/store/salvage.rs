// SPDX-License-Identifier: GPL-2.0

//! Finds the pages below a lost one: those that the root counts as used, but no pointer leads to.
//!
//! Their checksums went with the lost page. They are believed if their structure is sound and their
//! copies agree, which is good enough for fsck and extract, but not for a mount.

use super::descend::{Opened, PagePlace, NOWHERE};
use super::splice::undisputed;
use super::{Store, Tree};
use crate::error::{Error, Result};
use crate::format::gap::Gap;
use crate::format::key::Key;
use crate::format::log::RootRecord;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::set::BranchSet;
use crate::sys::{share, Map, Vec};

/// A set of pages, as in [`RootRecord::used`].
struct Addresses(Vec<u64>);

impl Addresses {
    fn contains(&self, address: u32) -> bool {
        self.0.get(address as usize / 64).is_some_and(|word| (word >> (address % 64)) & 1 == 1)
    }

    fn remove(&mut self, address: u32) {
        if let Some(word) = self.0.get_mut(address as usize / 64) {
            *word &= !(1 << (address % 64));
        }
    }

    fn end(&self) -> u32 {
        u32::try_from(self.0.len() * 64).unwrap_or(u32::MAX)
    }

    fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        (0..self.end()).filter(|&address| self.contains(address))
    }
}

impl Store {
    /// Makes readable what lies below the lost pages that are no leaves. Writes nothing.
    pub fn salvage(&self) -> Result {
        let checkpoints = self.checkpoints.lock();
        let (root, tree) = (&checkpoints.root, checkpoints.tree());
        let (mut unreached, mut lost) = (Addresses(Vec::from_slice(&root.used)?), Vec::new());
        if let Some(top) = tree.top {
            self.strike_reachable(tree, PagePlace::of_top(top), &mut unreached, &mut |place| {
                let gap = self.gap_of(place.page, place.first, place.end);
                self.report(tree, gap).and_then(|()| lost.push(gap))
            })?;
        }
        for gap in root.gaps.iter() {
            let mut note = |place: PagePlace| lost.push(place.within(gap));
            self.strike_reachable(tree, PagePlace::of(gap), &mut unreached, &mut note)?;
        }
        let Some(holders) = lost.iter().map(|gap| gap.holders).reduce(|all, it| all & it) else {
            return Ok(());
        };
        let tops = self.read_unreached(holders, root.generation, &mut unreached)?;
        let has_one_parent =
            |top: &(Key, Pointer)| lost.iter().filter(|gap| fits(gap, top)).count() == 1;
        let is_complete =
            tops.iter().filter(|top| has_one_parent(top)).count() == unreached.iter().count();
        for gap in lost.iter() {
            let own = tops.iter().filter(|top| fits(gap, top) && has_one_parent(top));
            self.stand_in(tree, gap, own, is_complete)?;
        }
        Ok(())
    }

    /// The pages that `root` counts as used, but that are no part of its tree.
    pub(super) fn addresses_outside_tree(&self, root: &RootRecord) -> Result<Vec<u32>> {
        let (mut unreached, mut addresses) = (Addresses(Vec::from_slice(&root.used)?), Vec::new());
        if let Some(top) = root.top {
            let tree = Tree { top: root.top, generation: root.generation };
            let mut fail = |_| Err(Error::Damaged);
            self.strike_reachable(tree, PagePlace::of_top(top), &mut unreached, &mut fail)?;
        }
        unreached.iter().try_for_each(|address| addresses.push(address))?;
        Ok(addresses)
    }

    /// Takes a page and all below it out of `unreached`, without reading the leaves. Recurses once
    /// for each height.
    fn strike_reachable(
        &self,
        tree: Tree,
        place: PagePlace,
        unreached: &mut Addresses,
        note_lost: &mut dyn FnMut(PagePlace) -> Result,
    ) -> Result {
        unreached.remove(place.page.address);
        if place.page.height == 0 {
            return Ok(());
        }
        let Opened::Inner(inner) = self.open(tree, place.page)? else { return note_lost(place) };
        (0..inner.count()).try_for_each(|index| {
            self.strike_reachable(tree, inner.child(index, place.end)?, unreached, note_lost)
        })
    }

    /// Narrows `unreached` to the pages that none of them points to. Returns those of the rest that
    /// can be read, each with its lowest key.
    fn read_unreached(
        &self,
        holders: BranchSet,
        born: u64,
        unreached: &mut Addresses,
    ) -> Result<Vec<(Key, Pointer)>> {
        let (mut tops, mut inner) = (Vec::new(), Addresses(Vec::from_slice(&unreached.0)?));
        for address in 0..inner.end() {
            let wanted =
                inner.contains(address).then(|| self.read_unvouched(holders, address, born));
            let Some(page) = wanted.transpose()?.flatten() else { continue };
            tops.push((page.key(0)?, page.pointer()))?;
            for index in (0..page.count()).filter(|_| page.pointer().height > 0) {
                let child = page.child(index)?;
                unreached.remove(child.address);
                if child.height == 0 {
                    inner.remove(child.address);
                }
            }
        }
        tops.retain(|(_, page)| unreached.contains(page.address));
        Ok(tops)
    }

    fn read_unvouched(&self, holders: BranchSet, address: u32, born: u64) -> Result<Option<Page>> {
        let mut copies = self.copies_of(holders, Pointer { address, ..NOWHERE })?;
        // A disk that was replaced since has nothing there.
        copies.retain(|copy| copy.is_unreadable_at(0) || Page::has_magic(&copy.bytes));
        let Some(bytes) = undisputed(&copies, 0..PAGE_SIZE)? else { return Ok(None) };
        match Page::decode_unvouched(&bytes, address, born) {
            Err(Error::Damaged) => Ok(None),
            page => page.map(Some),
        }
    }

    /// Lets `found` stand in for the page of `gap`. Unless the list `is_complete`, a page that is
    /// missing from it could lie between any two.
    fn stand_in<'a>(
        &self,
        tree: Tree,
        gap: &Gap,
        found: impl Iterator<Item = &'a (Key, Pointer)> + Clone,
        is_complete: bool,
    ) -> Result {
        let mut by_key = Map::new();
        if !is_complete {
            by_key.insert(gap.first, NOWHERE)?;
            for &(first, page) in found.clone() {
                let (_, leaf) =
                    self.descend(tree, PagePlace { page, first, end: None }, Key::LAST)?;
                let last = leaf.map(|leaf| leaf.key(leaf.count() - 1)).transpose()?;
                let after =
                    last.and_then(Key::next).filter(|&key| gap.end.is_none_or(|end| key < end));
                after.map_or(Ok(()), |after| by_key.insert(after, NOWHERE))?;
            }
        }
        found.clone().try_for_each(|&(first, page)| by_key.insert(first, page))?;
        if found.count() == 0 {
            return Ok(());
        }
        let mut children = Vec::with_capacity(by_key.len())?;
        by_key.iter().try_for_each(|(&first, &page)| children.push((first, page)))?;
        self.losses.lock().stand_ins.insert(gap.page.address, (gap.page, share(children)?))
    }
}

/// Whether a page with this lowest key can lie below the page of `gap`.
fn fits(gap: &Gap, &(first, page): &(Key, Pointer)) -> bool {
    page.height < gap.page.height && gap.first <= first && gap.end.is_none_or(|end| first < end)
}
