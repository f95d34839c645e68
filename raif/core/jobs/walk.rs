// SPDX-License-Identifier: GPL-2.0

//! Walks over the nodes in the order of their ids: once to add up the work, and once to do it.

use super::work::Step;
use super::{Allowance, Crew, JobKind, JobRecord, Phase};
use crate::error::{Error, Result};
use crate::format::record::NodeId;
use crate::sys::{self, monotonic_nanos, Arc, Severity};
use crate::volume::{Listed, Node, Volume};

impl JobKind {
    /// The list that the job works through, unless it takes all nodes.
    pub(super) fn list(self) -> Option<Listed> {
        match self {
            Self::Repair => Some(Listed::Suspect),
            Self::Move => Some(Listed::Moving),
            _ => None,
        }
    }
}

impl Volume {
    /// Turns a step that has ended into a failure, if a lost page hid part of the node from it.
    fn check_not_hidden(&self, kind: JobKind, id: NodeId, step: Result<Step>) -> Result<Step> {
        let is_thorough = matches!(kind, JobKind::Scrub | JobKind::Handover);
        let has_ended = matches!(step, Ok(Step::Done | Step::Nothing) | Err(Error::Damaged));
        if !is_thorough || !has_ended || self.store.lost_pages() == 0 {
            return step;
        }
        let Some(casualty) = self.casualty(id)? else { return step };
        if self.may_log(monotonic_nanos()) {
            let (name, path) = (kind.name(), self.describe(id));
            sys::log(Severity::Error, format_args!("{name}: {path} {casualty}"));
        }
        Err(Error::Damaged)
    }
}

impl Crew {
    /// Goes on with a walk, and says whether it has ended.
    pub(super) fn walk(
        &mut self,
        volume: &Arc<Volume>,
        kind: JobKind,
        record: &mut JobRecord,
        allowance: Allowance,
    ) -> Result<bool> {
        let bytes_before = record.bytes;
        loop {
            if (kind, record.phase, record.node) == (JobKind::Scrub, Phase::Working, NodeId(0)) {
                self.scrub_names(volume, record)?;
                return Ok(false);
            }
            let next = match kind.list() {
                Some(list) => volume.next_listed(list, record.node)?,
                None => volume.next_node(record.node)?,
            };
            match (next, record.phase) {
                (Some(id), _) => self.visit(volume, kind, id, record)?,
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

    fn visit(
        &mut self,
        volume: &Arc<Volume>,
        kind: JobKind,
        id: NodeId,
        record: &mut JobRecord,
    ) -> Result {
        volume.make_room()?;
        if record.node != id {
            (record.node, record.row) = (id, 0);
        }
        let step = Node::load(volume.clone(), id).and_then(|node| match record.phase {
            Phase::Counting => volume.weigh(kind, &node).map(|work| {
                record.total = record.total.saturating_add(work);
                Step::Nothing
            }),
            _ => self.work(volume, kind, &node, record),
        });
        let step = match record.phase {
            Phase::Counting => step,
            _ => volume.check_not_hidden(kind, id, step),
        };
        match step {
            Ok(Step::More) => return Ok(()),
            Ok(Step::Done) => {
                (record.files, record.done) = (record.files + 1, record.done.saturating_add(1))
            }
            Ok(Step::Nothing) => {}
            Err(Error::NotFound) => kind.list().map_or(Ok(()), |list| volume.unlist(list, id))?,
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
