// SPDX-License-Identifier: GPL-2.0

//! For fsck: changes to a catalog whose tables may not agree with each other.

use super::fragments::Fragments;
use super::tables::Independent;
use super::{Catalog, Table, Transaction};
use crate::error::Result;
use crate::format::record::NodeId;

/// A transaction that can set any item, and from which nothing follows. No node that it changes may
/// be in use.
#[must_use]
pub struct Repair<'a>(Transaction<'a>);

impl Catalog {
    /// Makes the repair that `fill` fills.
    pub fn repair(&self, fill: impl FnOnce(&mut Repair<'_>) -> Result) -> Result {
        let mut repair = Repair(self.begin());
        fill(&mut repair)?;
        self.limit_memory()?;
        repair.0.apply().map(drop)
    }
}

impl Repair<'_> {
    /// Sets or deletes an item.
    pub fn set<T: Table>(&mut self, table: T, key: T::Key, value: Option<&T::Value<'_>>) -> Result {
        self.0.write(table, key, value)
    }

    /// Gives a node `bytes`, whatever it had.
    #[allow(private_bounds)]
    pub fn set_fragments<T>(&mut self, table: T, id: NodeId, bytes: &[u8]) -> Result
    where
        T: Fragments + Independent,
    {
        self.0.set_fragments(table, id, bytes, T::LIMIT)
    }
}
