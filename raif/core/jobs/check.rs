// SPDX-License-Identifier: GPL-2.0

//! What a scrub or a repair does to one file, and what it makes of the result.

use super::ahead::ReadAhead;
use super::work::Step;
use super::{JobKind, JobNode, JobRecord, Jobs};
use crate::catalog::tables::Contents;
use crate::catalog::List;
use crate::error::{Error, Result};
use crate::file::{Exposure, FileRef, Wanted};
use crate::format::record::NodeId;
use crate::format::scrub::Scope;
use crate::format::watermark::Position;
use crate::members::Availability;

/// What has been found so far in the file that a job is in.
#[derive(Default)]
pub(super) struct Findings {
    file: Option<NodeId>,
    has_loss: bool,
    has_unrepaired: bool,
}

/// Reading ahead looks at so many nodes for the next file with data.
const REACH: usize = 16;

impl Jobs {
    fn course_of_check(
        &self,
        kind: JobKind,
    ) -> impl Fn(FileRef<'_>, Option<u64>) -> Result<Option<Position>> + '_ {
        move |file, end| {
            let rest = file.content().body.zip(end);
            let row = rest.map_or(Ok(None), |(body, end)| file.next_mapped_row(&body, end))?;
            let mut node = file.id;
            if let Some(row) = row {
                return Ok(Some(Position { node, row }));
            }
            for _ in 0..REACH {
                let from = NodeId(node.0.saturating_add(1));
                let next = match (kind, self.scrub_summary().scope) {
                    (JobKind::Repair, _) => self.catalog.next_listed(List::Suspect, from)?,
                    (_, Scope::Subtree(_)) => self.catalog.next_listed(List::ToScrub, from)?,
                    _ => self.next_older_node(kind, from)?,
                };
                let Some(next) = next else { break };
                node = next;
                if self.catalog.get(Contents, node)?.is_some_and(|content| content.blocks > 0) {
                    return Ok(Some(Position { node, row: 0 }));
                }
            }
            Ok(None)
        }
    }

    pub(super) fn check(
        &self,
        kind: JobKind,
        node: &JobNode,
        record: &mut JobRecord,
        findings: &mut Findings,
        ahead: &mut ReadAhead,
    ) -> Result<Step> {
        let (Ok(file), id) = (node.file(), node.id) else { return Ok(Step::Nothing) };
        if record.row == 0 || findings.file != Some(id) {
            // Of the rows that an earlier mount has checked, only the list knows.
            let has_loss = record.row > 0 && self.catalog.is_listed(List::Lost, id)?;
            *findings = Findings { file: Some(id), has_loss, has_unrepaired: false };
        }
        let (at, course) = (Position { node: id, row: record.row }, self.course_of_check(kind));
        let early = (file.content().blocks > 0).then(|| ahead.take(self, Wanted::All, at, &course));
        let (scrubbed, is_repaired) = file.edit().scrub_and_repair(record.row, early.flatten())?;
        (record.bytes, record.done) =
            (record.bytes + scrubbed.bytes, record.done.saturating_add(scrubbed.blocks));
        findings.has_unrepaired |= !is_repaired;
        if scrubbed.lost && !core::mem::replace(&mut findings.has_loss, true) {
            self.files.list(List::Lost, id)?;
        }
        let Some(layout) = file.content().body.map(|body| body.layout) else {
            return self.files.unlist(List::Suspect, id).map(|()| Step::Done);
        };
        let availability = self.members.availability();
        if kind == JobKind::Scrub && scrubbed.blocks > 0 {
            self.note_unread(layout.branches() - availability.supplying);
        }
        if let Some(row) = scrubbed.next_row {
            record.row = row;
            return Ok(Step::More);
        }
        // What was repaired is on the disks before anyone is told that all is well.
        file.edit().flush_and_publish()?;
        self.files.unlist(List::Suspect, id)?;
        if findings.has_loss && self.catalog.is_listed(List::Lost, id)? {
            return Err(Error::Damaged);
        }
        if availability.has_all_members(&layout) {
            self.files.unlist(List::Lost, id)?;
        }
        match kind {
            JobKind::Scrub => verdict(file, availability, findings),
            _ => Ok(Step::Done),
        }
    }
}

/// A scrub passes a file only if every member has every block right.
fn verdict(file: FileRef<'_>, availability: Availability, findings: &Findings) -> Result<Step> {
    let has_all_members =
        file.content().body.is_none_or(|body| availability.has_all_members(&body.layout));
    // A read-only member has been checked like any other.
    Ok(
        match file
            .exposure_with(Availability { serving: availability.supplying, ..availability })?
        {
            Exposure::Lost => Step::Failed("too many of its members are out of service or stale"),
            _ if findings.has_unrepaired => {
                Step::Failed("its bad blocks could not be written back")
            }
            Exposure::AtRisk if has_all_members => {
                Step::Failed("a member lacks some of its blocks")
            }
            Exposure::AtRisk => Step::Incomplete,
            Exposure::Whole => Step::Done,
        },
    )
}
