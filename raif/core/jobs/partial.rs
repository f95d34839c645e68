// SPDX-License-Identifier: GPL-2.0

//! Frees the pieces that a drain or a handover has begun on a branch and not finished.

use super::{JobKind, Jobs, Phase};
use crate::error::{Error, Result};

#[derive(Default)]
pub(super) struct PartialPieces {
    /// The catalog is known to list none.
    is_clear: bool,
}

impl PartialPieces {
    /// Does a little, and says whether there is more to do at once. Does no I/O once all is done.
    pub(super) fn step(&mut self, jobs: &Jobs) -> Result<bool> {
        // A job that is under way may go on with one, and could not while it is being freed.
        let is_under_way = |kind| jobs.record(kind).phase != Phase::Idle;
        if [JobKind::Handover, JobKind::Drain].into_iter().any(is_under_way)
            || jobs.members.replacement().is_some()
        {
            self.is_clear = false;
            return Ok(false);
        }
        jobs.catalog.forget_seen_frees();
        // A lost page may hide that its branch has become a member.
        if self.is_clear || jobs.catalog.lost_pages() > 0 {
            return Ok(false);
        }
        let Some((piece, id)) = jobs.catalog.first_partial_piece()? else {
            self.is_clear = true;
            return Ok(false);
        };
        jobs.space.prepare_change()?;
        match jobs.files.node(id) {
            Err(Error::NotFound) => jobs.catalog.drop_partial_piece(piece, true)?,
            node => node?.file()?.edit().give_up_transfer(piece)?,
        }
        Ok(true)
    }
}
