// SPDX-License-Identifier: GPL-2.0

//! Reads the tree's pages from whichever name branch has them whole.

use super::cache::Hit;
use super::descend::NOWHERE;
use super::splice::splice;
use super::{Store, Tree};
use crate::branch::{IoContext, Priority, Salvaged, Timeout};
use crate::error::{Error, Result};
use crate::format::event::EventKind;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::format::paths::BranchFile;
use crate::invariant::InBounds;
use crate::level::BLOCK_SIZE;
use crate::lower::Open;
use crate::set::{BranchId, BranchSet};
use crate::sys::{crc32c, share, Arc, Buffer, Vec};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Store {
    pub(super) fn cached(&self, pointer: Pointer) -> Option<Hit> {
        self.cache.lock().get(pointer, self.budget())
    }

    /// A page of `tree`, from memory if it is there.
    pub(super) fn page(&self, tree: Tree, pointer: Pointer) -> Result<Arc<Page>> {
        if let Some(hit) = self.cached(pointer) {
            return Ok(hit.page);
        }
        let page = self.read_page(tree, pointer)?;
        self.cache.lock().keep(page.clone(), self.budget());
        Ok(page)
    }

    /// Reads a page of `tree`, and repairs the copies that it had to pass over. Gives
    /// `Damaged` if no branch can supply it.
    pub(super) fn read_page(&self, tree: Tree, pointer: Pointer) -> Result<Arc<Page>> {
        if pointer == NOWHERE || self.has_failed_lately(pointer) {
            return Err(Error::Damaged);
        }
        let (began, page) =
            (self.branches.tick(), self.as_reader(|| self.read_any_copy(tree, pointer)));
        match page {
            Ok(_) => self.note_read(pointer, began, false),
            Err(Error::Damaged) if self.is_current(tree) => self.note_read(pointer, began, true),
            Err(_) => {}
        }
        page
    }

    fn read_any_copy(&self, tree: Tree, pointer: Pointer) -> Result<Arc<Page>> {
        let (mut untried, mut damaged) = (self.replicas(), BranchSet::EMPTY);
        let mut late = BranchSet::EMPTY;
        while let Some(id) = self.best_source(untried).or_else(|| self.best_source(late)) {
            let deadline = self.deadline_for(id).filter(|_| !late.contains(id));
            (untried, late) = (untried - BranchSet::of(id), late - BranchSet::of(id));
            match self.read_copy(id, pointer, deadline) {
                Err(Error::Busy) if deadline.is_some() => late.insert(id),
                Ok(page) => {
                    self.repair(tree, &page, damaged);
                    return Ok(page);
                }
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(Error::Damaged) => damaged.insert(id),
                Err(_) => {}
            }
        }
        if damaged.is_empty() {
            return Err(Error::Io);
        }
        let page = share(self.splice_page(pointer)?)?;
        self.repair(tree, &page, damaged);
        Ok(page)
    }

    /// Puts a page together from the blocks that any branch has of it. The pointer's checksum
    /// vouches for the outcome, so a catalog that is out of date can help too.
    fn splice_page(&self, pointer: Pointer) -> Result<Page> {
        let mut copies = self.copies_of(self.branches.readable(), pointer)?;
        // A page that is not full ends in zeros, which no branch needs to supply.
        let mut zeros = Salvaged::default();
        zeros.bytes.resize(PAGE_SIZE, 0)?;
        copies.push(zeros)?;
        let bytes = splice(&copies, 0..PAGE_SIZE, |bytes| crc32c(0, bytes) == pointer.checksum)?;
        let (bytes, mut buffer) =
            (bytes.ok_or(Error::Damaged)?, Buffer::new(PAGE_SIZE / BLOCK_SIZE)?);
        buffer.put(0, &bytes)?;
        Page::decode(buffer, pointer)
    }

    /// What each of `branches` can read at the address of a page.
    pub(super) fn copies_of(&self, branches: BranchSet, pointer: Pointer) -> Result<Vec<Salvaged>> {
        let (mut copies, start) = (Vec::new(), pointer.offset());
        let read =
            move |from: &IoContext| from.salvage(BranchFile::Tree, start..start + PAGE_SIZE as u64);
        for id in (branches & self.branches.readable()).iter() {
            match self.branches.run(id, read) {
                Ok(copy) => copies.push(copy)?,
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(_) => {}
            }
        }
        Ok(copies)
    }

    /// Reads one branch's copy of a page. Gives `Damaged` if the branch works but the copy is bad,
    /// and `Busy` if it has no answer by `deadline`.
    pub(super) fn read_copy(
        &self,
        id: BranchId,
        pointer: Pointer,
        deadline: Option<u64>,
    ) -> Result<Arc<Page>> {
        let mut buffer = Buffer::new(PAGE_SIZE / BLOCK_SIZE)?;
        let mut job = self.branches.start_with(Priority::Prompt, id, move |from| {
            let file = from.file(BranchFile::Tree, Open::Existing);
            match file.and_then(|file| file.read(pointer.offset(), &mut buffer, 0..PAGE_SIZE)) {
                // The worker's memory is charged to no program, and the cache may keep it for long.
                Ok(PAGE_SIZE) => Page::decode(buffer, pointer).and_then(share),
                Err(error) if error == Error::NoMemory || !from.is_alive() => Err(error),
                _ => Err(Error::Damaged),
            }
        })?;
        if deadline.is_some_and(|deadline| !job.has_answer_by(deadline)) {
            return Err(Error::Busy);
        }
        let outcome = self.branches.finish(&mut job, Timeout::Normal)?;
        match outcome {
            Ok(_) | Err(Error::Damaged) => {}
            Err(error) => self.branches.blame(&job, error),
        }
        outcome
    }

    fn repair(&self, tree: Tree, page: &Arc<Page>, damaged: BranchSet) {
        if damaged.is_empty() || !self.writable.load(SeqCst) {
            return;
        }
        // Only a checkpoint reuses an address. If one is under way, the next reader will repair.
        let Some(checkpoints) = self.checkpoints.try_lock() else { return };
        if checkpoints.root.generation == tree.generation {
            self.rewrite(page, damaged);
        }
    }

    /// Writes a page of the current tree over damaged copies, with checkpoints locked out. Gives
    /// the branches that have taken it.
    pub(super) fn rewrite(&self, page: &Arc<Page>, damaged: BranchSet) -> BranchSet {
        let (page, address) = (page.clone(), page.pointer().address);
        let written = self.branches.write_each(damaged, move |_, to| {
            let file = to.file(BranchFile::Tree, Open::Create)?;
            file.write(page.pointer().offset(), page.bytes(), 0..PAGE_SIZE)
        });
        let sync = |written| {
            self.branches.sync_each(written, Timeout::Normal, |_, to| to.sync(BranchFile::Tree))
        };
        let repaired = written.and_then(sync).unwrap_or_default();
        for id in damaged.iter() {
            let branch = self.branches.get(id);
            branch.counters.mismatches.fetch_add(1, Relaxed);
            if repaired.contains(id) {
                branch.counters.repairs.fetch_add(1, Relaxed);
                self.branches.report_on(
                    id,
                    EventKind::Rot,
                    b"",
                    format_args!("had catalog page {address} damaged; repaired"),
                );
            }
        }
        repaired
    }
}
