// SPDX-License-Identifier: GPL-2.0

//! Keeps the reads of a job's next batches in flight, from one step and one file to the next.
//!
//! It only guesses what the job will take. A wrong guess costs a read, and so does any failure here,
//! since the job then reads for itself.

use super::{JobNode, Jobs};
use crate::error::Result;
use crate::file::{EarlyBatch, FileRef, Wanted};
use crate::format::watermark::Position;
use crate::layout::BLOCK_BYTES;
use crate::sys::Vec;

/// So many batches are in flight at most, however small they are.
const MOST_BATCHES: usize = 16;

/// Says where a job goes on after a file's rows up to some end, or after all of them.
pub(super) type Course<'a> = &'a dyn Fn(FileRef<'_>, Option<u64>) -> Result<Option<Position>>;

struct Entry {
    at: Position,
    /// While it is in memory, its editor knows whether it has changed.
    node: JobNode,
    early: Option<EarlyBatch>,
}

impl Entry {
    fn wait(&mut self) -> Option<EarlyBatch> {
        self.early.take()?.wait(self.node.file().ok()?.branches())
    }
}

/// A read that is left running would keep its disk from being unmounted.
impl Drop for Entry {
    fn drop(&mut self) {
        self.wait();
    }
}

#[derive(Default)]
pub(super) struct ReadAhead {
    wanted: Option<Wanted>,
    queue: Vec<Entry>,
    /// Where the batch after those begins.
    next: Option<Position>,
    /// How long the queue may be. It grows with each right guess.
    depth: usize,
    /// How many bytes it may take, unless it has only one batch.
    pub(super) window: u64,
    /// The job has got a batch since this was last cleared.
    pub(super) has_served: bool,
}

impl ReadAhead {
    /// Lets go of all memory and files.
    pub(super) fn clear(&mut self) {
        (self.queue, self.next) = (Vec::new(), None);
    }

    /// Waits for the batch that the job takes `at` some place. The caller has no editor.
    pub(super) fn take(
        &mut self,
        jobs: &Jobs,
        wanted: Wanted,
        at: Position,
        course: Course<'_>,
    ) -> Option<EarlyBatch> {
        let is_same = self.wanted.replace(wanted) == Some(wanted);
        let is_foreseen = self.queue.iter().any(|entry| entry.at == at);
        let mut has_met = false;
        self.queue.retain(|entry| {
            has_met |= entry.at == at;
            has_met && is_same
        });
        if !is_foreseen || !is_same {
            self.next = Some(at);
        }
        self.depth = if is_foreseen { MOST_BATCHES.min(2 * self.depth) } else { 2 };
        while self.has_room() && self.add(jobs, wanted, at, course) == Ok(true) {}
        if self.queue.is_empty() {
            return None;
        }
        self.queue.rotate_left(1);
        let early = self.queue.pop()?.wait();
        self.has_served |= early.is_some();
        early
    }

    fn has_room(&self) -> bool {
        let blocks =
            self.queue.iter().flat_map(|it| &it.early).map(EarlyBatch::blocks).sum::<u64>();
        self.queue.is_empty()
            || (self.queue.len() < self.depth && blocks * BLOCK_BYTES < self.window)
    }

    /// Says whether there was a batch to start on.
    fn add(
        &mut self,
        jobs: &Jobs,
        wanted: Wanted,
        now: Position,
        course: Course<'_>,
    ) -> Result<bool> {
        let Some(at) = self.next else { return Ok(false) };
        self.queue.reserve(1)?;
        let node = JobNode::load(jobs.files.clone(), at.node)?;
        let file = node.file()?;
        // The job is about to wait for its own file anyway.
        let Some(editor) = (if at.node == now.node { Some(file.edit()) } else { file.try_edit() })
        else {
            return Ok(false);
        };
        let (early, end) = editor.read_early(wanted, at.row)?;
        drop(editor);
        self.next = course(file, end).unwrap_or(None);
        self.queue.push(Entry { at, node, early }).map(|()| true)
    }
}
