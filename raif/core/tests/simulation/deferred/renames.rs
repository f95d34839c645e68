// SPDX-License-Identifier: GPL-2.0

//! A renamed directory is renamed on the branches, at a cost that does not depend on what it holds.

use super::*;
use crate::machine::{path_of, Fault};
use fastrand::Rng;
use raif_core::jobs::{JobKind, JobState};
use raif_core::raiftab::Raiftab;

impl Bench {
    fn open_if_there(&self, path: &str) -> Option<Node> {
        client::open(&self.volume, path.as_bytes()).ok()
    }

    fn mv(&self, from: &str, to: &str) {
        let [old, new] = [from, to].map(|path| path.rsplit_once('/').unwrap_or(("", path)));
        rename(&self.open(from), (&self.open(old.0), old.1), (&self.open(new.0), new.1));
    }

    fn swap(&self, one: &str, other: &str) {
        let [a, b] = [one, other].map(|path| path.rsplit_once('/').unwrap_or(("", path)));
        exchange(
            (&self.open(a.0), a.1, &self.open(one)),
            (&self.open(b.0), b.1, &self.open(other)),
        );
    }

    fn rm(&self, path: &str) {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        remove(&self.open(parent), name, self.open(path));
    }
}

/// Has the directories `a`, `a/in`, `b`, `c` and `shell/core`, each with so many files.
fn forest(files: usize) -> Bench {
    let bench = Bench::new();
    let [a, b, c, shell] = ["a", "b", "c", "shell"].map(|name| directory(&bench.root, name));
    for node in [directory(&a, "in"), a, b, c, directory(&shell, "core")] {
        fill(&node, files);
    }
    bench.sync();
    bench
}

type Shape = (&'static str, fn(&Bench));

const SHAPES: [Shape; 8] = [
    ("one rename", |bench| bench.mv("a", "b/a")),
    ("a swap", |bench| bench.swap("a", "b")),
    ("a chain", |bench| {
        [("c", "d"), ("b", "c"), ("a", "b")].iter().for_each(|it| bench.mv(it.0, it.1))
    }),
    ("a ring", |bench| {
        [("a", "t"), ("b", "a"), ("c", "b"), ("t", "c")].iter().for_each(|it| bench.mv(it.0, it.1))
    }),
    ("a tree turned upside down", |bench| {
        bench.mv("a/in", "in");
        bench.mv("a", "in/a");
        bench.mv("in", "a");
    }),
    ("a directory in place of its parent", |bench| {
        bench.mv("shell/core", "core");
        bench.rm("shell");
        bench.mv("core", "shell");
    }),
    ("a new directory around an old one", |bench| {
        bench.mv("a", "t");
        drop(file(&directory(&bench.root, "a"), "new"));
        bench.mv("t", "a/old");
    }),
    ("changes before and after", |bench| {
        bench.rm("a/0");
        bench.mv("a/1", "b/one");
        bench.mv("a", "z");
        bench.mv("b/0", "z/in/zero");
        drop(file(&bench.open("z"), "0"));
    }),
];

#[test]
fn no_shape_of_renames_costs_more_for_more_files() {
    for (shape, act) in SHAPES {
        let [few, many] = [2, 200].map(|files| {
            let bench = forest(files);
            act(&bench);
            let cost = bench.sync();
            bench.assert_exact();
            (cost.lookups, cost.listed)
        });
        assert_eq!(few, many, "{shape}");
    }
}

#[test]
fn a_power_cut_at_any_step_ends_in_the_right_view() {
    for (shape, act) in SHAPES {
        for step in 0.. {
            let bench = forest(2);
            act(&bench);
            bench.volume.commit_round().unwrap();
            bench.machine.lock().pending = Some((Fault::PowerCut, step));
            let _ = bench.volume.sync();
            if bench.machine.lock().pending.take().is_some() {
                assert!(step > 10, "{shape}");
                break;
            }
            let bench = bench.after_power_cut(step.into());
            // Nothing remembers the first renames now.
            bench.mv(if bench.open_if_there("b").is_some() { "b" } else { "c" }, "later");
            bench.sync();
            bench.assert_exact();
        }
    }
}

#[test]
fn a_branch_that_refuses_any_step_gets_a_walk() {
    for (_, act) in SHAPES {
        for allowed in 0..6 {
            let bench = forest(2);
            bench.with_disk(0, |disk| disk.directory_renames = allowed);
            act(&bench);
            bench.sync();
            bench.assert_exact();
        }
    }
}

#[test]
fn a_branch_that_was_away_for_a_while_renames_too() {
    let [few, many] = [2, 200].map(|files| {
        let mut bench = forest(files);
        bench.machine.lock().strike(Fault::Dead(DISKS - 1));
        for (from, to) in [("a", "d"), ("d/in", "a"), ("d", "a/d")] {
            bench.mv(from, to);
            bench.wait(2);
        }
        bench.machine.lock().bays[DISKS - 1].fault = None;
        let cost = cost_of(|| bench.wait(20));
        bench.assert_exact();
        cost.lookups
    });
    assert!(many < few + few / 4, "{few} against {many}");
}

/// As a rotation of backups does, with the removal of the oldest still queued.
#[test]
fn a_backlog_of_removals_does_not_make_a_walk() {
    let [few, many] = [2, 200].map(|files| {
        let bench = forest(files);
        let oldest = directory(&bench.root, "d");
        let names = || (0..5000).map(|number| format!("{number}"));
        names().for_each(|name| drop(directory(&oldest, &name)));
        bench.sync();
        names().for_each(|name| bench.rm(&format!("d/{name}")));
        remove(&bench.root, "d", oldest);
        [("c", "d"), ("b", "c"), ("a", "b")].iter().for_each(|it| bench.mv(it.0, it.1));
        let cost = bench.sync();
        bench.assert_exact();
        cost.lookups
    });
    assert_eq!(few, many);
}

/// Adds the paths of all directories below `path`.
fn list_directories(bench: &Bench, path: &str, all: &mut Vec<String>) {
    let visit = |entry: raif_core::catalog::Entry| {
        let below = format!("{path}/{}", String::from_utf8_lossy(&entry.name));
        if u16::from(entry.kind) << 12 == mode::DIRECTORY {
            list_directories(bench, &below, all);
            all.push(below);
        }
        Ok(())
    };
    bench.volume.each_entry(bench.open(path).id(), visit).unwrap();
}

/// Makes one change among few names, so that they are used again and again.
fn shuffle(bench: &Bench, rng: &mut Rng) {
    let mut all = vec![String::new()];
    list_directories(bench, "", &mut all);
    let [one, other] = [(); 2].map(|()| &*all[rng.usize(..all.len())]);
    let name = rng.choice(["a", "b", "c", "0"]).unwrap();
    let (path, is_in) =
        (format!("{other}/{name}"), |a: &str, b| format!("{a}/").starts_with(&format!("{b}/")));
    let is_free = bench.open_if_there(&path).is_none();
    match rng.u32(..8) {
        0..3 if is_free && !is_in(other, one) => bench.mv(one, &path),
        3 if !is_in(other, one) && !is_in(one, other) => bench.swap(one, other),
        4 if is_free => drop(directory(&bench.open(other), name)),
        5 if is_free => drop(file(&bench.open(other), name)),
        6.. if !is_free => {
            let _ = bench.open(other).remove(name.as_bytes(), &bench.open(&path), sys::wall_time());
        }
        _ => {}
    }
}

#[test]
fn any_mix_of_renames_refusals_and_power_cuts_ends_in_the_right_view() {
    for seed in 0..60 {
        let (mut bench, mut rng) = (forest(1), Rng::with_seed(seed));
        for _ in 0..25 {
            (0..rng.u32(1..25)).for_each(|_| shuffle(&bench, &mut rng));
            let allowed = if rng.u32(..4) == 0 { rng.u32(..4) } else { u32::MAX };
            bench.with_disk(0, |disk| disk.directory_renames = allowed);
            match rng.u32(..6) {
                0 => {
                    bench.volume.commit_round().unwrap();
                    bench.machine.lock().pending = Some((Fault::PowerCut, rng.u32(..150)));
                    let _ = bench.volume.sync();
                    bench.machine.lock().pending = None;
                    bench = bench.after_power_cut(rng.u64(..));
                }
                1 => bench.wait(1),
                _ => {
                    bench.sync();
                    bench.assert_exact();
                }
            }
        }
    }
}

#[test]
fn files_are_judged_anew_only_if_a_path_or_a_pin_may_give_them_another_rule() {
    let mut bench = forest(1);
    let branches = (0..DISKS).map(|bay| format!("raif-branch d{bay}\nbranch {}\n", path_of(bay)));
    let rules = "raif-rule kept\nunder /b, /a/in\nraif-level 1\nraif-rule rest\nraif-level 1\n";
    let text = branches.collect::<String>() + rules;
    bench.volume.reload(Raiftab::parse(text.as_bytes()).unwrap()).unwrap();
    let mut is_judged = |act: &dyn Fn(&Bench)| {
        bench.wait(5);
        assert_eq!(bench.volume.store.first_key(Table::Moves.all()), Ok(None));
        act(&bench);
        bench.volume.store.keys(Table::Moves.all(), usize::MAX).unwrap().len()
    };
    assert_eq!(is_judged(&|bench| bench.mv("c", "shell/c")), 0);
    assert_eq!(is_judged(&|bench| bench.mv("shell/c", "b/c")), 1);
    assert_eq!(is_judged(&|bench| bench.mv("b/c", "b/d")), 0);
    assert_eq!(is_judged(&|bench| bench.mv("a", "z")), 1, "a rule names what is below it");
    assert_eq!(is_judged(&|bench| bench.swap("z", "b/d")), 2);
    let pin = |bench: &Bench| bench.volume.pin(bench.open("shell").id(), Some(b"kept")).unwrap();
    let leave_before_the_job = |bench: &Bench| {
        pin(bench);
        bench.mv("shell/core", "shell/kernel");
    };
    assert_eq!(is_judged(&leave_before_the_job), 2);
    assert_eq!(is_judged(&|bench| bench.mv("shell/kernel", "shell/core")), 0);
    assert_eq!(is_judged(&|bench| bench.mv("shell", "b/shell")), 0, "its pin goes with it");
    assert_eq!(is_judged(&|bench| bench.mv("b/shell/core", "core")), 1);
}

#[test]
fn a_sync_does_not_wait_for_the_views_that_a_scrub_compares() {
    let mut bench = forest(1000);
    bench
        .with_disk(0, |disk| ["a/in/7", "c/999"].map(|path| disk.unlink(path.as_bytes()).unwrap()));
    bench.volume.request_job(JobKind::Scrub).unwrap();
    crate::meter::slow_down_lookups(raif_core::branch::SECOND / 1000);
    let (idle, mut steps) = (bench.sync().lookups, 0);
    while bench.volume.job_state(JobKind::Scrub) != JobState::Idle {
        let rest = bench.worker.step(&bench.volume);
        assert!((0..DISKS).all(|bay| bench.entries(Table::Chores, bay) == 0));
        assert!(bench.sync().lookups <= idle + 20);
        sys::advance_clock(rest);
        steps += 1;
    }
    crate::meter::slow_down_lookups(0);
    assert!(steps > 5);
    bench.assert_exact();
}
