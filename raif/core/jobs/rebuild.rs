// SPDX-License-Identifier: GPL-2.0

//! Writes the blocks that branches have missed, for the files that matter most first.
//!
//! The queues in the catalog shrink as it goes, so they are its checkpoint. A first pass over them
//! adds up the work, and each further one takes the files of one urgency.

use super::ahead::ReadAhead;
use super::runner::Allowance;
use super::{JobRecord, Jobs, Phase};
use crate::catalog::tables::Contents;
use crate::catalog::{ChunkQueue, List, QueuedChunk, Table};
use crate::error::{Error, Result};
use crate::file::{FileRef, Recopied, Wanted};
use crate::format::chunk::rows_per_chunk;
use crate::format::event::EventKind;
use crate::format::items::MAX_ROWS;
use crate::format::record::NodeId;
use crate::format::watermark::Position;
use crate::set::{BranchId, BranchSet};
use core::cmp::Reverse;

/// The rule's priority, and then how few more branches the file can lose.
type Urgency = (i32, Reverse<usize>);

/// Entries are counted this many at a time.
const STRIDE: usize = 1024;
/// About what each takes in the catalog.
const ENTRY_BYTES: u64 = 32;

#[derive(Default)]
pub(super) struct Rebuilder {
    /// The branches that the job is for. A job that has none yet starts over.
    branches: BranchSet,
    /// Those that this pass has not finished.
    left: BranchSet,
    /// Where it is in the queue of the first of them.
    cursor: Option<QueuedChunk>,
    /// How far it has rebuilt while it was counting.
    meanwhile: Option<QueuedChunk>,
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
        jobs: &Jobs,
        record: &mut JobRecord,
        allowance: Allowance,
        ahead: &mut ReadAhead,
    ) -> Result<bool> {
        if self.branches.is_empty() {
            let branches = jobs.members.lagging() & jobs.branches.serving();
            jobs.forget_rebuild_estimates();
            *self = Self { branches, left: branches, ..Self::default() };
            (record.phase, record.total) = (Phase::Counting, record.done);
        }
        let (bytes_before, total_before) = (record.bytes, record.total);
        loop {
            match (self.left & jobs.branches.serving()).iter().next() {
                Some(branch) => self.advance(jobs, branch, record, ahead)?,
                None if self.next_urgency.is_some() => {
                    (self.urgency, self.left, record.phase) =
                        (self.next_urgency.take(), self.branches, Phase::Working);
                }
                None => {
                    jobs.forget_rebuild_estimates();
                    let branches = core::mem::take(&mut self.branches) & jobs.branches.serving();
                    return branches
                        .iter()
                        .try_for_each(|branch| jobs.check_caught_up(branch))
                        .map(|()| true);
                }
            }
            let counted = (record.total - total_before).saturating_mul(ENTRY_BYTES);
            if allowance.is_spent(record.bytes - bytes_before + counted) {
                return self
                    .rebuild_while_counting(jobs, record, allowance.anew(), ahead)
                    .map(|()| false);
            }
        }
    }

    /// Counting takes long on a large volume. So the most urgent of what it has met go ahead.
    fn rebuild_while_counting(
        &mut self,
        jobs: &Jobs,
        record: &mut JobRecord,
        allowance: Allowance,
        ahead: &mut ReadAhead,
    ) -> Result {
        let Some(counted) = self.cursor.filter(|_| self.urgency.is_none()) else { return Ok(()) };
        let (bytes_before, failures) = (record.bytes, record.failures);
        while !allowance.is_spent(record.bytes - bytes_before) {
            let from = self.meanwhile.filter(|key| key.branch == counted.branch);
            let queue = ChunkQueue::Missed
                .between(from.unwrap_or(QueuedChunk::first_on(counted.branch)), counted);
            let first = jobs.catalog.first_intact(queue, |key, entry| Ok((key, entry.file)))?;
            let Some((key, file)) = first.filter(|(key, _)| *key != counted) else { break };
            self.meanwhile = match Some(self.urgency_of(jobs, file)?) < self.next_urgency {
                true => QueuedChunk { chunk: u64::MAX, ..key }.next(),
                false => self.resync(jobs, key, file, record, ahead)?,
            };
            // The pass that follows meets them again.
            (record.failures, self.last_failed) = (failures, None);
            if self
                .meanwhile
                .is_none_or(|next| (next.body, next.chunk) >= (counted.body, counted.chunk))
            {
                break;
            }
        }
        Ok(())
    }

    fn urgency_of(&mut self, jobs: &Jobs, file: NodeId) -> Result<Urgency> {
        Ok(match self.known {
            Some((known, urgency)) if known == file => urgency,
            _ => self.known.insert((file, jobs.urgency(file)?)).1,
        })
    }

    fn advance(
        &mut self,
        jobs: &Jobs,
        branch: BranchId,
        record: &mut JobRecord,
        ahead: &mut ReadAhead,
    ) -> Result {
        let from = self.cursor.filter(|key| key.branch == branch);
        let queue = ChunkQueue::Missed.starting_at(from.unwrap_or(QueuedChunk::first_on(branch)));
        let Some((key, file)) =
            jobs.catalog.first_intact(queue, |key, entry| Ok((key, entry.file)))?
        else {
            self.left.remove(branch);
            self.cursor = None;
            return Ok(());
        };
        let urgency = self.urgency_of(jobs, file)?;
        let next = if self.urgency.is_none() {
            let counted = jobs.catalog.keys(ChunkQueue::Missed.rest_of(key), STRIDE)?;
            record.total = record.total.saturating_add(counted.len() as u64);
            jobs.estimate_rebuild(branch, file, &counted);
            counted.last().unwrap_or(&key).next()
        } else if Some(urgency) < self.urgency {
            QueuedChunk { chunk: u64::MAX, ..key }.next()
        } else {
            self.resync(jobs, key, file, record, ahead)?
        };
        if self.urgency.is_none_or(|least| urgency < least) {
            self.next_urgency = self.next_urgency.max(Some(urgency));
        }
        self.cursor = next;
        if self.cursor.is_none() {
            self.left.remove(branch);
        }
        Ok(())
    }

    fn resync(
        &mut self,
        jobs: &Jobs,
        key: QueuedChunk,
        file: NodeId,
        record: &mut JobRecord,
        ahead: &mut ReadAhead,
    ) -> Result<Option<QueuedChunk>> {
        let (Some(next), copied) = jobs.resync(key, file, ahead)? else { return Ok(None) };
        let passed = QueuedChunk { chunk: next.chunk.saturating_sub(1), ..next };
        let chunks =
            jobs.catalog.keys(ChunkQueue::Missed.between(key, passed), usize::MAX)?.len().max(1);
        record.done = record.done.saturating_add(chunks as u64);
        record.bytes += copied.bytes;
        jobs.note_rebuilt(key.branch, copied.bytes);
        record.files += u64::from(copied.bytes > 0 && self.last_done.replace(file) != Some(file));
        if (copied.lost || copied.refused) && self.last_failed.replace(file) != Some(file) {
            record.failures += u64::from(!self.has_failed_elsewhere(jobs, key)?);
        }
        if copied.lost && !jobs.catalog.is_listed(List::Lost, file)? {
            jobs.files.list(List::Lost, file)?;
            if jobs.branches.may_log() {
                let path = jobs.catalog.describe(file);
                jobs.branches.report(
                    EventKind::DataLoss,
                    path.path(),
                    format_args!("{path} has blocks that cannot be rebuilt"),
                );
            }
        }
        Ok(Some(next))
    }

    /// Whether a branch that this pass has finished still lacks some of the same body.
    fn has_failed_elsewhere(&self, jobs: &Jobs, key: QueuedChunk) -> Result<bool> {
        for branch in (self.branches - self.left).iter() {
            let queue = ChunkQueue::Missed.rest_of(QueuedChunk { branch, chunk: 0, ..key });
            if !jobs.catalog.keys(queue, 1)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Jobs {
    /// Takes the batch that begins at `key`, and reads ahead along that branch's queue.
    pub(super) fn resync(
        &self,
        key: QueuedChunk,
        file: NodeId,
        ahead: &mut ReadAhead,
    ) -> Result<(Option<QueuedChunk>, Recopied)> {
        let course = |file: FileRef<'_>, end: Option<u64>| {
            let Some((body, end)) = file.content().body.zip(end) else { return Ok(None) };
            let chunk = end / rows_per_chunk(&body.layout).max(1);
            let rest = ChunkQueue::Missed.starting_at(QueuedChunk { body: body.id, chunk, ..key });
            let next = self.catalog.first_intact(rest, |key, entry| Ok((key, entry.file)))?;
            Ok(next.and_then(|(key, file)| self.position_of(key, file)))
        };
        // A file that has left memory meanwhile may have changed, and would be read again.
        let (_held, at) = (self.files.node(file), self.position_of(key, file));
        self.files.resync(
            key,
            file,
            at.and_then(|at| ahead.take(self, Wanted::Missed, at, &course)),
        )
    }

    /// Where the chunk at `key` begins, unless the entry is outdated.
    fn position_of(&self, key: QueuedChunk, node: NodeId) -> Option<Position> {
        let body = self.catalog.get(Contents, node).ok()??.body.filter(|it| it.id == key.body)?;
        let row = key.chunk.checked_mul(rows_per_chunk(&body.layout))?;
        (row < MAX_ROWS).then_some(Position { node, row })
    }

    fn urgency(&self, id: NodeId) -> Result<Urgency> {
        let config = self.members.config();
        let urgency = self.files.node(id).and_then(|node| {
            let layout = node.file()?.content().body.ok_or(Error::NotFound)?.layout;
            Ok((
                self.placement.match_rule(&config, &node.file()?.facts(), None)?.rule.priority,
                Reverse(self.members.availability().margin(&layout)),
            ))
        });
        urgency.or_else(
            |error| if error == Error::NoMemory { Err(error) } else { Ok((0, Reverse(0))) },
        )
    }

    /// Stops calling a branch stale if it has missed nothing any more.
    fn check_caught_up(&self, branch: BranchId) -> Result {
        let own = BranchSet::of(branch);
        self.members.begin_lag_check(own);
        self.files.publish_all()?;
        if self.catalog.has_missed(branch)? || self.members.has_new_misses(own) {
            return Ok(());
        }
        // Status may call the volume healthy only once a crash cannot take that back.
        self.catalog.commit()?;
        if self.members.end_lag(own) {
            self.branches.report_on(
                branch,
                EventKind::BranchBack,
                b"",
                format_args!("has caught up"),
            );
        }
        Ok(())
    }
}
