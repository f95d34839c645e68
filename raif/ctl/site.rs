// SPDX-License-Identifier: GPL-2.0

//! Where a directory really is: below which others, on which file system, on which disks.

use crate::mounts::{Mount, Mounts, REMOTE_KINDS};
use raif_core::lower::{Identity, Site};
use rustix::fs::{major, makedev, minor};
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

const VOLATILE_KINDS: &[&str] = &["tmpfs", "ramfs"];

/// A directory that exists, and what lies below it.
pub struct Location {
    pub site: Site,
    /// Equal for two directories of one file system.
    pub filesystem: String,
    /// The kernel's names for the whole disks that hold it, as far as they are known.
    pub disks: BTreeSet<String>,
}

impl Location {
    pub fn find(path: &Path, mounts: &Mounts) -> io::Result<Self> {
        let path = path.canonicalize()?;
        if !path.is_dir() {
            return Err(io::ErrorKind::NotADirectory.into());
        }
        let identity = |path: &Path| identity(path, mounts);
        let own = identity(&path)?;
        let mut paths = mounts.aliases(&path);
        // Another mount may cover an alias.
        paths.retain(|alias| identity(alias).is_ok_and(|found| found == own));
        paths.push(path.clone());

        let mount = mounts.holding(&path);
        let is_one_of = |kinds: &[&str]| mount.is_some_and(|mount| kinds.contains(&&*mount.kind));
        let mut site = Site {
            identity: own,
            remote: is_one_of(REMOTE_KINDS),
            volatile: is_one_of(VOLATILE_KINDS),
            ..Site::default()
        };
        for ancestor in paths.iter().flat_map(|path| path.ancestors().skip(1)) {
            site.ancestors.push(identity(ancestor)?).map_err(io::Error::other)?;
        }

        let device = mount.and_then(block_device).unwrap_or(own.filesystem);
        Ok(Self {
            site,
            filesystem: mount.map_or_else(|| numbers(own.filesystem), |mount| mount.device.clone()),
            disks: whole_disks(&Path::new("/sys/dev/block").join(numbers(device))),
        })
    }

    /// Whether its disks are known, and none of them rotates.
    pub fn is_on_flash(&self) -> bool {
        let is_flash = |disk: &String| {
            fs::read(format!("/sys/block/{disk}/queue/rotational")).is_ok_and(|flag| flag == b"0\n")
        };
        !self.disks.is_empty() && self.disks.iter().all(is_flash)
    }
}

/// The [`Location::filesystem`] of the directory at `path`, if there is one.
pub fn filesystem_of(path: &[u8], mounts: &Mounts) -> Option<String> {
    Location::find(Path::new(OsStr::from_bytes(path)), mounts).ok().map(|found| found.filesystem)
}

/// A new branch there is more often a disk that is not mounted than meant.
pub fn is_on_root_filesystem(path: &[u8], mounts: &Mounts) -> bool {
    filesystem_of(path, mounts).is_some_and(|own| Some(own) == filesystem_of(b"/", mounts))
}

/// Each subvolume of btrfs has a device number of its own, though they share their disks and space.
fn identity(path: &Path, mounts: &Mounts) -> io::Result<Identity> {
    let metadata = fs::metadata(path)?;
    let whole = mounts.holding(path).filter(|mount| mount.kind == "btrfs").and_then(|mount| {
        let (major, minor) = mount.device.split_once(':')?;
        Some(makedev(major.parse().ok()?, minor.parse().ok()?))
    });
    let (device, inode) = (metadata.dev(), metadata.ino());
    Ok(match whole {
        Some(filesystem) => Identity { filesystem, inode: inode ^ device.rotate_left(40) },
        None => Identity { filesystem: device, inode },
    })
}

/// A device as the table of mounts spells it.
pub fn numbers(device: u64) -> String {
    format!("{}:{}", major(device), minor(device))
}

/// Files on btrfs and FUSE have made-up device numbers, so the mount's source knows better.
fn block_device(mount: &Mount) -> Option<u64> {
    let source = Some(&mount.source).filter(|source| source.starts_with("/dev"))?;
    let metadata = fs::metadata(source).ok()?;
    metadata.file_type().is_block_device().then(|| metadata.rdev())
}

/// Follows a block device's directory in sysfs down through partitions, LVM, dm-crypt and md.
fn whole_disks(device: &Path) -> BTreeSet<String> {
    let Ok(mut device) = device.canonicalize() else { return BTreeSet::new() };
    if device.join("partition").exists() {
        device.pop();
    }
    let entries = fs::read_dir(device.join("slaves")).into_iter().flatten().flatten();
    let below: Vec<PathBuf> = entries.map(|entry| entry.path()).collect();
    if below.is_empty() {
        return device.file_name().map(|name| name.to_string_lossy().into()).into_iter().collect();
    }
    below.iter().flat_map(|device| whole_disks(device)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logical_volume_is_traced_through_its_partitions_to_their_disks() {
        let sysfs = tempfile::tempdir().unwrap();
        let at = |path: &str| sysfs.path().join(path);
        fs::create_dir_all(at("dm-0/slaves")).unwrap();
        for (partition, link) in
            [("sda/sda2", "dm-0/slaves/sda2"), ("sdb/sdb1", "dm-0/slaves/sdb1")]
        {
            fs::create_dir_all(at(partition)).unwrap();
            fs::write(at(partition).join("partition"), "1\n").unwrap();
            std::os::unix::fs::symlink(at(partition), at(link)).unwrap();
        }
        assert_eq!(Vec::from_iter(whole_disks(&at("dm-0"))), ["sda", "sdb"]);
        assert_eq!(Vec::from_iter(whole_disks(&at("sda/sda2"))), ["sda"]);
        assert!(whole_disks(&at("absent")).is_empty());
    }
}
