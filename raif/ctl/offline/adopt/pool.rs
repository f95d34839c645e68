// SPDX-License-Identifier: GPL-2.0

//! The directories that are to be adopted, seen as one tree.

use crate::host::Tree;
use crate::kernel::Refused;
use crate::left_out::{Filter, LeftOut, Object, Patterns};
use crate::mounts::Mounts;
use crate::offline::import::{Found, Trees};
use crate::offline::join;
use crate::output::{reason, shell_word, Name};
use anyhow::{bail, Context, Result};
use raif_core::family::Family;
use raif_core::format::paths;
use raif_core::format::record::mode;
use raif_core::raiftab::Raiftab;
use rustix::fs::{self, IFlags, StatVfsMountFlags};
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

pub struct Pool {
    pub raiftab: Raiftab,
    pub trees: Trees,
    /// One for each branch.
    pub filters: Vec<Filter>,
}

/// What one branch has at a path.
pub struct Copy {
    pub found: Found,
    pub flags: IFlags,
}

impl Pool {
    pub fn open(raiftab: Raiftab, patterns: &Patterns) -> Result<Self> {
        let all = Vec::from_iter(raiftab.branches.iter().map(|branch| &*branch.path));
        let (mut trees, mut filters) = (Vec::new(), Vec::new());
        for branch in raiftab.branches.iter() {
            let tree = Tree::open(&branch.path).map_err(|errno| {
                Refused(format!("{}: {}", Name(&branch.path), reason(&errno.into())))
            })?;
            let own = (&*branch.label, &*branch.path, tree.stat(b"")?.st_dev);
            filters.push(Filter::new(own, &all, &[], patterns)?);
            trees.push(Some(tree));
        }
        Ok(Self { raiftab, trees: Trees(trees), filters })
    }

    pub fn label(&self, branch: usize) -> Name<'_> {
        Name(&self.raiftab.branches[branch].label)
    }

    pub fn path(&self, branch: usize) -> Name<'_> {
        Name(&self.raiftab.branches[branch].path)
    }

    /// Each branch's place in the raiftab, and its tree.
    pub fn each(&self) -> impl Iterator<Item = (usize, &Tree)> {
        self.trees.0.iter().flatten().enumerate()
    }

    /// Refuses branches that could not be adopted whatever they held.
    pub fn check(&self) -> Result<()> {
        let (mounts, mut sites) = (Mounts::read(), Vec::new());
        for (branch, tree) in self.each() {
            let (path, root) = (self.path(branch), tree.directory(b"")?);
            let names = tree.names(b"")?;
            let has_files =
                names.iter().any(|name| name != b"lost+found" && name != paths::PRIVATE);
            let cure = match () {
                () if fs::fstatvfs(&root)?.f_flag.contains(StatVfsMountFlags::RDONLY) => {
                    "is read-only; mount it for writing"
                }
                () if Object::at(&root, b".")?.flags.intersects(Object::LOCKING) => {
                    "is immutable or append-only; mount its disk, or run chattr -ia on it"
                }
                () if has_files && self.raiftab.branches[branch].spare => {
                    "is a spare, but is not empty; take its `spare` line out"
                }
                () if has_files
                    && Family::of(fs::fstatfs(&root)?.f_type as u32) == Family::Exfat =>
                {
                    "has no hard links; adopt the others, and copy its files into the volume"
                }
                () => {
                    sites.push(crate::site::Location::find(
                        OsStr::from_bytes(path.0).as_ref(),
                        &mounts,
                    )?);
                    continue;
                }
            };
            bail!(Refused(format!("{path} {cure}")));
        }
        let sites = Vec::from_iter(sites.iter().map(|location| Some(&location.site)));
        self.raiftab
            .check_sites(&sites)
            .map_err(|problem| Refused(problem.in_file(b"the raiftab").to_string()))?;
        self.check_not_pooled(&mounts)
    }

    /// What mergerfs wrote after the adoption would spoil files.
    fn check_not_pooled(&self, mounts: &Mounts) -> Result<()> {
        for mount in mounts.of_kind("fuse.mergerfs") {
            let (control, mut list) = (mount.mount_point.join(".mergerfs"), vec![0; 64 << 10]);
            let length =
                fs::getxattr(control, "user.mergerfs.srcmounts", &mut list[..]).unwrap_or(0);
            let mut pooled = list[..length].split(|&byte| byte == b':');
            let is_own = |tree: Tree| self.each().any(|(_, own)| own.is_same(&tree));
            if pooled.any(|path| !path.is_empty() && Tree::open(path).is_ok_and(is_own)) {
                let pool = shell_word(mount.mount_point.as_os_str().as_bytes());
                bail!(Refused(format!("mergerfs still has these disks; first run: umount {pool}")));
            }
        }
        Ok(())
    }
}

/// Goes through a pool. A directory comes before what is in it, and only the directories that are
/// still to be listed are kept in memory.
#[derive(Default)]
pub struct Walk {
    /// Each with the branches that have it.
    directories: Vec<(Vec<u8>, Vec<usize>)>,
    listed: BTreeMap<Vec<u8>, Vec<Copy>>,
    pub left_out: Vec<LeftOut>,
}

impl Walk {
    pub fn new(pool: &Pool) -> Self {
        let copy = |found| Copy { found, flags: IFlags::empty() };
        let roots = pool.trees.at(b"").into_iter().map(copy).collect();
        Self { listed: BTreeMap::from([(Vec::new(), roots)]), ..Self::default() }
    }

    /// What the branches have at the next path, in their order.
    pub fn next(&mut self, trees: &Trees, filters: &mut [Filter]) -> Result<Option<Vec<Copy>>> {
        loop {
            if let Some((path, copies)) = self.listed.pop_first() {
                if copies.iter().all(|copy| copy.found.kind() == mode::DIRECTORY) {
                    let branches = copies.iter().map(|copy| copy.found.branch).collect();
                    self.directories.push((path, branches));
                }
                return Ok(Some(copies));
            }
            let Some((path, branches)) = self.directories.pop() else { return Ok(None) };
            for branch in branches {
                self.list(trees.of(branch)?, branch, &path, &mut filters[branch]).with_context(|| {
                    let (path, label) = (Name(&path), filters[branch].label());
                    format!("cannot read /{path} on {label}; repair it, or leave it out with --exclude")
                })?;
            }
        }
    }

    fn list(&mut self, tree: &Tree, branch: usize, path: &[u8], filter: &mut Filter) -> Result<()> {
        let directory = tree.directory(path)?;
        for name in tree.names(path)? {
            let path = join(path, &name);
            if path == paths::PRIVATE {
                continue;
            }
            let object = Object::at(&directory, &name).with_context(|| Name(&name).to_string())?;
            if let Some(left_out) = filter.check(&path, &object) {
                self.left_out.push(left_out);
                continue;
            }
            let found = Found { branch, path: path.clone(), stat: object.stat };
            self.listed.entry(path).or_default().push(Copy { found, flags: object.flags });
        }
        Ok(())
    }
}
