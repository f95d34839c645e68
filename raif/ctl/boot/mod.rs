// SPDX-License-Identifier: GPL-2.0

//! `raifctl boot-units`: the systemd generator, which orders each volume after its branches.
//!
//! A volume wants its branches and does not require them, so that it mounts with a dead disk.

mod needs;
mod systemd;
mod units;

use crate::fstab::{resolve, Entry, Fstab, FSTAB};
use crate::output::Output;
use crate::source::Source;
use crate::Exit;
use anyhow::{anyhow, ensure, Result};
use needs::Needs;
use raif_core::raiftab::Raiftab;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use units::Units;

/// Write the systemd units that mount volumes at boot
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Arguments {
    /// Where the units go. It must take precedence over those that are made from fstab
    directory: PathBuf,
    #[arg(long, default_value = FSTAB)]
    fstab: PathBuf,
    /// A raiftab that is mounted at its raifmnt, unless fstab has a line for it
    #[arg(long, default_value = "/etc/raiftab")]
    raiftab: PathBuf,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    // A copy of the raiftab in the initrd names paths of the real root.
    if systemd::is_in_initrd() {
        return Ok(Exit::Success);
    }
    let (fstab, directory) = (Fstab::read(&arguments.fstab), &arguments.directory);
    let mut outcomes = Vec::new();
    if systemd::uses_fstab() {
        let listed = fstab.in_effect().filter(|entry| entry.is_volume());
        outcomes.extend(listed.map(|entry| order_listed(entry, &fstab, directory)));
    }
    let raiftab = &arguments.raiftab;
    let lists_it = |entry: &Entry| entry.is_volume() && resolve(&entry.source) == resolve(raiftab);
    if raiftab.exists() && !fstab.0.iter().any(lists_it) {
        outcomes.push(mount_unlisted(raiftab, &fstab, directory));
    }
    // One bad raiftab must not keep the other volumes from their units.
    let failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    failures.iter().for_each(|error| output.failure(error));
    Ok(if failures.is_empty() { Exit::Success } else { Exit::Faulty })
}

fn order_listed(entry: &Entry, fstab: &Fstab, directory: &Path) -> Result<()> {
    let raiftab = read(&entry.source);
    let needs = Needs::of(entry, raiftab.as_ref().ok(), fstab);
    let units = Units::new(entry, directory);
    units.write_ordering(&needs)?;
    // A drop-in cannot take back the order that systemd's own unit for the line has.
    if !needs.missing_options.is_empty() {
        units.write_mount(&needs)?;
    }
    raiftab.map(drop)
}

fn mount_unlisted(source: &Path, fstab: &Fstab, directory: &Path) -> Result<()> {
    let raiftab = read(source)?;
    let Some(mount_point) = raiftab.mount_point.as_deref().map(resolve_bytes) else {
        return Ok(());
    };
    if fstab.0.iter().any(|entry| entry.mount_point == mount_point) {
        return Ok(());
    }
    ensure!(
        !systemd::is_system(&mount_point),
        "a volume cannot be mounted over {} at boot",
        mount_point.display()
    );
    let (source, kind, options) = (source.into(), "raif".into(), "defaults".into());
    let entry = Entry { source, mount_point, kind, options };
    let needs = Needs::of(&entry, Some(&raiftab), fstab);
    // It would come up without those of its disks.
    if !systemd::uses_fstab() && needs.has_listed_mounts {
        return Ok(());
    }
    let units = Units::new(&entry, directory);
    units.write_ordering(&needs)?;
    units.write_mount(&needs)
}

fn read(path: &Path) -> Result<Raiftab> {
    let source = Source::read(path)?;
    Raiftab::parse(&source.text).map_err(|problem| anyhow!("{}", problem.in_file(source.path.0)))
}

fn resolve_bytes(path: &[u8]) -> PathBuf {
    resolve(Path::new(OsStr::from_bytes(path)))
}
