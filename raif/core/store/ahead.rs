// SPDX-License-Identifier: GPL-2.0

//! Reads leaves before they are asked for, since a seek takes as long as reading a hundred.
//!
//! On a disk, a leaf comes with those of its neighbours that lie next to it. Whoever then goes on to
//! the first that was left out is a *stream*, whose window grows and is read in the background.
//!
//! All of this only fills the cache. A leaf that does not get there is read in the ordinary way,
//! which deals with every fault.

use super::cache::Hit;
use super::runs::{Run, LONGEST_RUN};
use super::{Store, Tree};
use crate::branch::{IoContext, Priority, Request, Timeout};
use crate::error::Result;
use crate::format::key::Key;
use crate::format::page::{Page, Pointer};
use crate::invariant::OrBug;
use crate::set::{BranchId, BranchSet};
use crate::sys::{mutex, share, Arc, Mutex, Vec};
use core::ops::{Range, RangeInclusive};

/// The leaves that a disk reads together. They add about a tenth to the time of one.
const NEIGHBOURS: usize = 16;
/// A window that lies in more places than this is made smaller.
const MOST_RUNS: usize = 8;
/// So many of the latest streams and reads are remembered.
const STREAMS: usize = 64;
const READS: usize = 4 * MOST_RUNS;

/// A page, as one of the children of `parent`.
#[derive(Clone, Copy)]
pub(super) struct Child<'a> {
    pub(super) parent: &'a Page,
    pub(super) index: usize,
    /// Where the parent's keys end.
    pub(super) end: Option<Key>,
}

impl Child<'_> {
    /// The lowest key of a sibling, or of what follows the last.
    fn key_at(&self, index: usize) -> Result<Option<Key>> {
        Ok((index < self.parent.count()).then(|| self.parent.key(index)).transpose()?.or(self.end))
    }
}

/// A reader that may be going through the leaves in order.
#[derive(Clone, Copy)]
struct Stream {
    /// The lowest key of the leaf at which it is expected next.
    expected: Key,
    /// That of the first leaf that has not been read for it.
    unread: Key,
    /// How often it has come as expected.
    steps: u32,
}

/// A read that may still be under way.
struct Read {
    branch: BranchId,
    addresses: RangeInclusive<u32>,
    /// No reader waits for it beyond this.
    deadline: Option<u64>,
    request: Mutex<Option<Request<()>>>,
}

/// The oldest first.
#[derive(Default)]
pub(super) struct ReadAhead {
    streams: Vec<Stream>,
    reads: Vec<Arc<Read>>,
}

/// Takes the first item that passes `test` out, and keeps the order of the others.
fn take_out<T>(items: &mut Vec<T>, test: impl Fn(&T) -> bool) -> Option<T> {
    let index = items.iter().position(test)?;
    items.get_mut(index..)?.rotate_left(1);
    items.pop()
}

fn remember<T>(items: &mut Vec<T>, item: T, most: usize) -> Result {
    let is_full = items.len() >= most;
    take_out(items, |_| is_full);
    items.push(item)
}

impl Store {
    /// As [`Self::page`], and reads ahead if it is a leaf whose siblings are known.
    pub(super) fn child(
        &self,
        tree: Tree,
        at: Pointer,
        child: Option<Child<'_>>,
    ) -> Result<Arc<Page>> {
        // A disk may take seconds to give up on a sector, so near lost pages none is met without need.
        let Some(leaf) = child.filter(|_| at.height == 0 && self.lost_pages() == 0) else {
            return self.page(tree, at);
        };
        match self.cached(at) {
            Some(Hit { page, was_read_ahead: false }) => Ok(page),
            hit => self.leaf(tree, leaf, at, hit),
        }
    }

    #[inline(never)]
    fn leaf(
        &self,
        tree: Tree,
        leaf: Child<'_>,
        at: Pointer,
        hit: Option<Hit>,
    ) -> Result<Arc<Page>> {
        let hit = hit.or_else(|| self.await_read_of(at));
        self.as_reader(|| {
            let read = self.follow(leaf, at, hit.is_some()).ok().flatten();
            read.inspect(|read| self.await_read(read, read.deadline));
        });
        hit.map_or_else(|| self.page(tree, at), |hit| Ok(hit.page))
    }

    /// Starts the reads that are due at a leaf. Gives the one that has it, unless it `is_here`.
    fn follow(&self, leaf: Child<'_>, at: Pointer, is_here: bool) -> Result<Option<Arc<Read>>> {
        let first = leaf.parent.key(leaf.index)?;
        let stream = take_out(&mut self.ahead.lock().streams, |it| it.expected == first);
        // A stream would have come by way of the leaf before.
        let before = leaf.index.checked_sub(1).map(|index| leaf.parent.child(index)).transpose()?;
        let stream = stream.filter(|_| !before.is_some_and(|it| self.cache.lock().is_unasked(it)));
        if is_here && stream.is_none() {
            return Ok(None);
        }
        let Some(source) = self.best_source(self.replicas()) else { return Ok(None) };
        let steps = stream.map_or(0, |stream| stream.steps.saturating_add(1));
        let least = if self.distant(BranchSet::of(source)).is_empty() { 1 } else { NEIGHBOURS };
        let window = (least << (2 * steps.min(3))).min(LONGEST_RUN);
        let (mut next, mut own) = (leaf.index + 1, None);
        if let Some(Stream { unread, .. }) = stream.filter(|_| is_here) {
            next = next.max(leaf.parent.search(unread)?.0);
        } else if window > 1 {
            let start = if steps == 0 { leaf.index / window * window } else { leaf.index };
            let (run, after) = self.run_around(leaf, at, start..start + window)?;
            (next, own) = (after, Some(self.start_read(source, run)?));
        }
        let Some(expected) = leaf.key_at(next)? else { return Ok(own) };
        // One step may be chance.
        let end =
            if steps > 1 { self.start_window(leaf, source, next..next + window)? } else { next };
        let stream = Stream { expected, unread: leaf.key_at(end)?.unwrap_or(Key::LAST), steps };
        remember(&mut self.ahead.lock().streams, stream, STREAMS).map(|()| own)
    }

    /// Those of a leaf's `siblings` that are not in memory.
    fn missing(&self, leaf: Child<'_>, siblings: Range<usize>) -> Result<Vec<Pointer>> {
        let mut pages = Vec::with_capacity(siblings.len())?;
        for index in siblings.start..siblings.end.min(leaf.parent.count()) {
            pages.push(leaf.parent.child(index)?)?;
        }
        let cache = self.cache.lock();
        pages.retain(|page| !cache.has(*page));
        Ok(pages)
    }

    /// The run of a leaf among `siblings`, and the next sibling that will be missing after it.
    fn run_around(
        &self,
        leaf: Child<'_>,
        at: Pointer,
        siblings: Range<usize>,
    ) -> Result<(Run, usize)> {
        let mut pages = self.missing(leaf, siblings)?;
        if !pages.contains(&at) {
            pages.push(at)?;
        }
        let mut runs = Run::split(&pages)?.into_iter();
        let run = runs.find(|run| run.addresses().contains(&at.address)).or_bug()?;
        let (cache, mut next) = (self.cache.lock(), leaf.index + 1);
        let is_read = |page| pages.contains(&page) && run.addresses().contains(&page.address);
        while next < leaf.parent.count().min(leaf.index + 2 * LONGEST_RUN)
            && leaf.parent.child(next).map(|page| is_read(page) || cache.has(page))?
        {
            next += 1;
        }
        Ok((run, next))
    }

    /// Starts to read the first of a leaf's `siblings`, and says where they end.
    fn start_window(
        &self,
        leaf: Child<'_>,
        source: BranchId,
        mut siblings: Range<usize>,
    ) -> Result<usize> {
        loop {
            let runs = Run::split(&self.missing(leaf, siblings.clone())?)?;
            if runs.len() <= MOST_RUNS {
                runs.into_iter().try_for_each(|run| self.start_read(source, run).map(drop))?;
                return Ok(siblings.end);
            }
            siblings.end = siblings.start + siblings.len() / 2;
        }
    }

    fn start_read(&self, branch: BranchId, run: Run) -> Result<Arc<Read>> {
        let (cache, budget, addresses) = (self.cache.clone(), self.budget(), run.addresses());
        let deadline = self.deadline_for(branch);
        let read = share(Read { branch, addresses, deadline, request: mutex!(PageRead, None)? })?;
        let work = move |from: &IoContext| {
            let keep = |page| share(page).map(|it| cache.lock().keep_unasked(it, budget));
            let _ = run.read(from, keep);
        };
        // Others who want its pages wait from now on, and do not read them again.
        let mut request = read.request.lock();
        remember(&mut self.ahead.lock().reads, read.clone(), READS)?;
        *request = Some(self.branches.start_with(Priority::Prompt, branch, work)?);
        drop(request);
        Ok(read)
    }

    /// The leaf, if a read that has begun brings it. Another branch is better than one that hangs.
    fn await_read_of(&self, leaf: Pointer) -> Option<Hit> {
        let has_it = |read: &&Arc<Read>| read.addresses.contains(&leaf.address);
        let read = self.ahead.lock().reads.iter().rfind(has_it).cloned()?;
        if self.branches.backed_up(BranchSet::of(read.branch)).is_empty() {
            self.await_read(&read, read.deadline);
        }
        self.cached(leaf)
    }

    fn await_read(&self, read: &Read, deadline: Option<u64>) {
        let mut request = read.request.lock();
        if let Some(mut request) =
            request.take_if(|it| deadline.is_none_or(|by| it.has_answer_by(by)))
        {
            let _ = self.branches.finish(&mut request, Timeout::Normal);
        }
    }

    /// Comes before the branches are let go, since a read holds its branch.
    pub(crate) fn finish_reading_ahead(&self) {
        let reads = core::mem::take(&mut self.ahead.lock().reads);
        reads.iter().for_each(|read| self.await_read(read, None));
    }
}
