// SPDX-License-Identifier: GPL-2.0

//! What to type next, to bring a volume back to health.

use super::disks;
use super::report::{Branch, Health, JobState, Report};
use super::warnings::Step;
use crate::fstab::{Fstab, FSTAB};
use crate::mounts::{Mounts, REMOTE_KINDS};
use crate::output::shell_word;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Stands for a device that only the owner can name.
const DEVICE: &str = "DEVICE";

/// The file system that a branch lies on, or should.
struct Disk {
    /// As a word for the shell.
    mount_point: String,
    is_remote: bool,
    /// `mount` finds its device in the fstab.
    is_listed: bool,
    /// What is mounted there now, as a word for the shell.
    device: Option<String>,
    /// Something is mounted at the branch's very path.
    is_occupied: bool,
}

impl Disk {
    /// Goes by the tables alone, since looking at the path could hang. The root file system is never
    /// taken for a branch's disk.
    fn of(branch: &Branch) -> Self {
        let path = Path::new(OsStr::from_bytes(&branch.path.0));
        let (fstab, mounts) = (Fstab::read(Path::new(FSTAB)), Mounts::read());
        let listed = fstab.0.iter().map(|it| (it.mount_point.as_path(), it.needs_network()));
        let is_found = !matches!(branch.fault.as_deref(), Some("bare" | "unreachable"));
        let mounted = mounts.holding(path).filter(|_| is_found);
        let (mount_point, is_remote) = listed
            .chain(mounted.map(|it| (it.mount_point.as_path(), REMOTE_KINDS.contains(&&*it.kind))))
            .filter(|(above, _)| path.starts_with(above) && above.parent().is_some())
            .max_by_key(|(above, _)| above.as_os_str().len())
            .unwrap_or((path, false));
        let is_listed = fstab.0.iter().any(|it| it.mount_point == mount_point);
        let word = |path: &Path| shell_word(path.as_os_str().as_bytes());
        let device = mounted.filter(|it| it.mount_point == mount_point).map(|it| word(&it.source));
        let is_occupied = mounts.holding(path).is_some_and(|it| it.mount_point == path);
        Self { mount_point: word(mount_point), is_remote, is_listed, device, is_occupied }
    }
}

/// The options that the kernel shows for any FUSE mount.
const OF_FUSE: [&str; 4] = ["user_id", "group_id", "default_permissions", "blksize"];

impl Report {
    /// A line that unmounts the volume, runs `meanwhile`, and mounts it again whatever came of that.
    pub(super) fn while_unmounted(&self, meanwhile: &str) -> String {
        let (mounts, given) = (Mounts::read(), Path::new(OsStr::from_bytes(&self.mount.0)));
        let found = given.canonicalize().ok().and_then(|path| mounts.holding(&path));
        let mount = shell_word(found.map_or(given, |it| &it.mount_point).as_os_str().as_bytes());
        // `degraded` is for the owner to decide anew.
        let options = found.map_or("", |it| &it.options).split(',');
        let options = options.filter(|it| !OF_FUSE.contains(&it.split('=').next().unwrap_or(it)));
        // Root's FUSE mounts have it unasked, and the module refuses it.
        let options =
            options.filter(|&it| it != "allow_other" || !rustix::process::geteuid().is_root());
        let options = options.chain(self.front_end.options.iter().flat_map(|it| it.split(',')));
        let options: Vec<_> =
            options.filter(|it| !["", "degraded", "create", "rw"].contains(it)).collect();
        let options = shell_word(
            if options.is_empty() { "defaults".into() } else { options.join(",") }.as_bytes(),
        );
        let [unmount, again] = self.front_end.commands();
        let again = format!("{again} -o {options} {} {mount}", shell_word(&self.raiftab.0));
        match meanwhile {
            "" => format!("{unmount} {mount} && {again}"),
            _ => format!("{unmount} {mount} && {{ {meanwhile}; {again}; }}"),
        }
    }

    /// The ways to get a branch's own disk back, the most likely first, and the way to do without it.
    fn ways_back(&self, branch: &Branch) -> (Vec<Step>, Option<Step>) {
        let Disk { mount_point: disk, is_remote, is_listed, device, is_occupied } =
            Disk::of(branch);
        let mount_from = |device: &str| match is_listed {
            true => format!("mount {disk}"),
            false => format!("mount {device} {disk}"),
        };
        let is_mounted = device.is_some();
        let device = if is_listed { &disk } else { device.as_deref().unwrap_or(DEVICE) };
        let check = if is_remote { String::new() } else { format!("fsck -p {device}; ") };
        let repair = match format!("{check}{}", mount_from(device)) {
            repair if is_mounted || is_occupied => format!("umount {disk} && {{ {repair}; }}"),
            repair => repair,
        };
        let mount = mount_from(DEVICE);
        let exchange = format!("umount {disk} && {mount}");
        let replace = format!("{} {}", self.raifctl("replace"), shell_word(&branch.label.0));
        let if_gone = |more| format!("if the disk of {} is gone for good, {more}", branch.label);
        let gone = if_gone("once a new one is mounted in its place");
        let (ways, without) = match branch.fault.as_deref().unwrap_or_default() {
            _ if self.retired_disks.iter().any(|retired| retired.path == branch.path) => (
                vec![("once its present disk is attached", exchange)],
                Some((if_gone("with an empty disk elsewhere"), replace + " NEW_PATH")),
            ),
            "bare" if is_occupied => (
                vec![
                    ("if that is the wrong disk, once the right disk is attached", exchange),
                    (
                        "if the branch was made while that disk was not mounted, and lies beneath it",
                        format!("umount {disk} && {}", self.raifctl("wait")),
                    ),
                ],
                Some((if_gone("and the one that is mounted there is to take its place"), replace)),
            ),
            "bare" | "unreachable" => {
                (vec![("if its disk is only not mounted", mount)], Some((gone, replace)))
            }
            "failed" => (vec![("if its disk works again", repair)], Some((gone, replace))),
            "hung" => {
                (vec![("once it answers again", self.raifctl("wait"))], Some((gone, replace)))
            }
            "full" => {
                (vec![("once you have made room on its file system", self.raifctl("wait"))], None)
            }
            "read-only" => (
                vec![
                    ("if it was only mounted read-only", format!("mount -o remount,rw {disk}")),
                    ("if its file system has errors", self.while_unmounted(&repair)),
                ],
                Some((gone, replace)),
            ),
            "wrong-disk" => (
                vec![("once the right disk is attached", exchange)],
                Some((if_gone("once the directory is empty"), replace)),
            ),
            "unlisted" => {
                (vec![("once its lines are back in the raiftab", self.raifctl("reload"))], None)
            }
            _ => (
                vec![],
                Some((
                    "once the directory is empty, or a new disk is mounted there".into(),
                    replace,
                )),
            ),
        };
        let step = |(reason, command): (&str, String), is_alternative| {
            let reason = match command.contains(DEVICE) && !is_listed {
                true => format!("{reason} (`lsblk -f` shows the {DEVICE}, which the fstab lacks)"),
                false => reason.into(),
            };
            Step { is_alternative, ..Step::new(reason, command) }
        };
        // The warning of a replacement has the way to do without one of its disks.
        let without = without.filter(|_| !self.is_replacing(branch));
        let without = without.map(|(reason, command)| step((&reason, command), !ways.is_empty()));
        (ways.into_iter().enumerate().map(|(index, way)| step(way, index > 0)).collect(), without)
    }

    /// Any of the branches that are `out` may have what is missing, so giving one up comes last.
    fn ways_to_data<'a>(&self, out: impl Iterator<Item = &'a Branch>) -> Vec<Step> {
        let (ways, without): (Vec<_>, Vec<_>) = out.map(|branch| self.ways_back(branch)).unzip();
        let list = Step::new("to list the files that stay lost", self.raifctl("status --lost"));
        let without = without.into_iter().flatten().map(|it| Step { is_alternative: false, ..it });
        ways.into_iter().flatten().chain([list]).chain(without).collect()
    }

    pub(super) fn advice(&self) -> Vec<Step> {
        let step = |reason: &str, words: &str| Step::new(reason, self.raifctl(words));
        let has_job = |state| self.jobs.iter().any(|job| job.state == state);
        let is_covered = |lost: &Branch| {
            self.branches.iter().any(|spare| spare.stands_for.as_ref() == Some(&lost.label))
        };
        // A spare has none of the files that lacked redundancy.
        let is_missed = |branch: &&Branch| !is_covered(branch) || self.files_beyond_tolerance > 0;
        // A replacement goes on without its source.
        let can_replace = self.health != Health::Unreachable
            && self.replacement.as_ref().is_some_and(|it| it.has_target);
        let is_out = |branch: &&Branch| {
            branch.trouble.is_some()
                && if self.is_replacing(branch) { !can_replace } else { is_missed(branch) }
        };
        let all_out = self.branches.iter().filter(is_out);
        let out = all_out.clone().min_by_key(|branch| self.is_replacing(branch));
        let for_jobs = match has_job(JobState::Running) || has_job(JobState::Queued) {
            _ if has_job(JobState::Paused) => Some(step("to let the jobs go on", "resume")),
            is_at_work => is_at_work.then(|| step("to follow the jobs", "wait")),
        };
        match out {
            _ if self.stopped_by_bug => Vec::new(),
            Some(_) if self.health == Health::Unreachable => self.ways_to_data(all_out),
            _ if self.lost_catalog_pages > 0 => {
                let repair = format!("raifctl fsck --repair {}", shell_word(&self.raiftab.0));
                let reason = "if no other name branch exists anywhere";
                let list = step("to list the files", "status --lost");
                vec![list, Step::new(reason, self.while_unmounted(&repair))]
            }
            Some(out) if self.health == Health::Degraded => {
                let (ways, without) = self.ways_back(out);
                ways.into_iter().chain(without).chain(for_jobs).collect()
            }
            _ if for_jobs.is_some() => Vec::from_iter(for_jobs),
            _ if self.health == Health::Unreachable => {
                let offer = disks::missing_blocks(self).into_iter().flat_map(|it| it.next);
                let list = step("to list the files that stay lost", "status --lost");
                offer
                    .chain([list, step("once you have restored or deleted them", "wait")])
                    .collect()
            }
            _ if self.health == Health::Degraded && self.read_only => {
                let remount = format!("mount -o remount,rw {}", shell_word(&self.mount.0));
                vec![Step::new("to let it catch up", remount)]
            }
            _ if self.health == Health::Degraded => vec![
                step("to list the files", "status --at-risk"),
                step("once their branches have room, to try again", "wait"),
            ],
            _ if self.read_only => Vec::new(),
            _ if self.can_upgrade => vec![step(
                "for stronger checksums, after which older releases refuse the volume",
                "upgrade",
            )],
            _ if self.has_old_checksums => {
                vec![step("to give older data the stronger checksums", "apply")]
            }
            _ => Vec::new(),
        }
    }
}
