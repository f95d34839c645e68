// SPDX-License-Identifier: GPL-2.0

//! raifctl: checks, inspects and maintains RAIF volumes.

#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod boot;
mod completions;
mod diagnostic;
mod events;
mod explain;
mod fstab;
mod host;
mod import;
mod init;
mod interrupt;
mod kernel;
mod keyboard;
mod left_behind;
mod left_out;
mod lint;
mod location;
mod losses;
mod maintain;
mod mount;
mod mounts;
mod offline;
mod output;
mod site;
mod source;
mod status;
mod stored;
mod table;
mod time;
mod top;
mod unmounted;

use clap::{Parser, Subcommand};
use output::Output;
use std::process::ExitCode;

/// The exit codes, which scripts rely on.
#[derive(Clone, Copy)]
enum Exit {
    Success = 0,
    /// The command did its job, and found something wrong, or was refused and changed nothing.
    Faulty = 1,
    /// Some data cannot be read.
    Unreachable = 2,
    /// The command could not do its job.
    CouldNotTell = 4,
    /// What fsck(8) calls an operational error.
    CouldNotCheck = 8,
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
  raifctl init --output /etc/raiftab /srv/disk1 /srv/disk2 /srv/disk3
  raifctl lint /etc/raiftab
  raifctl explain /etc/raiftab films/heat.mkv
  raifctl status /mnt/raif
  raifctl where /mnt/raif/films/heat.mkv";

#[derive(Subcommand)]
enum Command {
    Init(init::Arguments),
    Lint(lint::Arguments),
    Explain(explain::Arguments),
    Raiftab(stored::Arguments),
    Mount(mount::Arguments),
    Unmount(mount::unmount::Arguments),
    Status(status::Arguments),
    Events(events::Arguments),
    Top(top::Arguments),
    Where(location::Arguments),
    #[command(flatten)]
    Maintain(maintain::Command),
    Import(import::Arguments),
    #[command(flatten)]
    Offline(offline::Command),
    Completions(completions::Arguments),
    BootUnits(boot::Arguments),
}

fn run(arguments: &Arguments) -> Exit {
    let output = Output { json: arguments.json };
    let outcome = match &arguments.command {
        Command::Init(arguments) => init::run(arguments, output),
        Command::Lint(arguments) => lint::run(arguments, output),
        Command::Explain(arguments) => explain::run(arguments, output),
        Command::Raiftab(arguments) => stored::run(arguments, output),
        Command::Mount(arguments) => mount::run(arguments, output),
        Command::Unmount(arguments) => mount::unmount::run(arguments, output),
        Command::Status(arguments) => status::run(arguments, output),
        Command::Where(arguments) => location::run(arguments, output),
        Command::Events(arguments) => events::run(arguments, output),
        Command::Top(arguments) => top::run(arguments, output),
        Command::Maintain(command) => maintain::run(command, output),
        Command::Import(arguments) => import::run(arguments, output),
        Command::Offline(command) => offline::run(command, output),
        Command::Completions(arguments) => completions::run(arguments, output),
        Command::BootUnits(arguments) => boot::run(arguments, output),
    };
    outcome.unwrap_or_else(|error| {
        output.failure(&error);
        if error.is::<kernel::Refused>() {
            Exit::Faulty
        } else {
            Exit::CouldNotTell
        }
    })
}

fn main() -> ExitCode {
    if let Some(exit) = mount::helper::run() {
        return exit;
    }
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
