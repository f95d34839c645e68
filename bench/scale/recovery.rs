// SPDX-License-Identifier: GPL-2.0

//! What a crash in the midst of one write to a huge file costs, and that it holds up no commit.

use crate::disk::BLOCK;
use crate::rig::{write, Rig, GB, LEVEL_5, TB};
use crate::{Run, Workload};

pub const WORKLOADS: &[Workload] = &[("recovery", recovery), ("recovery-commit", commit)];

/// The calls to the disks, for the mount and the first sync.
fn recovery(run: &Run) {
    for (series, size) in [("100GB", 100 * GB), ("1TB", TB)] {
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

/// The files that one round of the committer makes durable, while the image's editor is taken as it
/// is for cleaning its pieces.
fn commit(run: &Run) {
    const FILES: u64 = 100;
    let mut rig = Rig::new(4, LEVEL_5);
    write(&rig.huge_file(&rig.root(), "image", run.size(10 * GB)), 0..1, 0);
    rig.volume.commit().unwrap();
    rig.crash();
    let (image, names) = (rig.child(&rig.root(), "image"), (0..FILES).map(|it| it.to_string()));
    names.clone().for_each(|name| drop(rig.file(&rig.root(), &name, BLOCK)));
    rig.commit_round_beside(&image);
    let after = rig.after_crash();
    let is_whole = |name: &String| after.child(&after.root(), name).usage().size == BLOCK;
    run.report("written", FILES as f64);
    run.report("committed", names.filter(is_whole).count() as f64);
}
