// SPDX-License-Identifier: GPL-2.0

//! The table of mounts.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub const REMOTE_KINDS: &[&str] = &["nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "fuse.sshfs"];

/// One line of `/proc/self/mountinfo`.
#[derive(Debug, PartialEq, Eq)]
pub struct Mount {
    /// `major:minor`, which bind mounts and btrfs subvolumes of one file system share.
    pub device: String,
    /// The directory of the file system that is mounted.
    pub root: PathBuf,
    pub mount_point: PathBuf,
    pub kind: String,
    pub source: PathBuf,
    /// Those of the file system, and then those of this mount.
    pub options: String,
}

impl Mount {
    /// Whether it is a RAIF volume that a server has, through FUSE.
    pub fn is_served(&self) -> bool {
        raif_fuse::control::MOUNT_TYPES.contains(&&*self.kind)
    }

    /// The user who has made a FUSE mount.
    pub fn owner(&self) -> Option<u32> {
        self.options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()
    }

    /// Whether it is a RAIF volume at all.
    pub fn is_volume(&self) -> bool {
        self.kind == "raif" || self.is_served()
    }
}

pub struct Mounts(Vec<Mount>);

impl Mounts {
    /// The table is empty where there is no `/proc`.
    pub fn read() -> Self {
        Self::parse(&std::fs::read("/proc/self/mountinfo").unwrap_or_default())
    }

    pub fn parse(table: &[u8]) -> Self {
        Self(table.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
    }

    /// The mount that holds `path`, which has no symlink in it.
    pub fn holding(&self, path: &Path) -> Option<&Mount> {
        let above = self.0.iter().filter(|mount| path.starts_with(&mount.mount_point));
        // Of several on one mount point the last is on top, and `max_by_key` takes the last.
        above.max_by_key(|mount| mount.mount_point.as_os_str().len())
    }

    /// The mounts of whole RAIF volumes.
    pub fn of_raif(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter().filter(|mount| mount.is_volume() && mount.root == Path::new("/"))
    }

    /// One of those that was mounted from this raiftab, and that no other mount covers.
    pub fn of_raiftab(&self, raiftab: &Path) -> Option<&Mount> {
        let raiftab = raiftab.canonicalize().ok()?;
        let is_own = |mount: &&Mount| mount.source.canonicalize().is_ok_and(|it| it == raiftab);
        self.of_raif().filter(is_own).find(|mount| self.is_on_top(mount))
    }

    /// Whether no other mount covers it.
    pub fn is_on_top(&self, mount: &Mount) -> bool {
        self.holding(&mount.mount_point) == Some(mount)
    }

    /// The topmost mount whose mount point is `path`.
    pub fn at(&self, path: &Path) -> Option<&Mount> {
        self.holding(path).filter(|mount| mount.mount_point == path)
    }

    pub fn of_device<'a>(&'a self, device: &'a str) -> impl Iterator<Item = &'a Mount> {
        self.0.iter().filter(move |mount| mount.device == device)
    }

    pub fn of_kind<'a>(&'a self, kind: &'a str) -> impl Iterator<Item = &'a Mount> {
        self.0.iter().filter(move |mount| mount.kind == kind)
    }

    /// The paths by which each mount of its file system would reach `path`.
    pub fn aliases(&self, path: &Path) -> Vec<PathBuf> {
        let Some(own) = self.holding(path) else { return Vec::new() };
        let inner = own.root.join(path.strip_prefix(&own.mount_point).unwrap_or(path));
        let siblings = self.0.iter().filter(|mount| mount.device == own.device);
        siblings
            .filter_map(|mount| Some(mount.mount_point.join(inner.strip_prefix(&mount.root).ok()?)))
            .collect()
    }
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    let mut fields = line.split(|&byte| byte == b' ').skip(2);
    let (device, root, mount_point) = (fields.next()?, fields.next()?, fields.next()?);
    let own_options = text(fields.next()?);
    fields.find(|&field| field == b"-")?;
    Some(Mount {
        device: text(device),
        root: unescape(root),
        mount_point: unescape(mount_point),
        kind: text(fields.next()?),
        source: unescape(fields.next()?),
        options: format!("{},{own_options}", text(fields.next().unwrap_or_default())),
    })
}

/// The kernel writes blanks and backslashes in octal, as in `\040`.
pub fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    loop {
        let (byte, rest) = match *field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ref rest @ ..] => {
                ((a - b'0') * 64 + (b - b'0') * 8 + (c - b'0'), rest)
            }
            [byte, ref rest @ ..] => (byte, rest),
            [] => return OsString::from_vec(path).into(),
        };
        path.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &[u8] = b"\
20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
21 20 8:17 / /mnt/big\\040disk rw - xfs /dev/sdb1 rw
22 20 8:17 /pool/inner /srv/bound rw shared:2 master:3 - xfs /dev/sdb1 rw
23 20 0:40 / /tmp rw - tmpfs tmpfs rw
24 23 0:41 / /tmp rw - nfs4 server:/tmp rw
";

    #[test]
    fn the_deepest_and_latest_mount_holds_a_path() {
        let mounts = Mounts::parse(TABLE);
        let kind = |path| mounts.holding(Path::new(path)).unwrap().kind.as_str();
        assert_eq!(kind("/mnt/big disk/films"), "xfs");
        assert_eq!(kind("/mnt/big diskette"), "ext4");
        assert_eq!(kind("/tmp/a"), "nfs4");
    }

    #[test]
    fn a_bind_mount_is_traced_to_its_origin() {
        assert_eq!(
            Mounts::parse(TABLE).aliases(Path::new("/srv/bound/a")),
            ["/mnt/big disk/pool/inner/a", "/srv/bound/a"].map(PathBuf::from)
        );
    }
}
