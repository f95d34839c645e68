// SPDX-License-Identifier: GPL-2.0

//! `raifctl boot-units`: the systemd generator, which orders each volume after its branches.
//!
//! A volume wants its branches and does not require them, so that it mounts with a dead disk.

use crate::fstab::{resolve, Entry, Fstab, FSTAB};
use crate::output::{reason, Name, Output};
use crate::source::Source;
use crate::Exit;
use anyhow::{anyhow, Context, Result};
use raif_core::raiftab::Raiftab;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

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

const HEADER: &str = "# Made by raif-generator. See raif(5).\n\n";

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let (fstab, directory) = (Fstab::read(&arguments.fstab), &arguments.directory);
    let listed = || fstab.0.iter().filter(|entry| entry.kind == "raif");
    let mut outcomes: Vec<_> =
        listed().map(|entry| order_listed(entry, &fstab, directory)).collect();
    let raiftab = &arguments.raiftab;
    if raiftab.exists() && listed().all(|entry| resolve(&entry.source) != resolve(raiftab)) {
        outcomes.push(mount_unlisted(raiftab, &fstab, directory));
    }
    // One bad raiftab must not keep the other volumes from their units.
    let failures: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    failures.iter().for_each(|error| output.failure(error));
    Ok(if failures.is_empty() { Exit::Success } else { Exit::Faulty })
}

fn order_listed(entry: &Entry, fstab: &Fstab, directory: &Path) -> Result<()> {
    let raiftab = read(&entry.source)?;
    write_ordering(entry, &raiftab, directory)?;
    // As a local mount, it would have to be there before the network, which it waits for.
    match needs_network(&raiftab, fstab) && !entry.needs_network() {
        true => write_unit(entry, true, directory),
        false => Ok(()),
    }
}

fn mount_unlisted(source: &Path, fstab: &Fstab, directory: &Path) -> Result<()> {
    let raiftab = read(source)?;
    let Some(mount_point) = raiftab.mount_point.as_deref().map(resolve_bytes) else {
        return Ok(());
    };
    if fstab.0.iter().any(|entry| entry.mount_point == mount_point) {
        return Ok(());
    }
    let (source, kind, options) = (source.into(), "raif".into(), "defaults".into());
    let entry = Entry { source, mount_point, kind, options };
    write_unit(&entry, needs_network(&raiftab, fstab), directory)?;
    write_ordering(&entry, &raiftab, directory)
}

fn read(path: &Path) -> Result<Raiftab> {
    let source = Source::read(path)?;
    Raiftab::parse(&source.text).map_err(|problem| anyhow!("{}", problem.in_file(source.path.0)))
}

fn resolve_bytes(path: &[u8]) -> PathBuf {
    resolve(Path::new(OsStr::from_bytes(path)))
}

fn branch_paths(raiftab: &Raiftab) -> impl Iterator<Item = PathBuf> + '_ {
    raiftab.branches.iter().map(|branch| resolve_bytes(&branch.path))
}

fn needs_network(raiftab: &Raiftab, fstab: &Fstab) -> bool {
    branch_paths(raiftab).any(|path| fstab.above(&path).any(Entry::needs_network))
}

fn write_ordering(entry: &Entry, raiftab: &Raiftab, directory: &Path) -> Result<()> {
    let mut text = format!("{HEADER}[Unit]\nAfter=systemd-remount-fs.service\n");
    for path in branch_paths(raiftab).chain([resolve_bytes(raif_core::members::witness::DIRECTORY)])
    {
        // systemd mounts nothing at a path that it cannot spell.
        let spelt = path.ancestors().find_map(|path| spell(path).ok()).unwrap_or_default();
        let quoted = spelt.replace('\\', r"\\").replace('"', "\\\"");
        text += &format!("WantsMountsFor=\"{quoted}\"\n");
    }
    let path = directory.join(unit_name(&entry.mount_point) + ".d/50-raif.conf");
    create(&path, |path| fs::write(path, &text))
}

fn write_unit(entry: &Entry, is_remote: bool, directory: &Path) -> Result<()> {
    let (target, mark) = if is_remote { ("remote-fs", ",_netdev") } else { ("local-fs", "") };
    let (what, at) = (spell(&entry.source)?, spell(&entry.mount_point)?);
    let options = spell(Path::new(&entry.options))?;
    let text = format!(
        "{HEADER}[Unit]\nDocumentation=man:raif(5)\nSourcePath={what}\n\n\
         [Mount]\nWhat={what}\nWhere={at}\nType=raif\nOptions={options}{mark}\nTimeoutSec=10min\n"
    );
    let name = unit_name(&entry.mount_point);
    create(&directory.join(&name), |path| fs::write(path, &text))?;
    if entry.has_option("noauto") || entry.has_option("x-systemd.automount") {
        return Ok(());
    }
    let link = directory.join(format!("{target}.target.wants/{name}"));
    create(&link, |link| std::os::unix::fs::symlink(format!("../{name}"), link))
}

fn create(path: &Path, make: impl Fn(&Path) -> std::io::Result<()>) -> Result<()> {
    let made = path.parent().map_or(Ok(()), fs::create_dir_all).and_then(|()| make(path));
    let name = Name(path.as_os_str().as_bytes());
    made.map_err(|error| anyhow!("cannot write {name}: {}", reason(&error)))
}

/// A path as the value of a setting.
fn spell(path: &Path) -> Result<String> {
    let is_plain = |text: &&str| !text.contains(char::is_control) && !text.ends_with([' ', '\\']);
    let text = path.to_str().filter(is_plain).map(|text| text.replace('%', "%%"));
    text.with_context(|| {
        format!("systemd cannot take the path {}", Name(path.as_os_str().as_bytes()))
    })
}

/// What `systemd-escape --path --suffix=mount` gives.
fn unit_name(mount_point: &Path) -> String {
    let bytes = mount_point.as_os_str().as_bytes();
    let below_root = bytes.strip_prefix(b"/").filter(|rest| !rest.is_empty()).unwrap_or(b"/");
    let escape = |(index, &byte): (usize, &u8)| match byte {
        b'/' => "-".to_owned(),
        b'.' if index > 0 => ".".to_owned(),
        b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b':' | b'_' => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    below_root.iter().enumerate().map(escape).collect::<String>() + ".mount"
}
