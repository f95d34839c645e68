// SPDX-License-Identifier: GPL-2.0

//! A server's directory, `/run/raif/VOLUME_ID` or the like. Its lock shows that the server lives.

use rustix::fs::{flock, major, minor, FlockOperation};
use rustix::io::Errno;
use std::fs::{self, File, Permissions};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

const SYSFS: &str = "/sys/fs/raif";
const LOCK: &str = ".lock";
const DEVICE: &str = ".device";
/// A volume that is mounted only in another namespace looks as if it were closing.
const TIME_TO_CLOSE: Duration = Duration::from_secs(15);
/// Whoever looks whether a server lives holds its lock for a moment.
const TIME_TO_LOOK: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub(crate) struct Home {
    pub(super) volume: String,
    /// `None` where there is no place for it. The server does without.
    place: Option<(PathBuf, Arc<File>)>,
}

/// Where the directories of this user's servers lie.
fn base() -> Option<PathBuf> {
    let system = Path::new("/run");
    match rustix::fs::access(system, rustix::fs::Access::WRITE_OK) {
        Ok(()) if rustix::process::geteuid().is_root() => Some(system.join("raif")),
        _ => Some(Path::new(&std::env::var_os("XDG_RUNTIME_DIR")?).join("raif"))
            .filter(|it| it.is_absolute()),
    }
}

/// Anybody may read it, as in sysfs.
fn make_directory(path: &Path) {
    if fs::create_dir(path).is_ok() {
        let _ = fs::set_permissions(path, Permissions::from_mode(0o755));
    }
}

/// Nobody else may open it, and so hold it.
fn open_lock(path: &Path) -> std::io::Result<File> {
    File::options().append(true).create(true).mode(0o600).open(path)
}

fn lock_within(file: &File, limit: Duration) -> bool {
    let began = Instant::now();
    while flock(file, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
        if began.elapsed() > limit {
            return false;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    true
}

impl Home {
    /// `None` if another server or the module has a volume with this id.
    pub(crate) fn claim(volume: &str) -> Option<Self> {
        if Path::new(SYSFS).join(volume).exists() {
            return None;
        }
        let homeless = Self { volume: volume.into(), place: None };
        let Some(path) = base().inspect(|base| make_directory(base)).map(|it| it.join(volume))
        else {
            return Some(homeless);
        };
        loop {
            make_directory(&path);
            let Ok(lock) = open_lock(&path.join(LOCK)) else {
                return Some(homeless);
            };
            if !lock_within(&lock, TIME_TO_LOOK) {
                return None;
            }
            // The last server may have removed it just before it let go.
            if !lock.metadata().is_ok_and(|it| it.nlink() == 0) {
                return Some(Self { place: Some((path, Arc::new(lock))), ..homeless });
            }
        }
    }

    /// Replaces a file in one step. Status has the same facts, should that fail.
    pub(super) fn write(&self, name: &str, value: &str) {
        let Some((home, _)) = &self.place else { return };
        let (draft, path) =
            (home.join(format!(".new-{}", name.replace('/', "-"))), home.join(name));
        path.parent().inspect(|directory| make_directory(directory));
        let _ = fs::write(&draft, format!("{value}\n"))
            .and_then(|()| fs::set_permissions(&draft, Permissions::from_mode(0o644)))
            .and_then(|()| fs::rename(&draft, path));
    }

    /// Removes the directories in it that `goes` picks.
    pub(super) fn remove_directories(&self, goes: impl Fn(&str) -> bool) {
        let entries = self.place.iter().flat_map(|(home, _)| home.read_dir()).flatten().flatten();
        for entry in entries.filter(|entry| entry.file_name().to_str().is_some_and(&goes)) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }

    pub(crate) fn note_device(&self, device: u64) {
        self.write("pid", &std::process::id().to_string());
        self.write(DEVICE, &format!("{}:{}", major(device), minor(device)));
    }

    pub(crate) fn remove(&self) {
        let _ = self.place.as_ref().map(|(home, _)| fs::remove_dir_all(home));
    }
}

/// Removes what dead servers have left of the volumes that the module has now.
pub fn remove_homes_of_the_dead() {
    remove_dead(|home| {
        home.file_name().is_some_and(|volume| Path::new(SYSFS).join(volume).exists())
    });
}

/// The same for the mount with this device, as `major:minor`, which has just been unmounted.
pub fn remove_home_if_dead(device: &str) {
    remove_dead(|home| fs::read_to_string(home.join(DEVICE)).is_ok_and(|it| it.trim() == device));
}

fn remove_dead(is_meant: impl Fn(&Path) -> bool) {
    let homes = base().into_iter().flat_map(|base| base.read_dir()).flatten().flatten();
    for home in homes.map(|home| home.path()).filter(|home| is_meant(home)) {
        if let Some(_held) =
            File::open(home.join(LOCK)).ok().filter(|it| lock_within(it, Duration::ZERO))
        {
            let _ = fs::remove_dir_all(home);
        }
    }
}

/// Waits until no other program of this user is mounting `raiftab`, and keeps them out while the
/// result lives.
pub fn take_turn(raiftab: &Path) -> Option<File> {
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(raiftab);
    let path = base().inspect(|base| make_directory(base))?.join(format!(".mounting-{hash:x}"));
    open_lock(&path).ok().filter(|lock| flock(lock, FlockOperation::LockExclusive).is_ok())
}

/// Waits for this user's servers, or another `owner`'s, whose mounts have gone, and says whether there were any. The
/// unmounting of a plain FUSE mount does not wait. `is_mounted` is given a device, as `major:minor`.
pub fn wait_for_closing_servers(owner: Option<u32>, is_mounted: impl Fn(&str) -> bool) -> bool {
    let others = owner.filter(|&it| it != rustix::process::geteuid().as_raw());
    let base = others.map(|owner| format!("/run/user/{owner}/raif").into()).or_else(base);
    let homes = base.into_iter().flat_map(|base| base.read_dir()).flatten().flatten();
    let closing = homes.filter_map(|home| {
        // Another user may have put anything there.
        let open = |name| {
            let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
            File::options().read(true).custom_flags(flags).open(home.path().join(name)).ok()
        };
        let (lock, device) = (open(LOCK)?, std::io::read_to_string(open(DEVICE)?.take(32)).ok()?);
        (!is_mounted(device.trim()) && !lock_within(&lock, Duration::ZERO)).then_some(lock)
    });
    closing.filter(|lock| lock_within(lock, TIME_TO_CLOSE)).count() > 0
}
