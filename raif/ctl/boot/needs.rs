// SPDX-License-Identifier: GPL-2.0

//! What a volume waits for at boot, and so how late it comes.
//!
//! A plain mount is ordered before `local-fs.target`, and the network and most services after it.
//! A volume that waits for those must leave that order, or systemd finds a cycle and drops a unit.

use super::systemd::{self, UnitFile};
use super::{read, resolve_bytes};
use crate::fstab::{resolve, Entry, Fstab};
use raif_core::members::witness;
use raif_core::raiftab::Raiftab;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

const UNIT_OPTIONS: [&str; 3] = ["x-systemd.after", "x-systemd.requires", "x-systemd.wants"];
const PATH_OPTIONS: [&str; 2] = ["x-systemd.requires-mounts-for", "x-systemd.wants-mounts-for"];

/// How the names of the targets begin that are reached after `local-fs.target`.
const LATE_TARGETS: [&str; 6] = ["network", "remote-", "nss-", "sysinit.", "basic.", "multi-user."];

pub struct Needs {
    pub paths: Vec<PathBuf>,
    /// The mount units that are known to hold those paths.
    pub mounts: BTreeSet<String>,
    /// Those that may hold a branch, when the raiftab cannot be read yet.
    pub possible_mounts: BTreeSet<String>,
    /// Whether one of the paths is there only if fstab is used.
    pub has_listed_mounts: bool,
    /// What the volume's line lacks to come as late as its branches.
    pub missing_options: Vec<&'static str>,
}

impl Needs {
    pub fn of(volume: &Entry, raiftab: Option<&Raiftab>, fstab: &Fstab) -> Self {
        let mut paths: Vec<_> = raiftab.into_iter().flat_map(branch_paths).collect();
        paths.extend([resolve_bytes(witness::DIRECTORY), resolve(&volume.source)]);
        // A mount below the volume waits for the volume.
        paths.retain(|path| !path.starts_with(&volume.mount_point));

        let mut search = Search::new(fstab, volume);
        paths.iter().map(PathBuf::as_path).for_each(|path| search.visit_path(path));
        volume.mount_point.parent().inspect(|parent| search.visit_path(parent));
        let wanted = [
            ("_netdev", search.meets_network && !volume.needs_network()),
            ("nofail", search.meets_service && volume.holds_up_target()),
        ];
        let holders = paths.iter().flat_map(|path| mounts_above(path, fstab));
        let is_listed =
            |path: &PathBuf| fstab.above(path).any(|entry| !systemd::is_system(&entry.mount_point));
        Self {
            mounts: holders.map(|entry| systemd::mount_unit(&entry.mount_point)).collect(),
            possible_mounts: raiftab.map_or_else(|| plain_disks(fstab), |_| BTreeSet::new()),
            has_listed_mounts: paths.iter().any(is_listed),
            missing_options: wanted.iter().filter(|it| it.1).map(|it| it.0).collect(),
            paths,
        }
    }
}

fn branch_paths(raiftab: &Raiftab) -> impl Iterator<Item = PathBuf> + '_ {
    raiftab.branches.iter().map(|branch| resolve_bytes(&branch.path))
}

/// The mounts of fstab and of unit files that have to be there before `path` is.
fn mounts_above(path: &Path, fstab: &Fstab) -> Vec<Entry> {
    let mount_points = path.ancestors().filter(|path| !systemd::is_system(path));
    mount_points.filter_map(|path| find_mount(&systemd::mount_unit(path), fstab)).collect()
}

fn find_mount(unit: &str, fstab: &Fstab) -> Option<Entry> {
    let listed = fstab.0.iter().find(|entry| systemd::mount_unit(&entry.mount_point) == unit);
    match listed {
        Some(entry) if !systemd::is_overridden(unit) => Some(entry.clone()),
        _ => UnitFile::find(unit)?.to_entry(),
    }
}

/// The disks of fstab that wait for nothing but each other, so that any volume can wait for them.
fn plain_disks(fstab: &Fstab) -> BTreeSet<String> {
    let is_plain = |entry: &Entry| {
        let mut waits = UNIT_OPTIONS.iter().chain(&PATH_OPTIONS);
        entry.is_on_device() && !entry.needs_network() && !waits.any(|it| entry.has_option(it))
    };
    let mount_points = fstab.in_effect().map(|entry| entry.mount_point.as_path());
    mount_points
        .filter(|path| !systemd::is_system(path))
        .filter(|path| mounts_above(path, fstab).iter().all(is_plain))
        .map(systemd::mount_unit)
        .collect()
}

/// A walk through all that some mounts wait for.
struct Search<'a> {
    fstab: &'a Fstab,
    visited: BTreeSet<PathBuf>,
    meets_network: bool,
    /// One that may come after any target, since no target waits for the mount that needs it.
    meets_service: bool,
}

impl<'a> Search<'a> {
    fn new(fstab: &'a Fstab, start: &Entry) -> Self {
        let visited = BTreeSet::from([start.mount_point.clone()]);
        Self { fstab, visited, meets_network: false, meets_service: false }
    }

    fn visit_path(&mut self, path: &Path) {
        mounts_above(&resolve(path), self.fstab).iter().for_each(|mount| self.visit(mount));
    }

    fn visit(&mut self, mount: &Entry) {
        if !self.visited.insert(mount.mount_point.clone()) {
            return;
        }
        self.meets_network |= mount.needs_network();
        if mount.source.is_absolute() && !mount.needs_network() {
            self.visit_path(&mount.source);
        }
        if let Some(Ok(raiftab)) = mount.is_volume().then(|| read(&mount.source)) {
            branch_paths(&raiftab).for_each(|path| self.visit_path(&path));
        }
        for path in PATH_OPTIONS.iter().flat_map(|option| mount.values(option)) {
            self.visit_path(Path::new(&path));
        }
        for value in UNIT_OPTIONS.iter().flat_map(|option| mount.values(option)) {
            let unit = systemd::named_unit(&value);
            match unit.ends_with(".mount").then(|| find_mount(&unit, self.fstab)) {
                Some(Some(other)) => self.visit(&other),
                _ => self.meets_service |= !mount.holds_up_target() && is_late(&unit),
            }
        }
    }
}

fn is_late(unit: &str) -> bool {
    match unit.rsplit_once('.').map(|(_, kind)| kind) {
        Some("target") => LATE_TARGETS.iter().any(|start| unit.starts_with(start)),
        Some("service" | "socket") => {
            UnitFile::find(unit).is_some_and(|file| file.has_default_dependencies())
        }
        _ => false,
    }
}
