// SPDX-License-Identifier: GPL-2.0

//! Reads the tree's pages from whichever name branch has them whole.

use super::splice::splice;
use super::{Store, Tree};
use crate::branch::{Errand, Patience};
use crate::error::{Checked, Error, Result};
use crate::format::key::Key;
use crate::format::page::{Page, Pointer, PAGE_SIZE};
use crate::format::paths::BranchFile;
use crate::level::BLOCK_SIZE;
use crate::lower::Open;
use crate::set::{BranchId, BranchSet};
use crate::sys::{crc32c, share, Arc, Buffer, Severity, Vec};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Store {
    /// Sets the name branch to read from while it is current.
    pub fn set_leader(&self, leader: BranchId) {
        self.leader.set(BranchSet::of(leader));
    }

    /// The leaf that covers `key`, and the lowest key of the next leaf.
    pub(super) fn leaf(&self, tree: Tree, key: Key) -> Result<Option<(Arc<Page>, Option<Key>)>> {
        let Some(top) = tree.top else { return Ok(None) };
        let (mut page, mut next_leaf) = (self.page(tree, top)?, None);
        while page.pointer().height > 0 {
            let index = page.covering(key)?;
            next_leaf = page.key_after(index)?.or(next_leaf);
            page = self.page(tree, page.child(index)?)?;
        }
        Ok(Some((page, next_leaf)))
    }

    /// A page of `tree`, from memory if it is there.
    pub(super) fn page(&self, tree: Tree, pointer: Pointer) -> Result<Arc<Page>> {
        if let Some(page) = self.cache.lock().get(pointer, self.budget()) {
            return Ok(page);
        }
        let page = self.read_page(tree, pointer)?;
        self.cache.lock().keep(page.clone(), self.budget());
        Ok(page)
    }

    /// Reads a page of `tree`, and repairs the copies that it had to pass over.
    pub(super) fn read_page(&self, tree: Tree, pointer: Pointer) -> Result<Arc<Page>> {
        let replicas = self.membership.current() & self.branches.readable();
        let leader = replicas & self.leader.get();
        let mut damaged = BranchSet::EMPTY;
        for id in leader.iter().chain((replicas - leader).iter()) {
            match self.read_copy(id, pointer) {
                Ok(page) => {
                    let page = share(page)?;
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
        let (mut copies, place) = (Vec::new(), pointer.offset());
        for id in self.branches.readable().iter() {
            let read = move |from: &Errand| {
                from.salvage(BranchFile::Tree, place..place + PAGE_SIZE as u64)
            };
            match self.branches.run(id, read) {
                Ok(copy) => copies.push(copy)?,
                Err(Error::NoMemory) => return Err(Error::NoMemory),
                Err(_) => {}
            }
        }
        let bytes = splice(&copies, 0..PAGE_SIZE, |bytes| crc32c(0, bytes) == pointer.checksum)?;
        let (bytes, mut buffer) =
            (bytes.ok_or(Error::Damaged)?, Buffer::new(PAGE_SIZE / BLOCK_SIZE)?);
        buffer.put(0, &bytes)?;
        Page::decode(buffer, pointer)
    }

    /// Reads one branch's copy of a page. Gives `Damaged` if the branch works but the copy is bad.
    pub(super) fn read_copy(&self, id: BranchId, pointer: Pointer) -> Result<Page> {
        let mut buffer = Buffer::new(PAGE_SIZE / BLOCK_SIZE)?;
        let mut job = self.branches.start(id, move |from| {
            let file = from.file(BranchFile::Tree, Open::Existing);
            match file.and_then(|file| file.read(pointer.offset(), &mut buffer, 0..PAGE_SIZE)) {
                Ok(PAGE_SIZE) => Page::decode(buffer, pointer),
                Err(error) if error == Error::NoMemory || !from.is_alive() => Err(error),
                _ => Err(Error::Damaged),
            }
        })?;
        let outcome = self.branches.finish(&mut job, Patience::Normal)?;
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

    /// Writes a page of the current tree over damaged copies, with checkpoints locked out.
    pub(super) fn rewrite(&self, page: &Arc<Page>, damaged: BranchSet) {
        let (page, address) = (page.clone(), page.pointer().address);
        let written = self.branches.write_each(damaged, move |_, to| {
            let file = to.file(BranchFile::Tree, Open::Create)?;
            file.write(page.pointer().offset(), page.bytes(), 0..PAGE_SIZE)
        });
        let sync = |written| {
            self.branches.sync_each(written, Patience::Normal, |_, to| to.sync(BranchFile::Tree))
        };
        let repaired = written.and_then(sync).unwrap_or_default();
        for id in damaged.iter() {
            let branch = self.branches.get(id);
            branch.counters.mismatches.fetch_add(1, Relaxed);
            if repaired.contains(id) {
                branch.counters.repairs.fetch_add(1, Relaxed);
                branch.log(
                    Severity::Warning,
                    format_args!("had catalog page {address} damaged; repaired"),
                );
            }
        }
    }
}
