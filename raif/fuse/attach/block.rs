// SPDX-License-Identifier: GPL-2.0

//! A `fuseblk` mount, on a loop device that holds nothing.

use super::loop_device::LoopDevice;
use super::{config, tripwire, SUBTYPE};
use crate::barrier::Barrier;
use crate::dispatch::Dispatcher;
use crate::life::Request;
use crate::server::Server;
use fuser::{BackgroundSession, Session, SessionACL};
use raif_core::level::BLOCK_SIZE;
use rustix::fs::{memfd_create, openat, syncfs, FileType, MemfdFlags, Mode, OFlags, CWD};
use rustix::mount::{
    fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen, move_mount,
    FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, MoveMountFlags,
};
use rustix::process::{getegid, geteuid};
use rustix::thread::UnshareFlags;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Weak;

/// fsconfig(2) takes no longer text.
const LONGEST_SOURCE: usize = 255;

/// A mount that is not in the tree yet.
// The connection must end first, or the mount's end would wait for a server.
pub(super) struct Prepared {
    connection: OwnedFd,
    mount: OwnedFd,
    /// The device, if it lies on a tripwire and can be written.
    wired: Option<File>,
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

/// A FUSE file system of this type that is yet to be made, and its connection.
pub(super) fn new_context(kind: &str, root_type: u32) -> io::Result<(OwnedFd, OwnedFd)> {
    // Opening it loads the kernel's FUSE, which is what has `fuseblk`.
    let connection = OwnedFd::from(File::options().read(true).write(true).open(super::DEVICE)?);
    let context = fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_set_string(&context, "fd", connection.as_raw_fd().to_string())?;
    fsconfig_set_string(&context, "rootmode", format!("{root_type:o}"))?;
    fsconfig_set_string(&context, "user_id", geteuid().as_raw().to_string())?;
    fsconfig_set_string(&context, "group_id", getegid().as_raw().to_string())?;
    fsconfig_set_flag(&context, "allow_other")?;
    fsconfig_set_flag(&context, "default_permissions")?;
    Ok((context, connection))
}

/// The end of a `fuseblk` mount waits for its server. A killed server that was the last in its mount
/// namespace would wait for itself, unless the namespace outlasts its connection.
fn keep_namespace() {
    std::mem::forget(File::open("/proc/self/ns/mnt"));
}

/// Mounts the `fuseblk` file system that is at `first` once more, under the name `source`.
///
/// A bind mount would join the first one's peers, and so share all that is mounted below it.
pub fn mount_again(
    (first, is_read_only): (&Path, bool),
    source: &Path,
    flags: MountFlags,
    at: &Path,
) -> io::Result<()> {
    let device = rustix::fs::stat(first)?.st_dev;
    let context = fsopen("fuseblk", FsOpenFlags::FSOPEN_CLOEXEC)?;
    // The kernel refuses a mount that would change this.
    if is_read_only {
        fsconfig_set_flag(&context, "ro")?;
    }
    fsconfig_set_string(&context, "source", source)?;
    with_device_at(source, device, || Ok(fsconfig_create(&context)?))?;
    let mount = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes_of(flags))?;
    Ok(move_mount(&mount, "", CWD, at, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?)
}

impl Prepared {
    pub(super) fn new(request: &Request<'_>, server: &Weak<Server>) -> io::Result<Self> {
        keep_namespace();
        let has_tripwire = tripwire::is_needed();
        let device = LoopDevice::over(&match has_tripwire {
            true => tripwire::open(server.clone())?,
            false => memfd_create("raif", MemfdFlags::CLOEXEC)?.into(),
        })?;
        let (context, connection) = new_context("fuseblk", libc::S_IFDIR)?;
        let values = [("subtype", SUBTYPE.into()), ("blksize", BLOCK_SIZE.to_string())];
        for (name, value) in values.iter().chain(&request.options.contexts) {
            fsconfig_set_string(&context, *name, value)?;
        }
        let flags = request.options.flags;
        let switches = [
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
        let mount = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes_of(flags))?;
        // A kernel may forbid writing to a device that is mounted.
        let wired = has_tripwire.then(|| File::options().write(true).open(&device.path).ok());
        Ok(Self { connection, mount, wired: wired.flatten() })
    }

    pub(super) fn attach(
        self,
        dispatcher: Dispatcher,
        barrier: &Barrier,
        at: &Path,
    ) -> io::Result<BackgroundSession> {
        let Self { connection, mount, wired } = self;
        let session =
            dispatcher.start(|it| Session::from_fd(it, connection, SessionACL::All, config()))?;
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        barrier.try_out(wired, || Ok(syncfs(openat(&mount, ".", flags, Mode::empty())?)?));
        move_mount(&mount, "", CWD, at, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?;
        Ok(session)
    }
}
