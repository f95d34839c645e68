// SPDX-License-Identifier: GPL-2.0

//! What a branch may hold that stays out of the volume: the owner's patterns, and the names that
//! lower file systems and other tools keep for themselves.

use super::{glob, MAX_PATTERN};
use crate::error::{Error, Result};
use crate::lower::{names_in, split_last};
use crate::sys::Vec;

/// Each tool, with the patterns of what it keeps.
const KEPT_BY_TOOLS: &[(&str, &[&str])] = &[
    ("the lower file system", &["/lost+found/", "/.journal", "/.fsr/", "/.zfs/", "/.snapshot/"]),
    ("the disk quotas", &["/aquota.*", "/quota.user", "/quota.group"]),
    ("the desktop's trash", &["/.Trash/", "/.Trash-[0-9]*/"]),
    ("snapper", &["/.snapshots/"]),
    ("mergerfs", &["/.mergerfs", "/.mergerfs.branch*"]),
    ("FUSE", &[".fuse_hidden????????????????"]),
    ("NFS", &[".nfs????????????????????????"]),
    ("SnapRAID", &["/*.content", "/*.content.tmp", "/*.content.lock", "/.snapraid/"]),
    ("SnapRAID", &["/*.parity", "/*.[1-6qrz]-parity"]),
    ("Windows", &["/$RECYCLE.BIN/", "/RECYCLER/", "/System Volume Information/"]),
    ("Windows", &["/found.[0-9][0-9][0-9]/", "/pagefile.sys", "/hiberfil.sys", "/swapfile.sys"]),
    ("macOS", &["/.fseventsd/", "/.Spotlight-V100/", "/.Trashes/", "/.TemporaryItems/"]),
    ("macOS", &["/.DocumentRevisions-V100/"]),
];

/// Why something stays out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Excluded<'a> {
    /// It fits this pattern of the owner's.
    ByPattern(&'a [u8]),
    /// This tool keeps it.
    ForTool(&'static str),
}

/// The owner's patterns for one branch.
///
/// A pattern is a glob, as `files` has them. With a `/` before its end it is a path from the
/// branch's directory, and otherwise a name at any depth. With one at its end it fits only
/// directories.
#[derive(Default)]
pub struct Exclusions(Vec<Vec<u8>>);

impl Exclusions {
    /// The most patterns of a branch.
    pub const LIMIT: usize = 1024;

    /// Says what is wrong with a pattern, if anything is.
    pub fn check(pattern: &[u8]) -> Result<(), &'static str> {
        let is_dots = |name: &[u8]| matches!(name, b"." | b"..");
        match () {
            () if names_in(pattern).next().is_none() => Err("names nothing"),
            () if pattern.len() > MAX_PATTERN => Err("is longer than 1,024 bytes"),
            () if names_in(pattern).any(is_dots) => Err("holds `.` or `..`; leave that out"),
            () if pattern.windows(2).any(|pair| pair == b"**") => {
                Err("holds `**`; a name alone fits at any depth, and a directory with all in it")
            }
            () => names_in(pattern).try_for_each(glob::check).map_err(|flaw| match flaw {
                glob::Flaw::Set => "has a `[` that starts no valid set; write `\\[` for the sign",
                glob::Flaw::Escape => "has a `\\` with nothing after it",
                glob::Flaw::Braces => "has `{a,b}`; give each as a pattern of its own",
            }),
        }
    }

    /// Adds a pattern, unless it has it. Gives `TooBig` beyond the limit.
    pub fn add(&mut self, pattern: &[u8]) -> Result {
        Self::check(pattern).map_err(|_| Error::Invalid)?;
        match () {
            () if self.patterns().any(|own| own == pattern) => Ok(()),
            () if self.0.len() >= Self::LIMIT => Err(Error::TooBig),
            () => self.0.push(Vec::from_slice(pattern)?),
        }
    }

    /// The patterns, in the order in which they were added.
    pub fn patterns(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(|pattern| &**pattern)
    }

    /// Why the object at `path` stays out, if it does. What is above it is not looked at.
    pub fn find(&self, path: &[u8], is_directory: bool) -> Option<Excluded<'_>> {
        let found = self.all().find(|(pattern, _)| fits(pattern, path, is_directory));
        found.map(|(_, reason)| reason)
    }

    /// Whether something of this name stays out anywhere, which saves building its whole path.
    pub(crate) fn may_fit(&self, name: &[u8]) -> bool {
        let last = |pattern| names_in(pattern).last().unwrap_or_default();
        self.all().any(|(pattern, _)| glob::matches(last(pattern), name))
    }

    /// Whether the directory at `path` may stay out, lie in what does, or hold some of it. The
    /// passing names that FUSE and NFS give at any depth do not count.
    pub(crate) fn may_touch(&self, path: &[u8]) -> bool {
        self.all().any(|(pattern, reason)| {
            match pattern.strip_suffix(b"/").unwrap_or(pattern).contains(&b'/') {
                true => {
                    names_in(pattern).zip(names_in(path)).all(|(it, name)| glob::matches(it, name))
                }
                false => matches!(reason, Excluded::ByPattern(_)),
            }
        })
    }

    fn all(&self) -> impl Iterator<Item = (&[u8], Excluded<'_>)> {
        let of_tools = KEPT_BY_TOOLS.iter().flat_map(|&(tool, patterns)| {
            patterns.iter().map(move |pattern| (pattern.as_bytes(), Excluded::ForTool(tool)))
        });
        self.patterns().map(|pattern| (pattern, Excluded::ByPattern(pattern))).chain(of_tools)
    }
}

fn fits(pattern: &[u8], path: &[u8], is_directory: bool) -> bool {
    let pattern = match pattern.strip_suffix(b"/") {
        Some(_) if !is_directory => return false,
        stripped => stripped.unwrap_or(pattern),
    };
    if !pattern.contains(&b'/') {
        return glob::matches(pattern, split_last(path).1);
    }
    let mut names = names_in(path);
    names_in(pattern).all(|part| names.next().is_some_and(|name| glob::matches(part, name)))
        && names.next().is_none()
}
