// SPDX-License-Identifier: GPL-2.0

//! Carries out a plan on its branch.

use super::clear::{Paused, Reason};
use super::directories::{Directories, DirectoryId};
use super::reach::{Lookup, ViewPath};
use super::renames::Rename;
use super::{Action, Leftovers, Plan, Wanted};
use crate::branch::IoContext;
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::marks::Names;
use crate::format::record::BodyId;
use crate::invariant::InBounds;
use crate::lower::{Kind, Status};
use crate::space::Surplus;
use crate::sys::{self, Vec};
use crate::view::marks::{describe_piece, name_piece, Marks};
use crate::view::shelves::{unless_missing, Shelves};
use crate::view::Strays;
use core::cell::Cell;

/// How far an action has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Done,
    /// It has done some of its work, and the time is up.
    Unfinished,
    /// It is done, but a stray has kept the name.
    Stray,
    /// The same for something that is left out.
    LeftOut,
}

/// Takes a plan's actions.
pub(super) struct Executor<'a> {
    pub(super) on: &'a IoContext,
    pub(super) surplus: &'a Surplus,
    pub(super) directories: &'a Directories,
    pub(super) renames: &'a mut [Rename],
    /// One for each directory of the plan.
    pub(super) lookups: Vec<Lookup>,
    pub(super) shelves: Shelves<'a>,
    pub(super) leftovers: &'a mut Leftovers,
    pub(super) has_changed: bool,
    pub(super) marks: Marks<'a>,
    pub(super) strays: &'a Strays,
    pub(super) stray: &'a mut Option<Vec<u8>>,
    pub(super) paused: &'a mut Paused,
    until: u64,
    /// The piece whose note has got the name that the next action shows.
    named: Option<BodyId>,
}

impl Plan {
    /// Takes as many actions as fit into about `allowed` nanoseconds. Fails only if the branch has.
    pub(in super::super) fn carry_out(mut self, on: &IoContext, allowed: u64) -> Result<Self> {
        for (&shelf, ()) in core::mem::take(&mut self.fresh_shelves).iter() {
            on.forgive(on.sync_shelf(shelf))?;
            on.note_answer();
        }
        let mut executor = Executor {
            on,
            surplus: &self.surplus,
            directories: &self.directories,
            renames: &mut self.renames,
            lookups: Vec::with_capacity(self.directories.len())?,
            shelves: Shelves::new(on),
            leftovers: &mut self.leftovers,
            has_changed: self.has_changed,
            marks: Marks::new(on),
            strays: &self.strays,
            stray: &mut self.stray,
            paused: &mut self.paused,
            until: sys::monotonic_nanos() + allowed,
            named: None,
        };
        executor.forget_lookups()?;
        while let Some(action) = self.actions.get(self.taken) {
            match executor.take(action, self.actions.get(self.taken + 1)) {
                Ok(Outcome::Unfinished) => break,
                Ok(_) => {}
                Err(error) => executor.leave_over(action, error)?,
            }
            (self.taken, *executor.paused) = (self.taken + 1, Paused::default());
            if executor.is_late() {
                break;
            }
        }
        executor.shelves.remove_emptied()?;
        self.has_changed = executor.has_changed;
        drop(executor);
        Ok(self)
    }
}

/// For what not every file system can store. The view does without.
pub(super) fn if_possible(outcome: Result) -> Result {
    match outcome {
        Err(
            Error::Unsupported
            | Error::Denied
            | Error::Invalid
            | Error::NameTooLong
            | Error::TooManyLinks,
        ) => Ok(()),
        outcome => unless_missing(outcome).map(drop),
    }
}

/// The path that leads to one of RAIF's own files from any directory that is held.
pub(super) fn from_top(path: &[u8]) -> Result<Vec<u8>> {
    let mut whole = Vec::with_capacity(1 + path.len())?;
    whole.push(b'/')?;
    whole.extend_from_slice(path).map(|()| whole)
}

impl Executor<'_> {
    /// Comes after each few requests, which have thus had their answer.
    pub(super) fn is_late(&self) -> bool {
        self.on.note_answer();
        sys::monotonic_nanos() > self.until
    }

    fn take(&mut self, action: &Action, next: Option<&Action>) -> Result<Outcome> {
        let named = self.named.take();
        match action {
            Action::Sweep { first } => self.sweep(*first),
            Action::Describe { body, note, appearance, .. } => {
                let (name, is_named) = (self.name_in(next, *body), Cell::new(false));
                let described = self.shelves.on_shelf(*body, |lower, piece| {
                    if_possible(match name {
                        Some(name) => name_piece(lower, piece, (name, false), Some(note))
                            .map(|has_name| is_named.set(has_name)),
                        None => describe_piece(lower, piece, note),
                    })?;
                    if_possible(lower.set_appearance(piece, appearance))
                });
                unless_missing(described)?;
                (self.named, self.has_changed) = (is_named.get().then_some(*body), true);
                Ok(Outcome::Done)
            }
            _ if !self.on.has_links()? => Ok(Outcome::Done),
            Action::Lift(index) => self.lift(*index),
            Action::Place(index) => self.place(*index),
            Action::Prune { directory, expected } => self.prune(*directory, expected),
            Action::Show { directory, name, wanted, .. } => {
                match self.show(*directory, name, wanted, named) {
                    // An earlier action has removed a directory that was held.
                    Err(Error::NotFound) => self
                        .forget_lookups()
                        .and_then(|()| self.show(*directory, name, wanted, None)),
                    outcome => outcome,
                }
            }
        }
    }

    /// The name that `action` gives a piece, if it is in a directory that is there. That saves a
    /// new file a second write of its note. The action itself meets any error.
    fn name_in(&mut self, action: Option<&Action>, body: BodyId) -> Option<Names> {
        let Action::Show { directory, name, wanted: Wanted::Piece(shown), .. } = action? else {
            return None;
        };
        (*shown == body && self.reach(*directory, false) == Ok(true)).then_some(())?;
        let spot = self.spot(*directory, name).ok()?;
        self.marks.new_name(&*spot.lower, &spot.path).ok()
    }

    /// Notes the narrowest operation that makes up for an action. Fails if the whole branch has.
    fn leave_over(&mut self, action: &Action, error: Error) -> Result {
        let directories = self.directories;
        let op = match *action {
            Action::Describe { file, .. } => DeferredOp::Present { file, loose: 0..0 },
            Action::Sweep { first } => DeferredOp::Sweep { first },
            Action::Lift(_) | Action::Place(_) => return Err(error),
            _ if if_possible(Err(error)).is_ok() => return Ok(()),
            // A full branch would leave an operation for each name.
            Action::Show { within: Some(ref whole), .. } if error == Error::NoSpace => {
                DeferredOp::decode(whole)?
            }
            Action::Show { directory, .. } | Action::Prune { directory, .. } => {
                if let Lookup::Broken(culprit, _) = *self.lookups.at(directory)? {
                    return self.leftovers.add(&directories.deep_op(culprit)?.encode()?, error);
                }
                match (self.culprit(directory, error)?, action) {
                    (None, Action::Show { name, wanted, .. }) => DeferredOp::Show {
                        directory: directories.get(directory)?.node,
                        name,
                        // What could not be cleared must not stay in a later directory of that name.
                        deep: !matches!(wanted, Wanted::Directory { .. }),
                    },
                    _ => directories.deep_op(directory)?,
                }
            }
        };
        self.on.forgive::<()>(Err(error))?;
        self.leftovers.add(&op.encode()?, error)
    }

    fn show(
        &mut self,
        directory: DirectoryId,
        name: &[u8],
        wanted: &Wanted,
        named: Option<BodyId>,
    ) -> Result<Outcome> {
        let is_reached = self.reach(directory, false)?
            || (self.needs_directory(wanted)? && self.reach(directory, true)?);
        if !is_reached || self.is_private(directory, name)? {
            return Ok(Outcome::Done);
        }
        let spot = self.spot(directory, name)?;
        let mut shown = unless_missing(spot.lower.status(&spot.path))?;
        if let Some(status) = shown {
            if !self.is_as_wanted(&spot, status, wanted)? {
                match self.clear(&spot, status, Reason::Named)? {
                    Outcome::Done => shown = None,
                    Outcome::Stray if self.needs_directory(wanted)? => {
                        self.set_aside(directory, name)?;
                        shown = None;
                    }
                    outcome => return Ok(outcome),
                }
            } else if status.kind != Kind::File && self.is_left_out(&spot, status)? {
                return Ok(Outcome::LeftOut);
            }
        }
        let ViewPath { lower, path, .. } = &spot;
        match (wanted, shown) {
            (Wanted::Piece(body), None) => {
                self.surplus.take_for_link(&*self.on.lower)?;
                if named != Some(*body) {
                    self.name_piece(*body, &spot, false)?;
                }
                match self.shelves.with(*body, |piece| lower.link(&from_top(piece)?, path)) {
                    Err(Error::NotFound) if self.shelves.status(*body)?.is_none() => {}
                    outcome => outcome?,
                }
            }
            (Wanted::Piece(body), Some(_)) if named != Some(*body) => {
                return self.name_piece(*body, &spot, true).map(|()| Outcome::Done)
            }
            (Wanted::Symlink(target), None) => {
                self.surplus.take_for_object(&*self.on.lower)?;
                lower.symlink(path, target)?;
                self.marks.mark(&**lower, path);
            }
            (Wanted::Symlink(_), Some(_)) if self.marks.mark(&**lower, path) => {}
            (Wanted::Directory { .. }, Some(status)) if self.is_closed_stray(&spot, status)? => {
                return Ok(Outcome::Stray)
            }
            (Wanted::Directory { node, appearance, always }, shown)
                if *always || shown.is_some() =>
            {
                if shown.is_none() {
                    self.surplus.take_for_object(&*self.on.lower)?;
                    lower.make_directory(path, appearance.mode)?;
                    self.marks.mark_new_directory(&**lower, path, *node);
                } else {
                    self.marks.mark(&**lower, path);
                }
                self.has_changed = true;
                if_possible(lower.set_appearance(path, appearance))?;
            }
            _ => return Ok(Outcome::Done),
        }
        self.has_changed = true;
        Ok(Outcome::Done)
    }

    /// A link that the piece's note does not know would later pass for a stray.
    fn name_piece(&mut self, body: BodyId, spot: &ViewPath, is_linked: bool) -> Result {
        let (lower, name) = (&*self.on.lower, self.marks.new_name(&*spot.lower, &spot.path)?);
        self.shelves.with(body, |piece| {
            if_possible(name_piece(lower, piece, (name, is_linked), None).map(drop))
        })
    }

    /// A piece that is missing must not bring its directories into the view.
    fn needs_directory(&mut self, wanted: &Wanted) -> Result<bool> {
        Ok(match *wanted {
            Wanted::Nothing => false,
            Wanted::Piece(body) => self.shelves.status(body)?.is_some(),
            Wanted::Symlink(_) => true,
            Wanted::Directory { always, .. } => always,
        })
    }

    fn is_as_wanted(&mut self, spot: &ViewPath, shown: Status, wanted: &Wanted) -> Result<bool> {
        Ok(match (wanted, shown.kind) {
            (Wanted::Directory { .. }, Kind::Directory) => true,
            (Wanted::Symlink(target), Kind::Symlink) => {
                spot.lower.read_link(&spot.path)? == *target
            }
            (Wanted::Piece(body), Kind::File) => {
                self.shelves.status(*body)?.is_some_and(|piece| piece.inode == shown.inode)
            }
            _ => false,
        })
    }
}
