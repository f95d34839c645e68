// SPDX-License-Identifier: GPL-2.0

//! Remounting a volume that a server has, and mounting it a second time.

use super::obstacles::branches_of;
use super::{name, show_warnings, Wish};
use crate::kernel::{Channel, Refused};
use crate::mounts::{Mount, Mounts};
use crate::output::reason;
use crate::status::report::Report;
use anyhow::{bail, Result};
use rustix::io::Errno;
use rustix::mount::{mount_bind, mount_remount, unmount, MountFlags, UnmountFlags};
use serde::Deserialize;
use std::os::unix::ffi::OsStrExt;

fn ask(channel: &Channel, words: &[&[u8]]) -> Result<()> {
    #[derive(Deserialize)]
    struct Reply {
        warnings: Vec<String>,
    }
    channel.ask(&[&[&b"server"[..]], words].concat()).map(|it: Reply| show_warnings(&it.warnings))
}

fn refusal(wish: &Wish, what: &str, errno: Errno) -> anyhow::Error {
    let cause = match errno {
        Errno::PERM => "only root can; unmount the volume, and mount it anew".into(),
        Errno::BUSY => "it is busy: a file is open for writing".into(),
        _ => reason(&errno.into()),
    };
    Refused(format!("cannot {what} {}: {cause}", name(&wish.directory))).into()
}

/// The kernel must stop passing writes on before the server stops taking them, and the reverse.
pub fn remount(wish: &Wish) -> Result<()> {
    let mounts = Mounts::read();
    let Some(mount) = mounts.at(&wish.directory).filter(|mount| mount.is_served()) else {
        bail!(Refused(format!("no volume is mounted at {} through FUSE", name(&wish.directory))));
    };
    if mount.owner() != Some(0) {
        bail!(Refused(format!(
            "cannot remount {}, which a user has mounted; unmount it, and mount it anew",
            name(&wish.directory)
        )));
    }
    let channel = Channel::open(&wish.directory)?;
    let in_kernel = |flags| {
        mount_remount(&wish.directory, flags, "").map_err(|it| refusal(wish, "remount", it))
    };
    let in_server = || ask(&channel, &[b"remount", wish.list.as_bytes()]);
    let before = raif_fuse::Options::parse(mount.options.as_bytes()).flags;
    if wish.options.is_read_only() {
        in_kernel(wish.options.flags)?;
        return in_server().inspect_err(|_| _ = in_kernel(before));
    }
    // Whoever may not remount is refused here, before the server has changed.
    in_kernel(before)?;
    in_server()?;
    in_kernel(wish.options.flags)
}

/// The server that has this raiftab, or one of its branches.
fn find_server<'a>(wish: &Wish, mounts: &'a Mounts) -> Option<(&'a Mount, Channel, Report)> {
    // Another user's server could say anything, or nothing.
    let is_own =
        |it: &Mount| it.is_served() && it.owner() == Some(rustix::process::geteuid().as_raw());
    let mut served = mounts.of_raif().filter(|it| is_own(it) && mounts.is_on_top(it)).peekable();
    served.peek()?;
    let branches = Some(branches_of(&wish.raiftab)).filter(|all| !all.is_empty())?;
    let is_named = |path: &[u8]| branches.iter().any(|it| it.as_os_str().as_bytes() == path);
    served.find_map(|mount| {
        let channel = Channel::open(&mount.mount_point).ok()?;
        let report: Report = channel.ask(&[b"status"]).ok()?;
        let mut serving = report.branches.iter().filter(|branch| branch.trouble.is_none());
        serving.any(|branch| is_named(&branch.path.0)).then_some((mount, channel, report))
    })
}

/// Binds the volume to one more directory, if a server has it. Says whether it did.
pub fn join(wish: &Wish) -> Result<bool> {
    let mounts = Mounts::read();
    let Some((first, channel, report)) = find_server(wish, &mounts) else { return Ok(false) };
    let (at, place) = (&wish.directory, name(&first.mount_point));
    if mounts.at(at).is_some_and(|mount| mount.device == first.device) {
        bail!(Refused(format!("the volume is already mounted on {}", name(at))));
    }
    if report.read_only && !wish.options.is_read_only() {
        bail!(Refused(format!("the volume is read-only at {place}; remount that, or add -o ro")));
    }
    ask(&channel, &[b"join", wish.raiftab.as_os_str().as_bytes(), wish.list.as_bytes()])?;
    if first.kind.starts_with("fuseblk") {
        let existing = (&*first.mount_point, first.options.starts_with("ro,"));
        // A user namespace may not, but can still bind it.
        if raif_fuse::mount_again(existing, &first.source, wish.options.flags, at).is_ok() {
            return Ok(true);
        }
    }
    match mount_bind(&first.mount_point, at) {
        Err(Errno::PERM) => bail!(Refused(format!(
            "the volume is already mounted on {place}, and only root can mount it twice"
        ))),
        bound => bound.map_err(|errno| refusal(wish, "mount at", errno))?,
    }
    // Without a word on access times, it would keep those of the first mount.
    let times = MountFlags::NOATIME | MountFlags::STRICTATIME;
    let usual = if wish.options.flags.intersects(times) {
        MountFlags::empty()
    } else {
        MountFlags::RELATIME
    };
    mount_remount(at, wish.options.flags | usual | MountFlags::BIND, "")
        .inspect_err(|_| _ = unmount(at, UnmountFlags::DETACH))
        .map_err(|errno| refusal(wish, "mount at", errno))?;
    super::unmount::have_helper_called(wish);
    Ok(true)
}
