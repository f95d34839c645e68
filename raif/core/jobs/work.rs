// SPDX-License-Identifier: GPL-2.0

//! What each kind of walk does to one node.

use super::group::MoveGroup;
use super::mover::Mover;
use super::scrub::NAMES;
use super::substitute::share_of;
use super::{JobKind, JobNode, JobRecord, JobRunner, Jobs};
use crate::catalog::List;
use crate::error::{Error, Result};
use crate::file::FileRef;
use crate::format::record::{mode, Body, NodeId};

/// What came of a step on one node.
pub(super) enum Step {
    /// It needed nothing.
    Nothing,
    /// It needs another step.
    More,
    Done,
    /// It is done, or fails, with its [`MoveGroup`].
    Grouped,
    /// A branch that is out of service has kept it from being done in full.
    Incomplete,
    /// It could not be done, for this reason.
    Failed(&'static str),
}

impl Jobs {
    /// The body that a job would move a file to.
    fn destination(&self, kind: JobKind, file: FileRef<'_>) -> Result<Option<Body>> {
        let (old, new) = (file.content().body, self.better_body(kind, file)?);
        Ok(new.filter(|new| old.is_none_or(|old| self.may_exchange(kind, &old, new))))
    }

    /// Whether a drain has to get the file off some branch.
    pub(super) fn is_leaving(&self, file: FileRef<'_>) -> bool {
        let config = self.members.config();
        let leaving = config.leaving | config.replacement.iter().map(|it| it.source()).collect();
        file.content().body.is_some_and(|body| !(body.layout.branches() & leaving).is_empty())
    }

    fn better_body(&self, kind: JobKind, file: FileRef<'_>) -> Result<Option<Body>> {
        match kind {
            JobKind::Drain if self.is_leaving(file) => {
                self.placement.body_under_rule(&file.facts())
            }
            JobKind::Move => Ok(self
                .placement
                .body_under_new_rule(&file.facts())?
                .or(self.placement.body_round_defects(file.content().body))),
            JobKind::Apply if self.catalog.knows_all_rules() => {
                self.placement.body_under_rule(&file.facts())
            }
            JobKind::Rebalance => self.placement.body_for_balance(&file.facts()),
            _ => Ok(None),
        }
    }

    /// The work that a node is: one for itself, and one for each block to be read.
    pub(super) fn weigh(&self, kind: JobKind, node: &JobNode) -> Result<u64> {
        let Ok(file) = node.file() else { return Ok(0) };
        if let Some(blocks) = self.blocks_to_transfer(file).filter(|_| kind == JobKind::Drain) {
            return Ok(1 + blocks);
        }
        Ok(match kind {
            JobKind::Handover | JobKind::Search => 1,
            JobKind::Drain if self.route_for_drain(file)?.is_some() => 1 + share_of(file),
            JobKind::Repair | JobKind::Scrub => 1 + file.content().blocks,
            JobKind::Apply if file.has_old_checksums()? => 1 + file.content().blocks,
            _ => self.destination(kind, file)?.map_or(0, |_| 1 + file.content().blocks),
        })
    }

    /// Gives a file new checksums. `record.row` is 0 until that has begun.
    fn convert(
        &self,
        file: FileRef<'_>,
        record: &mut JobRecord,
        has_failed: &mut bool,
    ) -> Result<Step> {
        if record.row == 0 {
            *has_failed = false;
            if !file.has_old_checksums()? {
                return Ok(Step::Nothing);
            }
        }
        let converted = file.edit().convert_checksums(record.row)?;
        record.bytes += converted.bytes;
        record.done = record.done.saturating_add(converted.blocks);
        // Counted at once, since only the record outlasts a crash.
        record.failures +=
            u64::from(converted.is_incomplete && !core::mem::replace(has_failed, true));
        record.row = converted.next_row.unwrap_or(0);
        Ok(match converted.next_row {
            Some(_) => Step::More,
            None if *has_failed => Step::Nothing,
            None => Step::Done,
        })
    }

    /// Takes a step of a move.
    pub(super) fn step_move(&self, mover: &Mover, record: &mut JobRecord) -> Result<Step> {
        let (blocks, is_finished) = mover.step(self)?;
        record.count_blocks(blocks);
        // A new body starts with no losses, but for those that a drain has passed on.
        if is_finished && self.catalog.is_listed(List::Lost, mover.file())? {
            self.note_gaps(mover.file(), record);
        }
        Ok(if is_finished { Step::Done } else { Step::More })
    }

    /// Does what follows from such a `step`, or from finding that a file needs none.
    pub(super) fn follow_move(
        &self,
        kind: JobKind,
        node: &JobNode,
        step: Result<Step>,
    ) -> Result<Step> {
        match (kind, &step) {
            // The file was emptied meanwhile, so look at it anew.
            (_, Err(Error::Busy)) => return Ok(Step::More),
            (JobKind::Move, Err(_)) => _ = node.file()?.reassess(),
            (JobKind::Move, Ok(Step::Done | Step::Nothing)) => {
                self.files.unlist(List::Moving, node.id)?;
                // It may have been listed anew just before.
                node.file()?.reconsider()?;
            }
            _ => {}
        }
        step
    }

    /// Lists the entries of a directory, unless one above it is listed and will bring it back. Nested
    /// directories would otherwise have each file matched once for each of them.
    fn list_entries_to_move(&self, directory: NodeId) -> Result {
        let mut comes_back = None;
        self.catalog.each_entry(directory, |entry| {
            // Matching a file takes the way to the root too, so this costs no more than that.
            if comes_back.is_none() && u16::from(entry.kind) << 12 == mode::FILE {
                let way = self.catalog.ancestry(directory).ok().flatten().unwrap_or_default();
                let is_listed =
                    |(id, _): &(NodeId, _)| self.catalog.is_listed(List::Moving, *id) == Ok(true);
                comes_back = Some(way.iter().skip(1).any(is_listed));
            }
            match comes_back {
                Some(true) => Ok(()),
                _ => self.files.list(List::Moving, entry.id),
            }
        })
    }
}

impl JobRunner {
    pub(super) fn work(
        &mut self,
        jobs: &Jobs,
        kind: JobKind,
        node: &JobNode,
        record: &mut JobRecord,
        group: &mut MoveGroup,
    ) -> Result<Step> {
        if kind == JobKind::Drain {
            if let Some(step) = self.replacer.work(jobs, node, record, &mut self.ahead)? {
                return Ok(step);
            }
            let is_moving = self.movers.iter().any(|it| it.0 == kind && it.1.file() == node.id);
            if let Some(Some(step)) = (!is_moving)
                .then(|| self.substituter.work(jobs, node, record, &mut self.ahead))
                .transpose()?
            {
                return Ok(step);
            }
        }
        match (kind, node.file()) {
            (JobKind::Handover, _) => self.handover.work(jobs, node, record),
            (JobKind::Repair, _) => {
                jobs.check(kind, node, record, &mut self.repair_findings, &mut self.ahead)
            }
            (JobKind::Scrub, _) => {
                jobs.check(kind, node, record, &mut self.scrub_findings, &mut self.ahead)
            }
            (JobKind::Search, Ok(file)) => file.reconsider().map(|()| Step::Done),
            (JobKind::Move, Err(_)) => {
                jobs.list_entries_to_move(node.id)?;
                jobs.files.unlist(List::Moving, node.id).map(|()| Step::Done)
            }
            (JobKind::Apply, Ok(file)) if record.row > 0 => {
                jobs.convert(file, record, &mut self.conversion_has_failed)
            }
            (JobKind::Apply, Ok(file)) => match self.move_file(jobs, kind, node, record, group)? {
                Step::Nothing => jobs.convert(file, record, &mut self.conversion_has_failed),
                step => Ok(step),
            },
            (JobKind::Drain, Ok(file)) => {
                Ok(match self.move_file(jobs, kind, node, record, group)? {
                    Step::Nothing if jobs.blocks_to_transfer(file).is_some() => Step::Failed(
                        "its new piece has a bad place, and its rule has no other layout for it",
                    ),
                    step => step,
                })
            }
            (_, Ok(_)) => self.move_file(jobs, kind, node, record, group),
            (_, Err(_)) => Ok(Step::Nothing),
        }
    }

    fn move_file(
        &mut self,
        jobs: &Jobs,
        kind: JobKind,
        node: &JobNode,
        record: &mut JobRecord,
        group: &mut MoveGroup,
    ) -> Result<Step> {
        let is_helping = jobs.help_outgrown(node.id);
        if is_helping != Ok(false) {
            return jobs.follow_move(kind, node, is_helping.map(|_| Step::More));
        }
        let is_own = |(own, mover): &(JobKind, Mover)| *own == kind && mover.file() == node.id;
        let step = match self.movers.iter().find(|own| is_own(own)) {
            _ if kind != JobKind::Drain && node.attributes().links == 0 => Ok(Step::Nothing),
            Some((_, mover)) => jobs.step_move(mover, record),
            None => self.start_moving(jobs, kind, node, record, group),
        };
        if !matches!(step, Ok(Step::More)) {
            self.movers.retain(|own| !is_own(own));
        }
        jobs.follow_move(kind, node, step)
    }

    fn start_moving(
        &mut self,
        jobs: &Jobs,
        kind: JobKind,
        node: &JobNode,
        record: &mut JobRecord,
        group: &mut MoveGroup,
    ) -> Result<Step> {
        let file = node.file()?;
        let Some(body) = jobs.destination(kind, file)? else { return Ok(Step::Nothing) };
        if file.content().body.is_some_and(|body| body.placeholder) {
            return file.edit().drop_placeholder().map(|()| Step::Done);
        }
        self.movers.retain(|(_, other)| other.file() != node.id);
        let mover = Mover::start(jobs, kind, node.id, body)?;
        if MoveGroup::suits(jobs, kind, file, mover.members()) {
            let (blocks, has_all) = mover.copy(jobs)?;
            record.count_blocks(blocks);
            if has_all {
                return group.add(mover).map(|()| Step::Grouped);
            }
        } else if let Step::Done = jobs.step_move(&mover, record)? {
            return Ok(Step::Done);
        }
        self.movers.push((kind, mover)).map(|()| Step::More)
    }

    /// The first part of a scrub: the strays, the catalog, the labels and the views.
    pub(super) fn scrub_names(&mut self, jobs: &Jobs, record: &mut JobRecord) -> Result {
        if self.has_counted_strays.is_none() {
            // What the views are yet to take away must not be counted.
            jobs.views.carry_out_all(jobs.members.all())?;
            jobs.views.begin_counting_strays(jobs.members.all())?;
            jobs.views.begin_comparing(jobs.members.working())?;
            self.has_counted_strays = Some(false);
        }
        if self.has_counted_strays == Some(false) {
            self.has_counted_strays =
                Some(jobs.views.count_strays()? && jobs.views.compare_some()?);
            return Ok(());
        }
        let (next, bytes) = jobs.catalog.scrub(core::mem::take(&mut self.names_checked))?;
        record.bytes += bytes;
        if !jobs.catalog.store.take_unrepaired().is_empty() {
            let cause = "a damaged copy of the catalog could not be written back";
            jobs.note_failure(JobKind::Scrub, NodeId::ROOT, record, cause);
        }
        match next {
            Some(next) => self.names_checked = next,
            None => {
                // Writing them anew also repairs them.
                jobs.catalog.store.checkpoint()?;
                jobs.members.membership.record(&mut jobs.members.membership.lock())?;
                jobs.members.store_raiftabs(jobs.members.all());
                jobs.note_unread(jobs.members.name_branches() - jobs.members.serving_names());
                jobs.note_scrubbed(NAMES)?;
                (record.node, self.has_counted_strays) = (NodeId::ROOT, None);
            }
        }
        Ok(())
    }
}
