// SPDX-License-Identifier: GPL-2.0

//! Tells whether a lower file system has given up. The VFS has no flag for that.

use crate::error::Result;
use crate::family::Probe;
use crate::lower::Errno;
use crate::sys::{mutex, Mutex};
use crate::vfs::lower::{File, Path};

pub(super) struct Pulse {
    probe: Option<Probe>,
    /// Some regular file. It is open only for reading, so that the file system can still be
    /// remounted read-only.
    sample: Mutex<Option<File>>,
}

impl Pulse {
    pub(super) fn new(probe: Option<Probe>) -> Result<Self> {
        Ok(Self { probe, sample: mutex!(Lower, None)? })
    }

    /// To be called with each regular file that is opened. The first is kept, which is the label.
    pub(super) fn offer(&self, file: &Path) -> Result {
        let is_usable = |sample: &File| !sample.path().is_unlinked();
        if self.probe.is_none() || self.sample.lock().as_ref().is_some_and(is_usable) {
            return Ok(());
        }
        let file = file.clone().open(false)?;
        let replaced = self.sample.lock().replace(file);
        drop(replaced);
        Ok(())
    }

    pub(super) fn check(&self) -> Result {
        let answer = match (&*self.sample.lock(), self.probe) {
            (Some(file), Some(Probe::EmptyWrite)) => file.write_nothing(),
            (Some(file), Some(Probe::EmptySplice)) => file.splice_nothing(),
            (Some(file), Some(Probe::Stat)) => file.path().identity().map(drop),
            (None, _) | (_, None) => Ok(()),
        };
        answer.or_else(|error| Errno::from(error).of_probe())
    }
}
