// SPDX-License-Identifier: GPL-2.0

//! Tells what the view has made from what someone else has put on a branch.
//!
//! A piece has its note, and the view's directories and symlinks get a mark. Where `.raif` has one
//! too, nothing of the view's is without. The first release noted only pieces.

use crate::branch::IoContext;
use crate::error::{Error, Result};
use crate::format::codec::Writer;
use crate::format::marks::{split_note, stamp, tag_without_mark, Mark, Names, MAX_NOTE, ROOT_TAG};
use crate::format::paths::{self, BARE_NOTE, MODE_FOR_NOTE};
use crate::format::record::NodeId;
use crate::lower::{split_last, Appearance, Kind, Lower, Status};

/// How far a branch's view is marked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Marking {
    Complete,
    /// All of it is, but the branch has since been copied as a whole, so no stamp fits.
    Copied,
    /// Its pieces are, but directories and symlinks may not be.
    Partial,
    /// Its file system keeps no notes.
    Impossible,
}

/// Whose an object in the view is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Owner {
    View,
    Other,
    /// A directory or symlink that could not have been marked.
    Unknown,
}

/// What an object has for a note.
enum Noted<T> {
    With(T),
    Without,
    /// It can have none.
    Never,
}

/// One request's way to the marks of its branch.
pub(super) struct Marks<'a> {
    on: &'a IoContext,
    marking: Option<Marking>,
    root_inode: Option<u64>,
    /// The inode number and tag of the last directory that was asked about.
    last_tag: Option<(u64, u64)>,
}

fn read_note<T>(lower: &dyn Lower, path: &[u8], read: impl FnOnce(&[u8]) -> T) -> Result<Noted<T>> {
    let mut note = [0; MAX_NOTE];
    match lower.note(path, &mut note) {
        Ok(Some(length)) => Ok(Noted::With(read(note.get(..length).unwrap_or_default()))),
        Ok(None) => Ok(Noted::Without),
        Err(Error::Unsupported | Error::Denied) => Ok(Noted::Never),
        Err(error) => Err(error),
    }
}

fn names_of_piece(lower: &dyn Lower, path: &[u8]) -> Result<Noted<Option<Names>>> {
    read_note(lower, path, |note| split_note(note).1)
}

/// Where there is no room for a piece's first note, its mode marks it meanwhile.
fn write_note(lower: &dyn Lower, piece: &[u8], description: &[u8], names: Option<Names>) -> Result {
    let mut note = Writer::new(MAX_NOTE);
    note.bytes(description);
    names.into_iter().for_each(|names| _ = note.put(names.0));
    let outcome = lower.set_note(piece, &note.finish()?);
    if outcome == Err(Error::NoSpace) && matches!(names_of_piece(lower, piece)?, Noted::Without) {
        let appearance = Appearance { mode: MODE_FOR_NOTE, owner: None, modified: None };
        lower.set_appearance(piece, &appearance)?;
    }
    outcome
}

/// Gives a piece a new description, and keeps its names.
pub(super) fn describe_piece(lower: &dyn Lower, piece: &[u8], description: &[u8]) -> Result {
    let names = match names_of_piece(lower, piece)? {
        Noted::With(names) => names,
        Noted::Without | Noted::Never => None,
    };
    write_note(lower, piece, description, names)
}

/// Sees that a piece is marked, and that `name` passes for the view's, which it may have already.
/// A new `description` goes into the same write. Says whether the note now has that name.
pub(super) fn name_piece(
    lower: &dyn Lower,
    piece: &[u8],
    (name, has_it): (Names, bool),
    description: Option<&[u8]>,
) -> Result<bool> {
    let rewrite = |note: &[u8], is_noted: bool| {
        let (old_description, old) = split_note(note);
        let names = match old {
            Some(old) => Some(old.with(name)),
            // If it has other names, nothing says which of them are the view's.
            None => (lower.status(piece)?.links <= 1 + u32::from(has_it)).then_some(name),
        };
        if is_noted && names == old && description.is_none() {
            return Ok(names.is_some());
        }
        match write_note(lower, piece, description.unwrap_or(old_description), names) {
            Err(Error::NoSpace) if old.is_none() && description.is_none() => Ok(false),
            outcome => outcome.map(|()| names.is_some()),
        }
    };
    match read_note(lower, piece, |note| rewrite(note, true))? {
        Noted::With(outcome) => outcome,
        Noted::Without => rewrite(BARE_NOTE, false),
        Noted::Never => Ok(false),
    }
}

impl<'a> Marks<'a> {
    pub(super) fn new(on: &'a IoContext) -> Self {
        Self { on, marking: None, root_inode: None, last_tag: None }
    }

    pub(super) fn marking(&mut self) -> Result<Marking> {
        let marking = self.marking.map_or_else(|| self.find_marking(), Ok)?;
        Ok(*self.marking.insert(marking))
    }

    fn find_marking(&self) -> Result<Marking> {
        let lower = &*self.on.lower;
        match read_note(lower, paths::PRIVATE, Mark::decode)? {
            Noted::With(mark) if mark == Some(self.on.mark_of_private()?) => {
                return Ok(Marking::Complete)
            }
            Noted::With(_) => return Ok(Marking::Copied),
            Noted::Never => return Ok(Marking::Impossible),
            Noted::Without => {}
        }
        // A server may say that there is no note where there can be none.
        if let Noted::With(()) = read_note(lower, paths::PIECES, |_| ())? {
            return Ok(Marking::Partial);
        }
        match lower.set_note(paths::PIECES, BARE_NOTE) {
            Err(Error::Unsupported | Error::Denied | Error::Invalid) => Ok(Marking::Impossible),
            Ok(()) | Err(Error::NoSpace) => Ok(Marking::Partial),
            Err(error) => Err(error),
        }
    }

    /// Records that all of the view has been marked.
    pub(super) fn complete(&mut self) -> Result {
        if matches!(self.marking()?, Marking::Partial | Marking::Copied) {
            self.on.note_view_is_marked();
        }
        Ok(())
    }

    /// The mark of anything but a file. One that has come with a copy is as good as none.
    fn mark_of(&mut self, lower: &dyn Lower, path: &[u8], inode: u64) -> Result<Noted<Mark>> {
        Ok(match read_note(lower, path, Mark::decode)? {
            Noted::With(Some(mark))
                if mark.stamp == stamp(inode, lower.birth(path)?)
                    || self.marking()? != Marking::Complete =>
            {
                Noted::With(mark)
            }
            Noted::With(_) | Noted::Without => Noted::Without,
            Noted::Never => Noted::Never,
        })
    }

    /// Whether the view has made the directory at `path` for `node`.
    pub(super) fn is_made_for(
        &mut self,
        lower: &dyn Lower,
        path: &[u8],
        status: Status,
        node: NodeId,
    ) -> Result<bool> {
        let mark = self.mark_of(lower, path, status.inode)?;
        Ok(matches!(mark, Noted::With(Mark { value, .. }) if value == node.0))
    }

    /// How an object records that it has the name `path`.
    pub(super) fn name(&mut self, lower: &dyn Lower, path: &[u8]) -> Result<Names> {
        let (directory, name) = split_last(path);
        let inode = lower.status(directory)?.inode;
        let root =
            self.root_inode.map_or_else(|| self.on.lower.status(b"").map(|it| it.inode), Ok)?;
        let tag = match self.last_tag {
            _ if inode == *self.root_inode.insert(root) => ROOT_TAG,
            Some((last, tag)) if last == inode => tag,
            _ => match self.mark_of(lower, directory, inode)? {
                Noted::With(mark) => mark.value,
                Noted::Without | Noted::Never => tag_without_mark(inode),
            },
        };
        self.last_tag = Some((inode, tag));
        Ok(Names::of(tag, name, self.on.lower.site().remote))
    }

    /// The same for a name that is about to be recorded. The tag of a directory of the first release
    /// is fixed now, since its inode number may change.
    pub(super) fn new_name(&mut self, lower: &dyn Lower, path: &[u8]) -> Result<Names> {
        let name = self.name(lower, path)?;
        let is_by_inode = |(inode, tag)| tag == tag_without_mark(inode);
        if self.last_tag.is_some_and(is_by_inode) && self.marking()? == Marking::Partial {
            self.mark(lower, split_last(path).0);
        }
        Ok(name)
    }

    /// Marks a directory that has just been made. It gets the same tag as at its earlier paths, so
    /// that renaming it leaves the pieces' notes as they are.
    pub(super) fn mark_new_directory(&mut self, lower: &dyn Lower, path: &[u8], node: NodeId) {
        // It may have got the number of one that has been removed.
        self.last_tag = None;
        let _ = self.try_to_mark(lower, path, Some(node));
    }

    /// Marks a directory or symlink unless it is. Without its mark it can only stay behind, so
    /// failing is no error. Says whether it has changed.
    pub(super) fn mark(&mut self, lower: &dyn Lower, path: &[u8]) -> bool {
        self.try_to_mark(lower, path, None) == Ok(true)
    }

    fn try_to_mark(&mut self, lower: &dyn Lower, path: &[u8], new: Option<NodeId>) -> Result<bool> {
        let Status { kind, inode, .. } = lower.status(path)?;
        let old = match self.mark_of(lower, path, inode)? {
            Noted::With(mark) => Some(mark),
            Noted::Without => None,
            Noted::Never => return Ok(false),
        };
        let value = match (kind, old.map(|old| old.value)) {
            (Kind::Directory, Some(tag)) => tag,
            (Kind::Directory, None) => new.map_or(tag_without_mark(inode), |node| node.0),
            (_, names) => Names(names.unwrap_or(0)).with(self.name(lower, path)?).0,
        };
        let mark = Mark { stamp: stamp(inode, lower.birth(path)?), value };
        if old == Some(mark) {
            return Ok(false);
        }
        lower.set_note(path, &mark.encode()).map(|()| true)
    }

    /// The last link of a file is never the view's: it may be someone's only copy.
    pub(super) fn owner(
        &mut self,
        lower: &dyn Lower,
        path: &[u8],
        status: Status,
    ) -> Result<Owner> {
        let is_file = status.kind == Kind::File;
        let names = match status.kind {
            Kind::File if status.links < 2 => return Ok(Owner::Other),
            Kind::File => names_of_piece(lower, path)?,
            kind => match self.mark_of(lower, path, status.inode)? {
                Noted::With(mark) => {
                    Noted::With((kind != Kind::Directory).then_some(Names(mark.value)))
                }
                Noted::Without => Noted::Without,
                Noted::Never => Noted::Never,
            },
        };
        let marking = match names {
            Noted::With(Some(names)) if !names.has(self.name(lower, path)?) => {
                return Ok(Owner::Other)
            }
            Noted::With(_) => return Ok(Owner::View),
            _ if is_file && status.mode == MODE_FOR_NOTE => return Ok(Owner::View),
            Noted::Without => self.marking()?,
            Noted::Never => Marking::Impossible,
        };
        Ok(match (marking, is_file) {
            (Marking::Complete | Marking::Copied, _) | (Marking::Partial, true) => Owner::Other,
            (Marking::Partial, false) | (Marking::Impossible, true) => Owner::View,
            (Marking::Impossible, false) => Owner::Unknown,
        })
    }
}
