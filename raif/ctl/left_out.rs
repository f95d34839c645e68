// SPDX-License-Identifier: GPL-2.0

//! What `adopt` and `import` leave on a branch for good.

use crate::host::stat_at;
use crate::kernel::{Bytes, Refused};
use crate::output::{print_aside, Name};
use anyhow::{bail, Result};
use raif_core::raiftab::{is_within, Excluded, Exclusions};
use rustix::fs::{self, AtFlags, FileType, IFlags, Stat, StatxAttributes, StatxFlags};
use serde::Serialize;
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;

#[derive(clap::Args)]
pub struct Patterns {
    /// Leave what fits this out of the volume, and untouched for good; may be repeated. `name` fits
    /// at any depth, `/a/b` from each branch's directory, and `name/` only a directory. A path that
    /// starts with a branch's own is for that branch alone
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<OsString>,
}

impl Patterns {
    /// What is meant for the branch at `own`, which is one of `all`.
    fn for_branch<'a>(&'a self, own: &'a [u8], all: &'a [&[u8]]) -> impl Iterator<Item = &'a [u8]> {
        self.exclude.iter().map(|pattern| pattern.as_bytes()).filter_map(move |pattern| {
            match all.iter().find(|branch| is_within(pattern, branch)) {
                Some(&branch) => (branch == own).then(|| &pattern[own.len()..]),
                None => Some(pattern),
            }
        })
    }

    /// Points out each pattern that has left nothing out, since it may be mistyped.
    pub fn warn_of_unused<'a>(&self, filters: impl Iterator<Item = &'a Filter> + Clone) {
        for pattern in self.exclude.iter().map(|pattern| pattern.as_bytes()) {
            let has_used = |filter: &Filter| {
                let inner = pattern.strip_prefix(&*filter.branch_path).unwrap_or(pattern);
                filter.used.contains(pattern) || filter.used.contains(inner)
            };
            if !filters.clone().any(has_used) {
                print_aside(&format!("raifctl: nothing fits --exclude '{}'\n", Name(pattern)));
            }
        }
    }
}

/// Something that stays out.
#[derive(Serialize)]
pub struct LeftOut {
    branch: Bytes,
    path: Bytes,
    reason: String,
}

impl fmt::Display for LeftOut {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Left out on {}: /{} ({})", self.branch, self.path, self.reason)
    }
}

/// What a branch has under one name.
pub struct Object {
    pub stat: Stat,
    /// Those of chattr(1) that the volume has too.
    pub flags: IFlags,
    pub is_mount_point: bool,
}

impl Object {
    /// The flags under which nothing can get or lose a name.
    pub const LOCKING: IFlags = IFlags::IMMUTABLE.union(IFlags::APPEND);

    pub fn at(directory: impl AsFd, name: &[u8]) -> rustix::io::Result<Self> {
        let plainly = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
        let stat = stat_at(&directory, name)?;
        let attributes = fs::statx(&directory, name, plainly, StatxFlags::empty())?.stx_attributes;
        let flags = [
            (StatxAttributes::IMMUTABLE, IFlags::IMMUTABLE),
            (StatxAttributes::APPEND, IFlags::APPEND),
            (StatxAttributes::NODUMP, IFlags::NODUMP),
        ];
        let flags =
            flags.into_iter().filter(|it| attributes.contains(it.0)).map(|it| it.1).collect();
        Ok(Self { stat, flags, is_mount_point: attributes.contains(StatxAttributes::MOUNT_ROOT) })
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }
}

/// Decides for one branch.
pub struct Filter {
    label: Bytes,
    branch_path: Vec<u8>,
    device: u64,
    exclusions: Exclusions,
    swap_files: BTreeSet<(u64, u64)>,
    /// The patterns that the volume does not have yet.
    added: BTreeSet<Vec<u8>>,
    used: BTreeSet<Vec<u8>>,
}

impl Filter {
    /// For the branch `label` at `path`, which is one of `all` and has the patterns `stored`.
    pub fn new(
        (label, path, device): (&[u8], &[u8], u64),
        all: &[&[u8]],
        stored: &[Bytes],
        given: &Patterns,
    ) -> Result<Self> {
        let mut exclusions = Exclusions::default();
        let added = BTreeSet::from_iter(given.for_branch(path, all).map(<[u8]>::to_vec));
        for pattern in stored.iter().map(|pattern| &pattern.0).chain(&added) {
            add(&mut exclusions, pattern)?;
        }
        Ok(Self {
            label: Bytes(label.to_vec()),
            branch_path: path.to_vec(),
            device,
            exclusions,
            swap_files: swap_files(),
            added,
            used: BTreeSet::new(),
        })
    }

    /// Says why the object at `path` stays out, if it does.
    pub fn check(&mut self, path: &[u8], object: &Object) -> Option<LeftOut> {
        let reason = match self.exclusions.find(path, object.kind().is_dir()) {
            Some(Excluded::ForTool(tool)) => format!("it belongs to {tool}"),
            Some(Excluded::ByPattern(pattern)) => {
                self.used.insert(pattern.to_vec());
                format!("it fits the pattern {}", Name(pattern))
            }
            None => {
                let reason = self.why_special(object)?;
                // The view cannot see what makes it special.
                self.added.insert(pattern_for(path));
                reason.into()
            }
        };
        Some(LeftOut { branch: self.label.clone(), path: Bytes(path.to_vec()), reason })
    }

    /// Whether it would not.
    pub fn admits(&self, path: &[u8], object: &Object) -> bool {
        self.exclusions.find(path, object.kind().is_dir()).is_none()
            && self.why_special(object).is_none()
    }

    fn why_special(&self, object @ Object { stat, .. }: &Object) -> Option<&'static str> {
        match () {
            () if object.is_mount_point => Some("something else is mounted there"),
            () if object.kind().is_dir() && stat.st_dev != self.device => {
                Some("it is a subvolume, which would have to be a branch of its own")
            }
            () if self.swap_files.contains(&(stat.st_dev, stat.st_ino)) => {
                Some("it is in use as swap")
            }
            () => None,
        }
    }

    pub fn label(&self) -> &Bytes {
        &self.label
    }

    /// The patterns that the volume is to keep from now on.
    pub fn added(&self) -> Result<Exclusions> {
        let mut added = Exclusions::default();
        self.added.iter().try_for_each(|pattern| add(&mut added, pattern)).map(|()| added)
    }
}

fn add(exclusions: &mut Exclusions, pattern: &[u8]) -> Result<()> {
    if let Err(flaw) = Exclusions::check(pattern) {
        bail!(Refused(format!("the pattern '{}' {flaw}", Name(pattern))));
    }
    if exclusions.add(pattern).is_err() {
        let limit = Exclusions::LIMIT;
        bail!(Refused(format!(
            "a branch can leave out {limit} patterns, mounts and subvolumes; give --exclude a \
             directory that holds many of them"
        )));
    }
    Ok(())
}

/// A pattern that fits one path.
pub fn pattern_for(path: &[u8]) -> Vec<u8> {
    let escaped = path
        .iter()
        .flat_map(|&byte| b"*?[{}\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
    [b'/'].into_iter().chain(escaped).collect()
}

/// The device and inode of each. They can lose no link while they are in use.
fn swap_files() -> BTreeSet<(u64, u64)> {
    let table = std::fs::read("/proc/swaps").unwrap_or_default();
    let paths = table.split(|&byte| byte == b'\n').skip(1);
    let paths = paths.filter_map(|line| line.split(u8::is_ascii_whitespace).next());
    let found = paths.filter_map(|path| fs::stat(crate::mounts::unescape(path)).ok());
    found.map(|stat| (stat.st_dev, stat.st_ino)).collect()
}
