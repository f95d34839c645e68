// SPDX-License-Identifier: GPL-2.0

//! `raifctl extract`: copies files out of whatever branches are left.

use super::rescue::LOST_AND_FOUND;
use super::{join, timespec, Finding};
use crate::host::{open_at, Tree};
use crate::kernel::Refused;
use crate::output::{bytes, counted, reason, Name, Output};
use crate::source::Source;
use crate::Exit;
use anyhow::{anyhow, Context, Result};
use raif_core::catalog::{tables::Entries, Table};
use raif_core::error::Error;
use raif_core::format::record::mode;
use raif_core::layout::BLOCK_BYTES;
use raif_core::store::Next;
use raif_core::volume::{Entry, Handle, NodeId, Options, Seek, Volume};
use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Timestamps, Uid, XattrFlags};
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::ops::Range;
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
    pub(super) raiftab: PathBuf,
    /// A new or empty directory
    pub(super) dest: PathBuf,
    /// Only this file or directory, from the volume's root. It keeps its path below DEST
    pub(super) path: Option<OsString>,
}

const AFTER_HELP: &str = "\
Examples:
  raifctl extract /etc/raiftab /mnt/backup/all
  raifctl extract /etc/raiftab /tmp/out photos/2024

Exit codes: 0 all restored, 1 refused or not all restored, 4 could not tell, 64 wrong usage.";

#[derive(Default, Serialize)]
pub(super) struct Report {
    files: usize,
    bytes: u64,
    pub(super) not_restored: Vec<Finding>,
}

/// A path, its node, and whether that is known to be a directory.
type Step = (Vec<u8>, NodeId, bool);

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
    let report = copy_out(arguments)?;
    output.report(&report)?;
    Ok(if report.not_restored.is_empty() { Exit::Success } else { Exit::Faulty })
}

pub(super) fn copy_out(arguments: &Arguments) -> Result<Report> {
    let offline = super::Offline::lock(&arguments.raiftab)?;
    let options = Options { read_only: true, degraded: true, ..Options::default() };
    let volume = offline.salvage(options)?.map_err(super::refused)?;
    let mut way = vec![(Vec::new(), NodeId::ROOT, true)];
    let wanted = arguments.path.as_deref().unwrap_or_default().as_bytes();
    for name in wanted.split(|&byte| byte == b'/').filter(|name| !matches!(name, [] | [b'.'])) {
        let (path, directory, _) = &way[way.len() - 1];
        let id = volume
            .lookup(*directory, name)?
            .ok_or_else(|| Refused(format!("the volume has no {}", Name(wanted))))?;
        way.push((join(path, name), id, volume.catalog().has_entries_left(id)?));
    }
    let out = prepare(&arguments.dest, &offline.source)?;
    let mut extractor = Extractor {
        volume: &volume,
        out,
        linked: BTreeMap::new(),
        directories: Vec::new(),
        report: Report::default(),
    };
    let is_all = way.len() == 1;
    extractor.extract(way);
    if is_all && volume.store.lost_pages() > 0 {
        extractor.attempt(LOST_AND_FOUND, Extractor::extract_nameless);
    }
    extractor.dress_directories();
    extractor.out.sync().context("cannot write out the copies")?;
    Ok(extractor.report)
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
    fn extract(&mut self, mut way: Vec<Step>) {
        let mut pending = Vec::from_iter(way.pop());
        way.iter().for_each(|step| _ = self.enter(step));
        let mut seen = BTreeSet::new();
        while let Some(step) = pending.pop() {
            let (is_directory, (path, id, _)) = (self.enter(&step), step);
            if is_directory && seen.insert(id) {
                let add = |entry: Entry| {
                    let is_directory = u16::from(entry.kind) << 12 == mode::DIRECTORY;
                    pending.push((join(&path, &entry.name), entry.id, is_directory));
                    Ok(())
                };
                let listed = self.volume.each_entry(id, add);
                self.attempt(&path, |extractor| {
                    listed.map_err(|error| extractor.explain(id, error.into()))
                });
            }
        }
    }

    /// Makes one object, and says whether it is a directory. One of those is made even if its
    /// record is lost, for the sake of what is in it.
    fn enter(&mut self, &(ref path, id, is_directory): &Step) -> bool {
        let make = |it: &mut Self| it.make(path, id).map_err(|error| it.explain(id, error));
        self.attempt(path, make)
            .unwrap_or_else(|| is_directory && self.make_directory(path).is_ok())
    }

    /// Extracts the nodes whose entries are in a lost page, under their numbers.
    fn extract_nameless(&mut self) -> Result<()> {
        let (volume, mut named) = (self.volume, BTreeSet::from([NodeId::ROOT]));
        volume.catalog().scan_readable(Entries.all(), |_, entry| {
            named.insert(entry.id);
            Ok(Next::Continue)
        })?;
        let mut from = NodeId::ROOT;
        while let Some(id) = volume.catalog().next_node(from)? {
            if !named.contains(&id) && volume.node(id).err() != Some(Error::NotFound) {
                self.make_directory(LOST_AND_FOUND)?;
                let path = join(LOST_AND_FOUND, format!("#{}", id.0).as_bytes());
                self.extract(vec![(path, id, volume.catalog().has_entries_left(id)?)]);
            }
            from = NodeId(id.0 + 1);
        }
        Ok(())
    }

    /// Names a lost page as the cause of `error`, if it is.
    fn explain(&self, id: NodeId, error: anyhow::Error) -> anyhow::Error {
        match (error.downcast_ref(), self.volume.catalog().damage_of(id)) {
            (Some(Error::Damaged), Ok(Some(damage))) => anyhow!("it {damage}"),
            _ => error,
        }
    }

    fn make_directory(&self, path: &[u8]) -> rustix::io::Result<()> {
        self.out
            .at(path, |directory, name| fs::mkdirat(directory, name, Mode::RWXU))
            .or_else(|errno| self.out.directory(path).map(drop).map_err(|_| errno))
    }

    fn dress_directories(&mut self) {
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
            self.make_directory(path)?;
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
        let mut is_mapped = Ok(());
        while let Some(Range { start, end }) = next_data(node, from, &mut is_mapped)? {
            for first in (start..end).step_by(STRIDE as usize) {
                let blocks = first..end.min(first + STRIDE);
                let (mut buffer, read) = read_blocks(node, blocks.clone());
                buffer.truncate((size - first * BLOCK_BYTES).min(buffer.len() as u64) as usize);
                file.write_all_at(&buffer, first * BLOCK_BYTES)?;
                missing += blocks.end - first - read;
                self.report.bytes += buffer.len() as u64;
            }
            from = end;
        }
        is_mapped?;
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
        let mut keep = |name: &[u8], value: &[u8]| {
            xattrs.push((name.to_vec(), value.to_vec()));
            Ok(())
        };
        if attributes.has_xattrs {
            node.each_xattr(&mut keep).map_err(|error| self.explain(node.id(), error.into()))?;
        }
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

/// The next blocks that may hold data. Goes past those of a lost page, and tells `is_mapped` so.
fn next_data(
    node: &Handle<&Volume>,
    from: u64,
    is_mapped: &mut Result<(), Error>,
) -> Result<Option<Range<u64>>, Error> {
    let run = |start| Ok(start..node.seek(start, Seek::Hole)?.unwrap_or(start + 1));
    if from >= node.usage().size.div_ceil(BLOCK_BYTES) {
        return Ok(None);
    }
    match node.seek(from, Seek::Data).and_then(|start| start.map(run).transpose()) {
        Err(Error::Damaged) => {
            *is_mapped = Err(Error::Damaged);
            node.next_readable_blocks(from)
        }
        run => run,
    }
}

/// The bytes of `blocks`, with zeros for those that cannot be read, and the number of the others.
fn read_blocks(node: &Handle<&Volume>, blocks: Range<u64>) -> (Vec<u8>, u64) {
    let count = (blocks.end - blocks.start) as usize;
    let (mut buffer, mut is_read) = (vec![0; count * BLOCK_BYTES as usize], vec![false; count]);
    let mut keep = |block, bytes: Option<&[u8]>| {
        let (index, bytes) = ((block - blocks.start) as usize, bytes.unwrap_or_default());
        buffer[index * BLOCK_BYTES as usize..][..bytes.len()].copy_from_slice(bytes);
        is_read[index] = true;
    };
    // A read that meets a lost page of the catalog ends there.
    if node.read(blocks.clone(), &mut keep).is_err() && node.volume().store.lost_pages() > 0 {
        blocks.clone().for_each(|block| _ = node.read(block..block + 1, &mut keep));
    }
    (buffer, is_read.iter().filter(|&&is_read| is_read).count() as u64)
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
