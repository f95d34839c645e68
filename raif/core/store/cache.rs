// SPDX-License-Identifier: GPL-2.0

//! The tree's pages that were used lately.

use super::Budget;
use crate::format::page::{Page, Pointer};
use crate::sys::{Arc, Map};

/// Between this many pages and twice as many are kept: 16 to 32 MiB.
const RECENT_PAGES: usize = 1024;

/// Pages by address, in two ages.
#[derive(Default)]
pub(super) struct Cache {
    recent: Map<u32, Arc<Page>>,
    earlier: Map<u32, Arc<Page>>,
}

impl Cache {
    pub(super) fn len(&self) -> usize {
        self.recent.len() + self.earlier.len()
    }

    pub(super) fn get(&mut self, pointer: Pointer, budget: Budget) -> Option<Arc<Page>> {
        let is_it = |page: &Arc<Page>| page.pointer() == pointer;
        if let Some(page) = self.recent.get(&pointer.address) {
            return Some(page.clone()).filter(is_it);
        }
        let page = self.earlier.remove(&pointer.address).filter(is_it)?;
        self.keep(page.clone(), budget);
        Some(page)
    }

    /// Keeps a page if there is memory for it.
    pub(super) fn keep(&mut self, page: Arc<Page>, budget: Budget) {
        if self.recent.len() >= budget.share_of(RECENT_PAGES) {
            self.earlier = core::mem::take(&mut self.recent);
        }
        self.earlier.remove(&page.pointer().address);
        let _ = self.recent.insert(page.pointer().address, page);
    }

    pub(super) fn forget(&mut self, pointer: Pointer) {
        self.recent.remove(&pointer.address);
        self.earlier.remove(&pointer.address);
    }

    pub(super) fn shrink(&mut self, count: usize) -> usize {
        let before = self.len();
        for _ in 0..count.min(before) {
            if self.earlier.is_empty() {
                self.earlier = core::mem::take(&mut self.recent);
            }
            let first = self.earlier.iter().next().map(|(&address, _)| address);
            first.and_then(|address| self.earlier.remove(&address));
        }
        before - self.len()
    }
}
