// SPDX-License-Identifier: GPL-2.0

//! The options of `mount -o`. Those of the volume go to the core, and the rest are mount(8)'s own.

use raif_core::frontend::{flags, MountRequest, Settings};
use raif_core::text::Escaped;
use rustix::mount::MountFlags;

/// The option that sets a flag, and the one that clears it.
const FLAGS: [(&str, &str, MountFlags); 13] = [
    ("ro", "rw", MountFlags::RDONLY),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("nosymfollow", "symfollow", MountFlags::NOSYMFOLLOW),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
    ("noatime", "atime", MountFlags::NOATIME),
    ("nodiratime", "diratime", MountFlags::NODIRATIME),
    ("relatime", "norelatime", MountFlags::RELATIME),
    ("strictatime", "nostrictatime", MountFlags::STRICTATIME),
    ("lazytime", "nolazytime", MountFlags::empty()),
    ("iversion", "noiversion", MountFlags::empty()),
];

/// Those that are for mount(8) or systemd, and those that a remount copies from the table of mounts.
const IGNORED: &str =
    "defaults auto noauto nofail _netdev user nouser users nousers owner noowner \
    group nogroup comment silent loud mand nomand seclabel helper uhelper nofallback \
    user_id group_id default_permissions blksize";

const SECURITY_CONTEXTS: [&str; 4] = ["context", "fscontext", "defcontext", "rootcontext"];

/// A list of options, taken apart.
#[derive(Clone)]
pub struct Options {
    /// The flags of mount(2).
    pub flags: MountFlags,
    /// `remount` is among them.
    pub is_remount: bool,
    /// `nofallback` is not.
    pub allows_fallback: bool,
    /// A user's mount is open to others. Root's always is.
    pub(crate) allows_others: bool,
    /// Names and values for the kernel's security module.
    pub(crate) contexts: Vec<(&'static str, String)>,
    /// The others.
    of_volume: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AccessTimes {
    Never,
    Relative,
    Strict,
}

/// What the flags ask of the server, since the kernel does not do it for FUSE.
#[derive(Clone, Copy)]
pub(crate) struct Habits {
    pub(crate) access_times: AccessTimes,
    pub(crate) times_directories: bool,
    /// The flags of chattr(1) that every inode is taken to have.
    pub(crate) flags: u32,
}

/// A comma between quotes separates nothing, as in `context="a,b"`.
pub fn split(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let separates = move |&byte: &u8| {
        is_quoted ^= byte == b'"';
        byte == b',' && !is_quoted
    };
    list.split(separates).filter(|option| !option.is_empty())
}

fn name_and_value(option: &[u8]) -> (&[u8], Option<&[u8]>) {
    let mut parts = option.splitn(2, |&byte| byte == b'=');
    (parts.next().unwrap_or_default(), parts.next())
}

impl Options {
    /// What is wrong with an option of the volume shows only when that is mounted.
    pub fn parse(list: &[u8]) -> Self {
        let mut own = Self {
            flags: MountFlags::empty(),
            is_remount: false,
            allows_fallback: !split(list).any(|option| option == b"nofallback"),
            allows_others: false,
            contexts: Vec::new(),
            of_volume: Vec::new(),
        };
        split(list).for_each(|option| own.add(option));
        own
    }

    fn add(&mut self, option: &[u8]) {
        let (name, value) = name_and_value(option);
        let (name, whole) = (String::from_utf8_lossy(name), String::from_utf8_lossy(option));
        if let Some(&(on, _, flag)) = FLAGS.iter().find(|it| [it.0, it.1].contains(&&*whole)) {
            self.flags.set(flag, on == whole);
        } else if let Some(known) = SECURITY_CONTEXTS.into_iter().find(|&known| known == name) {
            let value = String::from_utf8_lossy(value.unwrap_or_default());
            self.contexts.push((known, value.trim_matches('"').into()));
        } else if whole == "remount" {
            self.is_remount = true;
        } else if whole == "allow_other" {
            self.allows_others = true;
        } else if !IGNORED.split_whitespace().any(|ignored| ignored == name)
            && !name.to_ascii_lowercase().starts_with("x-")
        {
            self.of_volume.push(option.to_vec());
        }
    }

    /// Whether the mount is to be read-only.
    pub fn is_read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    pub(crate) fn settings(&self, request: &impl MountRequest) -> Option<Settings> {
        let mut settings = Settings::default();
        for option in &self.of_volume {
            let (name, value) = name_and_value(option);
            if !settings.parse(request, name, value).ok()? {
                request.explain(format_args!(
                    "Unknown parameter '{}'; raif(5) and mount(8) list the options",
                    Escaped(name)
                ));
                return None;
            }
        }
        Some(settings)
    }

    pub(crate) fn habits(&self) -> Habits {
        let has = |flag| self.flags.contains(flag);
        let access_times = match () {
            () if has(MountFlags::RDONLY) => AccessTimes::Never,
            () if has(MountFlags::STRICTATIME) => AccessTimes::Strict,
            () if has(MountFlags::NOATIME) => AccessTimes::Never,
            () => AccessTimes::Relative,
        };
        let given = [(MountFlags::SYNCHRONOUS, flags::SYNC), (MountFlags::DIRSYNC, flags::DIRSYNC)];
        let flags = given.iter().filter(|it| has(it.0)).map(|it| it.1).sum();
        Habits { access_times, times_directories: !has(MountFlags::NODIRATIME), flags }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_word_counts_and_the_volume_gets_only_its_own() {
        let list =
            br#"ro,,noexec,rw,nofail,x-systemd.after=a,timeout=5,context="a:c1,c2",user=ann,rox"#;
        let options = Options::parse(list);
        assert_eq!(options.flags, MountFlags::NOEXEC);
        assert_eq!(options.contexts, [("context", "a:c1,c2".to_owned())]);
        assert_eq!(options.of_volume, [&b"timeout=5"[..], b"rox"]);
        assert!(options.allows_fallback && !Options::parse(b"ro,nofallback").allows_fallback);
    }
}
