// SPDX-License-Identifier: GPL-2.0

//! Decides when dirty data is written, and holds back programs that write faster than the disks.

use super::folio::give_memory_back;
use super::writeback::Share;
use super::BLOCK;
use crate::inode::Inode;
use parking_lot::{Condvar, Mutex, MutexGuard};
use raif_core::branch::SECOND;
use raif_core::error::Result;
use raif_core::frontend::PageCache;
use raif_core::sys::Lane;
use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A file is written once it has this much, while its program goes on, up to the second amount.
const STREAM: usize = 16 << 20;
const MOST_OF_STREAM: usize = 3 * STREAM;
/// With more dirty files than these, the oldest are written, so that a sync has little left to do.
const MOST_FILES: usize = 2048;
/// It is woken for so many of those, and not for each.
const FILES_AT_ONCE: usize = 64;
/// How many files are written at once.
const WIDTH: usize = 8;
/// A file that takes longer may be waiting for a hung branch, so nothing else waits for it.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Queue {
    /// The files with dirty data, the oldest first.
    by_age: BTreeMap<(Instant, u64), Arc<Inode>>,
    dirty_since: HashMap<u64, Instant>,
    /// Those that are not to wait for their turn.
    hurried: VecDeque<(Arc<Inode>, Share)>,
    hurried_numbers: HashSet<u64>,
    /// Those that a worker is writing, and since when.
    running: HashMap<u64, Instant>,
    /// The thread is to look again before it sleeps.
    has_news: bool,
    /// A file has been dirtied since the thread last found none.
    has_been_used: bool,
    /// The thread has given its memory back, and no longer looks by itself.
    is_asleep: bool,
    is_stopped: bool,
}

pub(crate) struct Flusher {
    queue: Mutex<Queue>,
    has_work: Condvar,
    has_room: Condvar,
    /// The memory that all folios take.
    bytes: AtomicUsize,
    budget: usize,
    workers: Lane,
}

impl Queue {
    fn add(&mut self, inode: Arc<Inode>) {
        let since = *self.dirty_since.entry(inode.number()).or_insert_with(Instant::now);
        self.by_age.insert((since, inode.number()), inode);
    }

    fn remove(&mut self, inode: &Inode) -> Option<Arc<Inode>> {
        let since = self.dirty_since.remove(&inode.number())?;
        self.by_age.remove(&(since, inode.number()))
    }

    /// The next file to write: a hurried one, or the oldest if it was dirty by `due`.
    fn next(&mut self, due: Option<Instant>) -> Option<(Arc<Inode>, Share)> {
        let hurried = self.hurried.pop_front();
        hurried.inspect(|(inode, _)| _ = self.hurried_numbers.remove(&inode.number())).or_else(
            || {
                let old = self.by_age.iter().take_while(|((since, _), _)| Some(*since) <= due);
                let mut idle = old.filter(|((_, number), _)| !self.running.contains_key(number));
                idle.next().map(|(_, inode)| (inode.clone(), Share::All))
            },
        )
    }

    fn is_streaming(&self, inode: &Inode) -> bool {
        self.running.contains_key(&inode.number()) || self.hurried_numbers.contains(&inode.number())
    }

    fn count_moving(&self) -> usize {
        self.running.values().filter(|began| began.elapsed() < PATIENCE).count()
    }
}

impl Flusher {
    /// Dirty data may take `budget` bytes.
    pub(crate) fn new(budget: usize) -> Result<Self> {
        Ok(Self {
            queue: Mutex::default(),
            has_work: Condvar::new(),
            has_room: Condvar::new(),
            bytes: 0.into(),
            budget,
            workers: Lane::new(usize::MAX)?,
        })
    }

    /// The memory that dirty data takes.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(SeqCst)
    }

    /// Whether files are written before their time.
    fn is_crowded(&self) -> bool {
        self.bytes() > self.budget / 2
    }

    pub(super) fn charge(&self, bytes: usize) {
        let before = self.bytes.fetch_add(bytes, SeqCst);
        if before <= self.budget / 2 && self.is_crowded() {
            self.wake(&mut self.queue.lock());
        }
    }

    /// Their file has `left` bytes in the cache without them.
    pub(super) fn release(&self, bytes: usize, left: usize) {
        let has_slack = (left..left + bytes).contains(&(MOST_OF_STREAM - STREAM / 2));
        if self.bytes.fetch_sub(bytes, SeqCst) > self.budget || has_slack {
            self.has_room.notify_all();
        }
    }

    pub(super) fn enqueue(&self, inode: &Inode) {
        let mut queue = self.queue.lock();
        queue.has_been_used = true;
        if queue.is_asleep || self.is_crowded() || queue.by_age.len() == MOST_FILES + FILES_AT_ONCE
        {
            self.wake(&mut queue);
        }
        inode.share().into_iter().for_each(|inode| queue.add(inode));
    }

    /// Comes after a pass over all of the file. What was dirtied meanwhile waits anew.
    pub(super) fn note_written(&self, inode: &Inode) {
        let mut queue = self.queue.lock();
        if let Some(inode) = queue.remove(inode).filter(|it| it.cache.is_dirty.load(SeqCst)) {
            queue.add(inode);
        }
    }

    /// Forgets a file whose data nobody needs any more.
    pub(super) fn withdraw(&self, inode: &Inode) {
        let gone = self.queue.lock().remove(inode);
        drop(gone);
    }

    /// Has a file written soon.
    pub(super) fn hurry(&self, inode: &Inode, share: Share) {
        let mut queue = self.queue.lock();
        let (Some(inode), number) = (inode.share(), inode.number()) else { return };
        if !queue.running.contains_key(&number) && queue.hurried_numbers.insert(number) {
            queue.hurried.push_back((inode, share));
            self.wake(&mut queue);
        }
    }

    /// Comes after each write, with no lock held.
    pub(crate) fn throttle(&self, inode: &Inode) {
        let own = || inode.cache.bytes.load(SeqCst);
        let is_due =
            own() >= STREAM && (self.is_crowded() || !inode.node().awaits_size(inode.size()));
        // Less would leave no whole stripe to write.
        let least = || {
            2 * inode.node().stripe_blocks(inode.size()).unwrap_or(0).saturating_mul(BLOCK) as usize
        };
        if let Some(least) = is_due.then(least).filter(|&least| own() >= least) {
            self.hurry(inode, Share::WholeStripes);
            // More would only take fresh memory, and push the rest out of the processor's cache.
            while own() >= MOST_OF_STREAM.max(2 * least) {
                let mut queue = self.queue.lock();
                if !queue.is_streaming(inode) {
                    break;
                }
                self.has_room.wait_for(&mut queue, PATIENCE / 10);
            }
        }
        while self.bytes() > self.budget {
            let mut queue = self.queue.lock();
            if queue.count_moving() == 0 {
                drop(queue);
                // The loss of a write is kept for fsync(2).
                let _ = inode.write_dirty(Share::All);
                return;
            }
            self.has_room.wait_for(&mut queue, PATIENCE / 10);
        }
    }

    /// Writes all that is dirty now, and waits for it.
    pub(crate) fn write_all(&self) {
        let files = Vec::from_iter(self.queue.lock().by_age.values().cloned());
        let helpers = files.len().min(WIDTH).saturating_sub(1);
        let files = Arc::new(Mutex::new(files.into_iter()));
        let work = move || loop {
            let Some(inode) = files.lock().next() else { return };
            let _ = inode.write_dirty(Share::All);
        };
        // With fewer helpers it only takes longer.
        let tasks = Vec::from_iter((0..helpers).flat_map(|_| self.workers.spawn(work.clone())));
        work();
        tasks.into_iter().for_each(|mut task| while task.wait(SECOND).is_none() {});
    }

    /// Starts on the files that are hurried, or have been dirty for `expiry`.
    pub(crate) fn start_due(&self, expiry: Duration) {
        loop {
            let Some(first) = self.begin_next(&mut self.queue.lock(), expiry) else { return };
            if self.start(first, expiry).is_err() {
                return;
            }
        }
    }

    /// The flusher's thread.
    pub(crate) fn run(&self, expiry: Duration) {
        loop {
            self.start_due(expiry);
            let mut queue = self.queue.lock();
            let is_quiet = |queue: &mut Queue| !queue.has_news && !queue.is_stopped;
            self.has_work.wait_while_for(&mut queue, is_quiet, PATIENCE);
            if queue.by_age.is_empty()
                && !std::mem::take(&mut queue.has_been_used)
                && is_quiet(&mut queue)
            {
                queue.is_asleep = true;
                MutexGuard::unlocked(&mut queue, give_memory_back);
                self.has_work.wait_while(&mut queue, is_quiet);
            }
            if queue.is_stopped {
                return;
            }
            (queue.has_news, queue.is_asleep) = (false, false);
        }
    }

    fn wake(&self, queue: &mut Queue) {
        queue.has_news = true;
        self.has_work.notify_one();
    }

    fn begin_next(&self, queue: &mut Queue, expiry: Duration) -> Option<Turn> {
        let began = Instant::now();
        let is_early = self.is_crowded() || queue.by_age.len() > MOST_FILES;
        let due = if is_early { Some(began) } else { began.checked_sub(expiry) };
        let (inode, share) = (queue.count_moving() < WIDTH).then(|| queue.next(due))??;
        queue.running.insert(inode.number(), began);
        Some(Turn { inode, share })
    }

    /// The worker goes on with other files for as long as there are any.
    fn start(&self, first: Turn, expiry: Duration) -> Result {
        let (server, number) = (first.inode.server.clone(), first.inode.number());
        let started = self.workers.spawn(move || {
            let mut next = Some(first);
            while let Some(Turn { inode, share }) = next {
                let (_, number) = (inode.write_dirty(share), inode.number());
                drop(inode);
                let mut queue = server.flusher.queue.lock();
                queue.running.remove(&number);
                next = server.flusher.begin_next(&mut queue, expiry);
            }
        });
        started.map(drop).inspect_err(|_| _ = self.queue.lock().running.remove(&number))
    }

    pub(crate) fn stop(&self) {
        let mut queue = self.queue.lock();
        queue.is_stopped = true;
        let hurried = std::mem::take(&mut queue.hurried);
        self.has_work.notify_all();
        drop(queue);
        drop(hurried);
    }
}

struct Turn {
    inode: Arc<Inode>,
    share: Share,
}
