// SPDX-License-Identifier: GPL-2.0

//! Marks as missed what a new disk lacks, and gives the pieces of a lost branch to its spare.
//!
//! That rewrites every chunk, which takes hours on a large volume. So each step that leaves some of
//! it also rebuilds some of what has been marked.

use super::ahead::ReadAhead;
use super::runner::Allowance;
use super::work::Step;
use super::{JobKind, JobNode, JobRecord, Jobs};
use crate::branch::SECOND;
use crate::catalog::{ChunkQueue, QueuedChunk, Table};
use crate::error::{Error, Result};
use crate::file::{Editor, FileRef, Route};
use crate::format::chunk::rows_per_chunk;
use crate::format::items::{DeferredOp, MAX_ROWS};
use crate::format::record::NodeId;
use crate::format::watermark::Position;
use crate::layout::BLOCK_BYTES;
use crate::stripe::whole_chunk_rows;
use crate::sys::monotonic_nanos;
use core::sync::atomic::Ordering::Relaxed;

/// About what a chunk takes in the catalog, which is what a job's limit means here.
const CHUNK_BYTES: u64 = 1024;
/// One step marks at most about so many chunks.
const MOST_CHUNKS: u64 = 4096;
/// The time is looked at after so many.
const STRIDE: u64 = 256;

#[derive(Default)]
pub(super) struct Handover {
    /// What this step may still mark. Each node counts as a chunk.
    chunks_left: u64,
    chunks_per_step: u64,
    /// The file whose piece is on its way to a spare.
    giving: Option<JobNode>,
    /// The node and the chunk that the rebuilding has come to.
    rebuilt: (NodeId, u64),
    /// Until then it keeps to the rebuild's limit.
    rests_until: u64,
}

impl Handover {
    pub(super) fn begin_step(&mut self, allowance: Allowance) {
        self.chunks_per_step = (allowance.bytes / CHUNK_BYTES).clamp(1, MOST_CHUNKS);
        self.chunks_left = self.chunks_per_step;
    }

    pub(super) fn is_spent(&self) -> bool {
        self.chunks_left == 0
    }

    /// Lets go of what the job has left behind.
    pub(super) fn keep_up_with(&mut self, jobs: &Jobs) {
        let record = jobs.record(JobKind::Handover);
        self.giving.take_if(|node| !record.is_at(node.id));
        if !record.is_at(record.node) || self.rebuilt.0 > record.node {
            self.rebuilt = Default::default();
        }
    }

    /// Takes a step on one node. `record.row` is `MAX_ROWS` once only the spares are left.
    pub(super) fn work(
        &mut self,
        jobs: &Jobs,
        node: &JobNode,
        record: &mut JobRecord,
    ) -> Result<Step> {
        let (blank, most) = (jobs.branches.blank.get(), self.chunks_left.min(STRIDE));
        self.chunks_left = self.chunks_left.saturating_sub(1);
        let Ok(file) = node.file() else {
            let show = DeferredOp::Present { file: node.id, loose: 0..0 };
            let branches = blank & jobs.members.name_branches();
            return jobs.catalog.change(|it| it.defer(branches, &show)).map(|()| Step::Nothing);
        };
        let (rate, mut editor) = (self.may_rebuild(jobs), file.edit());
        editor.publish_quietly()?;
        let (mut next, mut marked) = (MAX_ROWS, 0);
        for branch in blank.iter() {
            // The walk starts anew for each new disk, and must not undo what an earlier one has got.
            let from = record.row.max(jobs.catalog.watermark(branch)?.reached.rows_of(node.id));
            if from < MAX_ROWS {
                let (end, chunks) = editor.forget_some(branch, from, most)?;
                (next, marked) = (next.min(end), marked + chunks);
            }
        }
        (record.row, self.chunks_left) = (next, self.chunks_left.saturating_sub(marked));
        if next < MAX_ROWS {
            return Ok(Step::More);
        }
        Ok(match self.hand_to_spare(jobs, &mut editor, file, rate, record)? {
            Step::Nothing if !blank.is_empty() => Step::Done,
            step => step,
        })
    }

    /// A spare cannot be rebuilt until it is a member, and so until the whole file is marked. If that
    /// takes more than a step, each step copies some rows to it instead of marking them.
    fn hand_to_spare(
        &mut self,
        jobs: &Jobs,
        editor: &mut Editor<'_>,
        file: FileRef<'_>,
        rate: Option<u64>,
        record: &mut JobRecord,
    ) -> Result<Step> {
        let (giving, content) = (self.giving.take(), file.content());
        let is_under_way = giving.is_some_and(|node| node.id == file.id);
        let Some(route) = jobs.route_to_spare(file, is_under_way)? else {
            return Ok(Step::Nothing);
        };
        let Some(body) = content.body.filter(|body| !body.placeholder) else {
            return editor.drop_placeholder().map(|()| Step::Done);
        };
        let chunk_bytes =
            rows_per_chunk(&body.layout) * body.layout.data_columns() as u64 * BLOCK_BYTES;
        let chunks = content.size.div_ceil(chunk_bytes.max(1)).min(content.blocks);
        self.chunks_left = self.chunks_left.saturating_sub(chunks.saturating_sub(1));
        if chunks > self.chunks_per_step && !file.is_shadow.load(Relaxed) {
            match self.give_some(editor, route, rate, record) {
                Ok(true) => return Ok(Step::Done),
                Ok(false) => {
                    self.giving = Some(JobNode::load(jobs.files.clone(), file.id)?);
                    return Ok(Step::More);
                }
                Err(error @ (Error::NoMemory | Error::ReadOnly)) => return Err(error),
                // The rebuild deals with whatever is in the way.
                Err(_) => {}
            }
        }
        editor.hand_over_piece(route.from, route.to).map(|()| Step::Done)
    }

    /// Says whether the spare has become a member. It copies only if it has a `rate`.
    fn give_some(
        &mut self,
        editor: &mut Editor<'_>,
        route: Route,
        rate: Option<u64>,
        record: &mut JobRecord,
    ) -> Result<bool> {
        if let Some(rate) = rate {
            let bytes = editor.transfer_some(route)?.blocks * BLOCK_BYTES;
            self.note_rebuilt(bytes, rate, record);
        }
        match editor.skip_some(route, self.chunks_per_step)? {
            true => editor.finish_transfer(route).map(|_| true),
            false => Ok(false),
        }
    }

    /// The rebuild's limit, unless that or a pause keeps it from its work now.
    fn may_rebuild(&self, jobs: &Jobs) -> Option<u64> {
        let JobRecord { paused, rate, .. } = jobs.record(JobKind::Rebuild);
        (!paused && (rate == 0 || monotonic_nanos() >= self.rests_until)).then_some(rate)
    }

    fn note_rebuilt(&mut self, bytes: u64, rate: u64, record: &mut JobRecord) {
        record.bytes += bytes;
        let rest = bytes.saturating_mul(SECOND).checked_div(rate).unwrap_or(0);
        self.rests_until = self.rests_until.max(monotonic_nanos()).saturating_add(rest);
    }

    /// Comes after each step of the walk but the last. What fails here is left to the rebuild.
    pub(super) fn rebuild_some(
        &mut self,
        jobs: &Jobs,
        record: &mut JobRecord,
        allowance: Allowance,
        ahead: &mut ReadAhead,
    ) -> Result {
        let marked = Position { node: record.node, row: record.row };
        jobs.raise_watermarks(marked)?;
        let (allowance, bytes_before) = (allowance.anew(), record.bytes);
        while let Some(rate) = self.may_rebuild(jobs) {
            let Some(id) = jobs.catalog.next_node(self.rebuilt.0)? else { break };
            let from = if id == self.rebuilt.0 { self.rebuilt.1 } else { 0 };
            let (key, end) = match jobs.next_missed(id, from) {
                Err(error @ Error::NoMemory) => return Err(error),
                found => found.ok().flatten().unzip(),
            };
            if end.unwrap_or(MAX_ROWS) > marked.rows_of(id) || record.is_at(id) && key.is_none() {
                break;
            }
            let copied = key.map(|key| jobs.resync(key, id, ahead));
            self.rebuilt = match copied.transpose()? {
                Some((next, copied)) => {
                    self.note_rebuilt(copied.bytes, rate, record);
                    (id, next.map_or(u64::MAX, |next| next.chunk).max(from.saturating_add(1)))
                }
                None => (NodeId(id.0.saturating_add(1)), 0),
            };
            if allowance.is_spent(record.bytes - bytes_before) {
                break;
            }
        }
        Ok(())
    }
}

impl Jobs {
    fn raise_watermarks(&self, to: Position) -> Result {
        let blank = self.branches.blank.get();
        // The first release may have taken the new disk.
        if !blank.is_empty() && !self.members.membership.features().has_watermarks() {
            self.members.change_features(|features| features.with_watermarks(true))?;
        }
        blank.iter().try_for_each(|branch| self.catalog.raise_watermark(branch, to))
    }

    /// Lets earlier releases have the volume again if the last blank branch has been removed.
    pub(super) fn drop_watermark_flag(&self) -> Result {
        let has_flag = self.members.membership.features().has_watermarks();
        match has_flag && self.branches.blank.get().is_empty() {
            true => self.members.change_features(|features| features.with_watermarks(false)),
            false => Ok(()),
        }
    }

    /// A file's first chunk from `from` on that a branch at hand has missed, and the row at which
    /// the batch from there ends.
    fn next_missed(&self, id: NodeId, from: u64) -> Result<Option<(QueuedChunk, u64)>> {
        let Some(body) = self.files.node(id)?.file()?.content().body else { return Ok(None) };
        let mut first = None::<QueuedChunk>;
        for branch in
            (body.layout.branches() & self.members.lagging() & self.branches.online()).iter()
        {
            let queue =
                ChunkQueue::Missed.rest_of(QueuedChunk { branch, body: body.id, chunk: from });
            first =
                first.into_iter().chain(self.catalog.first_key(queue)?).min_by_key(|it| it.chunk);
        }
        let row_of = |key: QueuedChunk| key.chunk.saturating_mul(rows_per_chunk(&body.layout));
        Ok(first.map(|key| (key, row_of(key).saturating_add(whole_chunk_rows(&body.layout)))))
    }
}
