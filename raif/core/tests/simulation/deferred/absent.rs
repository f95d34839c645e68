// SPDX-License-Identifier: GPL-2.0

//! What a branch is owed does not grow with the time that it is away.

use super::*;
use crate::machine::Fault;
use raif_core::format::record::BodyId;
use raif_core::volume::Health;

const AWAY: usize = DISKS - 1;
const FILES: usize = 60;

/// Leaves the tree about as large as it was, but changes all of it.
fn churn(bench: &mut Bench, day: usize) {
    let kept = bench.open(&format!("kept{day}"));
    rename(&kept, (&bench.root, &format!("kept{day}")), (&bench.root, &format!("kept{}", day + 1)));
    let scratch = directory(&bench.root, &format!("scratch{day}"));
    fill(&scratch, FILES);
    for name in (0..FILES).map(|number| number.to_string()) {
        let node = bench.open(&format!("kept{}/{name}", day + 1));
        let size = (1 + day as u64 % 2) * BLOCK;
        node.set_size(size).unwrap();
        Known(node, Bytes { size, ..Bytes::default() }).write(0..1, day as u8);
    }
    bench.sync();
    for name in (0..FILES).map(|number| number.to_string()) {
        remove(&scratch, &name, bench.open(&format!("scratch{day}/{name}")));
    }
    remove(&bench.root, &format!("scratch{day}"), scratch);
    bench.wait(1);
}

fn after_a_long_absence() -> Bench {
    let mut bench = Bench::new();
    fill(&directory(&bench.root, "kept0"), FILES);
    drop(file(&bench.root, "doomed"));
    bench.sync();
    bench.machine.lock().strike(Fault::Dead(AWAY));
    remove(&bench.root, "doomed", bench.open("doomed"));
    bench.wait(2);
    for day in 0..100 {
        churn(&mut bench, day);
        let owed = bench.entries(Table::Chores, AWAY) + bench.entries(Table::Frees, AWAY);
        assert!(owed < 2000, "{owed} entries on day {day}");
    }
    bench
}

#[test]
fn the_queues_of_an_absent_branch_stay_short_and_lose_nothing() {
    let bench = after_a_long_absence();
    // The first release goes on with the parts of an operation only if their tickets follow its key.
    let first_ticket = BodyId::first_of_mount(1).0;
    let lane = Table::Chores.all_on(BranchId::new(AWAY as u8).unwrap());
    let keys = bench.volume.store.keys(lane, usize::MAX).unwrap();
    assert!(keys.iter().any(|key| key.id < first_ticket), "no operation was merged");
    assert!(keys.iter().all(|key| key.index < first_ticket));
    bench.volume.commit().unwrap();
    let mut bench = bench.after_power_cut(1);
    bench.machine.lock().bays[AWAY].fault = None;
    bench.wait(20);
    assert_eq!(bench.volume.health(), Health::Healthy);
    bench.sync();
    bench.assert_exact();
}
