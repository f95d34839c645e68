// SPDX-License-Identifier: GPL-2.0

//! Finds the leaf that answers for a key, in the tree or below one of its gaps.

use super::ahead::Child;
use super::losses::Children;
use super::{Store, Tree};
use crate::error::{Error, Result};
use crate::format::gap::{earlier, Gap};
use crate::format::key::Key;
use crate::format::page::{Page, Pointer};
use crate::invariant::InBounds;
use crate::sys::{with_stack, Arc, Vec};
use core::ops::RangeInclusive;

/// Stands for the pages below a lost one that could not be found. It is never read.
pub(super) const NOWHERE: Pointer = Pointer { address: u32::MAX, checksum: 0, born: 0, height: 0 };

/// One state of the tree, with its gaps.
pub(super) struct Snapshot {
    pub(super) tree: Tree,
    pub(super) gaps: Option<Arc<Vec<Gap>>>,
}

impl Snapshot {
    /// The newest first.
    pub(super) fn gaps(&self) -> &[Gap] {
        self.gaps.as_deref().map_or(&[], |gaps| gaps)
    }
}

/// A page, and the keys that lead to it.
#[derive(Clone, Copy)]
pub(super) struct PagePlace {
    pub(super) page: Pointer,
    pub(super) first: Key,
    pub(super) end: Option<Key>,
}

impl PagePlace {
    pub(super) fn of_top(page: Pointer) -> Self {
        Self { page, first: Key::default(), end: None }
    }

    pub(super) fn of(gap: &Gap) -> Self {
        Self { page: gap.page, first: gap.first, end: gap.end }
    }

    /// The part of `gap` that this place below it is.
    pub(super) fn within(self, gap: &Gap) -> Gap {
        Gap { page: self.page, first: self.first, end: self.end, ..*gap }
    }
}

/// What a pointer leads to.
pub(super) enum Opened {
    Leaf(Arc<Page>),
    Inner(Inner),
    Lost,
}

/// A page above the leaves.
pub(super) enum Inner {
    Stored(Arc<Page>),
    StandIn(Children),
}

impl Inner {
    pub(super) fn count(&self) -> usize {
        match self {
            Self::Stored(page) => page.count(),
            Self::StandIn(children) => children.len(),
        }
    }

    /// The place of a child of this page, whose own keys end at `end`.
    pub(super) fn child(&self, index: usize, end: Option<Key>) -> Result<PagePlace> {
        let ((first, page), next) = match self {
            Self::Stored(page) => ((page.key(index)?, page.child(index)?), page.key_after(index)?),
            Self::StandIn(children) => {
                (*children.at(index)?, children.get(index + 1).map(|next| next.0))
            }
        };
        Ok(PagePlace { page, first, end: next.or(end) })
    }

    fn covering(&self, key: Key) -> Result<usize> {
        match self {
            Self::Stored(page) => page.covering(key),
            Self::StandIn(children) => {
                Ok(children.partition_point(|child| child.0 <= key).saturating_sub(1))
            }
        }
    }
}

/// What is stored for the keys from one on.
pub(super) struct Stretch {
    /// Has all their items, if there are any.
    pub(super) leaf: Option<Arc<Page>>,
    /// Only a lost page could tell.
    pub(super) is_lost: bool,
    /// The first key for which this does not hold.
    pub(super) end: Option<Key>,
}

impl Store {
    /// Reads a page. `Damaged` means that `tree` is out of date.
    pub(super) fn open(&self, tree: Tree, pointer: Pointer) -> Result<Opened> {
        self.open_as(tree, pointer, None)
    }

    /// The same, with its siblings if they are known.
    fn open_as(&self, tree: Tree, pointer: Pointer, child: Option<Child<'_>>) -> Result<Opened> {
        match self.child(tree, pointer, child) {
            Ok(page) if pointer.height == 0 => Ok(Opened::Leaf(page)),
            Ok(page) => Ok(Opened::Inner(Inner::Stored(page))),
            Err(Error::Damaged) if self.is_current(tree) => {
                let losses = self.losses.lock();
                let stand_in = losses.stand_ins.get(&pointer.address).filter(|it| it.0 == pointer);
                Ok(stand_in.map_or(Opened::Lost, |it| Opened::Inner(Inner::StandIn(it.1.clone()))))
            }
            Err(error) => Err(error),
        }
    }

    /// Goes down from `place` towards `key`, and gives the leaf unless it ends at a lost page.
    pub(super) fn descend(
        &self,
        tree: Tree,
        mut place: PagePlace,
        key: Key,
    ) -> Result<(PagePlace, Option<Arc<Page>>)> {
        let mut opened = self.open(tree, place.page)?;
        loop {
            let inner = match opened {
                Opened::Leaf(leaf) => return Ok((place, Some(leaf))),
                Opened::Inner(inner) => inner,
                Opened::Lost => return Ok((place, None)),
            };
            let (index, end) = (inner.covering(key)?, place.end);
            let child = match &inner {
                Inner::Stored(parent) => Some(Child { parent, index, end }),
                Inner::StandIn(_) => None,
            };
            place = inner.child(index, end)?;
            opened = self.open_as(tree, place.page, child)?;
        }
    }

    /// What the tree itself has from `key` on. Reports the page if that is lost.
    pub(super) fn stretch_of_tree(&self, tree: Tree, key: Key) -> Result<Stretch> {
        let Some(top) = tree.top else {
            return Ok(Stretch { leaf: None, is_lost: false, end: None });
        };
        match self.descend(tree, PagePlace::of_top(top), key)? {
            (place, None) => self.stretch_of_lost(tree, place, key),
            (place, leaf) => Ok(Stretch { leaf, is_lost: false, end: place.end }),
        }
    }

    #[cold]
    fn stretch_of_lost(&self, tree: Tree, place: PagePlace, key: Key) -> Result<Stretch> {
        let gap = self.gap_of(place.page, place.first, place.end);
        self.report(tree, gap)?;
        let (is_lost, end) = gap.stretch(key);
        Ok(Stretch { leaf: None, is_lost, end: earlier(end, place.end) })
    }

    /// What the tree and its gaps together have from `key` on.
    pub(super) fn stretch(&self, snapshot: &Snapshot, key: Key) -> Result<Stretch> {
        with_stack::<4, _>(|| {
            let mut stretch = self.stretch_of_tree(snapshot.tree, key)?;
            for gap in snapshot.gaps() {
                if stretch.is_lost {
                    break;
                }
                let (may_hold, end) = gap.stretch(key);
                stretch.end = earlier(stretch.end, end);
                if !may_hold {
                    continue;
                }
                // What is newer comes first, so the gap answers only up to its next item.
                if let Some(newer) = &stretch.leaf {
                    match newer.search(key)? {
                        (_, true) => return Ok(Stretch { end: key.next(), ..stretch }),
                        (next, false) if next < newer.count() => {
                            stretch.end = earlier(stretch.end, Some(newer.key(next)?))
                        }
                        _ => {}
                    }
                }
                let (place, leaf) = self.descend(snapshot.tree, PagePlace::of(gap), key)?;
                let (may_hold, end) = place.within(gap).stretch(key);
                let is_lost = leaf.is_none() && may_hold;
                stretch = Stretch { leaf, is_lost, end: earlier(stretch.end, end) };
            }
            Ok(stretch)
        })
    }

    /// Whether every page that is known to have been lost, and may hold any of `keys`, is back.
    pub(super) fn can_read_gaps(
        &self,
        snapshot: &Snapshot,
        keys: RangeInclusive<Key>,
    ) -> Result<bool> {
        let reported = self.reported()?;
        for gap in snapshot.gaps().iter().chain(reported.iter()) {
            let mut next = gap.first_of(keys.clone());
            while let Some(key) = next {
                let (place, leaf) = self.descend(snapshot.tree, PagePlace::of(gap), key)?;
                if leaf.is_none() && place.within(gap).first_of(keys.clone()).is_some() {
                    return Ok(false);
                }
                let end = place.end.filter(|&end| end > key);
                next = end.and_then(|end| gap.first_of(end..=*keys.end()));
            }
        }
        Ok(true)
    }
}
