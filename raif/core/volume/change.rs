// SPDX-License-Identifier: GPL-2.0

//! Changes to the catalog that happen together: items, attributes, and the chores that follow.

use super::table::NodeTable;
use super::Volume;
use crate::error::{Error, Result};
use crate::format::items::{encode_field, Counters, DeferredOp};
use crate::format::record::{Attributes, BodyId, NodeId};
use crate::set::{BranchId, BranchSet};
use crate::store::{Batch, Version};
use crate::sys::{Guard, Vec};
use crate::upkeep::{Assignment, Cause, Intake};
use core::sync::atomic::Ordering::SeqCst;

/// A rename changes two directories and two nodes.
const MOST_NODES: usize = 4;

/// A batch, its chores, and the branches that it gives work to.
#[derive(Default)]
pub(crate) struct Change {
    pub(crate) batch: Batch,
    chores: Vec<Assignment>,
    pub(super) owed: BranchSet,
}

/// A change to nodes that are in use. Dropping it changes nothing.
pub(super) struct Transaction<'a> {
    volume: &'a Volume,
    pub(super) table: Guard<'a, NodeTable>,
    pub(super) change: Change,
    touched: [Option<(NodeId, Attributes)>; MOST_NODES],
}

impl Volume {
    /// A ticket after all that have been given out.
    pub(crate) fn ticket(&self) -> u64 {
        self.next_ticket.fetch_add(1, SeqCst)
    }

    /// The ticket that is given out next.
    pub(crate) fn next_ticket(&self) -> u64 {
        self.next_ticket.load(SeqCst)
    }

    /// Gives a chore to each of `branches`.
    pub(crate) fn assign(
        &self,
        change: &mut Change,
        branches: BranchSet,
        chore: &DeferredOp<'_>,
    ) -> Result {
        self.assign_for(Cause::Other, change, branches, chore)
    }

    /// The same, where the cause may show that the chore is not needed.
    pub(super) fn assign_for(
        &self,
        cause: Cause,
        change: &mut Change,
        branches: BranchSet,
        chore: &DeferredOp<'_>,
    ) -> Result {
        // A file may once have been shown on a branch that has left since.
        let branches = branches & self.seats.get();
        if branches.is_empty() {
            return Ok(());
        }
        let subject = match *chore {
            DeferredOp::Present { file, ref loose } => loose.is_empty().then_some((file, 0)),
            DeferredOp::Show { directory, name, deep } => {
                Some((directory, (self.cookie(directory, name) << 1) | u64::from(deep)))
            }
            DeferredOp::Sweep { .. } => None,
        };
        change.owed = change.owed | branches;
        change.chores.push(Assignment { branches, chore: chore.encode()?, subject, cause })
    }

    pub(crate) fn apply(&self, Change { mut batch, chores, owed }: Change) -> Result<Version> {
        let version = if chores.is_empty() {
            self.store.apply(batch)?
        } else {
            // Under this lock, chores reach the catalog in the order of their tickets.
            let mut intake = self.upkeep.intake.lock();
            chores
                .iter()
                .try_for_each(|chore| intake.admit(chore, self.ticket(), &mut batch))
                .and_then(|()| self.store.apply(batch))
                .inspect_err(|_| intake.forget(owed))?
        };
        self.upkeep.owing.add(owed);
        Ok(version)
    }

    /// Runs `plan`, which may take any of a branch's chores and show it any node.
    pub(crate) fn while_planning<T>(
        &self,
        branch: BranchId,
        plan: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.upkeep.intake.lock().begin_plan(branch)?;
        let outcome = plan();
        let table = self.table.lock();
        self.upkeep.intake.lock().end_plan(branch, table.next_node);
        outcome
    }

    pub(super) fn begin(&self) -> Transaction<'_> {
        Transaction {
            volume: self,
            table: self.table.lock(),
            change: Change::default(),
            touched: [None; MOST_NODES],
        }
    }

    /// Starts a new range of body ids and tickets. Unless `is_swept`, the branches are to remove the
    /// pieces that got ids of the last range but no place in the catalog.
    pub(crate) fn count_mount(&self, is_swept: bool) -> Result {
        let mut table = self.table.lock();
        let first = table.counters.next_body;
        let counters =
            Counters { next_body: BodyId::first_of_mount(first.mount() + 1), ..table.counters };
        self.next_ticket.store(counters.next_body.0, SeqCst);
        *self.upkeep.intake.lock() = Intake::starting_at(table.next_node);
        let mut change = Change::default();
        change.batch.put(Counters::KEY, encode_field(counters)?)?;
        if !is_swept {
            self.assign(&mut change, self.working(), &DeferredOp::Sweep { first })?;
        }
        if first == BodyId::default() {
            change.batch.put(NodeId::ROOT.attributes_key(), empty_root().encode()?)?;
        }
        self.apply(change)?;
        table.counters = counters;
        Ok(())
    }
}

fn empty_root() -> Attributes {
    let now = crate::sys::wall_time();
    Attributes {
        mode: crate::format::record::mode::DIRECTORY | 0o755,
        links: 2,
        accessed: now,
        modified: now,
        changed: now,
        born: now,
        ..Attributes::default()
    }
}

impl Transaction<'_> {
    /// The attributes that a node will have.
    pub(super) fn attributes(&mut self, id: NodeId) -> Result<&mut Attributes> {
        let place =
            self.touched.iter_mut().find(|place| place.is_none_or(|(other, _)| other == id));
        match place.ok_or(Error::Invalid)? {
            Some((_, attributes)) => Ok(attributes),
            place => Ok(&mut place.insert((id, self.table.attributes(id)?)).1),
        }
    }

    /// Stores the counters at once, whatever becomes of the change.
    pub(super) fn store_counters(&mut self, counters: Counters) -> Result {
        let mut batch = Batch::new();
        batch.put(Counters::KEY, encode_field(counters)?)?;
        self.volume.store.apply(batch)?;
        self.table.counters = counters;
        Ok(())
    }

    /// Makes the change.
    pub(super) fn finish(mut self) -> Result {
        self.apply()
    }

    /// Makes the change, and keeps the table locked.
    pub(super) fn apply(&mut self) -> Result {
        for (id, attributes) in self.touched.iter().flatten() {
            if self.table.attributes(*id)? != *attributes {
                self.change
                    .batch
                    .put(self.table.reckoning.attributes_key(*id), attributes.encode()?)?;
            }
        }
        self.volume.apply(core::mem::take(&mut self.change))?;
        for (id, attributes) in self.touched.iter().flatten() {
            if let Some(slot) = self.table.slots.get_mut(id) {
                slot.attributes = Some(*attributes);
            }
        }
        Ok(())
    }
}
