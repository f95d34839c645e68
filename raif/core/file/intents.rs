// SPDX-License-Identifier: GPL-2.0

//! Write intents: the files that have changes to publish, and whose pieces a crash would leave in
//! doubt. They are published and cleaned up in groups, which share their flushes.

use super::nodes::NodeCache;
use super::{Editor, File, FileRef, Files, LiveNode, NodeRef};
use crate::branch::SECOND;
use crate::catalog::tables::{Orphans, WriteIntents};
use crate::catalog::Table;
use crate::error::{Error, Result};
use crate::format::items::{DeferredOp, RowsInDoubt};
use crate::format::record::NodeId;
use crate::set::BranchSet;
use crate::store::{Next, Version};
use crate::sys::{self, Vec};
use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A job keeps about this many changed files in memory at most.
const MANY_FILES: usize = 2048;
/// The committer looks for a file's editor so often, and so many times, before it leaves it.
const POLL_INTERVAL: u64 = SECOND / 50;
const POLLS: usize = 25;
/// A long resync or a stream is published at least after so many of the committer's rounds.
const MOST_ROUNDS_PASSED_OVER: u8 = 5;

impl FileRef<'_> {
    /// Takes up the intent that a crash has left.
    pub(super) fn resume_intent(&self, intent: Option<RowsInDoubt>) -> Result {
        self.files.store_intent(&mut self.files.nodes.lock(), self, || intent)
    }

    /// Comes before any change to the file.
    pub(super) fn record_intent(&self) -> Result {
        if self.has_intent() {
            return Ok(());
        }
        self.files.record_intent_in(&mut self.files.nodes.lock(), self)
    }

    /// Comes before each write. Any that is no part of a stream is published in the next round.
    pub(super) fn note_streaming(&self, is_part_of_stream: bool) {
        match is_part_of_stream {
            true => self.is_streaming.store(true, Relaxed),
            false => self.rounds_passed_over.store(MOST_ROUNDS_PASSED_OVER, Relaxed),
        }
    }

    /// Whether publishing it now would only break off a stream. A crash repeats the copies of a
    /// resync, and ext4 too can lose the last 30 seconds of a file that grows.
    fn can_skip_round(&self) -> bool {
        let is_resyncing =
            self.is_resyncing.swap(false, Relaxed) && !self.looks_changed.load(SeqCst);
        (self.is_streaming.swap(false, Relaxed) || is_resyncing)
            && self.rounds_passed_over.fetch_add(1, Relaxed) < MOST_ROUNDS_PASSED_OVER
    }

    /// Clears its write intent, and leaves the rest to deferred operations of `branches`.
    pub(super) fn clear_intent(
        &self,
        branches: BranchSet,
        loose: &mut dyn Iterator<Item = Range<u64>>,
    ) -> Result {
        let mut transaction = self.files.catalog.begin();
        transaction.delete(WriteIntents, self.id)?;
        for loose in [loose.next().unwrap_or_default()].into_iter().chain(loose) {
            transaction.defer(branches, &DeferredOp::Present { file: self.id, loose })?;
        }
        let mut cache = self.files.nodes.lock();
        // A rename or a change of owner has come since the file was looked at.
        if self.is_busy.load(SeqCst) {
            return Err(Error::Busy);
        }
        cache.released_in = transaction.apply()?;
        cache.intents.remove(&self.id);
        self.set_has_intent(false);
        Ok(())
    }
}

impl Files {
    pub(super) fn record_intent_in(&self, cache: &mut NodeCache, file: &File) -> Result {
        self.store_intent(cache, file, || file.first_intent())
    }

    fn store_intent(
        &self,
        cache: &mut NodeCache,
        file: &File,
        intent: impl FnOnce() -> Option<RowsInDoubt>,
    ) -> Result {
        self.catalog.check_writable()?;
        file.is_busy.store(true, SeqCst);
        if file.has_intent() {
            return Ok(());
        }
        let mut transaction = self.catalog.begin();
        transaction.put(WriteIntents, file.id, &intent())?;
        cache.intents.insert(file.id, ())?;
        file.raise_barrier(
            transaction.apply().inspect_err(|_| _ = cache.intents.remove(&file.id))?,
        );
        file.set_has_intent(true);
        Ok(())
    }

    /// Whether a file has a write intent.
    pub(crate) fn has_intent(&self, id: NodeId) -> bool {
        self.nodes.lock().intents.get(&id).is_some()
    }

    /// Notes that a file which may have no intent has been published.
    pub(super) fn note_published(&self, version: Version) {
        let released_in = &mut self.nodes.lock().released_in;
        *released_in = version.max(*released_in);
    }

    /// A regular file, if it is in memory.
    fn cached_file(&self, id: NodeId) -> Option<NodeRef<&Self>> {
        let mut cache = self.nodes.lock();
        let cached = cache.nodes.get_mut(&id).filter(|node| node.file.is_some())?;
        cached.users += 1;
        Some(NodeRef { files: self, node: LiveNode { id, file: cached.file.clone() } })
    }

    /// Calls `visit` with each file that has an intent now, and returns the first error.
    fn each_intent(&self, visit: &mut dyn FnMut(FileRef<'_>) -> Result) -> Result {
        let cache = self.nodes.lock();
        let mut ids = Vec::with_capacity(cache.intents.len())?;
        cache.intents.iter().try_for_each(|(&id, ())| ids.push(id))?;
        drop(cache);
        let mut outcome = Ok(());
        for id in ids {
            let Some(node) = self.cached_file(id) else { continue };
            outcome = outcome.and(node.file().and_then(&mut *visit));
        }
        outcome
    }

    /// Flushes and publishes all that has been changed so far. A file that loses its writes says so
    /// at its own sync.
    pub(crate) fn publish_all(&self) -> Result {
        self.publish_each(&mut |file| Some(file.edit()))
    }

    /// Publishes and cleans up for the committer, which no one file may hold up. Gives the files
    /// that it has had to skip. Those are *overdue*: whoever gets their editor next publishes them.
    pub(crate) fn publish_for_commit(&self, overdue: &mut Vec<NodeId>) -> Result {
        self.publish_each(&mut |file| {
            if file.can_skip_round() {
                file.is_busy.store(true, Relaxed);
                return None;
            }
            file.rounds_passed_over.store(0, Relaxed);
            let editor = file.try_edit();
            if editor.is_none() {
                file.is_overdue.store(true, SeqCst);
                // Without memory for this, it may have to wait for the next round.
                let _ = overdue.push(file.id);
            }
            editor
        })?;
        self.clean_up_each(false, |file| file.try_edit())
    }

    /// Waits a moment for others to publish those, and leaves the rest in `overdue`.
    pub(crate) fn watch_overdue(&self, overdue: &mut Vec<NodeId>) {
        self.poll(overdue, |file| file.is_overdue.load(SeqCst));
    }

    /// The same, but it publishes those whose editor no one else wants, and so may wait for a disk.
    pub(crate) fn publish_overdue(&self, overdue: &mut Vec<NodeId>) {
        self.poll(overdue, |file| {
            file.is_overdue.load(SeqCst)
                && file.try_edit().map(|mut editor| editor.publish_if_overdue()).is_none()
        });
    }

    fn poll(&self, files: &mut Vec<NodeId>, is_left: fn(FileRef<'_>) -> bool) {
        for _ in 0..POLLS {
            files.retain(|id| self.cached_file(*id).is_some_and(|it| it.file().is_ok_and(is_left)));
            if files.is_empty() {
                return;
            }
            sys::sleep(POLL_INTERVAL);
        }
    }

    fn publish_each(&self, edit: &mut dyn FnMut(FileRef<'_>) -> Option<Editor<'_>>) -> Result {
        let branches = &self.members.branches;
        let (began, mut files, mut unsynced) = (branches.tick(), 0, BranchSet::EMPTY);
        self.each_intent(&mut |file| {
            let own = file.try_edit().map_or(BranchSet::EMPTY, |editor| editor.unsynced_branches());
            (files, unsynced) = (files + usize::from(!own.is_empty()), unsynced | own);
            Ok(())
        })?;
        branches.flush_if_many(files, unsynced)?;
        self.each_intent(&mut |file| {
            let Some(mut editor) = edit(file) else { return Ok(()) };
            // The flush may have missed later changes, and each such file would cost its own syncs.
            if editor.has_unpublished_before(began) {
                editor.publish_quietly()?;
            }
            Ok(())
        })
    }

    /// Cleans up the files that have nothing dirty, and unless `all` have been left alone for a
    /// while.
    pub(crate) fn clean_up(&self, all: bool) -> Result {
        self.clean_up_each(all, |file| Some(file.edit()))
    }

    fn clean_up_each(&self, all: bool, edit: fn(FileRef<'_>) -> Option<Editor<'_>>) -> Result {
        self.each_intent(&mut |file| {
            let is_quiet = !file.is_busy.swap(false, Relaxed) || all;
            if !is_quiet
                || file.promised.load(Relaxed) > 0
                || !file.has_intent()
                || self.attributes(file.id).links == 0
            {
                return Ok(());
            }
            self.space.prepare_change()?;
            // First, so that no crash can leave the file clean and its move forgotten.
            file.reconsider()?;
            let Some(mut editor) = edit(file) else { return Ok(()) };
            // One that has been written again waits for the next group, and shares its syncs.
            match (!editor.has_unpublished_bytes()).then(|| editor.clean_up()) {
                None | Some(Err(Error::Busy)) => Ok(()),
                Some(outcome) => outcome,
            }
        })
    }

    /// Lets go of the changed files if there are many. The committer would keep them for two periods.
    pub(crate) fn shed_changed_files(&self) -> Result {
        if self.nodes.lock().intents.len() < MANY_FILES {
            return Ok(());
        }
        self.publish_all().and_then(|()| self.clean_up(true))
    }

    /// Takes up the intents that a crash has left, and removes the nodes that it left without a name.
    pub(crate) fn recover(&self) -> Result {
        self.catalog.scan(WriteIntents.all(), |id, intent| {
            self.recover_node(id, |node| node.file()?.edit().take_up_intent(intent))
        })?;
        // Letting go of an orphan removes it.
        self.catalog.scan(Orphans.all(), |id, ()| self.recover_node(id, |_| Ok(())))
    }

    fn recover_node(
        &self,
        id: NodeId,
        visit: impl FnOnce(NodeRef<&Self>) -> Result,
    ) -> Result<Next> {
        self.space.prepare_change()?;
        match NodeRef::load_if(self, id, |_| true).and_then(visit) {
            // One damaged record must not keep the other files from their owner.
            Ok(()) | Err(Error::NotFound | Error::Damaged | Error::Invalid) => Ok(Next::Continue),
            Err(error) => Err(error),
        }
    }
}
