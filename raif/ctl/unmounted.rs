// SPDX-License-Identifier: GPL-2.0

//! Branches that lie where a disk should have been mounted, and how to put that disk in their place.

use crate::fstab::{resolve_where, Fstab, FSTAB};
use crate::kernel::Refused;
use crate::mounts::Mounts;
use crate::output::shell_word;
use crate::status::report::{Branch, Report};
use crate::status::warnings::{show_steps, Step, Warning};
use anyhow::{bail, Result};
use raif_core::format::paths::{self, BranchFile};
use std::ffi::OsStr;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// What is mounted, and what should be. Only the root file system is looked at, since any other may
/// sleep or hang.
pub struct Tables {
    fstab: Fstab,
    mounts: Mounts,
}

fn as_path(path: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(path))
}

fn word(path: &Path) -> String {
    shell_word(path.as_os_str().as_bytes())
}

fn is_on_root_mount(mounts: &Mounts, path: &Path) -> bool {
    mounts.holding(path).is_some_and(|mount| mount.mount_point.parent().is_none())
}

impl Tables {
    pub fn read() -> Self {
        Self::new(&std::fs::read(FSTAB).unwrap_or_default(), Mounts::read())
    }

    fn new(fstab: &[u8], mounts: Mounts) -> Self {
        Self { fstab: Fstab::parse_where(fstab, &|path| is_on_root_mount(&mounts, path)), mounts }
    }

    pub fn resolve(&self, path: &[u8]) -> PathBuf {
        resolve_where(as_path(path), &|path| is_on_root_mount(&self.mounts, path))
    }

    /// The mount point of the fstab that would hold `path`, if it is not mounted.
    pub fn missing_mount(&self, path: &Path) -> Option<&Path> {
        let present = &self.mounts.holding(path)?.mount_point;
        let disks =
            self.fstab.0.iter().filter(|it| !it.is_volume() && !it.kind.ends_with("mergerfs"));
        disks
            .map(|entry| &*entry.mount_point)
            .filter(|above| path.starts_with(above) && !present.starts_with(above))
            .max_by_key(|above| above.as_os_str().len())
    }

    /// The warning for a branch that is in service on the root file system by mistake.
    fn warn(&self, report: &Report, branch: &Branch) -> Option<Warning> {
        let path = self.resolve(&branch.path.0);
        let disk = self.missing_mount(&path).filter(|_| is_on_root_mount(&self.mounts, &path))?;
        // After `umount --lazy`, the volume still has the real disk.
        let label = path.join(as_path(BranchFile::Label.path().ok()?.as_bytes()));
        if label.symlink_metadata().is_err_and(|error| error.kind() != ErrorKind::PermissionDenied)
        {
            return None;
        }
        let cause = format!(
            "branch {} lies on the root file system, because {} of {FSTAB} is not mounted. Mounting \
             that now would hide the branch",
            branch.label,
            word(disk)
        );
        let next = way_out(report, branch, [&path, disk], ["", &format!("mount {}", word(disk))]);
        Some(Warning { next, ..Warning::new("disk-not-mounted", cause).about(branch) })
    }
}

pub fn warnings(report: &Report) -> Vec<Warning> {
    let tables = Tables::read();
    let serving = report.branches.iter().filter(|branch| branch.trouble.is_none());
    serving.filter_map(|branch| tables.warn(report, branch)).collect()
}

/// Refuses to replace a branch by a disk with other files that is mounted at its path.
pub fn check_not_covered(report: &Report, branch: &Branch) -> Result<()> {
    if branch.fault.as_deref() != Some("bare") {
        return Ok(());
    }
    let (tables, path) = (Tables::read(), crate::fstab::resolve(as_path(&branch.path.0)));
    let is_file = |name: &OsStr| name != "lost+found" && name.as_bytes() != paths::PRIVATE;
    let has_files = path.read_dir().is_ok_and(|it| it.flatten().any(|it| is_file(&it.file_name())));
    // A mount further up, such as /home, is not there for this branch's sake.
    let is_own =
        |above: &Path| above.parent().is_some() && path.ancestors().take(2).any(|it| it == above);
    let mount = tables.mounts.holding(&path).filter(|it| is_own(&it.mount_point));
    let Some(mount) = mount.filter(|_| has_files) else { return Ok(()) };
    let disk = word(&mount.mount_point);
    let again = match tables.fstab.0.iter().any(|it| it.mount_point == mount.mount_point) {
        true => format!("mount {disk}"),
        false => format!("mount {} {disk}", word(&mount.source)),
    };
    // Beneath the disk there is only a directory to move if the branch was made there.
    let uncover = format!("umount {disk} && mkdir -p {} && ", word(&path));
    let steps = way_out(report, branch, [&path, &mount.mount_point], [&uncover, &again]);
    bail!(Refused(format!(
        "{} is not empty: the disk that is mounted there has other files, and is not that of branch \
         {}. If it is the wrong disk, unmount it. It can also take the branch's place and keep its \
         files, whether the branch lies hidden beneath it or is gone for good.\n{}",
        branch.path,
        branch.label,
        show_steps(&steps, "")
    )))
}

/// Moves the directory at `path` from under the mount point `disk`, adds that disk as a new branch,
/// and drains the old one. So no file is given up, whatever the disk holds.
fn way_out(
    report: &Report,
    branch: &Branch,
    [path, disk]: [&Path; 2],
    [uncover, mount]: [&str; 2],
) -> Vec<Step> {
    let (label, own) = (&branch.label, word(path));
    let aside = shell_word(&[disk.as_os_str().as_bytes(), b".old-", &label.0].concat());
    let mut clear = format!("{uncover}mv -T {own} {aside} && mkdir {own} && {mount}");
    if path != disk {
        clear += &format!(" && mkdir -p {own}");
    }
    let edit = format!("\"${{EDITOR:-vi}}\" {}", shell_word(&report.raiftab.0));
    let [reload, wait, import, drain] =
        ["reload", "wait", "import", "drain"].map(|command| report.raifctl(command));
    vec![
        Step::new("to move the branch's directory aside, and mount the disk", clear),
        Step::new(
            format!(
                "to give {label} the path {aside}, and add {own} with a new label, also to the \
                 rules that name {label}"
            ),
            &edit,
        ),
        Step::new("to put that into force", format!("{reload} && {wait}")),
        Step::new("to take in the disk's files", format!("{import} {own}")),
        Step::new(
            format!("to move everything off {label}"),
            format!("{drain} {}", shell_word(&label.0)),
        ),
        Step::new(format!("to take {label} out of the raiftab"), format!("{edit} && {reload}")),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_is_missing_if_it_would_hold_the_path() {
        let fstab = b"/dev/a / ext4\n/dev/b /absent/1 ext4\n/dev/c /absent/2/ xfs noauto\n\
                      /dev/d /absent/3 ext4\n/dev/e /absent/4 ext4\n/absent/* /absent fuse.mergerfs\n";
        let mounts = b"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 8:2 / /absent/1 rw - ext4 /dev/b rw\n\
                       3 1 8:3 / /absent/3/by-hand rw - ext4 /dev/f rw\n";
        let tables = Tables::new(fstab, Mounts::parse(mounts));
        for (path, missing) in [
            ("/absent/1", None),
            ("/absent/2", Some("/absent/2")),
            ("/absent/2/raif", Some("/absent/2")),
            ("/absent/3/by-hand", None),
            ("/absent/44", None),
        ] {
            assert_eq!(tables.missing_mount(Path::new(path)), missing.map(Path::new), "{path}");
        }
        let without_proc = Tables::new(fstab, Mounts::parse(b""));
        assert_eq!(without_proc.missing_mount(Path::new("/absent/2")), None);
    }
}
