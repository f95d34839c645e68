// SPDX-License-Identifier: GPL-2.0

//! Which nodes a scrub takes, and what it counts for when it ends.

use super::{JobKind, JobRecord, Jobs, Phase};
use crate::branch::SECOND;
use crate::catalog::tables::ScrubDirectories;
use crate::catalog::{List, Table};
use crate::error::{Error, Result};
use crate::format::record::{mode, NodeId};
use crate::format::scrub::{Scope, ScrubRecord};
use crate::lower::Time;
use crate::set::BranchSet;
use crate::sys;

/// The walk is at this id while it checks the catalog's own pages.
pub(super) const NAMES: NodeId = NodeId(0);

pub(super) fn nanos(time: Time) -> i64 {
    time.seconds.saturating_mul(SECOND as i64).saturating_add(time.nanoseconds.into())
}

/// What status says of the scrubs.
pub(crate) struct ScrubSummary {
    pub(crate) scope: Scope,
    pub(crate) unread: BranchSet,
    /// No part of the volume has gone unchecked for longer than since then, in seconds since 1970.
    pub(crate) checked_since: i64,
}

impl Jobs {
    pub(crate) fn scrub_summary(&self) -> ScrubSummary {
        let record @ &ScrubRecord { scope, unread, .. } = &self.table.lock().scrub;
        ScrubSummary { scope, unread, checked_since: record.oldest().1 / SECOND as i64 }
    }

    fn edit_scrub<T>(&self, edit: impl FnOnce(&mut ScrubRecord) -> T) -> T {
        let table = &mut *self.table.lock();
        table.unsaved.insert(JobKind::Scrub as usize);
        edit(&mut table.scrub)
    }

    /// Starts a scrub from its beginning. The caller holds the command lock.
    pub(crate) fn start_scrub(&self, scope: Scope) -> Result {
        self.clear_scrub_lists()?;
        if let Scope::Subtree(top) = scope {
            self.add_to_scrub(NodeId(top), self.files.node(NodeId(top))?.attributes().kind())?;
        }
        let next_node = self.catalog.next_node_id().0;
        self.edit_scrub(|record| record.start(scope, nanos(sys::wall_time()), next_node))?;
        self.start(JobKind::Scrub)?;
        self.extend_scrub();
        Ok(())
    }

    /// Has a scrub of the whole volume take in all the nodes that exist now.
    pub(crate) fn extend_scrub(&self) {
        let end = self.catalog.next_node_id();
        self.edit_notes(JobKind::Scrub, |notes| notes.end = Some(end));
    }

    pub(super) fn clear_scrub_lists(&self) -> Result {
        self.catalog.clear(List::ToScrub)?;
        self.catalog.clear_scrub_directories()
    }

    fn add_to_scrub(&self, id: NodeId, kind: u16) -> Result {
        self.space.prepare_change()?;
        self.catalog.change(|transaction| match kind {
            mode::DIRECTORY => transaction.put(ScrubDirectories, id, &0),
            _ => transaction.put(List::ToScrub, id, &()),
        })
    }

    /// Lists some more of a subtree's nodes, and says whether there were any. Each file is listed
    /// once, however many names it has, and is then safe from renames.
    pub(super) fn list_more_to_scrub(&self, record: &mut JobRecord) -> Result<bool> {
        let first = self.catalog.first_intact(ScrubDirectories.all(), |id, from| Ok((id, from)))?;
        let Some((directory, from)) = first else { return Ok(false) };
        let entries = match self.catalog.list(directory, from) {
            Err(Error::Damaged) => None,
            entries => Some(entries?).filter(|_| self.space.has_room_for_names()),
        };
        if entries.is_none() {
            let cause = "its entries cannot all be read, or the catalog has no room to list them";
            self.note_failure(JobKind::Scrub, directory, record, cause);
        }
        let entries = entries.unwrap_or_default();
        entries.iter().try_for_each(|it| self.add_to_scrub(it.id, u16::from(it.kind) << 12))?;
        self.catalog.change(|transaction| match entries.last() {
            Some(last) => transaction.put(ScrubDirectories, directory, &(last.cookie + 1)),
            None => transaction.delete(ScrubDirectories, directory),
        })?;
        Ok(true)
    }

    /// The node that a scrub takes next.
    pub(super) fn next_to_scrub(&self, record: &JobRecord) -> Result<Option<NodeId>> {
        let ScrubSummary { scope, unread, .. } = self.scrub_summary();
        match (scope, record.phase) {
            (Scope::Subtree(_), _) => self.catalog.next_listed(List::ToScrub, record.node),
            (Scope::Whole, Phase::Working) if record.node == NAMES => Ok(Some(NAMES)),
            (Scope::Share(_), Phase::Working) if record.row > 0 => Ok(Some(record.node)),
            // What could not be read stays the oldest, so going on would meet it again.
            (Scope::Share(_), Phase::Working) if !unread.is_empty() => Ok(None),
            (Scope::Share(_), Phase::Working) if record.done >= record.total => {
                self.next_without_data()
            }
            (Scope::Share(_), Phase::Working) => self.longest_waiting(),
            _ => self.next_older_node(JobKind::Scrub, record.node),
        }
    }

    /// A share that is done goes on up to the next file, so that what is left waiting has data.
    fn next_without_data(&self) -> Result<Option<NodeId>> {
        let is_no_file = |&id: &NodeId| {
            self.catalog.attributes(id).is_ok_and(|it| it.is_some_and(|it| it.kind() != mode::FILE))
        };
        Ok(self.longest_waiting()?.filter(is_no_file))
    }

    /// The first of the nodes that have waited longest, unless this scrub has had them all.
    fn longest_waiting(&self) -> Result<Option<NodeId>> {
        loop {
            let ((ids, checked), started) = self.edit_scrub(|it| (it.oldest(), it.started));
            if checked >= started || ids.start == NAMES.0 {
                return Ok((checked < started).then_some(NAMES));
            }
            let next = self.catalog.next_node(NodeId(ids.start))?.filter(|id| id.0 < ids.end);
            self.edit_scrub(|record| record.mark(ids.start..next.map_or(ids.end, |id| id.0)))?;
            if next.is_some() {
                return Ok(next);
            }
        }
    }

    /// Comes between the counting and the work.
    pub(super) fn scale_scrub(&self, record: &mut JobRecord) {
        if let Scope::Share(millionths) = self.scrub_summary().scope {
            let (whole, rest) = (record.total / 1_000_000, record.total % 1_000_000);
            let share = millionths.min(1_000_000);
            record.total = (whole * share + (rest * share).div_ceil(1_000_000)).max(1);
        }
    }

    /// Notes that the scrub has had to pass over these branches.
    pub(super) fn note_unread(&self, branches: BranchSet) {
        self.edit_scrub(|record| record.unread = record.unread | branches);
    }

    /// Notes that the scrub has done all that it can for a node.
    pub(super) fn note_scrubbed(&self, id: NodeId) -> Result {
        self.edit_scrub(|record| match record.scope {
            Scope::Share(_) if record.unread.is_empty() => {
                record.mark(id.0..id.0.saturating_add(1))
            }
            _ => Ok(()),
        })
    }

    /// Comes when a scrub has been through all its nodes.
    pub(super) fn conclude_scrub(&self) -> Result {
        self.edit_scrub(|record| match record.scope {
            Scope::Whole if record.unread.is_empty() => record.mark(0..u64::MAX),
            _ => Ok(()),
        })
    }
}
