// SPDX-License-Identifier: GPL-2.0

//! Makes a new catalog from what the pieces say of themselves, and from where the views show them.

use super::import::{Found, Importer, Pieces, Trees};
use super::lower::Tree;
use super::{Finding, Offline};
use crate::kernel::Refused;
use crate::source::Source;
use anyhow::Result;
use raif_core::format::paths;
use raif_core::format::record::{mode, BodyId, NodeId};
use raif_core::mount::Purpose;
use raif_core::set::BranchId;
use raif_core::volume::{Options, Volume};
use std::collections::BTreeMap;

const LOST_AND_FOUND: &[u8] = b"lost+found";

/// A file that was found by its pieces.
struct Remains {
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
    let ids: Vec<BranchId> = volume.branches.online().iter().collect();
    let trees = Trees(
        ids.iter().map(|&id| Tree::open(&volume.branches.get(id).link.lock().path).ok()).collect(),
    );
    let mut findings = Vec::new();
    let mut files = gather(&volume, &trees, &ids, &mut findings)?;
    let owners = files.iter().flat_map(|(&file, remains)| {
        remains.pieces.members.iter().flatten().flatten().map(move |piece| (piece.identity(), file))
    });
    let owners: BTreeMap<_, _> = owners.collect();

    let (mut importer, listing) = (Importer::new(&volume, &trees), trees.list(b"")?);
    for (path, all) in &listing {
        let parent = &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)];
        let directory = all.iter().find(|found| found.kind() == mode::DIRECTORY);
        let file = all
            .iter()
            .find_map(|found| owners.get(&found.identity()))
            .and_then(|file| files.get_mut(file));
        match (directory, file) {
            _ if !path.is_empty() && !importer.has_directory(parent) => {}
            (Some(directory), _) => _ = importer.add(path, directory, None)?,
            (None, Some(Remains { node: Some(node), .. })) => importer.link(path, *node)?,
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

/// Refuses to trade what is left of a catalog for one that would have no files.
fn check_notes(source: &Source) -> Result<()> {
    let trees = Trees(
        super::parse(source)?.branches.iter().map(|branch| Tree::open(&branch.path).ok()).collect(),
    );
    let pieces = trees.pieces()?;
    if pieces.is_empty() || pieces.iter().any(|piece| trees.note(piece).is_some()) {
        return Ok(());
    }
    Err(Refused("no piece says what it belongs to, so no catalog can be made; if 'raifctl adopt' was interrupted, run it again".into()).into())
}

/// The newest body of each file that has a note on any of its pieces.
fn gather(
    volume: &Volume,
    trees: &Trees,
    ids: &[BranchId],
    findings: &mut Vec<Finding>,
) -> Result<BTreeMap<NodeId, Remains>> {
    let mut bodies = BTreeMap::new();
    for (path, all) in
        trees.list(paths::PIECES)?.into_iter().filter(|(_, all)| all[0].kind() == mode::FILE)
    {
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let described = |piece: &Found| Some((trees.note(piece)?, piece.clone()));
        let newest = all
            .iter()
            .filter_map(described)
            .max_by_key(|(_, piece)| (piece.stat.st_ctime, piece.stat.st_ctime_nsec));
        let Some((id, (note, newest))) =
            paths::parse_number(name).filter(|id| id >> 60 == 0).map(BodyId).zip(newest)
        else {
            findings.push(Finding::new(
                &path,
                "does not say what it is a piece of; it stays on its branches",
            ));
            continue;
        };
        let piece_of = |member| {
            let branch = note.layout.branch(member);
            let piece = all.iter().find(|piece| ids[piece.branch] == branch).cloned();
            let has_none = note.layout.piece_size(member, note.size) == 0
                && volume.branches.online().contains(branch);
            piece.map(Some).or(has_none.then_some(None))
        };
        let pieces = Pieces {
            id,
            layout: note.layout,
            size: note.size,
            members: note.layout.members().map(piece_of).collect(),
        };
        bodies.insert(id, (note.node, Remains { pieces, newest, node: None }));
    }
    Ok(bodies.into_values().collect())
}
