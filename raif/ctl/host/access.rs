// SPDX-License-Identifier: GPL-2.0

//! What a branch shares with its open files, and with the directories that are held in it.

use super::calls::is_real_time;
use super::errno::translate;
use super::lock::Claim;
use super::object::open_at;
use super::pulse::Pulse;
use raif_core::error::{Error, Result};
use raif_core::family::Family;
use raif_core::format::paths::PRIVATE;
use raif_core::lower::Shutdown;
use rustix::fs::{self, OFlags, SeekFrom};
use rustix::io::Errno;
use rustix::process::{getrlimit, Resource};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

pub(super) struct Access {
    pub(super) root: OwnedFd,
    pub(super) magic: u32,
    pub(super) family: Family,
    pub(super) has_barrier: bool,
    pub(super) writable: bool,
    pub(super) pulse: Pulse,
    pub(super) holds_private: AtomicBool,
    /// What was first found as `.raif`, since it `holds_private`.
    private: OnceLock<OwnedFd>,
    longest_file: OnceLock<u64>,
    /// The lock and the private mount, where it has them. They go after all that is open.
    _held: (Option<Claim>, Option<OwnedFd>),
    /// It goes last, so that the server can tell by its count that the branch is free.
    pub(super) shutdown: Arc<Shutdown>,
}

impl Access {
    pub(super) fn new(
        root: OwnedFd,
        held: (Option<Claim>, Option<OwnedFd>),
        writable: bool,
        shutdown: Arc<Shutdown>,
    ) -> Result<Self> {
        let magic = fs::fstatfs(&root).map_err(translate)?.f_type as u32;
        let family = Family::of(magic);
        // A barrier empties the cache of the main device alone.
        let has_barrier = family.has_barrier()
            && !(family == Family::Xfs && is_real_time(&root).map_err(translate)?);
        Ok(Self {
            pulse: Pulse::new(&root, family, writable).map_err(translate)?,
            root,
            magic,
            family,
            has_barrier,
            writable,
            shutdown,
            holds_private: false.into(),
            private: OnceLock::new(),
            longest_file: OnceLock::new(),
            _held: held,
        })
    }

    pub(super) fn private(&self) -> rustix::io::Result<&OwnedFd> {
        if let Some(known) = self.private.get() {
            return Ok(known);
        }
        let found = open_at(&self.root, PRIVATE, OFlags::PATH)?;
        // The branch's barrier would not cover a file system that is mounted there.
        if fs::fstat(&found)?.st_dev != fs::fstat(&self.root)?.st_dev {
            return Err(Errno::XDEV);
        }
        Ok(self.private.get_or_init(|| found))
    }

    pub(super) fn require_writable(&self) -> Result {
        self.shutdown.require_running()?;
        self.writable.then_some(()).ok_or(Error::ReadOnly)
    }

    /// To be called with each regular file that is opened.
    pub(super) fn learn_from(&self, file: impl AsFd) -> Result {
        self.longest_file.get_or_init(|| longest_like(&file));
        self.pulse.offer(file).map_err(translate)
    }

    /// It is not known before a file has been opened, as the label is at once.
    pub(super) fn longest_file(&self) -> u64 {
        self.longest_file.get().copied().unwrap_or(u64::MAX)
    }
}

/// No call tells how long a file can get, but lseek(2) refuses to go further.
fn longest_like(file: impl AsFd) -> u64 {
    let (mut fits, mut too_long) = (0u64, 1u64 << 63);
    while too_long - fits > 1 {
        let guess = fits + (too_long - fits) / 2;
        match fs::seek(&file, SeekFrom::Start(guess)) {
            Ok(_) => fits = guess,
            Err(Errno::INVAL) => too_long = guess,
            Err(_) => return u64::MAX,
        }
    }
    fits.min(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX))
}
