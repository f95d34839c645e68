// SPDX-License-Identifier: GPL-2.0

//! `raifctl completions`: prints a shell's completion script.

use crate::output::Output;
use crate::Exit;
use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use std::fmt;

/// Print the completion script for a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(raifctl completions bash)")]
pub struct Arguments {
    shell: Shell,
}

#[derive(serde::Serialize)]
struct Report {
    script: String,
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.script)
    }
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(
        arguments.shell,
        &mut crate::Arguments::command(),
        "raifctl",
        &mut script,
    );
    output.report(&Report { script: String::from_utf8(script)? })?;
    Ok(Exit::Success)
}
