// SPDX-License-Identifier: GPL-2.0

//! Keeps the inodes of files that were closed before their writes were synced.
//!
//! A failed write is recorded in its inode, which forgets it when it is evicted. The super block
//! remembers too, but cannot tell RAIF's files from those of other programs.

use crate::error::Result;
use crate::sys::{mutex, Map, Mutex, Vec};
use crate::vfs::lower::{ErrorMark, Path};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The epoch of a file that has no unsynced write.
pub(super) const CLEAN: u64 = 0;

/// What a file that is closed hands on to its next opening.
pub(super) struct Closed {
    pub(super) path: Path,
    pub(super) errors: ErrorMark,
    /// The epoch of its last write.
    pub(super) written_in: u64,
}

/// A branch's closed files that may yet turn out to have lost a write.
pub(super) struct Unsynced {
    files: Mutex<Map<usize, Closed>>,
    /// Each barrier ends an epoch as it begins.
    epoch: AtomicU64,
    /// The last epoch whose writes have all ended, for better or worse.
    written_out: AtomicU64,
}

impl Unsynced {
    pub(super) fn new() -> Result<Self> {
        Ok(Self { files: mutex!(Map::new())?, epoch: 1.into(), written_out: CLEAN.into() })
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    fn is_in_doubt(&self, file: &Closed) -> bool {
        let is_pending = file.written_in > self.written_out.load(SeqCst);
        !file.path.is_unlinked() && (is_pending || file.path.check_writes(file.errors).is_err())
    }

    /// Keeps `file` if it is in doubt, and says whether it is.
    pub(super) fn keep(&self, file: Closed) -> Result<bool> {
        if !self.is_in_doubt(&file) {
            return Ok(false);
        }
        let (key, mut files) = (file.path.inode_key(), self.files.lock());
        match files.get_mut(&key) {
            Some(kept) => kept.written_in = kept.written_in.max(file.written_in),
            None => files.insert(key, file)?,
        }
        Ok(true)
    }

    pub(super) fn take(&self, file: &Path) -> Option<Closed> {
        self.files.lock().remove(&file.inode_key())
    }

    /// Runs `barrier`, which waits for every write that was made before it.
    pub(super) fn across(&self, barrier: impl FnOnce() -> Result) -> Result {
        let ended = self.epoch.fetch_add(1, SeqCst);
        barrier()?;
        self.written_out.fetch_max(ended, SeqCst);
        Ok(())
    }

    /// Lets go of the files that are safe or deleted. Without memory, some wait for the next call.
    pub(super) fn prune(&self) {
        let (mut keys, mut files) = (Vec::new(), self.files.lock());
        let mut settled = files.iter().filter(|(_, file)| !self.is_in_doubt(file));
        let _ = settled.try_for_each(|(&key, _)| keys.push(key));
        drop(settled);
        // Freeing a deleted file takes long, so it happens once the lock is released.
        let Ok(mut released) = Vec::with_capacity(keys.len()) else { return };
        let _ = keys.iter().try_for_each(|key| released.push(files.remove(key)));
        drop(files);
    }
}
