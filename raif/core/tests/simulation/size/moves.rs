// SPDX-License-Identifier: GPL-2.0

//! The syncs that it takes to move many small files to other layouts.

use super::bench::disk::Timing;
use super::bench::rig::{Rig, LEVEL_5};
use raif_core::jobs::JobKind;

#[test]
fn the_small_files_of_one_step_share_their_syncs() {
    // Here each access to a hard disk is a seek and none overlap, so a step has only a few files.
    for (timing, most) in [(Timing::HARD_DISK, 1000), (Timing::FLASH, 100)] {
        for kind in [JobKind::Apply, JobKind::Drain] {
            let mut rig = Rig::on(&[timing; 4], LEVEL_5);
            rig.tree(&rig.root(), 1000, 1);
            if kind == JobKind::Apply {
                rig.reload("raif-rule all\nraif-level 1\nwidth 2\n");
                rig.volume.request_job(kind).unwrap();
            } else {
                rig.volume.drain(b"d1").unwrap();
            }
            let syncs = rig.cost_of(|| rig.finish_job(kind)).io.syncs;
            assert_eq!(rig.volume.job(kind).files, 1000);
            assert!(syncs < most, "{kind:?} took {syncs} syncs");
        }
    }
}
