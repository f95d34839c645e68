// SPDX-License-Identifier: GPL-2.0

//! Clocks, chance, spare memory and the log.

use super::mode::is_server;
use crate::lower::Time;
use core::cell::Cell;
use core::fmt;
use core::hash::BuildHasher;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::OnceLock;
use std::time::{Instant, SystemTime};

/// How much a line of the log matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// Data is unreachable, or a request was refused.
    Error,
    /// Redundancy was lost, or damage was repaired.
    Warning,
    /// Worth knowing.
    Info,
}

static LOGGER: OnceLock<fn(Severity, fmt::Arguments<'_>)> = OnceLock::new();
static SPARE_MEMORY: AtomicU64 = AtomicU64::new(0);

std::thread_local! {
    /// Outside a server, each thread is a machine of its own.
    static OWN_SPARE_MEMORY: Cell<u64> = const { Cell::new(0) };
    /// The random state and the clock of a thread that must repeat exactly.
    static SEEDED: Cell<Option<(u64, u64)>> = const { Cell::new(None) };
}

/// Sends the log to `logger`. Until then it is dropped.
pub fn set_logger(logger: fn(Severity, fmt::Arguments<'_>)) {
    LOGGER.get_or_init(|| logger);
}

/// Logs one line.
pub fn log(severity: Severity, line: fmt::Arguments<'_>) {
    if let Some(logger) = LOGGER.get() {
        logger(severity, line);
    }
}

/// Makes this thread's random numbers and monotonic clock follow from `seed`.
pub fn seed_world(seed: u64) {
    SEEDED.set(Some((seed, 0)));
}

/// Moves a seeded thread's monotonic clock on.
pub fn advance_clock(nanos: u64) {
    SEEDED.set(SEEDED.get().map(|(state, clock)| (state, clock + nanos)));
}

/// Lets so much time pass.
pub(crate) fn sleep(nanos: u64) {
    match SEEDED.get() {
        Some(_) => advance_clock(nanos),
        None => std::thread::sleep(core::time::Duration::from_nanos(nanos)),
    }
}

/// An unpredictable number.
pub fn random() -> u64 {
    let Some((state, clock)) = SEEDED.get() else {
        return std::hash::RandomState::new().hash_one(SystemTime::now());
    };
    SEEDED.set(Some((state.wrapping_add(1), clock)));
    core::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default().hash_one(state)
}

/// Nanoseconds since some fixed moment.
pub fn monotonic_nanos() -> u64 {
    static START: OnceLock<Instant> = OnceLock::new();
    let Some((state, clock)) = SEEDED.get() else {
        return START.get_or_init(Instant::now).elapsed().as_nanos() as u64;
    };
    SEEDED.set(Some((state, clock + 1000)));
    clock
}

/// The time of day.
pub fn wall_time() -> Time {
    let since = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    Time { seconds: since.as_secs() as i64, nanoseconds: since.subsec_nanos() }
}

/// The bytes that the machine could give out without swapping. Here it is what was last set, or 0.
pub fn spare_memory() -> u64 {
    if is_server() {
        SPARE_MEMORY.load(Relaxed)
    } else {
        OWN_SPARE_MEMORY.get()
    }
}

/// Sets what [`spare_memory`] gives.
pub fn set_spare_memory(bytes: u64) {
    if is_server() {
        SPARE_MEMORY.store(bytes, Relaxed)
    } else {
        OWN_SPARE_MEMORY.set(bytes)
    }
}
