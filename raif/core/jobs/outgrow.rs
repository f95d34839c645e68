// SPDX-License-Identifier: GPL-2.0

//! Moves a file that has outgrown its members, while the program that writes it waits.
//!
//! All who wait for the same file take turns at one move, and so does a job that comes to it.

use super::mover::Mover;
use super::{JobKind, Jobs};
use crate::error::{Error, Result};
use crate::file::FileRef;
use crate::format::event::EventKind;
use crate::format::record::NodeId;
use crate::members::Names;
use crate::sys::Vec;
use crate::text::Text;

/// A move that other changes to the file have called off is begun this many times.
const BEGINNINGS: u32 = 4;

impl Jobs {
    /// Gives the file members that have room for `wanted` blocks more, if its own do not and its
    /// rule has others. Says whether it has moved, which it does not once `may_go_on` says no.
    pub(crate) fn move_outgrown(
        &self,
        file: FileRef<'_>,
        wanted: u64,
        may_go_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        let body = || file.content().body.map(|body| body.id);
        let (outgrown, mut beginnings) = (body(), 0..BEGINNINGS);
        while body() == outgrown {
            let (may_go_on, movers) = (may_go_on(), &mut *self.outgrown.lock());
            if !may_go_on {
                movers.retain(|mover| mover.file() != file.id);
                return Ok(false);
            }
            if body() == outgrown && movers.iter().all(|mover| mover.file() != file.id) {
                // A full name branch is not the file's fault, and a move would not help.
                let is_worth_it = beginnings.next().is_some() && self.space.has_room_for_names();
                let roomier = self.placement.body_with_room(&file.facts(), wanted)?;
                let Some(roomier) = roomier.filter(|_| is_worth_it) else { return Ok(false) };
                movers.push(Mover::start(self, JobKind::Move, file.id, roomier)?)?;
            }
            self.step_outgrown(movers, file.id)?;
        }
        self.outgrown.lock().retain(|mover| mover.file() != file.id);
        Ok(true)
    }

    /// The same for a file whose accepted writes have met a branch that another program has filled.
    /// No one is there to call that off.
    #[cold]
    pub(crate) fn move_crowded_out(&self, file: FileRef<'_>) -> bool {
        self.space.measure_all().and_then(|()| self.move_outgrown(file, 0, &|| true)) == Ok(true)
    }

    /// Takes a turn at the move that a writer of the file waits for, and says whether there is one.
    /// A move of the job's own would call that off.
    pub(super) fn help_outgrown(&self, file: NodeId) -> Result<bool> {
        self.step_outgrown(&mut self.outgrown.lock(), file)
    }

    fn step_outgrown(&self, movers: &mut Vec<Mover>, file: NodeId) -> Result<bool> {
        let Some(mover) = movers.iter().find(|mover| mover.file() == file) else {
            return Ok(false);
        };
        let is_finished = mover.step(self).map(|(_, is_finished)| is_finished);
        if is_finished == Ok(true) {
            self.report_outgrown(mover);
        }
        if is_finished != Ok(false) {
            movers.retain(|mover| mover.file() != file);
        }
        match is_finished {
            Ok(_) | Err(Error::Busy) => Ok(true),
            Err(error) => Err(error),
        }
    }

    fn report_outgrown(&self, mover: &Mover) {
        let to = Text::format(format_args!("{}", Names(&self.branches, mover.members())));
        if let Some(to) = to.ok().filter(|_| self.branches.may_log()) {
            let (path, to) = (self.catalog.describe(mover.file()), to.as_str());
            self.branches.report(
                EventKind::Outgrown,
                path.path(),
                format_args!("{path} has outgrown its branches, and moved to {to}"),
            );
        }
    }
}
