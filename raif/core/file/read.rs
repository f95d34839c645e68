// SPDX-License-Identifier: GPL-2.0

//! Reads a file's blocks without holding its writers off, for as long as all is well with them.

use super::stream::Stream;
use super::FileRef;
use crate::error::Result;
use crate::format::record::Body;
use crate::layout::{Segment, BLOCK_BYTES};
use crate::stripe::{Batches, Gathered, Reading, Sink, StripeBatch};
use crate::sys::Vec;
use core::ops::Range;

/// A read of so many blocks may have several batches, and few enough to have all under way at once.
const AT_ONCE: Range<u64> = 257..1025;

/// Takes blocks with their buffers, which saves it a copy.
pub(crate) type Keeper<'a> = &'a dyn Fn(Gathered);

/// Where a read's blocks go, and how it has fared.
struct Delivery<'a, 'b> {
    sink: Sink<'a>,
    keeper: Option<Keeper<'b>>,
    /// What was not read because the file moved to another layout.
    again: Vec<Range<u64>>,
    outcome: Result,
}

impl FileRef<'_> {
    /// Gives `sink` each of `blocks` once, verified. On an error it has had only good ones.
    pub(crate) fn read(&self, blocks: Range<u64>, sink: Sink<'_>) -> Result {
        self.read_to(blocks, Reading::Foreground, sink, None)
    }

    /// The same, but a `keeper` gets those that needed no second look.
    pub(crate) fn read_to(
        &self,
        blocks: Range<u64>,
        reading: Reading,
        sink: Sink<'_>,
        keeper: Option<Keeper<'_>>,
    ) -> Result {
        self.files.note_read();
        let mut to = Delivery { sink, keeper, again: Vec::new(), outcome: Ok(()) };
        let mut next = Some(blocks);
        while let Some(blocks) = next {
            let outcome = self.read_once(blocks, reading, &mut to);
            (to.outcome, next) = (outcome.and(to.outcome), to.again.pop());
        }
        to.outcome
    }

    fn read_once(&self, blocks: Range<u64>, reading: Reading, to: &mut Delivery<'_, '_>) -> Result {
        let content = self.content();
        let stored = content.body.map_or(0, |_| content.size.div_ceil(BLOCK_BYTES));
        (blocks.start.max(stored)..blocks.end).for_each(|block| (to.sink)(block, None));
        let Some(body) = content.body else { return Ok(()) };
        let blocks = blocks.start..blocks.end.min(stored);
        if blocks.is_empty() || self.read_with_neighbours(&body, stored, blocks.clone(), to.sink)? {
            return Ok(());
        }
        let is_long = reading == Reading::Ahead || AT_ONCE.contains(&(blocks.end - blocks.start));
        if is_long {
            let deliver = &mut |batch, segments: &[Segment]| self.deliver(batch, segments, to);
            return Stream { file: *self, body: &body, reading }.read(blocks, deliver);
        }
        let mut batches = Batches::of(&body.layout, blocks);
        while let Some((rows, segments)) = batches.take()? {
            self.deliver(self.gather(&body, rows, segments, reading)?, segments, to)?;
        }
        Ok(())
    }

    fn deliver(
        &self,
        batch: StripeBatch,
        segments: &[Segment],
        to: &mut Delivery<'_, '_>,
    ) -> Result {
        let (body, rows) = (batch.rows.body, batch.rows.range.clone());
        if batch.can_be_believed() && self.has_body(&body) {
            return match to.keeper {
                Some(keep) => Gathered::new(batch, segments).map(keep),
                None => batch.deliver(segments, &mut *to.sink),
            };
        }
        // What looks like damage may be a writer moving blocks, so look again with it held off.
        drop(batch);
        let mut editor = self.edit();
        if !self.has_body(&body) {
            return segments.iter().try_for_each(|segment| to.again.push(segment.blocks()));
        }
        to.outcome = to.outcome.and(editor.read_and_repair(&body, rows, segments, to.sink));
        Ok(())
    }

    fn has_body(&self, body: &Body) -> bool {
        self.live.lock().content.body.is_some_and(|current| current == *body)
    }

    pub(super) fn gather(
        &self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        reading: Reading,
    ) -> Result<StripeBatch> {
        let mut batch = self.batch_for(body, rows, segments, reading)?;
        batch.gather(&self.files.members.branches, reading).map(|()| batch)
    }

    /// A batch that needs the blocks of `segments`.
    pub(super) fn batch_for(
        &self,
        body: &Body,
        rows: Range<u64>,
        segments: &[Segment],
        reading: Reading,
    ) -> Result<StripeBatch> {
        // What former disks give is believed only while the writers are held off.
        let mut batch = match reading.is_for_program() {
            true => StripeBatch::new(self.load_rows(body, rows)?)?,
            false => self.load_batch(body, rows)?,
        };
        batch.need(segments).map(|()| batch)
    }
}
