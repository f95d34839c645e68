// SPDX-License-Identifier: GPL-2.0

//! `raifctl where`: a file's rule, level, members and pieces.

use crate::kernel::{Bytes, Channel};
use crate::output::{bytes, counted, Name, Output};
use crate::table::Table;
use crate::Exit;
use anyhow::{ensure, Result};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Show a file's rule, level, members and pieces
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// A regular file on a mounted volume
    file: PathBuf,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl where /mnt/raif/films/heat.mkv
  raifctl where --json main.c | jq -r '.members[].piece'

Exit codes: 0 shown, 4 could not tell, 64 wrong usage.";

#[derive(Deserialize, Serialize)]
struct Report {
    #[serde(default)]
    path: Bytes,
    rule: Bytes,
    pinned: bool,
    suits_rule: bool,
    level: String,
    stripe_unit: Option<u64>,
    size: u64,
    tolerance: usize,
    members: Vec<Member>,
}

#[derive(Deserialize, Serialize)]
struct Member {
    branch: Bytes,
    #[serde(skip_serializing)]
    branch_path: Bytes,
    role: String,
    piece: Option<Bytes>,
    state: String,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let (channel, path) = (Channel::open(&arguments.file)?, arguments.file.as_os_str().as_bytes());
    ensure!(
        !channel.is_directory,
        "{} is a directory; only regular files have a layout",
        Name(path)
    );
    let mut report = Report { path: Bytes(path.to_vec()), ..channel.ask(&[b"where"])? };
    for member in &mut report.members {
        if let Some(piece) = &mut member.piece {
            piece.0 = [&member.branch_path.0[..], &piece.0].join(&b'/');
        }
    }
    output.report(&report).map(|()| Exit::Success)
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { path, rule, level, .. } = self;
        write!(out, "{path}: {}, rule {rule}, level {level}", bytes(self.size))?;
        if let Some(unit) = self.stripe_unit {
            write!(out, ", stripe unit {}", bytes(unit))?;
        }
        match self.tolerance {
            0 => writeln!(out, ", no redundancy")?,
            lost => writeln!(out, ", outlasts the loss of {}", counted(lost, "member", "members"))?,
        }
        if self.pinned {
            writeln!(out, "  It is pinned to that rule.")?;
        }
        if !self.suits_rule {
            writeln!(
                out,
                "  The rule asks for another layout now, which `raifctl apply` gives it."
            )?;
        }
        if self.members.is_empty() {
            return writeln!(out, "  No bytes have been written out, so it has no members yet.");
        }
        let mut table = Table::new("<<<<", &["BRANCH", "ROLE", "STATE", "PIECE"]);
        for Member { branch, role, state, piece, .. } in &self.members {
            table.push(&[
                branch,
                role,
                state,
                &piece.as_ref().map_or("-".into(), Bytes::to_string),
            ]);
        }
        table.fmt(out)
    }
}
