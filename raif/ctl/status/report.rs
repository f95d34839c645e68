// SPDX-License-Identifier: GPL-2.0

//! What the module says of a volume. The same fields make the JSON of `raifctl status`.

use super::disks::{Replacement, RetiredDisk};
use super::front_end::FrontEnd;
use super::raiftab::RaiftabState;
use super::warnings::{Step, Warning};
use crate::kernel::{Bytes, Channel};
use crate::Exit;
use anyhow::Result;
use raif_core::jobs::JobKind;
use serde::{Deserialize, Serialize};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Healthy,
    Degraded,
    Unreachable,
}

#[derive(Deserialize, Serialize)]
pub struct Report {
    #[serde(default)]
    pub mount: Bytes,
    pub volume: String,
    pub raiftab: Bytes,
    #[serde(default, skip_serializing)]
    pub(super) raiftab_state: RaiftabState,
    pub health: Health,
    #[serde(flatten, skip_deserializing)]
    pub(super) front_end: FrontEnd,
    #[serde(skip_deserializing)]
    pub warnings: Vec<Warning>,
    /// The way back to health.
    #[serde(skip_deserializing)]
    pub next: Vec<Step>,
    pub read_only: bool,
    #[serde(default)]
    pub stopped_by_bug: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
    pub files: usize,
    pub files_at_risk: usize,
    pub files_beyond_tolerance: usize,
    pub has_lost_files: bool,
    #[serde(default)]
    pub lost_catalog_pages: usize,
    #[serde(default)]
    pub can_upgrade: bool,
    #[serde(default)]
    pub has_old_checksums: bool,
    pub is_copying_names: bool,
    #[serde(skip_serializing)]
    pub is_looking: bool,
    pub branches: Vec<Branch>,
    pub jobs: Vec<Job>,
    #[serde(default)]
    pub files_underprotected: usize,
    /// All files have been compared with the rules in force. An older module does not say.
    pub is_assessed: Option<bool>,
    pub replacement: Option<Replacement>,
    #[serde(default)]
    pub retired_disks: Vec<RetiredDisk>,
    #[serde(default, skip_serializing)]
    pub is_assessing: bool,
    pub low_on: Option<String>,
    pub low_rule: Option<Bytes>,
    #[serde(default)]
    pub scrub: Scrub,
    #[serde(default)]
    pub unacknowledged_lost_writes: usize,
    #[serde(default)]
    pub event_totals: Vec<EventTotal>,
}

#[derive(Default, Deserialize, Serialize)]
pub struct Scrub {
    pub scope: String,
    /// The branches that the present or last one has had to pass over.
    #[serde(skip_serializing)]
    pub unread: u64,
    pub checked_since: i64,
    pub every_seconds: u64,
    pub is_overdue: bool,
}

#[derive(Deserialize, Serialize)]
pub struct EventTotal {
    pub kind: String,
    pub count: u64,
}

#[derive(Deserialize, Serialize)]
pub struct Branch {
    #[serde(skip_serializing)]
    pub id: u32,
    pub label: Bytes,
    pub path: Bytes,
    /// The path in the raiftab, while that is not where `replace` has put the branch.
    pub outdated_path: Option<Bytes>,
    pub state: String,
    pub trouble: Option<String>,
    pub fault: Option<String>,
    pub stands_for: Option<Bytes>,
    pub holds_names: bool,
    pub has_view: Option<bool>,
    pub stale: bool,
    /// Files that were put on it directly, as last counted.
    #[serde(default)]
    pub strays: usize,
    /// Only root is told.
    pub stray_example: Option<Bytes>,
    #[serde(default, skip_serializing)]
    pub is_being_imported: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// What files may still fill.
    #[serde(skip_serializing)]
    pub room_bytes: u64,
    /// What its `keep-free` comes to.
    #[serde(default)]
    pub kept_free_bytes: u64,
    pub delay_microseconds: u64,
    pub reads: u64,
    pub read_bytes: u64,
    #[serde(default)]
    pub read_share: f64,
    pub written_bytes: u64,
    pub errors: u64,
    pub mismatches: u64,
    pub repairs: u64,
    #[serde(default)]
    pub unacknowledged_errors: usize,
    #[serde(default)]
    pub lifetime: Lifetime,
    #[serde(default, skip_serializing)]
    pub files_sharing_its_file_system: usize,
}

/// What a branch's disk has done since it joined the volume.
#[derive(Default, Deserialize, Serialize)]
pub struct Lifetime {
    pub since: i64,
    pub reads: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub errors: u64,
    pub mismatches: u64,
    pub repairs: u64,
}

impl Lifetime {
    /// Failed operations and bad blocks.
    pub fn faults(&self) -> u64 {
        self.errors + self.mismatches
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum JobState {
    Idle,
    Running,
    Queued,
    Paused,
    Stalled,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Job {
    pub name: String,
    pub state: JobState,
    pub paused: bool,
    pub limit: u64,
    pub ended: i64,
    pub is_counted: bool,
    pub done: u64,
    pub total: u64,
    pub bytes: u64,
    pub files: usize,
    pub failures: usize,
    #[serde(default)]
    pub cancelled: bool,
    pub cause: Option<String>,
    #[serde(default, skip_serializing)]
    pub first_event: u64,
}

impl Report {
    pub fn fetch(channel: &Channel) -> Result<Self> {
        let mut report = Self { mount: channel.path.clone(), ..channel.ask(&[b"status"])? };
        report.front_end = FrontEnd::of(channel);
        let read_bytes: u64 = report.branches.iter().map(|branch| branch.read_bytes).sum();
        for branch in &mut report.branches {
            branch.read_share = branch.read_bytes as f64 / read_bytes.max(1) as f64;
        }
        report.warnings = report.find_warnings();
        report.next = report.advice();
        Ok(report)
    }

    /// The same, but gives the module a moment to compare the files that have just changed with their
    /// rules.
    pub fn fetch_assessed(channel: &Channel) -> Result<Self> {
        let until = Instant::now() + Duration::from_secs(2);
        loop {
            let report = Self::fetch(channel)?;
            if !report.is_assessing || Instant::now() >= until {
                return Ok(report);
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    pub fn exit(&self) -> Exit {
        match self.health {
            Health::Healthy => Exit::Success,
            Health::Degraded => Exit::Faulty,
            Health::Unreachable => Exit::Unreachable,
        }
    }

    pub fn job(&self, kind: JobKind) -> Option<&Job> {
        self.jobs.iter().find(|job| job.name == kind.name())
    }

    pub fn branch(&self, label: &[u8]) -> Option<&Branch> {
        self.branches.iter().find(|branch| branch.label.0.eq_ignore_ascii_case(label))
    }
}

impl Branch {
    pub fn is_among(&self, ids: u64) -> bool {
        (ids >> self.id) & 1 == 1
    }
}

impl Job {
    /// How much is done, from 0 to 1, once that is known.
    pub fn fraction(&self) -> Option<f64> {
        self.is_counted.then(|| (self.done as f64 / self.total.max(1) as f64).min(1.0))
    }
}
