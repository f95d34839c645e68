// SPDX-License-Identifier: GPL-2.0

//! What all inodes of a mount share, and the calls on the whole file system.

use crate::asking::{open_raiftab, Asking, Verdict};
use crate::barrier::Barrier;
use crate::cache::Flusher;
use crate::control::{Description, Exchanges};
use crate::errno::{require, Result, EIO};
use crate::inode::Inode;
use crate::options::{Habits, Options};
use crate::table::Table;
use fuser::{INodeNo, Notifier};
use parking_lot::{Mutex, RwLock};
use raif_core::error::Error;
use raif_core::frontend::Mount;
use raif_core::sys::Lane;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

pub(crate) struct Server {
    pub(crate) inodes: Table,
    pub(crate) flusher: Flusher,
    pub(crate) exchanges: Exchanges,
    /// For the requests that come while the threads that read them are all waiting.
    pub(crate) workers: Lane,
    pub(crate) notifier: OnceLock<Notifier>,
    pub(crate) barrier: Arc<Barrier>,
    fallback: Option<String>,
    habits: RwLock<Habits>,
    handles: AtomicU64,
    remounting: Mutex<()>,
    pub(crate) mount: Mount,
}

fn drop_pages(notifier: &Notifier, number: u64, bytes: Range<u64>) {
    // A length of 0 reaches to the end.
    let length = if bytes.end > i64::MAX as u64 { 0 } else { bytes.end - bytes.start };
    let _ = notifier.inval_inode(INodeNo(number), bytes.start as i64, length as i64);
}

impl Server {
    pub(crate) fn new(
        mount: Mount,
        options: &Options,
        fallback: Option<String>,
        dirty_bytes: usize,
    ) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            inodes: Table::default(),
            flusher: Flusher::new(dirty_bytes)?,
            exchanges: Exchanges::default(),
            workers: Lane::new(usize::MAX)?,
            notifier: OnceLock::new(),
            barrier: Arc::default(),
            fallback,
            habits: RwLock::new(options.habits()),
            handles: 0.into(),
            remounting: Mutex::new(()),
            mount,
        }))
    }

    pub(crate) fn habits(&self) -> Habits {
        *self.habits.read()
    }

    /// A number for an open file.
    pub(crate) fn new_handle(&self) -> u64 {
        self.handles.fetch_add(1, Relaxed) + 1
    }

    pub(crate) fn last_handle(&self) -> u64 {
        self.handles.load(Relaxed)
    }

    /// For a change that the kernel does not expect of the call that has made it.
    pub(crate) fn invalidate_attributes(&self, inode: &Inode) {
        // It fails only if the kernel has nothing cached.
        let _ = self.notifier.get().map(|it| it.inval_inode(INodeNo(inode.number()), -1, 0));
    }

    /// Has the kernel write back and drop its pages of `bytes`. None may be waiting for the caller.
    pub(crate) fn take_back_pages(&self, inode: &Inode, bytes: Range<u64>) {
        self.notifier.get().inspect(|notifier| drop_pages(notifier, inode.number(), bytes));
    }

    /// The same on a worker, for a call that the pages are waiting for.
    pub(crate) fn invalidate_data(&self, inode: &Inode, bytes: Range<u64>) {
        self.invalidate_attributes(inode);
        if let (Some(notifier), number) = (self.notifier.get().cloned(), inode.number()) {
            let _ = self.workers.spawn(move || drop_pages(&notifier, number, bytes));
        }
    }

    /// Makes all durable that the server has been given.
    pub(crate) fn write_out(&self) -> Result {
        self.inodes.wait_for_deleted();
        self.flusher.write_all();
        Ok(self.mount.sync()?)
    }

    /// The same, and fails once if writes have been lost.
    pub(crate) fn sync(&self) -> Result {
        let synced = self.write_out();
        synced.and(require(!self.mount.volume().take_lost_writes(), EIO))
    }

    pub(crate) fn describe(&self) -> Description {
        Description {
            options: self.mount.options().to_string().trim_start_matches(',').into(),
            sync_is_barrier: self.barrier.works(),
            fallback: self.fallback.clone(),
            owner: rustix::process::geteuid().as_raw(),
        }
    }

    /// The kernel lets no more writes through, if the mount is to be read-only.
    pub(crate) fn remount(&self, options: &[u8]) -> Verdict {
        let (options, _turn) = (Options::parse(options), self.remounting.lock());
        let asking = Asking::new(self.mount.volume().raiftab_path(), options.is_read_only());
        let outcome = options.settings(&asking).ok_or(Error::Invalid).and_then(|settings| {
            self.inodes.wait_for_deleted();
            self.flusher.write_all();
            self.mount.remount(&asking, &settings)?;
            *self.habits.write() = options.habits();
            self.mount.reread_raiftab(&asking, open_raiftab);
            Ok(())
        });
        asking.verdict(&outcome)
    }

    /// Comes before the volume is bound to another directory.
    pub(crate) fn join(&self, raiftab: &[u8], options: &[u8]) -> Verdict {
        let options = Options::parse(options);
        let asking = Asking::new(raiftab, options.is_read_only());
        let outcome = options.settings(&asking).ok_or(Error::Invalid).and_then(|settings| {
            settings.note_raiftab(&asking.read_raiftab()?);
            self.mount.join(&asking, &settings);
            Ok(())
        });
        asking.verdict(&outcome)
    }
}
