// SPDX-License-Identifier: GPL-2.0

//! Tells whether a lower file system has given up. The VFS has no flag for that.

use crate::error::{Error, Result};
use crate::family::Family;
use crate::sys::{mutex, Mutex};
use crate::vfs::errno::{EIO, EROFS};
use crate::vfs::lower::{File, Path};

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    /// It met an error, and takes no writes until it is mounted anew.
    Aborted,
    ShutDown,
}

pub(super) struct Pulse {
    family: Family,
    /// Some regular file. It is open only for reading, so that the file system can still be
    /// remounted read-only.
    sample: Mutex<Option<File>>,
}

impl Pulse {
    pub(super) fn new(family: Family) -> Result<Self> {
        Ok(Self { family, sample: mutex!(Lower, None)? })
    }

    fn state_of(&self, file: &File) -> State {
        let answer = match self.family {
            Family::Ext4 | Family::Btrfs => file.write_nothing(),
            Family::Exfat | Family::Ntfs => file.splice_nothing(),
            Family::Xfs => file.path().identity().map(drop),
            Family::Memory | Family::Served | Family::Other => Ok(()),
        };
        match answer {
            Err(EIO) => State::ShutDown,
            Err(EROFS) => State::Aborted,
            _ => State::Running,
        }
    }

    /// To be called with each regular file that is opened. The first is kept, which is the label.
    pub(super) fn offer(&self, file: &Path) -> Result {
        let has_no_test = matches!(self.family, Family::Memory | Family::Served | Family::Other);
        if has_no_test || self.sample.lock().as_ref().is_some_and(|s| !s.path().is_unlinked()) {
            return Ok(());
        }
        let file = file.clone().open(false)?;
        let replaced = self.sample.lock().replace(file);
        drop(replaced);
        Ok(())
    }

    pub(super) fn check(&self) -> Result {
        match self.sample.lock().as_ref().map(|file| self.state_of(file)) {
            None | Some(State::Running) => Ok(()),
            Some(State::Aborted) => Err(Error::ReadOnly),
            Some(State::ShutDown) => Err(Error::Io),
        }
    }
}
