// SPDX-License-Identifier: GPL-2.0

//! Keeps the module, other servers and the offline commands off a branch.

use super::errno::translate;
use super::object::open_at;
use raif_core::error::{Error, Result};
use rustix::fs::{self, FlockOperation, OFlags};
use rustix::io::Errno;
use std::collections::btree_map::{BTreeMap, Entry};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// A directory's device and inode numbers.
type Key = (u64, u64);

/// The directories that this process has locked, each with its number of users. Two openings of one
/// would exclude each other.
static LOCKED: Mutex<BTreeMap<Key, (OwnedFd, usize)>> = Mutex::new(BTreeMap::new());

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A share in this process's exclusive flock(2) on a directory.
pub(super) struct Claim(Key);

impl Claim {
    /// Gives `Busy` if another process or the module has the directory.
    pub(super) fn new(directory: impl AsFd) -> Result<Self> {
        let own = open_at(directory, b".", OFlags::DIRECTORY).map_err(translate)?;
        let key = fs::fstat(&own).map(|stat| (stat.st_dev, stat.st_ino)).map_err(translate)?;
        let mut locked = lock(&LOCKED);
        match locked.entry(key) {
            Entry::Occupied(known) => known.into_mut().1 += 1,
            Entry::Vacant(place) => match fs::flock(&own, FlockOperation::NonBlockingLockExclusive)
            {
                Ok(()) => _ = place.insert((own, 1)),
                Err(Errno::WOULDBLOCK) => return Err(Error::Busy),
                Err(errno) => return Err(translate(errno)),
            },
        }
        Ok(Self(key))
    }
}

/// For a server that has closed its volume. A request to a hung branch may never end, and must not
/// keep the next mount from the other branches.
pub fn unlock_all() {
    for (directory, _) in lock(&LOCKED).values() {
        let _ = fs::flock(directory, FlockOperation::Unlock);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut locked = lock(&LOCKED);
        let Entry::Occupied(mut known) = locked.entry(self.0) else { return };
        known.get_mut().1 -= 1;
        if known.get().1 == 0 {
            // Closing may unmount a file system that hangs, so it comes after the table is free.
            let (directory, _) = known.remove();
            let _ = fs::flock(&directory, FlockOperation::Unlock);
            drop(locked);
        }
    }
}
