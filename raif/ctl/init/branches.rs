// SPDX-License-Identifier: GPL-2.0

//! Finds out what lies below the directories that are to be branches.

use super::plan::{Disk, Medium};
use super::source::Member;
use crate::kernel::Refused;
use crate::mounts::Mounts;
use crate::output::{reason, Name};
use crate::site::Location;
use anyhow::Result;
use raif_core::raiftab::MAX_LABEL;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub struct Branch {
    pub label: String,
    pub path: PathBuf,
    pub medium: Medium,
    pub free_bytes: u64,
    total_bytes: u64,
    pub has_files: bool,
    pub keep_free: u64,
    pub no_new_files: bool,
    /// Which of the [`Disk`]s it lies on.
    pub disk: usize,
    location: Location,
}

/// Of disks that `are_adopted`, the space that their files take counts as free.
pub fn examine(members: &[Member], are_adopted: bool) -> Result<(Vec<Branch>, Vec<Disk>)> {
    let (mounts, mut branches, mut disks) =
        (Mounts::read(), Vec::<Branch>::new(), Vec::<Disk>::new());
    for member in members {
        let mut branch = look_at(member, &mounts).map_err(|error| {
            let name = Name(member.path.as_os_str().as_bytes());
            Refused(format!("{name} cannot be a branch: {}", reason(&error)))
        })?;
        let mut numbered = (2..).map(|number| format!("{}-{number}", branch.label));
        let is_free = |label: &String| branches.iter().all(|other| other.label != *label);
        if !is_free(&branch.label) {
            branch.label = numbered.find(is_free).unwrap_or_default();
        }
        let shares_filesystem =
            |other: &Branch| other.location.filesystem == branch.location.filesystem;
        let shares_disk = |other: &&Branch| {
            shares_filesystem(other) || !other.location.disks.is_disjoint(&branch.location.disks)
        };
        let disk = branches.iter().find(shares_disk).map_or(disks.len(), |other| other.disk);
        if disk == disks.len() {
            disks.push(Disk { medium: branch.medium, free_bytes: 0 });
        }
        if !branches.iter().any(shares_filesystem) {
            let room = if are_adopted { branch.total_bytes } else { branch.free_bytes };
            disks[disk].free_bytes += room.saturating_sub(branch.keep_free);
        }
        branches.push(Branch { disk, ..branch });
    }
    Ok((branches, disks))
}

fn look_at(member: &Member, mounts: &Mounts) -> std::io::Result<Branch> {
    let path = member.path.canonicalize()?;
    let (location, space) = (Location::find(&path, mounts)?, rustix::fs::statvfs(&path)?);
    let medium = match &location.site {
        site if site.volatile => Medium::Memory,
        site if site.remote => Medium::Server,
        _ if location.is_on_flash() => Medium::Flash,
        _ => Medium::Disk,
    };
    let has_files = path.read_dir()?.flatten().any(|entry| entry.file_name() != "lost+found");
    let mount_point = mounts.holding(&path).map(|mount| mount.mount_point.as_path());
    let mount_point = mount_point.filter(|mount| mount.parent().is_some());
    let label = label_for(member.name.as_deref().or(mount_point).unwrap_or(&path));
    let [free_bytes, total_bytes] =
        [space.f_bavail, space.f_blocks.saturating_sub(space.f_bfree) + space.f_bavail]
            .map(|blocks| blocks.saturating_mul(space.f_frsize));
    let Member { keep_free, no_new_files, .. } = *member;
    Ok(Branch {
        label,
        path,
        medium,
        free_bytes,
        total_bytes,
        has_files,
        keep_free,
        no_new_files,
        disk: 0,
        location,
    })
}

/// The last name of `path`, in characters that need no quotes, and with room for a number.
fn label_for(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().as_bytes().iter();
    let plain = name.filter(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte));
    let label: String =
        plain.take(MAX_LABEL - 3).map(|byte| char::from(byte.to_ascii_lowercase())).collect();
    Some(label)
        .filter(|label| !label.is_empty() && !label.starts_with('-'))
        .unwrap_or_else(|| "disk".into())
}
