// SPDX-License-Identifier: GPL-2.0

//! `raifctl unmount`. The kernel does not wait for the server of a plain FUSE mount, so this does.

use super::{mount_program, name, wait_for_closing_servers_of, Wish};
use crate::kernel::{Channel, Refused};
use crate::mounts::Mounts;
use crate::output::{reason, shell_word, Output};
use crate::Exit;
use anyhow::{bail, Context, Result};
use rustix::io::Errno;
use rustix::mount::UnmountFlags;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Unmount a volume, and wait until all is on its disks
#[derive(clap::Args)]
#[command(after_help = "Example:\n  raifctl unmount ~/pool")]
pub struct Arguments {
    /// Where the volume is mounted
    mount: PathBuf,
    /// Take it out of the tree now, although programs are using it
    #[arg(long, short)]
    lazy: bool,
}

/// What to say of a FUSE mount that has no server.
pub fn describe_dead(path: &Path) -> String {
    let path = resolve(path);
    let mounts = Mounts::read();
    let Some(found) = mounts.holding(&path).filter(|it| it.is_served()) else {
        return format!("{}: {}", name(&path), reason(&Errno::NOTCONN.into()));
    };
    let [raiftab, mount] =
        [&found.source, &found.mount_point].map(|it| shell_word(it.as_os_str().as_bytes()));
    format!(
        "the server of the volume at {mount} has died. What was synced is safe. Run \
         `raifctl unmount --lazy {mount}`, and mount it again, as with `raifctl mount {raiftab} {mount}`"
    )
}

/// A mount without a server cannot be looked at, but its parent can.
fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or(path.into());
    let by_parent = || Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?));
    absolute.canonicalize().ok().or_else(by_parent).unwrap_or(absolute)
}

/// Sees to it that umount(8) calls its helper, which waits for the server of a plain mount. For root
/// it does only if the mount is in its own table, and otherwise knows no more than the type `fuse`.
pub(super) fn have_helper_called(wish: &Wish) {
    let is_plain = Mounts::read().at(&wish.directory).is_some_and(|it| it.kind == "fuse.raif");
    if is_plain && rustix::process::geteuid().is_root() {
        let mut mount = mount_program();
        mount.args(["--fake", "--no-canonicalize", "-t", "fuse.raif", "-o", "x-raif.wait"]);
        // If this fails, there is still `raifctl unmount`.
        let _ = mount.args([&wish.raiftab, &wish.directory]).output();
    }
}

/// Only unmounts, with fusermount3's help if it must.
pub fn detach(path: &Path, flags: UnmountFlags) -> Result<()> {
    let is_lazy = flags.contains(UnmountFlags::DETACH);
    let cause = match rustix::mount::unmount(path, flags) {
        Ok(()) => return Ok(()),
        Err(Errno::PERM) => {
            let mut helper = Command::new("fusermount3");
            let told = helper.arg(if is_lazy { "-uz" } else { "-u" }).arg("--").arg(path).output();
            let told = told.context("cannot run fusermount3, which the package fuse3 has")?;
            if told.status.success() {
                return Ok(());
            }
            crate::output::Name(told.stderr.trim_ascii()).to_string()
        }
        Err(Errno::BUSY) => "target is busy; end the programs that use it, or add --lazy".into(),
        Err(errno) => reason(&errno.into()),
    };
    bail!(Refused(format!("cannot unmount {}: {cause}", name(path))))
}

/// With any flag, it waits for nothing.
pub fn unmount(path: &Path, flags: UnmountFlags) -> Result<()> {
    let (path, mounts) = (resolve(path), Mounts::read());
    let Some(mount) = mounts.at(&path).filter(|mount| mount.is_volume()) else {
        bail!(Refused(format!("no RAIF volume is mounted at {}", name(&path))));
    };
    let user = rustix::process::geteuid();
    if !user.is_root() && mount.owner() != Some(user.as_raw()) {
        bail!(Refused(format!(
            "cannot unmount {}: only root can, or the user who has mounted it",
            name(&path)
        )));
    }
    // Another namespace may keep the server going.
    if let Some(channel) =
        (mount.is_served() && flags.is_empty()).then(|| Channel::open(&path).ok()).flatten()
    {
        channel.write_out();
    }
    detach(&path, flags)?;
    raif_fuse::monitor::remove_home_if_dead(&mount.device);
    if flags.is_empty() {
        wait_for_closing_servers_of(mount.owner());
    }
    Ok(())
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let flags = if arguments.lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    unmount(&arguments.mount, flags).and_then(|()| output.done())
}
