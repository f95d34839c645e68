// SPDX-License-Identifier: GPL-2.0

//! An open file on a branch.
//!
//! The kernel tells each opening of a file once of a lost write. If one thread's sync took that news
//! from the opening that another thread's check asks, the check would vouch for the lost write. So
//! syncs go through a second opening, the *twin*, which also does the direct I/O.

use super::access::Access;
use super::calls::{cached, take_lost_write};
use super::descriptors::{self, Counted};
use super::errno::{number, translate};
use super::lock::lock;
use super::object::reopen;
use raif_core::error::{Error, Result};
use raif_core::family::Medium;
use raif_core::lower::{self, LowerFile, RawFile, Transfer};
use raif_core::sys::Buffer;
use rustix::fs::{self, Advice, FallocateFlags, OFlags, SeekFrom};
use rustix::io::{pread, pwrite, retry_on_intr, Errno};
use std::num::NonZero;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Once, OnceLock};

const WHOLE_FILE: Range<u64> = 0..i64::MAX as u64;

struct Twin {
    file: Counted,
    is_direct: bool,
}

pub(super) struct Piece {
    file: Counted,
    twin: OnceLock<Twin>,
    writable: bool,
    /// The first loss. Held while `file` is asked for one.
    loss: Mutex<Option<Error>>,
    /// Held across a sync, so that none succeeds before an earlier one's failure is noted.
    syncing: Mutex<()>,
    /// The sync of the whole file system that will cover its last buffered write, or 0.
    awaited_sync: AtomicU64,
    readahead_off: Once,
    access: Arc<Access>,
}

impl Piece {
    pub(super) fn new(file: OwnedFd, writable: bool, access: Arc<Access>) -> Result<Self> {
        let piece = Self {
            file: file.into(),
            twin: OnceLock::new(),
            writable,
            loss: Mutex::new(None),
            syncing: Mutex::new(()),
            awaited_sync: 0.into(),
            readahead_off: Once::new(),
            access,
        };
        // A stacked file system may tell only a sync of a loss, and only of those since the opening.
        if writable && !piece.access.family.has_barrier() && piece.twin().is_err_and(is_shortage) {
            return Err(Error::NoMemory);
        }
        Ok(piece)
    }

    /// Most small files never need it.
    fn twin(&self) -> rustix::io::Result<&Twin> {
        if let Some(twin) = self.twin.get() {
            return Ok(twin);
        }
        let access = if self.writable { OFlags::RDWR } else { OFlags::RDONLY };
        let open = |is_direct| {
            let file = reopen(&self.file, if is_direct { access | OFlags::DIRECT } else { access });
            file.map(|file| Twin { file: file.into(), is_direct })
        };
        let twin = match open(self.medium() == Medium::Local) {
            Err(Errno::INVAL) => open(false),
            twin => twin,
        }?;
        Ok(self.twin.get_or_init(|| twin))
    }

    fn way(&self, transfer: Transfer) -> rustix::io::Result<BorrowedFd<'_>> {
        let twin = match transfer {
            // A write to NFS can take the news of an earlier one's loss.
            Transfer::Buffered => {
                let twin = self.twin.get().filter(|_| self.medium() == Medium::Remote);
                return Ok(twin.map_or(&self.file, |twin| &twin.file).as_fd());
            }
            Transfer::Direct if self.twin.get().is_none() && descriptors::are_short() => None,
            Transfer::Direct => self.twin().ok().filter(|twin| twin.is_direct),
        };
        twin.map(|twin| twin.file.as_fd()).ok_or(Errno::INVAL)
    }

    fn change<E: Into<Error>>(&self, change: impl FnOnce() -> Result<(), E>) -> Result {
        self.access.shutdown.require_running()?;
        // An open file goes on taking writes when its file system is forced read-only.
        if !self.writable || self.access.pulse.is_read_only() {
            return Err(Error::ReadOnly);
        }
        change().map_err(Into::into)
    }

    fn fallocate(&self, mode: FallocateFlags, range: Range<u64>) -> Result {
        let (mode, length) =
            (mode | FallocateFlags::KEEP_SIZE, range.end.saturating_sub(range.start));
        self.change(|| match length {
            0 => Ok(()),
            _ => retry_on_intr(|| fs::fallocate(&self.file, mode, range.start, length))
                .map_err(number),
        })
    }

    /// A guess for a kernel that does not say what it has cached.
    fn may_be_dirty(&self) -> bool {
        !self.access.pulse.has_synced(self.awaited_sync.load(Relaxed))
    }
}

fn is_shortage(errno: Errno) -> bool {
    translate(errno) == Error::NoMemory
}

/// Even a lack of memory may have cost a write, so it must not pass for one worth another try.
fn as_loss(errno: Errno) -> Error {
    Some(translate(errno)).filter(|&loss| loss != Error::NoMemory).unwrap_or(Error::Io)
}

impl RawFile for Piece {
    fn medium(&self) -> Medium {
        self.access.family.medium()
    }

    fn read_some(
        &self,
        offset: u64,
        buffer: &mut Buffer,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize, lower::Errno> {
        let (file, into) = (self.way(transfer).map_err(number)?, &mut buffer[range]);
        if transfer == Transfer::Buffered {
            // What is read ahead would stay cached, in folios that one bad sector fails as a whole.
            self.readahead_off.call_once(|| _ = fs::fadvise(file, 0, None, Advice::Random));
        }
        retry_on_intr(|| pread(file, &mut *into, offset)).map_err(number)
    }

    fn write_some(
        &self,
        offset: u64,
        buffer: &Buffer,
        range: Range<usize>,
        transfer: Transfer,
    ) -> Result<usize, lower::Errno> {
        let (file, bytes) = (self.way(transfer).map_err(number)?, &buffer[range]);
        let written = retry_on_intr(|| pwrite(file, bytes, offset));
        if transfer == Transfer::Buffered {
            self.awaited_sync.store(self.access.pulse.next_sync(), Relaxed);
        }
        written.map_err(number)
    }

    /// A failure is left for the read to meet, and must not pass for the end of the file.
    fn cached_size(&self) -> u64 {
        fs::seek(&self.file, SeekFrom::End(0)).unwrap_or(u64::MAX)
    }

    fn has_unwritten(&self, bytes: Range<u64>) -> bool {
        match cached(&self.file, &bytes) {
            Ok(cached) => cached.dirty + cached.under_writeback > 0,
            Err(_) => self.may_be_dirty(),
        }
    }

    /// The advice would start to write dirty pages, file by file, so it waits until there are none.
    fn evict_clean(&self, bytes: Range<u64>) {
        let is_due = match cached(&self.file, &bytes) {
            // A file of overlayfs has no pages of its own.
            Ok(_) if !self.access.family.has_barrier() => !self.may_be_dirty(),
            Ok(cached) => cached.pages > 0 && cached.dirty == 0,
            Err(_) => !self.may_be_dirty(),
        };
        if let Some(length) = NonZero::new(bytes.end - bytes.start).filter(|_| is_due) {
            let _ = fs::fadvise(&self.file, bytes.start, Some(length), Advice::DontNeed);
        }
    }
}

impl LowerFile for Piece {
    fn read(&self, offset: u64, buffer: &mut Buffer, range: Range<usize>) -> Result<usize> {
        self.access.shutdown.require_running()?;
        self.read_all(offset, buffer, range)
    }

    fn write(&self, offset: u64, buffer: &Buffer, range: Range<usize>) -> Result {
        self.change(|| self.write_all(offset, buffer, range))
    }

    fn size(&self) -> Result<u64> {
        self.access.shutdown.require_running()?;
        fs::seek(&self.file, SeekFrom::End(0)).map_err(translate)
    }

    fn set_size(&self, size: u64) -> Result {
        self.change(|| retry_on_intr(|| fs::ftruncate(&self.file, size)).map_err(number))
    }

    fn allocate(&self, range: Range<u64>) -> Result {
        self.fallocate(FallocateFlags::empty(), range)
    }

    fn punch(&self, range: Range<u64>) -> Result {
        self.fallocate(FallocateFlags::PUNCH_HOLE, range)
    }

    fn sync(&self) -> Result {
        self.access.shutdown.require_running()?;
        let twin = self.twin();
        if twin.is_err_and(is_shortage) {
            return Err(Error::NoMemory);
        }
        let syncing = lock(&self.syncing);
        let awaited = self.awaited_sync.swap(0, Relaxed);
        let sync = |file| retry_on_intr(|| fs::fdatasync(file)).err().map(as_loss);
        match twin {
            Ok(twin) => {
                let failure = sync(&twin.file);
                let mut loss = lock(&self.loss);
                *loss = loss.or(failure);
            }
            // There is no /proc, or the file system has given up. Checks have to wait, then.
            Err(_) => {
                let mut loss = lock(&self.loss);
                *loss = loss.or(sync(&self.file));
            }
        }
        drop(syncing);
        // A file system that has turned read-only syncs nothing, and says that all is well.
        let synced = self.check().and_then(|()| self.access.pulse.check());
        synced.inspect_err(|_| _ = self.awaited_sync.fetch_max(awaited, Relaxed))?;
        self.drop_copies(WHOLE_FILE);
        Ok(())
    }

    fn check(&self) -> Result {
        let mut loss = lock(&self.loss);
        if loss.is_none() && self.medium() != Medium::Memory {
            *loss = take_lost_write(&self.file).err().map(as_loss);
        }
        loss.map_or(Ok(()), Err)
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.drop_copies(WHOLE_FILE);
    }
}
