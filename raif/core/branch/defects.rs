// SPDX-License-Identifier: GPL-2.0

//! What is known of the bad places on a branch that otherwise works.

use super::{Tick, SECOND};
use crate::error::{Error, Result};
use crate::format::paths::BranchFile;
use crate::invariant::InBounds;
use crate::sys::{monotonic_nanos, mutex, Guard, Map, Mutex, Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

/// Each list has at most this many entries.
const REMEMBERED: usize = 256;
const MOST_STUCK: usize = 1024;
/// A branch keeps failing once it has this many strikes. It loses one in each `STRIKE_LIFE`.
const MOST_STRIKES: u64 = 128;
const STRIKE_LIFE: u64 = 5 * SECOND;

/// Whether a bad sector or a bad inode could have caused `error`.
pub(super) fn may_be_defect(error: Error) -> bool {
    use Error::{NoMemory, NoSpace, ReadOnly, TimedOut, TooBig};
    !matches!(error, NoMemory | NoSpace | ReadOnly | TimedOut | TooBig)
}

#[derive(Default)]
struct Record {
    /// When each file last turned out to have lost writes.
    losses: Map<BranchFile, Tick>,
    /// The same for all files, in place of entries that found no room.
    any_loss: Tick,
    /// The bytes that reads have failed on, oldest first.
    unreadable: Vec<(BranchFile, Range<u64>)>,
    condemned: Map<BranchFile, ()>,
    /// The blocks of pieces and stages that stay bad, each with what was last written to it.
    stuck: Map<(BranchFile, u64), Vec<u8>>,
    /// When the last strike runs out.
    clear_at: u64,
}

impl Record {
    fn first_stuck(&self, which: BranchFile, bytes: &Range<u64>) -> Option<u64> {
        let mut first = None;
        self.stuck.visit_from(&(which, bytes.start), |&(file, offset), _| {
            first = Some(offset).filter(|_| file == which && offset < bytes.end);
            false
        });
        first
    }
}

pub(super) struct Defects {
    record: Mutex<Record>,
    /// Spares a sound disk the lock.
    has_any: AtomicBool,
    /// The blocks that have turned out to stay bad since that was last reported.
    pub(super) newly_stuck: AtomicU64,
    /// When a write that goes round a bad place last had an answer.
    pub(super) last_answer: AtomicU64,
}

impl Defects {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            record: mutex!(Defects, Record::default())?,
            has_any: AtomicBool::new(false),
            newly_stuck: AtomicU64::new(0),
            last_answer: AtomicU64::new(0),
        })
    }

    fn edit(&self) -> Guard<'_, Record> {
        self.has_any.store(true, SeqCst);
        self.record.lock()
    }

    fn ask(&self, question: impl FnOnce(&mut Record) -> bool) -> bool {
        self.has_any.load(SeqCst) && question(&mut self.record.lock())
    }

    /// Some of what was written to the file and not yet synced may be gone.
    pub(super) fn note_loss(&self, which: BranchFile) {
        let (record, now) = (&mut *self.edit(), Tick::now());
        if record.losses.len() >= REMEMBERED || record.losses.insert(which, now).is_err() {
            (record.losses, record.any_loss) = (Map::new(), now);
        }
    }

    pub(super) fn has_lost_since(&self, which: BranchFile, since: Tick) -> bool {
        self.ask(|record| *record.losses.get(&which).unwrap_or(&record.any_loss) > since)
    }

    pub(super) fn note_unreadable(&self, which: BranchFile, bytes: Range<u64>) {
        let unreadable = &mut self.edit().unreadable;
        if unreadable.len() >= REMEMBERED {
            unreadable.rotate_left(1);
            unreadable.pop();
        }
        // Forgetting it costs one more repair.
        let _ = unreadable.push((which, bytes));
    }

    /// Whether a read has failed on any of `bytes`, which are about to be written.
    pub(super) fn take_unreadable(&self, which: BranchFile, bytes: &Range<u64>) -> bool {
        self.ask(|Record { unreadable, .. }| {
            let before = unreadable.len();
            unreadable.retain(|(file, bad)| *file != which || !overlap(bad, bytes));
            unreadable.len() < before
        })
    }

    /// The file cannot be written at all.
    pub(super) fn condemn(&self, which: BranchFile) {
        let condemned = &mut self.edit().condemned;
        if condemned.len() >= REMEMBERED {
            *condemned = Map::new();
        }
        // Its next failure brings back one that was forgotten.
        let _ = condemned.insert(which, ());
    }

    pub(super) fn is_condemned(&self, which: BranchFile) -> bool {
        self.ask(|record| record.condemned.get(&which).is_some())
    }

    pub(super) fn has_condemned(&self) -> bool {
        self.ask(|record| !record.condemned.is_empty())
    }

    /// The block at `offset` has not taken `bytes`. Whoever wrote them has to put them elsewhere.
    pub(super) fn note_stuck(&self, which: BranchFile, offset: u64, bytes: &[u8]) -> Result {
        let stuck = &mut self.edit().stuck;
        (stuck.len() < MOST_STUCK).then_some(()).ok_or(Error::Io)?;
        stuck.insert((which, offset), Vec::from_slice(bytes)?)
    }

    pub(super) fn has_stuck(&self) -> bool {
        self.ask(|record| !record.stuck.is_empty())
    }

    pub(super) fn has_stuck_in(&self, which: BranchFile, bytes: &Range<u64>) -> bool {
        self.ask(|record| record.first_stuck(which, bytes).is_some())
    }

    /// The offsets of a file's stuck blocks, ascending.
    pub(super) fn stuck_in(&self, which: BranchFile) -> Result<Vec<u64>> {
        let mut offsets = Vec::new();
        if self.has_stuck() {
            for (&(_, offset), _) in self.record.lock().stuck.iter().filter(|one| one.0 .0 == which)
            {
                offsets.push(offset)?;
            }
        }
        Ok(offsets)
    }

    /// Forgets the stuck blocks in `bytes`, and says whether there were any.
    pub(super) fn take_stuck(&self, which: BranchFile, bytes: &Range<u64>) -> bool {
        self.ask(|record| {
            let before = record.stuck.len();
            while let Some(offset) = record.first_stuck(which, bytes) {
                record.stuck.remove(&(which, offset));
            }
            record.stuck.len() < before
        })
    }

    /// Fills `block` with what was last written to a stuck block, and returns its length.
    pub(super) fn rescue(&self, which: BranchFile, offset: u64, block: &mut [u8]) -> Option<usize> {
        let record = self.record.lock();
        let bytes = record.stuck.get(&(which, offset))?;
        block.fill(0);
        block.put(0, bytes).ok().map(|()| bytes.len())
    }

    /// Counts a block that could not be written, or a sync that failed. More failures of a
    /// condemned file say nothing new about its disk.
    pub(super) fn strike(&self, which: BranchFile) {
        let record = &mut *self.edit();
        if record.condemned.get(&which).is_none() {
            record.clear_at = monotonic_nanos().max(record.clear_at).saturating_add(STRIKE_LIFE);
        }
    }

    pub(super) fn keeps_failing(&self) -> bool {
        self.ask(|record| {
            record.clear_at.saturating_sub(monotonic_nanos()) > MOST_STRIKES * STRIKE_LIFE
        })
    }

    pub(super) fn note_answer(&self) {
        self.last_answer.store(monotonic_nanos(), Relaxed);
    }
}

pub(super) fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}
