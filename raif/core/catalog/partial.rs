// SPDX-License-Identifier: GPL-2.0

//! The pieces that are being copied to a branch which is not yet a member of their body. Nothing
//! else would lead to one whose copy is given up.

use super::tables::{Frees, PartialPieces};
use super::{Catalog, QueuePlace, Table};
use crate::error::Result;
use crate::format::record::{BodyId, NodeId};
use crate::set::{BranchId, BranchSet};

/// Where one lies.
#[derive(Clone, Copy)]
pub(crate) struct PartialPiece {
    pub(crate) body: BodyId,
    pub(crate) branch: BranchId,
}

impl Catalog {
    /// The first of them, with its file.
    pub(crate) fn first_partial_piece(&self) -> Result<Option<(PartialPiece, NodeId)>> {
        self.first_intact(PartialPieces.all(), |piece, file| Ok((piece, file)))
    }

    /// The branches that have one of `body`.
    pub(crate) fn partial_pieces_of(&self, body: BodyId) -> Result<BranchSet> {
        let first = PartialPiece { body, branch: BranchId::default() };
        let pieces = self.keys(PartialPieces.rest_of(first), usize::MAX)?;
        Ok(pieces.iter().map(|piece| piece.branch).collect())
    }

    /// Forgets one, and has it removed if it `is_unused`.
    pub(crate) fn drop_partial_piece(&self, piece: PartialPiece, is_unused: bool) -> Result {
        let mut transaction = self.begin();
        transaction.delete(PartialPieces, piece)?;
        if is_unused && self.members.all().contains(piece.branch) {
            transaction.put(Frees, QueuePlace::new(piece.branch, self.ticket()), &piece.body)?;
        }
        transaction.apply()?;
        self.owing.add(BranchSet::of(piece.branch) & self.members.all());
        Ok(())
    }
}
