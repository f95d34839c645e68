// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: new pages on every name branch, and only then the root that points to them.

use super::ahead::Child;
use super::commit::Log;
use super::detour::Detour;
use super::footprint::Extent;
use super::merge::{merge, Pages};
use super::shrink::Shrinking;
use super::stall::Stall;
use super::{share_gaps, Store, Tree};
use crate::branch::{IoContext, Tick, Timeout};
use crate::error::{Error, Result};
use crate::format::log::RootRecord;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::format::paths::{BranchFile, Half};
use crate::invariant::OrBug;
use crate::lower::Open;
use crate::set::{BranchSet, SharedSet};
use crate::sys::{self, share, with_stack, Arc, Room, Vec};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A checkpoint is due when the changes take this many bytes of memory.
const DUE_WEIGHT: usize = 8 << 20;
/// At this many, those who make changes wait for it.
const FULL_WEIGHT: usize = 24 << 20;
/// Pages are sent to the branches this many at a time.
const PAGES_PER_JOB: usize = 64;
/// The tree file has this many bytes set aside past its last page, so that names can still be
/// deleted when something else has filled the disk.
const TREE_SLACK: u64 = 2 << 20;

/// The last checkpoint, and what is known of the next.
pub(super) struct Checkpoints {
    pub(super) root: RootRecord,
    /// The root's `sequence` and `clean`, for a checkpoint that has begun.
    pub(super) begun: Option<(u64, bool)>,
    /// Branches that are not current yet, but get every new page.
    pub(super) joining: BranchSet,
    pub(super) detour: Detour,
    /// Some branch may have that checkpoint's root, so its pages must stay as they are.
    has_sent_root: bool,
    pub(super) stall: Option<Stall>,
    /// Where the commits end that it takes in, if that is known.
    pub(super) closed_log_end: Option<u64>,
    /// It is the mount's own, and no commit could be found without it.
    pub(super) is_log_detached: bool,
    /// Until then, how the log that was loaded would go on, and its first number after the turn.
    pub(super) loaded_log: Option<(Log, u64)>,
    pub(super) shrinking: Shrinking,
}

impl Checkpoints {
    pub(super) fn after(root: RootRecord) -> Self {
        Self {
            root,
            begun: None,
            joining: BranchSet::EMPTY,
            detour: Detour::default(),
            has_sent_root: false,
            stall: None,
            closed_log_end: None,
            is_log_detached: false,
            loaded_log: None,
            shrinking: Shrinking::default(),
        }
    }

    pub(super) fn tree(&self) -> Tree {
        Tree { top: self.root.top, generation: self.root.generation }
    }
}

/// Sends pages to branches, and leaves out each branch that fails.
pub(super) struct PageWriter<'a> {
    store: &'a Store,
    tree: Tree,
    targets: BranchSet,
    since: Tick,
    waiting: Vec<Arc<Page>>,
    /// Those that had no room.
    full: BranchSet,
}

impl<'a> PageWriter<'a> {
    pub(super) fn new(store: &'a Store, tree: Tree, targets: BranchSet) -> Self {
        Self {
            store,
            tree,
            targets,
            since: store.branches.tick(),
            waiting: Vec::new(),
            full: BranchSet::EMPTY,
        }
    }

    pub(super) fn push(&mut self, page: Arc<Page>) -> Result {
        self.waiting.push(page)?;
        if self.waiting.len() >= PAGES_PER_JOB {
            self.send()?;
        }
        Ok(())
    }

    fn send(&mut self) -> Result {
        let (pages, full) = (core::mem::take(&mut self.waiting), share(SharedSet::default())?);
        let found_full = full.clone();
        self.targets = self.store.branches.write_each(self.targets, move |id, to| {
            let file = to.file(BranchFile::Tree, Open::Existing)?;
            let written = pages.iter().try_for_each(|page| {
                file.write(page.pointer().offset(), page.bytes(), 0..PAGE_SIZE)
                    .map(|()| to.note_answer())
            });
            found_full.add(BranchSet::of(id).filter(|_| written == Err(Error::NoSpace)));
            written
        })?;
        self.full = self.full | full.get();
        (!self.targets.is_empty()).then_some(()).ok_or(Error::Io)
    }

    /// Returns the branches that have all the pages durably.
    pub(super) fn finish(&mut self) -> Result<BranchSet> {
        if !self.waiting.is_empty() {
            self.send()?;
        }
        let branches = &self.store.branches;
        let synced = branches.sync_each(self.targets, Timeout::Normal, |_, to| {
            let file = to.file(BranchFile::Tree, Open::Existing)?;
            // Without the slack a full disk is worse, but nothing is wrong yet.
            let _ = to.preallocate(BranchFile::Tree, file.size()?, TREE_SLACK);
            file.sync()
        })?;
        let is_full = |id| branches.cause_of(Error::Io, BranchSet::of(id)) == Error::NoSpace;
        self.full = self.full | (self.targets - synced).filter(is_full);
        Ok(synced & branches.intact_since(self.since))
    }
}

impl Pages for PageWriter<'_> {
    fn read(&mut self, pointer: Pointer, child: Option<Child<'_>>) -> Result<Arc<Page>> {
        let page = self.store.child(self.tree, pointer, child)?;
        self.store.cache.lock().forget(pointer);
        Ok(page)
    }

    fn write(&mut self, page: Page) -> Result {
        let page = share(page)?;
        self.store.cache.lock().keep(page.clone(), self.store.budget());
        self.push(page)
    }
}

impl Store {
    /// Whether the changes or the log have grown enough for a checkpoint, or a page is lost.
    pub fn is_checkpoint_due(&self) -> bool {
        let is_due = self.weighs(DUE_WEIGHT)
            || self.log_is_long.load(Relaxed)
            || self.has_lost_page_in_tree.load(Relaxed);
        is_due && !self.is_stalled()
    }

    fn weighs(&self, limit: usize) -> bool {
        self.weight.load(Relaxed)
            >= if self.has_small_table.load(Relaxed) { limit / 8 } else { limit }
    }

    /// Whether a checkpoint would have anything to write.
    pub fn has_changes_in_memory(&self) -> bool {
        self.weight.load(Relaxed) > 0
    }

    /// Keeps the changes in memory bounded. Call it before making more, with no lock of the store's
    /// users held that a commit could need. Fails while no name branch takes writes.
    pub fn limit_memory(&self) -> Result {
        if !self.writable.load(SeqCst) {
            return Err(Error::ReadOnly);
        }
        if (self.membership.current() & self.branches.online()).is_empty() {
            return Err(Error::Io);
        }
        if !self.weighs(FULL_WEIGHT) {
            return Ok(());
        }
        let mut checkpoints = self.checkpoints.lock();
        if !self.weighs(FULL_WEIGHT) {
            return Ok(());
        }
        match self.checkpoint_locked(&mut checkpoints) {
            // Only deleting can end a stall. The log's limit bounds what stays in memory.
            Err(Error::NoSpace) if self.is_stalled() && self.has_room_in_log() => Ok(()),
            outcome => outcome,
        }
    }

    /// Commits, and merges all changes so far into the tree. Other commits go on meanwhile.
    pub fn checkpoint(&self) -> Result {
        self.checkpoint_locked(&mut self.checkpoints.lock())
    }

    pub(super) fn checkpoint_locked(&self, checkpoints: &mut Checkpoints) -> Result {
        self.resume(checkpoints, &mut self.log.lock())?;
        self.begin(checkpoints, &mut self.log.lock(), false)?;
        self.complete(checkpoints, BranchSet::EMPTY).map(drop)
    }

    /// Finishes a checkpoint that failed earlier.
    pub(super) fn resume(&self, checkpoints: &mut Checkpoints, log: &mut Log) -> Result {
        self.write_sealed(log)?;
        match checkpoints.stall.filter(|_| !checkpoints.is_log_detached) {
            Some(stall) => self.retry(checkpoints, log, stall),
            None => self.complete(checkpoints, BranchSet::EMPTY).map(drop),
        }
    }

    /// Commits the changes so far, and sets them apart for the next tree.
    pub(super) fn begin(
        &self,
        checkpoints: &mut Checkpoints,
        log: &mut Log,
        clean: bool,
    ) -> Result {
        self.write_sealed(log)?;
        let room = Room::new()?;
        let mut layers = self.layers.lock();
        self.seal(log, &mut layers)?;
        layers.freeze(room);
        self.weight.store(0, Relaxed);
        checkpoints.closed_log_end = Some(log.end());
        log.turn();
        layers.footprint.note_commit(Half::of(log.generation), 0);
        drop(layers);
        self.log_is_long.store(false, Relaxed);
        checkpoints.begun = Some((log.sequence, clean));
        self.write_sealed(log)
    }

    /// Writes the checkpoint that has begun, if one has. The root also goes to those of `joiners`
    /// that have every page; returns the branches that took it.
    pub(super) fn complete(
        &self,
        checkpoints: &mut Checkpoints,
        joiners: BranchSet,
    ) -> Result<BranchSet> {
        let Some((sequence, clean)) = checkpoints.begun else { return Ok(BranchSet::EMPTY) };
        with_stack::<10, _>(|| {
            let frozen = self.layers.lock().frozen.clone().or_bug()?;
            let targets = self.membership.current() | core::mem::take(&mut checkpoints.joining);
            let tree = checkpoints.tree();
            let mut pages = PageWriter::new(self, tree, targets);
            self.widen_horizon(tree, frozen.iter().map(|(key, _)| key));
            let mut route = checkpoints.detour.route(self, tree, &checkpoints.root.gaps)?;
            let merged = merge(&checkpoints.root, &frozen, &mut pages, &mut route);
            let gaps = route.gaps;
            let written =
                merged.and_then(|merged| Ok((merged, share_gaps(&gaps)?, pages.finish()?)));
            if !pages.full.is_empty() && !checkpoints.has_sent_root {
                let have_pages = written.as_ref().map_or(pages.targets, |written| written.2);
                self.run_out_of_room(checkpoints, pages.full, have_pages)?;
            }
            let ((top, used), shared_gaps, have_pages) = written?;
            self.membership.keep_current(have_pages)?;
            checkpoints.joining = have_pages - self.membership.current();

            let root =
                RootRecord { generation: tree.generation + 1, sequence, clean, top, gaps, used };
            self.raise_gap_flag(&root)?;
            (checkpoints.has_sent_root, checkpoints.loaded_log) = (true, None);
            self.set_stall(checkpoints, None);
            let have_root =
                self.write_root(&root, have_pages & (self.membership.current() | joiners))?;
            (checkpoints.root, checkpoints.begun) = (root, None);
            (checkpoints.has_sent_root, checkpoints.is_log_detached) = (false, false);
            checkpoints.closed_log_end = None;
            let extent = Extent::of(&checkpoints.root);
            let mut layers = self.layers.lock();
            layers.footprint.note_checkpoint(extent);
            (layers.tree, layers.gaps, layers.frozen) = (checkpoints.tree(), shared_gaps, None);
            self.end_detour(core::mem::take(&mut checkpoints.detour), &checkpoints.root);
            drop(layers);
            self.lower_gap_flag(&checkpoints.root);
            Ok(have_root)
        })
    }

    fn write_root(&self, root: &RootRecord, targets: BranchSet) -> Result<BranchSet> {
        let (bytes, file) = (root.encode(self.seed)?, BranchFile::Root(Half::of(root.generation)));
        let write = move |_, to: &IoContext| {
            to.write_padded(file, 0, &bytes)?;
            to.sync(file)
        };
        let written = self.branches.sync_each(targets, Timeout::Normal, write)?;
        self.membership.keep_current(written)?;
        Ok(written)
    }

    /// Makes what was loaded durable on every current name branch, and lets changes be committed.
    pub fn start_writing(&self) -> Result {
        let checkpoints = &mut *self.checkpoints.lock();
        let log = &mut *self.log.lock();
        // The next tree reuses pages that the root before last still points to.
        self.write_root(&checkpoints.root, self.membership.current())?;
        match self.resume(checkpoints, log).and_then(|()| self.start_new_log(checkpoints, log)) {
            Err(Error::NoSpace) if self.is_stalled() => self.go_on_with_log(checkpoints, log)?,
            outcome => outcome?,
        }
        self.weight.store(0, Relaxed);
        self.writable.store(true, SeqCst);
        Ok(())
    }

    fn start_new_log(&self, checkpoints: &mut Checkpoints, log: &mut Log) -> Result {
        let room = Room::new()?;
        // Start anywhere, so that no commit which was left over from a crash can follow on.
        log.sequence = sys::random() >> 3;
        log.turn();
        let mut layers = self.layers.lock();
        layers.freeze(room);
        layers.footprint.note_commit(Half::of(log.generation), 0);
        drop(layers);
        (checkpoints.begun, checkpoints.is_log_detached) = (Some((log.sequence, false)), true);
        self.complete(checkpoints, BranchSet::EMPTY).map(drop)
    }

    /// Writes a last checkpoint, which says that no commit follows. `clean` vouches that nothing else
    /// was left half done. If there is no room for it, the next mount goes on from the log.
    pub fn stop_writing(&self, clean: bool) -> Result {
        let checkpoints = &mut *self.checkpoints.lock();
        let log = &mut *self.log.lock();
        checkpoints.stall.iter_mut().for_each(Stall::end_rest);
        let is_begun = match self.resume(checkpoints, log) {
            Err(Error::NoSpace) if self.is_stalled() => {
                self.seal(log, &mut self.layers.lock())?;
                self.write_sealed(log).map(|()| false)?
            }
            resumed => resumed.and_then(|()| self.begin(checkpoints, log, clean)).map(|()| true)?,
        };
        self.writable.store(false, SeqCst);
        match is_begun.then(|| self.complete(checkpoints, BranchSet::EMPTY)) {
            Some(Err(error)) if !self.is_stalled() => Err(error),
            _ => Ok(()),
        }
    }
}
