// SPDX-License-Identifier: GPL-2.0

//! From a path in the raiftab to a branch.

use super::access::Access;
use super::branch::Branch;
use super::errno::{translate, translate_io};
use super::lock::Claim;
use super::object::open_at;
use super::{calls, descriptors};
use crate::mounts::Mounts;
use crate::site::Location;
use raif_core::error::{Error, Result};
use raif_core::lower::{Finder, Lower, Shutdown};
use raif_core::sys::{self, Severity};
use raif_core::text::Escaped;
use rustix::fs::{self, OFlags};
use rustix::mount::{open_tree, OpenTreeFlags};
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

/// Opens the directory at `path`, following symlinks and mounts.
fn locate(path: &[u8], mounts: &Mounts) -> Result<(OwnedFd, Location)> {
    descriptors::raise_limit();
    let path_of_itself = [path, b"/."].concat();
    let directory = open_at(fs::CWD, &path_of_itself, OFlags::DIRECTORY).map_err(translate)?;
    let found = Location::find(Path::new(OsStr::from_bytes(path)), mounts).map_err(translate_io)?;
    // The site is that of another directory if a disk was mounted or unmounted meanwhile.
    let (then, now) = (fs::fstat(&directory), fs::stat(&*path_of_itself));
    let key = |stat: fs::Stat| (stat.st_dev, stat.st_ino);
    let is_same = then.map(key).map_err(translate)? == now.map(key).map_err(translate)?;
    is_same.then_some((directory, found)).ok_or(Error::Busy)
}

/// The same directory on a mount that nobody else can see, cover or unmount. That takes root.
fn on_private_mount(directory: &OwnedFd, writable: bool) -> rustix::io::Result<[OwnedFd; 2]> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
    let mount = open_tree(directory, "", flags | OpenTreeFlags::AT_EMPTY_PATH)?;
    // A user namespace may not change how access times are kept. Files have O_NOATIME anyway.
    let _ =
        calls::seclude(&mount, writable, false).or_else(|_| calls::seclude(&mount, writable, true));
    Ok([open_at(&mount, b".", OFlags::DIRECTORY)?, mount])
}

/// Finds branches for a server, which has each to itself for as long as it holds anything of it.
pub struct Mounter {
    shutdown: Arc<Shutdown>,
    witness_directory: PathBuf,
    own_device: OnceLock<u64>,
}

impl Mounter {
    /// The machine has a vote only if `witness_directory` exists.
    pub fn new(shutdown: Arc<Shutdown>, witness_directory: PathBuf) -> Self {
        Self { shutdown, witness_directory, own_device: OnceLock::new() }
    }

    /// Takes the device number of the volume's own mount. Nothing on it can be a branch.
    pub fn set_own_device(&self, device: u64) {
        self.own_device.get_or_init(|| device);
    }

    fn attach(&self, path: &[u8], writable: bool, is_claimed: bool) -> Result<Arc<dyn Lower>> {
        self.shutdown.require_running()?;
        let (directory, location) = locate(path, &Mounts::read())?;
        if self.own_device.get() == Some(&location.site.identity.filesystem) {
            sys::log(Severity::Error, format_args!("{}: lies in the volume itself", Escaped(path)));
            return Err(Error::Unsupported);
        }
        let (root, mount) = match on_private_mount(&directory, writable) {
            Ok([root, mount]) => (root, Some(mount)),
            Err(_) => (directory, None),
        };
        let claim = is_claimed.then(|| Claim::new(&root)).transpose()?;
        let access = Access::new(root, (claim, mount), writable, self.shutdown.clone())?;
        Ok(Arc::new(Branch::new(access, location)))
    }
}

impl Finder for Mounter {
    fn find(&self, path: &[u8], writable: bool) -> Result<Arc<dyn Lower>> {
        self.attach(path, writable, true)
    }

    fn find_witness(&self, _path: &[u8]) -> Result<Arc<dyn Lower>> {
        self.attach(self.witness_directory.as_os_str().as_bytes(), true, false)
    }
}

/// Finds branches for an offline command, which has locked them itself.
pub struct Host(pub Mounts);

impl Finder for Host {
    fn find(&self, path: &[u8], writable: bool) -> Result<Arc<dyn Lower>> {
        let (root, location) = locate(path, &self.0)?;
        let access = Access::new(root, (None, None), writable, Arc::default())?;
        Ok(Arc::new(Branch::new(access, location)))
    }

    fn find_witness(&self, _path: &[u8]) -> Result<Arc<dyn Lower>> {
        self.find(super::witness_directory().as_os_str().as_bytes(), true)
    }
}
