// SPDX-License-Identifier: GPL-2.0

//! How the jobs that a command has followed have ended, and what they have left undone.

use crate::events;
use crate::kernel::{Bytes, Channel};
use crate::output::{counted, Name};
use crate::status::listing::Paths;
use crate::status::report::{Job, JobState, Report};
use crate::status::warnings::show_steps;
use anyhow::Result;
use raif_core::jobs::JobKind;
use raif_core::raiftab::is_within;
use serde::Serialize;
use std::collections::BTreeSet;
use std::fmt;

/// A screen shows so many of the files. The JSON has all that are known.
const MOST_LINES: usize = 100;

#[derive(Serialize)]
struct Failure {
    path: Bytes,
    cause: String,
}

#[derive(Serialize)]
pub struct Ending<'a> {
    pub ok: bool,
    jobs: Vec<&'a Job>,
    failed: Vec<Failure>,
    /// The labels of the branches that a scrub has had to pass over.
    unread_branches: Vec<&'a Bytes>,
    status: &'a Report,
}

impl<'a> Ending<'a> {
    /// A scrub has covered what is `below` this path from the volume's root.
    pub fn of(
        channel: &Channel,
        status: &'a Report,
        jobs: Vec<&'a Job>,
        below: &[u8],
    ) -> Result<Self> {
        let is_scrub = |job: &&Job| job.name == JobKind::Scrub.name();
        let has_scrubbed = jobs.iter().any(is_scrub);
        let unread = status.branches.iter().filter(|it| it.is_among(status.scrub.unread));
        let unread_branches: Vec<_> = unread.filter(|_| has_scrubbed).map(|it| &it.label).collect();
        let is_well =
            |job: &&Job| job.state == JobState::Idle && job.failures == 0 && !job.cancelled;
        let ok = jobs.iter().all(is_well)
            && unread_branches.is_empty()
            && !(has_scrubbed && below.is_empty() && status.lost_catalog_pages > 0);

        let mut failed = Vec::new();
        // Only root may learn of paths.
        for job in jobs.iter().filter(|it| it.failures > 0 && channel.is_administrator()) {
            let (events, _) = events::fetch(channel, job.first_event)?;
            let own = format!("{} failed on ", job.name);
            for event in events
                .into_iter()
                .filter(|it| it.kind == "file-failed" && it.text.starts_with(&own))
            {
                let cause = event.text.rsplit(": ").next().unwrap_or_default().to_owned();
                let path = event.path.unwrap_or_default();
                // A replacement tries again, and the last cause counts.
                failed.retain(|earlier: &Failure| earlier.path != path || path.0.is_empty());
                failed.push(Failure { path, cause });
            }
            if is_scrub(job) {
                add_unreadable(channel, below, &mut failed)?;
            }
        }
        Ok(Self { ok, jobs, failed, unread_branches, status })
    }
}

/// The events hold only the first files that a job has failed on, and none from before the mount.
fn add_unreadable(channel: &Channel, below: &[u8], failed: &mut Vec<Failure>) -> Result<()> {
    let known: BTreeSet<_> = failed.iter().map(|it| it.path.clone()).collect();
    let paths = Paths::fetch(channel, b"lost")?.paths.into_iter();
    let others = paths.filter(|path| is_within(&path.0, below) && !known.contains(path));
    failed.extend(others.map(|path| Failure { path, cause: "it cannot be read in full".into() }));
    Ok(())
}

impl fmt::Display for Ending<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut worth_telling = self
            .jobs
            .iter()
            .filter(|job| job.name != JobKind::Handover.name() || job.state != JobState::Idle);
        worth_telling.try_for_each(|job| writeln!(out, "Job {job}."))?;
        for Failure { path, cause } in self.failed.iter().take(MOST_LINES) {
            writeln!(out, "  {}: {cause}", Name(if path.0.is_empty() { b"." } else { &path.0 }))?;
        }
        if let Some(more @ 1..) = self.failed.len().checked_sub(MOST_LINES) {
            writeln!(out, "  and {}, which --json lists", counted(more, "other", "others"))?;
        }
        for label in &self.unread_branches {
            writeln!(
                out,
                "Branch {label} could not be read, so its part of each file is unchecked."
            )?;
        }
        let needs_room = |job: &&Job| job.failures > 0 && job.name != JobKind::Scrub.name();
        if let Some(kept) = self.status.kept_free().filter(|_| self.jobs.iter().any(needs_room)) {
            writeln!(out, "{kept}.")?;
        }
        writeln!(out, "{}", self.status.sentence())?;
        if self.status.has_lost_files {
            writeln!(out, "To list the files:\n  {}", self.status.raifctl("status --lost"))?;
        } else if !self.ok && !self.status.next.is_empty() {
            writeln!(out, "{}", show_steps(&self.status.next, ""))?;
        }
        self.status.warnings.iter().try_for_each(|warning| writeln!(out, "\n{warning}"))
    }
}
