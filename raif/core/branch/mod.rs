// SPDX-License-Identifier: GPL-2.0

//! The branches of a mounted volume: which of them work, and how work reaches them.

pub mod attachment;
pub mod balance;
mod blame;
mod copies;
mod custody;
mod defects;
mod diagnosis;
mod events;
mod fault;
mod former;
mod guarded;
mod lanes;
mod lifetime;
mod pace;
mod priority;
mod renewal;
mod request;
mod rewrite;
mod runway;
mod salvage;
pub mod stage;
mod turns;
mod whole_file;

pub use attachment::Attachment;
pub use fault::Fault;
pub use request::{IoContext, Request, Requests, Timeout};
pub use salvage::Salvaged;

pub(crate) use former::{FormerDisk, RetiredDisk};
pub(crate) use priority::Priority;
pub(crate) use request::{discard, wait};

use crate::error::{Error, Result};
use crate::format::event::EventKind;
use crate::format::paths::{BranchFile, Half};
use crate::invariant::Halt;
use crate::layout::BLOCK_BYTES;
use crate::level::MAX_BRANCHES;
use crate::lower::Space;
use crate::set::{BranchId, BranchSet, Element, SharedSet};
use crate::sys::{self, mutex, share, Arc, Mutex, Severity, Signal, Vec};
use crate::text::Escaped;
use balance::Delay;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use events::Events;
use lifetime::Lifetime;
use stage::Stage;

/// Nanoseconds in a second.
pub const SECOND: u64 = 1_000_000_000;

/// A point in the order of all attachments, writes and syncs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(u64);

impl Tick {
    /// A point before all others.
    const START: Self = Self(0);

    /// A point after everything so far.
    pub fn now() -> Self {
        static CLOCK: AtomicU64 = AtomicU64::new(1);
        Self(CLOCK.fetch_add(1, SeqCst))
    }
}

/// What a branch has done since the mount.
#[derive(Default)]
pub struct Counters {
    /// Reads of file data.
    pub reads: AtomicU64,
    /// Their bytes.
    pub read_bytes: AtomicU64,
    /// Bytes of file data and parity written.
    pub written_bytes: AtomicU64,
    /// Operations that failed.
    pub errors: AtomicU64,
    /// Blocks that did not match their checksum.
    pub mismatches: AtomicU64,
    /// Blocks that were rebuilt from the other branches and written back.
    pub repairs: AtomicU64,
}

impl Counters {
    /// Each with the name that users see.
    pub fn by_name(&self) -> [(&'static str, &AtomicU64); 6] {
        [
            ("reads", &self.reads),
            ("read_bytes", &self.read_bytes),
            ("written_bytes", &self.written_bytes),
            ("errors", &self.errors),
            ("mismatches", &self.mismatches),
            ("repairs", &self.repairs),
        ]
    }
}

/// What changes when a branch comes or goes.
#[derive(Default)]
pub struct Link {
    /// The label in the raiftab.
    pub name: Vec<u8>,
    /// Where the branch was found, or is expected.
    pub path: Vec<u8>,
    /// Why it takes no writes, unless it does.
    pub trouble: Option<Fault>,
    /// Its file system's size, when last measured.
    pub space: Space,
    /// Its file system's device number, or 0 if it was never found.
    pub filesystem: u64,
    /// The way to its directory, while it can at least be read.
    pub attachment: Option<Arc<Attachment>>,
}

/// One branch.
pub struct Branch {
    /// Never held across I/O.
    pub link: Mutex<Link>,
    /// The free blocks of its stage files.
    pub stage: Mutex<Stage>,
    /// How long its reads take.
    pub delay: Delay,
    /// What it has done.
    pub counters: Counters,
    /// The separate writes of file data, each of which may cost a seek.
    pub(crate) written_runs: AtomicU64,
    lifetime: Lifetime,
    attached_at: AtomicU64,
    flushed_at: AtomicU64,
    running: AtomicUsize,
    halt: Arc<Halt>,
}

impl Branch {
    /// Whether no request is on its way to the branch. A hung branch may still carry out old
    /// writes, so it must be idle before it is trusted again.
    pub fn is_idle(&self) -> bool {
        self.running() == 0
    }

    /// When it was last put into service.
    pub(crate) fn attached_at(&self) -> Tick {
        Tick(self.attached_at.load(SeqCst))
    }

    /// The requests that are on their way to the branch.
    pub fn running(&self) -> usize {
        self.running.load(SeqCst)
    }

    /// Forgets the errors of the disk that had this slot before.
    pub fn forget_history(&self) {
        let Counters { errors, mismatches, repairs, .. } = &self.counters;
        [errors, mismatches, repairs].iter().for_each(|counter| counter.store(0, Relaxed));
        self.restart_lifetime();
    }

    /// Logs a line about this branch.
    pub fn log(&self, severity: Severity, line: core::fmt::Arguments<'_>) {
        sys::log(severity, format_args!("branch '{}' {line}", Escaped(&self.link.lock().name)));
    }
}

/// All branches of a volume.
pub struct Branches {
    /// Raised when there is something to commit at once, such as a branch's failure.
    pub urgent: Signal,
    /// Raised when there is new work for the background worker.
    pub(crate) wakeup: Signal,
    /// See [`MemberTable::blank`](crate::format::label::MemberTable::blank).
    pub blank: SharedSet,
    pub(crate) events: Events,
    first: Arc<Branch>,
    others: Vec<Arc<Branch>>,
    online: SharedSet,
    readable: SharedSet,
    timeout: AtomicU64,
    balances: AtomicBool,
    log_silent_until: AtomicU64,
}

impl Branches {
    /// A volume's branches, none of them attached.
    pub fn new(timeout_seconds: u32) -> Result<Self> {
        let halt = share(Halt::default())?;
        let branch = || {
            share(Branch {
                link: mutex!(Link, Link::default())?,
                stage: mutex!(Stage, Stage::default())?,
                delay: Delay::default(),
                counters: Counters::default(),
                written_runs: AtomicU64::new(0),
                lifetime: Lifetime::default(),
                attached_at: AtomicU64::new(0),
                flushed_at: AtomicU64::new(0),
                running: AtomicUsize::new(0),
                halt: halt.clone(),
            })
        };
        let mut others = Vec::with_capacity(MAX_BRANCHES - 1)?;
        for _ in 1..MAX_BRANCHES {
            others.push(branch()?)?;
        }
        Ok(Self {
            urgent: Signal::new()?,
            wakeup: Signal::new()?,
            blank: SharedSet::default(),
            events: Events::new()?,
            first: branch()?,
            others,
            online: SharedSet::default(),
            readable: SharedSet::default(),
            timeout: AtomicU64::new(u64::from(timeout_seconds) * SECOND),
            balances: AtomicBool::new(true),
            log_silent_until: AtomicU64::new(0),
        })
    }

    /// The branch with this id.
    pub fn get(&self, id: BranchId) -> &Arc<Branch> {
        id.index().checked_sub(1).and_then(|index| self.others.get(index)).unwrap_or(&self.first)
    }

    fn each(&self) -> impl Iterator<Item = &Arc<Branch>> {
        [&self.first].into_iter().chain(self.others.iter())
    }

    /// Stops all changes to the branches once an invariant has broken.
    pub(crate) fn halt(&self) -> &Halt {
        &self.first.halt
    }

    /// The branches in full service.
    pub fn online(&self) -> BranchSet {
        self.online.get()
    }

    /// Those, and the branches that can still be read.
    pub fn readable(&self) -> BranchSet {
        self.readable.get()
    }

    /// The online branches that take file data.
    pub fn serving(&self) -> BranchSet {
        self.online() - self.blank.get()
    }

    /// The readable branches whose file data can be believed.
    pub fn supplying(&self) -> BranchSet {
        self.readable() - self.blank.get()
    }

    /// How long a branch may take to answer, in nanoseconds.
    pub fn timeout(&self) -> u64 {
        self.timeout.load(Relaxed)
    }

    /// Sets how long a branch may take to answer.
    pub fn set_timeout(&self, seconds: u32) {
        self.timeout.store(u64::from(seconds) * SECOND, Relaxed);
    }

    /// Whether reads are shared out among the copies.
    pub(crate) fn balances(&self) -> bool {
        self.balances.load(Relaxed)
    }

    pub(crate) fn set_balance(&self, balance: bool) {
        self.balances.store(balance, Relaxed);
    }

    /// Allows a burst of lines about damage, and then one a second.
    pub(crate) fn may_log(&self) -> bool {
        let now = sys::monotonic_nanos();
        let take = |until: u64| (until < now + 50 * SECOND).then(|| until.max(now) + SECOND);
        self.log_silent_until.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    /// The online branches whose space can be had without I/O.
    pub(crate) fn local(&self) -> BranchSet {
        self.online().filter(|id| !self.is_remote(id))
    }

    /// Closes the lower files that no request is using.
    pub(crate) fn close_files(&self) {
        let _ = self.write_each(self.online(), |_, on| {
            on.close_files();
            Ok(())
        });
    }

    /// A point after everything so far.
    pub fn tick(&self) -> Tick {
        Tick::now()
    }

    /// The branches that have been online without a break since `since`. Any other may have lost
    /// what it was sent but had not synced.
    pub fn intact_since(&self, since: Tick) -> BranchSet {
        self.online().filter(|id| self.get(id).attached_at.load(SeqCst) < since.0)
    }

    /// Those of `branches` whose whole file system was synced after `written`.
    pub fn flushed_after(&self, branches: BranchSet, written: Tick) -> BranchSet {
        branches.filter(|id| self.get(id).flushed_at.load(SeqCst) > written.0)
    }

    /// Those of `branches` on which the file `which` may have lost writes since `since`.
    pub(crate) fn with_loss(
        &self,
        branches: BranchSet,
        which: BranchFile,
        since: Tick,
    ) -> BranchSet {
        branches.filter(|id| self.ask(id, |to| to.has_lost_since(which, since)) == Some(true))
    }

    /// Those of `branches` on which the file `which` cannot be written at all.
    pub(crate) fn condemning(&self, branches: BranchSet, which: BranchFile) -> BranchSet {
        branches.filter(|id| self.ask(id, |to| to.is_condemned(which)) == Some(true))
    }

    /// Those of `branches` that have a block in a piece or a stage which stays bad.
    pub(crate) fn with_stuck_blocks(&self, branches: BranchSet) -> BranchSet {
        branches.filter(|id| self.ask(id, |to| to.custody.defects.has_stuck()) == Some(true))
    }

    /// Whether the block at `offset` is one of those.
    pub(crate) fn is_stuck(&self, id: BranchId, which: BranchFile, offset: u64) -> bool {
        self.has_stuck_in(id, which, offset..offset + 1)
    }

    pub(crate) fn has_stuck_in(&self, id: BranchId, which: BranchFile, bytes: Range<u64>) -> bool {
        self.ask(id, |to| to.custody.defects.has_stuck_in(which, &bytes)) == Some(true)
    }

    /// Fills `block` with what was last written to such a block, and says whether it could.
    pub fn rescue(&self, id: BranchId, which: BranchFile, offset: u64, block: &mut [u8]) -> bool {
        self.ask(id, |to| to.custody.defects.rescue(which, offset, block).is_some()) == Some(true)
    }

    /// Whether some staged blocks of a branch may be unable to reach their pieces.
    pub(crate) fn strands_blocks(&self, id: BranchId) -> bool {
        let look =
            |to: &Attachment| to.custody.defects.has_condemned() || to.custody.defects.has_stuck();
        self.ask(id, look) == Some(true)
    }

    /// Takes `count` consecutive blocks of a branch's stage, and returns the file and the first.
    pub(crate) fn take_stage_blocks(&self, id: BranchId, count: u32) -> Result<(Half, u32)> {
        let look =
            |to: &Attachment| Half::BOTH.map(|half| to.is_condemned(BranchFile::Stage(half)));
        let condemned = self.ask(id, look).unwrap_or_default();
        loop {
            let mut stage = self.get(id).stage.lock();
            stage.avoid(condemned);
            let (half, first) = stage.take(count)?;
            drop(stage);
            let [start, length] = [first, count].map(|blocks| u64::from(blocks) * BLOCK_BYTES);
            if !self.has_stuck_in(id, BranchFile::Stage(half), start..start + length) {
                return Ok((half, first));
            }
        }
    }

    /// Asks an attached branch something that takes no I/O.
    fn ask<T>(&self, id: BranchId, question: impl FnOnce(&Attachment) -> T) -> Option<T> {
        self.get(id).link.lock().attachment.as_deref().map(question)
    }

    /// Syncs the whole file system of each of `branches`, and returns those where that worked.
    pub fn flush(&self, branches: BranchSet) -> Result<BranchSet> {
        let started = self.tick();
        let done = self.sync_each(branches, Timeout::Long, |_, to| to.sync_filesystem())?;
        // A server may take a file's data without making it durable until that file is synced.
        for id in self.with_barriers(done & self.intact_since(started)).iter() {
            self.get(id).flushed_at.fetch_max(started.0, SeqCst);
        }
        Ok(done)
    }

    /// Comes before so many `files` sync their pieces on `branches`, and spares them that where one
    /// sync of each whole file system is cheaper.
    pub(crate) fn flush_if_many(&self, files: usize, branches: BranchSet) -> Result {
        const FEW_FILES: usize = 8;
        if files > FEW_FILES {
            self.flush(branches)?;
        }
        Ok(())
    }

    /// Those of `branches` where a flush stands for the sync of each file.
    pub(crate) fn with_barriers(&self, branches: BranchSet) -> BranchSet {
        branches.filter(|id| self.ask(id, |to| to.lower.has_barrier()) == Some(true))
    }

    /// Whether the branch is attached and lies on a server.
    pub fn is_remote(&self, id: BranchId) -> bool {
        self.ask(id, |to| to.lower.site().remote) == Some(true)
    }

    /// A write that too few branches took ends in a bare I/O error. If one of `suspects` takes no
    /// writes for a known reason, such as being full, this gives that instead.
    pub fn cause_of(&self, error: Error, suspects: BranchSet) -> Error {
        let reason = |id| match self.get(id).link.lock().trouble {
            Some(Fault::Unwritable(reason)) if error == Error::Io => Some(reason),
            _ => None,
        };
        suspects.iter().find_map(reason).unwrap_or(error)
    }

    /// Puts a branch into service: in full, or with `fault` for reading only.
    pub fn attach(&self, id: BranchId, attachment: Arc<Attachment>, fault: Option<Fault>) {
        let branch = self.get(id);
        let mut link = branch.link.lock();
        branch.attached_at.store(self.tick().0, SeqCst);
        link.filesystem = attachment.lower.site().identity.filesystem;
        let replaced = link.attachment.replace(attachment);
        link.trouble = fault;
        self.readable.add(BranchSet::of(id));
        match fault {
            None => self.online.add(BranchSet::of(id)),
            Some(_) => self.online.remove(BranchSet::of(id)),
        }
        drop(link);
        request::discard(replaced);
    }

    /// Takes a branch out of service, and logs why if that is news.
    pub fn set_aside(&self, id: BranchId, fault: Fault) {
        self.set_aside_attached(id, fault, None);
    }

    /// The same without a word, for a branch that is no longer needed.
    pub(crate) fn release(&self, id: BranchId, fault: Fault) {
        self.get(id).link.lock().trouble = Some(fault);
        self.set_aside(id, fault);
    }

    /// With `attached_at`, does nothing if the branch has left or been attached anew since.
    fn set_aside_attached(&self, id: BranchId, fault: Fault, attached_at: Option<u64>) {
        let branch = self.get(id);
        let mut link = branch.link.lock();
        let is_same = |tick| link.attachment.is_some() && branch.attached_at.load(SeqCst) == tick;
        if !attached_at.is_none_or(is_same) {
            return;
        }
        let is_news = link.trouble.replace(fault) != Some(fault);
        self.online.remove(BranchSet::of(id));
        let mut detached = None;
        if !fault.allows_reads() {
            self.readable.remove(BranchSet::of(id));
            detached = link.attachment.take();
        }
        if is_news {
            let is_planned = matches!(fault, Fault::Replaced | Fault::Removed);
            let kind = if is_planned { EventKind::Notice } else { EventKind::BranchFault };
            let path = Escaped(&link.path);
            self.report_labelled(&link.name, kind, b"", format_args!("at {path} {fault}"));
            self.urgent.raise();
        }
        drop(link);
        request::discard(detached);
    }

    /// Lets go of every branch, waiting a while for each so that it can be unmounted at once.
    pub fn detach_all(&self) {
        self.online.take();
        for id in self.readable.take().iter() {
            let attachment = self.get(id).link.lock().attachment.take();
            if let Ok(mut dropping) = sys::spawn(move || drop(attachment)) {
                request::wait(&mut dropping, self.timeout(), || true);
            }
        }
    }

    /// Waits for `task`, which uses no attached branch, as long as a branch may take.
    pub fn await_task<T: Send + 'static>(&self, mut task: sys::Task<T>) -> Result<T> {
        request::wait(&mut task, self.timeout(), || true).ok_or(Error::TimedOut)
    }
}
