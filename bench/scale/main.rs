// SPDX-License-Identifier: GPL-2.0

//! Builds volumes of terabytes and of millions of files with the real core, on disks in memory, and
//! prints what work on them costs in lower reads, bytes, seeks and memory. The figures repeat.
//!
//! usage: scale [--divide N] [WORKLOAD]...
//!
//! `--divide` makes every volume so many times smaller. `RAIF_COSTS=1` shows all counters.

// Each workload uses some of what these offer.
#[allow(dead_code)]
mod cost;
#[allow(dead_code)]
mod disk;
#[allow(dead_code)]
mod machine;
#[allow(dead_code)]
mod rig;

#[allow(dead_code)]
#[path = "../../raif/ctl/offline/check/mod.rs"]
mod check;

mod catalog;
mod changing;
mod linear;
mod readers;
mod recovery;
mod rename;

use cost::Cost;
use std::process::ExitCode;

/// Its name in `bench/workloads.txt`, and what measures it.
pub type Workload = (&'static str, fn(&Run));

const WORKLOADS: &[&[Workload]] = &[
    catalog::WORKLOADS,
    changing::WORKLOADS,
    linear::WORKLOADS,
    recovery::WORKLOADS,
    rename::WORKLOADS,
];

/// One run of a workload.
pub struct Run {
    name: &'static str,
    divisor: u64,
}

impl Run {
    /// The number of files or bytes to use in place of the `full` one.
    pub fn size(&self, full: u64) -> u64 {
        (full / self.divisor).max(1)
    }

    pub fn report(&self, series: &str, value: f64) {
        self.report_as("", series, value);
    }

    /// The same for a further row of this run, whose name is the workload's and then `suffix`.
    pub fn report_as(&self, suffix: &str, series: &str, value: f64) {
        println!("{}{suffix}\t{series}\t{}", self.name, (value * 1000.0).round() / 1000.0);
    }

    /// Shows all counters to whoever has asked for them.
    pub fn explain(&self, series: &str, cost: &Cost) {
        if std::env::var_os("RAIF_COSTS").is_some() {
            let Cost { io, peak_bytes, allocations, nanos, .. } = cost;
            let (name, seconds) = (self.name, *nanos as f64 / 1e9);
            eprintln!("{name} {series}: {io:?}, peak {peak_bytes}, {allocations} allocations, {seconds:.3} s");
        }
    }
}

fn main() -> ExitCode {
    let (mut names, mut divisor) = (std::env::args().skip(1).collect::<Vec<_>>(), Some(1));
    if names.first().is_some_and(|first| first == "--divide") {
        divisor = names.get(1).and_then(|number| number.parse().ok()).filter(|&number| number > 0);
        names.drain(..names.len().min(2));
    }
    let all = || WORKLOADS.iter().copied().flatten();
    let is_known = |name: &String| all().any(|workload| workload.0 == name);
    let Some(divisor) = divisor.filter(|_| names.iter().all(is_known)) else {
        let known: Vec<_> = all().map(|workload| workload.0).collect();
        eprintln!("usage: scale [--divide N] [WORKLOAD]...\nworkloads: {}", known.join(" "));
        return ExitCode::from(2);
    };
    for &(name, work) in all().filter(|it| names.is_empty() || names.iter().any(|one| one == it.0))
    {
        work(&Run { name, divisor });
    }
    ExitCode::SUCCESS
}
