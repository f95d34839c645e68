// SPDX-License-Identifier: GPL-2.0

//! Lets a spare step in for a branch that is lost.
//!
//! The spare takes that branch's place in the rules, and its share of each file that can be rebuilt.
//! The lost branch keeps its slot, so files without redundancy come back if it does.

use super::{JobKind, Jobs};
use crate::branch::{Fault, SECOND};
use crate::catalog::tables::Frees;
use crate::catalog::{QueuePlace, Table};
use crate::error::Result;
use crate::file::{Exposure, FileRef, Reason, Route};
use crate::format::event::EventKind;
use crate::invariant::OrBug;
use crate::layout::Layout;
use crate::members::{Config, Names, Redundancy};
use crate::set::{BranchId, BranchSet};

/// How long a disk that has failed gets to come back. One that is absent or hung gets the time-out.
const GRACE: u64 = 10 * SECOND;

/// The branch that a spare is waiting for, and since when.
#[derive(Default)]
pub(super) struct Spares(Option<(BranchId, u64)>);

/// A handover that has found nothing to do is not repeated while these stay the same.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Circumstances {
    serving: BranchSet,
    lagging: BranchSet,
    stand_ins: BranchSet,
}

impl Spares {
    pub(super) fn step(&mut self, jobs: &Jobs, now: u64) -> Result {
        let lost = jobs.next_to_stand_in_for();
        self.0 = lost.map(|lost| self.0.filter(|waiting| waiting.0 == lost).unwrap_or((lost, now)));
        let Some((lost, since)) = self.0 else { return Ok(()) };
        let has_failed =
            matches!(jobs.branches.get(lost).link.lock().trouble, Some(Fault::Failed(_)));
        let grace = jobs.branches.timeout().min(if has_failed { GRACE } else { u64::MAX });
        let spare = jobs.ready_spares().iter().max_by_key(|&id| jobs.space.accounts.room(id));
        let Some(spare) = spare.filter(|_| now >= since + grace) else { return Ok(()) };
        // Files whose old pieces are still to be freed there cannot use it. With a bad inode, that
        // takes for ever.
        let is_patient = now < since + grace + jobs.branches.timeout();
        let frees = Frees.starting_at(QueuePlace::new(spare, 0));
        if is_patient && jobs.catalog.first_key(frees)?.is_some() {
            return Ok(());
        }
        let stand_in = |table: &mut crate::format::label::MemberTable| {
            table.slot_mut(spare).or_bug()?.stands_for = Some(lost);
            Ok(())
        };
        jobs.members.change(jobs.catalog.occupancy(), stand_in).map_err(|refusal| refusal.error)?;
        let name = Names(&jobs.branches, BranchSet::of(spare));
        let name = crate::text::Text::format(format_args!("{name}"))?;
        jobs.branches.report_on(
            lost,
            EventKind::BranchFault,
            b"",
            format_args!("is lost, so the spare {name} steps in"),
        );
        jobs.start(JobKind::Handover)
    }
}

impl Jobs {
    fn ready_spares(&self) -> BranchSet {
        self.members.spares() & self.branches.serving()
    }

    /// A branch that is out of service, if there is a spare for it.
    pub(super) fn next_to_stand_in_for(&self) -> Option<BranchId> {
        // Each disk of a replacement has the other to stand in for it.
        let online = self.branches.online() | self.members.replacing();
        (!self.ready_spares().is_empty())
            .then(|| self.members.config().staying().find(|&id| !online.contains(id)))?
    }

    /// A member of `layout` that is lost, and the spare to rebuild it on, if enough others serve.
    fn substitution(&self, config: &Config, layout: &Layout) -> Option<(BranchId, BranchId)> {
        let (members, availability) = (layout.branches(), self.members.availability());
        let replacing = config.replacement.map_or(BranchSet::EMPTY, |it| it.both());
        let fits = |&(lost, spare): &(BranchId, BranchId)| {
            (members - self.branches.online() - replacing).contains(lost)
                && (availability.serving - members).contains(spare)
        };
        config.stand_ins.iter().copied().find(fits).filter(|_| availability.takes_writes(layout))
    }

    /// What decides which files can be rebuilt.
    pub(super) fn circumstances(&self) -> Circumstances {
        let stand_ins = self.members.config().stand_ins.iter().map(|&(_, spare)| spare).collect();
        Circumstances {
            serving: self.branches.serving(),
            lagging: self.members.lagging(),
            stand_ins,
        }
    }

    pub(super) fn has_files_for_spares(&self) -> bool {
        let config = self.members.config();
        !config.stand_ins.is_empty()
            && self.table.lock().spares_tried_with != Some(self.circumstances())
            && self.catalog.count_files(|layout| self.substitution(&config, layout).is_some()) > 0
    }

    /// Whether a spare that has stepped in is still to remove some piece.
    pub(super) fn is_spare_freeing(&self) -> Result<bool> {
        for &(_, spare) in self.members.config().stand_ins.iter() {
            if self.catalog.first_key(Frees.starting_at(QueuePlace::new(spare, 0)))?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn needs(&self, branch: BranchId, file: FileRef<'_>, layout: &Layout) -> Result<bool> {
        let without = self.members.availability().without(branch);
        Ok(without.redundancy(layout) >= Redundancy::Uncertain
            && file.exposure_with(without)? == Exposure::Lost)
    }

    /// Where the piece of a lost member would go. What takes long to find out is not asked again
    /// for a file that `is_under_way`.
    pub(super) fn route_to_spare(
        &self,
        file: FileRef<'_>,
        is_under_way: bool,
    ) -> Result<Option<Route>> {
        let Some(body) = file.content().body else { return Ok(None) };
        let Some((from, to)) = self.substitution(&self.members.config(), &body.layout) else {
            return Ok(None);
        };
        // If its other members lack blocks too, it needs the lost one back.
        let can_go = body.placeholder
            || is_under_way
            || !(self.needs(from, file, &body.layout)?
                || self.catalog.is_yet_to_free(to, body.id)?);
        Ok(can_go.then_some(Route { from, to, reason: Reason::Spare }))
    }
}
