// SPDX-License-Identifier: GPL-2.0

//! Keeps the queues of an absent branch in proportion to what it will have to do, however long it
//! stays away. Its chores are merged, and those for what has come and gone meanwhile are dropped.

use super::queues::{first_ticket, Queue, Requeue};
use crate::branch::Tick;
use crate::error::{Error, Result};
use crate::format::items::{decode_field, DeferredOp};
use crate::format::key::{Key, Table};
use crate::format::record::BodyId;
use crate::set::{BranchId, BranchSet};
use crate::store::{Batch, Next};
use crate::sys::Map;
use crate::volume::Volume;

/// So many entries are worth a look, and are handled in one change.
const BATCH: usize = 1024;

/// What is known of one branch's absence.
struct Absence {
    since: Tick,
    /// The branch has no piece of this body or a later one.
    first_missed: BodyId,
    frees_from: Key,
    /// The ticket at which its queues are next looked at.
    due_at: u64,
    /// The merged queue is weeded whenever it may have doubled, so that costs little for each chore.
    merged: usize,
    kept: usize,
    weeding_from: Option<Key>,
}

/// The janitor's memory of the absent branches.
#[derive(Default)]
pub(super) struct Absences(Map<BranchId, Absence>);

impl Absences {
    /// Works for as long as `may_go_on` says, and returns whether it got to the end. Does no I/O
    /// while the volume is idle.
    pub(super) fn step(&mut self, volume: &Volume, may_go_on: &dyn Fn() -> bool) -> Result<bool> {
        for branch in (volume.seats.get() - volume.branches.online()).iter() {
            if !self.0.get(&branch).is_some_and(|known| known.has_lasted(volume, branch)) {
                let Some(absence) = Absence::begin(volume, branch) else { continue };
                self.0.insert(branch, absence)?;
            }
            let absence = self.0.get_mut(&branch).ok_or(Error::Invalid)?;
            while volume.next_ticket() >= absence.due_at {
                let _chores = volume.upkeep.chores.lock();
                if !absence.has_lasted(volume, branch) || !absence.shorten(volume, branch)? {
                    absence.due_at = volume.next_ticket() + BATCH as u64;
                } else if !may_go_on() {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

impl Absence {
    /// Gives `None` if the branch is back already.
    fn begin(volume: &Volume, branch: BranchId) -> Option<Self> {
        let link = volume.branches.get(branch).link.lock();
        let since = (!volume.branches.online().contains(branch)).then(|| volume.branches.tick())?;
        drop(link);
        Some(Self {
            since,
            first_missed: volume.next_body(),
            frees_from: Table::Frees.key(first_ticket(), 0).on(branch),
            due_at: 0,
            merged: 0,
            kept: 0,
            weeding_from: None,
        })
    }

    fn has_lasted(&self, volume: &Volume, branch: BranchId) -> bool {
        volume.branches.get(branch).attached_at() < self.since
    }

    /// Does a batch of each kind of work, and says whether there may be more.
    fn shorten(&mut self, volume: &Volume, branch: BranchId) -> Result<bool> {
        Ok(self.merge(volume, branch)?
            | self.weed(volume, branch)?
            | self.drop_frees(volume, branch)?)
    }

    fn merge(&mut self, volume: &Volume, branch: BranchId) -> Result<bool> {
        // While they are few, they are better left where a later change can cancel them.
        let keys = volume.store.keys(Queue::New.all_on(branch), BATCH)?;
        let Some(&last) = keys.last().filter(|_| keys.len() == BATCH) else { return Ok(false) };
        volume.upkeep.intake.lock().forget(BranchSet::of(branch));
        let mut requeue = Requeue::new(volume, branch);
        volume.store.scan(Queue::New.start(branch)..=last, |key, value| {
            requeue.remove(key)?;
            if let Some(chore) = volume.unless_obsolete(value) {
                self.merged += usize::from(requeue.merge(Queue::Merged, &chore)?);
            }
            Ok(Next::Continue)
        })?;
        requeue.apply().map(|()| true)
    }

    fn weed(&mut self, volume: &Volume, branch: BranchId) -> Result<bool> {
        if self.weeding_from.is_none() && self.merged > self.kept {
            (self.merged, self.kept, self.weeding_from) = (0, 0, Some(Queue::Merged.start(branch)));
        }
        let Some(from) = self.weeding_from.take() else { return Ok(false) };
        let (mut requeue, mut seen) = (Requeue::new(volume, branch), 0);
        volume.store.scan(Queue::Merged.rest(from), |key, value| {
            match volume.unless_obsolete(value) {
                Some(_) => self.kept += 1,
                None => requeue.remove(key)?,
            }
            seen += 1;
            self.weeding_from = key.next().filter(|_| seen == BATCH);
            Ok(if seen < BATCH { Next::Continue } else { Next::Stop })
        })?;
        requeue.apply().map(|()| true)
    }

    fn drop_frees(&mut self, volume: &Volume, branch: BranchId) -> Result<bool> {
        let (mut batch, mut seen, mut next) = (Batch::new(), 0, self.frees_from);
        volume.store.scan(self.frees_from.to_end_of_lane(), |key, value| {
            if decode_field::<BodyId>(value)? >= self.first_missed {
                batch.delete(key)?;
            }
            (seen, next) = (seen + 1, key.next().ok_or(Error::Damaged)?);
            Ok(if seen < BATCH { Next::Continue } else { Next::Stop })
        })?;
        // The branch may have come back, and got one of these pieces, during the scan.
        if self.has_lasted(volume, branch) {
            volume.make_room()?;
            volume.store.apply(batch)?;
            self.frees_from = next;
        }
        Ok(seen == BATCH)
    }
}

impl Volume {
    /// Decodes a chore, unless its node is gone. The names that led there have chores of their own.
    fn unless_obsolete<'a>(&self, value: &'a [u8]) -> Option<DeferredOp<'a>> {
        DeferredOp::decode(value).ok().filter(|chore| match *chore {
            DeferredOp::Present { file: node, .. } | DeferredOp::Show { directory: node, .. } => {
                self.store.get(node.attributes_key(), |_| Ok(())) != Ok(None)
            }
            DeferredOp::Sweep { .. } => true,
        })
    }
}
