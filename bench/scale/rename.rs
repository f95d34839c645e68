// SPDX-License-Identifier: GPL-2.0

//! Renaming a directory and syncing, on a volume that has a rule for a path.

use crate::rig::{Rig, LEVEL_5};
use crate::{Run, Workload};
use raif_core::sys;
use raif_core::volume::{Options, Rename, PERIOD};

pub const WORKLOADS: &[Workload] = &[("rename", rename)];

fn wait(rig: &Rig, nanos: u64) {
    let end = sys::monotonic_nanos() + nanos;
    rig.run_until(|| sys::monotonic_nanos() > end);
}

/// Both directories are in one volume, so that its catalog is equally deep for both.
fn rename(run: &Run) {
    let mut rig = Rig::new(4, &format!("raif-rule mail\nunder /mail\nraif-level 1\n{LEVEL_5}"));
    drop(rig.directory(&rig.root(), "empty"));
    rig.tree(&rig.directory(&rig.root(), "full"), run.size(1_000_000), 1);
    // The background worker walks all nodes when it first sees the rules.
    wait(&rig, 12 * PERIOD);
    for series in ["empty", "full"] {
        rig.remount(Options::default());
        rig.volume.sync().unwrap();
        let (root, new_name) = (rig.root(), format!("renamed {series}"));
        let cost = rig.cost_of(|| {
            let (from, to) = ((&root, series.as_bytes()), (&root, new_name.as_bytes()));
            let moved = &rig.child(&root, series);
            let rename = Rename { from, to, moved, target: None, exchange: false, whiteout: None };
            rename.perform(sys::wall_time()).unwrap();
            rig.volume.sync().unwrap();
            // A job that judged the files' rules would come now.
            wait(&rig, PERIOD);
        });
        run.explain(series, &cost);
        run.report(series, cost.io.calls as f64);
    }
}
