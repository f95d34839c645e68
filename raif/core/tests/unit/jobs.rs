// SPDX-License-Identifier: GPL-2.0

//! The layers `jobs` and `admin`.

use super::stack::{id, raiftab, read, write, Stack, FILE, LEVEL_5};
use crate::branch::Fault;
use crate::format::record::NodeId;
use crate::jobs::{JobKind, JobRunner, JobState, Jobs};
use crate::level::Level;
use crate::sys;

fn run(jobs: &Jobs) {
    let mut runner = JobRunner::default();
    while let Some(rest) = runner.step(jobs, sys::monotonic_nanos()).unwrap() {
        sys::advance_clock(rest);
    }
}

#[test]
fn new_rules_are_applied_to_a_file_that_is_in_use() {
    let stack = Stack::new(3, "raif-rule all\nraif-level 0");
    let (_root, (jobs, admin)) = (stack.files.node(NodeId::ROOT).unwrap(), stack.jobs_and_admin());
    let node = stack.create(NodeId::ROOT, "file", FILE);
    let file = node.file().unwrap();
    write(file, 0..300, 7).unwrap();
    admin.reload(raiftab(&stack.machine, LEVEL_5)).unwrap();
    admin.request_job(JobKind::Apply).unwrap();
    assert_eq!(jobs.state(JobKind::Apply), JobState::Queued);
    run(&jobs);
    assert_eq!(
        (jobs.state(JobKind::Apply), jobs.record(JobKind::Apply).files),
        (JobState::Idle, 1)
    );
    assert_eq!(file.content().body.unwrap().layout.level(), Level::RotatingParity);
    stack.members.branches.set_aside(id(1), Fault::Hung);
    assert_eq!(read(file, 0..300), [Some(7); 300]);
}

#[test]
fn a_drain_that_a_rule_cannot_do_without_is_refused() {
    let stack = Stack::new(2, LEVEL_5);
    let (jobs, admin) = stack.jobs_and_admin();
    assert!(admin.drain(b"d1").unwrap_err().to_string().contains("too few branches"));
    assert_eq!(jobs.state(JobKind::Drain), JobState::Idle);
}
