// SPDX-License-Identifier: GPL-2.0

//! The jobs' records in memory, and which jobs have work.

use super::spare::Circumstances;
use super::{JobKind, JobRecord, Jobs, Phase};
use crate::branch::SECOND;
use crate::catalog::tables::JobRecords;
use crate::catalog::{Catalog, List};
use crate::error::Result;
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

#[derive(Default)]
pub(super) struct JobTable {
    records: Map<JobKind, JobRecord>,
    unsaved: Set<usize>,
    stalled: Set<usize>,
    pub(super) spares_tried_with: Option<Circumstances>,
    pub(super) running: Option<JobKind>,
}

impl JobTable {
    pub(super) fn load(catalog: &Catalog) -> Result<Self> {
        let mut table = Self::default();
        for kind in JobKind::ALL {
            table.records.insert(kind, catalog.get(JobRecords, kind)?.unwrap_or_default())?;
        }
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

    /// What a kind of job is doing. Does no I/O.
    pub(crate) fn state(&self, kind: JobKind) -> JobState {
        let (record, has_work) = (
            self.record(kind),
            self.has_work_for(kind)
                || (kind == JobKind::Handover && self.next_to_stand_in_for().is_some()),
        );
        let table = self.table.lock();
        match record.phase {
            Phase::Idle if !has_work => JobState::Idle,
            _ if record.paused => JobState::Paused,
            _ if !self.catalog.is_writable() => JobState::Stalled,
            Phase::Idle if table.stalled.contains(kind as usize) => JobState::Stalled,
            Phase::Counting | Phase::Working if table.running == Some(kind) => JobState::Running,
            _ => JobState::Queued,
        }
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

    /// The caller holds the command lock.
    pub(crate) fn end(&self, kind: JobKind) -> Result {
        self.edit_job(kind, |record| {
            (record.phase, record.ended) = (Phase::Idle, sys::wall_time().seconds)
        });
        self.save()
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

    /// Puts the records that have changed into the catalog.
    pub(crate) fn save(&self) -> Result {
        let (mut table, mut transaction) = (self.table.lock(), self.catalog.begin());
        for (kind, record) in
            table.records.iter().filter(|(kind, _)| table.unsaved.contains(**kind as usize))
        {
            transaction.put(JobRecords, *kind, record)?;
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
            JobKind::Drain
            | JobKind::Apply
            | JobKind::Rebalance
            | JobKind::Search
            | JobKind::Scrub => false,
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
