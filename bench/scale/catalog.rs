// SPDX-License-Identifier: GPL-2.0

//! What reading a large catalog costs.

use crate::disk::BLOCK;
use crate::rig::{names_of, Rig, LEVEL_5, TB};
use crate::{Run, Workload};
use raif_core::volume::Options;

pub const WORKLOADS: &[Workload] = &[("catalog-reads", reads)];

const SAMPLES: usize = 2000;

/// The most reads of the tree that one of many calls takes.
fn worst(rig: &Rig, mut call: impl FnMut()) -> f64 {
    (0..SAMPLES).map(|_| rig.cost_of(&mut call).io.catalog_reads).max().unwrap_or(0) as f64
}

fn reads(run: &Run) {
    let (mut rig, files, size) = (Rig::new(4, LEVEL_5), run.size(5_000_000), run.size(TB));
    rig.tree(&rig.root(), files, 0);
    rig.huge_file(&rig.root(), "image", size);
    rig.remount(Options::default());
    let (root, mut rng) = (rig.root(), fastrand::Rng::with_seed(1));
    let image = rig.child(&root, "image");
    let directories: Vec<_> = (0..files)
        .step_by(crate::rig::FILES_PER_DIRECTORY as usize)
        .map(|number| rig.child(&root, &names_of(number)[0]))
        .collect();
    let look_up = || {
        let number = rng.u64(..files);
        let directory = &directories[(number / crate::rig::FILES_PER_DIRECTORY) as usize];
        rig.child(directory, &names_of(number)[1]);
    };
    run.report("lookup", worst(&rig, look_up));
    let read = || {
        let block = rng.u64(..size / BLOCK);
        image.read(block..block + 1, &mut |_, _| ()).unwrap();
    };
    run.report("read", worst(&rig, read));
}
