// SPDX-License-Identifier: GPL-2.0

//! Tells a bad place on a branch from a failure of the whole.

use super::custody::ends_in_bad_block;
use super::defects::may_be_defect;
use super::{Attachment, Tick};
use crate::error::{Error, Result};
use crate::format::paths::BranchFile;
use crate::layout::BLOCK_BYTES;
use crate::lower::Open;
use core::sync::atomic::Ordering::Relaxed;

impl Attachment {
    /// Whether the file system is running and the label can be read.
    pub fn is_alive(&self) -> bool {
        self.custody.is_alive()
    }

    /// Turns a failure into `None`, unless it is that of the whole branch.
    pub fn forgive<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::NoMemory) => Err(Error::NoMemory),
            Err(Error::ReadOnly) => Err(self.read_only_or_dead()),
            Err(error) if !self.is_alive() => Err(error),
            outcome => Ok(outcome.ok()),
        }
    }

    /// Sorts the outcome of a change. The inner error is that of one place, on a branch that takes
    /// other writes. Any other failure is the outer one.
    pub(crate) fn confine<T>(&self, outcome: Result<T>) -> Result<Result<T>> {
        let read_only_or_dead =
            |error| if error == Error::ReadOnly { self.read_only_or_dead() } else { error };
        self.sort(outcome).map_err(read_only_or_dead)
    }

    /// A file system also turns read-only when its disk dies, and then it must be let go of.
    fn read_only_or_dead(&self) -> Error {
        if self.is_alive() {
            Error::ReadOnly
        } else {
            Error::Io
        }
    }

    fn sort<T>(&self, outcome: Result<T>) -> Result<Result<T>> {
        let error = match outcome {
            Err(error) if may_be_defect(error) => error,
            outcome => return outcome.map(Ok),
        };
        self.lower.check_running()?;
        if self.custody.defects.keeps_failing() || !self.is_alive() {
            return Err(error);
        }
        match self.probe() {
            Ok(()) | Err(Error::NoSpace) => Ok(Err(error)),
            Err(error) => Err(error),
        }
    }

    /// Whether a write reaches the disk. A full one has to take writes before deleting can free
    /// any of it, so it gives up its ballast.
    pub fn try_writing(&self) -> Result {
        match self.probe() {
            Err(Error::NoSpace) => {
                self.remove(BranchFile::Ballast)?;
                // With no room for the probe, its own files can still be rewritten and cut.
                self.probe().or_else(|error| match error {
                    Error::NoSpace => self.remove(BranchFile::Probe),
                    _ => Err(error),
                })
            }
            outcome => outcome,
        }
    }

    fn probe(&self) -> Result {
        let _probing = self.probing.lock();
        let write = |which| {
            self.file(which, Open::Create)?;
            self.write_padded(which, 0, b"probe")?;
            self.sync(which)
        };
        let remove = || self.remove(BranchFile::Probe);
        match remove().and_then(|()| write(BranchFile::Probe)).and_then(|()| remove()) {
            // The probe may be what has a bad inode. Nothing reads the ballast.
            Err(error) if may_be_defect(error) => write(BranchFile::Ballast).or(Err(error)),
            outcome => outcome,
        }
    }

    /// Whether writes to a file may have been lost since `since`.
    pub(crate) fn has_lost_since(&self, which: BranchFile, since: Tick) -> bool {
        self.custody.defects.has_lost_since(which, since)
    }

    /// Notes that a file cannot be written at all, as with a bad inode.
    pub(crate) fn condemn(&self, which: BranchFile) {
        self.custody.defects.condemn(which);
    }

    /// Whether that has been noted.
    pub(crate) fn is_condemned(&self, which: BranchFile) -> bool {
        self.custody.defects.is_condemned(which)
    }

    /// Cuts off a file's last, partial block if it cannot be read, so that the file can change its
    /// length again. Says whether it did. The block then reads as zeros, so it needs a checksum.
    pub(crate) fn drop_bad_tail(&self, which: BranchFile) -> bool {
        let cut = || {
            let file = self.file(which, Open::Existing)?;
            ends_in_bad_block(&*file, u64::MAX).then_some(()).ok_or(Error::Invalid)?;
            file.set_size(file.size()? / BLOCK_BYTES * BLOCK_BYTES)
        };
        cut().is_ok()
    }

    /// When a write that goes round a bad place last had an answer, by the monotonic clock.
    pub(crate) fn last_answer(&self) -> u64 {
        self.custody.defects.last_answer.load(Relaxed)
    }

    /// The blocks that have turned out to stay bad since the last call.
    pub(super) fn take_newly_stuck(&self) -> u64 {
        self.custody.defects.newly_stuck.swap(0, Relaxed)
    }
}
