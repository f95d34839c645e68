// SPDX-License-Identifier: GPL-2.0

//! The status for people, on one screen.

use super::report::{Branch, Health, Job, JobState, Report};
use super::warnings::show_steps;
use crate::output::{bytes, counted, wants_colour};
use crate::table::Table;
use std::fmt;

/// The characters of the bar that shows a branch's space.
const BAR: u128 = 10;

impl Branch {
    fn space(&self) -> [String; 2] {
        if self.total_bytes == 0 {
            return ["-".into(), "-".into()];
        }
        let (used, total) = (self.total_bytes.saturating_sub(self.free_bytes), self.total_bytes);
        let filled =
            ((u128::from(used) * BAR + u128::from(total / 2)) / u128::from(total)) as usize;
        [format!("[{:.<1$}]", "#".repeat(filled), BAR as usize), bytes(self.free_bytes)]
    }

    pub fn delay(&self) -> String {
        match self.delay_microseconds {
            0 => "-".into(),
            delay => format!("{:.1} ms", delay as f64 / 1000.0),
        }
    }
}

impl fmt::Display for Job {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: ", self.name)?;
        match (self.state, self.fraction()) {
            (JobState::Idle, _) if self.cancelled => write!(out, "cancelled")?,
            (JobState::Idle, _) => write!(out, "ended")?,
            (JobState::Paused, _) => write!(out, "paused")?,
            (JobState::Stalled, _) => write!(out, "stalled")?,
            (JobState::Queued, _) => return write!(out, "waiting"),
            (JobState::Running, None) => return write!(out, "counting"),
            (JobState::Running, Some(fraction)) => {
                write!(out, "{:.0}%", (fraction * 100.0).floor())?
            }
        }
        write!(out, ", {} in {}", bytes(self.bytes), counted(self.files, "file", "files"))?;
        if self.failures > 0 {
            write!(out, ", {} failed", self.failures)?;
        }
        if let (JobState::Stalled, Some(cause)) = (self.state, &self.cause) {
            write!(out, " because {cause}")?;
        }
        match self.limit {
            0 => Ok(()),
            limit => write!(out, ", limited to {}/s", bytes(limit)),
        }
    }
}

impl Report {
    /// The volume's health in a sentence.
    pub fn sentence(&self) -> String {
        let (word, colour) = match self.health {
            Health::Healthy => ("healthy", 32),
            Health::Degraded => ("degraded", 33),
            Health::Unreachable => ("missing data", 31),
        };
        let word = if wants_colour(&std::io::stdout()) {
            format!("\x1b[1;{colour}m{word}\x1b[0m")
        } else {
            word.into()
        };
        let files = |count| counted(count, "file", "files");
        let detail = match self.health {
            Health::Healthy => String::new(),
            Health::Degraded if self.files_at_risk == 0 => ": all data can be read".into(),
            Health::Degraded => format!(
                ": all data can be read, but {} may lack redundancy",
                files(self.files_at_risk)
            ),
            _ if self.files_beyond_tolerance > 0 => {
                format!(": up to {} cannot be read in full", files(self.files_beyond_tolerance))
            }
            _ if self.lost_catalog_pages > 0 => ": part of the catalog cannot be read".into(),
            _ if self.has_lost_files => ": some files have blocks that cannot be rebuilt".into(),
            _ => ": no current name branch can be read".into(),
        };
        let mode = match () {
            () if self.stopped_by_bug => ", but stopped by a bug in RAIF",
            () if self.read_only => " and read-only",
            () => "",
        };
        let warnings = counted(self.warnings.len(), "warning", "warnings");
        let warnings = match self.health {
            _ if self.warnings.is_empty() => String::new(),
            Health::Healthy if !self.stopped_by_bug => format!(", but has {warnings}"),
            _ => format!(". It has {warnings}"),
        };
        format!("{} is {word}{mode}{detail}{warnings}.", self.mount)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "{} {} of {} free.\n",
            self.sentence(),
            bytes(self.free_bytes),
            bytes(self.total_bytes)
        )?;
        let headings =
            ["BRANCH", "STATE", "NAMES", "SPACE", "FREE", "DELAY", "READS", "ERRORS", "PATH"];
        let mut table = Table::new("<<<<>>>><", &headings);
        let mut notes = Vec::from_iter(super::front_end::note(self));
        for branch in &self.branches {
            let ([bar, free], names) =
                (branch.space(), if branch.holds_names { "yes" } else { "" });
            let (share, errors) = (
                format!("{:.0}%", branch.read_share * 100.0),
                branch.lifetime.faults().max(branch.errors + branch.mismatches),
            );
            let Branch { label, state, path, .. } = branch;
            table.push(&[
                label,
                state,
                &names,
                &bar,
                &free,
                &branch.delay(),
                &share,
                &errors,
                path,
            ]);
            notes.extend(branch.trouble.iter().map(|trouble| format!("Branch {label} {trouble}.")));
            notes.extend(
                branch
                    .stands_for
                    .iter()
                    .map(|lost| format!("Branch {label} stands in for {lost}.")),
            );
            if branch.has_view == Some(false) {
                notes.push(format!(
                    "Branch {label} has no hard links, so it does not show the tree."
                ));
            }
        }
        if self.lost_catalog_pages > 0 {
            let pages = counted(self.lost_catalog_pages, "page", "pages");
            notes.push(format!(
                "No name branch can supply {pages} of the catalog. Bring back another if you can."
            ));
        }
        let is_stalled = self.jobs.iter().any(|job| job.state == JobState::Stalled);
        notes.extend(self.kept_free().filter(|_| is_stalled).map(|kept| kept + "."));
        let pending = self.jobs.iter().filter(|job| job.state != JobState::Idle);
        notes.extend(pending.map(|job| format!("Job {job}.")));
        notes.extend((!self.next.is_empty()).then(|| show_steps(&self.next, "")));
        table.fmt(out)?;
        if !notes.is_empty() {
            writeln!(out, "\n{}", notes.join("\n"))?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(out, "\n{warning}"))
    }
}
