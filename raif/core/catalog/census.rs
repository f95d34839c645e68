// SPDX-License-Identifier: GPL-2.0

//! How many files have each class of layout, so that the health of a volume takes no I/O.

use super::Catalog;
use crate::error::Result;
use crate::format::items::Class;
use crate::layout::Layout;
use crate::members::Occupancy;
use crate::set::BranchId;
use crate::sys::Map;

/// The key of a layout's class.
pub(super) fn key_of(layout: &Layout) -> (u64, u64) {
    let key = Class::key(layout);
    (key.id, key.index)
}

#[derive(Default)]
pub(super) struct Census(pub(super) Map<(u64, u64), Class>);

impl Census {
    /// What a layout's class will be with `step` more files. Counting them cannot fail after this.
    pub(super) fn class_after(&mut self, layout: &Layout, step: i64) -> Result<Class> {
        let (key, layout) = (key_of(layout), *layout);
        let files = match self.0.get(&key) {
            Some(class) => class.files,
            None => self.0.insert(key, Class { layout, files: 0 }).map(|()| 0)?,
        };
        Ok(Class { layout, files: files.saturating_add_signed(step) })
    }

    pub(super) fn count(&mut self, layout: &Layout, step: i64) {
        if let Some(class) = self.0.get_mut(&key_of(layout)) {
            class.files = class.files.saturating_add_signed(step);
        }
    }
}

impl Catalog {
    /// The number of files whose layout passes `test`, which must take no lock.
    pub(crate) fn count_files(&self, test: impl Fn(&Layout) -> bool) -> u64 {
        let state = self.state.lock();
        let classes = state.census.0.iter().filter(|(_, class)| test(&class.layout));
        classes.fold(0, |sum, (_, class)| sum.saturating_add(class.files))
    }

    /// The branches that files lie on, and the highest tolerance of any.
    pub(crate) fn occupancy(&self) -> Occupancy {
        let state = self.state.lock();
        let in_use = state.census.0.iter().filter(|(_, class)| class.files > 0);
        in_use.fold(Occupancy::default(), |all, (_, Class { layout, .. })| Occupancy {
            branches: all.branches | layout.branches(),
            tolerance: all.tolerance.max(layout.tolerance()),
        })
    }

    /// Whether any file has a member on `branch`.
    pub(crate) fn has_files_on(&self, branch: BranchId) -> bool {
        self.occupancy().branches.contains(branch)
    }
}
