// SPDX-License-Identifier: GPL-2.0

//! Takes things out of the view. What cannot be removed is passed over, and reported at the end.
//!
//! The last link of a file is never removed here: it is not a piece's, so it may be someone's only
//! copy. Such a file moves to the strays.

use super::directories::DirectoryId;
use super::execute::{from_top, if_possible, Executor, Outcome};
use super::reach::{hold, ViewPath};
use super::Expected;
use crate::catalog::push_name;
use crate::error::{Error, Result};
use crate::format::items::{cookie, DeferredOp};
use crate::format::{paths, MAX_NAME};
use crate::invariant::{InBounds, OrBug};
use crate::lower::{Kind, Lower, Status};
use crate::sys::{self, Arc, Severity, Vec};
use crate::text::{Escaped, Text};

/// About this many names are in memory at once, on all levels together.
const LISTING: usize = 4096;

/// A directory that is being emptied.
struct Level {
    /// The nearest directory that is held, and where the path from there starts in the whole one.
    lower: Arc<dyn Lower>,
    start: usize,
    /// Where its own name ends in the whole path.
    end: usize,
    names: Vec<Vec<u8>>,
    has_more: bool,
    /// How many entries have stayed. A listing gives them before those that have not been tried.
    stuck: usize,
}

/// The removal of a tree, with the directories that it is in.
struct Clearing {
    levels: Vec<Level>,
    /// The whole path starts in this directory.
    base: DirectoryId,
    path: Vec<u8>,
    /// The names that the levels have.
    listed: usize,
}

impl Clearing {
    /// Goes into the directory at the end of the path, which starts at `start` for `lower`.
    fn enter(&mut self, lower: Arc<dyn Lower>, start: usize) -> Result {
        let end = self.path.len();
        let held = hold(&*lower, self.path.span(start..end)?)?;
        let (lower, start) = held.map_or((lower, start), |held| (held, end + 1));
        self.levels.push(Level { lower, start, end, names: Vec::new(), has_more: true, stuck: 0 })
    }
}

impl Executor<'_> {
    /// Takes an object out of the view with all below it.
    pub(super) fn clear(&mut self, top: &ViewPath, status: Status) -> Result<Outcome> {
        if status.kind != Kind::Directory {
            return self
                .remove_leaf(&*top.lower, (top.base, &top.path, 0), status)
                .map(|()| Outcome::Done);
        }
        let path = Vec::from_slice(&top.path)?;
        let mut clearing = Clearing { levels: Vec::new(), base: top.base, path, listed: 0 };
        let mut outcome = Ok(());
        clearing.enter(top.lower.clone(), 0)?;
        while !clearing.levels.is_empty() {
            match self.clear_next(&mut clearing) {
                // The next turn starts at the top, so each must remove something.
                Ok(true) if self.is_late() => return Ok(Outcome::Unfinished),
                Ok(_) => {}
                Err(error) => {
                    self.on.forgive::<()>(Err(error))?;
                    clearing.levels.last_mut().into_iter().for_each(|level| level.stuck += 1);
                    outcome = outcome.and(Err(error));
                }
            }
            self.on.note_answer();
        }
        // SMB refuses to remove a directory until the pieces that it showed have been closed.
        outcome
            .and_then(|()| top.lower.remove_directory(&top.path))
            .map_err(|error| if_possible(Err(error)).err().unwrap_or(Error::NotEmpty))?;
        self.has_changed = true;
        Ok(Outcome::Done)
    }

    /// Takes one step, and says whether it removed anything. An error is that of an entry of what
    /// is then the deepest level.
    fn clear_next(&mut self, clearing: &mut Clearing) -> Result<bool> {
        let Clearing { levels, base, path, listed } = clearing;
        let level = levels.last_mut().or_bug()?;
        path.truncate(level.end);
        if let Some(name) = level.names.pop() {
            *listed -= 1;
            push_name(path, &name)?;
            let (lower, start) = (level.lower.clone(), level.start);
            return match lower.status(path.span(start..path.len())?)? {
                Status { kind: Kind::Directory, .. } => {
                    clearing.enter(lower, start).map(|()| false)
                }
                status => self.remove_leaf(&*lower, (*base, path, start), status).map(|()| true),
            };
        }
        if core::mem::take(&mut level.has_more) {
            let own = path.get(level.start..).unwrap_or_default();
            let most = (LISTING.saturating_sub(*listed) / 2).max(2);
            let listing =
                self.list(&*level.lower, own, level.stuck, most, &|_| true, &mut level.names);
            *listed += level.names.len();
            level.has_more = listing?;
            return Ok(false);
        }
        let is_empty = levels.pop().is_some_and(|level| level.stuck == 0);
        let Some(parent) = levels.last() else { return Ok(false) };
        if !is_empty {
            return Err(Error::NotEmpty);
        }
        parent.lower.remove_directory(path.span(parent.start..path.len())?)?;
        self.has_changed = true;
        Ok(true)
    }

    /// Adds up to `most` of the names that pass `test` to `names`, after the first `skip`. Says
    /// whether there are more.
    fn list(
        &self,
        lower: &dyn Lower,
        directory: &[u8],
        mut skip: usize,
        most: usize,
        test: &dyn Fn(&[u8]) -> bool,
        names: &mut Vec<Vec<u8>>,
    ) -> Result<bool> {
        let mut has_more = false;
        let listed = lower.list(directory, &mut |name| {
            self.on.note_answer();
            match (test(name), skip) {
                (false, _) => {}
                (true, 1..) => skip -= 1,
                (true, 0) if names.len() < most => names.push(Vec::from_slice(name)?)?,
                (true, 0) => has_more = true,
            }
            (!has_more).then_some(()).ok_or(Error::Busy)
        });
        listed.or_else(|error| has_more.then_some(()).ok_or(error)).map(|()| has_more)
    }

    /// Removes what a directory shows in a range of cookies, but does not have.
    pub(super) fn prune(&mut self, directory: DirectoryId, expected: &Expected) -> Result<Outcome> {
        if !self.reach(directory, false)? {
            return Ok(Outcome::Done);
        }
        let (node, own) = (self.directories.get(directory)?.node, self.spot(directory, b"")?);
        let is_stranger = |name: &[u8]| {
            let cookie = cookie(expected.secret, node, name);
            name.len() <= MAX_NAME
                && expected.range.contains(&cookie)
                && expected.cookies.binary_search(&cookie).is_err()
        };
        let mut stuck = 0;
        loop {
            let mut names = Vec::new();
            let has_more =
                self.list(&*own.lower, &own.path, stuck, LISTING, &is_stranger, &mut names);
            for name in names.iter() {
                let spot = self.spot(directory, name)?;
                match spot.lower.status(&spot.path).and_then(|status| self.clear(&spot, status)) {
                    Ok(Outcome::Done) if !self.is_late() => {}
                    Ok(_) => return Ok(Outcome::Unfinished),
                    Err(error) => {
                        stuck += 1;
                        if self.on.forgive(if_possible(Err(error)))?.is_none() {
                            let op = DeferredOp::Show { directory: node, name, deep: true };
                            self.leftovers.add(&op.encode()?, error)?;
                        }
                        self.on.note_answer();
                    }
                }
            }
            if !has_more? {
                return Ok(Outcome::Done);
            }
        }
    }

    /// Removes the file at `path` from `base`, which `lower` finds by the part from `start` on.
    fn remove_leaf(
        &mut self,
        lower: &dyn Lower,
        (base, path, start): (DirectoryId, &[u8], usize),
        status: Status,
    ) -> Result {
        let entry = path.span(start..path.len())?;
        if status.kind != Kind::File || status.links > 1 {
            lower.remove_file(entry)?;
        } else {
            self.on.ensure_directory(paths::STRAYS)?;
            let whole = self.directories.path(base, path)?;
            let stray =
                Text::format(format_args!("{}/{:016x}", Escaped(paths::STRAYS), sys::random()))?;
            lower.rename(entry, &from_top(stray.as_bytes())?)?;
            sys::log(
                Severity::Warning,
                format_args!("{} on a branch is not RAIF's; moved to {stray}", Escaped(&whole)),
            );
        }
        self.has_changed = true;
        Ok(())
    }
}
