// SPDX-License-Identifier: GPL-2.0

//! Long chores: all below a directory, or all the names of a file that has many.
//!
//! One is planned a batch at a time. It stays in the catalog as it is until its last batch is done,
//! and only memory knows how far it has come, so it takes no more of the catalog than a short one.

use super::trail::{StepId, ROOT};
use super::{Action, Expected, Planner, Wanted};
use crate::error::{Error, Result};
use crate::format::items::{DeferredOp, StoredEntry};
use crate::format::key::{Key, Table};
use crate::format::record::NodeId;
use crate::store::Next;
use crate::sys::{share, Arc, Vec};
use crate::volume::Name;

/// The view of a directory is listed once for each so many entries, which take 2 MiB.
const ENTRIES_PER_LISTING: usize = 1 << 18;

/// A long chore that has been begun.
pub(in super::super) struct Walk {
    pub(in super::super) key: Key,
    chore: Arc<Vec<u8>>,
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
    pub(super) fn new(key: Key, chore: &[u8], course: Course) -> Result<Self> {
        Ok(Self { key, chore: share(Vec::from_slice(chore)?)?, course })
    }
}

impl Planner<'_> {
    /// Plans more of a long chore, and returns what there is no room for.
    pub(in super::super) fn go_on(&mut self, mut walk: Walk) -> Result<Option<Walk>> {
        loop {
            self.plan.work += 1;
            let is_over = match &mut walk.course {
                _ if !self.has_view => true,
                Course::Names { file, from } => self
                    .next_names(*file, from, &walk.chore)
                    .or_else(|error| self.give_up(&walk.chore, error).map(|()| true))?,
                Course::Tree(levels) => {
                    if let Err(error) = self.next_in_tree(levels, &walk.chore) {
                        self.give_up(&walk.chore, error)?;
                        levels.pop();
                    }
                    levels.is_empty()
                }
            };
            if is_over {
                return self.plan.chores.push(walk.key).map(|()| None);
            }
            if self.is_full() {
                return Ok(Some(walk));
            }
        }
    }

    /// Says whether it got to the last name.
    fn next_names(&mut self, file: NodeId, from: &mut u64, chore: &Arc<Vec<u8>>) -> Result<bool> {
        let (volume, mut is_over) = (self.volume, true);
        volume.each_name_from(file, *from, |name| {
            *from = volume.cookie(name.directory, &name.name).max(*from) + 1;
            let wanted = self.wanted(file)?;
            self.show(name, wanted, Some(chore.clone()))?;
            self.plan.work += 1;
            is_over = !self.is_full();
            Ok(if is_over { Next::Continue } else { Next::Stop })
        })?;
        Ok(is_over)
    }

    /// Takes one step in the deepest directory: prunes it, shows an entry, or leaves it.
    fn next_in_tree(&mut self, levels: &mut Vec<Level>, chore: &Arc<Vec<u8>>) -> Result {
        let level = levels.last_mut().ok_or(Error::NotFound)?;
        let directory = level.directory;
        let step = self.step_of(directory)?.ok_or(Error::NotFound)?;
        let Some(pruned_to) = level.pruned_to.filter(|&last| level.from <= last) else {
            level.pruned_to = Some(self.prune(step, directory, level.from)?);
            return Ok(());
        };
        let key = |cookie| Table::Entries.key(directory.0, cookie);
        let mut entry = None;
        self.volume.store.scan_readable(key(level.from)..=key(pruned_to), |key, value| {
            let Ok(StoredEntry { id, name, .. }) = StoredEntry::decode(value) else {
                return Ok(Next::Continue);
            };
            entry = Some((key, (id, Vec::from_slice(name)?)));
            Ok(Next::Stop)
        })?;
        let Some(from) = entry.as_ref().map_or(pruned_to, |(key, _)| key.index).checked_add(1)
        else {
            levels.pop();
            return Ok(());
        };
        level.from = from;
        let Some((_, (node, name))) = entry else { return Ok(()) };
        match self.show_entry(step, Name { directory, name: Vec::from_slice(&name)? }, node, chore)
        {
            Ok(true) => levels.push(Level { directory: node, from: 0, pruned_to: None }),
            Ok(false) => Ok(()),
            Err(error) => self
                .give_up(&DeferredOp::Show { directory, name: &name, deep: true }.encode()?, error),
        }
    }

    /// Says whether the walk is to go into the entry.
    fn show_entry(
        &mut self,
        parent: StepId,
        name: Name,
        node: NodeId,
        chore: &Arc<Vec<u8>>,
    ) -> Result<bool> {
        let wanted = self.wanted(node)?;
        let step = match wanted {
            Wanted::Directory { .. } => self.step_of(node)?,
            _ => None,
        };
        // One that is elsewhere has been renamed just now, or the catalog is damaged and may loop.
        let is_here = |step| {
            self.plan
                .trail
                .step(step)
                .is_ok_and(|step| step.parent == parent && step.name == name.name)
        };
        let step = step.filter(|&step| is_here(step));
        self.show(name, wanted, Some(chore.clone()))?;
        let Some(step) = step else { return Ok(false) };
        let own_chore =
            self.volume.find_merged(self.plan.branch, &self.plan.trail.deep_chore(step)?)?;
        own_chore.map_or(Ok(()), |key| self.plan.chores.push(key)).map(|()| true)
    }

    /// Has the view of a directory pruned from the cookie `from` on, and says up to which.
    fn prune(&mut self, step: StepId, directory: NodeId, from: u64) -> Result<u64> {
        let (volume, mut cookies) = (self.volume, Vec::new());
        let listed =
            volume.store.scan(Table::Entries.key(directory.0, from).to_end_of_id(), |key, _| {
                cookies.push(key.index)?;
                Ok(if cookies.len() < ENTRIES_PER_LISTING { Next::Continue } else { Next::Stop })
            });
        // The view may be all that is left of the names in a lost page.
        if listed == Err(Error::Damaged) {
            return Ok(u64::MAX);
        }
        listed?;
        let last = cookies.get(ENTRIES_PER_LISTING - 1).copied().unwrap_or(u64::MAX);
        let expected = Expected { range: from..=last, cookies, secret: volume.secret() };
        self.push(Action::Prune { directory: step, expected }).map(|()| last)
    }

    /// Whether a merged chore is going to look at all below `directory`. Without this, renaming
    /// nested directories would cost their number times the files below them.
    pub(super) fn is_covered(&mut self, directory: NodeId) -> Result<bool> {
        let (mut step, mut way) = (self.step_of(directory)?.unwrap_or(ROOT), Vec::new());
        let is_covered = loop {
            if let Some(known) =
                self.covered.get(&step).copied().or((step == ROOT).then_some(false))
            {
                break known;
            }
            way.push(step)?;
            if self
                .volume
                .find_merged(self.plan.branch, &self.plan.trail.deep_chore(step)?)?
                .is_some()
            {
                break true;
            }
            step = self.plan.trail.step(step)?.parent;
        };
        way.into_iter().try_for_each(|step| self.covered.insert(step, is_covered))?;
        Ok(is_covered)
    }
}
