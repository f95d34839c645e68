// SPDX-License-Identifier: GPL-2.0

//! Commits: one write and one sync of the log on every name branch.

use super::{Layers, Store, Version};
use crate::branch::{IoContext, Timeout};
use crate::error::{Error, Result};
use crate::format::log::{CommitWriter, RootRecord, MAX_FILE_BYTES};
use crate::format::paths::{BranchFile, Half};
use crate::invariant::invariant;
use crate::level::BLOCK_SIZE;
use crate::sys::{share, Arc, Vec};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

/// A checkpoint is due before small commits take this many bytes. A roomy branch sets so much aside
/// per log.
pub(super) const LOG_BYTES: u64 = 2 << 20;

/// With a log this long the committer must be held up, so whoever commits writes the checkpoint.
const OVERDUE_BYTES: u64 = 8 * LOG_BYTES;

/// A commit that has been cut from the changes but is not known to be durable.
struct Sealed {
    bytes: Arc<Vec<u8>>,
    version: Version,
    file: Half,
    offset: u64,
}

/// The newest commit that a mount has found.
pub(super) struct LastCommit {
    pub(super) generation: u64,
    pub(super) offset: u64,
    pub(super) bytes: Vec<u8>,
}

/// Where the next commit goes.
pub(super) struct Log {
    /// The checkpoint that it follows, which may still be under way.
    pub(super) generation: u64,
    pub(super) sequence: u64,
    offset: u64,
    /// How much of that small commits have taken.
    small_bytes: u64,
    /// After a failure it is written again, byte for byte, since a branch may have it already.
    sealed: Option<Sealed>,
}

impl Log {
    pub(super) fn after(root: &RootRecord) -> Self {
        let RootRecord { generation, sequence, .. } = *root;
        Self { generation, sequence, offset: 0, small_bytes: 0, sealed: None }
    }

    /// Goes on in the log of `generation`, after `last`, which is to be written once more.
    pub(super) fn continuing(
        generation: u64,
        sequence: u64,
        last: Option<LastCommit>,
    ) -> Result<Self> {
        let (mut offset, mut sealed) = (0, None);
        if let Some(LastCommit { generation: its, offset: start, bytes }) = last {
            if its == generation {
                offset = start + bytes.len().next_multiple_of(BLOCK_SIZE) as u64;
            }
            let (bytes, version) = (share(bytes)?, Version::default());
            sealed = Some(Sealed { bytes, version, file: Half::of(its), offset: start });
        }
        Ok(Self { generation, sequence, offset, small_bytes: offset, sealed })
    }

    /// Where its commits end.
    pub(super) fn end(&self) -> u64 {
        self.offset
    }

    /// Goes on in the other file.
    pub(super) fn turn(&mut self) {
        self.generation += 1;
        (self.offset, self.small_bytes) = (0, 0);
    }
}

impl Store {
    /// Makes every change so far durable.
    pub fn commit(&self) -> Result {
        self.commit_up_to(self.latest())
    }

    /// Makes the changes up to `version` durable. Callers that wait together share one commit.
    pub fn commit_up_to(&self, version: Version) -> Result {
        if self.is_durable(version) {
            return Ok(());
        }
        let mut log = self.log.lock();
        if log.offset >= OVERDUE_BYTES {
            drop(log);
            let shortened = self.checkpoint();
            log = self.log.lock();
            if log.offset > MAX_FILE_BYTES / 2 {
                return shortened.and(Err(Error::NoSpace));
            }
        }
        self.write_sealed(&mut log)?;
        if !self.is_durable(version) {
            self.seal(&mut log, &mut self.layers.lock())?;
            self.write_sealed(&mut log)?;
        }
        Ok(())
    }

    /// Cuts a commit from the changes so far.
    pub(super) fn seal(&self, log: &mut Log, layers: &mut Layers) -> Result {
        if !self.writable.load(SeqCst) {
            return Err(Error::ReadOnly);
        }
        invariant!(log.sealed.is_none());
        let version = layers.open;
        let commit = CommitWriter::new(log.generation, log.sequence);
        let encoded = layers.active.log(commit, self.seed)?;
        layers.open = Version(version.0 + 1);
        let Some(bytes) = encoded else {
            layers.footprint.note_commit(Half::of(log.generation), log.offset);
            self.durable.store(version.0, SeqCst);
            return Ok(());
        };
        let (file, offset) = (Half::of(log.generation), log.offset);
        log.sequence += 1;
        log.offset += bytes.len().next_multiple_of(BLOCK_SIZE) as u64;
        log.sealed = Some(Sealed { bytes, version, file, offset });
        layers.footprint.note_commit(file, log.offset);
        // Only small commits gain by the log's zeros. A stream would lose more by the checkpoints.
        log.small_bytes += Some(log.offset - offset).filter(|&it| it < LOG_BYTES / 8).unwrap_or(0);
        let is_long = log.small_bytes >= LOG_BYTES * 3 / 4 || log.offset >= OVERDUE_BYTES / 2;
        self.log_is_long.store(is_long, Relaxed);
        Ok(())
    }

    pub(super) fn write_sealed(&self, log: &mut Log) -> Result {
        let Some(sealed) = &log.sealed else { return Ok(()) };
        let (bytes, file, offset) =
            (sealed.bytes.clone(), BranchFile::Log(sealed.file), sealed.offset);
        let is_after_root = sealed.file == Half::of(self.layers.lock().tree.generation);
        let idle = is_after_root.then_some(BranchFile::Log(sealed.file.other()));
        let append = move |_, to: &IoContext| {
            match to.write_padded(file, offset, &bytes) {
                // Nothing can be deleted until this is written.
                Err(Error::NoSpace) => {
                    to.remove(BranchFile::Ballast)?;
                    idle.map_or(Ok(()), |idle| to.cut(idle, 0))?;
                    to.write_padded(file, offset, &bytes)?;
                }
                outcome => outcome?,
            }
            to.sync(file)
        };
        let written =
            self.branches.sync_each(self.membership.current(), Timeout::Normal, append)?;
        self.membership.keep_current(written)?;
        self.durable.store(sealed.version.0, SeqCst);
        log.sealed = None;
        Ok(())
    }
}
