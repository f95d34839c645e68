// SPDX-License-Identifier: GPL-2.0

//! `raifctl mount` and `raifctl unmount`: a volume through FUSE, with no need for the module.

mod again;
mod background;
pub mod helper;
pub mod obstacles;
mod server;
pub mod unmount;

use crate::kernel::Refused;
use crate::mounts::Mounts;
use crate::output::{print_aside, reason, Name, Output};
use crate::Exit;
use anyhow::{bail, Result};
use raif_fuse::Options;
use rustix::io::Errno;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Mount a volume through FUSE, without the module
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    raiftab: PathBuf,
    /// Where to mount it
    directory: PathBuf,
    /// The options of mount -t raif, such as create or ro
    #[arg(short, long = "options", value_name = "OPTIONS")]
    options: Vec<OsString>,
    /// Serve the volume in this process, and log to standard error too
    #[arg(long)]
    foreground: bool,
    /// Why the module was asked for and could not be had
    #[arg(long, hide = true)]
    fallback: Option<String>,
    #[arg(long, hide = true)]
    role: Option<background::Role>,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl mount /etc/raiftab /mnt/raif
  raifctl mount ~/raiftab ~/pool -o create,noatime

It needs no root if the branches and the directory are yours. `raifctl unmount` ends it.";

/// A mount that has been asked for. Its paths are absolute.
struct Wish {
    raiftab: PathBuf,
    directory: PathBuf,
    /// The options, with commas between them.
    list: OsString,
    options: Options,
    fallback: Option<String>,
}

fn name(path: &Path) -> Name<'_> {
    Name(path.as_os_str().as_bytes())
}

/// mount(8), which is not to call a helper.
fn mount_program() -> Command {
    let mut mount =
        Command::new(if Path::new("/bin/mount").exists() { "/bin/mount" } else { "mount" });
    mount.arg("--internal-only");
    mount
}

fn show_warnings(warnings: &[String]) {
    warnings.iter().for_each(|warning| print_aside(&format!("raifctl: {warning}\n")));
}

fn find_directory(path: &Path) -> Result<PathBuf> {
    let shown = name(path);
    match path.canonicalize().and_then(|path| Ok((path.metadata()?.is_dir(), path))) {
        Ok((true, path)) => Ok(path),
        Ok((false, _)) => bail!(Refused(format!("{shown} is not a directory"))),
        Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTCONN) => {
            bail!(Refused(unmount::describe_dead(path)))
        }
        Err(error) => bail!(Refused(format!("{shown}: {}", reason(&error)))),
    }
}

impl Wish {
    fn new(raiftab: &Path, directory: &Path, list: OsString) -> Result<Self> {
        // The core says what is wrong with a raiftab that cannot be found.
        let raiftab = raiftab.canonicalize().or_else(|_| std::path::absolute(raiftab))?;
        let (directory, options) = (find_directory(directory)?, Options::parse(list.as_bytes()));
        Ok(Self { raiftab, directory, list, options, fallback: None })
    }

    /// Carries it out if a server has the volume already, and says whether it did.
    fn ask_running_server(&self) -> Result<bool> {
        match self.options.is_remount {
            true => again::remount(self).map(|()| true),
            false => again::join(self),
        }
    }

    fn mount_in_background(&self) -> Result<()> {
        // Of two that start at once, each would get some of the branches.
        let _turn = raif_fuse::monitor::take_turn(&self.raiftab);
        match self.ask_running_server()? {
            true => Ok(()),
            false => background::start(self),
        }
    }
}

/// Waits for the servers that have been unmounted and are still closing. Says whether there were any.
pub fn wait_for_closing_servers() -> bool {
    wait_for_closing_servers_of(None)
}

fn wait_for_closing_servers_of(owner: Option<u32>) -> bool {
    let mounts = Mounts::read();
    let is_mounted = |device: &str| mounts.of_device(device).next().is_some();
    raif_fuse::monitor::wait_for_closing_servers(owner, is_mounted)
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let Arguments { raiftab, directory, options, foreground, fallback, role } = arguments;
    let wish = Wish::new(raiftab, directory, options.join(",".as_ref()))?;
    let wish = Wish { fallback: fallback.clone(), ..wish };
    match role {
        Some(role) => return background::play(*role, &wish),
        None if !foreground => wish.mount_in_background()?,
        None if wish.ask_running_server()? => {}
        None => server::serve_in_foreground(&wish)?,
    }
    output.done()
}
