// SPDX-License-Identifier: GPL-2.0

//! Fills in what the catalog's lost pages held, from its other tables, the pieces and the views,
//! and then gives those pages up.
//!
//! Nothing that can be read is replaced, and no piece is removed. The pages count as lost until the
//! last step, so a run that is cut short can be repeated.

mod names;
mod parts;
mod records;
#[cfg(test)]
mod tests;

use super::import::Found;
use super::remains::Remains;
use super::Finding;
use anyhow::Result;
use raif_core::catalog::tables::Pins;
use raif_core::catalog::{Catalog, Keys, Table};
use raif_core::error::Error;
use raif_core::format::record::{BodyId, NodeId, Note};
use raif_core::volume::Volume;
use std::collections::BTreeMap;

/// What has come of the files that suffered.
#[derive(Default)]
pub struct Refilled {
    pub repaired: Vec<Finding>,
    pub left: Vec<Finding>,
}

struct Refiller<'a> {
    volume: &'a Volume,
    catalog: &'a Catalog,
    remains: &'a Remains,
    /// Each file's newest body that says so, and the piece that does.
    described: BTreeMap<NodeId, (BodyId, Note, &'a Found)>,
    /// Whether some data belongs to no known file, once that has been asked.
    has_unclaimed_data: Option<bool>,
    /// Each node's finding, and whether it was repaired. The paths are known only at the end.
    findings: Vec<(NodeId, String, bool)>,
    /// The paths of nodes that may have none at the end.
    paths: BTreeMap<NodeId, Vec<u8>>,
}

/// The volume must be writable. Its link counts and nameless nodes are left to the checker.
pub fn run(volume: &Volume) -> Result<Refilled> {
    volume.catalog().find_lost_pages()?;
    while volume.store.restore_pages()? {}
    // Pieces that wait to be freed would pass for someone's data.
    volume.sync()?;
    let mut refilled = Refilled::default();
    if volume.store.lost_pages() > 0 {
        let remains = Remains::find(volume, volume.branches.supplying())?;
        refilled = Refiller::new(volume, &remains)?.refill()?;
    }
    volume.store.give_up_lost_pages()?;
    Ok(refilled)
}

impl<'a> Refiller<'a> {
    fn new(volume: &'a Volume, remains: &'a Remains) -> Result<Self> {
        let (described, findings, paths) = Default::default();
        let mut refiller = Self {
            volume,
            catalog: volume.catalog(),
            remains,
            described,
            has_unclaimed_data: None,
            findings,
            paths,
        };
        for &body in remains.bodies.keys() {
            let Some((note, piece)) = remains.newest_note(body) else { continue };
            if !refiller.is_released(body)? {
                refiller.described.insert(note.node, (body, note, piece));
            }
        }
        Ok(refiller)
    }

    fn refill(mut self) -> Result<Refilled> {
        if self.catalog.has_root_stand_in() {
            self.note(NodeId::ROOT, "its owner and mode were lost; see that they are right", true);
        }
        if self.catalog.has_gap_in(Pins.all()) {
            self.note(NodeId::ROOT, "pins may have been lost; pin those paths again", true);
        }
        self.catalog.prepare_to_give_up_pages()?;
        self.refill_names()?;
        self.refill_parts()?;
        let mut refilled = Refilled::default();
        for (id, problem, is_repaired) in std::mem::take(&mut self.findings) {
            let path = self.volume.path_of(id).ok().flatten().map(|path| path.to_vec());
            let path = path.or_else(|| self.paths.get(&id).cloned());
            let path = path.unwrap_or_else(|| format!("(inode {})", id.0).into_bytes());
            let list = if is_repaired { &mut refilled.repaired } else { &mut refilled.left };
            list.push(Finding::new(&path, problem));
        }
        Ok(refilled)
    }

    fn note(&mut self, id: NodeId, problem: &str, is_repaired: bool) {
        self.findings.push((id, problem.into(), is_repaired));
    }

    /// Whether only a lost page could tell the value of `key`.
    fn is_lost<T: Table>(&self, table: T, key: T::Key) -> Result<bool, Error> {
        Ok(unless_lost(self.catalog.contains(table, key))?.is_none())
    }

    /// Whether any of `keys` has a value that can be read.
    fn has_any<T: Table>(&self, keys: Keys<T>) -> Result<bool, Error> {
        Ok(self.catalog.first_readable_key(keys)?.is_some())
    }

    /// Sets or deletes one item.
    fn set<T: Table>(
        &self,
        table: T,
        key: T::Key,
        value: Option<&T::Value<'_>>,
    ) -> Result<(), Error> {
        self.catalog.repair(|repair| repair.set(table, key, value))
    }
}

/// Gives `None` for what lies in a lost page.
fn unless_lost<T>(outcome: Result<T, Error>) -> Result<Option<T>, Error> {
    match outcome {
        Err(Error::Damaged) => Ok(None),
        outcome => outcome.map(Some),
    }
}
