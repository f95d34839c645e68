// SPDX-License-Identifier: GPL-2.0

//! RAIF's files on one branch that is in service. Only requests use this, because every call may
//! block.

use super::custody::Custody;
use super::defects::may_be_defect;
use super::guarded::GuardedFile;
use super::lanes::Lanes;
use super::runway::Runways;
use crate::error::{Error, Result};
use crate::format::marks::{stamp, Mark};
use crate::format::paths::{self, BranchFile};
use crate::format::record::BodyId;
use crate::invariant::InBounds;
use crate::layout::BLOCK_BYTES;
use crate::level::BLOCK_SIZE;
use crate::lower::{Appearance, Lower, LowerFile, Open};
use crate::sys::{mutex, share, Arc, Buffer, Map, Mutex, Vec};
use crate::text::Text;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The most blocks in one buffer.
pub const MAX_BUFFER_BLOCKS: usize = 256;
/// Between this many files and twice as many stay open on a busy branch.
const OPEN_FILES: usize = 64;

const BALLAST_BYTES: u64 = 16 << 20;
/// A file system that cannot set space aside gets so many bytes of it written.
const WRITTEN_BALLAST_BYTES: u64 = (MAX_BUFFER_BLOCKS * BLOCK_SIZE) as u64;

type OpenFiles = Map<BranchFile, Arc<GuardedFile>>;

/// The way to a branch's files. Dropping it lets go of the lower file system.
pub struct Attachment {
    /// The files used lately, and those used before them.
    open: Mutex<(OpenFiles, OpenFiles)>,
    /// A shelf that is known to exist.
    sure_shelf: AtomicU64,
    /// Counts the shelves that have been taken into use.
    shelves_begun: AtomicU64,
    /// So many of those are known to exist durably.
    durable_shelves: AtomicU64,
    /// Held while a shelf is made and gets its first piece, or is removed.
    shelving: Mutex<()>,
    /// See [`Self::has_links`].
    links: Mutex<Option<bool>>,
    /// Held while the probe exists.
    pub(super) probing: Mutex<()>,
    runways: Runways,
    pub(super) lanes: Arc<Lanes>,
    pub(super) custody: Arc<Custody>,
    /// The branch's directory.
    pub lower: Arc<dyn Lower>,
}

impl Attachment {
    /// Wraps a branch's directory.
    pub fn new(lower: Arc<dyn Lower>) -> Result<Self> {
        Ok(Self {
            open: mutex!(FileList, (Map::new(), Map::new()))?,
            sure_shelf: AtomicU64::new(0),
            // An earlier attachment may have left one unsynced.
            shelves_begun: AtomicU64::new(1),
            durable_shelves: AtomicU64::new(0),
            shelving: mutex!(Shelves, ())?,
            links: mutex!(Defects, None)?,
            probing: mutex!(TestFile, ())?,
            runways: Runways::new()?,
            lanes: share(Lanes::new(lower.seeks())?)?,
            custody: share(Custody::new(lower.clone())?)?,
            lower,
        })
    }

    /// Opens one of RAIF's files, or finds it open. Writes to it go round bad places.
    pub fn file(&self, which: BranchFile, open: Open) -> Result<Arc<dyn LowerFile>> {
        self.guarded(which, open).map(|file| file as Arc<dyn LowerFile>)
    }

    fn guarded(&self, which: BranchFile, open: Open) -> Result<Arc<GuardedFile>> {
        let (known, is_recent) = {
            let (recent, earlier) = &mut *self.open.lock();
            recent
                .get(&which)
                .map_or_else(|| (earlier.remove(&which), false), |it| (Some(it.clone()), true))
        };
        // Asked without the lock, since on a host it is a system call.
        let known = match known.filter(|file| file.is_sound()) {
            Some(file) if is_recent => return Ok(file),
            known => known,
        };
        if is_recent {
            let unsound = self.open.lock().0.remove(&which);
            drop(unsound);
        }
        if known.is_none() && self.lower.is_short_of_handles() {
            self.age_open_files(1);
        }
        let anew = || {
            self.custody.recover(which);
            share(GuardedFile::open(which, &self.custody, || self.open_anew(which, open))?)
        };
        let file = known.map_or_else(anew, Ok)?;
        self.age_open_files(OPEN_FILES);
        self.open.lock().0.insert(which, file.clone())?;
        Ok(file)
    }

    /// Once `count` files have been used lately, closes those that were used before them.
    fn age_open_files(&self, count: usize) {
        let mut guard = self.open.lock();
        let (recent, earlier) = &mut *guard;
        let closed =
            (recent.len() >= count).then(|| core::mem::replace(earlier, core::mem::take(recent)));
        drop(guard);
        drop(closed);
    }

    /// The same, for a write of `bytes`, which are whole blocks.
    pub fn file_to_write(
        &self,
        which: BranchFile,
        open: Open,
        bytes: Range<u64>,
    ) -> Result<Arc<dyn LowerFile>> {
        let file = self.guarded(which, open).inspect_err(|&error| {
            if may_be_defect(error) {
                self.condemn(which);
            }
        })?;
        if matches!(which, BranchFile::Log(_) | BranchFile::Stage(_)) {
            self.runways.extend(&*self.lower, which, &*file.bare()?, bytes)?;
        }
        Ok(file)
    }

    /// Cuts a file that is longer than `length`. No write to it may be under way.
    pub(crate) fn cut(&self, which: BranchFile, length: u64) -> Result {
        let file = self.file(which, Open::Existing)?;
        if file.size()? > length {
            file.set_size(length)?;
            self.runways.shorten(which, length);
            // Some file systems free the space only then.
            file.sync()?;
        }
        Ok(())
    }

    fn open_anew(&self, which: BranchFile, open: Open) -> Result<Arc<dyn LowerFile>> {
        let path = which.path()?;
        let (BranchFile::Piece(body), Open::Create) = (which, open) else {
            return self.lower.open(path.as_bytes(), open);
        };
        let shelf = paths::shelf_of(body);
        if self.sure_shelf.load(SeqCst) == shelf {
            match self.lower.open(path.as_bytes(), open) {
                Err(Error::NotFound) => {}
                outcome => return outcome,
            }
        }
        match self.lower.open(path.as_bytes(), Open::Existing) {
            Err(Error::NotFound) => {}
            outcome => return outcome,
        }
        let _shelving = self.shelving.lock();
        self.ensure_directory(paths::shelf_path(shelf)?.as_bytes())?;
        // Syncing it now would hold up the writeback until the lower journal has all before it.
        self.shelves_begun.fetch_add(1, SeqCst);
        self.sure_shelf.store(shelf, SeqCst);
        self.lower.open(path.as_bytes(), open)
    }

    /// Makes the file at `path` the piece of `body`, by one more hard link. It syncs nothing.
    pub(crate) fn link_piece(&self, path: &[u8], body: BodyId) -> Result {
        let _shelving = self.shelving.lock();
        self.ensure_directory(paths::shelf_path(paths::shelf_of(body))?.as_bytes())?;
        self.lower.link(path, BranchFile::Piece(body).path()?.as_bytes())
    }

    /// Closes the branch's directory to all but its owner, since only the volume checks permissions.
    pub(crate) fn close_to_users(&self) {
        // Not every file system has modes.
        let closed = Appearance { mode: 0o700, owner: None, modified: None };
        let _ = self.lower.set_appearance(b"", &closed);
    }

    /// The mark by which `.raif` says that all of the view is marked.
    pub(crate) fn mark_of_private(&self) -> Result<Mark> {
        let inode = self.lower.status(paths::PRIVATE)?.inode;
        Ok(Mark { stamp: stamp(inode, self.lower.birth(paths::PRIVATE)?), value: 0 })
    }

    /// Gives it that mark. Not every file system has notes.
    pub(crate) fn note_view_is_marked(&self) {
        let _ =
            self.mark_of_private().and_then(|it| self.lower.set_note(paths::PRIVATE, &it.encode()));
    }

    /// Removes a shelf if it holds no piece.
    pub fn remove_shelf_if_empty(&self, shelf: u64) -> Result {
        let _shelving = self.shelving.lock();
        // The newest shelf is about to be needed again.
        if self.sure_shelf.load(SeqCst) == shelf {
            return Ok(());
        }
        match self.lower.remove_directory(paths::shelf_path(shelf)?.as_bytes()) {
            Err(Error::NotEmpty | Error::NotFound) => Ok(()),
            outcome => outcome,
        }
    }

    /// Makes one of RAIF's directories unless it exists.
    pub fn ensure_directory(&self, path: &[u8]) -> Result {
        match self.lower.make_directory(path, 0o700) {
            Err(Error::Exists) => Ok(()),
            outcome => outcome,
        }
    }

    /// Closes every file that no request is using.
    pub fn close_files(&self) {
        // A loss is noted, and the next sync meets any other failure again.
        let _ = self.custody.sync_each_file();
        let closed = core::mem::take(&mut *self.open.lock());
        drop(closed);
    }

    /// Removes one of RAIF's files unless it is gone.
    pub fn remove(&self, which: BranchFile) -> Result {
        self.custody.abandon(which);
        let closed = {
            let (recent, earlier) = &mut *self.open.lock();
            (recent.remove(&which), earlier.remove(&which))
        };
        drop(closed);
        self.remove_name(which.path()?.as_bytes())
    }

    fn remove_name(&self, path: &[u8]) -> Result {
        match self.lower.remove_file(path) {
            Err(Error::NotFound) => Ok(()),
            outcome => outcome,
        }
    }

    /// Makes one of RAIF's files durable.
    pub fn sync(&self, which: BranchFile) -> Result {
        self.file(which, Open::Existing)?.sync()
    }

    /// The same, for a caller that asks [`Self::has_lost_since`] afterwards.
    pub(crate) fn sync_remains(&self, which: BranchFile) -> Result {
        self.sync(which)
            .or_else(|error| if may_be_defect(error) { self.sync(which) } else { Err(error) })
    }

    /// Makes it durable that a piece exists.
    pub fn sync_shelf_of(&self, body: BodyId) -> Result {
        self.sync_shelf(paths::shelf_of(body))
    }

    /// The same for all the pieces on a shelf.
    pub(crate) fn sync_shelf(&self, shelf: u64) -> Result {
        let begun = self.shelves_begun.load(SeqCst);
        if self.durable_shelves.load(SeqCst) < begun {
            self.lower.sync_directory(paths::PIECES)?;
            self.durable_shelves.fetch_max(begun, SeqCst);
        }
        self.lower.sync_directory(paths::shelf_path(shelf)?.as_bytes())
    }

    /// Writes out the whole lower file system.
    pub fn sync_filesystem(&self) -> Result {
        self.custody.sync_filesystem()
    }

    /// Reserves up to `most` bytes of a file from `start` on. A tiny disk gives less, since it may
    /// hold several name branches and needs room for data too.
    pub(crate) fn preallocate(&self, which: BranchFile, start: u64, most: u64) -> Result {
        let bytes = (self.lower.space()?.total / 32).max(BLOCK_BYTES).min(most);
        self.file(which, Open::Existing)?.allocate(start..start.saturating_add(bytes))
    }

    /// Durably fills the start of a file with `bytes` of zeros, which are whole blocks.
    pub(crate) fn write_zeros(&self, which: BranchFile, bytes: u64) -> Result {
        let file = self.file(which, Open::Existing)?;
        let mut zeros = Buffer::new(MAX_BUFFER_BLOCKS.min((bytes / BLOCK_BYTES) as usize))?;
        zeros.fill(0);
        for start in (0..bytes).step_by(zeros.len()) {
            file.write(start, &zeros, 0..zeros.len().min((bytes - start) as usize))?;
        }
        file.sync()
    }

    /// Sets the ballast aside, if the branch has ample room for it.
    pub fn take_on_ballast(&self) -> Result {
        let space = self.lower.space()?;
        let bytes = BALLAST_BYTES.min(space.total / 64).next_multiple_of(BLOCK_BYTES);
        if space.free / 4 < bytes {
            return Ok(());
        }
        let (ballast, written) =
            (self.file(BranchFile::Ballast, Open::Create)?, bytes.min(WRITTEN_BALLAST_BYTES));
        match ballast.allocate(0..bytes) {
            Err(Error::Unsupported) if ballast.size()? < written => {
                self.write_zeros(BranchFile::Ballast, written)
            }
            outcome => outcome,
        }
    }

    /// Whether the branch has hard links, which the view is made of.
    pub fn has_links(&self) -> Result<bool> {
        if let Some(known) = self.known_to_have_links() {
            return Ok(known);
        }
        let _probing = self.probing.lock();
        let try_link = |probe: Result<Text>| {
            let (label, probe) = (BranchFile::Label.path()?, probe?);
            self.remove_name(probe.as_bytes())?;
            match self.lower.link(label.as_bytes(), probe.as_bytes()) {
                Err(Error::Unsupported) => Ok(false),
                outcome => outcome.and_then(|()| self.remove_name(probe.as_bytes())).map(|()| true),
            }
        };
        let has_links = match try_link(BranchFile::Probe.path()) {
            // A probe that was left behind may have a bad inode.
            Err(error) if may_be_defect(error) => try_link(BranchFile::Probe.path_of_renewal())?,
            outcome => outcome?,
        };
        *self.links.lock() = Some(has_links);
        Ok(has_links)
    }

    /// What [`Self::has_links`] found, if it has been called. Does no I/O.
    pub fn known_to_have_links(&self) -> Option<bool> {
        *self.links.lock()
    }

    /// The first `limit` bytes of a file, or all if it has fewer. Blocks that cannot be read come
    /// back as zeros unless `strict`, since another copy may have them.
    pub fn read_whole(&self, which: BranchFile, limit: u64, strict: bool) -> Result<Vec<u8>> {
        let copy = self.salvage(which, 0..limit)?;
        let is_usable = copy.is_complete() || !(strict || copy.bytes.is_empty());
        is_usable.then_some(copy.bytes).ok_or(Error::Io)
    }

    /// Writes `bytes` at `offset`, padded with zeros to whole blocks.
    pub fn write_padded(&self, which: BranchFile, offset: u64, bytes: &[u8]) -> Result {
        let end = offset + bytes.len().next_multiple_of(BLOCK_SIZE) as u64;
        let file = self.file_to_write(which, Open::Existing, offset..end)?;
        let mut buffer = Buffer::new(bytes.len().div_ceil(BLOCK_SIZE).min(MAX_BUFFER_BLOCKS))?;
        let mut offset = offset;
        for part in bytes.chunks(buffer.len()) {
            let padded = part.len().next_multiple_of(BLOCK_SIZE);
            buffer.put(0, part)?;
            buffer.span_mut(part.len()..padded)?.fill(0);
            file.write(offset, &buffer, 0..padded)?;
            offset += padded as u64;
        }
        Ok(())
    }

    /// The length of a file in blocks, rounded up.
    pub fn blocks_of(&self, which: BranchFile) -> Result<u64> {
        Ok(self.file(which, Open::Existing)?.size()?.div_ceil(BLOCK_BYTES))
    }

    /// Creates those of `files` that are missing, durably, with the directories that they need.
    pub fn create_files(&self, files: &[BranchFile]) -> Result {
        self.ensure_directory(paths::PRIVATE)?;
        self.ensure_directory(paths::PIECES)?;
        for &which in files {
            self.file(which, Open::Create)?.sync()?;
        }
        self.lower.sync_directory(paths::PRIVATE)?;
        self.lower.sync_directory(b"")
    }
}
