// SPDX-License-Identifier: GPL-2.0

//! Tells whether a lower file system has given up, and whether a sync of all of it has worked.

use super::calls::{device_size, take_lost_write};
use super::errno::{number, translate};
use super::lock::lock;
use super::object::{open_at, reopen};
use raif_core::error::{Error, Result};
use raif_core::family::{Family, Medium};
use rustix::fs::{self, FileType, OFlags, StatVfsMountFlags};
use rustix::io::Errno;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

/// A sync fails after all if the lost writes of files spoil so many attempts in a row.
const SYNC_ATTEMPTS: usize = 8;

/// The block device below a file system, which only root can open.
struct Device {
    file: OwnedFd,
    /// The kernel reports a lost write only once.
    has_failed: Mutex<bool>,
}

impl Device {
    fn open(device: u64) -> Option<Self> {
        let file =
            open_at(fs::CWD, format!("/dev/{}", name_of(device)?).as_bytes(), OFlags::RDONLY);
        let is_it = |stat: fs::Stat| {
            FileType::from_raw_mode(stat.st_mode) == FileType::BlockDevice && stat.st_rdev == device
        };
        let file = file.ok().filter(|file| fs::fstat(file).is_ok_and(is_it))?;
        // What failed before the branch was found does not count.
        let _ = take_lost_write(&file);
        Some(Self { file, has_failed: Mutex::new(false) })
    }

    /// Fails if the disk is gone, or has refused some of the file system's own blocks.
    fn check(&self) -> Result {
        let mut has_failed = lock(&self.has_failed);
        *has_failed |= take_lost_write(&self.file).is_err_and(|errno| errno != Errno::NOSYS)
            || device_size(&self.file) == Ok(0);
        (!*has_failed).then_some(()).ok_or(Error::Io)
    }
}

/// The kernel's name for a block device.
fn name_of(device: u64) -> Option<String> {
    let link = format!("/sys/dev/block/{}:{}", fs::major(device), fs::minor(device));
    Some(std::fs::read_link(link).ok()?.file_name()?.to_str()?.to_owned())
}

fn has_ext4_journal(device: u64) -> bool {
    let read = |name| std::fs::read_to_string(format!("/sys/fs/ext4/{name}/journal_task")).ok();
    let task = name_of(device).and_then(read);
    task.is_some_and(|task| task.trim().parse::<u32>().is_ok())
}

pub(super) struct Pulse {
    family: Family,
    writable: bool,
    /// The branch's directory.
    root: OwnedFd,
    /// Held across a sync, since only one of two at once would hear of a failure.
    syncing: Mutex<()>,
    /// Some regular file. It is open only for reading, so that the file system can still be
    /// remounted read-only.
    sample: Mutex<Option<Arc<OwnedFd>>>,
    device: Option<Device>,
    /// A failed write of the file system's own blocks fails [`Self::check`] from then on.
    shows_own_losses: bool,
    syncs_begun: AtomicU64,
    syncs_done: AtomicU64,
}

impl Pulse {
    pub(super) fn new(root: impl AsFd, family: Family, writable: bool) -> rustix::io::Result<Self> {
        let number = fs::fstat(&root)?.st_dev;
        let device = Device::open(number);
        let has_journal = matches!(family, Family::Xfs | Family::Btrfs)
            || (family == Family::Ext4 && has_ext4_journal(number));
        Ok(Self {
            family,
            writable,
            root: open_at(&root, b".", OFlags::DIRECTORY)?,
            syncing: Mutex::new(()),
            sample: Mutex::new(None),
            // A server keeps its own blocks itself. The tables of NTFS are files.
            shows_own_losses: has_journal
                || family == Family::Served
                || (device.is_some() && family.has_barrier()),
            device,
            syncs_begun: 0.into(),
            syncs_done: 0.into(),
        })
    }

    fn sample(&self) -> Option<Arc<OwnedFd>> {
        lock(&self.sample).clone()
    }

    /// To be called with each regular file that is opened. The first is kept, which is the label.
    pub(super) fn offer(&self, file: impl AsFd) -> rustix::io::Result<()> {
        let is_linked = |it: Arc<OwnedFd>| !fs::fstat(it).is_ok_and(|stat| stat.st_nlink == 0);
        if self.family.probe().is_none() || self.sample().is_some_and(is_linked) {
            return Ok(());
        }
        let file = match reopen(&file, OFlags::RDONLY) {
            // There is no /proc.
            Err(Errno::NOENT) => rustix::io::fcntl_dupfd_cloexec(&file, 0),
            file => file,
        }?;
        let replaced = lock(&self.sample).replace(Arc::new(file));
        drop(replaced);
        Ok(())
    }

    /// Whether a local file system, or its mount, is read-only. Asking a server would be I/O.
    pub(super) fn is_read_only(&self) -> bool {
        let is_set = |usage: fs::StatVfs| usage.f_flag.contains(StatVfsMountFlags::RDONLY);
        self.family.medium() != Medium::Remote && fs::fstatvfs(&self.root).is_ok_and(is_set)
    }

    /// See [`raif_core::lower::Lower::check_running`]. One that has shut down opens no file, and one
    /// that has aborted or is read-only opens none for writing.
    pub(super) fn check(&self) -> Result {
        self.device.as_ref().map_or(Ok(()), Device::check)?;
        let sample = self.sample();
        let open = |flags| sample.as_ref().map(|file| reopen(file, flags).map(drop));
        let for_writing = if self.writable { open(OFlags::RDWR) } else { None };
        if for_writing == Some(Ok(())) {
            return Ok(());
        }
        let probe = |answer: rustix::io::Result<()>| answer.or_else(|it| number(it).of_probe());
        if self.family == Family::Xfs {
            probe(fs::fstat(&self.root).map(drop))?;
        }
        [open(OFlags::RDONLY), for_writing].into_iter().flatten().try_for_each(probe)?;
        (!(self.writable && self.is_read_only())).then_some(()).ok_or(Error::ReadOnly)
    }

    /// Writes out the whole file system, and empties its disk's cache.
    pub(super) fn sync(&self) -> Result {
        let _syncing = lock(&self.syncing);
        let number = self.syncs_begun.fetch_add(1, SeqCst) + 1;
        let synced = self.write_out().and_then(|()| self.flush());
        // One that has given up may say that all is well, or only that it is read-only.
        self.check().and(synced.map_err(translate))?;
        self.syncs_done.store(number, SeqCst);
        Ok(())
    }

    /// syncfs(2) fails once for each opening after any file has lost a write, even another program's.
    /// So a failure that a second opening of the same age does not repeat is that of the sync itself.
    fn write_out(&self) -> rustix::io::Result<()> {
        if !self.shows_own_losses {
            return fs::syncfs(&self.root);
        }
        let (open, mut synced) = (|| open_at(&self.root, b".", OFlags::DIRECTORY), Ok(()));
        for _ in 0..SYNC_ATTEMPTS {
            let (first, second) = (open()?, open()?);
            synced = fs::syncfs(first);
            if synced.is_ok() || fs::syncfs(second).is_ok() {
                break;
            }
        }
        synced
    }

    /// Empties the disk's cache, which syncfs(2) does not always do last, or at all.
    fn flush(&self) -> rustix::io::Result<()> {
        match (self.family, self.sample()) {
            _ if !self.writable => Ok(()),
            (Family::Ext4, _) => {
                // ext4 learns of a failed commit only as it starts a change, even one that is void.
                match fs::fremovexattr(&self.root, "user.raif.none") {
                    Err(errno @ (Errno::ROFS | Errno::IO)) => Err(errno),
                    _ => fs::fsync(&self.root),
                }
            }
            (Family::Xfs | Family::Exfat, Some(sample)) => {
                // A loss of the sample's own is for its writer to hear of.
                let _ = take_lost_write(&sample);
                fs::fdatasync(sample)
            }
            (Family::Xfs | Family::Exfat, None) => fs::fsync(&self.root),
            _ => Ok(()),
        }
    }

    /// The number of the next sync of the whole file system.
    pub(super) fn next_sync(&self) -> u64 {
        self.syncs_begun.load(SeqCst) + 1
    }

    /// Whether the sync with that number, or a later one, has worked.
    pub(super) fn has_synced(&self, number: u64) -> bool {
        self.syncs_done.load(SeqCst) >= number
    }
}
