// SPDX-License-Identifier: GPL-2.0

//! Finds what a branch holds besides the volume's pieces and their view.
//!
//! Listings give inode numbers, so a name of a piece is known without a look at the file. That keeps
//! a disk of millions of files to one pass over its directories.

use crate::host::{note_at, Tree};
use crate::left_out::Object;
use crate::offline::join;
use crate::offline::marks::Marks;
use crate::output::{print_aside, Name};
use raif_core::format::paths::{self, MODE_FOR_NOTE};
use raif_core::lower::split_last;
use raif_core::raiftab::{is_within, Excluded, Exclusions};
use rustix::fs::{self, AtFlags, DirEntry, FileType};
use rustix::io::{Errno, Result};
use serde::Serialize;
use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

/// What these keep may be the owner's data. The other tools only keep their own books.
const KEEPERS_OF_DATA: [&str; 3] = ["the desktop's trash", "snapper", "SnapRAID"];
/// Each failure can cost a dying disk a minute, which it needs for the copy.
const MOST_FAILURES: usize = 3;
/// A search that takes longer than this says that it is at work.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Found {
    /// Those of a subvolume are not counted.
    pub files: usize,
    pub bytes: u64,
    /// Why `import` would not take it.
    pub left_out: Option<String>,
}

/// By their paths on the branch, which end in `/` for directories.
pub type Findings = BTreeMap<Vec<u8>, Found>;

struct Search<'a> {
    disk: &'a Tree,
    marks: Option<Marks>,
    volume: Option<&'a Tree>,
    fetch_patterns: &'a dyn Fn() -> Exclusions,
    patterns: OnceCell<Exclusions>,
    /// Their inode numbers, in order.
    pieces: Vec<u64>,
    pending: Vec<Vec<u8>>,
    found: Findings,
    failures: usize,
    quiet_until: Option<Instant>,
}

/// Also says whether all of the disk could be read.
pub fn run(
    disk: &Tree,
    volume: Option<&Tree>,
    fetch_patterns: &dyn Fn() -> Exclusions,
) -> (Findings, bool) {
    let mut search = Search {
        disk,
        marks: Marks::of(disk).ok(),
        volume,
        fetch_patterns,
        patterns: OnceCell::new(),
        pieces: Vec::new(),
        pending: vec![Vec::new()],
        found: Findings::new(),
        failures: 0,
        quiet_until: Some(Instant::now() + LONGEST_SILENCE),
    };
    search.attempt(Search::list_pieces);
    search.pieces.sort_unstable();
    while let Some(path) = search.pending.pop() {
        search.attempt(|search| search.list(&path));
    }
    (search.found, search.failures == 0)
}

fn entries(directory: &OwnedFd) -> Result<impl Iterator<Item = Result<DirEntry>>> {
    let is_dots = |entry: &DirEntry| matches!(entry.file_name().to_bytes(), b"." | b"..");
    Ok(fs::Dir::read_from(directory)?.filter(move |entry| !entry.as_ref().is_ok_and(is_dots)))
}

impl Search<'_> {
    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) {
        if self.failures >= MOST_FAILURES {
            return;
        }
        // The volume is in use, so names come and go.
        self.failures += usize::from(step(self).is_err_and(|errno| errno != Errno::NOENT));
        if self.quiet_until.take_if(|until| *until < Instant::now()).is_some() {
            print_aside("Looking for files on the disk that are not in the volume...\n");
        }
    }

    fn list_pieces(&mut self) -> Result<()> {
        for shelf in self.disk.names(paths::PIECES)? {
            self.attempt(|search| search.list_shelf(&join(paths::PIECES, &shelf)));
        }
        Ok(())
    }

    fn list_shelf(&mut self, path: &[u8]) -> Result<()> {
        // FUSE may list one made-up number for all.
        let (shelf, mut lists_inodes) = (self.disk.directory(path)?, false);
        for entry in entries(&shelf)? {
            let entry = entry?;
            let inode = match lists_inodes {
                true => entry.ino(),
                false => match fs::statat(&shelf, entry.file_name(), AtFlags::SYMLINK_NOFOLLOW) {
                    Err(Errno::NOENT) => continue,
                    stat => stat?.st_ino,
                },
            };
            lists_inodes = inode == entry.ino();
            self.pieces.push(inode);
        }
        Ok(())
    }

    fn is_piece(&self, inode: u64) -> bool {
        self.pieces.binary_search(&inode).is_ok()
    }

    fn list(&mut self, path: &[u8]) -> Result<()> {
        let (directory, group) = (self.disk.directory(path)?, OnceCell::new());
        for entry in entries(&directory)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            let is_own = match path == paths::PRIVATE {
                true => !paths::holds_strays(name),
                false => entry.file_type().is_file() && self.is_piece(entry.ino()),
            };
            if !is_own {
                self.attempt(|search| search.visit(&directory, join(path, name), &group));
            }
        }
        Ok(())
    }

    /// `group` is that of `directory`, once it is known.
    fn visit(
        &mut self,
        directory: &OwnedFd,
        path: Vec<u8>,
        group: &OnceCell<Option<Vec<u8>>>,
    ) -> Result<()> {
        let (above, name) = split_last(&path);
        let object = Object::at(directory, name)?;
        let (kind, stat) = (object.kind(), object.stat);
        let is_bookkeeping = matches!(
            Exclusions::default().find(&path, kind.is_dir()),
            Some(Excluded::ForTool(tool)) if !KEEPERS_OF_DATA.contains(&tool)
        );
        if is_bookkeeping || object.is_mount_point || kind.is_socket() {
            return Ok(());
        }
        if kind.is_dir() && stat.st_dev == fs::fstat(directory)?.st_dev {
            self.pending.push(path);
        } else if kind.is_dir() {
            let found = Found { left_out: Some("it is a subvolume".into()), ..Found::default() };
            self.found.insert([&path[..], b"/"].concat(), found);
        } else if !self.is_in_volume(directory, &path, &object) {
            let (key, left_out) = match group.get_or_init(|| self.group_of(above)) {
                Some(top) => ([&top[..], b"/"].concat(), self.why_left_out(top, true)),
                None => (path.clone(), self.why_left_out(&path, false)),
            };
            let found = self.found.entry(key).or_insert(Found { left_out, ..Found::default() });
            found.files += 1;
            found.bytes += if kind.is_file() { stat.st_size as u64 } else { 0 };
        }
        Ok(())
    }

    fn is_in_volume(&self, directory: &OwnedFd, path: &[u8], object: &Object) -> bool {
        let (name, kind, stat) = (split_last(path).1, object.kind(), object.stat);
        let volume = self.volume.filter(|_| !is_within(path, paths::PRIVATE));
        let has_like = |volume: &Tree| {
            volume.stat(path).is_ok_and(|theirs| {
                FileType::from_raw_mode(theirs.st_mode) == kind && theirs.st_rdev == stat.st_rdev
            })
        };
        let has_note = || note_at(directory, name).is_some();
        let is_views = || self.marks.is_some_and(|it| it.vouch_for(directory, path) == Ok(true));
        let target = |directory: &OwnedFd, name: &[u8]| fs::readlinkat(directory, name, []);
        match kind {
            FileType::RegularFile if self.is_piece(stat.st_ino) => true,
            // It may have become a piece since those were listed.
            FileType::RegularFile => {
                stat.st_nlink > 1
                    && (has_note() || stat.st_mode as u16 & 0o7777 == MODE_FOR_NOTE)
                    && volume.is_some_and(has_like)
            }
            _ if is_views() => true,
            FileType::Symlink => {
                volume.is_some_and(|volume| volume.at(path, target) == target(directory, name))
            }
            _ => volume.is_some_and(has_like),
        }
    }

    /// The highest directory at or above `path` that is left out, or that the volume lacks.
    fn group_of(&self, path: &[u8]) -> Option<Vec<u8>> {
        let is_lacking = |top| self.volume.is_some_and(|volume| volume.directory(top).is_err());
        let is_set_aside = is_within(path, paths::PRIVATE);
        let ends = (1..=path.len()).filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
        ends.map(|end| &path[..end])
            .find(|top| {
                !is_set_aside && (self.why_left_out(top, true).is_some() || is_lacking(top))
            })
            .map(<[u8]>::to_vec)
    }

    fn why_left_out(&self, path: &[u8], is_directory: bool) -> Option<String> {
        Some(match self.patterns.get_or_init(self.fetch_patterns).find(path, is_directory)? {
            Excluded::ForTool(tool) => format!("it belongs to {tool}"),
            Excluded::ByPattern(pattern) => format!("it fits the pattern {}", Name(pattern)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::symlink;

    #[test]
    fn all_but_the_view_and_the_file_systems_own_is_found() {
        let top = tempfile::tempdir().unwrap();
        let at = |path: &str| {
            let path = top.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        let files = "volume/films/heat volume/films/clash disk/.raif/label disk/.raif/pieces/1/2 \
                     disk/.raif/strays/films/old disk/.raif/strays.1/films/old disk/lost+found/#3 \
                     disk/aquota.user disk/.Trash-0/x disk/films/clash disk/films/a.part \
                     disk/new/one disk/new/deep/two disk/backup/x volume/backup/y";
        files.split(' ').for_each(|path| std::fs::write(at(path), "12").unwrap());
        std::fs::hard_link(at("disk/.raif/pieces/1/2"), at("disk/films/heat")).unwrap();
        std::fs::hard_link(at("disk/films/clash"), at("disk/seed")).unwrap();
        for (path, target) in
            [("volume/same", "a"), ("disk/same", "a"), ("volume/other", "a"), ("disk/other", "b")]
        {
            symlink(target, at(path)).unwrap();
        }
        let [disk, volume] =
            ["disk", "volume"].map(|it| Tree::open(at(it).as_os_str().as_bytes()).unwrap());
        let patterns = || {
            let mut patterns = Exclusions::default();
            [&b"*.part"[..], b"/backup"].iter().for_each(|it| patterns.add(it).unwrap());
            patterns
        };

        let (found, is_complete) = run(&disk, Some(&volume), &patterns);
        assert!(is_complete);
        let lines = found.iter().map(|(path, Found { files, bytes, left_out })| {
            format!("{} {files} {bytes} {}", Name(path), left_out.as_deref().unwrap_or("stray"))
        });
        assert_eq!(
            Vec::from_iter(lines),
            [
                ".Trash-0/ 1 2 it belongs to the desktop's trash",
                ".raif/strays.1/films/old 1 2 stray",
                ".raif/strays/films/old 1 2 stray",
                "backup/ 1 2 it fits the pattern /backup",
                "films/a.part 1 2 it fits the pattern *.part",
                "films/clash 1 2 stray",
                "new/ 2 4 stray",
                "other 1 0 stray",
                "seed 1 2 stray",
            ]
        );
    }

    #[test]
    fn the_tools_that_keep_data_have_these_names() {
        for (path, tool) in [".Trash", ".snapshots", ".snapraid"].into_iter().zip(KEEPERS_OF_DATA) {
            assert_eq!(
                Exclusions::default().find(path.as_bytes(), true),
                Some(Excluded::ForTool(tool))
            );
        }
    }
}
