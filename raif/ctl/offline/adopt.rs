// SPDX-License-Identifier: GPL-2.0

//! `raifctl adopt`: makes a volume of branches that already hold files.
//!
//! Each file becomes its own piece by one more hard link, and stays at its path as the view.

use super::import::{Found, Importer, Listing, Pieces, Trees};
use super::lower::Tree;
use super::Finding;
use crate::kernel::Refused;
use crate::output::{bytes, counted, reason, Name, Output};
use crate::Exit;
use anyhow::{Context, Result};
use raif_core::format::paths::{self, BranchFile};
use raif_core::format::record::{mode, BodyId};
use raif_core::layout::Layout;
use raif_core::level::Level;
use raif_core::raiftab::{Raiftab, DEFAULT_UNIT_BLOCKS};
use raif_core::set::BranchId;
use raif_core::volume::Options;
use raif_core::volume::Purpose;
use rustix::fs::{self, AtFlags, Mode};
use rustix::io::Errno;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;

/// Make a volume from branches that already hold files, moving no data
///
/// Unmount the pool first. The files stay where they are, with no redundancy and no checksums, until
/// `raifctl apply` gives them their rules' layouts. An interrupted adoption can be run again.
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Arguments {
    /// The new volume's raiftab
    raiftab: PathBuf,
}

const AFTER_HELP: &str = "\
Example:
  raifctl adopt /etc/raiftab && mount -t raif /etc/raiftab /mnt/raif && raifctl apply /mnt/raif

Exit codes: 0 adopted, 1 refused, 4 could not finish, 64 wrong usage.";

#[derive(Default, Serialize)]
struct Report {
    files: usize,
    bytes: u64,
    conflicts: Vec<Finding>,
}

pub fn run(arguments: &Arguments, output: Output) -> Result<Exit> {
    let offline = super::Offline::lock(&arguments.raiftab)?;
    let raiftab = super::parse(&offline.source)?;
    let open = |path: &[u8]| {
        Tree::open(path)
            .map(Some)
            .map_err(|errno| Refused(format!("{}: {}", Name(path), reason(&errno.into()))))
    };
    let trees =
        Trees(raiftab.branches.iter().map(|branch| open(&branch.path)).collect::<Result<_, _>>()?);
    let listing = trees.list(b"")?;
    check_old_pieces(&trees, &listing)?;
    let mut report =
        Report { conflicts: conflicts(&listing, &trees, &raiftab)?, ..Report::default() };
    if report.conflicts.is_empty() {
        let volume = offline
            .open(Purpose::Adopt, Options { create: true, ..Options::default() })?
            .map_err(super::refused)?;
        let mut importer = Importer::new(&volume, &trees);
        report.bytes = take_in(&mut importer, &listing, &trees, &volume.branch_ids()?)?;
        report.files = importer.files;
        importer.finish()?;
    }
    output.report(&report)?;
    Ok(if report.conflicts.is_empty() { Exit::Success } else { Exit::Faulty })
}

fn conflicts(listing: &Listing, trees: &Trees, raiftab: &Raiftab) -> Result<Vec<Finding>> {
    let mut conflicts = Vec::new();
    for (path, all) in listing {
        for other in &all[1..] {
            if !is_the_same(&all[0], other, trees)? {
                let [one, other] =
                    [&all[0], other].map(|found| Name(&raiftab.branches[found.branch].label));
                conflicts.push(Finding::new(path, format!("differs between {one} and {other}")));
            }
        }
    }
    Ok(conflicts)
}

fn is_the_same(one: &Found, other: &Found, trees: &Trees) -> Result<bool> {
    Ok(match one.kind() {
        kind if kind != other.kind() => false,
        mode::DIRECTORY => true,
        mode::SYMLINK => trees.target(one)? == trees.target(other)?,
        mode::FILE if one.stat.st_size == other.stat.st_size => {
            let open = |found: &Found| {
                anyhow::Ok(BufReader::with_capacity(
                    1 << 20,
                    trees.of(found.branch)?.file(&found.path)?,
                ))
            };
            let (mut one, mut other) = (open(one)?, open(other)?);
            loop {
                let (left, right) = (one.fill_buf()?, other.fill_buf()?);
                let length = left.len().min(right.len());
                if length == 0 || left[..length] != right[..length] {
                    break left.is_empty() && right.is_empty();
                }
                one.consume(length);
                other.consume(length);
            }
        }
        mode::FILE => false,
        _ => one.stat.st_rdev == other.stat.st_rdev,
    })
}

/// Pieces may be left from an interrupted adoption, but then each is also in the tree, and has no
/// note yet.
fn check_old_pieces(trees: &Trees, listing: &Listing) -> Result<()> {
    let shown: BTreeSet<_> = listing.values().flatten().map(Found::identity).collect();
    let is_foreign =
        |piece: &Found| !shown.contains(&piece.identity()) || trees.note(piece).is_some();
    match trees.pieces()?.into_iter().find(is_foreign) {
        Some(piece) => Err(Refused(format!("a branch has /{}, which is a volume's piece; mount that volume, or see 'raifctl fsck --help'", Name(&piece.path))).into()),
        None => Ok(()),
    }
}

/// Returns the bytes of the files.
fn take_in(
    importer: &mut Importer,
    listing: &Listing,
    trees: &Trees,
    ids: &[BranchId],
) -> Result<u64> {
    for piece in trees.pieces()? {
        trees
            .of(piece.branch)?
            .at(&piece.path, |directory, name| fs::unlinkat(directory, name, AtFlags::empty()))?;
    }
    // A range of ids that no mount has used.
    let (mut nodes, mut claimed, mut next_body, mut bytes) =
        (BTreeMap::new(), BTreeSet::new(), BodyId::first_of_mount(2), 0);
    for (path, all) in listing {
        if let Some(&id) = all
            .iter()
            .find_map(|found| nodes.get(&found.identity()))
            .filter(|_| all[0].kind() != mode::DIRECTORY)
        {
            importer.link(path, id)?;
            continue;
        }
        let copies: Vec<_> = all.iter().filter(|found| claimed.insert(found.identity())).collect();
        let pieces = (all[0].kind() == mode::FILE)
            .then(|| make_pieces(&copies, next_body, trees, ids))
            .transpose()?;
        let id = importer.add(path, &all[0], pieces.as_ref())?;
        nodes.extend(
            copies
                .iter()
                .filter(|found| found.stat.st_nlink > 1)
                .map(|found| (found.identity(), id)),
        );
        if let Some(pieces) = pieces {
            (next_body, bytes) = (BodyId(next_body.0 + 1), bytes + pieces.size);
        }
    }
    Ok(bytes)
}

/// Equal copies on several branches become a mirror.
fn make_pieces(copies: &[&Found], id: BodyId, trees: &Trees, ids: &[BranchId]) -> Result<Pieces> {
    let (shelf, piece) = (paths::shelf_path(paths::shelf_of(id))?, BranchFile::Piece(id).path()?);
    for found in copies {
        let tree = trees.of(found.branch)?;
        match tree.at(shelf.as_bytes(), |directory, name| fs::mkdirat(directory, name, Mode::RWXU))
        {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        tree.link(&found.path, piece.as_bytes())
            .with_context(|| format!("cannot make a hard link to /{}", Name(&found.path)))?;
    }
    let level = if copies.len() > 1 { Level::Mirror } else { Level::Stripe };
    let layout = Layout::new(
        level,
        DEFAULT_UNIT_BLOCKS,
        &copies.iter().map(|found| ids[found.branch]).collect::<Vec<_>>(),
    )?;
    Ok(Pieces {
        id,
        layout,
        size: copies[0].stat.st_size as u64,
        members: copies.iter().map(|&found| Some(Some(found.clone()))).collect(),
    })
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.conflicts.iter().try_for_each(|conflict| writeln!(out, "{conflict}"))?;
        match self.conflicts.is_empty() {
            true => writeln!(
                out,
                "Adopted {}, {}. Mount the volume, and run `raifctl apply` to protect them.",
                counted(self.files, "file", "files"),
                bytes(self.bytes)
            ),
            false => writeln!(
                out,
                "Nothing was changed. Rename or delete one file of each pair, and try again."
            ),
        }
    }
}
