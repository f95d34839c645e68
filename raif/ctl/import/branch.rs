// SPDX-License-Identifier: GPL-2.0

//! One branch that files are imported from, and what the module is asked about it.

use super::access::Access;
use super::{Status, Volume};
use crate::host::Tree;
use crate::kernel::{Bytes, Channel, Refused};
use crate::left_out::{Filter, Patterns};
use crate::offline::join;
use crate::offline::marks::Marks;
use crate::output::shell_word;
use crate::status::report;
use anyhow::{bail, Result};
use raif_core::format::paths::{self, BranchFile};
use rustix::fs::{self, StatVfsMountFlags};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::Deserialize;

pub struct Branch {
    pub label: Bytes,
    pub path: Bytes,
    pub tree: Tree,
    pub marks: Marks,
    pub filter: Filter,
    pub mount_flags: StatVfsMountFlags,
    /// Status warns of it now, or will once the import has begun.
    pub has_warning: bool,
    pub awaits_import: bool,
    /// It is no spare and not drained, and has hard links and extended attributes.
    pub can_import: bool,
}

/// What the module says of a branch, and the way to it.
pub struct Look {
    tree: Tree,
    stored: Vec<Bytes>,
    can_import: bool,
}

impl Branch {
    pub fn look(channel: &Channel, known: &report::Branch) -> Result<Look> {
        #[derive(Deserialize)]
        struct Pattern {
            pattern: Bytes,
        }
        #[derive(Deserialize)]
        struct Reply {
            label_inode: u64,
            can_import: bool,
            patterns: Vec<Pattern>,
        }
        let reply: Reply = channel.ask(&[b"import", b"look", &known.label.0])?;
        let label = BranchFile::Label.path()?;
        let is_it = |tree: &Tree| {
            tree.stat(label.as_bytes()).is_ok_and(|it| it.st_ino == reply.label_inode)
        };
        let Some(tree) = Tree::open(&known.path.0).ok().filter(is_it) else {
            bail!(Refused(format!(
                "the disk of {} is not at {}; mount it there, or if its .raif has been renamed, give it its name back",
                known.label, known.path
            )));
        };
        let stored = reply.patterns.into_iter().map(|it| it.pattern).collect();
        Ok(Look { tree, stored, can_import: reply.can_import })
    }

    pub fn new(
        Look { tree, stored, can_import }: Look,
        known: &report::Branch,
        status: &Status,
        patterns: &Patterns,
    ) -> Result<Self> {
        let (root, awaits_import) = (tree.directory(b"")?, known.state == "awaiting-import");
        let all = status.branches.iter().map(|branch| &*branch.path.0);
        let all = Vec::from_iter(all.filter(|path| !path.is_empty()));
        let own = (&*known.label.0, &*known.path.0, fs::fstat(&root)?.st_dev);
        Ok(Self {
            label: known.label.clone(),
            path: known.path.clone(),
            filter: Filter::new(own, &all, &stored, patterns)?,
            mount_flags: fs::fstatvfs(&root)?.f_flag,
            has_warning: awaits_import || known.strays > 0,
            awaits_import,
            can_import,
            marks: Marks::of(&tree)?,
            tree,
        })
    }

    /// The directories whose paths are those of the volume: its own, and those of the strays that
    /// were in the view's way.
    pub fn tops(&self) -> Result<Vec<Vec<u8>>> {
        let strays =
            self.tree.names(paths::PRIVATE)?.into_iter().filter(|it| paths::holds_strays(it));
        Ok([Vec::new()].into_iter().chain(strays.map(|name| join(paths::PRIVATE, &name))).collect())
    }

    pub fn has(&self, path: &[u8]) -> Result<bool> {
        Ok(path.is_empty()
            || self.tops()?.iter().any(|top| self.tree.stat(&join(top, path)).is_ok()))
    }

    /// Refuses a new disk whose directory keeps out users that the volume's root lets in. Those of
    /// the other branches are closed only because RAIF has closed them.
    pub fn check_access(&self, volume: &Tree) -> Result<()> {
        let [own, theirs] = [&self.tree, volume].map(|tree| Access::of(tree.directory(b"")?));
        if self.awaits_import && theirs?.admits_more_than(&own?) {
            bail!(Refused(format!(
                "the volume's root is open to users whom {} keeps out; close it as far, or if they \
                 may have these files, run: chmod a+rx {}",
                self.path,
                shell_word(&self.path.0)
            )));
        }
        Ok(())
    }

    pub fn ask<T: DeserializeOwned>(
        &self,
        through: &Channel,
        step: &str,
        words: &[&[u8]],
    ) -> Result<T> {
        through.ask(&[&[b"import", step.as_bytes(), &self.label.0], words].concat())
    }

    /// Has the volume keep the new patterns, and use the branch. It goes into the events.
    pub fn begin(&self, channel: &Channel) -> Result<()> {
        let added = self.filter.added()?;
        let patterns = Vec::from_iter(added.patterns());
        self.ask(channel, "from", &patterns).map(|IgnoredAny| ())
    }

    /// A path of the volume's file `node`, if its piece here is the lower file `inode`.
    pub fn path_of_piece(
        &self,
        channel: &Channel,
        node: u64,
        inode: u64,
    ) -> Result<Option<Vec<u8>>> {
        #[derive(Deserialize)]
        struct Reply {
            path: Option<Bytes>,
        }
        let [node, inode] = [node, inode].map(|number| number.to_string());
        let reply: Reply = self.ask(channel, "piece", &[node.as_bytes(), inode.as_bytes()])?;
        Ok(reply.path.map(|path| path.0))
    }

    /// Brings what status says of its strays up to date.
    pub fn count_strays(&self, volume: &Volume) -> Result<()> {
        #[derive(Deserialize)]
        struct Reply {
            is_done: bool,
        }
        self.ask::<IgnoredAny>(&volume.channel, "recount", &[])?;
        while !self.ask::<Reply>(&volume.channel, "count", &[])?.is_done {
            volume.interrupt.check()?;
        }
        Ok(fs::fsync(volume.tree.directory(b"")?)?)
    }
}
