// SPDX-License-Identifier: GPL-2.0

//! What stands in a mount's way that the core cannot see: other processes, other users, and the
//! mount itself.

use super::{name, Wish};
use crate::mounts::Mounts;
use crate::output::{shell_word, Name};
use crate::source::Source;
use raif_core::format::paths::{PIECES, PRIVATE};
use raif_core::raiftab::Raiftab;
use rustix::fs::{accessat, major, minor, Access, AtFlags, CWD};
use rustix::io::Errno;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

/// A branch that takes longer is left to the core, which sets a hung one aside.
const TIME_TO_LOOK: Duration = Duration::from_secs(10);

/// None, if the raiftab is not valid. The core says why.
pub(super) fn branches_of(raiftab: &Path) -> Vec<PathBuf> {
    let parsed = Source::read(raiftab).ok().and_then(|it| Raiftab::parse(&it.text).ok());
    let branches = parsed.iter().flat_map(|raiftab| raiftab.branches.iter());
    branches.map(|branch| OsStr::from_bytes(&branch.path).into()).collect()
}

/// The first thing that `look` finds on any branch.
fn search(
    raiftab: &Path,
    look: impl Fn(&Path) -> Option<String> + Copy + Send + 'static,
) -> Option<String> {
    let (sender, findings) = mpsc::channel();
    for branch in branches_of(raiftab) {
        let sender = sender.clone();
        let _ = std::thread::Builder::new().spawn(move || look(&branch).map(|it| sender.send(it)));
    }
    drop(sender);
    findings.recv_timeout(TIME_TO_LOOK).ok()
}

/// Refuses a user the branches on which root has made files. They would pass for damage.
pub fn foreign_files(raiftab: &Path, is_read_only: bool) -> Option<String> {
    let user = Some(rustix::process::geteuid()).filter(|user| !user.is_root())?;
    let wanted = if is_read_only { Access::READ_OK } else { Access::READ_OK | Access::WRITE_OK };
    search(raiftab, move |branch| {
        // Each mount puts its pieces on shelves of its own.
        let directories = [PRIVATE, PIECES].map(|path| branch.join(OsStr::from_bytes(path)));
        let entries = directories.iter().flat_map(|it| it.read_dir()).flatten().flatten();
        let is_denied =
            |path: &PathBuf| accessat(CWD, path, wanted, AtFlags::empty()) == Err(Errno::ACCESS);
        let foreign = entries.map(|entry| entry.path()).find(is_denied)?;
        Some(format!(
            "{}: permission denied, as after root has had the volume. Do this as root, or first \
             run this for each branch: sudo chown -R {} {}",
            name(&foreign),
            user.as_raw(),
            shell_word(branch.as_os_str().as_bytes())
        ))
    })
}

/// Says which server holds the lock of a branch, if one does.
pub fn other_server(raiftab: &Path) -> Option<String> {
    search(raiftab, |branch| {
        let (found, locks) =
            (branch.metadata().ok()?, std::fs::read_to_string("/proc/locks").ok()?);
        let id = format!("{:02x}:{:02x}:{}", major(found.dev()), minor(found.dev()), found.ino());
        let pid =
            locks.lines().find_map(|line| match Vec::from_iter(line.split_whitespace())[..] {
                [_, "FLOCK", _, "WRITE", pid, file, ..] if file == id => Some(pid),
                _ => None,
            })?;
        let command = std::fs::read(format!("/proc/{pid}/cmdline")).ok()?;
        let words = Vec::from_iter(command.split(|&byte| byte == 0).filter(|it| !it.is_empty()));
        let [_, b"mount", b"--role", .., directory] = words[..] else { return None };
        let (place, mounts) = (Path::new(OsStr::from_bytes(directory)), Mounts::read());
        let (branch, directory) = (name(branch), Name(directory));
        Some(match mounts.at(place).is_some_and(|mount| mount.is_served()) {
            true => format!("{branch} is locked: another user has the volume mounted at {directory} through FUSE"),
            false => format!(
                "{branch} is locked: process {pid} still serves the volume through FUSE, for programs \
                 that had it open at {directory}, or for another namespace. It ends when they do"
            ),
        })
    })
}

/// Warns of what the mount would cover.
pub(super) fn hidden(wish: &Wish) -> Vec<String> {
    let branches = branches_of(&wish.raiftab).into_iter().map(|it| (it, "rejoin after a fault"));
    let needed = branches.chain([(wish.raiftab.clone(), "be reloaded")]);
    let warn = |(path, harm): (PathBuf, &str)| {
        format!(
            "warning: the mount hides {}, which then cannot {harm}; mount it elsewhere",
            name(&path)
        )
    };
    needed.filter(|(path, _)| path.starts_with(&wish.directory)).map(warn).collect()
}
