// SPDX-License-Identifier: GPL-2.0

//! What systemd knows of this boot, and how it names units.

use crate::fstab::Entry;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

/// Units in these take precedence over those that are made from fstab.
const OWNERS_DIRECTORIES: [&str; 2] = ["/etc/systemd/system", "/run/systemd/system"];
const PACKAGES_DIRECTORIES: [&str; 3] =
    ["/usr/local/lib/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"];

const UNIT_TYPES: &str = "service socket target device mount automount swap timer path slice scope";

pub fn is_in_initrd() -> bool {
    env::var("SYSTEMD_IN_INITRD")
        .map_or_else(|_| Path::new("/etc/initrd-release").exists(), |value| !is_no(&value))
}

/// The kernel's command line can say `fstab=no`. A container's is that of its first process.
pub fn uses_fstab() -> bool {
    let is_contained =
        env::var("SYSTEMD_VIRTUALIZATION").is_ok_and(|kind| kind.starts_with("container:"));
    let file = if is_contained { "/proc/1/cmdline" } else { "/proc/cmdline" };
    let line = env::var("SYSTEMD_PROC_CMDLINE").or_else(|_| fs::read_to_string(file));
    let line = line.unwrap_or_default().replace(['"', '\''], "");
    let mut words = line.split([' ', '\t', '\n', '\0']);
    let last = words.rfind(|word| *word == "fstab" || word.starts_with("fstab="));
    !last.and_then(|word| word.strip_prefix("fstab=")).is_some_and(is_no)
}

fn is_no(value: &str) -> bool {
    ["0", "no", "n", "false", "f", "off"].iter().any(|no| value.eq_ignore_ascii_case(no))
}

/// Whether this is mounted before systemd starts.
pub fn is_system(mount_point: &Path) -> bool {
    ["/", "/usr", "/etc"].iter().any(|path| mount_point == Path::new(path))
}

/// Whether the machine's owner has written or masked this unit.
pub fn is_overridden(name: &str) -> bool {
    OWNERS_DIRECTORIES.iter().any(|directory| Path::new(directory).join(name).exists())
}

/// A unit that is installed as a file.
pub struct UnitFile(String);

impl UnitFile {
    pub fn find(name: &str) -> Option<Self> {
        let template = name.split_once('@').zip(name.rsplit_once('.'));
        let template = template.map(|((prefix, _), (_, kind))| format!("{prefix}@.{kind}"));
        let read = |name: &str| {
            let mut directories = OWNERS_DIRECTORIES.iter().chain(&PACKAGES_DIRECTORIES);
            directories.find_map(|it| fs::read_to_string(Path::new(it).join(name)).ok())
        };
        read(name).or_else(|| read(&template?)).map(Self)
    }

    fn setting(&self, key: &str) -> Option<&str> {
        let mut settings = self.0.lines().filter_map(|line| line.split_once('='));
        settings.rfind(|(name, _)| name.trim() == key).map(|(_, value)| value.trim())
    }

    pub fn has_default_dependencies(&self) -> bool {
        !self.setting("DefaultDependencies").is_some_and(is_no)
    }

    /// The line of fstab that says the same as this mount unit.
    pub fn to_entry(&self) -> Option<Entry> {
        let mut options = self.setting("Options").unwrap_or("defaults").to_owned();
        for line in self.0.lines().filter_map(|line| line.trim().strip_prefix("After=")) {
            options.extend(line.split_whitespace().map(|it| format!(",x-systemd.after={it}")));
        }
        Some(Entry {
            source: self.setting("What")?.into(),
            mount_point: self.setting("Where")?.replace("%%", "%").into(),
            kind: self.setting("Type").unwrap_or("auto").into(),
            options,
        })
    }
}

/// What `systemd-escape --path --suffix=mount` gives.
pub fn mount_unit(mount_point: &Path) -> String {
    escape_path(mount_point) + ".mount"
}

/// The unit that the value of an option such as `x-systemd.after` stands for.
pub fn named_unit(value: &str) -> String {
    if value.starts_with('/') {
        let path: PathBuf = Path::new(value).components().collect();
        let is_device = value.starts_with("/dev/") || value.starts_with("/sys/");
        return escape_path(&path) + if is_device { ".device" } else { ".mount" };
    }
    let name = escape(value.as_bytes(), |_, byte| b"-.@\\".contains(&byte));
    match name.rsplit_once('.') {
        Some((_, suffix)) if UNIT_TYPES.split(' ').any(|kind| kind == suffix) => name,
        _ => name + ".mount",
    }
}

fn escape_path(path: &Path) -> String {
    let bytes = path.as_os_str().as_bytes();
    let below_root = bytes.strip_prefix(b"/").filter(|rest| !rest.is_empty()).unwrap_or(b"/");
    escape(below_root, |index, byte| byte == b'.' && index > 0)
}

fn escape(bytes: &[u8], is_kept: impl Fn(usize, u8) -> bool) -> String {
    let spell = |(index, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        _ if byte.is_ascii_alphanumeric() || b":_".contains(&byte) || is_kept(index, byte) => {
            char::from(byte).into()
        }
        _ => format!("\\x{byte:02x}"),
    };
    bytes.iter().enumerate().map(spell).collect()
}
