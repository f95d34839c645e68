// SPDX-License-Identifier: GPL-2.0

//! A `fuseblk` mount, on a loop device that holds nothing.

use super::loop_device::LoopDevice;
use super::{config, SUBTYPE};
use crate::dispatch::Dispatcher;
use crate::life::Request;
use fuser::{BackgroundSession, Session, SessionACL};
use raif_core::level::BLOCK_SIZE;
use rustix::fs::{FileType, Mode, CWD};
use rustix::mount::{
    fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen, move_mount,
    FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, MoveMountFlags,
};
use rustix::process::{getegid, geteuid};
use rustix::thread::UnshareFlags;
use std::fs::OpenOptions;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

/// fsconfig(2) takes no longer text.
const LONGEST_SOURCE: usize = 255;

/// A mount that is not in the tree yet.
// The connection must end first, or the mount's end would wait for a server.
pub(super) struct Prepared {
    connection: OwnedFd,
    mount: OwnedFd,
}

fn attributes_of(flags: MountFlags) -> MountAttrFlags {
    let times = match () {
        () if flags.contains(MountFlags::STRICTATIME) => MountAttrFlags::MOUNT_ATTR_STRICTATIME,
        () if flags.contains(MountFlags::NOATIME) => MountAttrFlags::MOUNT_ATTR_NOATIME,
        () => MountAttrFlags::MOUNT_ATTR_RELATIME,
    };
    let others = [
        (MountFlags::RDONLY, MountAttrFlags::MOUNT_ATTR_RDONLY),
        (MountFlags::NOSUID, MountAttrFlags::MOUNT_ATTR_NOSUID),
        (MountFlags::NODEV, MountAttrFlags::MOUNT_ATTR_NODEV),
        (MountFlags::NOEXEC, MountAttrFlags::MOUNT_ATTR_NOEXEC),
        (MountFlags::NODIRATIME, MountAttrFlags::MOUNT_ATTR_NODIRATIME),
        (MountFlags::NOSYMFOLLOW, MountAttrFlags::MOUNT_ATTR_NOSYMFOLLOW),
    ];
    others.into_iter().filter(|it| flags.contains(it.0)).fold(times, |all, it| all | it.1)
}

/// Runs `work` on a thread for which `path` leads to the block device `number`.
///
/// A mount's source must be its device. Yet mount(8), systemd and raifctl know a volume by its
/// raiftab, so that thread gets a root of its own, which nobody else can see.
#[allow(unsafe_code)]
fn with_device_at(
    path: &Path,
    number: u64,
    work: impl FnOnce() -> io::Result<()> + Send,
) -> io::Result<()> {
    let memory = fsopen("tmpfs", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&memory)?;
    let root = fsmount(&memory, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
    let enter_and_work = || {
        // SAFETY: Only a table of descriptors is unsafe to unshare, and that stays.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }?;
        rustix::process::fchdir(&root)?;
        rustix::process::chroot(".")?;
        path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        rustix::fs::mknodat(CWD, path, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, number)?;
        work()
    };
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, enter_and_work)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

impl Prepared {
    pub(super) fn new(request: &Request<'_>) -> io::Result<Self> {
        // Opening it loads the kernel's FUSE, which is what has `fuseblk`.
        let connection =
            OwnedFd::from(OpenOptions::new().read(true).write(true).open("/dev/fuse")?);
        let (context, device) =
            (fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC)?, LoopDevice::new()?);
        let values = [
            ("subtype", SUBTYPE.into()),
            ("fd", connection.as_raw_fd().to_string()),
            ("rootmode", format!("{:o}", libc::S_IFDIR)),
            ("user_id", geteuid().as_raw().to_string()),
            ("group_id", getegid().as_raw().to_string()),
            ("blksize", BLOCK_SIZE.to_string()),
        ];
        for (name, value) in values.iter().chain(&request.options.contexts) {
            fsconfig_set_string(&context, *name, value)?;
        }
        let flags = request.options.flags;
        let switches = [
            ("default_permissions", MountFlags::empty()),
            ("allow_other", MountFlags::empty()),
            ("ro", MountFlags::RDONLY),
            ("sync", MountFlags::SYNCHRONOUS),
            ("dirsync", MountFlags::DIRSYNC),
        ];
        for (name, _) in switches.into_iter().filter(|it| flags.contains(it.1)) {
            fsconfig_set_flag(&context, name)?;
        }
        let fits = request.raiftab.as_os_str().len() <= LONGEST_SOURCE;
        let source = if fits { request.raiftab } else { &device.path };
        fsconfig_set_string(&context, "source", source)?;
        with_device_at(source, device.number, || Ok(fsconfig_create(&context)?))?;
        match fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes_of(flags)) {
            Ok(mount) => Ok(Self { connection, mount }),
            Err(errno) => {
                drop(connection);
                Err(errno.into())
            }
        }
    }

    pub(super) fn attach(self, server: Dispatcher, at: &Path) -> io::Result<BackgroundSession> {
        let Self { connection, mount } = self;
        let session = Session::from_fd(server, connection, SessionACL::All, config())?.spawn()?;
        move_mount(&mount, "", CWD, at, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?;
        Ok(session)
    }
}
