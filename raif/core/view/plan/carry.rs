// SPDX-License-Identifier: GPL-2.0

//! The two steps of a [rename](super::renames) on the branch. One that cannot be taken is no error,
//! since a walk does the same work. SMB, for one, refuses while a piece below is open.

use super::clear::Reason;
use super::directories::ROOT;
use super::execute::{from_top, Executor, Outcome};
use super::reach::hold;
use super::renames::Stage;
use crate::error::Result;
use crate::invariant::{InBounds, OrBug};
use crate::lower::{names_in, split_last, Kind};
use crate::view::marks::{Marking, Owner};
use crate::view::shelves::unless_missing;

impl Executor<'_> {
    /// Moves a renamed directory from its old path to its interim name.
    pub(super) fn lift(&mut self, index: usize) -> Result<Outcome> {
        let lifted = self.try_to_lift(index);
        self.renames.at_mut(index)?.stage = self.on.forgive(lifted)?.unwrap_or(Stage::Planned);
        Ok(Outcome::Done)
    }

    fn try_to_lift(&mut self, index: usize) -> Result<Stage> {
        let (lower, rename) = (&*self.on.lower, self.renames.at(index)?);
        let (path, node) = (&*rename.old_path, self.directories.get(rename.place)?.node);
        // A scrub that is to complete the marks must not miss a directory that moves past it.
        if !matches!(self.marks.marking()?, Marking::Complete | Marking::Impossible)
            || self.is_private(ROOT, names_in(path).next().or_bug()?)?
        {
            return Ok(Stage::Planned);
        }
        let (parent, name) = split_last(path);
        let held = (!parent.is_empty()).then(|| unless_missing(hold(lower, parent))).transpose()?;
        let held = held.flatten().flatten();
        let (lower, path) = held.as_ref().map_or((lower, path), |held| (&**held, name));
        let Some(status) = unless_missing(lower.status(path))? else {
            return Ok(if rename.may_be_absent { Stage::Absent } else { Stage::Planned });
        };
        if status.kind != Kind::Directory
            || self.marks.owner(lower, path, status)? == Owner::Other
            || (rename.needs_tag && !self.marks.is_made_for(lower, path, status, node)?)
        {
            return Ok(Stage::Planned);
        }
        self.has_changed = true;
        lower.rename(path, &from_top(&rename.interim)?).map(|()| Stage::Lifted)
    }

    /// Clears its new name, and moves it there.
    pub(super) fn place(&mut self, index: usize) -> Result<Outcome> {
        let placed = self.try_to_place(index);
        match self.on.forgive(placed)? {
            Some(Outcome::Unfinished) => return Ok(Outcome::Unfinished),
            Some(Outcome::Done) => self.renames.at_mut(index)?.stage = Stage::Placed,
            Some(Outcome::Stray | Outcome::LeftOut) | None => {}
        }
        Ok(Outcome::Done)
    }

    fn try_to_place(&mut self, index: usize) -> Result<Outcome> {
        let rename = self.renames.at(index)?;
        let (stage, interim) = (rename.stage, from_top(&rename.interim)?);
        let directory = self.directories.get(rename.place)?;
        let (parent, name, is_lifted) =
            (directory.parent, &*directory.name, stage == Stage::Lifted);
        if stage == Stage::Planned || self.is_private(parent, name)? {
            return Ok(Outcome::LeftOut);
        }
        if !self.reach(parent, is_lifted)? {
            return Ok(if is_lifted { Outcome::LeftOut } else { Outcome::Done });
        }
        let spot = self.spot(parent, name)?;
        if let Some(status) = unless_missing(spot.lower.status(&spot.path))? {
            match self.clear(&spot, status, Reason::Named)? {
                Outcome::Done => {}
                outcome => return Ok(outcome),
            }
        }
        if is_lifted {
            self.has_changed = true;
            spot.lower.rename(&interim, &spot.path)?;
        }
        Ok(Outcome::Done)
    }
}
