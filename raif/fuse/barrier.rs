// SPDX-License-Identifier: GPL-2.0

//! Whether, and how, sync(2) reaches the server.
//!
//! From Linux 6.18 on, the kernel tells the server of a `fuseblk` mount. Before that it only writes
//! the dirty blocks of the mount's device, and waits for them. So there the device lies on a
//! [tripwire](crate::attach::tripwire), and each change leaves one of its blocks dirty.

use crate::errno::Result;
use parking_lot::Mutex;
use raif_core::level::BLOCK_SIZE;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Default)]
pub(crate) struct Barrier {
    works: AtomicBool,
    /// Nobody can use the mount yet, so there is nothing to sync.
    is_on_trial: AtomicBool,
    /// The device, if it lies on a tripwire.
    device: Mutex<Option<File>>,
    /// Its block is dirty, or on its way to the tripwire.
    is_armed: AtomicBool,
}

impl Barrier {
    pub(crate) fn works(&self) -> bool {
        self.works.load(SeqCst)
    }

    /// The kernel has promised to tell of each sync.
    pub(crate) fn trust(&self) {
        self.works.store(true, SeqCst);
    }

    pub(crate) fn has_tripwire(&self) -> bool {
        self.device.lock().is_some()
    }

    /// Finds out whether it works, by a `syncfs` of the new mount.
    pub(crate) fn try_out(&self, device: Option<File>, syncfs: impl FnOnce() -> io::Result<()>) {
        *self.device.lock() = device;
        self.is_on_trial.store(true, SeqCst);
        self.arm();
        // A failure leaves it not working, which status tells.
        let _ = syncfs();
        self.is_on_trial.store(false, SeqCst);
    }

    /// Comes after each change, and before the reply to it.
    pub(crate) fn arm(&self) {
        let Some(device) = &*self.device.lock() else { return };
        // In this order, since the block may be written at once.
        if !self.is_armed.swap(true, SeqCst) && device.write_all_at(&[0; BLOCK_SIZE], 0).is_err() {
            self.is_armed.store(false, SeqCst);
        }
    }

    /// A sync has arrived, either way.
    pub(crate) fn pass(&self, sync: impl FnOnce() -> Result) -> Result {
        self.is_armed.store(false, SeqCst);
        match self.is_on_trial.load(SeqCst) {
            true => Ok(()).inspect(|()| self.trust()),
            false => sync(),
        }
    }

    /// Leaves the device clean, so that it needs no server any more.
    pub(crate) fn end(&self) {
        let device = self.device.lock().take();
        // The volume is about to be closed, which syncs it.
        let _ = device.map(|device| device.sync_data());
    }
}
