// SPDX-License-Identifier: GPL-2.0

//! Changes to the catalog that happen together, and all that follows from them.
//!
//! | a change to | also changes |
//! | --- | --- |
//! | a node's attributes | the orphans, and the lists that name a node which goes |
//! | an entry | the links |
//! | a file's body | the counter of bodies, the census, the garbage, the frees, the lost and the unassessed files |
//! | a chunk | the queues of staged and missed chunks, and which branches are lagging |
//! | a list | whether it is known to be empty |
//!
//! No other code writes those. What has to follow from every change belongs in
//! [`Transaction::apply`].

use super::chunks::OutOfPlace;
use super::keys::raw_key;
use super::recent_ops::{Cause, NewOp};
use super::tables::{self, ChunkQueue, Chunks, Contents, Entries, Frees, Garbage, Independent};
use super::tables::{KeptPieces, Links, List, Nodes, Orphans, RootStandIn};
use super::{Catalog, Keys, QueuePlace, QueuedChunk, State, Table};
use crate::error::{Error, Result};
use crate::format::chunk::{self, Cell};
use crate::format::items::{Counters, DeferredOp, Misplaced, StoredEntry};
use crate::format::record::{Attributes, Body, BodyId, Content, NodeId};
use crate::invariant::invariant;
use crate::set::{BranchSet, Set};
use crate::store::{Batch, Version};
use crate::sys::{Guard, Vec};

/// A body that a file gets or loses.
#[derive(Clone, Copy)]
struct BodyChange {
    body: Body,
    /// The branches that may have a piece of it, if the file loses it.
    lost_from: Option<BranchSet>,
}

/// Changes that are made all at once, or not at all. Dropping it changes nothing.
#[must_use]
pub(crate) struct Transaction<'a> {
    catalog: &'a Catalog,
    pub(super) batch: Batch,
    /// Held from when a body gets its id, so that ids reach the catalog in order.
    state: Option<Guard<'a, State>>,
    counters: Option<Counters>,
    /// The root directory's new attributes. Where they go depends on the state.
    root: Option<Attributes>,
    bodies: Vec<BodyChange>,
    ops: Vec<NewOp>,
    /// The lists that get an entry.
    listed: Set<usize>,
    /// The branches that it gives work to.
    owed: BranchSet,
    /// The branches that have missed blocks of its chunks.
    missed: BranchSet,
    /// The branches that keep their piece of a body which they lose.
    kept: BranchSet,
}

impl Catalog {
    pub(crate) fn begin(&self) -> Transaction<'_> {
        Transaction {
            catalog: self,
            batch: Batch::new(),
            state: None,
            counters: None,
            root: None,
            bodies: Vec::new(),
            ops: Vec::new(),
            listed: Set::EMPTY,
            owed: BranchSet::EMPTY,
            missed: BranchSet::EMPTY,
            kept: BranchSet::EMPTY,
        }
    }

    /// Makes the transaction that `fill` fills.
    pub(crate) fn change(&self, fill: impl FnOnce(&mut Transaction<'_>) -> Result) -> Result {
        let mut transaction = self.begin();
        fill(&mut transaction)?;
        transaction.apply().map(drop)
    }

    /// Deletes every item in `keys`, in many transactions.
    pub(super) fn delete_all<T: Table>(&self, keys: Keys<T>) -> Result {
        self.store.delete_range(keys.raw)
    }
}

impl Transaction<'_> {
    /// Whether it leaves work to any branch.
    pub(crate) fn defers_work(&self) -> bool {
        !self.owed.is_empty()
    }

    /// Sets an item.
    pub(crate) fn put<T: Independent>(
        &mut self,
        table: T,
        key: T::Key,
        value: &T::Value<'_>,
    ) -> Result {
        self.note_if_list(table);
        self.write(table, key, Some(value))
    }

    /// Sets an item that has no value, so that deleting it before the next commit costs no I/O.
    pub(crate) fn insert<T: Independent>(
        &mut self,
        table: T,
        key: T::Key,
        value: &T::Value<'_>,
    ) -> Result {
        self.note_if_list(table);
        self.write_new(table, key, value)
    }

    fn note_if_list(&mut self, table: impl Table) {
        let list = List::ALL.into_iter().find(|list| list.stored_in() == table.stored_in());
        list.into_iter().for_each(|list| self.listed.insert(list as usize));
    }

    /// Deletes an item, whether or not it has a value.
    pub(crate) fn delete<T: Independent>(&mut self, table: T, key: T::Key) -> Result {
        self.write(table, key, None)
    }

    /// Sets or deletes an item of any table, and lets nothing follow from that.
    pub(super) fn write<T: Table>(
        &mut self,
        table: T,
        key: T::Key,
        value: Option<&T::Value<'_>>,
    ) -> Result {
        self.batch.set(raw_key(table, key), value.map(T::encode).transpose()?)
    }

    fn write_new<T: Table>(&mut self, table: T, key: T::Key, value: &T::Value<'_>) -> Result {
        self.batch.insert(raw_key(table, key), T::encode(value)?)
    }

    pub(super) fn set_counters(&mut self, counters: Counters) {
        self.counters = Some(counters);
    }

    /// Stores the attributes of a node that had `before`, unless it is new.
    pub(crate) fn set_attributes(
        &mut self,
        id: NodeId,
        before: Option<&Attributes>,
        after: &Attributes,
    ) -> Result {
        match before {
            _ if id == NodeId::ROOT => self.root = Some(*after),
            None => self.write_new(Nodes, id, after)?,
            Some(_) => self.write(Nodes, id, Some(after))?,
        }
        match (before.is_some_and(|before| before.links == 0), after.links == 0) {
            (false, true) => self.write_new(Orphans, id, &()),
            (true, false) => self.write(Orphans, id, None),
            _ => Ok(()),
        }
    }

    /// Removes an orphan with its target and extended attributes. It may wait for I/O.
    pub(crate) fn remove_node(&mut self, id: NodeId, attributes: &Attributes) -> Result {
        invariant!(attributes.links == 0);
        self.write(Nodes, id, None)?;
        self.write(Orphans, id, None)?;
        self.unlist(List::Lost, id)?;
        self.unlist(List::Pinned, id)?;
        let catalog = self.catalog;
        catalog.remove_fragments(self, id, attributes)
    }

    fn unlist(&mut self, list: List, id: NodeId) -> Result {
        match self.catalog.has_any(list) {
            true => self.delete(list, id),
            false => Ok(()),
        }
    }

    /// Comes when a file loses its body, for which it may be listed as underprotected.
    fn reassess(&mut self, file: NodeId) -> Result {
        match self.catalog.has_any(List::Underprotected) {
            true => self.put(List::Unassessed, file, &()),
            false => Ok(()),
        }
    }

    /// Adds an entry to a directory, at a cookie that is vacant or that this has just vacated.
    pub(crate) fn add_entry(
        &mut self,
        (directory, cookie): (NodeId, u64),
        entry: &StoredEntry<'_>,
    ) -> Result {
        self.write_new(Entries, (directory, cookie), entry)?;
        self.write_new(Links, (entry.id, cookie), &directory)
    }

    /// Removes the entry that `node` has at a cookie.
    pub(crate) fn remove_entry(
        &mut self,
        (directory, cookie): (NodeId, u64),
        node: NodeId,
    ) -> Result {
        self.write(Entries, (directory, cookie), None)?;
        self.write(Links, (node, cookie), None)
    }

    /// Gives a new file its empty content.
    pub(crate) fn add_content(&mut self, file: NodeId) -> Result {
        self.write_new(Contents, file, &Content::default())
    }

    /// The id for one new body. No I/O and no other transaction can come between this and the end.
    pub(crate) fn new_body_id(&mut self) -> Result<BodyId> {
        let state = self.state.get_or_insert_with(|| self.catalog.state.lock());
        let id = state.counters.next_body;
        (BodyId(id.0 + 1).mount() == id.mount()).then_some(id).ok_or(Error::NoSpace)
    }

    /// Stores the content of a file that had the body `before`.
    pub(crate) fn set_content(
        &mut self,
        file: NodeId,
        before: Option<&Body>,
        after: &Content,
    ) -> Result {
        self.write(Contents, file, Some(after))?;
        if before == after.body.as_ref() {
            return Ok(());
        }
        if let Some(&body) = before {
            self.bodies.push(BodyChange { body, lost_from: Some(body.layout.branches()) })?;
            if after.body.is_none_or(|after| after.id != body.id) {
                self.unlist(List::Lost, file)?;
                self.reassess(file)?;
            }
        }
        after.body.map_or(Ok(()), |body| self.bodies.push(BodyChange { body, lost_from: None }))
    }

    /// Lets `branches` keep the pieces that they lose by this, since they hold former places.
    pub(crate) fn keep_pieces(&mut self, branches: BranchSet) {
        self.kept = branches;
    }

    /// Removes the content of a file that had the body `before`, with pieces at most on `branches`.
    pub(crate) fn remove_content(
        &mut self,
        file: NodeId,
        before: Option<&Body>,
        branches: BranchSet,
    ) -> Result {
        self.write(Contents, file, None)?;
        before.map_or(Ok(()), |&body| {
            self.reassess(file)?;
            self.bodies
                .push(BodyChange { body, lost_from: Some(body.layout.branches() & branches) })
        })
    }

    /// Stores one chunk of a file's body, whose cells were `before`.
    pub(crate) fn set_chunk(
        &mut self,
        (file, body, chunk): (NodeId, &Body, u64),
        before: &[Cell],
        after: &[Cell],
    ) -> Result {
        // A new chunk whose file goes before the next commit then leaves no trace.
        let (key, is_new) = (raw_key(Chunks, (body.id, chunk)), before.is_empty());
        match chunk::encode(after)? {
            Some(value) if is_new => self.batch.insert(key, value)?,
            value => self.batch.set(key, value)?,
        }
        let layout = &body.layout;
        let [before, after] = [before, after].map(|cells| OutOfPlace::of(cells, layout.width()));
        for member in layout.members().filter(|_| before != after) {
            let key = QueuedChunk { branch: layout.branch(member), body: body.id, chunk };
            for queue in ChunkQueue::BOTH {
                let entry = after.entry(queue, member);
                if entry != before.entry(queue, member) {
                    match entry.map(|staged_in| Misplaced { file, staged_in }) {
                        Some(entry) if is_new && queue == ChunkQueue::Staged => {
                            self.write_new(queue, key, &entry)?
                        }
                        entry => self.write(queue, key, entry.as_ref())?,
                    }
                }
            }
        }
        self.missed = self.missed | layout.branches_of(after.missed);
        Ok(())
    }

    /// Leaves an operation to each of `branches`.
    pub(crate) fn defer(&mut self, branches: BranchSet, op: &DeferredOp<'_>) -> Result {
        self.defer_for(Cause::Other, branches, op)
    }

    /// The same, where the cause may show that it is not needed.
    pub(crate) fn defer_for(
        &mut self,
        cause: Cause,
        branches: BranchSet,
        op: &DeferredOp<'_>,
    ) -> Result {
        // A file may once have been shown on a branch that has left since.
        let branches = branches & self.catalog.members.all();
        if branches.is_empty() {
            return Ok(());
        }
        let subject = match *op {
            DeferredOp::Present { file, ref loose } => loose.is_empty().then_some((file, 0)),
            DeferredOp::Show { directory, name, deep } => {
                Some((directory, (self.catalog.cookie(directory, name) << 1) | u64::from(deep)))
            }
            DeferredOp::Sweep { .. } => None,
        };
        self.owed = self.owed | branches;
        self.ops.push(NewOp { branches, op: op.encode()?, subject, cause })
    }

    fn needs_state(&self) -> bool {
        let has_own_items = self.counters.is_some() || self.root.is_some();
        has_own_items || !self.bodies.is_empty() || !self.ops.is_empty() || !self.listed.is_empty()
    }

    /// Makes all of it visible at once, and gives the version whose commit makes it durable. Does
    /// no I/O. It must be the last call.
    pub(crate) fn apply(&mut self) -> Result<Version> {
        let catalog = self.catalog;
        match self.state.take().or_else(|| self.needs_state().then(|| catalog.state.lock())) {
            Some(mut state) => self.apply_to(&mut state),
            None => self.store(),
        }
    }

    pub(super) fn apply_to(&mut self, state: &mut State) -> Result<Version> {
        let root = self.root;
        match root.as_ref() {
            None => {}
            root if state.estimates.has_root_stand_in => self.write(RootStandIn, (), root)?,
            root => self.write(Nodes, NodeId::ROOT, root)?,
        }
        self.release_bodies()?;
        self.count_bodies(state)?;
        let counters = self.counters;
        counters.map_or(Ok(()), |it| self.write(tables::Counters, (), Some(&it)))?;
        self.listed.iter().for_each(|list| self.catalog.lists.note_addition(list));
        // Under the lock of the state, operations reach the catalog in the order of their tickets.
        let admitted = self
            .ops
            .iter()
            .try_for_each(|op| state.recent_ops.admit(op, self.catalog.ticket(), &mut self.batch));
        let stored = admitted.and_then(|()| self.store());
        let version = stored.inspect_err(|_| state.recent_ops.forget(self.owed))?;
        state.counters = counters.unwrap_or(state.counters);
        state.estimates.root = state.estimates.root.and(root.or(state.estimates.root));
        self.counted().for_each(|(body, step)| state.census.count(&body.layout, step));
        Ok(version)
    }

    fn store(&mut self) -> Result<Version> {
        let version = self.catalog.store.apply(core::mem::take(&mut self.batch))?;
        if self.defers_work() {
            self.catalog.owing.add(self.owed);
        }
        self.catalog.members.note_misses(self.missed);
        Ok(version)
    }

    /// Has the chunks of each body that no file keeps deleted, and the pieces that none keeps removed
    /// once that is durable.
    fn release_bodies(&mut self) -> Result {
        let bodies = core::mem::take(&mut self.bodies);
        for BodyChange { body, lost_from } in bodies.iter() {
            let Some(mut branches) = *lost_from else { continue };
            match bodies.iter().find(|it| it.lost_from.is_none() && it.body.id == body.id) {
                Some(kept) => branches = branches - kept.body.layout.branches(),
                None => {
                    self.write_new(Garbage, body.id, &body.layout)?;
                    branches = self.catalog.members.with_counterpart(branches);
                    for branch in self.kept.iter() {
                        self.write_new(KeptPieces, (body.id, branch.number().into()), &())?;
                    }
                }
            }
            branches = branches - self.kept;
            for branch in (branches & self.catalog.members.all()).iter() {
                self.write_new(Frees, QueuePlace::new(branch, self.catalog.ticket()), &body.id)?;
            }
            self.owed = self.owed | branches;
        }
        self.bodies = bodies;
        Ok(())
    }

    /// The bodies that the census counts, each with what it adds.
    fn counted(&self) -> impl Iterator<Item = (&Body, i64)> {
        let counted = self.bodies.iter().filter(|change| !change.body.placeholder);
        counted.map(|change| (&change.body, if change.lost_from.is_some() { -1 } else { 1 }))
    }

    /// Keeps the counter of bodies above every id, and stores the classes whose counts change.
    fn count_bodies(&mut self, state: &mut State) -> Result {
        for index in 0..self.bodies.len() {
            let Some(&BodyChange { body, lost_from }) = self.bodies.get(index) else { break };
            let counters = self.counters.unwrap_or(state.counters);
            if lost_from.is_none() && body.id >= counters.next_body {
                self.counters = Some(Counters { next_body: BodyId(body.id.0 + 1), ..counters });
            }
            let class = super::census::key_of(&body.layout);
            let alike = self.counted().filter(|it| super::census::key_of(&it.0.layout) == class);
            let step = alike.map(|(_, step)| step).sum();
            if !body.placeholder {
                let after = state.census.class_after(&body.layout, step)?;
                if step != 0 {
                    self.write(tables::Census, class, Some(&after).filter(|it| it.files > 0))?;
                }
            }
        }
        Ok(())
    }
}
