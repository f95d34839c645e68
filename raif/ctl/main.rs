// SPDX-License-Identifier: GPL-2.0

//! raifctl: checks, inspects and maintains RAIF volumes.

#![forbid(unsafe_code)]

mod diagnostic;
mod explain;
mod lint;
mod mounts;
mod output;
mod site;
mod source;

use clap::{Parser, Subcommand};
use output::Output;
use std::process::ExitCode;

/// The exit codes, which scripts rely on.
#[derive(Clone, Copy)]
enum Exit {
    Success = 0,
    /// The command did its job, and found something wrong.
    Faulty = 1,
    /// The command could not do its job.
    CouldNotTell = 4,
    /// `EX_USAGE`. The usual 2 would tell a monitor that data is unreachable.
    Usage = 64,
}

/// Check, inspect and maintain RAIF volumes
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object, for scripts
    #[arg(long, global = true)]
    json: bool,
}

const EXAMPLES: &str = "\
Examples:
  raifctl lint /etc/raiftab
  raifctl explain /etc/raiftab films/heat.mkv";

#[derive(Subcommand)]
enum Command {
    Lint(lint::Arguments),
    Explain(explain::Arguments),
}

fn run(arguments: &Arguments) -> Exit {
    let output = Output { json: arguments.json };
    let outcome = match &arguments.command {
        Command::Lint(arguments) => lint::run(arguments, output),
        Command::Explain(arguments) => explain::run(arguments, output),
    };
    outcome.unwrap_or_else(|error| {
        output.failure(&error);
        Exit::CouldNotTell
    })
}

fn main() -> ExitCode {
    let exit = match Arguments::try_parse() {
        Ok(arguments) => run(&arguments),
        Err(message) => {
            // There is nowhere to report a failure to print.
            let _ = message.print();
            match message.use_stderr() {
                true => Exit::Usage,
                false => Exit::Success,
            }
        }
    };
    ExitCode::from(exit as u8)
}
