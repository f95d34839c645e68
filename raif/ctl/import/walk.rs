// SPDX-License-Identifier: GPL-2.0

//! Goes through one branch beside the volume, and decides about each name.

use super::access::Access;
use super::batch::{self, NewName, Taken};
use super::branch::Branch;
use super::drafts::{self, times_of, Original};
use super::{Conflict, Report, Volume};
use crate::host::{note_at, open_at, stat_at};
use crate::kernel::{Bytes, Refused};
use crate::left_out::Object;
use crate::offline::import::have_same_bytes;
use crate::offline::join;
use crate::output::reason;
use anyhow::{bail, ensure, Result};
use raif_core::format::paths::{self, MODE_FOR_NOTE};
use raif_core::format::record::Note;
use raif_core::lower::split_last;
use raif_core::raiftab::is_within;
use rustix::fs::{self, AtFlags, FileType, OFlags, Stat, StatVfsMountFlags};
use rustix::io::Errno;
use serde::de::IgnoredAny;
use std::cell::{Cell, OnceCell};
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::rc::Rc;

/// A directory of the branch, and the one at its path in the volume.
struct Place {
    /// Its path on the branch, and in the volume.
    source: Vec<u8>,
    path: Vec<u8>,
    parent: Option<Rc<Place>>,
    /// Unless the volume has none yet. In a dry run it only counts as made.
    directory: OnceCell<Option<Rc<OwnedFd>>>,
    /// Why nothing below it can be taken in. That is said when there is something.
    obstacle: Option<Rc<Obstacle>>,
}

struct Obstacle {
    source: Vec<u8>,
    problem: &'static str,
    is_reported: Cell<bool>,
}

impl Obstacle {
    fn new(source: &[u8], problem: &'static str) -> Rc<Self> {
        Rc::new(Self { source: source.to_vec(), problem, is_reported: false.into() })
    }
}

impl Place {
    fn existing(&self) -> Option<&Rc<OwnedFd>> {
        self.directory.get()?.as_ref()
    }
}

/// What the volume has under a name.
struct Theirs {
    stat: Stat,
    directory: Rc<OwnedFd>,
    /// It is still on a branch, since this is a dry run.
    is_foreseen: bool,
}

/// The names of a stray that has several. They go in together: once one is a name of the volume, the
/// view may take the others for its own leftovers.
struct Linked {
    stat: Stat,
    /// The volume's file whose piece it is, or claims to be.
    node: Option<u64>,
    is_marked: bool,
    /// Its note says that it holds only a part of a file.
    is_a_part: bool,
    /// Each one's path on the branch, and the path and inode of its directory in the volume.
    names: Vec<(Vec<u8>, Vec<u8>, Option<u64>)>,
    has_conflict: bool,
}

struct Walk<'a> {
    volume: &'a Volume,
    branch: &'a mut Branch,
    report: &'a mut Report,
    /// Only what is at or below this path is meant.
    scope: &'a [u8],
    pending: Vec<(Rc<Place>, Vec<u8>)>,
    linked: BTreeMap<u64, Linked>,
    taken: Vec<Taken>,
    /// The names that those are to get, and the most that they may.
    names: usize,
    most_names: usize,
    /// Paths on the branch that the volume has now, or will with its next commit.
    done: Vec<Vec<u8>>,
    /// The directories that were made, whose times are set last.
    made: Vec<(Vec<u8>, fs::Timestamps)>,
    /// The directories below `.raif`, which go once they are empty.
    set_aside: Vec<Vec<u8>>,
}

pub fn run(volume: &Volume, branch: &mut Branch, scope: &[u8], report: &mut Report) -> Result<()> {
    let mut walk = Walk {
        volume,
        branch,
        report,
        scope,
        pending: Vec::new(),
        linked: BTreeMap::new(),
        taken: Vec::new(),
        names: 0,
        most_names: batch::prepare()?,
        done: Vec::new(),
        made: Vec::new(),
        set_aside: Vec::new(),
    };
    let outcome = walk.take_all();
    outcome.and(walk.end())
}

fn is_set_aside(source: &[u8]) -> bool {
    is_within(source, paths::PRIVATE)
}

impl Walk<'_> {
    fn take_all(&mut self) -> Result<()> {
        for source in self.branch.tops()? {
            let directory = OnceCell::from(Some(Rc::new(self.volume.tree.directory(b"")?)));
            let obstacle = (!self.branch.can_import).then(|| Obstacle::new(&source, LACKS_NOTES));
            let top = Place { source, path: Vec::new(), parent: None, directory, obstacle };
            self.list(Rc::new(top))?;
            while let Some((place, name)) = self.pending.pop() {
                self.volume.interrupt.check()?;
                let outcome = self.visit(&place, &name);
                self.note_failure(&join(&place.source, &name), outcome)?;
                if self.names >= self.most_names || self.done.len() >= 16 * self.most_names {
                    self.flush()?;
                }
            }
        }
        self.flush()?;
        while let Some((_, linked)) = self.linked.pop_first() {
            self.volume.interrupt.check()?;
            self.take_linked(linked)?;
            if self.names >= self.most_names {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn list(&mut self, place: Rc<Place>) -> Result<()> {
        let is_meant = |name: &Vec<u8>| {
            let path = join(&place.path, name);
            (is_within(&path, self.scope) || is_within(self.scope, &path))
                && path != paths::PRIVATE
                && path != drafts::NAME
        };
        let names = self.branch.tree.names(&place.source)?.into_iter().rev().filter(is_meant);
        self.pending.extend(names.map(|name| (place.clone(), name)));
        self.set_aside.extend(Some(place.source.clone()).filter(|source| is_set_aside(source)));
        Ok(())
    }

    /// Makes a conflict of a failure, unless all else would fail too.
    fn note_failure(&mut self, source: &[u8], outcome: Result<()>) -> Result<()> {
        let Err(error) = outcome else { return Ok(()) };
        let problem = match error.downcast_ref() {
            _ if error.is::<Refused>() => return Err(error),
            Some(&Errno::NOSPC | &Errno::ROFS | &Errno::NOMEM) => return Err(error),
            // The view has just taken it away.
            Some(&Errno::NOENT) if self.branch.tree.stat(source).is_err() => return Ok(()),
            Some(&errno) => reason(&errno.into()),
            None => error.to_string(),
        };
        let (branch, path) = (self.branch.label.clone(), Bytes(source.to_vec()));
        self.report.conflicts.push(Conflict { branch, path, problem });
        Ok(())
    }

    fn visit(&mut self, place: &Rc<Place>, name: &[u8]) -> Result<()> {
        let (source, lower) =
            (join(&place.source, name), self.branch.tree.directory(&place.source)?);
        let (object, note) = (Object::at(&lower, name)?, note_at(&lower, name));
        let (stat, kind, theirs) = (object.stat, object.kind(), self.entry(place, name)?);
        let is_marked = match kind {
            FileType::RegularFile if stat.st_nlink < 2 => false,
            FileType::RegularFile => {
                note.is_some() || stat.st_mode as u16 & 0o7777 == MODE_FOR_NOTE
            }
            _ => note.is_some() && self.branch.marks.vouch_for(&lower, &source)?,
        };
        // Someone else's hard link to a piece shares its note.
        let is_views = is_marked
            && (!kind.is_file()
                || note.is_none()
                || self.branch.marks.vouch_for(&lower, &source)?);
        let is_shown = is_views && !kind.is_dir() && !is_set_aside(&source);
        if is_shown && (theirs.is_some() || !kind.is_file()) {
            return Ok(());
        }
        if let Some(left_out) = self.branch.filter.check(&source, &object) {
            self.report.left_out.extend(Some(left_out).filter(|_| !is_views));
            return Ok(());
        }
        if kind.is_dir() {
            return self.enter(place, name, &object, theirs, is_marked);
        }
        if let Some(theirs) = theirs {
            let outcome = self.compare(&lower, name, &stat, &theirs);
            // A piece has two links, and any more are names that may yet turn up.
            match (kind.is_file(), stat.st_nlink, outcome.is_ok()) {
                (true, 2.., false) => self.linked_of(stat).has_conflict = true,
                (true, 3.., true) => {
                    let linked = self.linked_of(stat);
                    (linked.node, linked.is_marked) = (Some(theirs.stat.st_ino), true);
                }
                _ => {}
            }
            return outcome.map(|()| self.done.push(source));
        }
        let note = note.and_then(|note| Note::decode(&note).ok());
        let checked = self.check(&object, note.filter(|_| !is_marked));
        let is_free = checked.is_ok() && self.is_free(place);
        if kind.is_file() && stat.st_nlink > 1 {
            // A marked one may only be a name that the view has yet to take away.
            let directory = match is_free && !is_views {
                true => self.make(place)?,
                false => place.existing().cloned(),
            };
            let inode = directory.map(|it| fs::fstat(&*it)).transpose()?.map(|it| it.st_ino);
            let linked = self.linked_of(stat);
            linked.node = linked.node.or(note.map(|note| note.node.0));
            linked.is_marked |= is_marked;
            linked.is_a_part |= note.is_some_and(|note| !note.layout.is_plain());
            linked.has_conflict |= !is_free;
            linked.names.extend(is_free.then(|| (source, place.path.clone(), inode)));
            if linked.names.len() >= stat.st_nlink as usize {
                self.linked.remove(&stat.st_ino).map_or(Ok(()), |it| self.take_linked(it))?;
            }
            return checked;
        }
        if !is_free {
            return checked;
        }
        let Some((directory, drafts)) = self.make(place)?.zip(self.volume.drafts.as_ref()) else {
            self.count(&stat);
            return self.foresee(&source);
        };
        if kind.is_file() {
            return self.take(vec![NewName { source, directory }], stat);
        }
        let mount_flags = self.branch.mount_flags;
        drafts
            .other(&Original { directory: &lower, name, stat: &stat, mount_flags }, &directory)?;
        self.count(&stat);
        self.done.push(source);
        Ok(())
    }

    fn entry(&self, place: &Place, name: &[u8]) -> Result<Option<Theirs>> {
        let foreseen = self.volume.foreseen.borrow().directory_of(&join(&place.path, name));
        let is_foreseen = foreseen.is_some();
        let Some(directory) = foreseen.map(Rc::new).or_else(|| place.existing().cloned()) else {
            return Ok(None);
        };
        match stat_at(&*directory, name) {
            Err(Errno::NOENT) => Ok(None),
            stat => Ok(Some(Theirs { stat: stat?, directory, is_foreseen })),
        }
    }

    fn foresee(&self, source: &[u8]) -> Result<()> {
        self.volume.foreseen.borrow_mut().add(self.branch, source)
    }

    /// Fails for what cannot be imported wherever it lies.
    fn check(&self, object: &Object, note: Option<Note>) -> Result<()> {
        let is_device = object.kind().is_block_device() || object.kind().is_char_device();
        ensure!(!object.flags.intersects(Object::LOCKING), IS_LOCKED);
        ensure!(
            !is_device || !self.branch.mount_flags.contains(StatVfsMountFlags::NODEV),
            "it is a device, and its disk is mounted with nodev; make it anew in the volume"
        );
        ensure!(note.is_none_or(|note| note.layout.is_plain()), IS_A_PART);
        Ok(())
    }

    fn is_free(&mut self, place: &Place) -> bool {
        let Some(obstacle) = &place.obstacle else { return true };
        if !obstacle.is_reported.replace(true) {
            let (branch, path) = (self.branch.label.clone(), Bytes(obstacle.source.clone()));
            self.report.conflicts.push(Conflict { branch, path, problem: obstacle.problem.into() });
        }
        false
    }

    fn linked_of(&mut self, stat: Stat) -> &mut Linked {
        let new = || Linked {
            stat,
            node: None,
            is_marked: false,
            is_a_part: false,
            names: Vec::new(),
            has_conflict: false,
        };
        self.linked.entry(stat.st_ino).or_insert_with(new)
    }

    fn count(&mut self, stat: &Stat) {
        self.report.files += 1;
        if FileType::from_raw_mode(stat.st_mode).is_file() {
            self.report.bytes += stat.st_size as u64;
        }
    }

    /// Fails unless what the volume has under `name` is the branch's object, imported earlier.
    fn compare(
        &self,
        lower: &OwnedFd,
        name: &[u8],
        own: &Stat,
        Theirs { stat: theirs, directory, is_foreseen }: &Theirs,
    ) -> Result<()> {
        let [kind, their_kind] = [own, theirs].map(|it| FileType::from_raw_mode(it.st_mode));
        ensure!(kind == their_kind, IS_TAKEN);
        let both = [lower, &**directory];
        if !kind.is_file() {
            let [one, other] = both.map(|it| fs::readlinkat(it, name, []).ok());
            ensure!(one == other && own.st_rdev == theirs.st_rdev, IS_TAKEN);
            return Ok(());
        }
        let piece = || self.branch.path_of_piece(&self.volume.channel, theirs.st_ino, own.st_ino);
        if !is_foreseen && piece()?.is_some() {
            return Ok(());
        }
        let [one, other] = both.map(|it| open_at(it, name, OFlags::RDONLY).map(Into::into));
        ensure!(own.st_size == theirs.st_size && have_same_bytes(one?, other?)?, IS_TAKEN);
        bail!(
            "the volume has a file of this name with the same bytes; delete the one on the branch"
        )
    }

    fn enter(
        &mut self,
        parent: &Rc<Place>,
        name: &[u8],
        object: &Object,
        theirs: Option<Theirs>,
        is_marked: bool,
    ) -> Result<()> {
        let (source, path) = (join(&parent.source, name), join(&parent.path, name));
        let is_foreseen = theirs.as_ref().is_some_and(|it| it.is_foreseen);
        let existing =
            theirs.as_ref().filter(|it| FileType::from_raw_mode(it.stat.st_mode).is_dir());
        let existing =
            existing.map(|it| open_at(&*it.directory, name, OFlags::DIRECTORY)).transpose()?;
        let is_directory = existing.is_some();
        let problem = match &existing {
            _ if object.flags.intersects(Object::LOCKING) => Some(IS_LOCKED),
            Some(it)
                if !is_foreseen && fs::fstat(it)?.st_dev != self.volume.tree.stat(b"")?.st_dev =>
            {
                Some("something is mounted at its path in the volume; unmount that")
            }
            Some(it) => {
                let (own, theirs) =
                    (Access::of(self.branch.tree.directory(&source)?)?, Access::of(it)?);
                let own = if is_marked { own.into_view_of(&theirs) } else { own };
                theirs.admits_more_than(&own).then_some(IS_MORE_OPEN)
            }
            None => theirs.map(|_| IS_TAKEN),
        };
        let obstacle = |problem| Obstacle::new(&source, problem);
        let place = Rc::new(Place {
            obstacle: parent.obstacle.clone().or_else(|| problem.map(obstacle)),
            directory: existing
                .map_or_else(OnceCell::new, |it| (!is_foreseen).then(|| Rc::new(it)).into()),
            parent: Some(parent.clone()),
            source,
            path,
        });
        // One of the view's that the volume lacks is made only for the sake of what is in it.
        if !is_marked && is_directory && place.obstacle.is_none() {
            self.done.push(place.source.clone());
        } else if !is_marked && !is_directory && self.is_free(&place) {
            self.make(&place)?;
        }
        self.list(place)
    }

    /// The volume's directory for a place, which is made if need be. A dry run may have none.
    fn make(&mut self, place: &Place) -> Result<Option<Rc<OwnedFd>>> {
        let (None, Some(parent)) = (place.directory.get(), &place.parent) else {
            return Ok(place.existing().cloned());
        };
        let mut made = None;
        if let Some((above, drafts)) = self.make(parent)?.zip(self.volume.drafts.as_ref()) {
            let (directory, name) =
                (&self.branch.tree.directory(&parent.source)?, split_last(&place.source).1);
            let (stat, mount_flags) = (&Object::at(directory, name)?.stat, self.branch.mount_flags);
            made = drafts
                .other(&Original { directory, name, stat, mount_flags }, &above)?
                .map(Rc::new);
            self.made.push((place.path.clone(), times_of(stat)));
            self.done.push(place.source.clone());
        } else {
            self.foresee(&place.source)?;
        }
        self.report.directories += 1;
        Ok(place.directory.get_or_init(|| made).clone())
    }

    fn take(&mut self, names: Vec<NewName>, stat: Stat) -> Result<()> {
        if let Some(drafts) = &self.volume.drafts {
            self.names += names.len();
            self.taken.push(Taken::new(&self.volume.channel, self.branch, drafts, names, stat)?);
        }
        Ok(())
    }

    fn take_linked(&mut self, linked: Linked) -> Result<()> {
        let Some((first, ..)) = linked.names.first().cloned() else { return Ok(()) };
        let outcome = self.try_to_take_linked(linked);
        self.note_failure(&first, outcome)
    }

    fn try_to_take_linked(&mut self, mut linked: Linked) -> Result<()> {
        let (stat, is_whole) = (linked.stat, linked.names.len() >= linked.stat.st_nlink as usize);
        let mut file = None;
        if linked.is_marked && !is_whole {
            // It is a piece, and an import may have been cut short between two of its names.
            let path = |node| self.branch.path_of_piece(&self.volume.channel, node, stat.st_ino);
            let Some(path) = linked.node.map(path).transpose()?.flatten() else { return Ok(()) };
            file = Some(OwnedFd::from(self.volume.tree.file(&path)?));
            self.volume.channel.write_out();
            linked.names.retain(|(source, ..)| self.branch.tree.stat(source).is_ok());
        } else {
            ensure!(!linked.is_a_part, IS_A_PART);
            ensure!(!linked.has_conflict, "another name of this file has a conflict");
            ensure!(
                is_whole || self.scope.is_empty(),
                "it has hard links outside the path that was given; import the whole branch"
            );
        }
        if self.volume.drafts.is_none() {
            (file.is_none() || !linked.names.is_empty()).then(|| self.count(&stat));
            return linked.names.iter().try_for_each(|(source, ..)| self.foresee(source));
        }
        let (mut names, mut directories) = (Vec::new(), BTreeMap::new());
        for (source, path, inode) in linked.names {
            let directory =
                Rc::new(self.volume.tree.directory(&path).map_err(|_| anyhow::anyhow!(HAS_MOVED))?);
            ensure!(Some(fs::fstat(&*directory)?.st_ino) == inode, HAS_MOVED);
            names.push(NewName {
                source,
                directory: directories.entry(inode).or_insert(directory).clone(),
            });
        }
        match file {
            Some(file) => {
                self.give_names(&file, names).map(|has_any| _ = has_any.then(|| self.count(&stat)))
            }
            None => self.take(names, stat),
        }
    }

    /// Says whether the file has got any.
    fn give_names(&mut self, file: &OwnedFd, names: Vec<NewName>) -> Result<bool> {
        let before = self.done.len();
        for name in names {
            match name.give_to(file) {
                Ok(()) => self.done.push(name.source),
                Err(Errno::EXIST) => {
                    self.note_failure(&name.source, Err(anyhow::anyhow!(IS_TAKEN)))?
                }
                Err(errno) => self.note_failure(&name.source, Err(errno.into()))?,
            }
        }
        Ok(self.done.len() > before)
    }

    /// Names the files that have been taken. Once that is durable, the view may have what they were.
    fn flush(&mut self) -> Result<()> {
        let (taken, channel) = (std::mem::take(&mut self.taken), &self.volume.channel);
        if self.volume.drafts.is_none() || (taken.is_empty() && self.done.is_empty()) {
            self.done.clear();
            return Ok(());
        }
        self.branch.ask::<IgnoredAny>(channel, "flush", &[])?;
        self.names = 0;
        for taken in taken {
            match taken.check(self.branch) {
                Ok(()) => {
                    _ = self.give_names(&taken.file, taken.names)?.then(|| self.count(&taken.stat))
                }
                failure => self.note_failure(&taken.names[0].source, failure)?,
            }
        }
        fs::fsync(self.volume.tree.directory(b"")?)?;
        channel.write_out();
        // What fails here leaves a stray that the next import recognises.
        for source in std::mem::take(&mut self.done) {
            let _ = self.branch.tree.at(&source, |directory, name| {
                match Object::at(directory, name)?.kind() {
                    FileType::Directory if is_set_aside(&source) => Ok(()),
                    _ if is_set_aside(&source) => fs::unlinkat(directory, name, AtFlags::empty()),
                    FileType::RegularFile => Ok(()),
                    _ => self.branch.marks.give(directory, &source),
                }
            });
        }
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        self.flush()?;
        for (path, times) in &self.made {
            let _ = self.volume.tree.directory(path).and_then(|it| fs::futimens(it, times));
        }
        for source in self.set_aside.iter().rev().filter(|_| self.volume.drafts.is_some()) {
            let _ =
                self.branch.tree.at(source, |at, name| fs::unlinkat(at, name, AtFlags::REMOVEDIR));
        }
        Ok(())
    }
}

const IS_TAKEN: &str = "the volume has something else of this name; rename one of them";
const IS_A_PART: &str = "it is a copy of a piece, which holds only a part of a file; delete it";
const IS_LOCKED: &str =
    "it is immutable or append-only; run chattr -ia on it, and set that again in the volume";
const IS_MORE_OPEN: &str =
    "the volume's directory of this name is open to users whom this one keeps out; \
                            give both one owner and mode, or rename one";
const LACKS_NOTES: &str =
    "this branch is a spare, is drained, or lacks hard links or extended attributes; move its \
     strays into the volume with mv";
const HAS_MOVED: &str = "the volume lacks the directory of one of its names; make that";
