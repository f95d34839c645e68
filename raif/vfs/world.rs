// SPDX-License-Identifier: GPL-2.0

//! Clocks, chance, spare memory and privilege.

use super::c;

pub(super) const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// A moment, as seconds and nanoseconds since 1970.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time {
    pub(crate) seconds: i64,
    pub(crate) nanoseconds: u32,
}

impl From<c::timespec64> for Time {
    fn from(time: c::timespec64) -> Self {
        Self { seconds: time.tv_sec, nanoseconds: time.tv_nsec as u32 }
    }
}

impl From<Time> for c::timespec64 {
    fn from(time: Time) -> Self {
        let nanoseconds = u64::from(time.nanoseconds).min(NANOS_PER_SECOND - 1);
        Self { tv_sec: time.seconds, tv_nsec: nanoseconds as isize }
    }
}

/// The time of day.
pub(crate) fn wall_time() -> Time {
    let mut now = c::timespec64::default();
    // SAFETY: It only fills in `now`.
    unsafe { c::ktime_get_real_ts64(&mut now) };
    now.into()
}

/// Nanoseconds since boot, less any time spent suspended.
#[inline]
pub(crate) fn monotonic_nanos() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { c::ktime_get() as u64 }
}

/// An unpredictable number.
#[inline]
pub(crate) fn random() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { c::get_random_u64() }
}

/// The bytes that the machine could give out without swapping, as in `MemAvailable`.
pub(crate) fn spare_memory() -> u64 {
    // SAFETY: It only adds up counters.
    let pages = unsafe { c::si_mem_available() };
    u64::try_from(pages).unwrap_or(0).saturating_mul(kernel::page::PAGE_SIZE as u64)
}

/// Whether the calling task has `CAP_SYS_ADMIN`. A no is not audited as a denial.
pub(crate) fn caller_is_administrator() -> bool {
    // SAFETY: The first user namespace lives for ever.
    unsafe { c::ns_capable_noaudit(&raw mut c::init_user_ns, c::CAP_SYS_ADMIN) }
}

/// The calling thread's id.
#[inline]
pub(crate) fn caller_id() -> u32 {
    kernel::current!().pid() as u32
}

/// Whether the calling task has been killed.
pub(crate) fn caller_is_dying() -> bool {
    // SAFETY: The current task is alive.
    unsafe { c::shim_fatal_signal_pending(c::shim_get_current()) != 0 }
}

/// A time-out that is at least `nanos` long.
pub(super) fn to_jiffies(nanos: u64) -> isize {
    nanos.div_ceil(NANOS_PER_SECOND / c::HZ).min(c::MAX_SCHEDULE_TIMEOUT as u64) as isize
}
