// SPDX-License-Identifier: GPL-2.0

//! The tree's pages in memory. They may take half as much as the machine has to spare.

use super::Budget;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::sys::{self, Arc, Map};

/// So many pages may be kept however short memory is, until the machine asks for them: 32 MiB.
const LEAST_PAGES: usize = 2048;
/// The passing pages of a job. They are enough for the windows of a few scans.
const PASSING_PAGES: usize = 512;
/// So that no call holds the lock for long, one that adds a page drops at most this many.
const DROPS_AT_ONCE: usize = 4;
/// Likewise, it passes over at most this many that have been used again.
const REPRIEVES: usize = 16;

/// In the order in which pages are dropped.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Class {
    /// A leaf that no program has asked for: a job has, or it was read ahead.
    Passing,
    Leaf,
    /// One of these saves a read for each of the hundreds of pages below it.
    Inner,
}

struct Slot {
    page: Arc<Page>,
    /// Its place in the queue.
    turn: (Class, u64),
    is_used_again: bool,
    is_unasked: bool,
}

/// A page that was in memory.
pub(super) struct Hit {
    pub(super) page: Arc<Page>,
    /// It was read ahead, and this is the first call for it.
    pub(super) was_read_ahead: bool,
}

#[derive(Default)]
pub(super) struct Cache {
    /// By address.
    slots: Map<u32, Slot>,
    /// Their addresses, by class and then the oldest first.
    queue: Map<(Class, u64), u32>,
    next_turn: u64,
    passing: usize,
    leaves: usize,
}

/// The pages that may be kept now.
fn limit() -> usize {
    LEAST_PAGES.max(usize::try_from(sys::spare_memory() / 2).unwrap_or(usize::MAX) / PAGE_SIZE)
}

impl Cache {
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    /// A page of an older tree may still be kept at the same address.
    fn slot(&self, pointer: Pointer) -> Option<&Slot> {
        self.slots.get(&pointer.address).filter(|slot| slot.page.pointer() == pointer)
    }

    pub(super) fn has(&self, pointer: Pointer) -> bool {
        self.slot(pointer).is_some()
    }

    /// Whether the page has been read ahead, so far in vain.
    pub(super) fn is_unasked(&self, pointer: Pointer) -> bool {
        self.slot(pointer).is_some_and(|slot| slot.is_unasked)
    }

    pub(super) fn get(&mut self, pointer: Pointer, budget: Budget) -> Option<Hit> {
        let slot =
            self.slots.get_mut(&pointer.address).filter(|it| it.page.pointer() == pointer)?;
        let was_read_ahead = core::mem::take(&mut slot.is_unasked);
        let page = slot.page.clone();
        match (slot.turn.0, budget) {
            (Class::Passing, Budget::Full) => self.add(page.clone(), Class::Leaf, false),
            (_, Budget::Full) | (Class::Inner, _) => slot.is_used_again = true,
            _ => {}
        }
        Some(Hit { page, was_read_ahead })
    }

    /// Keeps a page that has been asked for, if there is memory for it.
    pub(super) fn keep(&mut self, page: Arc<Page>, budget: Budget) {
        let class = match (page.pointer().height, budget) {
            (1.., _) => Class::Inner,
            (0, Budget::Full) => Class::Leaf,
            (0, Budget::Small) => Class::Passing,
        };
        self.make_room(budget);
        self.add(page, class, false);
    }

    /// The same for a leaf that has been read ahead.
    pub(super) fn keep_unasked(&mut self, page: Arc<Page>, budget: Budget) {
        if !self.has(page.pointer()) {
            self.make_room(budget);
            self.add(page, Class::Passing, true);
        }
    }

    pub(super) fn forget(&mut self, pointer: Pointer) {
        self.remove(pointer.address);
    }

    /// Drops up to `count` pages, and says how many.
    pub(super) fn shrink(&mut self, count: usize) -> usize {
        (0..count).take_while(|_| self.drop_one(Class::Passing)).count()
    }

    /// The pages that it has beyond what the machine can spare now.
    pub(super) fn surplus(&self) -> usize {
        self.len().saturating_sub(limit())
    }

    fn make_room(&mut self, budget: Budget) {
        if self.len() < PASSING_PAGES {
            return;
        }
        let limit = limit();
        let most_passing = if budget == Budget::Full { limit / 4 } else { PASSING_PAGES };
        for _ in 0..DROPS_AT_ONCE {
            // Each class keeps enough to be of use, however large those above it are.
            let class = match () {
                () if self.passing >= most_passing => Class::Passing,
                () if self.len() < limit => return,
                () if self.passing > PASSING_PAGES => Class::Passing,
                () if self.leaves > limit / 8 => Class::Leaf,
                () => Class::Inner,
            };
            self.drop_one(class);
        }
    }

    /// Drops the oldest page that has not been used again, of the first class from `lowest` on that
    /// has any. Says whether there was one.
    fn drop_one(&mut self, lowest: Class) -> bool {
        for reprieves_left in (0..=REPRIEVES).rev() {
            let mut oldest = None;
            self.queue.visit_from(&(lowest, 0), |_, &address| {
                oldest = Some(address);
                false
            });
            let Some(slot) = oldest.and_then(|address| self.remove(address)) else { return false };
            if !slot.is_used_again || reprieves_left == 0 {
                break;
            }
            let before = self.len();
            self.add(slot.page, slot.turn.0, false);
            if self.len() == before {
                break;
            }
        }
        true
    }

    /// Puts a page at the end of its class, in place of any with its address.
    fn add(&mut self, page: Arc<Page>, class: Class, is_unasked: bool) {
        let (address, turn) = (page.pointer().address, (class, self.next_turn));
        self.next_turn += 1;
        self.remove(address);
        let slot = Slot { page, turn, is_used_again: false, is_unasked };
        if self
            .queue
            .insert_uncharged(turn, address)
            .and_then(|()| self.slots.insert_uncharged(address, slot))
            .is_err()
        {
            self.queue.remove(&turn);
            return;
        }
        self.passing += usize::from(class == Class::Passing);
        self.leaves += usize::from(class == Class::Leaf);
    }

    fn remove(&mut self, address: u32) -> Option<Slot> {
        let slot = self.slots.remove(&address)?;
        self.queue.remove(&slot.turn);
        self.passing -= usize::from(slot.turn.0 == Class::Passing);
        self.leaves -= usize::from(slot.turn.0 == Class::Leaf);
        Some(slot)
    }
}
