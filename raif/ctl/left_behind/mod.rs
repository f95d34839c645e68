// SPDX-License-Identifier: GPL-2.0

//! The files that stay only on a disk when it leaves: its strays, and what was left out.

mod search;

use crate::host::Tree;
use crate::kernel::{Bytes, Channel};
use crate::losses::FILES_SHOWN;
use crate::output::{bytes, counted, print, shell_word, Output};
use crate::status::report::{Branch, JobState, Report};
use anyhow::Result;
use raif_core::format::paths::BranchFile;
use raif_core::jobs::JobKind;
use raif_core::raiftab::Exclusions;
use raif_core::volume::NodeId;
use search::Found;
use serde::{Deserialize, Serialize, Serializer};
use std::fmt;

/// A file, or a directory that stands for all the files below it.
#[derive(Clone, Serialize)]
struct Entry {
    branch: Bytes,
    /// The whole path. That of a directory ends in `/`.
    path: Bytes,
    #[serde(flatten)]
    found: Found,
}

/// What one disk has of them.
#[derive(Clone, Default)]
pub struct LeftBehind {
    branch: Bytes,
    entries: Vec<Entry>,
    /// Why there may be others, as a sentence.
    pub doubt: Option<String>,
    /// The command that takes the strays in, while there is one.
    import: Option<String>,
    /// Status has counted strays on it.
    had_strays: bool,
    lists_all: bool,
}

impl LeftBehind {
    /// Looks through the disk of the branch `label`, if that is in service.
    pub fn find(channel: &Channel, report: &Report, label: &[u8], lists_all: bool) -> Self {
        // The module refuses a wrong label, and any other user.
        let known = report.branch(label).filter(|_| channel.is_administrator());
        let Some(branch) = known else { return Self::default() };
        let (label, had_strays) = (&branch.label, branch.strays > 0);
        let mut own = Self { branch: label.clone(), had_strays, lists_all, ..Self::default() };
        let Some(disk) = open_disk(branch) else {
            own.doubt = had_strays.then(|| last_count(branch));
            return own;
        };
        let is_root = |tree: &Tree| tree.stat(b"").is_ok_and(|it| it.st_ino == NodeId::ROOT.0);
        let volume = Tree::open(&channel.path.0).ok().filter(is_root);
        let (found, is_complete) =
            search::run(&disk, volume.as_ref(), &|| patterns(channel, label));
        let top = branch.path.0.strip_suffix(b"/").unwrap_or(&branch.path.0);
        own.entries.extend(found.into_iter().map(|(path, found)| Entry {
            branch: label.clone(),
            path: Bytes([top, b"/", &path].concat()),
            found,
        }));
        own.doubt = (!is_complete).then(|| {
            format!(
                "A part of the disk of {label} cannot be read. Any strays in it stay only there."
            )
        });
        let can_import = matches!(&*branch.state, "online" | "catching-up" | "awaiting-import");
        own.import = (can_import && own.entries.iter().any(|it| it.found.left_out.is_none()))
            .then(|| format!("{} {}", report.raifctl("import"), shell_word(&branch.path.0)));
        own
    }

    /// The same for the disks that a drain or a replacement is emptying now.
    pub fn find_under_way(channel: &Channel) -> Result<Vec<Self>> {
        let report = Report::fetch(channel)?;
        let is_draining = report.job(JobKind::Drain).is_some_and(|it| it.state != JobState::Idle);
        let is_leaving = |branch: &&Branch| match &report.replacement {
            Some(replacement) => !replacement.is_cancelled && replacement.branch == branch.label,
            None => is_draining && branch.state == "draining",
        };
        let leaving = report.branches.iter().filter(is_leaving);
        Ok(leaving.map(|it| Self::find(channel, &report, &it.label.0, false)).collect())
    }

    pub fn has_files(&self) -> bool {
        !self.entries.is_empty()
    }

    /// Says it again, once the disk seems free to go. The JSON has it already.
    pub fn remind(&self, output: Output) -> Result<()> {
        if output.json || !(self.has_files() || (self.had_strays && self.doubt.is_some())) {
            return Ok(());
        }
        let mut text = format!("\nDo not wipe the old disk of {} yet.", self.branch);
        if self.has_files() {
            text += &format!(" It has files that are not in the volume:\n{}", self.list());
            text += "Copy those that you want to keep into the volume, or elsewhere.";
        }
        text.extend(self.doubt.iter().map(|doubt| format!(" {doubt}")));
        print(&(text + "\n"))
    }

    fn list(&self) -> String {
        let shown = if self.lists_all { usize::MAX } else { FILES_SHOWN };
        let lines = self.entries.iter().take(shown).map(|entry| format!("  {entry}\n"));
        let more = self.entries.len().saturating_sub(shown);
        lines
            .chain((more > 0).then(|| format!("  and {more} more, which --json lists\n")))
            .collect()
    }
}

/// In JSON, the entries of all disks make one list.
pub fn serialize<S: Serializer>(disks: &[LeftBehind], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(disks.iter().flat_map(|disk| &disk.entries))
}

/// Looking at a disk that is out of service could take for ever.
fn open_disk(branch: &Branch) -> Option<Tree> {
    let label = BranchFile::Label.path().ok()?;
    let is_readable = branch.trouble.is_none() || branch.state == "read-only";
    let disk = is_readable.then(|| Tree::open(&branch.path.0))?.ok()?;
    disk.stat(label.as_bytes()).is_ok().then_some(disk)
}

fn last_count(branch: &Branch) -> String {
    let example = branch.stray_example.as_ref();
    format!(
        "At the last count, {} had {}{}. Strays are not rebuilt, and stay only on that disk.",
        branch.label,
        counted(branch.strays, "stray file", "stray files"),
        example.map_or(String::new(), |path| format!(", such as {}/{path}", branch.path))
    )
}

/// Without them, what they fit is listed like any stray.
fn patterns(channel: &Channel, label: &Bytes) -> Exclusions {
    #[derive(Deserialize)]
    struct Pattern {
        pattern: Bytes,
    }
    #[derive(Default, Deserialize)]
    struct Reply {
        patterns: Vec<Pattern>,
    }
    let reply: Reply = channel.ask(&[b"import", b"look", &label.0]).unwrap_or_default();
    let mut exclusions = Exclusions::default();
    reply.patterns.iter().for_each(|it| _ = exclusions.add(&it.pattern.0));
    exclusions
}

impl fmt::Display for Entry {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Found { files, bytes: size, left_out } = &self.found;
        let size = match files {
            0 => None,
            _ if !self.path.0.ends_with(b"/") => Some(bytes(*size)),
            _ => Some(format!("{}, {}", counted(*files, "file", "files"), bytes(*size))),
        };
        let reason = left_out.as_ref().map(|reason| format!("left out: {reason}"));
        write!(
            out,
            "{}  ({})",
            self.path,
            Vec::from_iter(size.into_iter().chain(reason)).join("; ")
        )
    }
}

/// What is said before the command.
impl fmt::Display for LeftBehind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (label, list) = (&self.branch, self.list());
        write!(
            out,
            "These are not in the volume, and would stay only on the disk of {label}:\n{list}"
        )?;
        match &self.import {
            None => writeln!(out, "To keep them, copy them into the volume, or elsewhere."),
            Some(import) => writeln!(
                out,
                "To keep them, copy them elsewhere, or first take in those that are not left out:\n  \
                 {import}"
            ),
        }
    }
}
