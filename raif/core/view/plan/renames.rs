// SPDX-License-Identifier: GPL-2.0

//! Plans to rename the view's own directories, so that nothing below them has to be touched.
//!
//! That comes first in a plan, since all else goes by the directories' new paths. Each is *lifted* to
//! a name of its own at the top of the branch, the deepest first, and then *placed*, the highest
//! first. So swaps, chains and nested renames need no order among themselves.
//!
//! Meanwhile the merged queue has an operation for all below each of the three names. Those are
//! struck off if the rename has worked, and otherwise do its work, also after a crash.

use super::directories::{DirectoryId, ROOT};
use super::{Action, Plan, Planner, Wanted};
use crate::catalog::tables::DeferredOps;
use crate::catalog::{push_name, Departures, Name, QueuePlace, Table};
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::paths;
use crate::format::record::NodeId;
use crate::store::Next;
use crate::sys::{Map, Vec};
use crate::view::queues::{Queue, Requeue};

/// A directory whose old path is longer is walked.
const LONGEST_PATH: usize = 4096;
/// With more operations than this in doubt, one of them is taken to be long.
const MOST_IN_DOUBT: usize = 1024;

/// How far a rename has come on the branch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Planned,
    Lifted,
    /// The view has nothing to lift, since the branch has no piece there.
    Absent,
    Placed,
}

/// A directory that the view has under an old name.
pub(super) struct Rename {
    pub(super) origin: Name,
    pub(super) old_path: Vec<u8>,
    /// Its name between the two steps.
    pub(super) interim: Vec<u8>,
    /// The directory, as the catalog has it now.
    pub(super) place: DirectoryId,
    /// What is at the old path may be left from a removed directory, unless its tag says otherwise.
    pub(super) needs_tag: bool,
    /// If it is not at the old path, the branch has nothing to show there.
    pub(super) may_be_absent: bool,
    pub(super) stage: Stage,
    /// Where the operations for its old and its new name are.
    keys: Vec<QueuePlace>,
}

impl Rename {
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>() + self.old_path.len() + self.origin.name.len() + self.interim.len()
    }
}

impl Planner<'_> {
    /// Plans to follow `departures`, and says whether all can be. Otherwise none is.
    pub(in super::super) fn follow(&mut self, departures: &Departures) -> Result<bool> {
        if departures.origins.is_empty() {
            return Ok(true);
        }
        let renames = match self.find_renames(departures) {
            Err(error @ (Error::NoMemory | Error::ReadOnly)) => return Err(error),
            Err(_) | Ok(None) => return Ok(false),
            Ok(Some(renames)) => renames,
        };
        let (mut lifts, mut placings) = (Map::new(), Map::new());
        for (index, rename) in renames.iter().enumerate() {
            lifts.insert((usize::MAX - rename.old_path.len(), index), ())?;
            placings.insert((self.plan.directories.get(rename.place)?.depth, index), ())?;
            self.plan.action_weight += rename.weight();
        }
        lifts.iter().try_for_each(|(&(_, index), ())| self.push(Action::Lift(index)))?;
        placings.iter().try_for_each(|(&(_, index), ())| self.push(Action::Place(index)))?;
        for rename in renames.iter() {
            let (name, wanted) = (Vec::from_slice(&rename.interim)?, Wanted::Nothing);
            self.push(Action::Show { directory: ROOT, name, wanted, within: None })?;
        }
        self.plan.work += renames.len();
        self.plan.renames = renames;
        Ok(true)
    }

    fn find_renames(&mut self, departures: &Departures) -> Result<Option<Vec<Rename>>> {
        let (catalog, mut renames) = (&self.views.catalog, Vec::new());
        // Strays that are known of keep their paths.
        let has_strays = self.plan.strays.record().count > 0;
        if !self.has_view || self.is_drained || has_strays || self.owes_a_walk(departures)? {
            return Ok(None);
        }
        let holds_names = self.views.members.name_branches().contains(self.plan.branch);
        for (&node, origin) in departures.origins.iter() {
            if catalog.attributes(node)?.is_none_or(|attributes| attributes.links == 0) {
                continue;
            }
            let place = self.place_of(node)?.ok_or(Error::NotFound)?;
            let old_path = self.old_path(departures, node)?;
            let interim = Vec::from_slice(paths::interim_name(node)?.as_bytes())?;
            if self.plan.strays.exclusions.may_touch(&old_path)
                || catalog.lookup(NodeId::ROOT, &interim)?.is_some()
            {
                return Ok(None);
            }
            renames.push(Rename {
                origin: origin.try_clone()?,
                old_path,
                interim,
                place,
                needs_tag: !catalog.is_from_earlier_mount(node),
                // A server may have refused the old name.
                may_be_absent: !holds_names && !self.is_remote,
                stage: Stage::Planned,
                keys: Vec::new(),
            })?;
        }
        Ok(Some(renames))
    }

    /// Whether an operation for a whole tree is still to be done. A directory that left that tree
    /// would be missed by it, and one that it is to remove may have the old path of another.
    fn owes_a_walk(&self, departures: &Departures) -> Result<bool> {
        let key = |ticket| QueuePlace::new(self.plan.branch, ticket);
        let last = QueuePlace { index: u64::MAX, ..key(departures.doubts_below - 1) };
        let (mut owes, mut seen) = (false, 0);
        self.views.catalog.scan(DeferredOps.between(key(0), last), |_, op| {
            seen += 1;
            owes = seen > MOST_IN_DOUBT
                || matches!(op.decode(), Ok(DeferredOp::Show { deep: true, .. }));
            Ok(if owes { Next::Stop } else { Next::Continue })
        })?;
        Ok(owes)
    }

    /// The path that a directory had at the last plan.
    fn old_path(&self, departures: &Departures, mut node: NodeId) -> Result<Vec<u8>> {
        let (mut names, mut length, mut path) = (Vec::new(), 0, Vec::new());
        while node != NodeId::ROOT {
            let Name { directory, name } = match departures.origins.get(&node) {
                Some(origin) => origin.try_clone()?,
                None => self.views.catalog.first_name(node)?.ok_or(Error::NotFound)?,
            };
            (node, length) = (directory, length + 1 + name.len());
            if length > LONGEST_PATH {
                return Err(Error::NameTooLong);
            }
            names.push(name)?;
        }
        names.iter().rev().try_for_each(|name| push_name(&mut path, name)).map(|()| path)
    }
}

impl Plan {
    /// Calls `visit` with the old and the new name of each directory that it renames.
    pub(in super::super) fn each_renamed_name(
        &self,
        mut visit: impl FnMut(NodeId, &[u8]) -> Result,
    ) -> Result {
        self.renames.iter().try_for_each(|Rename { origin, place, .. }| {
            let place = self.directories.get(*place)?;
            visit(origin.directory, &origin.name)?;
            visit(self.directories.get(place.parent)?.node, &place.name)
        })
    }

    /// Queues the operations that make up for a rename which fails or is cut short.
    pub(in super::super) fn insure_renames(&mut self, requeue: &mut Requeue<'_>) -> Result {
        for Rename { origin, interim, place, keys, .. } in self.renames.iter_mut() {
            let deep = |directory, name| DeferredOp::Show { directory, name, deep: true };
            for op in [deep(origin.directory, &origin.name), self.directories.deep_op(*place)?] {
                keys.push(requeue.merge(Queue::Merged, &op)?.key)?;
            }
            self.ops.push(requeue.merge(Queue::Merged, &deep(NodeId::ROOT, interim))?.key)?;
        }
        Ok(())
    }

    /// Strikes off those that are not needed. Two renames may share one.
    pub(in super::super) fn release_insurance(&self, requeue: &mut Requeue<'_>) -> Result {
        let mut needed = Map::new();
        for rename in self.renames.iter().filter(|rename| rename.stage != Stage::Placed) {
            rename.keys.iter().try_for_each(|&key| needed.insert(key, ()))?;
        }
        let all = self.renames.iter().flat_map(|rename| rename.keys.iter());
        all.filter(|key| needed.get(key).is_none()).try_for_each(|&key| requeue.remove(key))
    }
}
