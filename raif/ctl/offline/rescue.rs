// SPDX-License-Identifier: GPL-2.0

//! Makes a new catalog from what the pieces say of themselves, and from where the views show them.

use super::import::{Found, Importer, Pieces, Trees};
use super::remains::Remains;
use super::{Finding, Offline};
use crate::host::Tree;
use crate::kernel::Refused;
use crate::source::Source;
use anyhow::Result;
use raif_core::format::record::{mode, NodeId};
use raif_core::volume::Options;
use raif_core::volume::Purpose;
use std::collections::{BTreeMap, BTreeSet};

pub const LOST_AND_FOUND: &[u8] = b"lost+found";

/// A file that was found by its pieces.
struct Survivor {
    pieces: Pieces,
    /// The piece that was described last.
    newest: Found,
    node: Option<NodeId>,
}

/// Returns the number of files, and what could not be put back.
pub fn rescue(offline: &Offline) -> Result<(usize, Vec<Finding>)> {
    check_notes(&offline.source)?;
    let volume = offline
        .open(Purpose::Rescue, Options { degraded: true, ..Options::default() })?
        .map_err(super::refused)?;
    let (found, mut findings) = (Remains::find(&volume, volume.branches.online())?, Vec::new());
    let mut files = gather(&found, &mut findings);
    let owners = files.iter().flat_map(|(&file, remains)| {
        remains.pieces.members.iter().flatten().flatten().map(move |piece| (piece.identity(), file))
    });
    let owners: BTreeMap<_, _> = owners.collect();

    let (mut importer, listing) = (Importer::new(&volume, &found.trees), found.trees.list(b"")?);
    let shown = listing.values().flatten().filter(|found| owners.contains_key(&found.identity()));
    let holding_pieces: BTreeSet<_> =
        shown.flat_map(|piece| directories_above(&piece.path)).collect();
    for (path, all) in &listing {
        // What was left out, or put there directly, has never been the volume's.
        let is_stray = |it: &Found| it.kind() != mode::FILE && found.trees.lacks_mark(it);
        if !path.is_empty() && !holding_pieces.contains(&path[..]) && all.iter().all(is_stray) {
            continue;
        }
        let parent = &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)];
        let directory = all.iter().find(|found| found.kind() == mode::DIRECTORY);
        let file = all
            .iter()
            .find_map(|found| owners.get(&found.identity()))
            .and_then(|file| files.get_mut(file));
        match (directory, file) {
            _ if !path.is_empty() && !importer.has_directory(parent) => {}
            (Some(directory), _) => _ = importer.add(path, directory, None)?,
            (None, Some(Survivor { node: Some(node), .. })) => importer.link(path, *node)?,
            (None, Some(remains)) => {
                remains.node = Some(importer.add(path, &remains.newest, Some(&remains.pieces))?)
            }
            (None, None) if all[0].kind() == mode::SYMLINK => {
                _ = importer.add(path, &all[0], None)?
            }
            (None, None) => findings.push(Finding::new(
                path,
                "is on a branch, but is no piece of a known file; it stays there",
            )),
        }
    }
    for (file, remains) in files.iter().filter(|(_, remains)| remains.node.is_none()) {
        if !importer.has_directory(LOST_AND_FOUND) {
            importer.add(LOST_AND_FOUND, &listing[&Vec::new()][0], None)?;
        }
        let path = super::join(
            LOST_AND_FOUND,
            format!("#{}-{:x}", file.0, remains.pieces.id.0).as_bytes(),
        );
        importer.add(&path, &remains.newest, Some(&remains.pieces))?;
    }
    // A branch's own directory is closed to users, which the volume's root was not.
    volume.node(NodeId::ROOT)?.change(|root| root.mode = mode::DIRECTORY | 0o755)?;
    let count = importer.files;
    importer.finish().map(|()| (count, findings))
}

fn directories_above(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..path.len()).filter(|&at| path[at] == b'/').map(|slash| &path[..slash])
}

/// Refuses to trade what is left of a catalog for one that would have no files.
fn check_notes(source: &Source) -> Result<()> {
    let trees = Trees(
        super::parse(source)?.branches.iter().map(|branch| Tree::open(&branch.path).ok()).collect(),
    );
    let pieces = trees.pieces()?;
    let is_adopting = super::parse(source)?
        .branches
        .iter()
        .any(|branch| super::adopt::is_under_way(&branch.path));
    if !is_adopting && (pieces.is_empty() || pieces.iter().any(|it| trees.note(it).is_some())) {
        return Ok(());
    }
    Err(Refused("no piece says what it belongs to, so no catalog can be made; if 'raifctl adopt' was interrupted, run it again".into()).into())
}

/// The newest body of each file that has a note on any of its pieces.
fn gather(remains: &Remains, findings: &mut Vec<Finding>) -> BTreeMap<NodeId, Survivor> {
    const UNKNOWN: &str = "does not say what it is a piece of; it stays on its branches";
    findings.extend(remains.strangers.iter().map(|path| Finding::new(path, UNKNOWN)));
    let mut files = BTreeMap::new();
    for (&id, all) in &remains.bodies {
        let Some((note, newest)) = remains.newest_note(id) else {
            findings.push(Finding::new(&all[0].path, UNKNOWN));
            continue;
        };
        let pieces = remains.pieces(id, note.layout, note.size);
        files.insert(note.node, Survivor { pieces, newest: newest.clone(), node: None });
    }
    files
}
