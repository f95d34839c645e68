// SPDX-License-Identifier: GPL-2.0

//! What work costs on disks that seek, counted in their reads, writes and syncs.

mod moves;
mod neighbours;
mod overwrites;

use crate::accesses::{piece_reads, Access};
use crate::rig::Rig;
use raif_core::branch::SECOND;

impl Rig {
    fn on_hard_disks(disks: usize, rule: &str) -> Self {
        let mut rig = Self::with_lines(disks, &format!("raif-rule all\n{rule}"));
        rig.remount(|machine| machine.lock().bays.iter_mut().for_each(|bay| bay.seeks = true));
        rig
    }

    fn slow_down(&self) {
        self.machine.lock().bays.iter_mut().for_each(|bay| bay.access_nanos = SECOND / 100);
    }

    fn piece_reads(&self, work: impl FnOnce()) -> Vec<Access> {
        piece_reads(&self.machine, work)
    }
}
