// SPDX-License-Identifier: GPL-2.0

//! What follows when a job has been through all its work.

use super::{JobKind, JobRecord, Jobs};
use crate::catalog::{List, Table};
use crate::error::Result;
use crate::format::event::EventKind;
use crate::format::label::Features;
use crate::store::Next;

impl Jobs {
    /// Does what comes after a walk, and says whether the job is over.
    pub(super) fn conclude(&self, kind: JobKind, record: &JobRecord) -> Result<bool> {
        match kind {
            JobKind::Handover => self.trust_blank_branches()?,
            JobKind::Drain if !self.finish_draining()? && self.has_made_progress(kind, record) => {
                return Ok(false)
            }
            JobKind::Rebuild if record.failures == 0 => self.recheck_lost_files()?,
            JobKind::Apply if record.failures == 0 && self.catalog.lost_pages() == 0 => {
                self.note_checksums_converted()?
            }
            JobKind::Scrub => self.conclude_scrub()?,
            JobKind::Repair => self.catalog.recheck(List::Suspect)?,
            JobKind::Move => self.catalog.recheck(List::Moving)?,
            _ => {}
        }
        self.catalog.recheck(List::Lost)?;
        self.report_end(kind, record);
        Ok(true)
    }

    /// The jobs that start by themselves are no news unless they have rebuilt something.
    fn report_end(&self, kind: JobKind, record: &JobRecord) {
        let (name, JobRecord { files, failures, .. }) = (kind.name(), *record);
        let event = match (kind, failures) {
            (JobKind::Handover | JobKind::Repair | JobKind::Move | JobKind::Search, _) => return,
            (JobKind::Rebuild, _) if files == 0 => return,
            // It has only stalled.
            (JobKind::Drain, 0) if self.members.replacement().is_some() => return,
            (JobKind::Rebuild, 0) => EventKind::Rebuilt,
            (JobKind::Scrub, _) if !self.scrub_summary().unread.is_empty() => {
                EventKind::ScrubFailed
            }
            (JobKind::Scrub, _) if self.catalog.lost_pages() > 0 => EventKind::ScrubFailed,
            (_, 0) => EventKind::JobEnded,
            (JobKind::Scrub, _) => EventKind::ScrubFailed,
            _ => EventKind::JobFailed,
        };
        self.branches.report(
            event,
            b"",
            format_args!("{name} has ended: {files} files done, {failures} failed"),
        );
    }

    /// Blocks that could not be had at an earlier attempt may be there now.
    pub(super) fn recheck_lost_files(&self) -> Result {
        self.catalog.scan(List::Lost.all(), |id, ()| {
            self.files.list(List::Suspect, id).map(|()| Next::Continue)
        })
    }

    /// Says whether the leaving branches are empty. If so, clears their views and frees the spares.
    fn finish_draining(&self) -> Result<bool> {
        if let Some(replacement) = self.members.replacement() {
            return self.finish_replacing(replacement);
        }
        let leaving = self.members.config().leaving;
        if leaving
            .iter()
            .any(|id| self.catalog.has_files_on(id) || self.catalog.is_census_partial())
        {
            return Ok(false);
        }
        self.views.review(leaving)?;
        // Once the labels have freed a spare, nothing would ask for its view to be cleared again.
        self.catalog.commit()?;
        self.members
            .change(self.catalog.occupancy(), |table| {
                for slot in table
                    .seats
                    .iter_mut()
                    .filter(|slot| leaving.contains(slot.id) && slot.stands_for.is_some())
                {
                    slot.stands_for = None;
                    table.leaving.remove(slot.id);
                }
                Ok(())
            })
            .map_err(|refusal| refusal.error)?;
        Ok(true)
    }

    /// Puts the branches with a new disk into service, now that all they lack is listed.
    fn trust_blank_branches(&self) -> Result {
        let blank = self.branches.blank.get();
        if blank.is_empty() {
            return Ok(());
        }
        self.members.note_misses(blank);
        blank.iter().try_for_each(|id| self.views.set_stray_count(id, 0, b""))?;
        self.files.publish_all()?;
        self.catalog.commit()?;
        self.catalog.owing.add(blank);
        self.members.trust_blank(blank)
    }

    /// Records that a walk over all files has converted every old checksum.
    fn note_checksums_converted(&self) -> Result {
        if !self.members.membership.features().has_old_checksums() {
            return Ok(());
        }
        self.catalog.commit()?;
        self.members.change_features(Features::without_old_checksums)
    }
}
