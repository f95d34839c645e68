// SPDX-License-Identifier: GPL-2.0

//! Making the kernel's side of the mount.
//!
//! A `fuseblk` mount can have a [barrier](crate::barrier), and umount(2) waits for its server. Only
//! root can make one, so anybody else gets a plain `fuse` mount.

mod block;
mod loop_device;
pub(crate) mod tripwire;

pub use block::mount_again;

use crate::barrier::Barrier;
use crate::dispatch::{Dispatcher, THREADS};
use crate::life::Request;
use fuser::{BackgroundSession, Config, MountOption, Session, SessionACL};
use raif_core::frontend::READAHEAD;
use raif_core::sys::{self, Severity};
use raif_core::text::Escaped;
use rustix::fs::{AtFlags, StatxFlags, CWD};
use rustix::mount::MountFlags;
use rustix::process::geteuid;
use std::io;

const DEVICE: &str = "/dev/fuse";
const SUBTYPE: &str = "raif";
/// A read takes longer on its way through the server than in the module, so more must be under way.
const WINDOW: usize = 2 * READAHEAD;

pub(crate) struct Attached {
    pub(crate) session: BackgroundSession,
    pub(crate) device: u64,
}

fn config() -> Config {
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    config
}

pub(crate) fn attach(
    dispatcher: Dispatcher,
    barrier: &Barrier,
    request: &Request<'_>,
) -> io::Result<Attached> {
    if let Err(error) = std::fs::metadata(DEVICE) {
        let cure = "load the kernel's module `fuse`, or give the container that device";
        return Err(io::Error::other(format!("{DEVICE}: {}; {cure}", error.kind())));
    }
    let prepared = geteuid().is_root().then(|| block::Prepared::new(request, dispatcher.server()));
    let is_block = matches!(prepared, Some(Ok(_)));
    if let Some(Err(error)) = &prepared {
        sys::log(Severity::Info, format_args!("no fuseblk mount can be made here: {error}"));
    }
    let session = match prepared {
        Some(Ok(prepared)) => prepared.attach(dispatcher, barrier, request.mount_point)?,
        _ => attach_plainly(dispatcher, request)?,
    };
    let root =
        rustix::fs::statx(CWD, request.mount_point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    let (major, minor) = (root.stx_dev_major, root.stx_dev_minor);
    // A server can only lower the window by itself. Without this it stays at 128 KiB.
    let suffix = if is_block { "-fuseblk" } else { "" };
    let window = format!("/sys/class/bdi/{major}:{minor}{suffix}/read_ahead_kb");
    let _ = std::fs::write(window, (WINDOW >> 10).to_string());
    Ok(Attached { session, device: rustix::fs::makedev(major, minor) })
}

/// fuser calls mount(2) if it may, and otherwise fusermount3.
fn attach_plainly(dispatcher: Dispatcher, request: &Request<'_>) -> io::Result<BackgroundSession> {
    let (options, is_root, mut config) = (request.options, geteuid().is_root(), config());
    let has = |flag| options.flags.contains(flag);
    let flags = [
        (has(MountFlags::RDONLY), MountOption::RO),
        (has(MountFlags::NOEXEC), MountOption::NoExec),
        (has(MountFlags::SYNCHRONOUS), MountOption::Sync),
        (has(MountFlags::DIRSYNC), MountOption::DirSync),
        (has(MountFlags::NOATIME), MountOption::NoAtime),
        (is_root && !has(MountFlags::NODEV), MountOption::Dev),
        (is_root && !has(MountFlags::NOSUID), MountOption::Suid),
        (!is_root && has(MountFlags::NOSYMFOLLOW), MountOption::CUSTOM("nosymfollow".into())),
    ];
    let contexts = options.contexts.iter().map(|(name, value)| format!("{name}=\"{value}\""));
    config.mount_options = vec![
        MountOption::FSName(request.raiftab.to_string_lossy().into()),
        MountOption::Subtype(SUBTYPE.into()),
        MountOption::DefaultPermissions,
    ];
    config.mount_options.extend(flags.into_iter().filter(|it| it.0).map(|it| it.1));
    config.mount_options.extend(contexts.map(MountOption::CUSTOM));
    config.acl = if is_root || options.allows_others { SessionACL::All } else { SessionACL::Owner };
    let explain = |error: io::Error| match error.kind() {
        io::ErrorKind::NotFound if !is_root => {
            io::Error::other("fusermount3 is missing; install the package fuse3")
        }
        _ => io::Error::other(Escaped(error.to_string().trim().as_bytes()).to_string()),
    };
    let session =
        dispatcher.start(|it| Session::new(it, request.mount_point, &config).map_err(explain))?;
    // fuser has no way to pass this flag to mount(2).
    if is_root && has(MountFlags::NOSYMFOLLOW) {
        rustix::mount::mount_remount(request.mount_point, options.flags | MountFlags::BIND, "")?;
    }
    Ok(session)
}
