// SPDX-License-Identifier: GPL-2.0

//! Walks over the nodes in the order of their ids: once to add up the work, and once to do it.

use super::runner::Allowance;
use super::work::Step;
use super::{JobKind, JobNode, JobRecord, JobRunner, Jobs, Phase};
use crate::catalog::List;
use crate::error::{Error, Result};
use crate::format::record::NodeId;
use crate::sys::{self, Severity};

/// The list that a job works through, unless it takes all nodes.
fn list_of(kind: JobKind) -> Option<List> {
    match kind {
        JobKind::Repair => Some(List::Suspect),
        JobKind::Move => Some(List::Moving),
        _ => None,
    }
}

impl Jobs {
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
        let bytes_before = record.bytes;
        loop {
            if (kind, record.phase, record.node) == (JobKind::Scrub, Phase::Working, NodeId(0)) {
                self.scrub_names(jobs, record)?;
                return Ok(false);
            }
            let next = match list_of(kind) {
                Some(list) => jobs.catalog.next_listed(list, record.node)?,
                None => jobs.catalog.next_node(record.node)?,
            };
            match (next, record.phase) {
                (Some(id), _) => self.visit(jobs, kind, id, record)?,
                (None, Phase::Counting) => {
                    (record.phase, record.node) = (Phase::Working, NodeId(0))
                }
                (None, _) => return Ok(true),
            }
            if allowance.is_spent(record.bytes - bytes_before) {
                return Ok(false);
            }
        }
    }

    fn visit(&mut self, jobs: &Jobs, kind: JobKind, id: NodeId, record: &mut JobRecord) -> Result {
        jobs.space.prepare_change()?;
        if record.node != id {
            (record.node, record.row) = (id, 0);
        }
        let step = JobNode::load(jobs.files.clone(), id).and_then(|node| match record.phase {
            Phase::Counting => jobs.weigh(kind, &node).map(|work| {
                record.total = record.total.saturating_add(work);
                Step::Nothing
            }),
            _ => self.work(jobs, kind, &node, record),
        });
        let step = match record.phase {
            Phase::Counting => step,
            _ => jobs.check_not_hidden(kind, id, step),
        };
        match step {
            Ok(Step::More) => return Ok(()),
            Ok(Step::Done) => {
                (record.files, record.done) = (record.files + 1, record.done.saturating_add(1))
            }
            Ok(Step::Nothing) => {}
            Err(Error::NotFound) => {
                list_of(kind).map_or(Ok(()), |list| jobs.files.unlist(list, id))?
            }
            // A file that a handover passed over would be believed on a disk that is blank.
            Err(error) if kind == JobKind::Handover && error != Error::Damaged => {
                return Err(error)
            }
            Err(error @ (Error::NoMemory | Error::ReadOnly)) => return Err(error),
            Err(_) => record.failures += u64::from(record.phase == Phase::Working),
        }
        (record.node, record.row) = (NodeId(id.0.checked_add(1).ok_or(Error::Damaged)?), 0);
        Ok(())
    }
}
