// SPDX-License-Identifier: GPL-2.0

//! One request's way to the pieces by name. It does not ask a bad shelf for each of its thousand
//! pieces, since a disk can take seconds to give up on a sector.

use super::plan::hold;
use crate::branch::IoContext;
use crate::error::{Error, Result};
use crate::format::paths::{self, BranchFile};
use crate::format::record::BodyId;
use crate::lower::{split_last, Lower, Status};
use crate::sys::{Arc, Map};

/// Gives `None` where there is no such object.
pub(super) fn unless_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::NotFound | Error::NotDirectory) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Whether `error`, which something in `directory` gave, is that of the directory itself.
pub(super) fn is_fault_of(lower: &dyn Lower, directory: &[u8], error: Error) -> bool {
    matches!(error, Error::Io | Error::Damaged)
        && lower.list(directory, &mut |_| Err(Error::Busy)) == Err(error)
}

pub(super) struct Shelves<'a> {
    on: &'a IoContext,
    bad: Map<u64, Error>,
    /// Those that have lost a piece.
    thinned: Map<u64, ()>,
    /// The last that was used, if the branch can hold it.
    held: Option<(u64, Arc<dyn Lower>)>,
}

impl<'a> Shelves<'a> {
    pub(super) fn new(on: &'a IoContext) -> Self {
        Self { on, bad: Map::new(), thinned: Map::new(), held: None }
    }

    /// Calls `act` with the path of a piece.
    pub(super) fn with<T>(&mut self, body: BodyId, act: impl Fn(&[u8]) -> Result<T>) -> Result<T> {
        let shelf = paths::shelf_of(body);
        self.bad.get(&shelf).map_or(Ok(()), |&error| Err(error))?;
        let outcome = act(BranchFile::Piece(body).path()?.as_bytes());
        if let Err(error) = outcome {
            if is_fault_of(&*self.on.lower, paths::shelf_path(shelf)?.as_bytes(), error) {
                self.bad.insert(shelf, error)?;
            }
        }
        outcome
    }

    /// The same for several requests, which `act` makes on the shelf if that can be held.
    pub(super) fn on_shelf<T>(
        &mut self,
        body: BodyId,
        act: impl Fn(&dyn Lower, &[u8]) -> Result<T>,
    ) -> Result<T> {
        let (lower, shelf) = (&*self.on.lower, paths::shelf_of(body));
        let held = match self.held.take().filter(|(held, _)| *held == shelf) {
            Some((_, held)) => Some(held),
            None => self.with(body, |piece| hold(lower, split_last(piece).0))?,
        };
        let outcome = self.with(body, |piece| match &held {
            Some(held) => act(&**held, split_last(piece).1),
            None => act(lower, piece),
        });
        self.held = held.map(|held| (shelf, held));
        outcome
    }

    pub(super) fn status(&mut self, body: BodyId) -> Result<Option<Status>> {
        let on = self.on;
        unless_missing(self.with(body, |piece| on.lower.status(piece)))
    }

    /// Removes a piece. [`Self::remove_emptied`] has to follow.
    pub(super) fn remove(&mut self, body: BodyId) -> Result {
        let on = self.on;
        self.with(body, |_| on.remove(BranchFile::Piece(body)))?;
        match self.thinned.get(&paths::shelf_of(body)) {
            Some(()) => Ok(()),
            None => self.thinned.insert(paths::shelf_of(body), ()),
        }
    }

    /// Removes the shelves that have lost their last piece.
    pub(super) fn remove_emptied(&mut self) -> Result {
        self.held = None;
        for (&shelf, ()) in core::mem::take(&mut self.thinned).iter() {
            // An empty shelf that stays does no harm.
            self.on.forgive(self.on.remove_shelf_if_empty(shelf))?;
            self.on.note_answer();
        }
        Ok(())
    }
}
