// SPDX-License-Identifier: GPL-2.0

//! Takes an adoption back.
//!
//! Besides adding `.raif`, it closes the branches' directories and lifts flags of chattr(1). How
//! those were is written to each branch first, so that the next run can undo one that was killed.

use super::pool::Pool;
use super::survey::Survey;
use crate::host::{open_at, Host, Tree};
use crate::kernel::Refused;
use crate::left_out::Object;
use crate::mounts::Mounts;
use crate::offline::import::{time, Found};
use crate::offline::{join, timespec};
use crate::output::Name;
use anyhow::{bail, Context, Result};
use raif_core::branch::{Attachment, Fault};
use raif_core::format::paths::{self, PIECES, PRIVATE};
use raif_core::format::record::BodyId;
use raif_core::lower::Finder;
use raif_core::members::read_label;
use rustix::fs::{self, AtFlags, IFlags, Mode, OFlags, Timestamps};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use std::io::Write;

/// The pieces get the ids of this mount, which no other has used.
pub const FIRST_MOUNT: u64 = 2;

const RECORD: &[u8] = b".raif/adopting";

/// How one branch was.
#[derive(Default, Deserialize, Serialize)]
struct Before {
    mode: Option<u32>,
    /// Each path that was immutable or append-only, with its inode and flags.
    locked: Vec<(Vec<u8>, u64, u32)>,
    /// Users may have changed the directory since a run that was killed.
    #[serde(skip)]
    times: Option<Timestamps>,
}

/// What an earlier run has left.
pub enum Earlier {
    Nothing,
    Interrupted,
    /// The volume is whole, but the run did not get to its end.
    Whole,
}

/// Whether an adoption has begun on the branch at `path`, and has not made the volume whole.
pub fn is_under_way(path: &[u8]) -> bool {
    let on = Host(Mounts::read()).find(path, false).and_then(Attachment::new);
    Tree::open(path).is_ok_and(|tree| has_record(&tree))
        && !on.is_ok_and(|on| read_label(&on).is_ok_and(|found| !found.label.roster.unfinished))
}

fn has_record(tree: &Tree) -> bool {
    tree.stat(RECORD).is_ok()
}

/// Refuses branches that have anything of a volume's.
pub fn find_earlier(pool: &Pool) -> Result<Earlier> {
    let (host, mut earlier, mut in_use) = (Host(Mounts::read()), Earlier::Nothing, None);
    for (branch, tree) in pool.each() {
        let path = pool.path(branch);
        let lower = host.find(path.0, false)?;
        let own_files = tree.names(PRIVATE).unwrap_or_default();
        let mut own_files =
            own_files.iter().map(|name| join(PRIVATE, name)).chain([PRIVATE.to_vec()]);
        if own_files.any(|file| lower.is_own(&file) == Ok(false)) {
            bail!(Refused(format!("{path}/.raif belongs to another user; remove it")));
        }
        match read_label(&Attachment::new(lower)?) {
            Ok(found) if !found.label.roster.unfinished && has_record(tree) => {
                return Ok(Earlier::Whole)
            }
            Ok(found) if !found.label.roster.unfinished => in_use = in_use.or(Some(path)),
            Err(Fault::Bare) if tree.stat(PRIVATE).is_err() => {}
            Err(fault @ Fault::Label(_)) if !has_record(tree) => {
                bail!(Refused(format!("branch '{}' at {path} {fault}", pool.label(branch))))
            }
            _ => earlier = Earlier::Interrupted,
        }
    }
    if let Some(path) = in_use {
        bail!(Refused(format!(
            "{path} is not empty: it has a volume's label; mount that volume, and see 'raifctl \
             import --help' for more disks"
        )));
    }
    pool.each().try_for_each(|(branch, tree)| {
        each_piece(tree, |path| check_piece(pool, Found { branch, stat: tree.stat(&path)?, path }))
    })?;
    Ok(earlier)
}

/// An adoption's pieces have no note yet, and are in the tree too unless users have deleted them.
fn check_piece(pool: &Pool, piece: Found) -> Result<()> {
    let (has_name, has_note) = (piece.stat.st_nlink > 1, pool.trees.note(&piece).is_some());
    let number = paths::parse_number(raif_core::lower::split_last(&piece.path).1);
    let is_recorded = has_record(pool.trees.of(piece.branch)?)
        && number.is_some_and(|id| BodyId(id).mount() == FIRST_MOUNT);
    if [has_name, !has_note, is_recorded].into_iter().filter(|&sign| sign).count() < 2 {
        let (branch, path) = (pool.path(piece.branch), Name(&piece.path));
        bail!(Refused(format!(
            "{branch}/{path} is a volume's piece; mount that volume, or see 'raifctl fsck --help'"
        )));
    }
    Ok(())
}

/// The paths in a directory, of which a missing one has none.
fn paths_in(tree: &Tree, directory: &[u8]) -> Result<Vec<Vec<u8>>> {
    match tree.names(directory) {
        Err(Errno::NOENT) => Ok(Vec::new()),
        names => Ok(names?.iter().map(|name| join(directory, name)).collect()),
    }
}

fn is_directory(tree: &Tree, path: &[u8]) -> Result<bool> {
    Ok(fs::FileType::from_raw_mode(tree.stat(path)?.st_mode).is_dir())
}

fn each_piece(tree: &Tree, mut visit: impl FnMut(Vec<u8>) -> Result<()>) -> Result<()> {
    for shelf in paths_in(tree, PIECES)? {
        for piece in paths_in(tree, &shelf)? {
            if !is_directory(tree, &piece)? {
                visit(piece)?;
            }
        }
    }
    Ok(())
}

/// Lifts those of an object's `flags` under which it can neither get nor lose a name.
pub fn unlock(tree: &Tree, path: &[u8], flags: IFlags) -> rustix::io::Result<()> {
    if !flags.intersects(Object::LOCKING) {
        return Ok(());
    }
    let file = tree.file(path)?;
    fs::ioctl_setflags(&file, fs::ioctl_getflags(&file)? - Object::LOCKING)
}

fn remove(tree: &Tree, path: &[u8], flags: AtFlags) -> Result<()> {
    match tree.at(path, |directory, name| fs::unlinkat(directory, name, flags)) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        Err(errno) => Err(errno).with_context(|| format!("cannot remove /{}", Name(path))),
    }
}

/// Removes the links that an adoption has made, also to files that have been locked since.
fn remove_pieces(tree: &Tree) -> Result<()> {
    each_piece(tree, |piece| {
        let flags = tree.at(&piece, |directory, name| Object::at(directory, name))?.flags;
        if !flags.intersects(Object::LOCKING) {
            return remove(tree, &piece, AtFlags::empty());
        }
        let file = tree.file(&piece)?;
        let all = fs::ioctl_getflags(&file)?;
        unlock(tree, &piece, flags)?;
        remove(tree, &piece, AtFlags::empty())
            .and(fs::ioctl_setflags(&file, all).map_err(Into::into))
    })
}

fn remove_shelves(tree: &Tree) -> Result<()> {
    paths_in(tree, PIECES)?.iter().try_for_each(|shelf| remove(tree, shelf, AtFlags::REMOVEDIR))
}

/// Undoes a run that was killed. One of the first release kept no record, and has only its links
/// removed.
pub fn undo_earlier(pool: &Pool) -> Result<()> {
    match pool.each().any(|(_, tree)| has_record(tree)) {
        true => Undo::read(pool)?.run(pool),
        false => pool.each().try_for_each(|(_, tree)| remove_pieces(tree)),
    }
}

/// Makes an adoption final.
pub fn forget(pool: &Pool) -> Result<()> {
    pool.each().try_for_each(|(_, tree)| {
        remove(tree, RECORD, AtFlags::empty())?;
        Ok(fs::fsync(tree.directory(PRIVATE)?)?)
    })
}

/// How each branch was.
pub struct Undo(Vec<Before>);

impl Undo {
    pub fn plan(pool: &Pool, survey: &Survey) -> Result<Self> {
        let before = |(branch, tree): (usize, &Tree)| {
            let root = tree.stat(b"")?;
            let locked = survey.locked.iter().filter(|copy| copy.found.branch == branch);
            let locked =
                locked.map(|it| (it.found.path.clone(), it.found.stat.st_ino, it.flags.bits()));
            let times = Timestamps {
                last_access: timespec(time(root.st_atime, root.st_atime_nsec)),
                last_modification: timespec(time(root.st_mtime, root.st_mtime_nsec)),
            };
            Ok(Before { mode: Some(root.st_mode), locked: locked.collect(), times: Some(times) })
        };
        pool.each().map(before).collect::<Result<_>>().map(Self)
    }

    /// That of a run which was killed. One that had not written all of it had changed nothing.
    fn read(pool: &Pool) -> Result<Self> {
        let before = |(_, tree): (usize, &Tree)| match tree.file(RECORD) {
            Err(Errno::NOENT) => Ok(Before::default()),
            file => Ok(serde_json::from_str(&std::io::read_to_string(file?)?).unwrap_or_default()),
        };
        pool.each().map(before).collect::<Result<_>>().map(Self)
    }

    /// Stores it. This comes before any other change.
    pub fn begin(&self, pool: &Pool) -> Result<()> {
        let store = |tree: &Tree, before: &Before| {
            match tree.at(PRIVATE, |directory, name| fs::mkdirat(directory, name, Mode::RWXU)) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(errno) => return Err(errno.into()),
            }
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::TRUNC;
            let mut file =
                std::fs::File::from(tree.at(RECORD, |at, name| open_at(at, name, flags))?);
            file.write_all(&serde_json::to_vec(before)?)?;
            file.sync_all()?;
            anyhow::Ok(tree.sync()?)
        };
        pool.each().zip(&self.0).try_for_each(|((branch, tree), before)| {
            store(tree, before).with_context(|| format!("cannot write to {}", pool.path(branch)))
        })
    }

    /// What users see is put back on every branch, whatever fails. The labels go last, so that what
    /// cannot be undone stays known as an interrupted adoption.
    pub fn run(&self, pool: &Pool) -> Result<()> {
        let (all, mut outcome) = (|| pool.each().zip(&self.0), Ok(()));
        let on = |branch| format!("{} is not quite as it was", pool.path(branch));
        for ((branch, tree), before) in all() {
            let undone =
                remove_pieces(tree).and_then(|()| remove_shelves(tree)).and(before.restore(tree));
            let undone = undone.and_then(|()| Ok(tree.sync()?)).with_context(|| on(branch));
            outcome = outcome.and(undone);
        }
        outcome?;
        all()
            .try_for_each(|((branch, tree), before)| before.clear(tree).with_context(|| on(branch)))
    }
}

impl Before {
    fn restore(&self, tree: &Tree) -> Result<()> {
        let root = tree.directory(b"")?;
        let is_closed = fs::fstat(&root)?.st_mode & 0o777 == 0o700;
        let mode = self.mode.filter(|_| is_closed).map(Mode::from_raw_mode);
        let mut outcome = mode.map_or(Ok(()), |mode| fs::fchmod(&root, mode));
        for (path, inode, flags) in &self.locked {
            if tree.stat(path).is_ok_and(|stat| stat.st_ino == *inode) {
                outcome = outcome.and(tree.file(path).and_then(|file| {
                    let now = fs::ioctl_getflags(&file)?;
                    let wanted = now | (IFlags::from_bits_retain(*flags) & Object::LOCKING);
                    if wanted == now {
                        Ok(())
                    } else {
                        fs::ioctl_setflags(&file, wanted)
                    }
                }));
            }
        }
        Ok(outcome?)
    }

    fn clear(&self, tree: &Tree) -> Result<()> {
        for path in paths_in(tree, PRIVATE)? {
            if path != RECORD && !is_directory(tree, &path)? {
                remove(tree, &path, AtFlags::empty())?;
            }
        }
        remove(tree, PIECES, AtFlags::REMOVEDIR)?;
        remove(tree, RECORD, AtFlags::empty())?;
        // What an earlier volume has left in it is not this adoption's to remove.
        let _ = remove(tree, PRIVATE, AtFlags::REMOVEDIR);
        if let Some(times) = &self.times {
            let _ = fs::futimens(tree.directory(b"")?, times);
        }
        Ok(tree.sync()?)
    }
}
