// SPDX-License-Identifier: GPL-2.0

//! Reads and gives the marks by which a branch's view knows its own.

use crate::host::{birth_at, note_at, set_note, Tree};
use raif_core::family::{Family, Medium};
use raif_core::format::marks::{split_note, stamp, tag_without_mark, Mark, Names, ROOT_TAG};
use raif_core::format::paths::PRIVATE;
use raif_core::lower::split_last;
use rustix::fs::{self, AtFlags, FileType};
use rustix::io::Result;
use std::os::fd::OwnedFd;

/// Those of one branch.
#[derive(Clone, Copy)]
pub struct Marks {
    /// All of the view is marked.
    pub is_complete: bool,
    /// The branch has not been copied as a whole since, so a mark whose stamp does not fit is a copy's.
    has_own_stamps: bool,
    is_remote: bool,
}

/// An object's type, inode number and stamp.
fn look_at(directory: &OwnedFd, name: &[u8]) -> Result<(FileType, u64, u64)> {
    let stat = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)?;
    let stamp = stamp(stat.st_ino, birth_at(directory, name)?);
    Ok((FileType::from_raw_mode(stat.st_mode), stat.st_ino, stamp))
}

impl Marks {
    pub fn of(tree: &Tree) -> Result<Self> {
        let root = tree.directory(b"")?;
        let note = note_at(&root, PRIVATE);
        let mark = note.as_deref().and_then(Mark::decode);
        let fits = |mark: Mark| look_at(&root, PRIVATE).is_ok_and(|it| it.2 == mark.stamp);
        Ok(Self {
            is_complete: note.is_some(),
            has_own_stamps: mark.is_some_and(fits),
            is_remote: Family::of(fs::fstatfs(&root)?.f_type as u32).medium() == Medium::Remote,
        })
    }

    fn mark_at(self, directory: &OwnedFd, name: &[u8], stamp: u64) -> Option<Mark> {
        let mark = Mark::decode(&note_at(directory, name)?)?;
        (mark.stamp == stamp || !self.has_own_stamps).then_some(mark)
    }

    /// How an object records that it has the name `path`, which lies in `directory`.
    fn name(self, directory: &OwnedFd, path: &[u8]) -> Result<Names> {
        let (above, name) = split_last(path);
        let (_, inode, stamp) = look_at(directory, b".")?;
        let tag =
            self.mark_at(directory, b".", stamp).map_or(tag_without_mark(inode), |it| it.value);
        Ok(Names::of(if above.is_empty() { ROOT_TAG } else { tag }, name, self.is_remote))
    }

    /// Whether the note of what is at `path`, in `directory`, says that the view has put it there.
    pub fn vouch_for(self, directory: &OwnedFd, path: &[u8]) -> Result<bool> {
        let name = split_last(path).1;
        let names = match look_at(directory, name)? {
            (FileType::RegularFile, ..) => note_at(directory, name).map(|note| split_note(&note).1),
            (kind, _, stamp) => self
                .mark_at(directory, name, stamp)
                .map(|mark| (!kind.is_dir()).then_some(Names(mark.value))),
        };
        match names {
            Some(Some(names)) => Ok(names.has(self.name(directory, path)?)),
            names => Ok(names.is_some()),
        }
    }

    /// Marks what is at `path`, in `directory`, as the view's. It is no regular file.
    pub fn give(self, directory: &OwnedFd, path: &[u8]) -> Result<()> {
        let name = split_last(path).1;
        let (kind, inode, stamp) = look_at(directory, name)?;
        let old = self.mark_at(directory, name, stamp).map(|mark| mark.value);
        let value = match kind {
            FileType::Directory => old.unwrap_or(tag_without_mark(inode)),
            _ => Names(old.unwrap_or(0)).with(self.name(directory, path)?).0,
        };
        set_note(directory, name, &Mark { stamp, value }.encode())
    }
}
