// SPDX-License-Identifier: GPL-2.0

//! `raifctl import`: takes the files that lie on the branches of a mounted volume into it.
//!
//! It reads the branches itself, and makes the names with ordinary system calls. The module only
//! gives a file that has no name yet its piece.

mod access;
mod batch;
mod branch;
mod drafts;
mod foreseen;
mod scope;
mod walk;

use crate::host::Tree;
use crate::interrupt::Interrupt;
use crate::kernel::{Bytes, Channel, Refused};
use crate::left_out::{LeftOut, Patterns};
use crate::output::{bytes, counted, shell_word, Output};
use crate::status::report::Report as Status;
use crate::Exit;
use anyhow::{bail, Context, Result};
use branch::Branch;
use drafts::Drafts;
use foreseen::Foreseen;
use raif_core::volume::NodeId;
use scope::Scope;
use serde::Serialize;
use std::cell::RefCell;
use std::fmt;
use std::path::PathBuf;

/// Take in files that were put on a branch directly, or a full disk that was just added
///
/// No data is copied, and no file of the volume is overwritten. The files have no redundancy and no
/// checksums until `raifctl apply`. An import that was interrupted can be run again.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// Where the volume is mounted
    mount: PathBuf,
    /// Only this file or directory: on one branch, or from the volume's root on all of them
    path: Option<PathBuf>,
    #[command(flatten)]
    patterns: Patterns,
    /// Only show what would be taken in, and what is in the way
    #[arg(long)]
    dry_run: bool,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl reload /mnt/raif && raifctl import --dry-run /mnt/raif /srv/disk4
  raifctl import /mnt/raif && raifctl apply /mnt/raif

Exit codes: 0 all is in, 1 refused or some files are not, 4 could not finish, 64 wrong usage.";

/// Something that stays on its branch until the owner has seen to it.
#[derive(Serialize)]
struct Conflict {
    branch: Bytes,
    /// From the branch's directory.
    path: Bytes,
    problem: String,
}

#[derive(Default, Serialize)]
struct Report {
    mount: Bytes,
    dry_run: bool,
    files: usize,
    directories: usize,
    bytes: u64,
    conflicts: Vec<Conflict>,
    left_out: Vec<LeftOut>,
}

/// The mounted volume.
struct Volume {
    channel: Channel,
    tree: Tree,
    interrupt: Interrupt,
    /// There are none in a dry run.
    drafts: Option<Drafts>,
    foreseen: RefCell<Foreseen>,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let channel = Channel::open(&arguments.mount)?;
    let (status, tree) = (Status::fetch(&channel)?, Tree::open(&channel.path.0).ok());
    let is_root = |tree: &Tree| tree.stat(b"").is_ok_and(|stat| stat.st_ino == NodeId::ROOT.0);
    let Some(tree) = tree.filter(is_root) else {
        bail!(Refused(format!(
            "{} is not the volume's root; give that first, and then the path",
            channel.path
        )));
    };
    anyhow::ensure!(channel.is_administrator(), "this command needs root");
    let scope = Scope::of(arguments.path.as_deref(), &status)?;
    let mut report =
        Report { mount: channel.path.clone(), dry_run: arguments.dry_run, ..Report::default() };
    let mut branches = scope.open(&channel, &status, &arguments.patterns, &mut report)?;
    for branch in &branches {
        branch.check_access(&tree)?;
    }
    // What the views are yet to take away must not pass for strays.
    channel.write_out();
    let drafts = (!arguments.dry_run).then(|| Drafts::new(&tree, &status)).transpose()?;
    let volume = Volume {
        channel,
        tree,
        interrupt: Interrupt::catch()?,
        drafts,
        foreseen: RefCell::default(),
    };
    let import = |branch: &mut Branch| import(&volume, branch, &scope.path, &mut report);
    branches.iter_mut().try_for_each(import).context("the import has not ended; run it again")?;
    arguments.patterns.warn_of_unused(branches.iter().map(|branch| &branch.filter));
    output.report(&report)?;
    Ok(if report.conflicts.is_empty() { Exit::Success } else { Exit::Faulty })
}

fn import(volume: &Volume, branch: &mut Branch, path: &[u8], report: &mut Report) -> Result<()> {
    if volume.drafts.is_none() {
        return walk::run(volume, branch, path, report);
    }
    let patterns = |branch: &Branch| branch.filter.added().map(|added| added.patterns().count());
    let (conflicts, files, given) = (report.conflicts.len(), report.files, patterns(branch)?);
    let has_begun = branch.can_import && (branch.awaits_import || given > 0);
    if has_begun {
        branch.begin(&volume.channel)?;
    }
    walk::run(volume, branch, path, report)?;
    // A new disk from which nothing can be imported goes into use once it has been emptied.
    let is_in_use = !branch.awaits_import || has_begun || report.conflicts.len() == conflicts;
    let has_news = report.files > files || branch.awaits_import || given > 0;
    if is_in_use && (patterns(branch)? > given || (has_news && !has_begun)) {
        branch.begin(&volume.channel)?;
    }
    if branch.has_warning || report.conflicts.len() > conflicts {
        branch.count_strays(volume)?;
    }
    Ok(())
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.left_out.iter().try_for_each(|left_out| writeln!(out, "{left_out}"))?;
        for Conflict { branch, path, problem } in &self.conflicts {
            writeln!(out, "Not imported from {branch}: /{path}: {problem}")?;
        }
        let (files, size) = (counted(self.files, "file", "files"), bytes(self.bytes));
        let directories = counted(self.directories, "directory", "directories");
        match (self.dry_run, self.files + self.directories) {
            (_, 0) if self.conflicts.is_empty() => writeln!(out, "There is nothing to import.")?,
            (true, _) => writeln!(out, "Would import {files}, {size}, and {directories}.")?,
            (false, _) => writeln!(out, "Imported {files}, {size}, and {directories}.")?,
        }
        if !self.conflicts.is_empty() {
            let conflicts = counted(self.conflicts.len(), "conflict stays", "conflicts stay");
            writeln!(
                out,
                "{conflicts}. See to each and import again, or leave it out with --exclude."
            )?;
        }
        if !self.dry_run && self.files > 0 {
            writeln!(out, "Next, to protect them:\n  raifctl apply {}", shell_word(&self.mount.0))?;
        }
        Ok(())
    }
}
