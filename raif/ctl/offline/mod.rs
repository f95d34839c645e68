// SPDX-License-Identifier: GPL-2.0

//! The commands that work on the branches of a volume that is not mounted. They run the module's own
//! core, and need no module.

mod adopt;
mod check;
mod extract;
mod foresee;
mod fsck;
pub mod import;
pub mod marks;
mod refill;
mod remains;
mod rescue;

use crate::host::{Host, Tree};
use crate::kernel::Refused;
use crate::mounts::Mounts;
use crate::output::{print_aside, Name, Output};
use crate::source::Source;
use crate::Exit;
use anyhow::{bail, Result};
use raif_core::lower::Time;
use raif_core::raiftab::Raiftab;
use raif_core::volume::{Options, Volume};
use raif_core::volume::{Purpose, Refusal};
use rustix::io::Errno;
use std::path::Path;
use std::sync::Arc;

/// The extended attribute in which a piece describes itself.
pub const NOTE: &[u8] = b"user.raif";
/// The one that marks a symlink or a special file as the view's.
pub const TRUSTED_NOTE: &[u8] = b"trusted.raif";

#[derive(clap::Subcommand)]
pub enum Command {
    Adopt(adopt::Arguments),
    Fsck(fsck::Arguments),
    Extract(extract::Arguments),
}

pub fn run(command: &Command, output: Output) -> Result<Exit> {
    raif_core::sys::set_logger(|_, line| print_aside(&format!("raifctl: {line}\n")));
    match command {
        Command::Adopt(arguments) => adopt::run(arguments, output),
        Command::Extract(arguments) => extract::run(arguments, output),
        Command::Fsck(arguments) => fsck::run(arguments, output).or_else(|error| {
            output.failure(&error);
            Ok(Exit::CouldNotCheck)
        }),
    }
}

fn parse(source: &Source) -> Result<Raiftab> {
    Raiftab::parse(&source.text)
        .map_err(|problem| Refused(problem.in_file(source.path.0).to_string()).into())
}

/// A raiftab whose branches nothing else can use while this lives.
struct Offline<'a> {
    source: Source<'a>,
    _locks: Vec<Tree>,
}

impl<'a> Offline<'a> {
    /// The module holds a shared lock on each branch, in whatever namespace it is mounted.
    fn lock(raiftab: &'a Path) -> Result<Self> {
        let (source, mut locks) = (Source::read(raiftab)?, Vec::<Tree>::new());
        if let Some(refusal) = crate::mount::obstacles::foreign_files(raiftab, true) {
            bail!(Refused(refusal));
        }
        for branch in parse(&source)?.branches.iter() {
            // Opening the volume will say what is wrong with a directory that is missing or named twice.
            let Ok(tree) = Tree::open(&branch.path) else { continue };
            let is_held = || tree.lock() == Err(Errno::WOULDBLOCK);
            let stays_held = || {
                crate::mount::wait_for_closing_servers();
                is_held()
            };
            if !locks.iter().any(|other| other.is_same(&tree)) && is_held() && stays_held() {
                let path = Name(&branch.path);
                bail!(Refused(format!(
                    "{path} is in use, by another raifctl or by a mounted volume; unmount it first"
                )));
            }
            locks.push(tree);
        }
        Ok(Self { source, _locks: locks })
    }

    /// The inner error is the core's.
    fn open(&self, purpose: Purpose, options: Options) -> Result<Result<Arc<Volume>, Refusal>> {
        Ok(self.open_with(parse(&self.source)?, purpose, options))
    }

    /// The same under a `raiftab` that has been adjusted.
    fn open_with(
        &self,
        raiftab: Raiftab,
        purpose: Purpose,
        options: Options,
    ) -> Result<Arc<Volume>, Refusal> {
        let host = Arc::new(Host(Mounts::read()));
        Volume::open(purpose, self.source.path.0, raiftab, options, host, &mut |_| true)
    }

    fn salvage(&self, options: Options) -> Result<Result<Arc<Volume>, Refusal>> {
        let (raiftab, host) = (parse(&self.source)?, Arc::new(Host(Mounts::read())));
        Ok(Volume::open_to_salvage(self.source.path.0, raiftab, options, host))
    }
}

fn refused(refusal: Refusal) -> anyhow::Error {
    Refused(refusal.to_string()).into()
}

pub fn timespec(time: Time) -> rustix::fs::Timespec {
    rustix::fs::Timespec { tv_sec: time.seconds, tv_nsec: time.nanoseconds.into() }
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() {
        return name.to_vec();
    }
    [directory, name].join(&b'/')
}

/// Something that is wrong with one path.
#[derive(serde::Serialize)]
struct Finding {
    path: crate::kernel::Bytes,
    problem: String,
}

impl Finding {
    fn new(path: &[u8], problem: impl std::fmt::Display) -> Self {
        Self { path: crate::kernel::Bytes(path.to_vec()), problem: problem.to_string() }
    }
}

impl std::fmt::Display for Finding {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "/{}: {}", Name(&self.path.0), self.problem)
    }
}
