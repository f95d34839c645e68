// SPDX-License-Identifier: GPL-2.0

//! The jobs' records in memory, and which jobs have work.

use super::spare::Circumstances;
use super::{JobKind, JobRecord, Phase};
use crate::branch::SECOND;
use crate::error::Result;
use crate::format::items::{decode_field, encode_field};
use crate::set::Set;
use crate::store::{Batch, Store};
use crate::sys::{self, Map};
use crate::volume::{Listed, Volume};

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

/// Its lock is never held across I/O.
#[derive(Default)]
pub(crate) struct Board {
    records: Map<JobKind, JobRecord>,
    unsaved: Set<usize>,
    stalled: Set<usize>,
    pub(super) spares_tried_with: Option<Circumstances>,
    pub(super) running: Option<JobKind>,
}

impl Board {
    pub(crate) fn load(store: &Store) -> Result<Self> {
        let mut board = Self::default();
        for kind in JobKind::ALL {
            board.records.insert(kind, store.get(kind.key(), decode_field)?.unwrap_or_default())?;
        }
        Ok(board)
    }

    pub(super) fn set_stalled(&mut self, kind: JobKind, is_stalled: bool) {
        self.stalled.remove(kind as usize);
        if is_stalled {
            self.stalled.insert(kind as usize);
        }
    }
}

impl Volume {
    /// The settings and progress of a kind of job.
    pub fn job(&self, kind: JobKind) -> JobRecord {
        self.upkeep.board.lock().records.get(&kind).copied().unwrap_or_default()
    }

    /// What a kind of job is doing. Does no I/O.
    pub fn job_state(&self, kind: JobKind) -> JobState {
        let (record, has_work) = (
            self.job(kind),
            self.has_work_for(kind)
                || (kind == JobKind::Handover && self.next_to_stand_in_for().is_some()),
        );
        let board = self.upkeep.board.lock();
        match record.phase {
            Phase::Idle if !has_work => JobState::Idle,
            _ if record.paused => JobState::Paused,
            _ if !self.is_writable() => JobState::Stalled,
            Phase::Idle if board.stalled.contains(kind as usize) => JobState::Stalled,
            Phase::Counting | Phase::Working if board.running == Some(kind) => JobState::Running,
            _ => JobState::Queued,
        }
    }

    fn edit_job(&self, kind: JobKind, edit: impl FnOnce(&mut JobRecord)) {
        let mut board = self.upkeep.board.lock();
        board.records.get_mut(&kind).map(edit);
        board.unsaved.insert(kind as usize);
    }

    /// Takes in the progress of `record`, and keeps the settings.
    pub(super) fn note_progress(&self, kind: JobKind, record: &JobRecord) {
        self.edit_job(kind, |old| {
            *old = JobRecord { paused: old.paused, rate: old.rate, ..*record }
        });
    }

    /// Starts a job from its beginning. The caller holds the command lock.
    pub(crate) fn start_job(&self, kind: JobKind) -> Result {
        self.note_progress(
            kind,
            &JobRecord {
                phase: Phase::Counting,
                ended: self.job(kind).ended,
                ..JobRecord::default()
            },
        );
        self.upkeep.signal.raise();
        self.save_jobs()
    }

    /// The caller holds the command lock.
    pub(crate) fn end_job(&self, kind: JobKind) -> Result {
        self.edit_job(kind, |record| {
            (record.phase, record.ended) = (Phase::Idle, sys::wall_time().seconds)
        });
        self.save_jobs()
    }

    /// Pauses or resumes a kind of job, or limits its bytes a second.
    pub fn tune_job(&self, kind: JobKind, paused: Option<bool>, rate: Option<u64>) -> Result {
        self.make_room()?;
        self.edit_job(kind, |record| {
            (record.paused, record.rate) =
                (paused.unwrap_or(record.paused), rate.unwrap_or(record.rate))
        });
        self.upkeep.signal.raise();
        self.save_jobs().and_then(|()| self.commit())
    }

    /// Puts the records that have changed into the catalog.
    pub(crate) fn save_jobs(&self) -> Result {
        let (mut board, mut batch) = (self.upkeep.board.lock(), Batch::new());
        for (kind, record) in
            board.records.iter().filter(|(kind, _)| board.unsaved.contains(**kind as usize))
        {
            batch.put(kind.key(), encode_field(*record)?)?;
        }
        self.store.apply(batch)?;
        board.unsaved = Set::EMPTY;
        Ok(())
    }

    /// Whether a job that starts by itself should.
    pub(super) fn has_work_for(&self, kind: JobKind) -> bool {
        match kind {
            JobKind::Handover => {
                !self.branches.blank.get().is_empty() || self.has_files_for_spares()
            }
            JobKind::Rebuild => !(self.lagging.get() & self.branches.serving()).is_empty(),
            JobKind::Repair => self.has_any(Listed::Suspect),
            JobKind::Move => self.has_any(Listed::Moving),
            JobKind::Drain
            | JobKind::Apply
            | JobKind::Rebalance
            | JobKind::Search
            | JobKind::Scrub => false,
        }
    }

    pub(super) fn is_search_due(&self, nanos_mounted: u64) -> bool {
        const HOUR: u64 = 3600;
        let policy = self.policy();
        let for_idle = policy.shortest_idle.map(|idle| (idle / 4).clamp(5, 24 * HOUR));
        let period = for_idle.into_iter().chain(policy.has_heat.then_some(HOUR)).min();
        // Heat is kept in memory, so every file looks cold at first.
        let is_warm =
            !policy.has_heat || period.is_some_and(|period| nanos_mounted >= period * SECOND);
        let since = sys::wall_time().seconds.abs_diff(self.job(JobKind::Search).ended);
        is_warm && period.is_some_and(|period| since >= period)
    }
}
