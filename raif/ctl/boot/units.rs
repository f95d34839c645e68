// SPDX-License-Identifier: GPL-2.0

//! The files that tell systemd of one volume.

use super::needs::Needs;
use super::systemd::{self, named_unit};
use crate::fstab::Entry;
use crate::output::{reason, Name};
use anyhow::{anyhow, Context, Result};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const HEADER: &str = "# Made by raif-generator. See raif(5).\n\n";

/// These bring the directory of the vote, `/dev/fuse`, and a listener for the first alert.
const EARLY_UNITS: &str =
    "systemd-remount-fs.service local-fs-pre.target systemd-udevd-kernel.socket";

/// When its time is up systemd kills a FUSE server, also one that is still writing its cache out.
const TIME_OUT: &str = "10min";

/// The options that only systemd's generator reads, and the settings that it makes of them.
const UNIT_SETTINGS: [(&str, &[&str]); 4] = [
    ("x-systemd.after", &["After"]),
    ("x-systemd.before", &["Before"]),
    ("x-systemd.requires", &["Requires", "After"]),
    ("x-systemd.wants", &["Wants", "After"]),
];
const PATH_SETTINGS: [(&str, &str); 2] = [
    ("x-systemd.requires-mounts-for", "RequiresMountsFor"),
    ("x-systemd.wants-mounts-for", "WantsMountsFor"),
];

pub struct Units<'a> {
    entry: &'a Entry,
    name: String,
    directory: &'a Path,
}

impl<'a> Units<'a> {
    pub fn new(entry: &'a Entry, directory: &'a Path) -> Self {
        Self { entry, name: systemd::mount_unit(&entry.mount_point), directory }
    }

    pub fn write_ordering(&self, needs: &Needs) -> Result<()> {
        let mut text = format!("[Unit]\nAfter={EARLY_UNITS}\n");
        for path in &needs.paths {
            // systemd mounts nothing at a path that it cannot spell.
            let spelt = path.ancestors().find_map(|path| spell(path).ok()).unwrap_or_default();
            let quoted = spelt.replace('\\', r"\\").replace('"', "\\\"");
            text += &format!("WantsMountsFor=\"{quoted}\"\n");
        }
        // Before version 256, systemd ignores that setting.
        text.extend(needs.mounts.iter().map(|unit| format!("Wants={unit}\nAfter={unit}\n")));
        text.extend(needs.possible_mounts.iter().map(|unit| format!("After={unit}\n")));
        self.write(&format!("{}.d/50-raif.conf", self.name), &text)?;
        if systemd::is_overridden(&self.name) {
            return Ok(());
        }
        // It sorts first, so that any drop-in of the owner's has the last word.
        let time_out = self.entry.values("x-systemd.mount-timeout").last();
        let time_out = spell(time_out.as_deref().unwrap_or(TIME_OUT))?;
        let text = format!("[Mount]\nTimeoutSec={time_out}\n");
        self.write(&format!("{}.d/00-raif-time-out.conf", self.name), &text)
    }

    /// Writes a unit that takes the place of any that is made from fstab.
    pub fn write_mount(&self, needs: &Needs) -> Result<()> {
        let (entry, name) = (self.entry, &self.name);
        // This directory outranks the owner's, whose unit or mask must hold all the same.
        if !systemd::is_overridden(name) {
            self.write(name, &self.mount_text(needs)?)?;
        }
        if entry.is_automount() || entry.names_dependents() || entry.says("noauto", "auto") {
            return Ok(());
        }
        let is_remote = entry.needs_network() || needs.missing_options.contains(&"_netdev");
        let target = if is_remote { "remote-fs" } else { "local-fs" };
        self.link(&format!("{target}.target.wants/{name}"), &format!("../{name}"))?;
        // If the volume failed, a requirement that came from its line would stop the boot.
        self.link(&format!("local-fs.target.requires/{name}"), "/dev/null")
    }

    fn mount_text(&self, needs: &Needs) -> Result<String> {
        let entry = self.entry;
        let (what, at) = (spell(&entry.source)?, spell(&entry.mount_point)?);
        let mut text = format!("[Unit]\nDocumentation=man:raif(5)\nSourcePath={what}\n");
        // systemd's defaults go by what is mounted, and a mount by hand does not have `_netdev`.
        let gains_network = needs.missing_options.contains(&"_netdev");
        if gains_network || entry.names_dependents() {
            text += "DefaultDependencies=no\nConflicts=umount.target\nBefore=umount.target\n";
        }
        if gains_network && !entry.names_dependents() {
            text += "After=remote-fs-pre.target network.target network-online.target\n\
                     Wants=network-online.target\n";
            if entry.holds_up_target() && !needs.missing_options.contains(&"nofail") {
                text += "Before=remote-fs.target\n";
            }
        }
        for (option, settings) in UNIT_SETTINGS {
            for unit in entry.values(option).map(|value| named_unit(&value)) {
                text.extend(settings.iter().map(|setting| format!("{setting}={unit}\n")));
            }
        }
        for (option, setting) in PATH_SETTINGS {
            for path in entry.values(option) {
                text += &format!("{setting}={}\n", spell(path)?);
            }
        }
        let options = spell(format!("{},{}", entry.options, needs.missing_options.join(",")))?;
        let (kind, options) = (&entry.kind, options.trim_end_matches(','));
        text += &format!("\n[Mount]\nWhat={what}\nWhere={at}\nType={kind}\nOptions={options}\n");
        if entry.has_option("x-systemd.rw-only") {
            text += "ReadWriteOnly=yes\n";
        }
        Ok(text)
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        self.create(name, |path| fs::write(path, format!("{HEADER}{text}")))
    }

    fn link(&self, name: &str, target: &str) -> Result<()> {
        self.create(name, |path| std::os::unix::fs::symlink(target, path))
    }

    fn create(&self, name: &str, make: impl Fn(&Path) -> std::io::Result<()>) -> Result<()> {
        let path = self.directory.join(name);
        let made = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| make(&path));
        let name = Name(path.as_os_str().as_bytes());
        made.map_err(|error| anyhow!("cannot write {name}: {}", reason(&error)))
    }
}

/// A path or an option as the value of a setting.
fn spell(value: impl AsRef<Path>) -> Result<String> {
    let value = value.as_ref().as_os_str();
    let is_plain = |text: &&str| !text.contains(char::is_control) && !text.ends_with([' ', '\\']);
    let text = value.to_str().filter(is_plain).map(|text| text.replace('%', "%%"));
    text.with_context(|| format!("systemd cannot take {}", Name(value.as_bytes())))
}
