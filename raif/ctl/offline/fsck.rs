// SPDX-License-Identifier: GPL-2.0

//! `raifctl fsck`: checks a volume that is not mounted.

use super::check::Checker;
use super::Finding;
use crate::output::{bytes, counted, Output};
use crate::source::Source;
use crate::Exit;
use anyhow::Result;
use raif_core::error::Error;
use raif_core::mount::Purpose;
use raif_core::volume::Options;
use serde::Serialize;
use std::fmt;
use std::path::PathBuf;

/// Check the names and all data of a volume that is not mounted
///
/// If no name branch has a catalog left, --repair makes a new one from the pieces and the views. The
/// missing name branches are then retired, so first mount every disk that still exists.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The volume's raiftab
    raiftab: PathBuf,
    /// Repair what can be; without this, nothing is written
    #[arg(long)]
    repair: bool,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl fsck /etc/raiftab
  raifctl fsck --repair /etc/raiftab

Exit codes, as in fsck(8): 0 no errors, 1 errors repaired, 4 errors left, 8 could not check.";

#[derive(Default, Serialize)]
struct Report {
    files: usize,
    bytes: u64,
    /// The number of files in a catalog that was made anew.
    rescued: Option<usize>,
    repaired: Vec<Finding>,
    left: Vec<Finding>,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let (source, mut report) = (Source::read(&arguments.raiftab)?, Report::default());
    let open =
        |read_only| super::open(&source, Purpose::Use, Options { read_only, ..Options::default() });
    let volume = match open(true)? {
        Err(refusal) if refusal.error == Error::Damaged && arguments.repair => {
            let (files, findings) = super::rescue::rescue(&source)?;
            (report.rescued, report.left) = (Some(files), findings);
            open(true)?
        }
        Err(refusal) if refusal.error == Error::Damaged => {
            report.left.push(Finding::new(b"", refusal));
            return output.report(&report).map(|()| Exit::CouldNotTell);
        }
        opened => opened,
    }
    .map_err(super::refused)?;

    let mut checked = Checker::run(&volume)?;
    let writable;
    if arguments.repair && checked.findings.iter().any(|(_, can_be_repaired)| *can_be_repaired) {
        writable = open(false)?.map_err(super::refused)?;
        Checker::run(&writable)?;
        writable.sync()?;
        writable.close();
        let again = open(true)?.map_err(super::refused)?;
        let left: Vec<_> = Checker::run(&again)?.findings;
        let is_repaired =
            |finding: &Finding| left.iter().all(|(other, _)| other.path != finding.path);
        report.repaired =
            checked.findings.into_iter().map(|(finding, _)| finding).filter(is_repaired).collect();
        checked.findings = left;
    }
    (report.files, report.bytes) = (checked.files, checked.bytes);
    report.left.extend(checked.findings.into_iter().map(|(finding, _)| finding));
    output.report(&report)?;
    Ok(match () {
        () if !report.left.is_empty() => Exit::CouldNotTell,
        () if !report.repaired.is_empty() || report.rescued.is_some() => Exit::Faulty,
        () => Exit::Success,
    })
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(files) = self.rescued {
            writeln!(
                out,
                "Made a new catalog of {}. They have no checksums until `raifctl apply`.",
                counted(files, "file", "files")
            )?;
        }
        self.repaired.iter().try_for_each(|finding| writeln!(out, "{finding}; repaired"))?;
        self.left.iter().try_for_each(|finding| writeln!(out, "{finding}"))?;
        let (files, left) = (
            counted(self.files, "file", "files"),
            counted(self.left.len(), "error is", "errors are"),
        );
        writeln!(out, "Checked {files}, {}: {left} left.", bytes(self.bytes))
    }
}
