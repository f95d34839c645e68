// SPDX-License-Identifier: GPL-2.0

//! Reads a file's blocks without holding its writers off, for as long as all is well with them.

use super::FileRef;
use crate::error::Result;
use crate::format::record::Body;
use crate::layout::{Segment, BLOCK_BYTES};
use crate::stripe::{Batches, Gathered, Reading, Sink, StripeBatch};
use crate::sys::Vec;
use core::ops::Range;

/// Takes blocks with their buffers, which saves it a copy.
pub(crate) type Keeper<'a> = &'a dyn Fn(Gathered);

impl FileRef<'_> {
    /// Gives `sink` each of `blocks` once, verified. On an error it has had only good ones.
    pub(crate) fn read(&self, blocks: Range<u64>, sink: Sink<'_>) -> Result {
        self.read_to(blocks, sink, None)
    }

    /// The same, but a `keeper` gets those that needed no second look.
    pub(crate) fn read_to(
        &self,
        blocks: Range<u64>,
        sink: Sink<'_>,
        keeper: Option<Keeper<'_>>,
    ) -> Result {
        self.files.note_activity();
        let (mut again, mut outcome) = (Vec::new(), Ok(()));
        let mut next = Some(blocks);
        while let Some(blocks) = next {
            outcome = outcome.and(self.read_once(blocks, sink, keeper, &mut again));
            next = again.pop();
        }
        outcome
    }

    /// Leaves in `again` what was not read because the file moved to another layout.
    fn read_once(
        &self,
        blocks: Range<u64>,
        sink: Sink<'_>,
        keeper: Option<Keeper<'_>>,
        again: &mut Vec<Range<u64>>,
    ) -> Result {
        let content = self.content();
        let stored = content.body.map_or(0, |_| content.size.div_ceil(BLOCK_BYTES));
        (blocks.start.max(stored)..blocks.end).for_each(|block| sink(block, None));
        let Some(body) = content.body else { return Ok(()) };
        let mut outcome = Ok(());
        let mut batches = Batches::of(&body.layout, blocks.start..blocks.end.min(stored));
        while let Some((rows, segments)) = batches.take()? {
            let batch = self.gather(&body, rows.clone(), segments, Reading::Foreground)?;
            if batch.can_be_believed() && self.has_body(&body) {
                match keeper {
                    Some(keep) => keep(Gathered::new(batch, segments)?),
                    None => batch.deliver(segments, &mut *sink)?,
                }
                continue;
            }
            // What looks like damage may be a writer moving blocks, so look again with it held off.
            drop(batch);
            let mut editor = self.edit();
            if self.has_body(&body) {
                outcome = outcome.and(editor.read_and_repair(&body, rows, segments, sink));
            } else {
                segments.iter().try_for_each(|segment| again.push(segment.blocks()))?;
            }
        }
        outcome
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
        // What former disks give is believed only while the writers are held off.
        let mut batch = match reading {
            Reading::Foreground => StripeBatch::new(self.load_rows(body, rows)?)?,
            Reading::Background | Reading::Careful => self.load_batch(body, rows)?,
        };
        batch.need(segments)?;
        batch.gather(&self.files.members.branches, reading).map(|()| batch)
    }
}
