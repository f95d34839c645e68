// SPDX-License-Identifier: GPL-2.0

//! Small files that move to other layouts in groups fare no worse than one that moves alone.

use crate::disk::BLOCK;
use crate::fixture::{run_worker, Known};
use crate::machine::Fault;
use crate::rig::Rig;
use raif_core::jobs::JobKind;
use raif_core::level::Level;
use raif_core::sys;

const MIRRORS: &str = "raif-rule all\nraif-level 1\nwidth 2\n";

fn rig_with_files(count: usize) -> (Rig, Vec<(String, Known)>) {
    let rig = Rig::on_hard_disks(4, "raif-level 5\nstripe-unit 4");
    let file = |name: String| (name.clone(), Known::new(&rig.volume, name.as_bytes(), 3));
    let files = (0..count).map(|number| file(number.to_string())).collect();
    rig.volume.sync().unwrap();
    (rig, files)
}

fn by_name(files: &[(String, Known)]) -> Vec<(&str, &Known)> {
    files.iter().map(|(name, file)| (name.as_str(), file)).collect()
}

#[test]
fn a_volume_without_room_for_a_whole_group_moves_every_file() {
    let (mut rig, mut files) = (Rig::new(3, 5), Vec::new());
    let limit = Some((48 << 20) / BLOCK);
    rig.remount(|all| all.lock().bays.iter_mut().for_each(|bay| bay.disk.block_limit = limit));
    while rig.volume.capacity().available > 6 << 20 {
        let name = files.len().to_string();
        files.push((name.clone(), rig.synced_file(&name, 256)));
    }
    rig.reload("raif-rule all\nraif-level 4\n");
    let record = rig.run(JobKind::Apply);
    assert!(files.len() > 20);
    assert_eq!((record.files, record.failures), (files.len() as u64, 0));
    rig.volume.commit().unwrap();
    rig.assert_any_disk_can_go(&by_name(&files));
}

#[test]
fn a_power_cut_or_a_dead_disk_at_each_step_of_a_group_costs_no_file() {
    for fault in [Fault::PowerCut, Fault::Dead(0)] {
        for steps in 0.. {
            let (mut rig, mut files) = rig_with_files(6);
            rig.reload(MIRRORS);
            rig.volume.request_job(JobKind::Apply).unwrap();
            rig.machine.lock().pending = Some((fault, steps));
            run_worker(&rig.volume, 1);
            let _ = rig.volume.commit();
            let has_struck = rig.machine.lock().pending.take().is_none();
            rig.cut_power(steps.into(), |_| ());
            let lost = if matches!(fault, Fault::PowerCut) { 0..4 } else { 0..1 };
            lost.for_each(|bay| rig.assert_holds_without(bay, &by_name(&files)));
            if !has_struck {
                files.iter_mut().for_each(|(name, file)| file.reopen(&rig, name));
                assert!(steps > 20 && files.iter().all(|(_, file)| file.level() == Level::Mirror));
                break;
            }
        }
    }
}

#[test]
fn the_walk_goes_back_for_a_file_of_the_group_that_has_lacked_memory() {
    let mut cut_short = 0;
    for allocations in (0..3000).step_by(7) {
        let (mut rig, files) = rig_with_files(4);
        rig.reload(MIRRORS);
        rig.volume.request_job(JobKind::Apply).unwrap();
        sys::fail_allocations(Some(allocations));
        run_worker(&rig.volume, 1);
        sys::fail_allocations(None);
        // Only the group's own end can leave a file behind one that has moved.
        let has_moved = |number: usize| files[number].1.level() == Level::Mirror;
        cut_short += usize::from(!has_moved(0) && has_moved(3));
        run_worker(&rig.volume, 5);
        let record = rig.volume.job(JobKind::Apply);
        assert_eq!((record.files, record.failures), (4, 0), "{allocations}");
        assert!((0..4).all(has_moved) && files.iter().all(|it| it.1.lost_blocks().is_empty()));
    }
    assert!(cut_short > 0);
}
