// SPDX-License-Identifier: GPL-2.0

//! Writes the blocks that branches have missed, for the files that matter most first.
//!
//! The queues in the catalog shrink as it goes, so they are its checkpoint. A first pass over them
//! adds up the work, and each further one takes the files of one urgency.

use super::{Allowance, JobRecord, Phase};
use crate::data::Mend;
use crate::error::{Error, Result};
use crate::format::items::{decode_field, Misplaced};
use crate::format::key::{Key, Table};
use crate::format::record::NodeId;
use crate::set::{BranchId, BranchSet};
use crate::sys::Severity;
use crate::volume::{Listed, Volume};
use core::cmp::Reverse;

/// The rule's priority, and then how few more branches the file can lose.
type Urgency = (i32, Reverse<usize>);

/// Entries are counted this many at a time.
const STRIDE: usize = 1024;

#[derive(Default)]
pub(super) struct Rebuilder {
    /// The branches that the job is for. A job that has none yet starts over.
    branches: BranchSet,
    /// Those that this pass has not finished.
    left: BranchSet,
    /// Where it is in the queue of the first of them.
    cursor: Option<Key>,
    /// The least urgency that this pass takes.
    urgency: Option<Urgency>,
    /// The highest that it has passed over.
    next_urgency: Option<Urgency>,
    /// The last file that was looked at.
    known: Option<(NodeId, Urgency)>,
    last_done: Option<NodeId>,
    last_failed: Option<NodeId>,
}

impl Rebuilder {
    /// Goes on, and says whether the job has ended.
    pub(super) fn step(
        &mut self,
        volume: &Volume,
        record: &mut JobRecord,
        allowance: Allowance,
    ) -> Result<bool> {
        if self.branches.is_empty() {
            let branches = volume.lagging.get() & volume.branches.serving();
            *self = Self { branches, left: branches, ..Self::default() };
            (record.phase, record.total) = (Phase::Counting, record.done);
        }
        let bytes_before = record.bytes;
        loop {
            match (self.left & volume.branches.serving()).iter().next() {
                Some(branch) => self.advance(volume, branch, record, allowance)?,
                None if self.next_urgency.is_some() => {
                    (self.urgency, self.left, record.phase) =
                        (self.next_urgency.take(), self.branches, Phase::Working);
                }
                None => {
                    let branches = core::mem::take(&mut self.branches) & volume.branches.serving();
                    return branches
                        .iter()
                        .try_for_each(|branch| volume.check_caught_up(branch))
                        .map(|()| true);
                }
            }
            if allowance.is_spent(record.bytes - bytes_before) {
                return Ok(false);
            }
        }
    }

    fn advance(
        &mut self,
        volume: &Volume,
        branch: BranchId,
        record: &mut JobRecord,
        allowance: Allowance,
    ) -> Result {
        let from = self
            .cursor
            .filter(|key| key.lane == branch.number())
            .unwrap_or(*Table::Missed.all_on(branch).start());
        let Some((key, Misplaced { file, .. })) =
            volume.store.first(from.to_end_of_lane(), decode_field)?
        else {
            self.left.remove(branch);
            self.cursor = None;
            return Ok(());
        };
        let urgency = match self.known {
            Some((known, urgency)) if known == file => urgency,
            _ => self.known.insert((file, volume.urgency(file)?)).1,
        };
        let next = if self.urgency.is_none() {
            let counted = volume.store.keys(key.to_end_of_id(), STRIDE)?;
            record.total = record.total.saturating_add(counted.len() as u64);
            counted.last().unwrap_or(&key).next()
        } else if Some(urgency) < self.urgency {
            key.to_end_of_id().end().next()
        } else {
            self.mend(volume, key, file, record, allowance)?
        };
        if self.urgency.is_none_or(|least| urgency < least) {
            self.next_urgency = self.next_urgency.max(Some(urgency));
        }
        self.cursor = next.filter(|next| next.lane == key.lane);
        if self.cursor.is_none() {
            self.left.remove(branch);
        }
        Ok(())
    }

    fn mend(
        &mut self,
        volume: &Volume,
        key: Key,
        file: NodeId,
        record: &mut JobRecord,
        allowance: Allowance,
    ) -> Result<Option<Key>> {
        let bands = (allowance.bytes >> 20).max(1) as usize;
        let Some((next, mended)) = volume.mend_next(key, Mend::Missed, bands)? else {
            return Ok(None);
        };
        let passed = Key { index: next.index.saturating_sub(1), ..next };
        let chunks = volume.store.keys(key..=passed, usize::MAX)?.len().max(1);
        record.done = record.done.saturating_add(chunks as u64);
        record.bytes += mended.bytes;
        record.files += u64::from(mended.bytes > 0 && self.last_done.replace(file) != Some(file));
        record.failures += u64::from(
            (mended.lost || mended.refused) && self.last_failed.replace(file) != Some(file),
        );
        if mended.lost && !volume.is_listed(Listed::Lost, file)? {
            volume.list_file(Listed::Lost, file)?;
            if volume.may_log(crate::sys::monotonic_nanos()) {
                crate::sys::log(
                    Severity::Error,
                    format_args!("{} has blocks that cannot be rebuilt", volume.describe(file)),
                );
            }
        }
        Ok(Some(next))
    }
}

impl Volume {
    fn urgency(&self, id: NodeId) -> Result<Urgency> {
        let policy = self.policy();
        let urgency = self.node(id).and_then(|node| {
            let layout = node.file()?.content().body.ok_or(Error::NotFound)?.layout;
            let weak = layout.branches() - (self.branches.serving() - self.lagging.get());
            Ok((
                self.judge(&policy, node.file()?, None)?.rule.priority,
                Reverse(layout.tolerance().saturating_sub(weak.len())),
            ))
        });
        urgency.or_else(
            |error| if error == Error::NoMemory { Err(error) } else { Ok((0, Reverse(0))) },
        )
    }

    /// Stops calling a branch stale if it has missed nothing any more.
    fn check_caught_up(&self, branch: BranchId) -> Result {
        let own = BranchSet::of(branch);
        self.newly_lagging.remove(own);
        self.settle_all()?;
        let has_missed = self.store.first_key(Table::Missed.all_on(branch))?.is_some();
        if has_missed || self.newly_lagging.get().contains(branch) {
            return Ok(());
        }
        // Status may call the volume healthy only once a crash cannot take that back.
        self.store.commit()?;
        self.lagging.remove(own);
        match self.newly_lagging.get().contains(branch) {
            true => self.lagging.add(own),
            false => self.branches.get(branch).log(Severity::Info, format_args!("has caught up")),
        }
        Ok(())
    }
}
