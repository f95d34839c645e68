// SPDX-License-Identifier: GPL-2.0

//! The mount and the first sync after a crash that came in the midst of one write to a file.

use crate::disk::BLOCK;
use crate::rig::{write, Rig, GB, LEVEL_5, TB};
use crate::{Run, Workload};

pub const WORKLOADS: &[Workload] = &[("recovery", recovery)];

fn recovery(run: &Run) {
    for (series, size) in [("1GB", GB), ("1TB", TB)] {
        let (mut rig, size) = (Rig::new(4, LEVEL_5), run.size(size));
        let (image, middle) = (rig.huge_file(&rig.root(), "image", size), size / BLOCK / 2);
        // A hole that is filled is the write which leaves something to clear.
        image.punch(middle * BLOCK..(middle + 1) * BLOCK).unwrap();
        rig.volume.sync().unwrap();
        rig.volume.store.checkpoint().unwrap();
        write(&image, middle..middle + 1, size);
        drop(image);
        let cost = rig.machine.clone().cost_of(|| {
            rig.crash();
            rig.volume.sync().unwrap();
        });
        assert!(cost.io.punches > 0, "the write was not cleared away");
        run.explain(series, &cost);
        run.report(series, cost.io.calls as f64);
    }
}
