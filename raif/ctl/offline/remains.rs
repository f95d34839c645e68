// SPDX-License-Identifier: GPL-2.0

//! The pieces that lie on the branches, and what they say of themselves.

use super::import::{Found, Pieces, Trees};
use crate::host::Tree;
use anyhow::Result;
use raif_core::format::paths;
use raif_core::format::record::{mode, BodyId, Note};
use raif_core::layout::Layout;
use raif_core::set::{BranchId, BranchSet};
use raif_core::volume::Volume;
use std::collections::BTreeMap;

/// What some branches of a volume hold.
pub struct Remains {
    pub trees: Trees,
    /// The branch of each tree.
    ids: Vec<BranchId>,
    pub bodies: BTreeMap<BodyId, Vec<Found>>,
    /// The files among the pieces whose name is that of no body.
    pub strangers: Vec<Vec<u8>>,
}

impl Remains {
    pub fn find(volume: &Volume, branches: BranchSet) -> Result<Self> {
        let ids: Vec<BranchId> = branches.iter().collect();
        let open = |&id| Tree::open(&volume.branches.get(id).link.lock().path).ok();
        let trees = Trees(ids.iter().map(open).collect());
        let (mut bodies, mut strangers) = (BTreeMap::new(), Vec::new());
        for (path, all) in trees.list(paths::PIECES)? {
            let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
            match paths::parse_number(name).filter(|id| id >> 60 == 0) {
                _ if all[0].kind() != mode::FILE => {}
                Some(id) => drop(bodies.insert(BodyId(id), all)),
                None => strangers.push(path),
            }
        }
        Ok(Self { trees, ids, bodies, strangers })
    }

    /// The piece of a body that was described last, and what it says.
    pub fn newest_note(&self, body: BodyId) -> Option<(Note, &Found)> {
        let pieces = self.bodies.get(&body)?.iter();
        let described = pieces.filter_map(|piece| Some((self.trees.note(piece)?, piece)));
        described.max_by_key(|(_, piece)| (piece.stat.st_ctime, piece.stat.st_ctime_nsec))
    }

    /// The pieces of a body that has this layout and size.
    pub fn pieces(&self, id: BodyId, layout: Layout, size: u64) -> Pieces {
        let all = self.bodies.get(&id).map_or(&[][..], Vec::as_slice);
        let piece_of = |member| {
            let branch = layout.branch(member);
            let piece = all.iter().find(|piece| self.ids[piece.branch] == branch).cloned();
            let has_none = layout.piece_size(member, size) == 0 && self.ids.contains(&branch);
            piece.map(Some).or(has_none.then_some(None))
        };
        Pieces { id, layout, size, members: layout.members().map(piece_of).collect() }
    }
}
