// SPDX-License-Identifier: GPL-2.0

//! Reads small files ahead of a program that goes through many.
//!
//! Files that were made one after another have neighbouring node ids, and their pieces lie side by
//! side. So a span of them costs a disk little more than one, in whatever order they are wanted.

use super::prefetched::{Prefetched, SmallFile};
use super::{FileRef, Files};
use crate::branch::{Tick, SECOND};
use crate::error::Result;
use crate::format::record::{Body, NodeId};
use crate::invariant::InBounds;
use crate::layout::BLOCK_BYTES;
use crate::level::BLOCK_SIZE;
use crate::set::BranchSet;
use crate::stripe::{Batches, Fetching, Reading, Sink, StripeBatch};
use crate::sys::{self, Vec};
use core::ops::Range;

/// A larger file takes a disk about as long to read as to find.
const SMALL_BLOCKS: u64 = (512 << 10) / BLOCK_BYTES;
/// The node ids of a span. Each that follows soon after another has twice as many.
const FIRST_SPAN: u64 = 128;
const WIDEST_SPAN: u64 = 1024;
/// Each small file that a program reads pays for so much time spent on others. That is a fraction
/// of a seek, and bounds what wrong guesses can cost.
const EARNING: i64 = SECOND as i64 / 500;
/// With so much spent beyond that, no more spans are read.
const MOST_DEBT: i64 = SECOND as i64;
/// The program waits no longer for files that it has not asked for.
const PATIENCE: u64 = SECOND;
/// Once no small file has been read for so long, none of those that wait is likely to be wanted.
const ABANDONED_AFTER: u64 = 10 * SECOND;

/// What programs have read lately, and what has been read for them.
#[derive(Default)]
pub(super) struct Neighbours {
    pub(super) prefetched: Prefetched,
    /// The last small files that were read, the newest first, and their branches.
    recent: [Option<(NodeId, BranchSet)>; 4],
    /// How many spans have been read since the last pause.
    spans: u32,
    /// Nanoseconds spent on spans beyond what has been earned.
    debt: i64,
    last_read: u64,
}

/// Node ids whose files are to be read, if they lie on `branches`. Any other disk may be asleep.
struct Span {
    ids: Range<u64>,
    branches: BranchSet,
}

impl Neighbours {
    fn abandoned_bytes(&self) -> usize {
        match sys::monotonic_nanos() >= self.last_read + ABANDONED_AFTER {
            true => self.prefetched.bytes(),
            false => 0,
        }
    }

    /// Notes that a program reads a file, and gives the span around it if it has just read another
    /// from nearby.
    fn note_read(&mut self, id: NodeId, branches: BranchSet) -> Option<Span> {
        self.last_read = sys::monotonic_nanos();
        if self.recent.iter().flatten().any(|&(other, _)| other == id) {
            return None;
        }
        let width = (FIRST_SPAN << self.spans.min(8)).min(WIDEST_SPAN);
        let near = self.recent.iter().flatten().filter(|(other, _)| other.0.abs_diff(id.0) < width);
        let awake = near.map(|&(_, theirs)| theirs | branches).reduce(|all, one| all | one);
        self.recent.rotate_right(1);
        self.recent[0] = Some((id, branches));
        self.debt = (self.debt - EARNING).max(0);
        let first = id.0 - id.0.checked_rem(width)?;
        let ids = first..first.saturating_add(width);
        awake.filter(|_| self.debt < MOST_DEBT).map(|branches| Span { ids, branches })
    }
}

/// A file that is to be read.
struct Neighbour {
    id: NodeId,
    claimed: Tick,
    blocks: u64,
    batch: StripeBatch,
}

impl FileRef<'_> {
    /// Gives `sink` all of `blocks` if they have been read ahead, or can be, and says whether it did.
    /// The file has `stored` blocks.
    pub(super) fn read_with_neighbours(
        &self,
        body: &Body,
        stored: u64,
        blocks: Range<u64>,
        sink: Sink<'_>,
    ) -> Result<bool> {
        let (files, members) = (self.files, body.layout.branches());
        if stored > SMALL_BLOCKS || files.members.branches.seeking(members).is_empty() {
            return Ok(false);
        }
        let mut neighbours = files.neighbours.lock();
        let span = neighbours.note_read(self.id, members);
        let is_new = !neighbours.prefetched.knows(self.id);
        if let Some(span) = span.filter(|_| is_new) {
            drop(neighbours);
            files.read_span(self.id, span);
            neighbours = files.neighbours.lock();
        }
        let found = neighbours.prefetched.take(self.id, blocks.end >= stored);
        drop(neighbours);
        let Some(found) = found.filter(|it| it.rows.body == *body) else { return Ok(false) };
        let bytes = blocks.start as usize * BLOCK_SIZE..blocks.end as usize * BLOCK_SIZE;
        // New bytes outdate it, but holes and a truncation show only in the cells.
        let is_current = self.load_rows(body, found.rows.range.clone())?.cells == found.rows.cells;
        let Some(bytes) = found.bytes.get(bytes).filter(|_| is_current) else { return Ok(false) };
        blocks.zip(bytes.chunks(BLOCK_SIZE)).for_each(|(block, bytes)| sink(block, Some(bytes)));
        Ok(true)
    }
}

impl Files {
    /// Whatever fails here is read when it is asked for.
    fn read_span(&self, wanted: NodeId, Span { ids, branches }: Span) {
        let (began, mut files, mut blocks) = (sys::monotonic_nanos(), Vec::new(), 0);
        let branches = branches - self.members.branches.backed_up(branches);
        let end = ids.end.min(self.catalog.next_node_id().0);
        // If they do not all fit, those that follow are the more likely to be wanted.
        for id in (wanted.0..end).chain(ids.start..wanted.0).map(NodeId) {
            if let Ok(Some(file)) = self.claim_neighbour(id, branches) {
                blocks += file.blocks;
                if files.push(file).is_err() || blocks >= Prefetched::SPAN_BLOCKS {
                    break;
                }
            }
        }
        let _ = self.fetch_neighbours(files, began + PATIENCE);
        let mut neighbours = self.neighbours.lock();
        neighbours.debt += sys::monotonic_nanos().saturating_sub(began) as i64;
        neighbours.spans = neighbours.spans.saturating_add(1);
    }

    fn claim_neighbour(&self, id: NodeId, branches: BranchSet) -> Result<Option<Neighbour>> {
        let claimed = Tick::now();
        if !self.neighbours.lock().prefetched.claim(id, claimed)? {
            return Ok(None);
        }
        let node = self.node(id)?;
        let (file, content) = node.file().map(|file| (file, file.content()))?;
        let blocks = content.size.div_ceil(BLOCK_BYTES);
        let Some(body) = content.body.filter(|_| blocks <= SMALL_BLOCKS) else { return Ok(None) };
        if !(body.layout.branches() - branches).is_empty() {
            // It is for a span that a file on its own branches asks for.
            self.neighbours.lock().prefetched.forget(id);
            return Ok(None);
        }
        let mut batches = Batches::of(&body.layout, 0..blocks);
        let Some((rows, segments)) = batches.take()? else { return Ok(None) };
        // A very wide layout may take several batches.
        if segments.iter().map(|segment| segment.length).sum::<u64>() < blocks {
            return Ok(None);
        }
        let batch = file.batch_for(&body, rows, segments, Reading::Ahead)?;
        Ok(Some(Neighbour { id, claimed, blocks, batch }))
    }

    fn fetch_neighbours(&self, mut files: Vec<Neighbour>, deadline: u64) -> Result {
        let mut fetches = Vec::with_capacity(files.len())?;
        for file in files.iter_mut() {
            fetches.push(file.batch.start_gather(&self.members.branches, Reading::Ahead)?)?;
        }
        for (file, mut fetching) in files.into_iter().zip(fetches) {
            if fetching.ends_by(deadline) {
                self.keep_neighbour(file, fetching)?;
            }
        }
        Ok(())
    }

    fn keep_neighbour(&self, file: Neighbour, fetching: Fetching) -> Result {
        let Neighbour { id, claimed, blocks, mut batch } = file;
        let is_whole = batch.finish_gather(&self.members.branches, fetching)?;
        if !is_whole || !batch.can_be_believed() {
            return Ok(());
        }
        let (layout, mut bytes, mut copied) = (*batch.layout(), Vec::new(), Ok(()));
        bytes.resize(blocks as usize * BLOCK_SIZE, 0)?;
        for segment in layout.segments(0..blocks) {
            batch.deliver(&[segment], |block, data| {
                copied = copied.and(bytes.put(block as usize * BLOCK_SIZE, data.unwrap_or(&[])));
            })?;
        }
        let file = copied.and_then(|()| sys::share(SmallFile { rows: batch.rows, bytes }))?;
        self.neighbours.lock().prefetched.fill(id, claimed, file);
        Ok(())
    }

    /// To be called every few seconds. Lets go of what has waited since the call before the last.
    pub(crate) fn age_prefetched(&self) {
        let mut neighbours = self.neighbours.lock();
        if !neighbours.prefetched.age() {
            (neighbours.recent, neighbours.spans) = Default::default();
        }
    }

    /// The bytes that [`Self::drop_abandoned`] would free.
    pub(crate) fn abandoned_bytes(&self) -> usize {
        self.neighbours.try_lock().map_or(0, |neighbours| neighbours.abandoned_bytes())
    }

    /// Lets go of what no program has come for, and gives its bytes. It waits for no lock.
    pub(crate) fn drop_abandoned(&self) -> usize {
        let Some(mut neighbours) = self.neighbours.try_lock() else { return 0 };
        let bytes = neighbours.abandoned_bytes();
        let abandoned = (bytes > 0).then(|| core::mem::take(&mut *neighbours));
        drop(neighbours);
        drop(abandoned);
        bytes
    }
}
