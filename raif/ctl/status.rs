// SPDX-License-Identifier: GPL-2.0

//! `raifctl status`: how a volume and its branches are.

use crate::kernel::{Bytes, Channel};
use crate::output::{bytes, counted, Output};
use crate::table::Table;
use crate::Exit;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// The characters of the bar that shows a branch's space.
const BAR: u128 = 10;

/// Show the health of a volume and the state of each branch
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// Where the volume is mounted
    mount: PathBuf,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl status /mnt/raif
  raifctl status --json /mnt/raif | jq -r .health

Exit codes: 0 healthy, 1 degraded, 2 some data unreachable, 4 could not tell, 64 wrong usage.";

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
enum Health {
    Healthy,
    Degraded,
    Unreachable,
}

#[derive(Deserialize, Serialize)]
struct Report {
    #[serde(default)]
    mount: Bytes,
    volume: String,
    raiftab: Bytes,
    health: Health,
    read_only: bool,
    total_bytes: u64,
    free_bytes: u64,
    files: usize,
    files_at_risk: usize,
    files_beyond_tolerance: usize,
    branches: Vec<Branch>,
}

#[derive(Deserialize, Serialize)]
struct Branch {
    label: Bytes,
    path: Bytes,
    state: String,
    trouble: Option<String>,
    holds_names: bool,
    has_view: Option<bool>,
    stale: bool,
    total_bytes: u64,
    free_bytes: u64,
    delay_microseconds: u64,
    reads: u64,
    read_bytes: u64,
    #[serde(default)]
    read_share: f64,
    written_bytes: u64,
    errors: u64,
    mismatches: u64,
    repairs: u64,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let mount = Bytes(arguments.mount.as_os_str().as_bytes().to_vec());
    let mut report = Report { mount, ..Channel::open(&arguments.mount)?.ask(&[b"status"])? };
    let read_bytes: u64 = report.branches.iter().map(|branch| branch.read_bytes).sum();
    for branch in &mut report.branches {
        branch.read_share = branch.read_bytes as f64 / read_bytes.max(1) as f64;
    }
    output.report(&report)?;
    Ok(match report.health {
        Health::Healthy => Exit::Success,
        Health::Degraded => Exit::Faulty,
        Health::Unreachable => Exit::Unreachable,
    })
}

impl Branch {
    fn space(&self) -> [String; 2] {
        if self.total_bytes == 0 {
            return ["-".into(), "-".into()];
        }
        let (used, total) = (self.total_bytes.saturating_sub(self.free_bytes), self.total_bytes);
        let filled =
            ((u128::from(used) * BAR + u128::from(total / 2)) / u128::from(total)) as usize;
        [format!("[{:.<1$}]", "#".repeat(filled), BAR as usize), bytes(self.free_bytes)]
    }

    fn delay(&self) -> String {
        match self.delay_microseconds {
            0 => "-".into(),
            delay => format!("{:.1} ms", delay as f64 / 1000.0),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let files = |count| counted(count, "file", "files");
        let (mount, access) = (&self.mount, if self.read_only { " and read-only" } else { "" });
        match self.health {
            Health::Healthy => write!(out, "{mount} is healthy{access}.")?,
            Health::Degraded => write!(
                out,
                "{mount} is degraded{access}: all data can be read, but {} may lack redundancy.",
                files(self.files_at_risk)
            )?,
            Health::Unreachable if self.files_beyond_tolerance == 0 => {
                write!(out, "{mount} has unreachable data: no current name branch can be read.")?;
            }
            Health::Unreachable => write!(
                out,
                "{mount} has unreachable data: up to {} cannot be read in full.",
                files(self.files_beyond_tolerance)
            )?,
        }
        writeln!(out, " {} of {} free.\n", bytes(self.free_bytes), bytes(self.total_bytes))?;

        let headings =
            ["BRANCH", "STATE", "NAMES", "SPACE", "FREE", "DELAY", "READS", "ERRORS", "PATH"];
        let mut table = Table::new("<<<<>>>><", &headings);
        for branch in &self.branches {
            let ([bar, free], names) =
                (branch.space(), if branch.holds_names { "yes" } else { "" });
            let (share, errors) =
                (format!("{:.0}%", branch.read_share * 100.0), branch.errors + branch.mismatches);
            table.push(&[
                &branch.label,
                &branch.state,
                &names,
                &bar,
                &free,
                &branch.delay(),
                &share,
                &errors,
                &branch.path,
            ]);
        }
        table.fmt(out)?;

        for Branch { label, trouble, has_view, .. } in &self.branches {
            if let Some(trouble) = trouble {
                writeln!(out, "\nBranch {label} {trouble}.")?;
            } else if *has_view == Some(false) {
                writeln!(out, "\nBranch {label} has no hard links, so it does not show the tree.")?;
            }
        }
        Ok(())
    }
}
