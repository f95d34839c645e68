// SPDX-License-Identifier: GPL-2.0

//! Lanes that have threads.

#![allow(clippy::unwrap_used)]

use super::{Lane, Pool, Task};
use crate::sys;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{channel, Sender};
use std::sync::{Arc, Barrier, Mutex};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

const LONG: u64 = 60_000_000_000;
const SHORT: u64 = 30_000_000;

fn lane(width: usize) -> Lane {
    Lane::of(Pool::new(width))
}

fn own_id() -> ThreadId {
    thread::current().id()
}

/// A task that has begun, and ends when the sender is dropped.
fn hung(lane: &Lane) -> (Sender<()>, Task<ThreadId>) {
    let ((release, released), (begin, begun)) = (channel(), channel());
    let task = lane.spawn(move || {
        begin.send(()).unwrap();
        let _ = released.recv();
        own_id()
    });
    begun.recv().unwrap();
    (release, task.unwrap())
}

fn eventually(condition: impl Fn() -> bool) {
    let since = Instant::now();
    while !condition() {
        assert!(since.elapsed() < Duration::from_nanos(LONG));
        thread::sleep(Duration::from_millis(1));
    }
}

/// Each thread has a reference to its pool.
fn threads(lane: &Lane) -> usize {
    Arc::strong_count(lane.0.as_ref().unwrap()) - 1
}

fn await_idle(lane: &Lane, count: usize) {
    eventually(|| lane.0.as_ref().unwrap().idle_threads() == count);
}

/// No system has room for such a stack.
fn impossible() -> thread::Builder {
    thread::Builder::new().stack_size(1 << 60)
}

#[test]
fn a_wait_times_out_and_a_later_one_takes_the_result_once() {
    let (release, mut task) = hung(&lane(1));
    let since = Instant::now();
    // A stray wake-up must not cut the wait short.
    thread::current().unpark();
    assert_eq!((task.wait(0), task.wait(SHORT)), (None, None));
    assert!(since.elapsed() >= Duration::from_nanos(SHORT));
    drop(release);
    assert!(task.wait(u64::MAX).is_some_and(|worker| worker != own_id()));
    assert_eq!(task.wait(u64::MAX), None);
}

#[test]
fn work_beyond_the_width_waits_its_turn_in_order() {
    let (lane, order) = (lane(2), Arc::new(Mutex::new(Vec::new())));
    let (first, _second) = (hung(&lane), hung(&lane));
    let note = |index| {
        let order = order.clone();
        lane.spawn(move || order.lock().unwrap().push(index)).unwrap()
    };
    let mut tasks: Vec<_> = (0..50).map(note).collect();
    assert_eq!((tasks.first_mut().unwrap().wait(SHORT), threads(&lane)), (None, 2));
    drop(first);
    assert!(tasks.iter_mut().all(|task| task.wait(LONG).is_some()));
    assert_eq!(*order.lock().unwrap(), Vec::from_iter(0..50));
}

#[test]
fn an_unbounded_lane_runs_all_at_once() {
    let (lane, all) = (lane(usize::MAX), Arc::new(Barrier::new(200)));
    let meet = |all: Arc<Barrier>| lane.spawn(move || all.wait()).unwrap();
    let mut tasks: Vec<_> = (0..200).map(|_| meet(all.clone())).collect();
    assert!(tasks.iter_mut().all(|task| task.wait(LONG).is_some()));
}

#[test]
fn many_callers_lose_no_work_and_keep_the_width() {
    let mut pool = Pool::new(3);
    // Threads end all the time, also just as they are called.
    pool.idle_limit = Duration::from_micros(20);
    let (lane, running) = (Lane::of(pool), Arc::new(AtomicUsize::new(0)));
    let call = || {
        for _ in 0..500 {
            let running = running.clone();
            let work = move || {
                running.fetch_add(1, SeqCst);
                thread::yield_now();
                running.fetch_sub(1, SeqCst)
            };
            assert!(lane.spawn(work).unwrap().wait(LONG).is_some_and(|count| count <= 3));
        }
    };
    thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(call))));
}

#[test]
fn the_thread_that_was_last_busy_comes_first() {
    let lane = lane(2);
    let (early, (late, mut task)) = (hung(&lane), hung(&lane));
    drop(early);
    await_idle(&lane, 1);
    drop(late);
    let worker = task.wait(LONG);
    await_idle(&lane, 2);
    assert_eq!(lane.spawn(own_id).unwrap().wait(LONG), worker);
}

#[test]
fn idle_threads_end_and_others_come() {
    let mut pool = Pool::new(4);
    pool.idle_limit = Duration::from_millis(10);
    let lane = Lane::of(pool);
    drop((hung(&lane), hung(&lane)));
    eventually(|| threads(&lane) == 0);
    assert_eq!(lane.spawn(|| 7).unwrap().wait(LONG), Some(7));
}

#[test]
fn a_dropped_lane_finishes_its_queue_and_ends_its_threads() {
    let mut pool = Pool::new(1);
    pool.idle_limit = Duration::from_secs(3600);
    let lane = Lane::of(pool);
    let (pool, hung) = (Arc::downgrade(lane.0.as_ref().unwrap()), hung(&lane));
    let mut queued = lane.spawn(|| 7).unwrap();
    drop((lane, hung));
    assert_eq!(queued.wait(LONG), Some(7));
    eventually(|| pool.strong_count() == 0);
}

#[test]
fn captures_and_unwanted_results_are_dropped() {
    let (lane, token) = (lane(1), Arc::new(()));
    let (hung, result, captured) = (hung(&lane), token.clone(), token.clone());
    drop(lane.spawn(move || result));
    let mut task = lane.spawn(move || Arc::strong_count(&captured)).unwrap();
    drop(hung);
    assert_eq!((task.wait(LONG), Arc::strong_count(&token)), (Some(2), 1));
}

#[test]
fn without_any_thread_the_caller_does_the_work() {
    let mut pool = Pool::new(4);
    pool.builder = impossible;
    assert_eq!(Lane::of(pool).spawn(own_id).unwrap().wait(0), Some(own_id()));
}

#[test]
fn without_a_further_thread_the_work_waits_for_one_that_is_there() {
    static STARTS: AtomicUsize = AtomicUsize::new(0);
    let mut pool = Pool::new(4);
    pool.builder =
        || if STARTS.fetch_add(1, SeqCst) == 0 { thread::Builder::new() } else { impossible() };
    let lane = Lane::of(pool);
    let ((release, mut first), mut second) = (hung(&lane), lane.spawn(own_id).unwrap());
    assert_eq!(second.wait(SHORT), None);
    drop(release);
    assert_eq!(second.wait(LONG).unwrap(), first.wait(LONG).unwrap());
}

#[test]
fn a_bug_mark_does_not_outlast_its_work() {
    let lane = lane(1);
    let bug = || {
        sys::survive_broken_invariants();
        sys::set_bug_mark("a test");
    };
    assert_eq!(lane.spawn(bug).unwrap().wait(LONG), Some(()));
    assert_eq!(lane.spawn(sys::take_bug_mark).unwrap().wait(LONG), Some(false));
}
