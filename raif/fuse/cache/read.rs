// SPDX-License-Identifier: GPL-2.0

//! Answering a read from the volume, with the dirty data laid over it.

use super::folio::Snapshot;
use super::BLOCK;
use crate::inode::Inode;
use parking_lot::Mutex;
use raif_core::frontend::{self, Gathered, PageCache};
use std::io::IoSlice;
use std::ops::Range;
use std::sync::Arc;

static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];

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
    let _ = frontend::read_folios(Reading { inode, bytes, blocks: Mutex::default(), answer });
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

    /// `stored` gives a block of the volume by its number, unless that could not be read.
    fn send<'a>(&mut self, stored: impl Fn(u64) -> Option<&'a [u8]>) {
        let Some(reply) = self.reply.take() else { return };
        let mut slices = Vec::new();
        for (bytes, folio) in self.parts() {
            if let Some(folio) = folio {
                slices.push(IoSlice::new(folio.get(bytes)));
                continue;
            }
            for number in bytes.start / BLOCK..bytes.end.div_ceil(BLOCK) {
                let Some(block) = stored(number) else { return reply(None) };
                let within = |byte: u64| byte.saturating_sub(number * BLOCK).min(BLOCK) as usize;
                slices.push(IoSlice::new(&block[within(bytes.start)..within(bytes.end)]));
            }
        }
        reply(Some(&slices));
    }
}

impl<R: Reply> Drop for Answer<R> {
    fn drop(&mut self) {
        self.send(|_| None);
    }
}

/// What the volume has given so far.
#[derive(Default)]
struct Blocks {
    gathered: Vec<Gathered>,
    /// Those that came one by one, by their numbers. `None` is a hole.
    single: Vec<(u64, Option<Box<[u8]>>)>,
}

impl Blocks {
    /// `None` stands for one that could not be read.
    fn in_order<'a>(&'a self, numbers: Range<u64>) -> Vec<Option<&'a [u8]>> {
        let mut all = vec![None; (numbers.end - numbers.start) as usize];
        let mut note = |number: u64, data: Option<&'a [u8]>| {
            all[(number - numbers.start) as usize] = Some(data.unwrap_or(&ZEROS));
        };
        self.gathered.iter().for_each(|blocks| _ = blocks.each(&mut note));
        self.single.iter().for_each(|(number, data)| note(*number, data.as_deref()));
        all
    }
}

struct Reading<R: Reply> {
    inode: Arc<Inode>,
    bytes: Range<u64>,
    blocks: Mutex<Blocks>,
    answer: Answer<R>,
}

impl<R: Reply> frontend::Reading for Reading<R> {
    fn inode(&self) -> &impl frontend::Inode {
        &*self.inode
    }

    fn bytes(&self) -> Range<u64> {
        self.bytes.clone()
    }

    fn fill(&self, bytes: Range<u64>, data: Option<&[u8]>) {
        self.blocks.lock().single.push((bytes.start / BLOCK, data.map(Box::from)));
    }

    fn keeper(&self) -> Option<impl Fn(Gathered)> {
        *self.blocks.lock() = Blocks::default();
        Some(|blocks| self.blocks.lock().gathered.push(blocks))
    }
}

impl<R: Reply> Drop for Reading<R> {
    fn drop(&mut self) {
        let numbers = self.bytes.start / BLOCK..self.bytes.end / BLOCK;
        let stored = self.blocks.get_mut().in_order(numbers.clone());
        self.answer.send(|number| stored[(number - numbers.start) as usize]);
    }
}
