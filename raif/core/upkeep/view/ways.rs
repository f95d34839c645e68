// SPDX-License-Identifier: GPL-2.0

//! Finds and makes the directories of a plan on its branch. Each is looked up once and then held, so
//! that an action costs the same at any depth.

use super::show::{if_possible, Painter};
use super::trail::{Step, StepId, ROOT};
use crate::error::{Error, Result};
use crate::format::paths;
use crate::invariant::InBounds;
use crate::lower::{Kind, Lower};
use crate::sys::{Arc, Vec};
use crate::upkeep::shelves::{is_fault_of, unless_missing};
use crate::volume::push_name;

/// What is known of a directory in the view.
#[derive(Clone)]
pub(super) enum Way {
    Unknown,
    Missing,
    /// It is there, and held if the branch can do that.
    Found(Option<Arc<dyn Lower>>),
    /// It would lie among RAIF's own files.
    Private,
    /// This directory, which is it or one above it, cannot be used.
    Broken(StepId, Error),
}

/// An object in the view, by its path from the nearest directory that is held.
pub(super) struct Spot {
    pub(super) lower: Arc<dyn Lower>,
    pub(super) base: StepId,
    pub(super) path: Vec<u8>,
}

/// Holds a directory, if the branch can do that.
pub(super) fn hold(lower: &dyn Lower, path: &[u8]) -> Result<Option<Arc<dyn Lower>>> {
    match lower.enter(path) {
        Err(Error::Unsupported) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Painter<'_> {
    /// Has every directory looked up anew.
    pub(super) fn forget_ways(&mut self) -> Result {
        self.ways.clear();
        self.ways.push(Way::Found(Some(self.on.lower.clone())))?;
        (1..self.trail.len()).try_for_each(|_| self.ways.push(Way::Unknown))
    }

    /// A directory that has been reached, or its entry `name` unless that is empty.
    pub(super) fn spot(&self, mut directory: StepId, name: &[u8]) -> Result<Spot> {
        let (mut names, mut path) = (Vec::new(), Vec::new());
        let lower = loop {
            if let Way::Found(Some(held)) = self.ways.at(directory)? {
                break held.clone();
            }
            let step = self.trail.step(directory)?;
            names.push(&*step.name)?;
            directory = step.parent;
        };
        for name in names.iter().rev().chain([&name]).filter(|name| !name.is_empty()) {
            push_name(&mut path, name)?;
        }
        Ok(Spot { lower, base: directory, path })
    }

    /// Says whether the view has a directory. With `make`, makes it and those above it if need be.
    pub(super) fn reach(&mut self, directory: StepId, make: bool) -> Result<bool> {
        let (mut below, mut step) = (Vec::new(), directory);
        let is_open = |way: &Way| matches!((way, make), (Way::Unknown, _) | (Way::Missing, true));
        while is_open(self.ways.at(step)?) {
            below.push(step)?;
            step = self.trail.step(step)?.parent;
        }
        let mut way = self.ways.at(step)?.clone();
        while let Some(step) = below.pop() {
            if let Way::Found(_) = way {
                way = match self.descend(step, make) {
                    Err(error @ (Error::Io | Error::Damaged)) => self.blame(step, error)?,
                    outcome => outcome?,
                };
                self.on.note_answer();
            }
            *self.ways.at_mut(step)? = way.clone();
        }
        match way {
            Way::Broken(_, error) => Err(error),
            way => Ok(matches!(way, Way::Found(_))),
        }
    }

    /// Finds out whether a directory could not be entered for its own fault or for its parent's.
    fn blame(&mut self, step: StepId, error: Error) -> Result<Way> {
        self.on.forgive::<()>(Err(error))?;
        let parent = self.trail.step(step)?.parent;
        Ok(Way::Broken(self.culprit(parent, error)?.unwrap_or(step), error))
    }

    /// The broken directory that made something in `directory` fail with `error`, if there is one.
    pub(super) fn culprit(&mut self, directory: StepId, error: Error) -> Result<Option<StepId>> {
        match *self.ways.at(directory)? {
            Way::Broken(culprit, _) => return Ok(Some(culprit)),
            Way::Found(_) if directory != ROOT => {}
            _ => return Ok(None),
        }
        let Spot { lower, path, .. } = self.spot(directory, b"")?;
        if !is_fault_of(&*lower, &path, error) {
            return Ok(None);
        }
        *self.ways.at_mut(directory)? = Way::Broken(directory, error);
        Ok(Some(directory))
    }

    /// Looks for a directory whose parent has been reached.
    fn descend(&mut self, step: StepId, make: bool) -> Result<Way> {
        let Step { parent, name, appearance, .. } = self.trail.step(step)?;
        if self.is_private(*parent, name)? {
            return Ok(Way::Private);
        }
        let spot = self.spot(*parent, name)?;
        let Spot { lower, path, .. } = &spot;
        let shown = unless_missing(lower.status(path))?;
        if shown.is_none_or(|status| status.kind != Kind::Directory) {
            if !make {
                return Ok(Way::Missing);
            }
            self.has_changed = true;
            shown.map_or(Ok(()), |status| self.clear(&spot, status).map(drop))?;
            self.surplus.take_for_object(&*self.on.lower)?;
            lower.make_directory(path, appearance.mode)?;
            if_possible(lower.set_appearance(path, appearance))?;
        }
        hold(&**lower, path).map(Way::Found)
    }

    /// Where case or short names are ignored, other names than `.raif` lead there too.
    pub(super) fn is_private(&self, directory: StepId, name: &[u8]) -> Result<bool> {
        let inode = |path| unless_missing(self.on.lower.status(path).map(|status| status.inode));
        Ok(directory == ROOT
            && (name.eq_ignore_ascii_case(paths::PRIVATE)
                || inode(name)? == inode(paths::PRIVATE)?))
    }
}
