// SPDX-License-Identifier: GPL-2.0

//! `raifctl extract`: copies files out of whatever branches are left.

use super::lower::{open_at, Tree};
use super::{join, timespec, Finding};
use crate::kernel::Refused;
use crate::output::{bytes, counted, reason, Name, Output};
use crate::source::Source;
use crate::Exit;
use anyhow::{anyhow, Context, Result};
use raif_core::format::record::mode;
use raif_core::layout::BLOCK_BYTES;
use raif_core::mount::Purpose;
use raif_core::volume::{Handle, NodeId, Options, Seek, Volume};
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Timestamps, Uid, XattrFlags};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// Blocks are copied this many at a time.
const STRIDE: u64 = 2048;

/// Copy files out with no module, from whatever branches are left
///
/// Nothing is written to the branches. A file that cannot be read in full is saved with `.partial`
/// after its name, and with zeros for what is gone.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The volume's raiftab
    raiftab: PathBuf,
    /// A new or empty directory
    dest: PathBuf,
    /// Only this file or directory, from the volume's root. It keeps its path below DEST
    path: Option<OsString>,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl extract /etc/raiftab /mnt/backup/all
  raifctl extract /etc/raiftab /tmp/out photos/2024

Exit codes: 0 all restored, 1 refused or not all restored, 4 could not tell, 64 wrong usage.";

#[derive(Default, Serialize)]
struct Report {
    files: usize,
    bytes: u64,
    not_restored: Vec<Finding>,
}

struct Extractor<'a> {
    volume: &'a Volume,
    out: Tree,
    /// Where each file with several names was first put.
    linked: BTreeMap<NodeId, Vec<u8>>,
    /// Their attributes are set last, since filling them changes their times.
    directories: Vec<(Vec<u8>, NodeId)>,
    report: Report,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let offline = super::Offline::lock(&arguments.raiftab)?;
    let options = Options { read_only: true, degraded: true, ..Options::default() };
    let volume = offline.open(Purpose::Use, options)?.map_err(super::refused)?;
    let mut way = vec![(Vec::new(), NodeId::ROOT)];
    let wanted = arguments.path.as_deref().unwrap_or_default().as_bytes();
    for name in wanted.split(|&byte| byte == b'/').filter(|name| !matches!(name, [] | [b'.'])) {
        let (path, directory) = &way[way.len() - 1];
        let id = volume
            .lookup(*directory, name)?
            .ok_or_else(|| Refused(format!("the volume has no {}", Name(wanted))))?;
        way.push((join(path, name), id));
    }
    let out = prepare(&arguments.dest, &offline.source)?;
    let mut extractor = Extractor {
        volume: &volume,
        out,
        linked: BTreeMap::new(),
        directories: Vec::new(),
        report: Report::default(),
    };
    extractor.extract(way);
    extractor.out.sync().context("cannot write out the copies")?;
    output.report(&extractor.report)?;
    Ok(if extractor.report.not_restored.is_empty() { Exit::Success } else { Exit::Faulty })
}

fn prepare(dest: &Path, source: &Source) -> Result<Tree> {
    let name = Name(dest.as_os_str().as_bytes());
    let failure = |error| anyhow!("{name}: {}", reason(&error));
    let absolute = std::path::absolute(dest).map_err(failure)?;
    let real = absolute.ancestors().find_map(|path| path.canonicalize().ok()).unwrap_or_default();
    let contains = |path: &[u8]| {
        Path::new(OsStr::from_bytes(path))
            .canonicalize()
            .is_ok_and(|branch| real.starts_with(branch))
    };
    if let Some(branch) =
        super::parse(source)?.branches.iter().find(|branch| contains(&branch.path))
    {
        return Err(Refused(format!(
            "{name} lies in branch {}; choose a directory elsewhere",
            Name(&branch.label)
        ))
        .into());
    }
    std::fs::create_dir_all(dest).map_err(failure)?;
    let out = Tree::open(name.0).map_err(|errno| failure(errno.into()))?;
    if out.names(b"")?.iter().any(|name| name != b"lost+found") {
        return Err(Refused(format!("{name} is not empty; choose a new directory")).into());
    }
    Ok(out)
}

impl Extractor<'_> {
    /// Extracts the last of `way` with all below it, and the directories that lead there.
    fn extract(&mut self, mut way: Vec<(Vec<u8>, NodeId)>) {
        let mut pending = Vec::from_iter(way.pop());
        way.iter()
            .for_each(|(path, id)| _ = self.attempt(path, |extractor| extractor.make(path, *id)));
        let mut seen = BTreeSet::new();
        while let Some((path, id)) = pending.pop() {
            if self.attempt(&path, |extractor| extractor.make(&path, id)) == Some(true)
                && seen.insert(id)
            {
                let add = |entry: raif_core::volume::Entry| {
                    pending.push((join(&path, &entry.name), entry.id));
                    Ok(())
                };
                self.attempt(&path, |extractor| Ok(extractor.volume.each_entry(id, add)?));
            }
        }
        while let Some((path, id)) = self.directories.pop() {
            self.attempt(&path, |extractor| extractor.dress(&path, &extractor.volume.node(id)?));
        }
    }

    fn attempt<T>(&mut self, path: &[u8], step: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        step(self)
            .map_err(|error| {
                self.report.not_restored.push(Finding::new(path, format!("{error:#}")))
            })
            .ok()
    }

    /// Makes one object, and says whether it is a directory.
    fn make(&mut self, path: &[u8], id: NodeId) -> Result<bool> {
        let node = self.volume.node(id)?;
        let (attributes, private) = (node.attributes(), Mode::RWXU);
        if attributes.is_directory() {
            self.out
                .at(path, |directory, name| fs::mkdirat(directory, name, private))
                .or_else(|errno| self.out.directory(path).map(drop).map_err(|_| errno))?;
            self.directories.push((path.to_vec(), id));
            return Ok(true);
        }
        if let Some(first) = self.linked.get(&id) {
            return Ok(self.out.link(first, path).map(|()| false)?);
        }
        match attributes.kind() {
            mode::FILE => self.copy(path, &node)?,
            mode::SYMLINK => {
                let target = node.target()?;
                self.out.at(path, |directory, name| fs::symlinkat(&*target, directory, name))?;
            }
            kind => {
                let (kind, device) =
                    (FileType::from_raw_mode(kind.into()), attributes.device.into());
                self.out.at(path, |directory, name| {
                    fs::mknodat(directory, name, kind, private, device)
                })?;
            }
        }
        if attributes.links > 1 {
            self.linked.insert(id, path.to_vec());
        }
        self.report.files += 1;
        self.dress(path, &node).map(|()| false)
    }

    fn copy(&mut self, path: &[u8], node: &Handle<&Volume>) -> Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let file = std::fs::File::from(
            self.out.at(path, |directory, name| open_at(directory, name, flags))?,
        );
        let Err(error) = self.copy_bytes(node, &file) else { return Ok(()) };
        // Under its own name it would pass for whole.
        let rename = |directory: &_, name: &[u8]| {
            let partial = [&name[..name.len().min(247)], b".partial"].concat();
            fs::renameat_with(directory, name, directory, partial, fs::RenameFlags::NOREPLACE)
                .or_else(|_| fs::unlinkat(directory, name, AtFlags::empty()))
        };
        self.out.at(path, rename)?;
        Err(error)
    }

    fn copy_bytes(&mut self, node: &Handle<&Volume>, file: &std::fs::File) -> Result<()> {
        let (size, mut from, mut missing) = (node.usage().size, 0, 0);
        file.set_len(size)?;
        while let Some(start) = node.seek(from, Seek::Data)? {
            let end = node.seek(start, Seek::Hole)?.unwrap_or(start + 1);
            for first in (start..end).step_by(STRIDE as usize) {
                let blocks = first..end.min(first + STRIDE);
                let (mut buffer, mut read) =
                    (vec![0; ((blocks.end - first) * BLOCK_BYTES) as usize], 0);
                // The blocks that do not come are counted.
                let _ = node.read(blocks.clone(), &mut |block, bytes| {
                    let bytes = bytes.unwrap_or_default();
                    buffer[((block - first) * BLOCK_BYTES) as usize..][..bytes.len()]
                        .copy_from_slice(bytes);
                    read += 1;
                });
                buffer.truncate((size - first * BLOCK_BYTES).min(buffer.len() as u64) as usize);
                file.write_all_at(&buffer, first * BLOCK_BYTES)?;
                missing += blocks.end - first - read;
                self.report.bytes += buffer.len() as u64;
            }
            from = end;
        }
        anyhow::ensure!(
            missing == 0,
            "{} of {} cannot be read",
            bytes(size.min(missing * BLOCK_BYTES)),
            bytes(size)
        );
        Ok(())
    }

    /// Sets all attributes that can be. The owner comes first, since it clears some of the others.
    fn dress(&self, path: &[u8], node: &Handle<&Volume>) -> Result<()> {
        let attributes = node.attributes();
        let mut xattrs = Vec::new();
        node.each_xattr(&mut |name, value| {
            xattrs.push((name.to_vec(), value.to_vec()));
            Ok(())
        })?;
        let times = Timestamps {
            last_access: timespec(attributes.accessed),
            last_modification: timespec(attributes.modified),
        };
        let (uid, gid) = (Some(Uid::from_raw(attributes.uid)), Some(Gid::from_raw(attributes.gid)));
        self.out.at(path, |directory, name| {
            let owned = fs::chownat(directory, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
                .context("its owner cannot be set");
            let by_path =
                [format!("/proc/self/fd/{}/", directory.as_raw_fd()).as_bytes(), name].concat();
            let set = |(key, value): &(Vec<u8>, Vec<u8>)| {
                fs::lsetxattr(&*by_path, &**key, value, XattrFlags::empty())
                    .with_context(|| format!("{} cannot be set", Name(key)))
            };
            let described = xattrs.iter().map(set).fold(Ok(()), Result::and);
            // Without its owner, a set-id bit would hand out the rights of whoever extracts.
            let mode = Mode::from_raw_mode(
                u32::from(attributes.mode) & if owned.is_ok() { 0o7777 } else { 0o1777 },
            );
            if attributes.kind() != mode::SYMLINK {
                fs::chmodat(directory, name, mode, AtFlags::empty())?;
            }
            fs::utimensat(directory, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
            Ok(owned.and(described))
        })?
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.not_restored.iter().try_for_each(|finding| writeln!(out, "{finding}"))?;
        write!(out, "Extracted {}, {}.", counted(self.files, "file", "files"), bytes(self.bytes))?;
        match self.not_restored.len() {
            0 => writeln!(out),
            count => {
                writeln!(out, " {} not restored in full.", counted(count, "path was", "paths were"))
            }
        }
    }
}
