// SPDX-License-Identifier: GPL-2.0

//! Checkpoints: new pages on every name branch, and only then the root that points to them.

use super::commit::Log;
use super::detour::Detour;
use super::merge::{merge, Pages};
use super::{share_gaps, Store, Tree};
use crate::branch::{Errand, Patience, Tick};
use crate::error::{Error, Result};
use crate::format::log::Root;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::format::paths::{BranchFile, Half};
use crate::lower::Open;
use crate::set::BranchSet;
use crate::sys::{self, share, Arc, Room, Vec};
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
    pub(super) root: Root,
    /// The root's `sequence` and `clean`, for a checkpoint that has begun.
    begun: Option<(u64, bool)>,
    /// Branches that are not current yet, but get every new page.
    pub(super) joining: BranchSet,
    pub(super) detour: Detour,
}

impl Checkpoints {
    pub(super) fn after(root: Root) -> Self {
        Self { root, begun: None, joining: BranchSet::EMPTY, detour: Detour::default() }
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
}

impl<'a> PageWriter<'a> {
    pub(super) fn new(store: &'a Store, tree: Tree, targets: BranchSet) -> Self {
        Self { store, tree, targets, since: store.branches.tick(), waiting: Vec::new() }
    }

    pub(super) fn push(&mut self, page: Arc<Page>) -> Result {
        self.waiting.push(page)?;
        if self.waiting.len() >= PAGES_PER_JOB {
            self.send()?;
        }
        Ok(())
    }

    fn send(&mut self) -> Result {
        let pages = core::mem::take(&mut self.waiting);
        self.targets = self.store.branches.write_each(self.targets, move |_, to| {
            let file = to.file(BranchFile::Tree, Open::Existing)?;
            pages.iter().try_for_each(|page| {
                file.write(page.pointer().offset(), page.bytes(), 0..PAGE_SIZE)
                    .map(|()| to.note_answer())
            })
        })?;
        Ok(())
    }

    /// Returns the branches that have all the pages durably.
    pub(super) fn finish(mut self) -> Result<BranchSet> {
        if !self.waiting.is_empty() {
            self.send()?;
        }
        let branches = &self.store.branches;
        let synced = branches.sync_each(self.targets, Patience::Normal, |_, to| {
            let file = to.file(BranchFile::Tree, Open::Existing)?;
            // Without the slack a full disk is worse, but nothing is wrong yet.
            let _ = to.set_aside(BranchFile::Tree, file.size()?, TREE_SLACK);
            file.sync()
        })?;
        Ok(synced & branches.intact_since(self.since))
    }
}

impl Pages for PageWriter<'_> {
    fn read(&mut self, pointer: Pointer) -> Result<Arc<Page>> {
        let page = self.store.page(self.tree, pointer)?;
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
        self.weighs(DUE_WEIGHT)
            || self.log_is_long.load(Relaxed)
            || self.has_lost_page_in_tree.load(Relaxed)
    }

    fn weighs(&self, limit: usize) -> bool {
        self.weight.load(Relaxed) >= self.budget().share_of(limit)
    }

    /// Whether a checkpoint would have anything to write.
    pub fn has_changes_in_memory(&self) -> bool {
        self.weight.load(Relaxed) > 0
    }

    /// Keeps the changes in memory bounded. Call it before making more, with no lock of the store's
    /// users held that a commit could need. Fails while no name branch takes writes.
    pub fn make_room(&self) -> Result {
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
        self.checkpoint_locked(&mut checkpoints)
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
        self.complete(checkpoints, BranchSet::EMPTY).map(drop)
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
        drop(layers);
        log.turn();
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
        let frozen = self.layers.lock().frozen.clone().ok_or(Error::Invalid)?;
        let targets = self.membership.current() | core::mem::take(&mut checkpoints.joining);
        let tree = checkpoints.tree();
        let mut pages = PageWriter::new(self, tree, targets);
        self.widen_horizon(frozen.iter().map(|(key, _)| key));
        let mut route = checkpoints.detour.route(self, tree, &checkpoints.root.gaps)?;
        let (top, used) = merge(&checkpoints.root, &frozen, &mut pages, &mut route)?;
        let (shared_gaps, gaps) = (share_gaps(&route.gaps)?, route.gaps);
        let have_pages = pages.finish()?;
        self.membership.keep_current(have_pages)?;
        checkpoints.joining = have_pages - self.membership.current();

        let root = Root { generation: tree.generation + 1, sequence, clean, top, gaps, used };
        self.raise_gap_flag(&root)?;
        let have_root =
            self.write_root(&root, have_pages & (self.membership.current() | joiners))?;
        (checkpoints.root, checkpoints.begun) = (root, None);
        let mut layers = self.layers.lock();
        (layers.tree, layers.gaps, layers.frozen) = (checkpoints.tree(), shared_gaps, None);
        self.end_detour(core::mem::take(&mut checkpoints.detour), &checkpoints.root);
        drop(layers);
        self.lower_gap_flag(&checkpoints.root);
        Ok(have_root)
    }

    fn write_root(&self, root: &Root, targets: BranchSet) -> Result<BranchSet> {
        let (bytes, file) = (root.encode(self.seed)?, BranchFile::Root(Half::of(root.generation)));
        let write = move |_, to: &Errand| {
            to.write_padded(file, 0, &bytes)?;
            to.sync(file)
        };
        let written = self.branches.sync_each(targets, Patience::Normal, write)?;
        self.membership.keep_current(written)?;
        Ok(written)
    }

    /// Makes what was loaded durable on every current name branch, and lets changes be committed.
    pub fn start_writing(&self) -> Result {
        let checkpoints = &mut *self.checkpoints.lock();
        let log = &mut *self.log.lock();
        // The next tree reuses pages that the root before last still points to.
        self.write_root(&checkpoints.root, self.membership.current())?;
        self.resume(checkpoints, log)?;
        self.layers.lock().freeze(Room::new()?);
        // Start anywhere, so that no commit which was left over from a crash can follow on.
        log.sequence = sys::random() >> 3;
        log.turn();
        checkpoints.begun = Some((log.sequence, false));
        self.complete(checkpoints, BranchSet::EMPTY)?;
        self.weight.store(0, Relaxed);
        self.writable.store(true, SeqCst);
        Ok(())
    }

    /// Writes a last checkpoint, which says that no commit follows. `clean` vouches that nothing else
    /// was left half done.
    pub fn stop_writing(&self, clean: bool) -> Result {
        let checkpoints = &mut *self.checkpoints.lock();
        let log = &mut *self.log.lock();
        self.resume(checkpoints, log)?;
        self.begin(checkpoints, log, clean)?;
        self.writable.store(false, SeqCst);
        self.complete(checkpoints, BranchSet::EMPTY).map(drop)
    }
}
