// SPDX-License-Identifier: GPL-2.0

//! The jobs' records in memory, and which jobs have work.

use super::scrub::nanos;
use super::spare::Circumstances;
use super::tally::Tally;
use super::{JobKind, JobRecord, Jobs, Phase};
use crate::branch::SECOND;
use crate::catalog::tables::{JobRecords, ScrubCoverage};
use crate::catalog::{unless_damaged, Catalog, List};
use crate::error::Result;
use crate::format::event::EventKind;
use crate::format::record::NodeId;
use crate::format::scrub::{Scope, ScrubRecord};
use crate::lower::Time;
use crate::set::Set;
use crate::sys::{self, Map};

/// What a job is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobState {
    /// It has nothing to do.
    Idle,
    /// It is at work.
    Running,
    /// It waits for its turn.
    Queued,
    /// It waits to be resumed.
    Paused,
    /// It got nowhere, and will try again.
    Stalled,
}

impl JobState {
    /// The state in one word.
    pub fn name(self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Running => "running",
            Self::Queued => "queued",
            Self::Paused => "paused",
            Self::Stalled => "stalled",
        }
    }
}

/// What is known of a job's present or last run for as long as the mount lasts.
#[derive(Clone, Copy, Default)]
pub(crate) struct RunNotes {
    /// No event of the run has a lower number.
    pub(crate) first_event: u64,
    pub(crate) is_cancelled: bool,
    /// Why it last failed on a file, and for how many files it has known why.
    pub(crate) cause: Option<&'static str>,
    pub(super) explained: u64,
    /// The failures that another walk would not meet again, because their files have moved.
    pub(super) gaps: u64,
    files_of_earlier_walks: u64,
    pub(super) tally: Tally,
    /// A walk over all nodes ends at this id. Programs can make files faster than it takes them.
    pub(super) end: Option<NodeId>,
}

#[derive(Default)]
pub(super) struct JobTable {
    records: Map<JobKind, JobRecord>,
    pub(super) notes: Map<JobKind, RunNotes>,
    /// It is saved along with the scrub's record.
    pub(super) scrub: ScrubRecord,
    pub(super) unsaved: Set<usize>,
    stalled: Set<usize>,
    pub(super) spares_tried_with: Option<Circumstances>,
    /// Where the assessment goes on in the list of unassessed files.
    pub(super) assessed_up_to: NodeId,
    pub(super) running: Option<JobKind>,
}

impl JobTable {
    pub(super) fn load(catalog: &Catalog) -> Result<Self> {
        let mut table = Self::default();
        for kind in JobKind::ALL {
            table.records.insert(kind, catalog.get(JobRecords, kind)?.unwrap_or_default())?;
            table.notes.insert(kind, RunNotes::default())?;
        }
        // The first release kept only when its last scrub ended.
        let born = catalog.attributes(NodeId::ROOT)?.map_or(sys::wall_time(), |root| root.born);
        let ended = table.records.get(&JobKind::Scrub).map_or(0, |record| record.ended);
        let checked = nanos(born).max(nanos(Time { seconds: ended, nanoseconds: 0 }));
        let stored = unless_damaged(catalog.get(ScrubCoverage, ()))?;
        table.scrub = stored.map_or_else(|| ScrubRecord::new(checked), Ok)?;
        Ok(table)
    }

    pub(super) fn set_stalled(&mut self, kind: JobKind, is_stalled: bool) {
        self.stalled.remove(kind as usize);
        if is_stalled {
            self.stalled.insert(kind as usize);
        }
    }
}

impl Jobs {
    /// The settings and progress of a kind of job.
    pub(crate) fn record(&self, kind: JobKind) -> JobRecord {
        self.table.lock().records.get(&kind).copied().unwrap_or_default()
    }

    pub(crate) fn notes(&self, kind: JobKind) -> RunNotes {
        self.table.lock().notes.get(&kind).copied().unwrap_or_default()
    }

    pub(super) fn edit_notes(&self, kind: JobKind, edit: impl FnOnce(&mut RunNotes)) {
        self.table.lock().notes.get_mut(&kind).map(edit);
    }

    /// What a kind of job is doing. Does no I/O.
    pub(crate) fn state(&self, kind: JobKind) -> JobState {
        let (record, has_work) = (
            self.record(kind),
            self.has_work_for(kind)
                || (kind == JobKind::Handover && self.next_to_stand_in_for().is_some()),
        );
        let must_wait = self.must_wait(kind);
        let table = self.table.lock();
        match record.phase {
            Phase::Idle if !has_work => JobState::Idle,
            _ if record.paused => JobState::Paused,
            _ if must_wait || !self.catalog.is_writable() => JobState::Stalled,
            Phase::Idle if table.stalled.contains(kind as usize) => JobState::Stalled,
            Phase::Counting | Phase::Working if table.running == Some(kind) => JobState::Running,
            _ => JobState::Queued,
        }
    }

    /// Whether a job has to stay where it is until a branch is back.
    pub(super) fn must_wait(&self, kind: JobKind) -> bool {
        kind == JobKind::Drain && self.lacks_target()
    }

    fn edit_job(&self, kind: JobKind, edit: impl FnOnce(&mut JobRecord)) {
        let mut table = self.table.lock();
        table.records.get_mut(&kind).map(edit);
        table.unsaved.insert(kind as usize);
    }

    /// Takes in the progress of `record`, and keeps the settings.
    pub(super) fn note_progress(&self, kind: JobKind, record: &JobRecord) {
        self.edit_job(kind, |old| {
            *old = JobRecord { paused: old.paused, rate: old.rate, ..*record }
        });
    }

    /// Starts a job from its beginning. The caller holds the command lock.
    pub(crate) fn start(&self, kind: JobKind) -> Result {
        let first_event = self.branches.events.next_number();
        self.edit_notes(kind, |notes| *notes = RunNotes { first_event, ..RunNotes::default() });
        self.note_progress(
            kind,
            &JobRecord {
                phase: Phase::Counting,
                ended: self.record(kind).ended,
                ..JobRecord::default()
            },
        );
        self.branches.wakeup.raise();
        self.save()
    }

    /// Starts another walk for what the last one has left. The caller holds the command lock.
    pub(super) fn start_again(&self, kind: JobKind) -> Result {
        let (notes, JobRecord { files, bytes, .. }) = (self.notes(kind), self.record(kind));
        self.start(kind)?;
        if notes.gaps > 0 {
            self.edit_notes(kind, |anew| {
                *anew = RunNotes { tally: anew.tally, end: None, ..notes }
            });
            self.edit_job(kind, |record| record.failures = notes.gaps);
        }
        self.edit_job(kind, |record| (record.files, record.bytes) = (files, bytes));
        self.edit_notes(kind, |notes| notes.files_of_earlier_walks = files);
        Ok(())
    }

    /// Whether the last walk of a job has got anywhere.
    pub(super) fn has_made_progress(&self, kind: JobKind, record: &JobRecord) -> bool {
        record.files > self.notes(kind).files_of_earlier_walks
    }

    /// Ends a job that has been through all its work. The caller holds the command lock.
    pub(crate) fn end(&self, kind: JobKind) -> Result {
        // Monitors take the time for that of a scrub of everything.
        let scrub = self.scrub_summary();
        let is_whole = scrub.scope == Scope::Whole && scrub.unread.is_empty();
        self.stop(kind, kind != JobKind::Scrub || is_whole)
    }

    /// Ends it early. The caller holds the command lock.
    pub(crate) fn cancel(&self, kind: JobKind) -> Result {
        self.edit_notes(kind, |notes| notes.is_cancelled = true);
        self.branches.events.record(
            EventKind::JobEnded,
            b"",
            b"",
            format_args!("{} was cancelled", kind.name()),
        );
        // A search goes by that time, and would start again at once.
        self.stop(kind, kind == JobKind::Search)
    }

    fn stop(&self, kind: JobKind, counts: bool) -> Result {
        self.edit_job(kind, |record| {
            record.phase = Phase::Idle;
            record.ended = if counts { sys::wall_time().seconds } else { record.ended };
        });
        self.save()?;
        if kind == JobKind::Scrub {
            self.clear_scrub_lists()?;
        }
        Ok(())
    }

    /// Pauses or resumes a kind of job, or limits its bytes a second.
    pub(crate) fn tune(&self, kind: JobKind, paused: Option<bool>, rate: Option<u64>) -> Result {
        self.space.prepare_change()?;
        self.edit_job(kind, |record| {
            (record.paused, record.rate) =
                (paused.unwrap_or(record.paused), rate.unwrap_or(record.rate))
        });
        self.branches.wakeup.raise();
        self.save().and_then(|()| self.space.commit())
    }

    /// Whether a job has got further than the catalog says.
    pub(crate) fn has_unsaved(&self) -> bool {
        !self.table.lock().unsaved.is_empty()
    }

    /// Puts the records that have changed into the catalog.
    pub(crate) fn save(&self) -> Result {
        let (mut table, mut transaction) = (self.table.lock(), self.catalog.begin());
        for (kind, record) in
            table.records.iter().filter(|(kind, _)| table.unsaved.contains(**kind as usize))
        {
            transaction.put(JobRecords, *kind, record)?;
        }
        if table.unsaved.contains(JobKind::Scrub as usize) {
            transaction.put(ScrubCoverage, (), &table.scrub)?;
        }
        transaction.apply()?;
        table.unsaved = Set::EMPTY;
        Ok(())
    }

    /// Whether a job that starts by itself should.
    pub(super) fn has_work_for(&self, kind: JobKind) -> bool {
        match kind {
            JobKind::Handover => {
                !self.branches.blank.get().is_empty() || self.has_files_for_spares()
            }
            JobKind::Rebuild => !(self.members.lagging() & self.branches.serving()).is_empty(),
            JobKind::Repair => self.catalog.has_any(List::Suspect),
            JobKind::Move => self.catalog.has_any(List::Moving),
            JobKind::Drain => self.members.replacement().is_some(),
            JobKind::Apply | JobKind::Rebalance | JobKind::Search | JobKind::Scrub => false,
        }
    }

    pub(super) fn is_search_due(&self, nanos_mounted: u64) -> bool {
        const HOUR: u64 = 3600;
        let config = self.members.config();
        let for_idle = config.shortest_idle.map(|idle| (idle / 4).clamp(5, 24 * HOUR));
        let period = for_idle.into_iter().chain(config.has_heat.then_some(HOUR)).min();
        // Heat is kept in memory, so every file looks cold at first.
        let is_warm =
            !config.has_heat || period.is_some_and(|period| nanos_mounted >= period * SECOND);
        let since = sys::wall_time().seconds.abs_diff(self.record(JobKind::Search).ended);
        is_warm && period.is_some_and(|period| since >= period)
    }
}
