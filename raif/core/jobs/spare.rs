// SPDX-License-Identifier: GPL-2.0

//! Lets a spare step in for a branch that is lost.
//!
//! The spare takes that branch's place in the rules, and its share of each file that can be rebuilt.
//! The lost branch keeps its seat, so files without redundancy come back if it does.

use super::JobKind;
use crate::branch::{Fault, SECOND};
use crate::data::{Editor, Exposure, File};
use crate::error::{Error, Result};
use crate::format::items::decode_field;
use crate::format::key::Table;
use crate::format::record::BodyId;
use crate::layout::Layout;
use crate::mount::Names;
use crate::set::{BranchId, BranchSet};
use crate::store::Next;
use crate::sys::Severity;
use crate::volume::Volume;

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
    pub(super) fn step(&mut self, volume: &Volume, now: u64) -> Result {
        let lost = volume.next_to_stand_in_for();
        self.0 = lost.map(|lost| self.0.filter(|waiting| waiting.0 == lost).unwrap_or((lost, now)));
        let Some((lost, since)) = self.0 else { return Ok(()) };
        let has_failed =
            matches!(volume.branches.get(lost).link.lock().trouble, Some(Fault::Failed(_)));
        let grace = volume.branches.timeout().min(if has_failed { GRACE } else { u64::MAX });
        let spare = volume.ready_spares().iter().max_by_key(|&id| volume.ledger.room(id));
        let Some(spare) = spare.filter(|_| now >= since + grace) else { return Ok(()) };
        // Files whose old pieces are still to be freed there cannot use it. With a bad inode, that
        // takes for ever.
        let is_patient = now < since + grace + volume.branches.timeout();
        if is_patient && volume.store.first_key(Table::Frees.all_on(spare))?.is_some() {
            return Ok(());
        }
        let stand_in = |roster: &mut crate::format::label::MemberTable| {
            roster.slot_mut(spare).ok_or(Error::Invalid)?.stands_for = Some(lost);
            Ok(())
        };
        volume.change_roster(None, stand_in).map_err(|refusal| refusal.error)?;
        let name = Names(&volume.branches, BranchSet::of(spare));
        let name = crate::text::Text::format(format_args!("{name}"))?;
        volume
            .branches
            .get(lost)
            .log(Severity::Warning, format_args!("is lost, so the spare {name} steps in"));
        volume.start_job(JobKind::Handover)
    }
}

impl Volume {
    fn ready_spares(&self) -> BranchSet {
        self.spares.get() & self.branches.serving()
    }

    /// A branch that is out of service, if there is a spare for it.
    pub(super) fn next_to_stand_in_for(&self) -> Option<BranchId> {
        let online = self.branches.online();
        (!self.ready_spares().is_empty())
            .then(|| self.policy().staying().find(|&id| !online.contains(id)))?
    }

    /// A member of `layout` that is lost, and the spare to rebuild it on, if enough others serve.
    fn substitution(
        &self,
        stand_ins: &[(BranchId, BranchId)],
        layout: &Layout,
    ) -> Option<(BranchId, BranchId)> {
        let (members, serving) = (layout.branches(), self.branches.serving());
        let weak = layout.members_on(members - serving);
        let fits = |&(lost, spare): &(BranchId, BranchId)| {
            (members - self.branches.online()).contains(lost) && (serving - members).contains(spare)
        };
        stand_ins.iter().copied().find(fits).filter(|_| layout.survives(0, weak))
    }

    /// What decides which files can be rebuilt.
    pub(super) fn circumstances(&self) -> Circumstances {
        let stand_ins = self.policy().stand_ins.iter().map(|&(_, spare)| spare).collect();
        Circumstances { serving: self.branches.serving(), lagging: self.lagging.get(), stand_ins }
    }

    pub(super) fn has_files_for_spares(&self) -> bool {
        let policy = self.policy();
        !policy.stand_ins.is_empty()
            && self.upkeep.board.lock().spares_tried_with != Some(self.circumstances())
            && self.count_files(|layout| self.substitution(&policy.stand_ins, layout).is_some()) > 0
    }

    /// Such a piece could be taken for a new one with its name.
    fn is_yet_to_free(&self, branch: BranchId, body: BodyId) -> Result<bool> {
        let mut is_listed = false;
        self.store.scan_readable(Table::Frees.all_on(branch), |_, value| {
            is_listed = decode_field::<BodyId>(value)? == body;
            Ok(if is_listed { Next::Stop } else { Next::Continue })
        })?;
        Ok(is_listed)
    }

    fn needs_lost_members(&self, file: &File, layout: &Layout) -> Result<bool> {
        let serving = self.branches.serving();
        let weak = layout.members_on(layout.branches() - (serving - self.lagging.get()));
        Ok(!layout.survives(0, weak) && file.exposure_with(self, serving)? == Exposure::Lost)
    }

    /// Gives the file's lost members to their spares, and says whether there were any.
    pub(super) fn hand_to_spares(&self, editor: &mut Editor<'_>, file: &File) -> Result<bool> {
        let Some(body) = file.content().body else { return Ok(false) };
        match self.substitution(&self.policy().stand_ins, &body.layout) {
            None => return Ok(false),
            Some(_) if body.placeholder => editor.drop_placeholder()?,
            // Its other members lack blocks too, so it needs the lost one back.
            Some(_) if self.needs_lost_members(file, &body.layout)? => return Ok(false),
            Some((_, spare)) if self.is_yet_to_free(spare, body.id)? => return Ok(false),
            Some((lost, spare)) => editor.hand_over_piece(lost, spare)?,
        }
        Ok(true)
    }
}
