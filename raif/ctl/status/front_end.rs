// SPDX-License-Identifier: GPL-2.0

//! Which front end has the volume, and what an owner should know of that.

use super::report::Report;
use super::warnings::Warning;
use crate::kernel::Channel;
use crate::output::shell_word;
use serde::Serialize;

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    #[default]
    Module,
    Fuse,
}

#[derive(Default, Serialize)]
pub struct FrontEnd {
    #[serde(rename = "front_end")]
    pub kind: Kind,
    pub sync_is_barrier: bool,
    /// Why the module was asked for and could not be had.
    #[serde(skip)]
    fallback: Option<String>,
    /// The volume's own options, where the table of mounts lacks them.
    #[serde(rename = "server_options", skip_serializing_if = "Option::is_none")]
    pub options: Option<String>,
}

impl FrontEnd {
    pub fn of(channel: &Channel) -> Self {
        match channel.server.clone() {
            None => Self { sync_is_barrier: true, ..Self::default() },
            Some(raif_fuse::control::Description {
                options, sync_is_barrier, fallback, ..
            }) => Self { kind: Kind::Fuse, sync_is_barrier, fallback, options: Some(options) },
        }
    }

    /// How to unmount the volume, and how to mount it in the same way again.
    pub fn commands(&self) -> [&'static str; 2] {
        match self.kind == Kind::Fuse && self.fallback.is_none() {
            true => ["raifctl unmount", "raifctl mount"],
            false => ["umount", "mount -t raif"],
        }
    }
}

pub(super) fn note(report: &Report) -> Option<String> {
    let mount = shell_word(&report.mount.0);
    match report.front_end {
        FrontEnd { kind: Kind::Module, .. } => None,
        FrontEnd { sync_is_barrier: true, .. } => Some("It is mounted through FUSE.".into()),
        _ => Some(format!(
            "It is mounted through FUSE, and a bare `sync` does not reach it.\n\
             What does: fsync, `sync {mount}` and `raifctl unmount {mount}`."
        )),
    }
}

/// Whether DKMS has the module's source.
fn is_module_installed() -> bool {
    std::path::Path::new("/var/lib/dkms/raif").exists()
}

pub(super) fn fallback(report: &Report) -> Vec<Warning> {
    let warn = |cause| {
        let cause = format!(
            "FUSE has the volume, because {cause}. That is as safe, but slower, and monitors find \
             the files of /sys/fs/raif in /run/raif"
        );
        let build = match is_module_installed() {
            true => "to build the module, or to see why that fails",
            false => "to build the module, once the package raif-dkms is installed",
        };
        let keep =
            "to keep FUSE without this warning, give the volume a line with the type fuse.raif";
        Warning::new("fallback", cause)
            .then(build, "dkms autoinstall")
            .then("once it loads", report.while_unmounted(""))
            .or(keep, "\"${EDITOR:-vi}\" /etc/fstab")
    };
    Vec::from_iter(report.front_end.fallback.as_ref().map(warn))
}
