// SPDX-License-Identifier: GPL-2.0

//! What a page cache needs from a regular file.

use super::{Handle, Volume};
use crate::data::{Editor, Extent, File, Seek, Sink, Source};
use crate::error::{Error, Result};
use crate::layout::BLOCK_BYTES;
use core::ops::{Deref, Range};
use core::sync::atomic::Ordering::Relaxed;

/// What the branches hold of a file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Its length in bytes.
    pub size: u64,
    /// Its data blocks that are written or set aside.
    pub blocks: u64,
}

impl<V: Deref<Target = Volume>> Handle<V> {
    /// What the branches hold of the file.
    pub fn usage(&self) -> Usage {
        let content = self.file.as_ref().map(|file| file.content()).unwrap_or_default();
        Usage { size: content.size, blocks: content.blocks }
    }

    pub(super) fn edit(&self) -> Result<Editor<'_>> {
        self.volume.make_room()?;
        Ok(self.file()?.edit(&self.volume))
    }

    /// Gives `sink` each of `blocks`, verified. On an error it has had only good ones.
    pub fn read(&self, blocks: Range<u64>, sink: Sink<'_>) -> Result {
        self.volume.activity.fetch_add(1, Relaxed);
        self.file()?.read(&self.volume, blocks, sink)
    }

    /// Hands blocks to the members. `size` is the length that programs see.
    pub fn write(&self, source: &dyn Source, size: u64) -> Result {
        self.volume.make_room()?;
        self.volume.activity.fetch_add(1, Relaxed);
        self.file()?.write(&self.volume, source, size)
    }

    /// The blocks that share their parity, for a file of `size` bytes that is about to be written.
    pub fn stripe_blocks(&self, size: u64) -> Result<u64> {
        let file = self.file()?;
        file.expected_size.store(size, Relaxed);
        let chosen = file.content().body.filter(|body| !body.placeholder);
        let layout = chosen.map_or_else(|| self.edit()?.body_for_writing(), Ok)?.layout;
        Ok(if layout.is_plain() { 1 } else { layout.stripe_blocks() })
    }

    /// Makes the node durable, with all that has been written to it.
    pub fn sync(&self) -> Result {
        self.sync_and_tell(|_| {})
    }

    /// The same, and calls `on_loss` if writes are gone for good, as opposed to not durable yet.
    pub fn sync_and_tell(&self, on_loss: impl FnOnce(Error)) -> Result {
        if !self.volume.is_writable() {
            return Ok(());
        }
        let settle = |file: &File| {
            let mut editor = file.edit(&self.volume);
            let settled = editor.settle();
            editor.take_loss().inspect(|&error| on_loss(error)).map_or(settled, Err)
        };
        self.file.as_deref().map_or(Ok(()), settle).and(self.volume.commit())
    }

    /// Truncates or extends the file.
    pub fn set_size(&self, size: u64) -> Result {
        if size > self.usage().size {
            self.require_reach(size)?;
        }
        self.file()?.expected_size.store(size, Relaxed);
        self.edit()?.set_size(size)
    }

    /// Truncates a file that is `size` bytes long or more, counting what is not yet written to it.
    pub fn cut_to(&self, size: u64) -> Result {
        let extends = self.file()?.content().size < size;
        self.set_size(size)?;
        // Extending keeps what is set aside past the end.
        if extends && self.extent(size.div_ceil(BLOCK_BYTES)..u64::MAX)?.is_some() {
            self.set_size(size)?;
        }
        Ok(())
    }

    /// Turns `bytes` into zeros, and the whole blocks among them into holes.
    pub fn punch(&self, bytes: Range<u64>) -> Result {
        self.edit()?.punch(bytes)
    }

    /// Sets space aside for `bytes`.
    pub fn allocate(&self, bytes: Range<u64>, keep_size: bool) -> Result {
        self.require_reach(bytes.end)?;
        let (volume, file, mut editor) = (&*self.volume, self.file()?, self.edit()?);
        file.expected_size.fetch_max(bytes.end, Relaxed);
        let body = editor.body_for_writing()?;
        let blocks = bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES);
        volume.admit_pieces(file, &body, blocks.clone(), 1)?;
        editor.allocate(bytes, keep_size)?;
        volume.count_pieces(file, &body, body.branches_for(blocks) & volume.branches.serving());
        Ok(())
    }

    /// The first block of data or hole from `from` on.
    pub fn seek(&self, from: u64, what: Seek) -> Result<Option<u64>> {
        self.file()?.seek(&self.volume, from, what)
    }

    /// The first run of `blocks` that takes space.
    pub fn extent(&self, blocks: Range<u64>) -> Result<Option<Extent>> {
        self.file()?.extent(&self.volume, blocks)
    }

    /// Promises space and inodes for `count` of `blocks`, which are about to be dirtied.
    pub fn reserve(&self, blocks: Range<u64>, count: u64) -> Result {
        let (volume, file) = (&*self.volume, self.file()?);
        self.require_reach(blocks.end.saturating_mul(BLOCK_BYTES))?;
        // By the time of writeback the mark is then durable, and no write has to wait for that.
        volume.mark_untidy(file)?;
        let is_first = file.promised.fetch_add(count, Relaxed) == 0 && count > 0;
        let takes_room = volume.ledger.promise(count, is_first)
            || volume.admit_write(file, blocks.clone()).inspect_err(|_| self.release(count))?;
        if takes_room {
            volume.ledger.note_place(file.id, blocks);
        }
        Ok(())
    }

    /// Ends the promise for `count` blocks, which have been written or dropped.
    pub fn release(&self, count: u64) {
        if let Some(file) = &self.file {
            let is_last = file.promised.fetch_sub(count, Relaxed) == count && count > 0;
            self.volume.ledger.withdraw(count, is_last);
        }
    }

    /// The blocks for which space is promised.
    pub fn reserved(&self) -> u64 {
        self.file.as_ref().map_or(0, |file| file.promised.load(Relaxed))
    }
}
