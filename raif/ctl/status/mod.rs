// SPDX-License-Identifier: GPL-2.0

//! `raifctl status`: how a volume and its branches are.

mod advice;
mod disks;
mod front_end;
pub mod listing;
mod metrics;
mod raiftab;
pub mod report;
mod screen;
mod space;
pub mod warnings;

use crate::kernel::Channel;
use crate::output::{print, Output};
use crate::Exit;
use anyhow::Result;
use listing::{Paths, Underprotected};
use report::Report;
use std::path::PathBuf;

/// Show the health of a volume, the state of each branch, and the jobs
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// Where the volume is mounted
    mount: PathBuf,
    /// List the files that can be read but lack redundancy
    #[arg(long, group = "form")]
    at_risk: bool,
    /// List the files that cannot be read in full
    #[arg(long, group = "form")]
    lost: bool,
    /// List the files with less protection than their rules ask, and what each lacks
    #[arg(long, group = "form")]
    underprotected: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, group = "form", conflicts_with = "json")]
    prometheus: bool,
    /// Exit with 1 on a warning too
    #[arg(long)]
    strict: bool,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl status /mnt/raif
  raifctl status --lost /mnt/raif
  raifctl status --strict /mnt/raif >/dev/null || echo look at the volume
  raifctl status --json /mnt/raif | jq -r .health

Exit codes: 0 healthy, 1 degraded, 2 some data unreachable, 4 could not tell, 64 wrong usage.";

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let channel = Channel::open(&arguments.mount)?;
    let report = Report::fetch_assessed(&channel)?;
    if arguments.at_risk || arguments.lost {
        let selection: &[u8] = if arguments.lost { b"lost" } else { b"at-risk" };
        output.report(&Paths::fetch(&channel, selection)?)?;
    } else if arguments.underprotected {
        output.report(&Underprotected::fetch(&channel)?)?;
    } else if arguments.prometheus {
        print(&metrics::Metrics(&report).to_string())?;
    } else {
        output.report(&report)?;
    }
    Ok(match report.exit() {
        Exit::Success if arguments.strict && !report.warnings.is_empty() => Exit::Faulty,
        exit => exit,
    })
}
