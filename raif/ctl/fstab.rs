// SPDX-License-Identifier: GPL-2.0

//! The file systems that are mounted at boot.

use crate::mounts::{unescape, REMOTE_KINDS};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub const FSTAB: &str = "/etc/fstab";

/// The types that systemd mounts after the network, also with `fuse.` in front.
const SYSTEMD_REMOTE_KINDS: &str =
    "afs ceph cifs davfs gfs gfs2 glusterfs lustre ncp ncpfs nfs nfs4 \
                                    ocfs2 orangefs pvfs2 smb3 smbfs sshfs";

/// As many symlinks as the kernel follows in one path.
const MAX_SYMLINKS: usize = 40;

type MayLook<'a> = &'a dyn Fn(&Path) -> bool;

/// One line of an fstab.
#[derive(Clone)]
pub struct Entry {
    pub source: PathBuf,
    pub mount_point: PathBuf,
    pub kind: String,
    pub options: String,
}

impl Entry {
    /// Whether this mounts a volume, through either front end.
    pub fn is_volume(&self) -> bool {
        ["raif", "fuse.raif", "fuseblk.raif"].contains(&self.kind.as_str())
    }

    pub fn is_on_device(&self) -> bool {
        let starts = ["/dev/", "LABEL=", "UUID=", "PARTLABEL=", "PARTUUID=", "ID="];
        starts.iter().any(|start| self.source.as_os_str().as_bytes().starts_with(start.as_bytes()))
    }

    /// The options, where a backslash keeps a comma from ending one.
    fn split_options(&self) -> Vec<String> {
        let (mut options, mut option) = (Vec::new(), String::new());
        let mut letters = self.options.chars().peekable();
        while let Some(letter) = letters.next() {
            match letter {
                ',' => options.push(std::mem::take(&mut option)),
                '\\' => option.push(letters.next_if(|it| matches!(it, ',' | '\\')).unwrap_or('\\')),
                _ => option.push(letter),
            }
        }
        options.push(option);
        options
    }

    pub fn has_option(&self, name: &str) -> bool {
        self.split_options().iter().any(|it| it == name) || self.values(name).next().is_some()
    }

    /// The value of each option of this name.
    pub fn values<'a>(&self, name: &'a str) -> impl Iterator<Item = String> + 'a {
        let value =
            move |option: String| Some(option.strip_prefix(name)?.strip_prefix('=')?.into());
        self.split_options().into_iter().filter_map(value)
    }

    /// Whether it has `option`, and no `opposite` after that.
    pub fn says(&self, option: &str, opposite: &str) -> bool {
        let last = self.split_options().into_iter().rfind(|it| it == option || it == opposite);
        last.is_some_and(|last| last == option)
    }

    pub fn needs_network(&self) -> bool {
        let kind = self.kind.strip_prefix("fuse.").unwrap_or(&self.kind);
        REMOTE_KINDS.contains(&self.kind.as_str())
            || SYSTEMD_REMOTE_KINDS.split(' ').any(|remote| remote == kind)
            || self.has_option("_netdev")
    }

    pub fn is_automount(&self) -> bool {
        self.has_option("x-systemd.automount") || self.has_option("comment=systemd.automount")
    }

    /// Whether the line says which units need it, in place of systemd's usual target.
    pub fn names_dependents(&self) -> bool {
        self.has_option("x-systemd.wanted-by") || self.has_option("x-systemd.required-by")
    }

    /// Whether systemd orders the mount before `local-fs.target` or `remote-fs.target`.
    pub fn holds_up_target(&self) -> bool {
        !self.says("nofail", "fail") && !self.names_dependents()
    }
}

pub struct Fstab(pub Vec<Entry>);

impl Fstab {
    /// The table is empty where there is no such file.
    pub fn read(path: &Path) -> Self {
        Self::parse(&std::fs::read(path).unwrap_or_default())
    }

    pub fn parse(text: &[u8]) -> Self {
        Self::parse_where(text, &|_| true)
    }

    /// The same, but follows only the symlinks at paths that `may_look` accepts.
    pub fn parse_where(text: &[u8], may_look: MayLook) -> Self {
        let lines = text.split(|&byte| byte == b'\n');
        Self(lines.filter_map(|line| parse_line(line, may_look)).collect())
    }

    /// The lines that systemd follows: the first for each mount point.
    pub fn in_effect(&self) -> impl Iterator<Item = &Entry> {
        let mut taken = std::collections::BTreeSet::new();
        self.0.iter().filter(move |entry| taken.insert(&entry.mount_point))
    }

    /// The lines whose mounts have to be there before `path` is.
    pub fn above(&self, path: &Path) -> impl Iterator<Item = &Entry> {
        let path = resolve(path);
        self.in_effect().filter(move |entry| path.starts_with(&entry.mount_point))
    }
}

fn parse_line(line: &[u8], may_look: MayLook) -> Option<Entry> {
    let text = |field: &[u8]| decode(field).to_string_lossy().into_owned();
    let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
    Some(Entry {
        source: decode(fields.next().filter(|source| !source.starts_with(b"#"))?),
        mount_point: resolve_where(
            &decode(fields.next().filter(|path| path.starts_with(b"/"))?),
            may_look,
        ),
        kind: fields.next().map_or_else(|| "auto".into(), text),
        options: fields.next().map_or_else(|| "defaults".into(), text),
    })
}

/// Besides the octal escapes, the C library takes two backslashes for one.
fn decode(mut field: &[u8]) -> PathBuf {
    let mut octal = Vec::new();
    while let Some(at) = field.windows(2).position(|pair| pair == br"\\") {
        octal.extend([&field[..at], br"\134"].concat());
        field = &field[at + 2..];
    }
    unescape(&[&octal, field].concat())
}

/// Where an absolute path leads, also through symlinks into disks that are not mounted yet.
pub fn resolve(path: &Path) -> PathBuf {
    resolve_where(path, &|_| true)
}

/// The same, but takes for no symlink what `may_look` does not accept.
pub fn resolve_where(path: &Path, may_look: MayLook) -> PathBuf {
    fn descend(
        mut reached: PathBuf,
        path: &Path,
        may_look: MayLook,
        symlinks_left: &mut usize,
    ) -> PathBuf {
        for part in path.components() {
            if part == std::path::Component::ParentDir {
                reached.pop();
                continue;
            }
            let next = reached.join(part);
            reached = match may_look(&next).then(|| next.read_link()) {
                Some(Ok(target)) if *symlinks_left > 0 => {
                    *symlinks_left -= 1;
                    descend(reached, &target, may_look, symlinks_left)
                }
                _ => next,
            };
        }
        reached.components().collect()
    }
    descend(PathBuf::new(), path, may_look, &mut { MAX_SYMLINKS })
}
