// SPDX-License-Identifier: GPL-2.0

//! A branch's directory, reached through the VFS with the mounter's credentials.

use super::agent::Agent;
use super::piece::Piece;
use super::pulse::Pulse;
use crate::error::{Error, Result};
use crate::family::{guesses_links, has_owners, Family, Medium};
use crate::format::paths::PRIVATE;
use crate::lower::{
    names_in, split_last, Appearance, Errno, Figures, Finder, Identity, Lower, LowerFile, Open,
    Site, Space, Status,
};
use crate::sys::{self, mutex, share, Arc, Mutex, Severity, Vec};
use crate::text::Escaped;
use crate::vfs::errno::{EAGAIN, EBUSY, EEXIST, ENOENT};
use crate::vfs::inode;
use crate::vfs::lower::{self, NewAttributes, Path, PrivateMount};
use crate::vfs::mount::MAX_STACK_DEPTH;
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering};

/// The root and credentials of whoever mounted the volume, which workers do not have.
pub(super) struct Mounter {
    root: Path,
    pub(super) agent: Arc<Agent>,
    /// The volume's stack depth: the least that its branches need, or the final one.
    depth: AtomicU32,
    /// The depth that the volume may still rise to.
    depth_limit: AtomicU32,
}

impl Mounter {
    pub(super) fn current() -> Result<Self> {
        Ok(Self {
            root: Path::current_root()?,
            agent: share(Agent::of_caller()?)?,
            depth: AtomicU32::new(1),
            depth_limit: AtomicU32::new(MAX_STACK_DEPTH),
        })
    }

    /// Fixes the volume's stack depth, so that a branch that turns up later must fit below it.
    pub(super) fn fix_depth(&self) -> u32 {
        self.depth_limit.store(self.depth.load(Ordering::SeqCst), Ordering::SeqCst);
        // A `find` that saw the old limit has raised the depth by now.
        self.depth.load(Ordering::SeqCst)
    }

    fn fits_below(&self, directory: &Path) -> bool {
        let needed = directory.stack_depth() + 1;
        let allowed = || needed <= self.depth_limit.load(Ordering::SeqCst);
        allowed() && {
            self.depth.fetch_max(needed, Ordering::SeqCst);
            allowed()
        }
    }
}

impl Finder for Mounter {
    fn find(&self, path: &[u8], writable: bool) -> Result<Arc<dyn Lower>> {
        self.agent.act(|| {
            let directory = self.root.find_directory(path)?;
            if !self.fits_below(&directory) {
                let path = Escaped(path);
                sys::log(Severity::Error, format_args!("{path}: stacked too deep to be a branch"));
                return Err(Error::Unsupported);
            }
            Ok(share(Branch::new(&directory, &self.agent, writable)?)? as Arc<dyn Lower>)
        })
    }

    fn find_witness(&self, path: &[u8]) -> Result<Arc<dyn Lower>> {
        self.agent.act(|| {
            let directory = self.root.find_directory(path)?;
            // A stacked file system may rest on this very volume.
            if directory.stack_depth() > 0 {
                return Err(Error::Unsupported);
            }
            Ok(share(Branch::new(&directory, &self.agent, true)?)? as Arc<dyn Lower>)
        })
    }
}

impl From<lower::Identity> for Identity {
    fn from(identity: lower::Identity) -> Self {
        let inode = identity.inode ^ identity.subvolume.rotate_left(40);
        Self { filesystem: identity.device.into(), inode }
    }
}

/// What a branch shares with its open files.
pub(super) struct Access {
    /// What was first found as `.raif`, since it `holds_private`.
    private: Mutex<Option<Path>>,
    holds_private: AtomicBool,
    pub(super) mount: PrivateMount,
    pub(super) medium: Medium,
    pub(super) agent: Arc<Agent>,
    pulse: Pulse,
    writable: bool,
}

impl Access {
    fn private(&self) -> Result<Path> {
        let known = self.private.lock().clone();
        if let Some(known) = known {
            return Ok(known);
        }
        let mut found = self.mount.root().clone();
        found.descend(PRIVATE)?;
        let first = self.private.lock().get_or_insert_with(|| found.clone()).clone();
        Ok(first)
    }

    pub(super) fn check_running(&self) -> Result {
        // First, since btrfs turns read-only just after it has aborted.
        let is_read_only = self.writable && self.mount.is_read_only();
        self.mount.check_device()?;
        self.pulse.check()?;
        (!is_read_only).then_some(()).ok_or(Error::ReadOnly)
    }
}

impl Drop for Access {
    fn drop(&mut self) {
        self.agent.leave(self.mount.root());
    }
}

struct Branch {
    /// The directory at which paths start, unless that is the branch's own.
    held: Option<Path>,
    /// Keeps raifctl's offline commands and the module apart. Only the branch's own directory has it.
    _lock: Option<lower::File>,
    access: Arc<Access>,
    site: Site,
    family: Family,
    has_barrier: bool,
}

impl Branch {
    fn new(directory: &Path, agent: &Arc<Agent>, writable: bool) -> Result<Self> {
        let mut ancestors = Vec::new();
        directory.visit_ancestors(|above| Ok(ancestors.push(above.identity()?.into())?))?;
        let mount = PrivateMount::new(directory, writable)?;
        let lock = mount.root().clone().open(false)?;
        lock.lock_shared().map_err(|error| if error == EAGAIN { EBUSY } else { error })?;
        let family = Family::of(mount.magic());
        let medium = family.medium();
        // A barrier empties the cache of the main device alone.
        let has_barrier =
            family.has_barrier() && !(family == Family::Xfs && mount.root().is_real_time()?);
        let site = Site {
            identity: directory.identity()?.into(),
            ancestors,
            remote: medium == Medium::Remote,
            volatile: medium == Medium::Memory,
        };
        let access = share(Access {
            private: mutex!(Lower, None)?,
            holds_private: AtomicBool::new(false),
            mount,
            medium,
            agent: agent.clone(),
            pulse: Pulse::new(family.probe())?,
            writable,
        })?;
        agent.enter(access.mount.root())?;
        Ok(Self { held: None, _lock: Some(lock), access, site, family, has_barrier })
    }

    fn walk(&self, path: &[u8]) -> Result<Path> {
        let held = self.held.as_ref().filter(|_| !path.starts_with(b"/"));
        let is_private = held.is_none()
            && self.access.holds_private.load(Ordering::SeqCst)
            && names_in(path).next() == Some(PRIVATE);
        let mut found = match is_private {
            true => self.access.private()?,
            false => held.unwrap_or(self.access.mount.root()).clone(),
        };
        for name in names_in(path).skip(is_private.into()) {
            found.descend(name)?;
        }
        Ok(found)
    }

    /// The directory that `path` lies in, and its last name.
    fn walk_to_parent<'a>(&self, path: &'a [u8]) -> Result<(Path, &'a [u8])> {
        match split_last(path) {
            (_, b"") => Err(Error::Invalid),
            // The slash stays, since a path that begins with one starts at the top.
            (_, name) => Ok((self.walk(path.strip_suffix(name).unwrap_or_default())?, name)),
        }
    }

    fn at<R>(&self, path: &[u8], operation: impl FnOnce(Path) -> Result<R>) -> Result<R> {
        self.access.agent.act(|| operation(self.walk(path)?))
    }

    fn in_parent<R>(
        &self,
        path: &[u8],
        operation: impl FnOnce(Path, &[u8]) -> Result<R>,
    ) -> Result<R> {
        self.access.agent.act(|| {
            let (directory, name) = self.walk_to_parent(path)?;
            operation(directory, name)
        })
    }

    /// Gives the file and whether it takes writes, or `None` if `name` is not a regular file.
    fn open_in(
        &self,
        mut found: Path,
        name: &[u8],
        open: Open,
    ) -> kernel::error::Result<Option<(lower::File, bool)>> {
        match found.descend(name) {
            Err(ENOENT) if open == Open::Create => match found.create(name, 0o600) {
                Ok(()) | Err(EEXIST) => found.descend(name),
                failure => failure,
            },
            result => result,
        }?;
        if found.kind() != inode::Kind::File {
            return Ok(None);
        }
        let writable = self.access.writable;
        Ok(Some(match found.clone().open(writable) {
            Err(error) if writable && Errno::from(error).forbids_only_writing() => {
                (found.open(false)?, false)
            }
            result => (result?, writable),
        }))
    }

    fn open_directory(directory: Path) -> Result<lower::File> {
        match directory.kind() {
            inode::Kind::Directory => Ok(directory.open(false)?),
            _ => Err(Error::NotDirectory),
        }
    }
}

/// Only files and directories can have a user's attributes.
fn note_of(object: &Path) -> &'static core::ffi::CStr {
    match object.kind() {
        inode::Kind::File | inode::Kind::Directory => c"user.raif",
        _ => c"trusted.raif",
    }
}

impl Lower for Branch {
    fn site(&self) -> &Site {
        &self.site
    }

    fn space(&self) -> Result<Space> {
        self.figures().map(|figures| figures.space)
    }

    fn figures(&self) -> Result<Figures> {
        let (usage, longest_file) =
            self.at(b"", |root| Ok((root.usage()?, root.longest_file())))?;
        let files = self.family.file_limit([usage.files, usage.free_files]);
        let bytes = [usage.total, usage.free, usage.available];
        let mut figures = Figures::of_statfs(bytes, files);
        figures.space.longest_file = longest_file;
        Ok(figures)
    }

    fn open(&self, path: &[u8], open: Open) -> Result<Arc<dyn LowerFile>> {
        self.in_parent(path, |directory, name| {
            let (file, writable) = match self.open_in(directory.clone(), name, open) {
                Err(error) if Errno::from(error).is_stale() => self.open_in(directory, name, open),
                result => result,
            }?
            .ok_or(Error::Damaged)?;
            self.access.pulse.offer(file.path())?;
            Ok(share(Piece::new(file, writable, self.access.clone()))? as Arc<dyn LowerFile>)
        })
    }

    fn enter(&self, path: &[u8]) -> Result<Arc<dyn Lower>> {
        let held = self.at(path, Ok)?;
        if held.kind() != inode::Kind::Directory {
            return Err(Error::NotDirectory);
        }
        let (access, site) = (self.access.clone(), Site { ancestors: Vec::new(), ..self.site });
        Ok(share(Self { held: Some(held), _lock: None, access, site, ..*self })? as Arc<dyn Lower>)
    }

    fn status(&self, path: &[u8]) -> Result<Status> {
        let status = self.at(path, |found| match found.status()? {
            status if status.links == 1 && guesses_links(self.access.mount.magic()) => {
                Ok(found.fresh_status()?)
            }
            status => Ok(status),
        })?;
        Ok(Status::of_stat(status.mode, status.inode, status.links, status.size))
    }

    fn list(&self, path: &[u8], visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
        self.at(path, |directory| {
            let mut outcome = Ok(());
            Self::open_directory(directory)?.list(&mut |name| {
                outcome = visit(name);
                outcome.is_ok()
            })?;
            outcome
        })
    }

    fn make_directory(&self, path: &[u8], mode: u16) -> Result {
        self.in_parent(path, |mut directory, name| {
            directory.make_directory(name, mode)?;
            // A worker's umask may have taken these bits. Not every file system can give them back.
            if mode & 0o022 != 0 && directory.descend(name).is_ok() {
                let _ = directory
                    .set_attributes(&NewAttributes { mode: Some(mode), ..Default::default() });
            }
            Ok(())
        })
    }

    fn remove_directory(&self, path: &[u8]) -> Result {
        self.in_parent(path, |directory, name| {
            directory.remove_directory(name).map_err(|error| Errno::from(error).of_rmdir())
        })
    }

    fn remove_file(&self, path: &[u8]) -> Result {
        self.in_parent(path, |directory, name| Ok(directory.remove_file(name)?))
    }

    fn link(&self, from: &[u8], to: &[u8]) -> Result {
        self.in_parent(to, |directory, name| {
            directory.link(name, &self.walk(from)?).map_err(|error| Errno::from(error).of_link())
        })
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> Result {
        self.in_parent(from, |directory, name| {
            let (to, to_name) = self.walk_to_parent(to)?;
            Ok(directory.rename(name, &to, to_name)?)
        })
    }

    fn rename_over(&self, from: &[u8], to: &[u8]) -> Result {
        self.in_parent(from, |directory, name| {
            let (to, to_name) = self.walk_to_parent(to)?;
            Ok(directory.rename_over(name, &to, to_name)?)
        })
    }

    fn symlink(&self, path: &[u8], target: &[u8]) -> Result {
        self.in_parent(path, |directory, name| {
            directory.symlink(name, target).map_err(|error| Errno::from(error).of_link())
        })
    }

    fn read_link(&self, path: &[u8]) -> Result<Vec<u8>> {
        self.at(path, |link| Vec::from_slice(&link.read_link()?))
    }

    fn set_appearance(&self, path: &[u8], appearance: &Appearance) -> Result {
        let Appearance { mode, owner, modified } = *appearance;
        let new = NewAttributes { mode: Some(mode), owner, modified: modified.map(Into::into) };
        self.at(path, |found| Ok(found.set_attributes(&new)?))
    }

    fn set_note(&self, path: &[u8], note: &[u8]) -> Result {
        self.at(path, |found| Ok(found.set_xattr(note_of(&found), note)?))
    }

    fn is_own(&self, path: &[u8]) -> Result<bool> {
        let has_owners = has_owners(self.access.mount.magic());
        self.at(path, |found| {
            Ok(!has_owners || found.status().map(|it| it.uid == 0 && it.mode & 0o022 == 0)?)
        })
    }

    fn note(&self, path: &[u8], into: &mut [u8]) -> Result<Option<usize>> {
        self.at(path, |found| Ok(found.read_xattr(note_of(&found), into)?))
    }

    fn birth(&self, path: &[u8]) -> Result<u64> {
        self.at(path, |found| Ok(found.birth()?.unwrap_or(0)))
    }

    fn hold_private(&self) {
        self.access.holds_private.store(true, Ordering::SeqCst);
    }

    fn sync_directory(&self, path: &[u8]) -> Result {
        self.at(path, |directory| {
            let synced = Self::open_directory(directory)?.sync();
            synced.or_else(|error| Errno::from(error).of_directory_sync())
        })
    }

    fn sync_filesystem(&self) -> Result {
        self.access.agent.act(|| {
            let synced = self.access.mount.sync();
            // One that has given up may say that all is well, or only that it is read-only.
            self.access.check_running().and(synced.map_err(Error::from))
        })
    }

    fn copies_on_write(&self) -> bool {
        self.family.copies_on_write()
    }

    fn seeks(&self) -> bool {
        self.access.medium == Medium::Local && !self.access.mount.is_on_flash()
    }

    fn has_barrier(&self) -> bool {
        self.has_barrier
    }

    fn check_running(&self) -> Result {
        self.access.agent.act(|| self.access.check_running())
    }
}
