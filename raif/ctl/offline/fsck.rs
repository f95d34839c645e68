// SPDX-License-Identifier: GPL-2.0

//! `raifctl fsck`: checks a volume that is not mounted.

use super::check::{Checker, Problem};
use super::refill::{self, Refilled};
use super::{foresee, Finding, Offline};
use crate::losses::{Consent, Losses};
use crate::output::{bytes, counted, Output};
use crate::Exit;
use anyhow::Result;
use raif_core::error::Error;
use raif_core::volume::{Options, Volume};
use raif_core::volume::{Purpose, Refusal};
use serde::Serialize;
use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

/// Check the names and all data of a volume that is not mounted
///
/// If the catalog's log is damaged, --repair undoes the changes after that place. If some of its
/// pages are lost, it fills in what they held from the pieces and the views, for good. If no name
/// branch has a catalog left, it makes a new one from those, and retires the missing name branches.
/// So first mount every disk that still exists.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The volume's raiftab
    pub(super) raiftab: PathBuf,
    /// Repair what can be; without this, nothing is written
    #[arg(long)]
    pub(super) repair: bool,
    /// Give up a damaged catalog for a new one, which lacks checksums and extended attributes; first
    /// save what you can with `raifctl extract`
    #[arg(long, requires = "repair")]
    pub(super) new_catalog: bool,
    #[command(flatten)]
    pub(super) consent: Consent,
}

const LOST_PAGE: &str =
    "part of the catalog is damaged on every name branch; save what you can with \
    'raifctl extract', then run 'raifctl fsck --repair --new-catalog'";

const AFTER_HELP: &str = "\
Examples:
  raifctl fsck /etc/raiftab
  raifctl fsck --repair /etc/raiftab

Exit codes, as in fsck(8): 0 no errors, 1 errors repaired, 4 errors left, 8 could not check.";

#[derive(Default, Serialize)]
pub(super) struct Report {
    files: usize,
    bytes: u64,
    /// The number of files in a catalog that was made anew.
    rescued: Option<usize>,
    pub(super) repaired: Vec<Finding>,
    pub(super) left: Vec<Finding>,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let report = examine(arguments, output)?;
    output.report(&report)?;
    Ok(match () {
        () if !report.left.is_empty() => Exit::CouldNotTell,
        () if !report.repaired.is_empty() || report.rescued.is_some() => Exit::Faulty,
        () => Exit::Success,
    })
}

pub(super) fn examine(arguments: &Arguments, output: Output) -> Result<Report> {
    let (offline, mut report) = (Offline::lock(&arguments.raiftab)?, Report::default());
    let open = |read_only| offline.salvage(Options { read_only, ..Options::default() });
    let (mut opened, losses) = (open(true)?, || Losses::new(arguments.consent, output));
    let refusal = opened.as_ref().err();
    let remedy = refusal.and_then(|refusal| refusal.remedy).filter(|_| arguments.repair);
    if arguments.new_catalog || remedy == Some(Purpose::Rescue) {
        foresee::new_catalog(&offline, losses())?.confirm()?;
        let (files, findings) = super::rescue::rescue(&offline)?;
        (report.rescued, report.left) = (Some(files), findings);
        opened = open(true)?;
    } else if remedy == Some(Purpose::Rewind) {
        foresee::rewind(&offline, losses())?.confirm()?;
        offline.open(Purpose::Rewind, Options::default())?.map_err(super::refused)?.close();
        report.repaired.push(Finding::new(
            b"",
            "the catalog's log was damaged, and the changes after that place are undone",
        ));
        opened = open(true)?;
    }
    if let Some(volume) = opened.as_deref().ok().filter(|it| arguments.repair && has_lost_pages(it))
    {
        foresee::refill(volume, losses()).confirm()?;
        refill_lost_pages(&open, &mut report)?;
        opened = open(true)?;
    }
    let checked = match opened {
        Err(refusal) if refusal.error == Error::Damaged => Err(Finding::new(b"", refusal)),
        Err(refusal) => return Err(super::refused(refusal)),
        Ok(volume) => match check(&volume, arguments.repair.then_some(&open), &mut report) {
            Err(error) if error.downcast_ref() == Some(&Error::Damaged) => {
                Err(Finding::new(b"", LOST_PAGE))
            }
            checked => Ok(checked?),
        },
    };
    report.left.extend(checked.err());
    Ok(report)
}

fn has_lost_pages(volume: &Volume) -> bool {
    volume.catalog().find_lost_pages().is_ok_and(|count| count > 0)
}

fn refill_lost_pages(
    open: &impl Fn(bool) -> Result<Result<Arc<Volume>, Refusal>>,
    report: &mut Report,
) -> Result<()> {
    let volume = open(false)?.map_err(super::refused)?;
    let Refilled { repaired, left } = refill::run(&volume)?;
    report.repaired.push(Finding::new(b"", "the catalog had pages that no branch could supply"));
    report.repaired.extend(repaired);
    let moved = Checker::repair_tables(&volume)?;
    report.repaired.extend(moved.iter().map(|path| Finding::new(path, "its name was lost")));
    report.left.extend(left);
    volume.review_views()?;
    volume.sync()?;
    volume.close();
    // This counts the files anew, which spares the next mount the wait.
    open(false)?.map_err(super::refused)?.close();
    Ok(())
}

fn finding_of(problem: &Problem) -> Finding {
    Finding::new(&problem.path, &problem.text)
}

/// Repairs too if it is given the means to `reopen` the volume, read-only or not.
fn check(
    volume: &Volume,
    reopen: Option<&impl Fn(bool) -> Result<Result<Arc<Volume>, Refusal>>>,
    report: &mut Report,
) -> Result<()> {
    let Checker { files, bytes, mut findings, .. } = Checker::run(volume)?;
    if let Some(open) = reopen.filter(|_| findings.iter().any(|found| found.can_be_repaired)) {
        let writable = open(false)?.map_err(super::refused)?;
        Checker::run(&writable)?;
        writable.sync()?;
        writable.close();
        let again = open(true)?.map_err(super::refused)?;
        let found = std::mem::replace(&mut findings, Checker::run(&again)?.findings);
        let left: BTreeSet<_> = findings.iter().map(|found| &found.path).collect();
        report.repaired.extend(found.iter().filter(|it| !left.contains(&it.path)).map(finding_of));
    }
    (report.files, report.bytes) = (files, bytes);
    report.left.extend(findings.iter().map(finding_of));
    Ok(())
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
