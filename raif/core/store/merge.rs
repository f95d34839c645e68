// SPDX-License-Identifier: GPL-2.0

//! Builds the next tree from the last one and a table of changes, sharing every untouched page.
//!
//! The outcome depends on those two, and on the lost pages to go round. A checkpoint that failed
//! half way can therefore be run again: it writes the same pages to the same places.

use super::ahead::Child;
use super::descend::PagePlace;
use super::detour::Route;
use super::memtable::{merge_leaf, Memtable};
use super::Next;
use crate::error::{Checked, Error, Result};
use crate::format::items::{decode_field, encode_field};
use crate::format::key::{Key, Table};
use crate::format::log::RootRecord;
use crate::format::page::{Page, Pointer, ITEM_HEADER_SIZE, MAX_HEIGHT, PAGE_CAPACITY};
use crate::invariant::OrBug;
use crate::sys::{Arc, Vec};
use core::iter::Peekable;

/// A page with less than this takes in its next neighbour.
const UNDERFULL: usize = PAGE_CAPACITY / 4;

/// Where a merge gets old pages and leaves new ones.
pub(super) trait Pages {
    fn read(&mut self, pointer: Pointer, child: Option<Child<'_>>) -> Result<Arc<Page>>;
    fn write(&mut self, page: Page) -> Result;
}

/// The items that wait to become a page of one height.
#[derive(Default)]
struct Waiting {
    /// Each key, and where its value ends.
    items: Vec<(Key, usize)>,
    values: Vec<u8>,
}

impl Waiting {
    fn size(&self) -> usize {
        self.size_of_first(self.items.len())
    }

    fn value_start(&self, index: usize) -> usize {
        index.checked_sub(1).and_then(|last| self.items.get(last)).map_or(0, |item| item.1)
    }

    fn size_of_first(&self, count: usize) -> usize {
        count * ITEM_HEADER_SIZE + self.value_start(count)
    }

    fn item(&self, index: usize) -> (Key, &[u8]) {
        let (key, end) = self.items.get(index).copied().unwrap_or_default();
        (key, self.values.get(self.value_start(index)..end).unwrap_or_default())
    }

    /// Whether the items before and at `index` are of one node, which should cost one read.
    fn parts_a_node_at(&self, index: usize) -> bool {
        let [before, after] = [index.saturating_sub(1), index].map(|index| self.item(index).0);
        [before, after].iter().all(|key| key.is_in(&[Table::Nodes])) && before.id == after.id
    }

    fn push(&mut self, key: Key, value: &[u8]) -> Result {
        self.values.extend_from_slice(value)?;
        self.items.push((key, self.values.len()))
    }

    fn drop_first(&mut self, count: usize) {
        let (bytes, items, values) = (self.value_start(count), self.items.len(), self.values.len());
        self.values.copy_within(bytes.., 0);
        self.values.truncate(values - bytes);
        self.items.copy_within(count.., 0);
        self.items.truncate(items - count);
        self.items.iter_mut().for_each(|item| item.1 -= bytes);
    }
}

struct Merge<'a, 'r, P> {
    pages: &'a mut P,
    route: &'a mut Route<'r>,
    waiting: [Waiting; MAX_HEIGHT as usize + 2],
    /// The pages that the last tree uses, which must outlast a crash during this checkpoint.
    old: &'a RootRecord,
    used: Vec<u64>,
    next_address: u32,
}

/// Returns the top of the tree that has `changes`, and the pages that it uses.
pub(super) fn merge(
    old: &RootRecord,
    changes: &Memtable,
    pages: &mut impl Pages,
    route: &mut Route<'_>,
) -> Result<(Option<Pointer>, Vec<u64>)> {
    let mut changes = changes.iter().peekable();
    let mut used = Vec::from_slice(&old.used)?;
    route.freed.iter().try_for_each(|&address| free(&mut used, address))?;
    if changes.peek().is_none() && route.is_straight() {
        return Ok((old.top, used));
    }
    let mut merge = Merge { pages, route, waiting: Default::default(), old, used, next_address: 0 };
    match old.top {
        Some(top) => merge.take_apart(PagePlace::of_top(top), None, &mut changes)?,
        None => merge.add_items(None, None, &mut changes)?,
    }
    let top = merge.finish()?;
    while merge.used.last() == Some(&0) {
        merge.used.pop();
    }
    Ok((top, merge.used))
}

fn free(used: &mut [u64], address: u32) -> Result {
    used.at_mut(address as usize / 64).map(|word| *word &= !(1 << (address % 64)))
}

impl<'r, P: Pages> Merge<'_, 'r, P> {
    /// Adds the items of a page, with the changes to its keys, and frees it. A page that is lost
    /// becomes a gap instead. Recurses once for each height.
    fn take_apart<'a>(
        &mut self,
        PagePlace { page: pointer, first, end }: PagePlace,
        child: Option<Child<'_>>,
        changes: &mut Peekable<impl Iterator<Item = (Key, Option<&'a [u8]>)>>,
    ) -> Result
    where
        'r: 'a,
    {
        let is_avoided = self.route.avoids(pointer);
        let page =
            match if is_avoided { Err(Error::Damaged) } else { self.pages.read(pointer, child) } {
                Err(Error::Damaged) => {
                    self.route.go_round(pointer, first, end)?;
                    return self.add_items(None, end, changes);
                }
                page => page?,
            };
        free(&mut self.used, pointer.address)?;
        if pointer.height == 0 {
            return self.add_items(Some(&page), end, changes);
        }
        for index in 0..page.count() {
            let (child, first) = (page.child(index)?, page.key(index)?);
            let (among, end) =
                (Child { parent: &page, index, end }, page.key_after(index)?.or(end));
            let is_touched = changes.peek().is_some_and(|next| end.is_none_or(|end| next.0 < end));
            if is_touched || self.route.avoids_any(first, end) || !self.close_up_to(child.height)? {
                self.take_apart(PagePlace { page: child, first, end }, Some(among), changes)?;
            } else {
                self.add(child.height + 1, first, page.value(index)?)?;
            }
        }
        Ok(())
    }

    /// Adds the items of a leaf, or of none, with the changes before `end`.
    #[inline(never)]
    fn add_items<'a>(
        &mut self,
        leaf: Option<&Page>,
        end: Option<Key>,
        changes: &mut Peekable<impl Iterator<Item = (Key, Option<&'a [u8]>)>>,
    ) -> Result
    where
        'r: 'a,
    {
        let tombstones = self.route.tombstones()?;
        let own =
            core::iter::from_fn(|| changes.next_if(|next| end.is_none_or(|end| next.0 < end)));
        let own = own.map(|(key, value)| (key, value.or_else(|| tombstones(key))));
        let mut add = |key, value: &[u8]| self.add(0, key, value).map(|()| Next::Continue);
        merge_leaf(leaf, Key::default(), end, &mut own.peekable(), &mut add).map(drop)
    }

    /// Makes pages of all that waits up to `height`, unless some of it is too little for a page.
    fn close_up_to(&mut self, height: u8) -> Result<bool> {
        for height in 0..=height {
            if (1..UNDERFULL).contains(&self.waiting.at(height.into())?.size()) {
                return Ok(false);
            }
            self.close(height)?;
        }
        Ok(true)
    }

    fn add(&mut self, height: u8, key: Key, value: &[u8]) -> Result {
        let waiting = self.waiting.at_mut(height.into())?;
        waiting.push(key, value)?;
        // Hold enough back that the last page of a run is not left nearly empty.
        if waiting.size() > PAGE_CAPACITY * 3 / 2 {
            self.emit(height, PAGE_CAPACITY)?;
        }
        Ok(())
    }

    fn close(&mut self, height: u8) -> Result {
        loop {
            match self.waiting.at(height.into())?.size() {
                0 => return Ok(()),
                size if size > PAGE_CAPACITY => self.emit(height, size / 2)?,
                size => self.emit(height, size)?,
            }
        }
    }

    /// Makes a page of as many waiting items as fit into `size` bytes.
    #[inline(never)]
    fn emit(&mut self, height: u8, size: usize) -> Result {
        if height > MAX_HEIGHT {
            return Err(Error::TooBig);
        }
        let at = Pointer {
            address: self.allocate()?,
            checksum: 0,
            born: self.old.generation + 1,
            height,
        };
        let waiting = self.waiting.at_mut(height.into())?;
        let fitting =
            (1..=waiting.items.len()).take_while(|&count| waiting.size_of_first(count) <= size);
        let count = fitting.last().ok_or(Error::TooBig)?;
        let count = count - usize::from(height == 0 && count > 1 && waiting.parts_a_node_at(count));
        let page = Page::build((0..count).map(|index| waiting.item(index)), at)?;
        let (lowest, pointer) = (waiting.item(0).0, page.pointer());
        waiting.drop_first(count);
        self.pages.write(page)?;
        self.add(height + 1, lowest, &encode_field(pointer)?)
    }

    fn allocate(&mut self) -> Result<u32> {
        loop {
            let (word, bit) = (self.next_address as usize / 64, self.next_address % 64);
            let taken = self.old.used.get(word).copied().unwrap_or(0) >> bit;
            let skip = taken.trailing_ones().min(64 - bit);
            let address = self.next_address;
            self.next_address = address.checked_add(skip.max(1)).ok_or(Error::NoSpace)?;
            if skip == 0 {
                self.used.resize(self.used.len().max(word + 1), 0)?;
                *self.used.get_mut(word).or_bug()? |= 1 << bit;
                return Ok(address);
            }
        }
    }

    fn finish(&mut self) -> Result<Option<Pointer>> {
        for height in 0..=MAX_HEIGHT + 1 {
            let mut from_here = self.waiting.iter().skip(height.into());
            let here = from_here.next().ok_or(Error::TooBig)?;
            if from_here.all(|above| above.items.is_empty()) {
                match here.items.len() {
                    0 => return Ok(None),
                    1 if height > 0 => return decode_field(here.item(0).1).map(Some),
                    _ => {}
                }
            }
            self.close(height)?;
        }
        Err(Error::TooBig)
    }
}
