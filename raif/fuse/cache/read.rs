// SPDX-License-Identifier: GPL-2.0

//! Answering a read from the volume, with the dirty data laid over it.

use super::folio::Snapshot;
use super::BLOCK;
use crate::inode::Inode;
use parking_lot::Mutex;
use raif_core::error::Result;
use raif_core::frontend::{self, PageCache};
use raif_core::sys::Buffer;
use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;

/// Takes the bytes in parts, or `None` if some cannot be read.
pub(crate) trait Reply: FnOnce(Option<&[IoSlice<'_>]>) + Send + 'static {}

impl<R: FnOnce(Option<&[IoSlice<'_>]>) + Send + 'static> Reply for R {}

/// Replies once the blocks have been read, on whichever thread has done that.
pub(crate) fn read(inode: Arc<Inode>, offset: u64, length: u32, reply: impl Reply) {
    let wanted = offset..offset.saturating_add(length.into()).min(inode.size()).max(offset);
    // A folio goes only once the volume has its data, so this must come before the volume's turn.
    let dirty = Vec::from_iter(inode.cache.within(wanted.clone()).map(|folio| folio.snapshot()));
    let mut answer = Answer { wanted, dirty, reply: Some(reply) };
    let (first, last) = (answer.gaps().next(), answer.gaps().last());
    let Some((first, last)) = first.zip(last) else { return answer.send(|_| None) };
    let bytes = first.start - first.start % BLOCK..last.end.next_multiple_of(BLOCK);
    // After a failure, dropping the answer replies.
    let _ = Reading::new(inode, bytes, answer).and_then(frontend::read_folios);
}

struct Answer<R: Reply> {
    wanted: Range<u64>,
    dirty: Vec<Snapshot>,
    reply: Option<R>,
}

impl<R: Reply> Answer<R> {
    /// The wanted bytes in order, each range with the folio that has it, if any.
    fn parts(&self) -> impl Iterator<Item = (Range<u64>, Option<&Snapshot>)> {
        let (mut next, mut dirty) = (self.wanted.start, self.dirty.iter().peekable());
        std::iter::from_fn(move || {
            let folio = dirty.next_if(|folio| folio.bytes().start <= next);
            let end = match folio {
                Some(folio) => folio.bytes().end,
                None => dirty.peek().map_or(u64::MAX, |folio| folio.bytes().start),
            };
            let part = next..end.min(self.wanted.end);
            next = part.end;
            (!part.is_empty()).then_some((part, folio))
        })
    }

    fn gaps(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.parts().filter(|(_, folio)| folio.is_none()).map(|(bytes, _)| bytes)
    }

    /// `stored` gives what the volume has for a gap, unless that could not be read.
    fn send<'a>(&mut self, stored: impl Fn(Range<u64>) -> Option<&'a [u8]>) {
        let Some(reply) = self.reply.take() else { return };
        let parts = self.parts().map(|(bytes, folio)| match folio {
            Some(folio) => Some(IoSlice::new(folio.get(bytes))),
            None => stored(bytes).map(IoSlice::new),
        });
        reply(parts.collect::<Option<Vec<_>>>().as_deref());
    }
}

impl<R: Reply> Drop for Answer<R> {
    fn drop(&mut self) {
        self.send(|_| None);
    }
}

struct Blocks {
    buffer: Buffer,
    is_filled: Vec<bool>,
}

struct Reading<R: Reply> {
    inode: Arc<Inode>,
    bytes: Range<u64>,
    blocks: Mutex<Blocks>,
    answer: Answer<R>,
}

impl<R: Reply> Reading<R> {
    fn new(inode: Arc<Inode>, bytes: Range<u64>, answer: Answer<R>) -> Result<Self> {
        let count = ((bytes.end - bytes.start) / BLOCK) as usize;
        let blocks = Blocks { buffer: Buffer::new(count)?, is_filled: vec![false; count] };
        Ok(Self { inode, bytes, blocks: Mutex::new(blocks), answer })
    }
}

impl<R: Reply> frontend::Reading for Reading<R> {
    fn inode(&self) -> &impl frontend::Inode {
        &*self.inode
    }

    fn bytes(&self) -> Range<u64> {
        self.bytes.clone()
    }

    fn fill(&self, bytes: Range<u64>, data: Option<&[u8]>) {
        let (start, blocks) = ((bytes.start - self.bytes.start) as usize, &mut *self.blocks.lock());
        let place = &mut blocks.buffer[start..start + BLOCK as usize];
        match data {
            Some(data) => place.copy_from_slice(data),
            None => place.fill(0),
        }
        blocks.is_filled[start / BLOCK as usize] = true;
    }
}

impl<R: Reply> Drop for Reading<R> {
    fn drop(&mut self) {
        let Blocks { buffer, is_filled } = &*self.blocks.get_mut();
        self.answer.send(|bytes| {
            let [start, end] = [bytes.start, bytes.end].map(|it| (it - self.bytes.start) as usize);
            let blocks = start / BLOCK as usize..end.div_ceil(BLOCK as usize);
            is_filled[blocks].iter().all(|&it| it).then(|| &buffer[start..end])
        });
    }
}
