// SPDX-License-Identifier: GPL-2.0

//! `raifctl explain`: which rule a file would get, and why.

use crate::output::{counted, Name, Output};
use crate::source::Source;
use crate::Exit;
use anyhow::{bail, ensure, Result};
use raif_core::level::{Level, BLOCK_SIZE};
use raif_core::raiftab::{
    parse_mode, parse_size, parse_time, Condition, Quoted, Raiftab, Rule, Size, Subject,
};
use rustix::process::{getegid, geteuid};
use serde::Serialize;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

/// How many values of a condition people are shown.
const VALUES_SHOWN: usize = 8;

/// Show which rule a file would get, and why
///
/// The file need not exist, and the volume need not be mounted.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The file that holds the rules
    raiftab: PathBuf,
    /// A file's path from the volume's root, or its whole path below `raifmnt`
    path: OsString,
    /// Its size, such as 4G
    #[arg(long, default_value = "0", value_parser = |text: &str| parse_size(text.as_bytes()).ok_or("write a size such as 4G"))]
    size: u64,
    /// Its owner, by number; by default the caller
    #[arg(long)]
    uid: Option<u32>,
    /// Its group, by number; by default the caller's
    #[arg(long)]
    gid: Option<u32>,
    /// Its permission bits, in octal
    #[arg(long, default_value = "644", value_parser = |text: &str| parse_mode(text.as_bytes()).ok_or("write an octal mode up to 7777"))]
    mode: u16,
    /// How long it has gone unused, such as 30d
    #[arg(long, default_value = "0s", value_parser = |text: &str| parse_time(text.as_bytes()).ok_or("write a time such as 30d"))]
    idle_for: u64,
    /// How often it is opened in an hour
    #[arg(long, default_value_t = 0)]
    opens_per_hour: u32,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl explain /etc/raiftab src/main.c
  raifctl explain /etc/raiftab /mnt/raif/films/heat.mkv
  raifctl explain --json /etc/raiftab notes.txt | jq -r .rule.level

Exit codes: 0 explained, 1 the raiftab is not valid, 4 could not tell, 64 wrong usage.";

#[derive(Serialize)]
struct Report<'a> {
    raiftab: Name<'a>,
    valid: bool,
    path: Name<'a>,
    rule: Chosen<'a>,
    tried: Vec<Trial<'a>>,
}

#[derive(Serialize)]
struct Chosen<'a> {
    name: Name<'a>,
    line: u32,
    default: bool,
    level: &'static str,
    #[serde(skip)]
    level_meaning: &'static str,
    /// In bytes. A mirror has none.
    stripe_unit: Option<u64>,
    width: usize,
    tolerance: usize,
    branches: Vec<Branch<'a>>,
    parity_branch: Option<Name<'a>>,
}

#[derive(Serialize)]
struct Branch<'a> {
    label: Name<'a>,
    path: Name<'a>,
}

/// A rule that was tried on the file.
#[derive(Serialize)]
struct Trial<'a> {
    name: Name<'a>,
    line: u32,
    matched: bool,
    conditions: Vec<Verdict>,
}

#[derive(Serialize)]
struct Verdict {
    keyword: &'static str,
    line: u32,
    values: Vec<String>,
    matched_by: Option<String>,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let source = Source::read(&arguments.raiftab)?;
    let Some(raiftab) = source.parse_or_report(output)? else { return Ok(Exit::Faulty) };
    let path = path_in_volume(Path::new(&arguments.path), &raiftab)?;
    let subject = Subject {
        name: path.file_name().unwrap_or_default().as_bytes(),
        directory: path.parent().map_or(&[], |parent| parent.as_os_str().as_bytes()),
        uid: arguments.uid.unwrap_or(geteuid().as_raw()),
        gid: arguments.gid.unwrap_or(getegid().as_raw()),
        mode: arguments.mode,
        size: arguments.size,
        idle_seconds: arguments.idle_for,
        opens_per_hour: arguments.opens_per_hour,
    };

    let rule = raiftab.rule_for(&subject);
    let was_tried =
        |other: &&Rule| !other.is_default() && (rule.is_default() || other.line <= rule.line);
    output.report(&Report {
        raiftab: source.path,
        valid: true,
        path: Name(path.as_os_str().as_bytes()),
        rule: Chosen::new(rule, &raiftab),
        tried: raiftab
            .rules
            .iter()
            .filter(was_tried)
            .map(|rule| Trial::new(rule, &subject))
            .collect(),
    })?;
    Ok(Exit::Success)
}

fn path_in_volume(typed: &Path, raiftab: &Raiftab) -> Result<PathBuf> {
    let bytes = typed.as_os_str().as_bytes();
    let shown = Quoted(bytes);
    let mount_point = raiftab.mount_point.as_ref().map(|path| OsStr::from_bytes(path));
    let inside = mount_point.and_then(|root| typed.strip_prefix(root).ok()).unwrap_or(typed);
    let mut path = PathBuf::new();
    for component in inside.components() {
        match component {
            Component::Normal(name) => path.push(name),
            Component::ParentDir if !path.pop() => {
                bail!("{shown} leads out of the volume; give the path from the volume's root")
            }
            _ => {}
        }
    }
    ensure!(
        path.file_name().is_some() && !bytes.ends_with(b"/"),
        "{shown} does not name a file, and only files get a rule; add a file's name"
    );
    Ok(path)
}

impl<'a> Chosen<'a> {
    fn new(rule: &'a Rule, raiftab: &'a Raiftab) -> Self {
        let branch = |index: u8| {
            let entry = &raiftab.branches[usize::from(index)];
            Branch { label: Name(&entry.label), path: Name(&entry.path) }
        };
        let unit = u64::from(rule.unit_blocks) * BLOCK_SIZE as u64;
        Self {
            name: Name(&rule.name),
            line: rule.line,
            default: rule.is_default(),
            level: rule.level.name(),
            level_meaning: meaning(rule.level),
            stripe_unit: (rule.level != Level::Mirror).then_some(unit),
            width: rule.width,
            tolerance: rule.tolerance(),
            branches: rule.branches.iter().copied().map(branch).collect(),
            parity_branch: rule.parity_branch.map(|index| branch(index).label),
        }
    }
}

fn meaning(level: Level) -> &'static str {
    match level {
        Level::Stripe => "striped",
        Level::Mirror => "a whole copy on each member",
        Level::FixedParity => "striped with fixed parity",
        Level::RotatingParity => "striped with rotating parity",
        Level::DoubleParity => "striped with two parities",
        Level::MirroredStripe => "striped and mirrored",
    }
}

impl<'a> Trial<'a> {
    fn new(rule: &'a Rule, subject: &Subject<'_>) -> Self {
        let verdict = |condition: &Condition| Verdict {
            keyword: condition.keyword.name(),
            line: condition.span.line,
            values: condition.tests.iter().map(ToString::to_string).collect(),
            matched_by: condition.passed_by(subject).map(ToString::to_string),
        };
        Self {
            name: Name(&rule.name),
            line: rule.line,
            matched: rule.matches(subject),
            conditions: rule.conditions.iter().map(verdict).collect(),
        }
    }
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rule = &self.rule;
        writeln!(out, "{} gets rule {} (line {})\n{rule}", self.path, rule.name, rule.line)?;
        writeln!(out, "Why:")?;
        self.tried.iter().try_for_each(|trial| write!(out, "{trial}"))?;
        if rule.default {
            writeln!(out, "  {} (line {}) takes what no other rule matches", rule.name, rule.line)?;
        }
        Ok(())
    }
}

impl fmt::Display for Chosen<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "  level        {}, {}", self.level, self.level_meaning)?;
        if let Some(unit) = self.stripe_unit {
            writeln!(out, "  stripe unit  {}", Size(unit))?;
        }
        write!(out, "  members      ")?;
        if self.width < self.branches.len() {
            write!(out, "{} of ", self.width)?;
        }
        let labels: Vec<_> = self.branches.iter().map(|branch| branch.label.to_string()).collect();
        writeln!(out, "{}", labels.join(", "))?;
        if let Some(label) = self.parity_branch {
            writeln!(out, "  parity on    {label}")?;
        }
        match self.tolerance {
            0 => writeln!(out, "  survives     no loss of a member"),
            lost => writeln!(
                out,
                "  survives     the loss of any {}",
                counted(lost, "member", "members")
            ),
        }
    }
}

impl fmt::Display for Trial<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let deciding =
            self.conditions.iter().filter(|verdict| verdict.matched_by.is_some() == self.matched);
        let reasons: Vec<_> = deciding.map(ToString::to_string).collect();
        let outcome = if self.matched { "matches by" } else { "does not match: the file fails" };
        writeln!(out, "  {} (line {}) {outcome} {}", self.name, self.line, reasons.join(" and "))
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(value) = &self.matched_by {
            return write!(out, "`{} {value}`", self.keyword);
        }
        let (shown, rest) = self.values.split_at(self.values.len().min(VALUES_SHOWN));
        let more = if rest.is_empty() { "" } else { ", ..." };
        write!(out, "`{} {}{more}`", self.keyword, shown.join(", "))
    }
}
