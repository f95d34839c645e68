// SPDX-License-Identifier: GPL-2.0

//! Walks over the nodes in the order of their ids: once to add up the work, and once to do it.

use super::group::MoveGroup;
use super::runner::Allowance;
use super::scrub::NAMES;
use super::tally::starts_at_once;
use super::work::Step;
use super::{JobKind, JobNode, JobRecord, JobRunner, Jobs, Phase};
use crate::catalog::List;
use crate::error::{Error, Result};
use crate::format::event::EventKind;
use crate::format::record::NodeId;
use crate::sys::{self, with_stack, Severity};

/// The list that a job works through, unless it takes all nodes.
fn list_of(kind: JobKind) -> Option<List> {
    match kind {
        JobKind::Repair => Some(List::Suspect),
        JobKind::Move => Some(List::Moving),
        _ => None,
    }
}

/// Why a job has failed on a file.
pub(super) fn cause_of(error: Error) -> &'static str {
    match error {
        Error::NoSpace => "the branches that it needs have no room",
        Error::TooBig => "it is too large for the branches that it needs",
        Error::Damaged => "some of it cannot be read or rebuilt",
        _ => "some of it cannot be read, or a branch that it needs is out of service",
    }
}

impl Jobs {
    /// The first node from `from` on that was there when the job took its first step of this mount.
    /// A newer one has got its layout under what the job is to bring about.
    pub(super) fn next_older_node(&self, kind: JobKind, from: NodeId) -> Result<Option<NodeId>> {
        let end = self.notes(kind).end.unwrap_or_else(|| {
            let end = self.catalog.next_node_id();
            self.edit_notes(kind, |notes| notes.end = Some(end));
            end
        });
        Ok(self.catalog.next_node(from)?.filter(|&id| id < end))
    }

    /// Counts a file that a drain has moved without some of its blocks.
    pub(super) fn note_gaps(&self, id: NodeId, record: &mut JobRecord) {
        let cause = "it has moved, but some of its blocks could not be read";
        self.note_failure(JobKind::Drain, id, record, cause);
        self.table.lock().notes.get_mut(&JobKind::Drain).into_iter().for_each(|it| it.gaps += 1);
    }

    /// Counts a node that a job could not deal with. The first of each run that the owner has asked
    /// for become events; the other jobs would repeat theirs with each attempt.
    pub(super) fn note_failure(
        &self,
        kind: JobKind,
        id: NodeId,
        record: &mut JobRecord,
        cause: &'static str,
    ) {
        use JobKind::*;
        const MOST_EVENTS: u64 = 100;
        record.failures += 1;
        let mut table = self.table.lock();
        let events = table.notes.get_mut(&kind).map_or(u64::MAX, |notes| {
            (notes.cause, notes.explained) = (Some(cause), notes.explained + 1);
            notes.explained
        });
        drop(table);
        if matches!(kind, Drain | Apply | Rebalance | Scrub) && events <= MOST_EVENTS {
            let (name, path) = (kind.name(), self.catalog.describe(id));
            self.branches.events.record(
                EventKind::FileFailed,
                b"",
                path.path(),
                format_args!("{name} failed on {path}: {cause}"),
            );
        }
    }

    /// Turns a step that has ended into a failure, if a lost page hid part of the node from it.
    fn check_not_hidden(&self, kind: JobKind, id: NodeId, step: Result<Step>) -> Result<Step> {
        let is_thorough = matches!(kind, JobKind::Scrub | JobKind::Handover);
        let has_ended = matches!(step, Ok(Step::Done | Step::Nothing) | Err(Error::Damaged));
        if !is_thorough || !has_ended || self.catalog.lost_pages() == 0 {
            return step;
        }
        let Some(damage) = self.catalog.damage_of(id)? else { return step };
        if self.branches.may_log() {
            let (name, path) = (kind.name(), self.catalog.describe(id));
            sys::log(Severity::Error, format_args!("{name}: {path} {damage}"));
        }
        Err(Error::Damaged)
    }
}

impl JobRunner {
    /// Goes on with a walk, and says whether it has ended.
    pub(super) fn walk(
        &mut self,
        jobs: &Jobs,
        kind: JobKind,
        record: &mut JobRecord,
        allowance: Allowance,
    ) -> Result<bool> {
        with_stack::<11, _>(|| {
            let mut group = MoveGroup::default();
            let walked = self.visit_some(jobs, kind, record, allowance, &mut group);
            let has_all = self.finish_moves(jobs, kind, group, record);
            Ok(walked? & has_all?)
        })
    }

    fn visit_some(
        &mut self,
        jobs: &Jobs,
        kind: JobKind,
        record: &mut JobRecord,
        allowance: Allowance,
        group: &mut MoveGroup,
    ) -> Result<bool> {
        let (bytes_before, is_drain) = (record.bytes, kind == JobKind::Drain);
        let leftovers = (is_drain && jobs.has_only_leftovers()?).then_some(List::Uncopied);
        let next_from = |from| match list_of(kind).or(leftovers) {
            Some(list) => jobs.catalog.next_listed(list, from),
            None => jobs.next_older_node(kind, from),
        };
        if starts_at_once(kind) {
            jobs.tally_some(kind, record, &next_from)?;
        }
        loop {
            while (kind, record.phase) == (JobKind::Scrub, Phase::Counting)
                && record.node == NodeId(0)
                && jobs.list_more_to_scrub(record)?
            {
                if allowance.is_spent(0) {
                    return Ok(false);
                }
            }
            let next = match kind {
                JobKind::Scrub => jobs.next_to_scrub(record)?,
                _ => next_from(record.node)?,
            };
            match (next, record.phase) {
                (Some(NAMES), _) if kind == JobKind::Scrub => {
                    return self.scrub_names(jobs, record).map(|()| false)
                }
                (Some(id), _) => self.visit(jobs, kind, id, record, group)?,
                (None, Phase::Counting) => {
                    (record.phase, record.node) = (Phase::Working, NodeId(0));
                    if kind == JobKind::Scrub {
                        jobs.scale_scrub(record);
                        // One that was cancelled may have left these half-way.
                        (self.names_checked, self.has_counted_strays) = Default::default();
                    }
                }
                (None, _) => return Ok(true),
            }
            let has_marked_enough = kind == JobKind::Handover && self.handover.is_spent();
            if allowance.is_spent(record.bytes - bytes_before)
                || has_marked_enough
                || group.is_full()
                || jobs.must_wait(kind)
            {
                return Ok(false);
            }
        }
    }

    fn visit(
        &mut self,
        jobs: &Jobs,
        kind: JobKind,
        id: NodeId,
        record: &mut JobRecord,
        group: &mut MoveGroup,
    ) -> Result {
        jobs.space.prepare_change()?;
        if record.node != id {
            (record.node, record.row) = (id, 0);
        }
        let step = JobNode::load(jobs.files.clone(), id).and_then(|node| match record.phase {
            Phase::Counting => jobs.weigh(kind, &node).map(|work| {
                record.total = record.total.saturating_add(work);
                Step::Nothing
            }),
            _ => self.work(jobs, kind, &node, record, group),
        });
        let step = match record.phase {
            Phase::Counting => step,
            _ => jobs.check_not_hidden(kind, id, step),
        };
        let failures_before = record.failures;
        let is_drain_at_work = (kind, record.phase) == (JobKind::Drain, Phase::Working);
        match step {
            Ok(Step::More) => return Ok(()),
            Ok(Step::Done) => record.count_file(),
            Ok(Step::Nothing | Step::Grouped) => {}
            Err(Error::NotFound) => {
                list_of(kind).map_or(Ok(()), |list| jobs.files.unlist(list, id))?
            }
            // The group's files take their room twice, and going back for one would repeat a failure.
            Ok(Step::Failed(_)) | Err(_) if group.close() => return Ok(()),
            // A file that a handover passed over would be believed on a disk that is blank.
            Err(error) if kind == JobKind::Handover && error != Error::Damaged => {
                return Err(error)
            }
            Err(error @ (Error::NoMemory | Error::ReadOnly)) => return Err(error),
            Err(_) if record.phase != Phase::Working => {}
            Ok(Step::Incomplete) => record.failures += 1,
            Ok(Step::Failed(cause)) => jobs.note_failure(kind, id, record, cause),
            Err(error) => jobs.note_failure(kind, id, record, cause_of(error)),
        }
        if is_drain_at_work && jobs.members.replacement().is_some() {
            jobs.note_leftover(id, record.failures > failures_before)?;
        }
        if (kind, record.phase) == (JobKind::Scrub, Phase::Working) {
            jobs.note_scrubbed(id)?;
        }
        (record.node, record.row) = (NodeId(id.0.checked_add(1).ok_or(Error::Damaged)?), 0);
        Ok(())
    }
}
