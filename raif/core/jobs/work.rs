// SPDX-License-Identifier: GPL-2.0

//! What each kind of walk does to one node, and at its end.

use super::{Crew, JobKind, JobRecord, Mover};
use crate::data::File;
use crate::error::{Error, Result};
use crate::format::items::DeferredOp;
use crate::format::key::Key;
use crate::format::record::{mode, Body, NodeId};
use crate::layout::BLOCK_BYTES;
use crate::set::BranchSet;
use crate::store::Next;
use crate::sys::{self, Arc, Severity};
use crate::volume::{Change, Listed, Node, Volume};

/// What came of a step on one node.
pub(super) enum Step {
    /// It needed nothing.
    Nothing,
    /// It needs another step.
    More,
    Done,
}

impl Volume {
    /// The body that a job would move a file to.
    pub(crate) fn destination(&self, kind: JobKind, file: &File) -> Result<Option<Body>> {
        let is_leaving = |body: Body| !(body.layout.branches() & self.policy().leaving).is_empty();
        match kind {
            JobKind::Drain if file.content().body.is_some_and(is_leaving) => {
                self.body_under_rule(file)
            }
            JobKind::Move => Ok(self.body_under_new_rule(file)?.or(self.body_round_defects(file))),
            JobKind::Apply if self.knows_all_rules() => self.body_under_rule(file),
            JobKind::Rebalance => self.body_for_balance(file),
            _ => Ok(None),
        }
    }

    /// The work that a node is: one for itself, and one for each block to be read.
    pub(super) fn weigh(&self, kind: JobKind, node: &Node) -> Result<u64> {
        let Ok(file) = node.file() else { return Ok(0) };
        Ok(match kind {
            JobKind::Handover | JobKind::Search => 1,
            JobKind::Repair | JobKind::Scrub => 1 + file.content().blocks,
            JobKind::Apply if file.has_old_checksums(self)? => 1 + file.content().blocks,
            _ => self.destination(kind, file)?.map_or(0, |_| 1 + file.content().blocks),
        })
    }

    fn hand_over(&self, node: &Node) -> Result<Step> {
        let blank = self.branches.blank.get();
        let Ok(file) = node.file() else {
            let mut change = Change::default();
            self.assign(
                &mut change,
                blank & self.holders.get(),
                &DeferredOp::Present { file: node.id(), loose: 0..0 },
            )?;
            return self.apply(change).map(|_| Step::Nothing);
        };
        let mut editor = file.edit(self);
        editor.settle_quietly()?;
        blank.iter().try_for_each(|branch| editor.forget_piece(branch))?;
        let has_changed = self.hand_to_spares(&mut editor, file)? || !blank.is_empty();
        Ok(if has_changed { Step::Done } else { Step::Nothing })
    }

    fn check(&self, node: &Node, record: &mut JobRecord, lost_so_far: &mut bool) -> Result<Step> {
        let (Ok(file), id) = (node.file(), node.id()) else { return Ok(Step::Nothing) };
        if record.row == 0 {
            *lost_so_far = false;
        }
        let scrubbed = file.edit(self).scrub(record.row)?;
        (record.bytes, record.done) =
            (record.bytes + scrubbed.bytes, record.done.saturating_add(scrubbed.blocks));
        if scrubbed.lost && !core::mem::replace(lost_so_far, true) {
            self.list_file(Listed::Lost, id)?;
        }
        if let Some(row) = scrubbed.next_row {
            record.row = row;
            return Ok(Step::More);
        }
        // What was repaired is on the disks before anyone is told that all is well.
        file.edit(self).settle()?;
        self.unlist(Listed::Suspect, id)?;
        let members = file.content().body.map_or(BranchSet::EMPTY, |body| body.layout.branches());
        match *lost_so_far && self.is_listed(Listed::Lost, id)? {
            true => Err(Error::Damaged),
            false if (members - self.branches.supplying()).is_empty() => {
                self.unlist(Listed::Lost, id).map(|()| Step::Done)
            }
            false => Ok(Step::Done),
        }
    }

    /// Gives a file new checksums. `record.row` is 0 until that has begun.
    fn convert(&self, file: &File, record: &mut JobRecord, has_failed: &mut bool) -> Result<Step> {
        if record.row == 0 {
            *has_failed = false;
            if !file.has_old_checksums(self)? {
                return Ok(Step::Nothing);
            }
        }
        let converted = file.edit(self).convert_checksums(record.row)?;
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

    /// Lists the entries of a directory, unless one above it is listed and will bring it back. Nested
    /// directories would otherwise have each file judged once for each of them.
    fn list_entries_to_move(&self, directory: NodeId) -> Result {
        let mut comes_back = None;
        self.each_entry(directory, |entry| {
            // Judging a file takes the way to the root too, so this costs no more than that.
            if comes_back.is_none() && u16::from(entry.kind) << 12 == mode::FILE {
                let way = self.ancestry(directory).ok().flatten().unwrap_or_default();
                let is_listed =
                    |(id, _): &(NodeId, _)| self.is_listed(Listed::Moving, *id) == Ok(true);
                comes_back = Some(way.iter().skip(1).any(is_listed));
            }
            match comes_back {
                Some(true) => Ok(()),
                _ => self.list_file(Listed::Moving, entry.id),
            }
        })
    }

    /// Has the views of `branches` compared with the catalog, from the root down.
    pub(crate) fn review(&self, branches: BranchSet) -> Result {
        let reviewed = self.each_entry(NodeId::ROOT, |entry| {
            let mut change = Change::default();
            self.assign(
                &mut change,
                branches,
                &DeferredOp::Show { directory: NodeId::ROOT, name: &entry.name, deep: true },
            )?;
            self.make_room()?;
            self.apply(change).map(drop)
        });
        // The entries in a lost page get their turn when it is back.
        reviewed.or_else(|error| if error == Error::Damaged { Ok(()) } else { Err(error) })
    }

    /// Does what comes after a walk, and says whether the job is over.
    pub(super) fn conclude(&self, kind: JobKind, record: &JobRecord) -> Result<bool> {
        match kind {
            JobKind::Handover => self.trust_blank_branches()?,
            JobKind::Drain if !self.finish_draining()? && record.files > 0 => return Ok(false),
            JobKind::Rebuild if record.failures == 0 => {
                // Blocks that could not be had at an earlier attempt may be there now.
                let recheck = |key: Key, _: &[u8]| {
                    self.list_file(Listed::Suspect, NodeId(key.id)).map(|()| Next::Continue)
                };
                self.store.scan(Listed::Lost.table().all(), recheck)?;
            }
            JobKind::Apply if record.failures == 0 && self.store.lost_pages() == 0 => {
                self.note_checksums_converted()?
            }
            JobKind::Repair => _ = self.next_listed(Listed::Suspect, NodeId(0))?,
            JobKind::Move => _ = self.next_listed(Listed::Moving, NodeId(0))?,
            _ => {}
        }
        self.next_listed(Listed::Lost, NodeId(0))?;
        if matches!(kind, JobKind::Drain | JobKind::Apply | JobKind::Rebalance | JobKind::Scrub) {
            let (name, JobRecord { files, failures, .. }) = (kind.name(), record);
            let severity = if *failures == 0 { Severity::Info } else { Severity::Warning };
            sys::log(
                severity,
                format_args!("{name} has ended: {files} files done, {failures} failed"),
            );
        }
        Ok(true)
    }
}

impl Crew {
    pub(super) fn work(
        &mut self,
        volume: &Arc<Volume>,
        kind: JobKind,
        node: &Node,
        record: &mut JobRecord,
    ) -> Result<Step> {
        match (kind, node.file()) {
            (JobKind::Handover, _) => volume.hand_over(node),
            (JobKind::Repair, _) => volume.check(node, record, &mut self.repair_has_loss),
            (JobKind::Scrub, _) => volume.check(node, record, &mut self.scrub_has_loss),
            (JobKind::Search, Ok(file)) => volume.reconsider(file).map(|()| Step::Done),
            (JobKind::Move, Ok(file)) => {
                let step = self.relocate(volume, kind, node, record)?;
                if !matches!(step, Step::More) {
                    volume.unlist(Listed::Moving, node.id())?;
                    // It may have been listed anew just before.
                    volume.reconsider(file)?;
                }
                Ok(step)
            }
            (JobKind::Move, Err(_)) => {
                volume.list_entries_to_move(node.id())?;
                volume.unlist(Listed::Moving, node.id()).map(|()| Step::Done)
            }
            (JobKind::Apply, Ok(file)) if record.row > 0 => {
                volume.convert(file, record, &mut self.conversion_has_failed)
            }
            (JobKind::Apply, Ok(file)) => match self.relocate(volume, kind, node, record)? {
                Step::Nothing => volume.convert(file, record, &mut self.conversion_has_failed),
                step => Ok(step),
            },
            (_, Ok(_)) => self.relocate(volume, kind, node, record),
            (_, Err(_)) => Ok(Step::Nothing),
        }
    }

    fn relocate(
        &mut self,
        volume: &Arc<Volume>,
        kind: JobKind,
        node: &Node,
        record: &mut JobRecord,
    ) -> Result<Step> {
        let is_own = |(own, mover): &(JobKind, Mover)| *own == kind && mover.file() == node.id();
        let step = match self.movers.iter().any(is_own) {
            _ if kind != JobKind::Drain && node.attributes().links == 0 => Ok(Step::Nothing),
            true => Ok(Step::More),
            false => self.start_moving(volume, kind, node),
        };
        let step = step.and_then(|step| match (step, self.movers.iter().find(|own| is_own(own))) {
            (Step::More, Some((_, mover))) => {
                let (blocks, is_finished) = mover.step(volume)?;
                (record.bytes, record.done) =
                    (record.bytes + blocks * BLOCK_BYTES, record.done.saturating_add(blocks));
                Ok(if is_finished { Step::Done } else { Step::More })
            }
            (step, _) => Ok(step),
        });
        if !matches!(step, Ok(Step::More)) {
            self.movers.retain(|own| !is_own(own));
        }
        // The file was emptied meanwhile, so look at it anew.
        step.or_else(|error| if error == Error::Busy { Ok(Step::More) } else { Err(error) })
    }

    fn start_moving(&mut self, volume: &Arc<Volume>, kind: JobKind, node: &Node) -> Result<Step> {
        let file = node.file()?;
        let Some(body) = volume.destination(kind, file)? else { return Ok(Step::Nothing) };
        if file.content().body.is_some_and(|body| body.placeholder) {
            return file.edit(volume).drop_placeholder().map(|()| Step::Done);
        }
        self.movers.retain(|(_, other)| other.file() != node.id());
        self.movers.push((kind, Mover::start(volume, node.id(), body)?)).map(|()| Step::More)
    }

    /// The first part of a scrub: the catalog, the labels and the views.
    pub(super) fn scrub_names(&mut self, volume: &Volume, record: &mut JobRecord) -> Result {
        let (next, bytes) = volume.store.scrub(core::mem::take(&mut self.names_checked))?;
        record.bytes += bytes;
        match next {
            Some(next) => self.names_checked = next,
            None => {
                // Writing them anew also repairs them.
                volume.store.checkpoint()?;
                volume.membership.record(&mut volume.membership.lock())?;
                volume.review(volume.working())?;
                record.node = NodeId::ROOT;
            }
        }
        Ok(())
    }
}
