// SPDX-License-Identifier: GPL-2.0

//! Carries out a plan on its branch.
//!
//! The last link of a file is never removed here: it is not a piece's, so it may be someone's only
//! copy. Such a file moves to the strays.

use super::{Action, Outcome, Plan, Report, Route, Wanted};
use crate::branch::Attachment;
use crate::error::{Checked, Error, Result};
use crate::format::paths::{self, BranchFile};
use crate::format::record::BodyId;
use crate::lower::{Appearance, Kind, Lower, Status};
use crate::sys::{self, Severity, Vec};
use crate::text::{Escaped, Text};
use crate::upkeep::frees::remove_piece;
use crate::volume::push_name;

/// Names are read from a directory that is being emptied this many at a time.
const LISTING: usize = 512;

struct Painter<'a> {
    on: &'a Attachment,
    lower: &'a dyn Lower,
    until: u64,
    has_changed: bool,
    /// A name in the root that is known not to lead to RAIF's own files.
    harmless: Vec<u8>,
}

impl Plan {
    /// Does as many chores as fit into about `allowed` nanoseconds. Fails only if the branch has.
    pub(in super::super) fn carry_out(self, on: &Attachment, allowed: u64) -> Result<Report> {
        let until = sys::monotonic_nanos() + allowed;
        let mut painter = Painter {
            on,
            lower: &*on.lower,
            until,
            has_changed: self.has_changed,
            harmless: Vec::new(),
        };
        let mut outcomes = Vec::with_capacity(self.chores.len())?;
        for (key, actions) in self.chores {
            let mut outcome = Outcome::Done;
            for action in actions {
                match on.forgive(painter.take(action))?.unwrap_or(Outcome::Postponed) {
                    Outcome::Done => {}
                    other => outcome = other,
                }
            }
            outcomes.push((key, outcome))?;
            if painter.is_late() {
                break;
            }
        }
        Ok(Report { outcomes, has_changed: painter.has_changed })
    }
}

/// Gives `None` where there is no such object.
fn unless_missing<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::NotFound | Error::NotDirectory) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// For what not every file system can store. The view does without.
fn if_possible(outcome: Result) -> Result {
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

impl Painter<'_> {
    fn is_late(&self) -> bool {
        sys::monotonic_nanos() > self.until
    }

    fn take(&mut self, action: Action) -> Result<Outcome> {
        match action {
            Action::Postpone => Ok(Outcome::Postponed),
            Action::Sweep { first } => self.sweep(first),
            Action::Describe { body, note, appearance } => {
                let piece = BranchFile::Piece(body).path()?;
                self.has_changed = true;
                if_possible(self.lower.set_note(piece.as_bytes(), &note))?;
                if_possible(self.lower.set_appearance(piece.as_bytes(), &appearance))
                    .map(|()| Outcome::Done)
            }
            Action::Show { .. } if !self.on.has_links()? => Ok(Outcome::Done),
            Action::Show { directory, name, wanted } => {
                match self.show(&directory, &name, wanted) {
                    Err(error) => if_possible(Err(error)).map(|()| Outcome::Done),
                    outcome => outcome,
                }
            }
        }
    }

    /// Where case or short names are ignored, other names than `.raif` lead there too.
    fn is_private(&mut self, path: &[u8]) -> Result<bool> {
        let first = path.split(|&byte| byte == b'/').next().unwrap_or_default();
        if first == &*self.harmless {
            return Ok(false);
        }
        let inode = |path| unless_missing(self.lower.status(path).map(|status| status.inode));
        let is_private =
            first.eq_ignore_ascii_case(paths::PRIVATE) || inode(first)? == inode(paths::PRIVATE)?;
        if !is_private {
            self.harmless = Vec::from_slice(first)?;
        }
        Ok(is_private)
    }

    fn show(&mut self, directory: &Route, name: &[u8], wanted: Wanted) -> Result<Outcome> {
        let mut path = Vec::from_slice(&directory.path)?;
        push_name(&mut path, name)?;
        if self.is_private(&path)? {
            return Ok(Outcome::Done);
        }
        let mut shown = unless_missing(self.lower.status(&path))?;
        if let Some(status) = shown {
            if !self.is_as_wanted(&path, status, &wanted)? {
                if !self.clear(&path, status)? {
                    return Ok(Outcome::Unfinished);
                }
                shown = None;
            }
        }
        let lower = self.lower;
        match (wanted, shown) {
            (Wanted::Piece(body), None) => {
                let piece = BranchFile::Piece(body).path()?;
                let link = || lower.link(piece.as_bytes(), &path);
                self.has_changed = true;
                // A piece that is missing must not bring its directories into the view.
                if unless_missing(link())?.is_none()
                    && unless_missing(lower.status(piece.as_bytes()))?.is_some()
                {
                    self.make_in(directory, link)?;
                }
            }
            (Wanted::Symlink(target), None) => {
                self.make_in(directory, || lower.symlink(&path, &target))?
            }
            (Wanted::Directory { id, appearance, always, deep }, shown) => {
                if shown.is_none() && always {
                    self.make_in(directory, || lower.make_directory(&path, appearance.mode))?;
                }
                if shown.is_some() || always {
                    self.dress(&path, &appearance)?;
                }
                if deep {
                    let shown =
                        shown.map_or(Ok(Vec::new()), |_| self.names_in(&path, usize::MAX))?;
                    return Ok(Outcome::Opened { directory: id, shown });
                }
            }
            _ => {}
        }
        Ok(Outcome::Done)
    }

    fn is_as_wanted(&self, path: &[u8], shown: Status, wanted: &Wanted) -> Result<bool> {
        Ok(match (wanted, shown.kind) {
            (Wanted::Directory { .. }, Kind::Directory) => true,
            (Wanted::Symlink(target), Kind::Symlink) => self.lower.read_link(path)? == *target,
            (Wanted::Piece(body), Kind::File) => {
                let piece =
                    unless_missing(self.lower.status(BranchFile::Piece(*body).path()?.as_bytes()))?;
                piece.is_some_and(|piece| piece.inode == shown.inode)
            }
            _ => false,
        })
    }

    fn dress(&mut self, path: &[u8], appearance: &Appearance) -> Result {
        self.has_changed = true;
        if_possible(self.lower.set_appearance(path, appearance))
    }

    /// Runs `make`, with the directories on the way made first if they are missing.
    fn make_in(&mut self, directory: &Route, make: impl Fn() -> Result) -> Result {
        self.has_changed = true;
        if unless_missing(make())?.is_some() {
            return Ok(());
        }
        for (end, appearance) in directory.steps.iter() {
            let path = directory.path.span(0..*end)?;
            match unless_missing(self.lower.status(path))? {
                Some(status) if status.kind == Kind::Directory => continue,
                Some(status) => self.remove_leaf(path, status)?,
                None => {}
            }
            self.lower.make_directory(path, appearance.mode)?;
            self.dress(path, appearance)?;
        }
        make()
    }

    fn names_in(&self, directory: &[u8], most: usize) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        let listed = self.lower.list(directory, &mut |name| match names.len() < most {
            true => names.push(Vec::from_slice(name)?),
            false => Err(Error::Busy),
        });
        listed
            .or_else(|error| if names.len() == most { Ok(()) } else { Err(error) })
            .map(|()| names)
    }

    /// Takes an object out of the view with all below it, and says whether there was time.
    fn clear(&mut self, top: &[u8], status: Status) -> Result<bool> {
        self.has_changed = true;
        if status.kind != Kind::Directory {
            return self.remove_leaf(top, status).map(|()| true);
        }
        let mut directory = Vec::from_slice(top)?;
        loop {
            let (names, length) = (self.names_in(&directory, LISTING)?, directory.len());
            let mut below = None;
            for name in names.iter() {
                push_name(&mut directory, name)?;
                let status = self.lower.status(&directory)?;
                match status.kind {
                    Kind::Directory => match self.lower.remove_directory(&directory) {
                        Err(Error::NotEmpty) => below = Some(name),
                        outcome => outcome?,
                    },
                    _ => self.remove_leaf(&directory, status)?,
                }
                directory.truncate(length);
            }
            if let Some(name) = below {
                push_name(&mut directory, name)?;
                continue;
            }
            if names.len() < LISTING {
                self.lower.remove_directory(&directory)?;
                if length == top.len() {
                    return Ok(true);
                }
                let parent = directory.iter().rposition(|&byte| byte == b'/');
                directory.truncate(parent.unwrap_or(0).max(top.len()));
            }
            if self.is_late() {
                return Ok(false);
            }
        }
    }

    fn remove_leaf(&self, path: &[u8], status: Status) -> Result {
        if status.kind != Kind::File || status.links > 1 {
            return self.lower.remove_file(path);
        }
        self.on.ensure_directory(paths::STRAYS)?;
        let stray =
            Text::format(format_args!("{}/{:016x}", Escaped(paths::STRAYS), sys::random()))?;
        self.lower.rename(path, stray.as_bytes())?;
        sys::log(
            Severity::Warning,
            format_args!("{} on a branch is not RAIF's; moved to {stray}", Escaped(path)),
        );
        Ok(())
    }

    /// Removes the pieces from `first` to the end of its mount's ids.
    fn sweep(&mut self, first: BodyId) -> Result<Outcome> {
        let is_lost = |body: BodyId| body >= first && body.mount() == first.mount();
        let may_hold_lost = |&shelf: &u64| {
            shelf >= paths::shelf_of(first)
                && shelf < paths::shelf_of(BodyId::first_of_mount(first.mount() + 1))
        };
        for shelf in self.numbers_in(paths::PIECES, may_hold_lost)?.iter() {
            for &body in self
                .numbers_in(paths::shelf_path(*shelf)?.as_bytes(), |&body| is_lost(BodyId(body)))?
                .iter()
            {
                self.has_changed = true;
                remove_piece(self.on, BodyId(body))?;
                if self.is_late() {
                    return Ok(Outcome::Unfinished);
                }
            }
        }
        Ok(Outcome::Done)
    }

    fn numbers_in(&self, directory: &[u8], keep: impl Fn(&u64) -> bool) -> Result<Vec<u64>> {
        let mut numbers = Vec::new();
        let mut visit = |name: &[u8]| {
            paths::parse_number(name).filter(&keep).map_or(Ok(()), |number| numbers.push(number))
        };
        unless_missing(self.lower.list(directory, &mut visit)).map(|_| numbers)
    }
}
