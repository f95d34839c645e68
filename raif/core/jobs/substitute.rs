// SPDX-License-Identifier: GPL-2.0

//! Drains a file by copying its one piece to another branch, where its rule allows that layout. A
//! file for which that fails in any way is moved as a whole.

use super::ahead::ReadAhead;
use super::work::Step;
use super::{JobKind, JobNode, JobRecord, Jobs};
use crate::catalog::{List, PartialPiece};
use crate::error::{Error, Result};
use crate::file::{FileRef, Reason, Route, Transferred, Wanted};
use crate::format::record::NodeId;
use crate::format::watermark::Position;
use crate::set::BranchSet;
use crate::sys::{Map, Vec};
use core::sync::atomic::Ordering::Relaxed;

/// A group shares one commit before its pieces are written, and one sync after. It is full at so
/// many files or blocks.
const GROUP_FILES: usize = 1024;
const GROUP_BLOCKS: u64 = 4096;

#[derive(Default)]
pub(super) struct Substituter {
    /// The file whose piece takes more than one step.
    copying: Option<(JobNode, Route)>,
    /// The files that the walk has passed, and that are yet to get their new member.
    group: Vec<(JobNode, Route)>,
    /// The blocks that are still to be copied for those.
    blocks: u64,
    /// Those of the last group on which it has failed. The walk goes back to them.
    failed: Map<NodeId, ()>,
}

/// The blocks of one member.
pub(super) fn share_of(file: FileRef<'_>) -> u64 {
    let content = file.content();
    content.body.map_or(0, |body| content.blocks.div_ceil(body.layout.data_columns() as u64))
}

impl Jobs {
    /// Copies some more of a piece, and reads ahead if it is a large one.
    pub(super) fn copy_piece(
        &self,
        file: FileRef<'_>,
        route: Route,
        ahead: &mut ReadAhead,
    ) -> Result<Transferred> {
        if share_of(file) <= GROUP_BLOCKS {
            return file.edit().transfer_some(route);
        }
        let at = Position { node: file.id, row: file.edit().transferred_rows(route) };
        let course = |_: FileRef<'_>, end: Option<u64>| Ok(end.map(|row| Position { row, ..at }));
        let early = ahead.take(self, Wanted::Piece(route.from), at, &course);
        file.edit().transfer_with(route, early)
    }

    /// Where the piece of a leaving member would go, if the file can keep its others.
    pub(super) fn route_for_drain(&self, file: FileRef<'_>) -> Result<Option<Route>> {
        let (config, body) = (self.members.config(), file.content().body);
        let body = body.filter(|body| !body.placeholder && config.replacement.is_none());
        let from = body.and_then(|body| (body.layout.branches() & config.leaving).iter().next());
        let Some((body, from)) = body.zip(from) else { return Ok(None) };
        // A whole move keeps track of what cannot be read, and leaves nothing missed.
        if file.is_shadow.load(Relaxed)
            || self.catalog.is_listed(List::Lost, file.id)?
            || self.catalog.has_missed_of(from, body.id)?
        {
            return Ok(None);
        }
        let to = self.placement.substitute_for(
            &file.facts(),
            from,
            self.catalog.partial_pieces_of(body.id)?,
        )?;
        Ok(to.map(|to| Route { from, to, reason: Reason::Drain }))
    }
}

impl Substituter {
    /// Takes a step on one node, unless that is for a whole move to do.
    pub(super) fn work(
        &mut self,
        jobs: &Jobs,
        node: &JobNode,
        record: &mut JobRecord,
        ahead: &mut ReadAhead,
    ) -> Result<Option<Step>> {
        let Ok(file) = node.file() else { return Ok(None) };
        let route = match self.copying.take().filter(|(held, _)| held.id == node.id) {
            Some((_, route)) => Some(route),
            None if self.failed.get(&node.id).is_some() => None,
            None => jobs.route_for_drain(file).or_else(|error| unless_own_fault(error, None))?,
        };
        let is_full = self.group.len() >= GROUP_FILES || self.blocks >= GROUP_BLOCKS;
        // Going back for the group must not repeat a whole move that has failed.
        if !self.group.is_empty() && (is_full || (route.is_none() && jobs.is_leaving(file))) {
            return self.finish_group(jobs, record).map(|_| Some(Step::More));
        }
        let Some(route) = route else { return Ok(None) };
        let held = JobNode::load(jobs.files.clone(), node.id)?;
        let can_join = match share_of(file) {
            share @ ..=GROUP_BLOCKS => {
                self.blocks += share;
                file.edit().begin_transfer(route).map(|()| true)
            }
            _ => jobs.copy_piece(file, route, ahead).map(|copied| count(copied, record)),
        };
        match can_join {
            Ok(true) => self.group.push((held, route)).map(|()| Some(Step::Done)),
            Ok(false) => {
                self.copying = Some((held, route));
                Ok(Some(Step::More))
            }
            Err(error) => self.note_failure(jobs, file, error).map(|()| Some(Step::More)),
        }
    }

    /// The whole move may need the room of what has been copied.
    fn note_failure(&mut self, jobs: &Jobs, file: FileRef<'_>, error: Error) -> Result {
        unless_own_fault(error, ())?;
        self.failed.insert(file.id, ())?;
        let Some(body) = file.content().body.map(|body| body.id) else { return Ok(()) };
        let mut begun = jobs.catalog.partial_pieces_of(body)?.iter();
        begun.try_for_each(|branch| file.edit().give_up_transfer(PartialPiece { body, branch }))
    }

    /// Gives the files of the group their new members. Says whether all have them, and else sends
    /// the walk back.
    pub(super) fn finish_group(&mut self, jobs: &Jobs, record: &mut JobRecord) -> Result<bool> {
        let (group, mut is_done) = (core::mem::take(&mut self.group), true);
        self.blocks = 0;
        let (mut outcomes, mut targets) = (Vec::with_capacity(group.len())?, BranchSet::EMPTY);
        for (node, route) in group.iter() {
            let copy = || -> Result {
                while !count(node.file()?.edit().transfer_some(*route)?, record) {}
                Ok(())
            };
            outcomes.push({ copy }())?;
            targets.insert(route.to);
        }
        jobs.branches.flush_if_many(group.len(), targets)?;
        for ((node, route), copied) in group.iter().zip(outcomes) {
            jobs.space.prepare_change()?;
            if let Err(error) = copied.and_then(|()| node.file()?.edit().finish_transfer(*route)) {
                record.go_back_to(node.id);
                (record.files, is_done) = (record.files.saturating_sub(1), false);
                self.note_failure(jobs, node.file()?, error)?;
            }
        }
        Ok(is_done)
    }

    /// Lets go of what the job has left behind.
    pub(super) fn keep_up_with(&mut self, jobs: &Jobs) {
        let record = jobs.record(JobKind::Drain);
        self.copying.take_if(|(node, _)| !record.is_at(node.id));
        if !record.is_at(record.node) || self.failed.iter().all(|(&id, ())| id < record.node) {
            self.failed = Map::new();
        }
    }
}

/// Says whether the piece is complete.
pub(super) fn count(copied: Transferred, record: &mut JobRecord) -> bool {
    record.count_blocks(copied.blocks);
    copied.is_complete
}

/// Gives `instead`, unless a whole move would meet the same error.
fn unless_own_fault<T>(error: Error, instead: T) -> Result<T> {
    match error {
        Error::NoMemory | Error::ReadOnly => Err(error),
        _ => Ok(instead),
    }
}
