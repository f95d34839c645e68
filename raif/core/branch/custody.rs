// SPDX-License-Identifier: GPL-2.0

//! Answers for each write to a branch until a sync has covered it.
//!
//! A file stays open for that long, because only an open file hears of its own lost writes. After a
//! failure the writes are made again from their copies. A block of a piece or a stage that stays
//! bad is noted as stuck, for its writer to put elsewhere. What has no copy is noted as a loss.

use super::copies::Copies;
use super::defects::{may_be_defect, Defects};
use super::rewrite::Rewriter;
use super::Tick;
use crate::error::{Error, Result};
use crate::format::label::LABEL_SIZE;
use crate::format::paths::{self, BranchFile};
use crate::invariant::InBounds;
use crate::layout::BLOCK_BYTES;
use crate::level::BLOCK_SIZE;
use crate::lower::{Lower, LowerFile, Open, LEAST_DIRECT_WRITE};
use crate::sys::{mutex, share, Arc, Buffer, Map, Mutex, Vec};
use core::ops::Range;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

/// The copies of a branch's small writes take at most this much memory, and so do those of a file
/// that has all its writes copied. Files with data stop having that at four times as much in all.
const COPIED_BYTES: usize = 8 << 20;
/// With this many files unsynced, all are synced. A server, or a FUSE daemon, allows fewer.
const MOST_FILES: usize = 16384;
const MOST_FILES_WITHOUT_BARRIER: usize = 256;
/// Closing fewer than these is not worth a sync, however short of handles the front end is.
const FEW_FILES: usize = 16;

/// An open file that has been written.
struct Unsynced {
    file: Arc<dyn LowerFile>,
    copies: Copies,
    /// A sync has failed, and nothing has been done about it yet.
    has_failed: bool,
}

/// Locked across each change to the file, but not across a sync that works. `None` once released.
type Entry = Arc<Mutex<Option<Unsynced>>>;

pub(super) struct Custody {
    pub(super) lower: Arc<dyn Lower>,
    pub(super) defects: Defects,
    /// Rises when a file is replaced by a copy, which outdates its handles.
    pub(super) renewals: AtomicU64,
    /// How many of those a crash cannot undo.
    durable_renewals: AtomicU64,
    /// Never held across I/O, nor while waiting for an entry.
    files: Mutex<Map<BranchFile, Entry>>,
    copied_bytes: AtomicUsize,
}

impl Custody {
    pub(super) fn new(lower: Arc<dyn Lower>) -> Result<Self> {
        let (defects, files) = (Defects::new()?, mutex!(FileList, Map::new())?);
        let (renewals, copied_bytes) = (AtomicU64::new(0), AtomicUsize::new(0));
        Ok(Self {
            lower,
            defects,
            renewals,
            durable_renewals: AtomicU64::new(0),
            files,
            copied_bytes,
        })
    }

    /// Whether either slot of the label can still be read, which tells a bad sector from a dead
    /// disk.
    pub(super) fn is_alive(&self) -> bool {
        let read = |offset| {
            let label = self.lower.open(BranchFile::Label.path()?.as_bytes(), Open::Existing)?;
            label.read(offset, &mut Buffer::new(1)?, 0..BLOCK_SIZE)
        };
        // A read past the end of the file asks nothing of the disk.
        matches!(self.lower.check_running(), Ok(()) | Err(Error::ReadOnly))
            && (matches!(read(0), Ok(_) | Err(Error::NoMemory))
                || matches!(read(LABEL_SIZE as u64), Ok(1..) | Err(Error::NoMemory)))
    }

    /// Writes to a file, for which `open` gives a sound handle. After an error that a defect may
    /// have caused, all has been written that could be, and the loss is noted. `Damaged` says that
    /// the file cannot grow, because the block in which it ends cannot be read.
    pub(super) fn write(
        &self,
        which: BranchFile,
        open: &dyn Fn() -> Result<Arc<dyn LowerFile>>,
        offset: u64,
        buffer: &Buffer,
        range: Range<usize>,
    ) -> Result {
        loop {
            let entry = self.enter(which, open)?;
            let written = self.change(which, &entry, |unsynced| {
                self.write_to(which, unsynced, offset, buffer, range.clone())
            });
            if let Some(outcome) = written {
                return outcome;
            }
        }
    }

    fn write_to(
        &self,
        which: BranchFile,
        unsynced: &mut Unsynced,
        offset: u64,
        buffer: &Buffer,
        range: Range<usize>,
    ) -> Result {
        let bytes = buffer.span(range.clone())?;
        let target = offset..offset + bytes.len() as u64;
        // Elsewhere a checksum finds what was lost, and the other members can supply it.
        let copied = self.copied_bytes.load(Relaxed);
        let copies_all = !which.has_file_data()
            || (copied < 4 * COPIED_BYTES && self.defects.has_lost_since(which, Tick::START));
        if unsynced.has_failed || (copies_all && unsynced.copies.bytes() >= COPIED_BYTES) {
            self.sync_locked(which, unsynced)?;
        }
        let is_suspect = self.defects.take_unreadable(which, &target);
        if !(self.defects.take_stuck(which, &target) || is_suspect) {
            match unsynced.file.write(offset, buffer, range) {
                Ok(()) => {
                    // A larger write goes straight to the disk, and fails at once.
                    let is_worth_it = bytes.len() < LEAST_DIRECT_WRITE && copied < COPIED_BYTES;
                    if !(copies_all || is_worth_it) || unsynced.copies.add(offset, bytes).is_err() {
                        unsynced.copies.add_uncopied(target);
                    }
                    return Ok(());
                }
                Err(error) if !may_be_defect(error) => return Err(error),
                Err(_) if ends_in_bad_block(&*unsynced.file, offset) => {
                    self.defects.note_loss(which);
                    return Err(Error::Damaged);
                }
                Err(_) => self.note_failure(which),
            }
        }
        let earlier = self.sync_locked(which, unsynced);
        unsynced.copies.add(offset, bytes)?;
        self.make_good(which, unsynced).and(earlier)
    }

    /// Runs `change`, which gives `bytes` of a file other contents.
    pub(super) fn overrule(
        &self,
        which: BranchFile,
        bytes: Range<u64>,
        change: &dyn Fn() -> Result,
    ) -> Result {
        self.defects.take_stuck(which, &bytes);
        let outdate = |unsynced: &mut Unsynced| {
            unsynced.copies.outdate(bytes);
            change()
        };
        let changed = self.entry(which).and_then(|entry| self.change(which, &entry, outdate));
        changed.unwrap_or_else(change)
    }

    /// Makes a file durable. Fails if writes are lost, and then a second call makes the rest durable.
    pub(super) fn sync(
        &self,
        which: BranchFile,
        open: &dyn Fn() -> Result<Arc<dyn LowerFile>>,
    ) -> Result {
        let (entry, started) = (self.entry(which), Tick::now());
        let own = entry.as_ref().and_then(|entry| Some(entry.lock().as_ref()?.file.clone()));
        let synced = own.map_or_else(open, Ok)?.sync().and_then(|()| self.lower.check_running());
        let concluded = entry.and_then(|entry| self.conclude(which, &entry, started, synced));
        let outcome = match concluded {
            Some(outcome) => outcome,
            // Another caller has made it good, or has noted the loss.
            None if synced.is_err_and(may_be_defect) => {
                self.defects.strike(which);
                open()?.sync().and_then(|()| self.lower.check_running())
            }
            None => synced,
        };
        let renewals = self.renewals.load(SeqCst);
        if outcome.is_ok()
            && !which.has_file_data()
            && self.durable_renewals.load(SeqCst) < renewals
        {
            self.lower.sync_directory(paths::PRIVATE)?;
            self.durable_renewals.fetch_max(renewals, SeqCst);
        }
        outcome
    }

    /// Writes out the whole file system. Success vouches for the files with data that have no loss
    /// noted, if the file system has a barrier.
    pub(super) fn sync_filesystem(&self) -> Result {
        let started = Tick::now();
        self.lower.sync_filesystem()?;
        self.lower.check_running()?;
        if !self.lower.has_barrier() {
            return Ok(());
        }
        self.each_data_file(|which, entry| {
            let checked = entry.lock().as_ref().map_or(Ok(()), |unsynced| unsynced.file.check());
            self.conclude(which, entry, started, checked).unwrap_or(Ok(()))
        })
    }

    /// Syncs each file with data that has been written, which lets go of it.
    pub(super) fn sync_each_file(&self) -> Result {
        self.each_data_file(|which, entry| {
            let synced = self.change(which, entry, |unsynced| self.sync_locked(which, unsynced));
            self.defects.note_answer();
            synced.unwrap_or(Ok(()))
        })
    }

    /// Makes good what a file with data is known to have lost, so that it can be read.
    pub(super) fn recover(&self, which: BranchFile) {
        let check = |unsynced: &mut Unsynced| match unsynced.file.check() {
            Ok(()) => Ok(()),
            lost => self.conclude_locked(which, unsynced, Tick::START, lost),
        };
        let entry = self.entry(which).filter(|_| which.has_file_data());
        entry.and_then(|entry| self.change(which, &entry, check));
    }

    /// Lets go of a file that is about to be removed.
    pub(super) fn abandon(&self, which: BranchFile) {
        let forget = |unsynced: &mut Unsynced| {
            (unsynced.copies, unsynced.has_failed) = (Copies::default(), false);
            Ok(())
        };
        self.entry(which).and_then(|entry| self.change(which, &entry, forget));
        if self.defects.has_stuck() {
            // If that fails, its bad sectors are freed like those of any other program's file.
            let _ = self.retire(which);
            self.defects.take_stuck(which, &(0..u64::MAX));
        }
    }

    /// RAIF's own files are left to their writers, who must hear of a loss themselves.
    fn each_data_file(&self, visit: impl Fn(BranchFile, &Entry) -> Result) -> Result {
        let mut entries = Vec::new();
        for (&which, entry) in self.files.lock().iter().filter(|file| file.0.has_file_data()) {
            entries.push((which, entry.clone()))?;
        }
        entries.iter().try_for_each(|(which, entry)| match visit(*which, entry) {
            Err(error) if may_be_defect(error) && self.is_alive() => Ok(()),
            outcome => outcome,
        })
    }

    fn entry(&self, which: BranchFile) -> Option<Entry> {
        self.files.lock().get(&which).cloned()
    }

    fn enter(
        &self,
        which: BranchFile,
        open: &dyn Fn() -> Result<Arc<dyn LowerFile>>,
    ) -> Result<Entry> {
        if let Some(entry) = self.entry(which) {
            return Ok(entry);
        }
        let count = self.files.lock().len();
        let is_due =
            |most| count >= most || (count >= FEW_FILES && self.lower.is_short_of_handles());
        match self.lower.has_barrier() {
            _ if !which.has_file_data() => {}
            true if is_due(MOST_FILES) => self.sync_filesystem()?,
            false if is_due(MOST_FILES_WITHOUT_BARRIER) => self.sync_each_file()?,
            _ => {}
        }
        let unsynced = Unsynced { file: open()?, copies: Copies::default(), has_failed: false };
        let (entry, mut files) = (share(mutex!(UnsyncedFile, Some(unsynced))?)?, self.files.lock());
        if let Some(other) = files.get(&which) {
            return Ok(other.clone());
        }
        files.insert(which, entry.clone()).map(|()| entry)
    }

    /// Runs `change` on an entry unless it has been released, and releases it if nothing is left.
    fn change(
        &self,
        which: BranchFile,
        entry: &Entry,
        change: impl FnOnce(&mut Unsynced) -> Result,
    ) -> Option<Result> {
        let mut slot = entry.lock();
        let unsynced = slot.as_mut()?;
        let before = unsynced.copies.bytes();
        let outcome = change(unsynced);
        self.copied_bytes.fetch_add(unsynced.copies.bytes().wrapping_sub(before), Relaxed);
        if unsynced.copies.is_empty() && !unsynced.has_failed {
            self.files.lock().remove(&which);
            *slot = None;
        }
        Some(outcome)
    }

    /// Acts on the `outcome` of a sync that began at `started`.
    fn conclude(
        &self,
        which: BranchFile,
        entry: &Entry,
        started: Tick,
        outcome: Result,
    ) -> Option<Result> {
        self.change(which, entry, |unsynced| {
            self.conclude_locked(which, unsynced, started, outcome)
        })
    }

    fn conclude_locked(
        &self,
        which: BranchFile,
        unsynced: &mut Unsynced,
        started: Tick,
        outcome: Result,
    ) -> Result {
        match outcome {
            Ok(()) if !unsynced.has_failed => {
                unsynced.copies.forget_before(started);
                Ok(())
            }
            Err(error) if !may_be_defect(error) => {
                unsynced.has_failed = true;
                Err(error)
            }
            _ => {
                self.note_failure(which);
                self.make_good(which, unsynced)
            }
        }
    }

    fn note_failure(&self, which: BranchFile) {
        // There, any number of writes may meet one bad sector in the free space.
        if !self.lower.copies_on_write() {
            self.defects.strike(which);
        }
    }

    fn sync_locked(&self, which: BranchFile, unsynced: &mut Unsynced) -> Result {
        let synced = unsynced.file.sync().and_then(|()| self.lower.check_running());
        self.conclude_locked(which, unsynced, Tick::now(), synced)
    }

    /// Writes the copies again, durably. That leaves nothing unsynced, unless memory runs out.
    fn make_good(&self, which: BranchFile, unsynced: &mut Unsynced) -> Result {
        unsynced.has_failed = true;
        let rewritten = self.rewrite(which, &unsynced.copies).and_then(|()| {
            unsynced.file = self.lower.open(which.path()?.as_bytes(), Open::Existing)?;
            Ok(())
        });
        if rewritten == Err(Error::NoMemory) {
            return rewritten;
        }
        if rewritten.is_err_and(may_be_defect) {
            self.defects.condemn(which);
        }
        let is_complete = core::mem::take(&mut unsynced.copies).are_complete();
        unsynced.has_failed = false;
        let outcome = rewritten.and(is_complete.then_some(()).ok_or(Error::Io));
        outcome.inspect_err(|_| self.defects.note_loss(which))
    }

    fn rewrite(&self, which: BranchFile, copies: &Copies) -> Result {
        if self.defects.keeps_failing() || !self.is_alive() {
            return Err(Error::Io);
        }
        let (path, blocks) = (which.path()?, copies.blocks()?);
        let stuck = Rewriter::open(self, which, path.as_bytes())?.write(&blocks)?;
        if !which.has_file_data() && !stuck.is_empty() {
            return self.renew(which, stuck);
        }
        stuck.iter().try_for_each(|&(offset, bytes)| self.defects.note_stuck(which, offset, bytes))
    }
}

/// Whether a file ends inside a block before `offset`, which cannot be read. To let the file grow,
/// XFS and btrfs have to clear the rest of that block.
pub(super) fn ends_in_bad_block(file: &dyn LowerFile, offset: u64) -> bool {
    let read =
        |size: u64| file.read(size - size % BLOCK_BYTES, &mut Buffer::new(1)?, 0..BLOCK_SIZE);
    file.size()
        .is_ok_and(|size| size % BLOCK_BYTES > 0 && size <= offset && read(size) == Err(Error::Io))
}
