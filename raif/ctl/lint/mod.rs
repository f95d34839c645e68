// SPDX-License-Identifier: GPL-2.0

//! `raifctl lint`: checks a raiftab without mounting it.

mod booting;
mod directories;
mod slips;
mod unreachable;

use crate::diagnostic::Diagnostic;
use crate::fstab::{Fstab, FSTAB};
use crate::output::{counted, Name, Output};
use crate::source::Source;
use crate::Exit;
use anyhow::Result;
use raif_core::raiftab::Raiftab;
use serde::Serialize;
use std::fmt;
use std::path::PathBuf;

/// Check a raiftab without mounting it
///
/// Reports what `mount` would refuse, and warns of what it would accept but you may not mean, such
/// as a mirror on one disk. It writes nothing.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The file to check
    raiftab: PathBuf,
    /// Exit with 1 on warnings too
    #[arg(long)]
    strict: bool,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl lint /etc/raiftab
  raifctl lint --strict new-raiftab && cp new-raiftab /etc/raiftab
  raifctl lint --json /etc/raiftab | jq -r '.diagnostics[].cause'

Exit codes: 0 valid, 1 not valid, 4 the file cannot be read, 64 wrong usage.";

#[derive(Serialize)]
struct Report<'a> {
    raiftab: Name<'a>,
    valid: bool,
    branches: usize,
    rules: usize,
    diagnostics: Vec<Diagnostic>,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let source = Source::read(&arguments.raiftab)?;
    let Some(raiftab) = source.parse_or_report(output)? else { return Ok(Exit::Faulty) };

    let mut diagnostics = check_machine(&raiftab);
    diagnostics.extend(slips::check(&raiftab, &source.text));
    diagnostics.extend(unreachable::check(&raiftab));
    diagnostics.sort_by_key(|diagnostic| diagnostic.line);
    source.show(&diagnostics, output);

    let valid = !diagnostics.iter().any(Diagnostic::is_error);
    let passed = if arguments.strict { diagnostics.is_empty() } else { valid };
    let (branches, rules) = (raiftab.branches.len(), raiftab.rules.len());
    output.report(&Report { raiftab: source.path, valid, branches, rules, diagnostics })?;
    Ok(if passed { Exit::Success } else { Exit::Faulty })
}

/// What is wrong with the way that this machine has the branches.
pub fn check_machine(raiftab: &Raiftab) -> Vec<Diagnostic> {
    let mut diagnostics = directories::check(raiftab);
    diagnostics.extend(booting::check(raiftab, &Fstab::read(FSTAB.as_ref())));
    diagnostics
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.valid {
            return Ok(());
        }
        let branches = counted(self.branches, "branch", "branches");
        let rules = counted(self.rules, "rule", "rules");
        write!(out, "{} is valid: {branches}, {rules}", self.raiftab)?;
        if !self.diagnostics.is_empty() {
            write!(out, ", {}", counted(self.diagnostics.len(), "warning", "warnings"))?;
        }
        writeln!(out)
    }
}
