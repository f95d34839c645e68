// SPDX-License-Identifier: GPL-2.0

//! The drain of a branch that is being replaced: each of its pieces goes to the other disk as it is.

use super::ahead::ReadAhead;
use super::substitute::{count, share_of};
use super::walk::cause_of;
use super::work::Step;
use super::{JobKind, JobNode, JobRecord, Jobs};
use crate::branch::Fault;
use crate::catalog::List;
use crate::error::{Error, Result};
use crate::file::{Exposure, FileRef, Reason, Route};
use crate::format::event::EventKind;
use crate::format::items::DeferredOp;
use crate::format::record::NodeId;
use crate::members::{clear_out_with_pieces, Config, Replacement};
use crate::set::{BranchId, BranchSet};
use crate::sys::{Map, Vec};

/// So many files are kept in memory at most.
const MANY_PIECES: usize = 1024;

fn route_of(replacement: Replacement) -> Route {
    // The old disk is left as it is, so that it can stand in for the new one.
    let reason = Reason::Replacement { keeps_old: !replacement.is_cancelled };
    Route { from: replacement.source(), to: replacement.target(), reason }
}

/// What a replacement keeps in memory.
#[derive(Default)]
pub(super) struct Replacer {
    /// The file whose piece takes more than one step.
    copying: Option<JobNode>,
    /// Those whose new pieces wait for a sync, which they share at the end of the step.
    copied: Vec<JobNode>,
    /// Those whose new piece has a bad place. Only a whole move gives them others.
    unfit: Map<NodeId, ()>,
    /// The disk that has those places.
    target: Option<BranchId>,
}

impl Replacer {
    /// Takes a step on one node, unless that is for an ordinary drain to do.
    pub(super) fn work(
        &mut self,
        jobs: &Jobs,
        node: &JobNode,
        record: &mut JobRecord,
        ahead: &mut ReadAhead,
    ) -> Result<Option<Step>> {
        let Some(route) = jobs.members.replacement().map(route_of) else { return Ok(None) };
        let Ok(file) = node.file() else {
            let show = DeferredOp::Present { file: node.id, loose: 0..0 };
            let shows = jobs.members.name_branches() & BranchSet::of(route.to);
            return jobs.catalog.change(|it| it.defer(shows, &show)).map(|()| Some(Step::Nothing));
        };
        let body = file.content().body.filter(|body| body.layout.branches().contains(route.from));
        let Some(body) = body.filter(|_| self.unfit.get(&node.id).is_none()) else {
            return Ok(None);
        };
        if body.placeholder {
            return file.edit().drop_placeholder().map(|()| Some(Step::Done));
        }
        let held = JobNode::load(jobs.files.clone(), node.id)?;
        self.copying = None;
        let copied = jobs.copy_piece(file, route, ahead);
        let copied = match copied.inspect_err(|&error| self.note_failure(node.id, error)) {
            Err(Error::Busy) => return Ok(Some(Step::More)),
            copied => copied?,
        };
        if !count(copied, record) {
            self.copying = Some(held);
            return Ok(Some(Step::More));
        }
        if self.copied.len() >= MANY_PIECES {
            self.switch_pieces(jobs, record)?;
        }
        self.copied.push(held).map(|()| Some(Step::Done))
    }

    fn note_failure(&mut self, id: NodeId, error: Error) {
        if error == Error::Damaged && self.unfit.len() < MANY_PIECES {
            let _ = self.unfit.insert(id, ());
        }
    }

    /// Makes the pieces that have been copied the members. Any that is left out goes with the next
    /// walk.
    pub(super) fn switch_pieces(&mut self, jobs: &Jobs, record: &mut JobRecord) -> Result {
        let (copied, replacement) = (core::mem::take(&mut self.copied), jobs.members.replacement());
        let Some(replacement) = replacement else { return Ok(()) };
        jobs.branches.flush_if_many(copied.len(), BranchSet::of(replacement.target()))?;
        for node in copied {
            jobs.space.prepare_change()?;
            match jobs.switch_piece(node.file()?, replacement) {
                Ok(true) => {}
                Ok(false) => jobs.note_gaps(node.id, record),
                Err(error @ (Error::NoMemory | Error::ReadOnly)) => return Err(error),
                Err(error) => {
                    self.note_failure(node.id, error);
                    record.files = record.files.saturating_sub(1);
                    if error != Error::Busy {
                        jobs.note_failure(JobKind::Drain, node.id, record, cause_of(error));
                    }
                    jobs.note_leftover(node.id, jobs.blocks_to_transfer(node.file()?).is_some())?;
                }
            }
        }
        Ok(())
    }

    /// Lets go of what the job has left behind.
    pub(super) fn keep_up_with(&mut self, jobs: &Jobs) {
        let record = jobs.record(JobKind::Drain);
        self.copying.take_if(|node| !record.is_at(node.id));
        let target = jobs.members.replacement().map(Replacement::target);
        if core::mem::replace(&mut self.target, target) != target {
            self.unfit = Map::new();
        }
    }
}

impl Jobs {
    /// Says whether the new piece has all that the old one had.
    fn switch_piece(&self, file: FileRef<'_>, replacement: Replacement) -> Result<bool> {
        let is_whole = file.edit().finish_transfer(route_of(replacement))?;
        let availability = self.members.availability();
        let body = file.content().body.filter(|body| availability.has_all_members(&body.layout));
        if !is_whole && body.is_some() && file.exposure()? == Exposure::Lost {
            self.files.list(List::Lost, file.id)?;
        }
        Ok(is_whole)
    }

    /// The blocks that a replacement has to copy of a file, if that has a piece on its source.
    pub(super) fn blocks_to_transfer(&self, file: FileRef<'_>) -> Option<u64> {
        let source = self.members.replacement()?.source();
        file.content().body?.layout.branches().contains(source).then(|| share_of(file))
    }

    /// Whether a replacement has to wait for the disk that it copies to.
    pub(super) fn lacks_target(&self) -> bool {
        self.members.replacement().is_some_and(|it| !self.branches.serving().contains(it.target()))
    }

    /// Lets go of the source if it is needed no more, and says whether it has.
    #[inline(never)]
    pub(super) fn finish_replacing(&self, replacement: Replacement) -> Result<bool> {
        let Route { from, to, .. } = route_of(replacement);
        let (source, members) = (BranchSet::of(from), &self.members);
        self.files.publish_all()?;
        if self.holdup(replacement).is_some() {
            return self.plan_next_attempt(replacement).map(|()| false);
        }
        // A new disk that has nothing which is missing is left empty, for another attempt.
        let is_emptied = replacement.is_cancelled && !members.lagging().contains(to);
        if is_emptied {
            self.views.review(source)?;
            self.views.carry_out_all(source)?;
        }
        self.catalog.forget_branch(from)?;
        self.catalog.commit()?;
        let attachment = self.branches.get(from).link.lock().attachment.clone();
        let attachment = attachment.filter(|_| is_emptied && self.branches.online().contains(from));
        let dismissed = self.dismiss_source(replacement);
        if let Some(attachment) = attachment {
            clear_out_with_pieces(&self.branches, attachment, dismissed.is_ok());
        }
        dismissed?;
        members.begin_lag_check(source);
        members.end_lag(source);
        self.catalog.choose_leader();
        self.catalog.forget_branch(from)?;
        self.forget_leftovers()?;
        self.views.reset_strays(source, BranchSet::EMPTY)?;
        let outcome =
            if replacement.is_cancelled { "keeps its old disk" } else { "has its new disk" };
        self.branches.report_on(to, EventKind::Notice, b"", format_args!("{outcome}"));
        self.space.measure_all().map(|()| true)
    }

    fn dismiss_source(&self, replacement: Replacement) -> Result {
        let Route { from, to, .. } = route_of(replacement);
        let (members, in_force) = (&self.members, self.members.config());
        let mut ids = Vec::from_slice(&in_force.ids)?;
        ids.iter_mut().filter(|id| **id == from).for_each(|id| *id = to);
        let name = Vec::from_slice(&self.branches.get(replacement.old).link.lock().name)?;
        let config =
            Config::new(in_force.raiftab.clone(), &ids, &members.membership.lock().roster)?;
        let conclude = |table: &mut _| replacement.conclude(table);
        let let_go = |_: &mut _| {
            self.branches.release(from, Fault::Replaced);
            self.branches.get(to).link.lock().name = name;
            Ok(())
        };
        let changed = members.change_and(Some(&config), self.catalog.occupancy(), conclude, let_go);
        changed.map_err(|refusal| refusal.error)
    }
}
