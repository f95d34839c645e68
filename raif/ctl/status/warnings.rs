// SPDX-License-Identifier: GPL-2.0

//! What an owner should know although it does not change the health.
//!
//! Each warning follows from the module's report as it is now, so it goes when its cause does.

use super::disks;
use super::raiftab;
use super::report::{Branch, Job, JobState, Report};
use super::space;
use crate::kernel::Bytes;
use crate::output::{counted, shell_word};
use crate::{time, unmounted};
use raif_core::jobs::JobKind;
use serde::Serialize;
use std::fmt;

/// Every code, so that the metrics can give 0 for those that do not apply.
pub const CODES: &[&str] = &[
    "stopped-by-bug",
    "lost-writes",
    "disk-errors",
    "raiftab-unreadable",
    "raiftab-invalid",
    "raiftab-changed",
    "branch-unlisted",
    "rules-unconfirmed",
    "raiftab-not-stored",
    "underprotected",
    "not-assessed",
    "strays",
    "awaiting-import",
    "disk-not-mounted",
    "shared-file-system",
    "drain-unfinished",
    "job-paused",
    "job-stalled",
    "keep-free-too-large",
    "low-space",
    "scrub-overdue",
    "replacement-stalled",
    "missing-blocks",
    "retired-disk",
    "outdated-path",
    "fallback",
];

/// The most urgent come first.
const CHECKS: &[fn(&Report) -> Vec<Warning>] = &[
    stopped_by_bug,
    lost_writes,
    disks::stalled_replacement,
    disks::missing_blocks,
    disks::retired_disks,
    disk_errors,
    disks::outdated_paths,
    unmounted::warnings,
    raiftab::files,
    raiftab::unlisted_branches,
    raiftab::unconfirmed_rules,
    raiftab::missing_copies,
    underprotected,
    strays,
    awaiting_import,
    shared_file_system,
    unfinished_drain,
    held_jobs,
    space::excessive_keep_free,
    space::low_space,
    overdue_scrub,
    super::front_end::fallback,
];

/// Something to type, and when or why.
#[derive(Serialize)]
pub struct Step {
    /// Completes "Next, ...".
    pub reason: String,
    /// A line for the shell.
    pub command: String,
    /// It is for when the step before does not apply, or has not helped.
    pub is_alternative: bool,
}

impl Step {
    pub fn new(reason: impl Into<String>, command: impl Into<String>) -> Self {
        Self { reason: reason.into(), command: command.into(), is_alternative: false }
    }
}

#[derive(Serialize)]
pub struct Warning {
    /// One of [`CODES`].
    pub code: &'static str,
    /// The label of the branch that it is about.
    pub branch: Option<Bytes>,
    /// A sentence without its capital and full stop.
    pub cause: String,
    pub next: Vec<Step>,
}

impl Warning {
    pub fn new(code: &'static str, cause: impl Into<String>) -> Self {
        debug_assert!(CODES.contains(&code));
        Self { code, branch: None, cause: cause.into(), next: Vec::new() }
    }

    pub fn about(self, branch: &Branch) -> Self {
        Self { branch: Some(branch.label.clone()), ..self }
    }

    /// Adds a step.
    pub fn then(mut self, reason: impl Into<String>, command: impl Into<String>) -> Self {
        self.next.push(Step::new(reason, command));
        self
    }

    /// Adds one that can take the place of those before it.
    pub fn or(mut self, reason: impl Into<String>, command: impl Into<String>) -> Self {
        self.next.push(Step { is_alternative: true, ..Step::new(reason, command) });
        self
    }
}

/// Some steps, each on two lines that start with `indent`.
pub fn show_steps(steps: &[Step], indent: &str) -> String {
    let show = |(index, Step { reason, command, is_alternative }): (usize, &Step)| {
        let word = match index {
            0 => "Next",
            _ if *is_alternative => "Or",
            _ => "Then",
        };
        format!("{indent}{word}, {reason}:\n{indent}  {command}")
    };
    steps.iter().enumerate().map(show).collect::<Vec<_>>().join("\n")
}

impl fmt::Display for Warning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Warning: {}.\n{}", self.cause, show_steps(&self.next, "  "))
    }
}

impl Report {
    pub(super) fn find_warnings(&self) -> Vec<Warning> {
        CHECKS.iter().flat_map(|check| check(self)).collect()
    }

    /// A command line of raifctl with this volume's mount point after `words`.
    pub fn raifctl(&self, words: &str) -> String {
        format!("raifctl {words} {}", shell_word(&self.mount.0))
    }
}

fn stopped_by_bug(report: &Report) -> Vec<Warning> {
    let cause = "a bug in RAIF has turned the volume read-only. No disk is at fault, and what was \
                 synced is safe";
    let warning = Warning::new("stopped-by-bug", cause)
        .then("for the line to report", "dmesg | grep 'broken invariant'")
        .then("once it is mounted nowhere else", report.while_unmounted(""));
    Vec::from_iter(report.stopped_by_bug.then_some(warning))
}

fn lost_writes(report: &Report) -> Vec<Warning> {
    let count = report.unacknowledged_lost_writes;
    let cause =
        format!("writes that were not synced yet were lost {}", counted(count, "time", "times"));
    let warning = Warning::new("lost-writes", cause)
        .then("to see the files", report.raifctl("events --faults"))
        .then("once you have checked them", report.raifctl("events --acknowledge"));
    Vec::from_iter((count > 0).then_some(warning))
}

fn disk_errors(report: &Report) -> Vec<Warning> {
    let warn = |branch: &Branch| {
        let (label, new, all) =
            (&branch.label, branch.unacknowledged_errors, branch.lifetime.faults());
        let mut cause = format!("branch {label} has had {}", counted(new, "error", "errors"));
        if all > new as u64 {
            cause += &format!(" since you last acknowledged them, and {all} in its life");
        }
        if branch.lifetime.mismatches > 0 {
            cause += &format!(
                "; it has returned wrong data in {}",
                counted(branch.lifetime.mismatches as usize, "read of a block", "reads of blocks")
            );
        }
        Warning::new("disk-errors", cause)
            .about(branch)
            .then("to see what happened", report.raifctl("events --faults"))
            .then("if you keep the disk", report.raifctl("events --acknowledge"))
    };
    report.branches.iter().filter(|branch| branch.unacknowledged_errors > 0).map(warn).collect()
}

/// Why the last run of a job has left files undone, as the end of a sentence.
fn last_failure(report: &Report, kind: JobKind) -> String {
    let job = report.job(kind).filter(|job| job.failures > 0);
    match job.and_then(|job| Some((job.failures, job.cause.as_ref()?))) {
        None => String::new(),
        Some((1, cause)) => format!("; the last {} left one because {cause}", kind.name()),
        Some((count, cause)) => {
            format!("; the last {} left {count}, one of them because {cause}", kind.name())
        }
    }
}

fn underprotected(report: &Report) -> Vec<Warning> {
    let list = ("to list them", report.raifctl("status --underprotected"));
    let is_partial = report.is_assessed == Some(false);
    if report.files_underprotected == 0 {
        let cause = "some files have not been compared with their rules yet";
        let warning =
            match report.is_assessing {
                true => Warning::new("not-assessed", cause)
                    .then("to wait for that", report.raifctl("wait")),
                false => Warning::new("not-assessed", cause)
                    .then("to list any that lack protection", list.1),
            };
        return Vec::from_iter((is_partial && report.files > 0).then_some(warning));
    }
    let cause = format!(
        "{}{} less protection than {}, as after an adoption, a change of rules, or a time \
         with full or absent branches{}",
        if is_partial { "at least " } else { "" },
        counted(report.files_underprotected, "file has", "files have"),
        if report.files_underprotected == 1 { "its rule asks" } else { "their rules ask" },
        last_failure(report, JobKind::Apply),
    );
    let is_applying = report.job(JobKind::Apply).is_some_and(|job| job.state != JobState::Idle);
    let cure = if is_applying { "wait" } else { "apply" };
    vec![Warning::new("underprotected", cause)
        .then(list.0, list.1)
        .then("to protect them", report.raifctl(cure))]
}

fn shared_file_system(report: &Report) -> Vec<Warning> {
    let warn = |branch: &Branch| {
        let files = counted(branch.files_sharing_its_file_system, "file", "files");
        let cause = format!(
            "branch {} is on the same file system as another, and {files} would lose both at once",
            branch.label
        );
        let replace =
            format!("{} {} NEW_PATH", report.raifctl("replace"), shell_word(&branch.label.0));
        Warning::new("shared-file-system", cause)
            .about(branch)
            .then("once another disk is mounted at NEW_PATH", replace)
    };
    Vec::from_iter(
        report.branches.iter().rfind(|it| it.files_sharing_its_file_system > 0).map(warn),
    )
}

fn unfinished_drain(report: &Report) -> Vec<Warning> {
    let has_ended = report.job(JobKind::Drain).is_some_and(|job| job.state == JobState::Idle);
    let warn = |branch: &Branch| {
        let why = last_failure(report, JobKind::Drain);
        let cause = format!("branch {} still has files, so it must stay{why}", branch.label);
        let again = format!("{} {}", report.raifctl("drain"), shell_word(&branch.label.0));
        Warning::new("drain-unfinished", cause)
            .about(branch)
            .then("to move the rest, or see why it cannot be", again)
    };
    report.branches.iter().filter(|it| has_ended && it.state == "draining").map(warn).collect()
}

/// A pause outlasts reboots, and is easily forgotten. The health covers a stalled rebuild.
fn held_jobs(report: &Report) -> Vec<Warning> {
    let is_paused = |job: &&Job| job.paused;
    let paused: Vec<_> = report.jobs.iter().filter(is_paused).map(|job| &*job.name).collect();
    let cause = match &*paused {
        all if all.len() == report.jobs.len() => {
            "all jobs are paused, so no lost disk would be rebuilt".into()
        }
        [one] => format!("the job {one} is paused"),
        some => format!("the jobs {} are paused", some.join(", ")),
    };
    let resume =
        Warning::new("job-paused", cause).then("to let them go on", report.raifctl("resume"));
    let is_stuck = |job: &&Job| job.state == JobState::Stalled && !report.read_only;
    let stalled = report.job(JobKind::Move).filter(is_stuck).map(|job| {
        let why =
            job.cause.as_ref().map_or(String::new(), |cause| format!(", one because {cause}"));
        Warning::new("job-stalled", format!("files cannot move to their new rules{why}"))
            .then("once that is put right", report.raifctl("wait"))
    });
    (!paused.is_empty()).then_some(resume).into_iter().chain(stalled).collect()
}

fn overdue_scrub(report: &Report) -> Vec<Warning> {
    let since = time::local(time::from_parts(report.scrub.checked_since, 0));
    let cause = format!("a scrub is overdue: some data has not been checked since {since}");
    let warning = match report.job(JobKind::Scrub).is_some_and(|job| job.state != JobState::Idle) {
        true => Warning::new("scrub-overdue", cause)
            .then("to follow the one under way", report.raifctl("wait")),
        false => Warning::new("scrub-overdue", cause).then("to check it", report.raifctl("scrub")),
    };
    Vec::from_iter(report.scrub.is_overdue.then_some(warning))
}

fn strays(report: &Report) -> Vec<Warning> {
    let warn = |branch: &Branch| {
        let (label, files) = (&branch.label, counted(branch.strays, "stray file", "stray files"));
        let cause = match &branch.stray_example {
            Some(example) => format!(
                "branch {label} has {files} that the volume neither shows nor protects, such as \
                 {}/{example}",
                branch.path
            ),
            None if branch.is_being_imported => {
                format!("the import of branch {label} has not ended")
            }
            None => {
                format!("branch {label} has {files} that the volume neither shows nor protects")
            }
        };
        let can_import = !matches!(&*branch.state, "spare" | "draining" | "drained")
            && branch.has_view != Some(false);
        let reason = match can_import {
            true => "to take them in, or once you have removed them",
            false => "once you have moved them into the volume with `mv`, or removed them",
        };
        Warning::new("strays", cause).about(branch).then(reason, report.raifctl("import"))
    };
    report.branches.iter().filter(|branch| branch.strays > 0).map(warn).collect()
}

fn awaiting_import(report: &Report) -> Vec<Warning> {
    let warn = |branch: &Branch| {
        let cause = format!(
            "branch {} was added with files on it, and is not used until they are imported. If it \
             is the wrong disk, take it out of the raiftab and reload",
            branch.label
        );
        Warning::new("awaiting-import", cause)
            .about(branch)
            .then("to see what it would bring", report.raifctl("import --dry-run"))
            .then("to take that in", report.raifctl("import"))
    };
    report.branches.iter().filter(|branch| branch.state == "awaiting-import").map(warn).collect()
}
