// SPDX-License-Identifier: GPL-2.0

//! Long operations: all below a directory, or all the names of a file that has many.
//!
//! One is planned a batch at a time. It stays in the catalog as it is until its last batch is done,
//! and only memory knows how far it has come, so it takes no more of the catalog than a short one.

use super::directories::{DirectoryId, ROOT};
use super::{Action, Expected, Planner, Wanted};
use crate::catalog::tables::Entries;
use crate::catalog::{Name, QueuePlace, Table};
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::record::NodeId;
use crate::store::Next;
use crate::sys::{share, Arc, Vec};

/// The view of a directory is listed once for each so many entries, which take 2 MiB.
const ENTRIES_PER_LISTING: usize = 1 << 18;

/// A long operation that has been begun.
pub(in super::super) struct Walk {
    /// Where the catalog has it. A scrub's walk is in no queue.
    pub(in super::super) key: Option<QueuePlace>,
    op: Arc<Vec<u8>>,
    course: Course,
}

/// What is left of one.
pub(super) enum Course {
    Names {
        file: NodeId,
        from: u64,
    },
    /// The directories that it is in, with the deepest last.
    Tree(Vec<Level>),
}

/// How far a walk has come in one directory.
#[derive(Clone, Copy)]
pub(super) struct Level {
    directory: NodeId,
    from: u64,
    /// The last cookie up to which the view has been pruned.
    pruned_to: Option<u64>,
}

impl Course {
    pub(super) fn of_names(file: NodeId) -> Self {
        Self::Names { file, from: 0 }
    }

    pub(super) fn of_tree(directory: NodeId) -> Result<Self> {
        let mut levels = Vec::new();
        levels.push(Level { directory, from: 0, pruned_to: None }).map(|()| Self::Tree(levels))
    }
}

impl Walk {
    pub(super) fn new(key: Option<QueuePlace>, op: &[u8], course: Course) -> Result<Self> {
        Ok(Self { key, op: share(Vec::from_slice(op)?)?, course })
    }

    pub(in super::super) fn try_clone(&self) -> Result<Self> {
        let course = match self.course {
            Course::Names { file, from } => Course::Names { file, from },
            Course::Tree(ref levels) => Course::Tree(Vec::from_slice(levels)?),
        };
        Ok(Self { key: self.key, op: self.op.clone(), course })
    }
}

impl Planner<'_> {
    /// Plans more of a long operation, and returns what there is no room for.
    pub(in super::super) fn go_on(&mut self, mut walk: Walk) -> Result<Option<Walk>> {
        loop {
            self.plan.work += 1;
            let is_over = match &mut walk.course {
                _ if !self.has_view => true,
                Course::Names { file, from } => self
                    .next_names(*file, from, &walk.op)
                    .or_else(|error| self.give_up(&walk.op, error).map(|()| true))?,
                Course::Tree(levels) => {
                    if let Err(error) = self.next_in_tree(levels, &walk.op, walk.key.is_some()) {
                        self.give_up(&walk.op, error)?;
                        levels.pop();
                    }
                    levels.is_empty()
                }
            };
            if is_over {
                return self.note_done(walk.key).map(|()| None);
            }
            if self.is_full() {
                return Ok(Some(walk));
            }
        }
    }

    /// Says whether it got to the last name.
    fn next_names(&mut self, file: NodeId, from: &mut u64, op: &Arc<Vec<u8>>) -> Result<bool> {
        let (views, mut is_over) = (self.views, true);
        views.catalog.each_name_from(file, *from, |name| {
            *from = views.catalog.cookie(name.directory, &name.name).max(*from) + 1;
            let wanted = self.wanted(file)?;
            self.show(name, wanted, Some(op.clone()))?;
            self.plan.work += 1;
            is_over = !self.is_full();
            Ok(if is_over { Next::Continue } else { Next::Stop })
        })?;
        Ok(is_over)
    }

    /// Takes one step in the deepest directory: prunes it, shows an entry, or leaves it.
    fn next_in_tree(
        &mut self,
        levels: &mut Vec<Level>,
        op: &Arc<Vec<u8>>,
        is_queued: bool,
    ) -> Result {
        let level = levels.last_mut().ok_or(Error::NotFound)?;
        let directory = level.directory;
        let place = self.place_of(directory)?.ok_or(Error::NotFound)?;
        let Some(pruned_to) = level.pruned_to.filter(|&last| level.from <= last) else {
            level.pruned_to = Some(self.prune(place, directory, level.from)?);
            return Ok(());
        };
        let keys = Entries.between((directory, level.from), (directory, pruned_to));
        let entry = self.views.catalog.first_intact(keys, |(_, cookie), entry| {
            Ok((cookie, (entry.id, Vec::from_slice(entry.name)?)))
        })?;
        let Some(from) = entry.as_ref().map_or(pruned_to, |(cookie, _)| *cookie).checked_add(1)
        else {
            levels.pop();
            return Ok(());
        };
        level.from = from;
        let Some((_, (node, name))) = entry else { return Ok(()) };
        let below =
            self.show_entry(place, Name { directory, name: Vec::from_slice(&name)? }, node, op);
        match below.and_then(|below| self.absorb(below.filter(|_| is_queued)).map(|()| below)) {
            Ok(Some(_)) => levels.push(Level { directory: node, from: 0, pruned_to: None }),
            Ok(None) => Ok(()),
            Err(error) => self
                .give_up(&DeferredOp::Show { directory, name: &name, deep: true }.encode()?, error),
        }
    }

    /// Gives the entry's place, if the walk is to go into it.
    fn show_entry(
        &mut self,
        parent: DirectoryId,
        name: Name,
        node: NodeId,
        op: &Arc<Vec<u8>>,
    ) -> Result<Option<DirectoryId>> {
        let wanted = self.wanted(node)?;
        let place = match wanted {
            Wanted::Directory { .. } => self.place_of(node)?,
            _ => None,
        };
        // One that is elsewhere has been renamed just now, or the catalog is damaged and may loop.
        let is_here = |place| {
            self.plan
                .directories
                .get(place)
                .is_ok_and(|place| place.parent == parent && place.name == name.name)
        };
        let place = place.filter(|&place| is_here(place));
        self.show(name, wanted, Some(op.clone())).map(|()| place)
    }

    /// Takes over the operation of a directory that the walk goes into, if it has one.
    fn absorb(&mut self, place: Option<DirectoryId>) -> Result {
        let Some(place) = place else { return Ok(()) };
        let own_op =
            self.views.find_merged(self.plan.branch, &self.plan.directories.deep_op(place)?)?;
        self.note_done(own_op)
    }

    /// Has the view of a directory pruned from the cookie `from` on, and says up to which.
    fn prune(&mut self, place: DirectoryId, directory: NodeId, from: u64) -> Result<u64> {
        let (views, mut cookies) = (self.views, Vec::new());
        let listed = views.catalog.scan(Entries.rest_of((directory, from)), |(_, cookie), _| {
            cookies.push(cookie)?;
            Ok(if cookies.len() < ENTRIES_PER_LISTING { Next::Continue } else { Next::Stop })
        });
        // The view may be all that is left of the names in a lost page.
        if listed == Err(Error::Damaged) {
            return Ok(u64::MAX);
        }
        listed?;
        let last = cookies.get(ENTRIES_PER_LISTING - 1).copied().unwrap_or(u64::MAX);
        let expected = Expected { range: from..=last, cookies, secret: views.members.secret };
        self.push(Action::Prune { directory: place, expected }).map(|()| last)
    }

    /// Whether a merged operation is going to look at all below `directory`. Without this, renaming
    /// nested directories would cost their number times the files below them.
    pub(super) fn is_covered(&mut self, directory: NodeId) -> Result<bool> {
        let (mut place, mut way) = (self.place_of(directory)?.unwrap_or(ROOT), Vec::new());
        let is_covered = loop {
            if let Some(known) =
                self.covered.get(&place).copied().or((place == ROOT).then_some(false))
            {
                break known;
            }
            way.push(place)?;
            if self
                .views
                .find_merged(self.plan.branch, &self.plan.directories.deep_op(place)?)?
                .is_some()
            {
                break true;
            }
            place = self.plan.directories.get(place)?.parent;
        };
        way.into_iter().try_for_each(|place| self.covered.insert(place, is_covered))?;
        Ok(is_covered)
    }
}
