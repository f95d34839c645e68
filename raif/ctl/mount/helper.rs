// SPDX-License-Identifier: GPL-2.0

//! raifctl as the helper of mount(8) and umount(8), which call it by the name of a type.
//!
//! `mount.raif` takes the module where that loads, and falls back to FUSE where it does not.

use super::Wish;
use crate::kernel::Refused;
use crate::mounts::Mounts;
use crate::output::{print_aside, Name};
use anyhow::{bail, Context, Result};
use clap::Parser;
use rustix::mount::UnmountFlags;
use rustix::thread::{move_into_link_name_space, LinkNameSpaceType};
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::process::{ExitCode, Stdio};

/// The exit codes of mount(8).
const WRONG_USAGE: u8 = 1;
const FAILURE: u8 = 32;

/// The flags that both programs pass on.
#[derive(Parser)]
struct Common {
    /// The mount namespace
    #[arg(short = 'N')]
    namespace: Option<PathBuf>,
    #[arg(short = 'n')]
    no_mtab: bool,
    #[arg(short)]
    verbose: bool,
    #[arg(short = 't')]
    kind: Option<OsString>,
}

/// Called by mount(8)
#[derive(Parser)]
struct Mounting {
    raiftab: PathBuf,
    directory: PathBuf,
    #[arg(short, allow_hyphen_values = true)]
    options: Vec<OsString>,
    /// Do nothing
    #[arg(short)]
    fake: bool,
    #[arg(short)]
    sloppy: bool,
    #[command(flatten)]
    common: Common,
}

/// Called by umount(8)
#[derive(Parser)]
struct Unmounting {
    directory: PathBuf,
    #[arg(short)]
    lazy: bool,
    #[arg(short)]
    force: bool,
    /// Ignored: a mount that is busy stays writable
    #[arg(short)]
    read_only: bool,
    #[command(flatten)]
    common: Common,
}

impl Common {
    fn enter_namespace(&self) -> Result<()> {
        let Some(path) = &self.namespace else { return Ok(()) };
        let namespace = std::fs::File::open(path)?;
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Mount))
            .context("cannot enter the mount namespace")
    }
}

/// Why the module cannot be had, after an attempt has had the kernel look for it.
fn why_no_module() -> Option<String> {
    let read = |path| std::fs::read_to_string(path).ok();
    let is_listed =
        |all: String| all.lines().any(|line| line.split('\t').next_back() == Some("raif"));
    if crate::host::is_in_user_namespace() {
        return Some("the module cannot be used from a user namespace".into());
    }
    let release = read("/proc/sys/kernel/osrelease").unwrap_or_default();
    (read("/proc/filesystems").map(is_listed) == Some(false)).then(|| {
        format!("the module cannot be loaded into Linux {}", Name(release.trim().as_bytes()))
    })
}

impl Mounting {
    fn list(&self) -> OsString {
        self.options.join(OsStr::new(","))
    }

    /// Has mount(8) do without this helper.
    fn ask_module(&self) -> Result<std::process::Output> {
        let (mut mount, list) = (super::mount_program(), self.list());
        // A user may name only a line of fstab.
        if rustix::process::getuid().is_root() {
            // A module of an earlier release may still be loaded.
            let options =
                raif_fuse::split_options(list.as_bytes()).filter(|&it| it != b"nofallback");
            let options = Vec::from_iter([&b"defaults"[..]].into_iter().chain(options)).join(&b',');
            mount.args(self.sloppy.then_some("-s")).args(self.common.no_mtab.then_some("-n"));
            mount.args(["-t", "raif", "-o"]).arg(OsString::from_vec(options));
            mount.arg("--source").arg(&self.raiftab);
        }
        mount.arg("--target").arg(&self.directory).stdout(Stdio::inherit());
        mount.output().context("cannot run mount")
    }

    fn mount(&self, prefers_module: bool) -> Result<u8> {
        self.common.enter_namespace()?;
        if self.fake {
            return Ok(0);
        }
        let wish = || Wish::new(&self.raiftab, &self.directory, self.list());
        let (options, mounts) = (raif_fuse::Options::parse(self.list().as_bytes()), Mounts::read());
        let is_served = || mounts.at(&self.directory).is_some_and(|mount| mount.is_served());
        if !prefers_module || (options.is_remount && is_served()) {
            return wish()?.mount_in_background().map(|()| 0);
        }
        let attempt = self.ask_module()?;
        let has_failed = !attempt.status.success() && !options.is_remount;
        let Some(cause) = has_failed.then(why_no_module).flatten() else {
            // The module may have become loadable since a server took the volume.
            let may_join = has_failed && options.allows_fallback;
            if may_join && wish().map_or(Ok(false), |wish| super::again::join(&wish))? {
                return Ok(0);
            }
            raif_fuse::monitor::remove_homes_of_the_dead();
            let _ = std::io::stderr().write_all(&attempt.stderr);
            return Ok(attempt.status.code().map_or(FAILURE, |code| code as u8));
        };
        if !options.allows_fallback {
            bail!(Refused(format!("{cause}, and the option nofallback forbids FUSE")));
        }
        Wish { fallback: Some(cause.clone()), ..wish()? }.mount_in_background()?;
        print_aside(&format!("raifctl: mounted through FUSE, because {cause}\n"));
        Ok(0)
    }
}

impl Unmounting {
    fn unmount(&self) -> Result<u8> {
        self.common.enter_namespace()?;
        let flag = |is_set, flag| if is_set { flag } else { UnmountFlags::empty() };
        let how = flag(self.lazy, UnmountFlags::DETACH) | flag(self.force, UnmountFlags::FORCE);
        super::unmount::unmount(&self.directory, how).map(|()| 0)
    }
}

/// `None` unless raifctl has been called by a helper's name.
pub fn run() -> Option<ExitCode> {
    let program = PathBuf::from(std::env::args_os().next()?);
    let outcome = match program.file_name()?.to_str()?.split_once('.')? {
        ("mount", kind) => Mounting::try_parse().map(|it| it.mount(kind == "raif")),
        ("umount", _) => Unmounting::try_parse().map(|it| it.unmount()),
        _ => return None,
    };
    Some(ExitCode::from(match outcome {
        Ok(Ok(code)) => code,
        Ok(Err(error)) => {
            print_aside(&format!("raifctl: {error:#}\n"));
            FAILURE
        }
        Err(usage) => {
            let _ = usage.print();
            WRONG_USAGE
        }
    }))
}
