// SPDX-License-Identifier: GPL-2.0

//! A branch's directory.

use super::access::Access;
use super::descriptors::{self, Counted};
use super::errno::{number, translate};
use super::object::{birth_at, note_name, open_at, open_quietly, path_through, set_note, stat_at};
use super::piece::Piece;
use super::rights::IS_ROOT;
use super::tree::{names_of, reach};
use crate::offline::timespec;
use crate::site::Location;
use raif_core::error::{Error, Result};
use raif_core::family::{guesses_links, has_owners, Medium};
use raif_core::format::paths::PRIVATE;
use raif_core::lower::{
    self, split_last, Appearance, Figures, Lower, LowerFile, Open, Site, Space, Status,
};
use raif_core::sys;
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use std::borrow::Cow;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::Arc;

const PLAINLY: AtFlags = AtFlags::SYMLINK_NOFOLLOW.union(AtFlags::NO_AUTOMOUNT);

/// While descriptors are scarce, a directory is held only if it is so many names from the last.
const SHORT_WALK: usize = 16;

pub(super) struct Branch {
    /// The directory at which paths start, unless that is the branch's own.
    held: Option<Counted>,
    access: Arc<Access>,
    site: Site,
    seeks: bool,
}

fn without_root(path: &[u8]) -> &[u8] {
    &path[path.iter().take_while(|&&byte| byte == b'/').count()..]
}

fn is_kind(stat: &Stat, kind: FileType) -> bool {
    FileType::from_raw_mode(stat.st_mode) == kind
}

/// The mode with the rights that a user needs to go on keeping the object. Root needs none.
fn workable(mode: u32, is_directory: bool) -> Mode {
    let own_rights = if is_directory { 0o700 } else { 0o600 };
    Mode::from_raw_mode(if *IS_ROOT { mode } else { mode | own_rights })
}

/// Gives a user those rights to an object that was adopted without them. Says whether it did.
fn regain_rights(directory: BorrowedFd<'_>, name: &[u8]) -> bool {
    let regain = || {
        let object = open_at(directory, name, OFlags::RDONLY)?;
        let stat = fs::fstat(&object)?;
        let mode = workable(stat.st_mode, is_kind(&stat, FileType::Directory));
        match mode == Mode::from_raw_mode(stat.st_mode) {
            true => Err(Errno::ACCESS),
            false => fs::fchmod(&object, mode),
        }
    };
    !*IS_ROOT && regain().is_ok()
}

impl Branch {
    pub(super) fn new(access: Access, location: Location) -> Self {
        let medium = access.family.medium();
        let (remote, volatile) = (medium == Medium::Remote, medium == Medium::Memory);
        let seeks = medium == Medium::Local && !location.is_on_flash();
        let site = Site { remote, volatile, ..location.site };
        Self { held: None, access: Arc::new(access), site, seeks }
    }

    /// The directory at which `path` starts, and the rest of the path.
    fn start<'a>(&self, path: &'a [u8]) -> rustix::io::Result<(BorrowedFd<'_>, &'a [u8])> {
        if let Some(held) = self.held.as_ref().filter(|_| !path.starts_with(b"/")) {
            return Ok((held.as_fd(), path));
        }
        let path = without_root(path);
        match path.strip_prefix(PRIVATE).filter(|_| self.access.holds_private.load(SeqCst)) {
            Some(rest @ ([] | [b'/', ..])) => {
                Ok((self.access.private()?.as_fd(), without_root(rest)))
            }
            _ => Ok((self.access.root.as_fd(), path)),
        }
    }

    /// Runs `operation` on the directory that `path` lies in, and its last name.
    fn walk<T>(
        &self,
        path: &[u8],
        operation: impl FnOnce(BorrowedFd<'_>, &[u8]) -> rustix::io::Result<T>,
    ) -> rustix::io::Result<T> {
        let name = split_last(path).1;
        let (start, directory) = self.start(&path[..path.len() - name.len()])?;
        let name = if name.is_empty() { b"." } else { name };
        match directory {
            [] => operation(start, name),
            _ => operation(reach(start, directory)?.as_fd(), name),
        }
    }

    /// The path for a call on the object at `path`, and not on its name. They differ for `.raif`,
    /// which may have lost its name since it was held.
    fn object<'a>(&self, path: &'a [u8]) -> Cow<'a, [u8]> {
        match without_root(path) == PRIVATE && self.start(path).is_ok_and(|it| it.1.is_empty()) {
            true => [path, b"/."].concat().into(),
            false => path.into(),
        }
    }

    fn at<T>(
        &self,
        path: &[u8],
        operation: impl FnOnce(BorrowedFd<'_>, &[u8]) -> rustix::io::Result<T>,
    ) -> Result<T> {
        self.access.shutdown.require_running()?;
        self.walk(&self.object(path), operation).map_err(translate)
    }

    fn change(
        &self,
        path: &[u8],
        operation: impl Fn(BorrowedFd<'_>, &[u8]) -> rustix::io::Result<()>,
    ) -> Result {
        self.change_with(lower::Errno::into, path, operation)
    }

    /// The same for a call that gives some errors a `meaning` of its own.
    fn change_with(
        &self,
        meaning: fn(lower::Errno) -> Error,
        path: &[u8],
        operation: impl Fn(BorrowedFd<'_>, &[u8]) -> rustix::io::Result<()>,
    ) -> Result {
        self.access.require_writable()?;
        let insist = |directory: BorrowedFd<'_>, name: &[u8]| match operation(directory, name) {
            Err(Errno::ACCESS) if regain_rights(directory, b".") => operation(directory, name),
            outcome => outcome,
        };
        self.walk(path, insist).map_err(|errno| meaning(number(errno)))
    }

    fn stat(&self, path: &[u8]) -> Result<Stat> {
        self.access.shutdown.require_running()?;
        // What is held as `.raif` need not be a directory.
        if let (start, []) = self.start(path).map_err(translate)? {
            return fs::fstat(start).map_err(translate);
        }
        self.at(path, |directory, name| match guesses_links(self.access.magic) {
            true => stat_at(directory, name),
            false => fs::statat(directory, name, PLAINLY),
        })
    }

    fn open_directory(&self, path: &[u8]) -> Result<OwnedFd> {
        self.at(path, |directory, name| open_at(reach(directory, name)?, b".", OFlags::DIRECTORY))
    }

    /// Gives the file and whether it takes writes, or `None` if `name` is not a regular file.
    fn open_in(
        &self,
        directory: BorrowedFd<'_>,
        name: &[u8],
        open: Open,
    ) -> rustix::io::Result<Option<(OwnedFd, bool)>> {
        let writable = self.access.writable;
        if open == Open::Create && writable {
            match open_at(directory, name, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL) {
                Err(Errno::EXIST) => {}
                created => return created.map(|file| Some((file, true))),
            }
        }
        match fs::statat(directory, name, PLAINLY) {
            Err(Errno::NOENT) if open == Open::Create && !writable => return Err(Errno::ROFS),
            stat if !is_kind(&stat?, FileType::RegularFile) => return Ok(None),
            _ => {}
        }
        let open = |flags| match open_at(directory, name, flags) {
            // A server that exports the view has a lease on it, and gives that up if we wait.
            Err(Errno::WOULDBLOCK) => open_quietly(directory, name, flags | OFlags::NOFOLLOW),
            file => file,
        };
        let for_writing = || match open(OFlags::RDWR) {
            Err(Errno::ACCESS) if regain_rights(directory, name) => open(OFlags::RDWR),
            file => file,
        };
        match writable.then(for_writing) {
            Some(Ok(file)) => Ok(Some((file, true))),
            Some(Err(errno)) if !number(errno).forbids_only_writing() => Err(errno),
            _ => open(OFlags::RDONLY).map(|file| Some((file, false))),
        }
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
        let usage = self.at(b"/", |root, _| fs::fstatvfs(root))?;
        let blocks = [usage.f_blocks, usage.f_bfree, usage.f_bavail];
        let bytes = blocks.map(|count| count.saturating_mul(usage.f_frsize));
        let files = self.access.family.file_limit([usage.f_files, usage.f_ffree]);
        let mut figures = Figures::of_statfs(bytes, files);
        figures.space.longest_file = self.access.longest_file();
        Ok(figures)
    }

    fn open(&self, path: &[u8], open: Open) -> Result<Arc<dyn LowerFile>> {
        let opened = self.at(path, |directory, name| match self.open_in(directory, name, open) {
            Err(errno) if number(errno).is_stale() => self.open_in(directory, name, open),
            opened => opened,
        });
        let (file, writable) = opened?.ok_or(Error::Damaged)?;
        self.access.learn_from(&file)?;
        Ok(Arc::new(Piece::new(file, writable, self.access.clone())?))
    }

    fn enter(&self, path: &[u8]) -> Result<Arc<dyn Lower>> {
        if !descriptors::are_plenty() && path.split(|&byte| byte == b'/').count() < SHORT_WALK {
            return Err(Error::Unsupported);
        }
        let held = Some(self.at(path, |directory, name| reach(directory, name))?.into());
        let site = Site { ancestors: sys::Vec::new(), ..self.site };
        Ok(Arc::new(Self { held, access: self.access.clone(), site, seeks: self.seeks }))
    }

    fn status(&self, path: &[u8]) -> Result<Status> {
        let Stat { st_mode: mode, st_ino: inode, st_nlink: links, st_size: size, .. } =
            self.stat(path)?;
        Ok(Status::of_stat(mode as u16, inode, links as _, size as u64))
    }

    fn list(&self, path: &[u8], visit: &mut dyn FnMut(&[u8]) -> Result) -> Result {
        let mut names = names_of(self.open_directory(path)?).map_err(translate)?;
        names.sort_unstable();
        names.iter().try_for_each(|name| visit(name))
    }

    fn make_directory(&self, path: &[u8], mode: u16) -> Result {
        let mode = workable(mode.into(), true);
        self.change(path, |directory, name| {
            fs::mkdirat(directory, name, mode)?;
            // The umask may have taken bits. Not every file system can give them back.
            let has_all = |stat: Stat| Mode::from_raw_mode(stat.st_mode).contains(mode);
            if mode != Mode::RWXU && !fs::statat(directory, name, PLAINLY).is_ok_and(has_all) {
                let made = open_at(directory, name, OFlags::DIRECTORY);
                let _ = made.and_then(|made| fs::fchmod(made, mode));
            }
            Ok(())
        })
    }

    fn remove_directory(&self, path: &[u8]) -> Result {
        self.change_with(lower::Errno::of_rmdir, path, |directory, name| {
            fs::unlinkat(directory, name, AtFlags::REMOVEDIR)
        })
    }

    fn remove_file(&self, path: &[u8]) -> Result {
        self.change(path, |directory, name| fs::unlinkat(directory, name, AtFlags::empty()))
    }

    fn link(&self, from: &[u8], to: &[u8]) -> Result {
        self.change_with(lower::Errno::of_link, to, |destination, new| {
            self.walk(from, |source, old| {
                fs::linkat(source, old, destination, new, AtFlags::empty())
            })
        })
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> Result {
        self.change(from, |source, old| {
            self.walk(to, |destination, new| {
                match fs::renameat_with(source, old, destination, new, fs::RenameFlags::NOREPLACE) {
                    // NFS refuses any flag, but only once the kernel has found the new name free.
                    Err(Errno::INVAL) => fs::renameat(source, old, destination, new),
                    renamed => renamed,
                }
            })
        })
    }

    fn rename_over(&self, from: &[u8], to: &[u8]) -> Result {
        self.change(from, |source, old| {
            self.walk(to, |destination, new| fs::renameat(source, old, destination, new))
        })
    }

    fn symlink(&self, path: &[u8], target: &[u8]) -> Result {
        self.change_with(lower::Errno::of_link, path, |directory, name| {
            fs::symlinkat(target, directory, name)
        })
    }

    fn read_link(&self, path: &[u8]) -> Result<sys::Vec<u8>> {
        let target = self.at(path, |directory, name| fs::readlinkat(directory, name, []))?;
        sys::Vec::from_slice(target.as_bytes())
    }

    fn set_appearance(&self, path: &[u8], appearance: &Appearance) -> Result {
        self.change(&self.object(path), |directory, name| {
            let object = open_at(directory, name, OFlags::RDONLY)?;
            let stat = fs::fstat(&object)?;
            let mode = workable(appearance.mode.into(), is_kind(&stat, FileType::Directory));
            if mode != Mode::from_raw_mode(stat.st_mode) {
                fs::fchmod(&object, mode)?;
            }
            if let Some(time) = appearance.modified {
                let last_access = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT };
                let times = Timestamps { last_access, last_modification: timespec(time) };
                fs::futimens(&object, &times)?;
            }
            // A user must stay the owner, to go on keeping it.
            let is_new = |owner: &(u32, u32)| *IS_ROOT && *owner != (stat.st_uid, stat.st_gid);
            appearance.owner.filter(is_new).map_or(Ok(()), |(uid, gid)| {
                fs::fchown(&object, Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid)))
            })
        })
    }

    fn set_note(&self, path: &[u8], note: &[u8]) -> Result {
        self.change(&self.object(path), |directory, name| match set_note(directory, name, note) {
            Err(Errno::ACCESS) if regain_rights(directory, name) => set_note(directory, name, note),
            outcome => outcome,
        })
    }

    fn is_own(&self, path: &[u8]) -> Result<bool> {
        let Stat { st_uid: owner, st_mode: mode, .. } = self.stat(path)?;
        let is_own = owner == rustix::process::geteuid().as_raw() && mode & 0o022 == 0;
        Ok(is_own || !has_owners(self.access.magic))
    }

    fn note(&self, path: &[u8], into: &mut [u8]) -> Result<Option<usize>> {
        self.at(path, |directory, name| {
            match fs::lgetxattr(path_through(directory, name), note_name(directory, name)?, into) {
                Err(Errno::NODATA) => Ok(None),
                Err(Errno::RANGE) => Ok(Some(0)),
                read => read.map(Some),
            }
        })
    }

    fn birth(&self, path: &[u8]) -> Result<u64> {
        self.at(path, |directory, name| birth_at(directory, name))
    }

    fn hold_private(&self) {
        self.access.holds_private.store(true, SeqCst);
    }

    fn sync_directory(&self, path: &[u8]) -> Result {
        fs::fsync(self.open_directory(path)?).or_else(|errno| number(errno).of_directory_sync())
    }

    fn sync_filesystem(&self) -> Result {
        self.access.shutdown.require_running()?;
        self.access.pulse.sync()
    }

    fn has_barrier(&self) -> bool {
        self.access.has_barrier
    }

    fn is_short_of_handles(&self) -> bool {
        descriptors::are_short()
    }

    fn copies_on_write(&self) -> bool {
        self.access.family.copies_on_write()
    }

    fn seeks(&self) -> bool {
        self.seeks
    }

    fn check_running(&self) -> Result {
        self.access.shutdown.require_running()?;
        self.access.pulse.check()
    }
}
