// SPDX-License-Identifier: GPL-2.0

//! The times that files get.
//!
//! They come from the coarse clock, as on any other file system, so that `make` can compare the two.
//! The fine one is read only where a change would otherwise not show.

use raif_core::lower::Time;
use rustix::time::{clock_gettime, ClockId};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const SECOND: i64 = 1_000_000_000;

/// The last fine time that was given out, in nanoseconds.
static FLOOR: AtomicI64 = AtomicI64::new(0);

fn read(clock: ClockId) -> i64 {
    let now = clock_gettime(clock);
    now.tv_sec.saturating_mul(SECOND).saturating_add(now.tv_nsec)
}

fn time_of(nanos: i64) -> Time {
    Time { seconds: nanos.div_euclid(SECOND), nanoseconds: nanos.rem_euclid(SECOND) as u32 }
}

/// No earlier than any time that was given out before, unless the clock has been set back.
pub(crate) fn now() -> Time {
    let (coarse, floor) = (read(ClockId::RealtimeCoarse), FLOOR.load(Relaxed));
    time_of(if (coarse..coarse.saturating_add(SECOND)).contains(&floor) { floor } else { coarse })
}

/// The same, but it differs from a time that someone has `seen`.
pub(crate) fn after(seen: Time) -> Time {
    match now() {
        now if now > seen => now,
        _ => {
            let fine = read(ClockId::Realtime);
            let is_stale = |floor: i64| floor < fine || floor > fine.saturating_add(SECOND);
            let _ = FLOOR.fetch_update(Relaxed, Relaxed, |floor| is_stale(floor).then_some(fine));
            time_of(fine)
        }
    }
}

pub(crate) fn to_system(time: Time) -> SystemTime {
    let whole = Duration::from_secs(time.seconds.unsigned_abs());
    let second = match time.seconds {
        0.. => UNIX_EPOCH.checked_add(whole),
        _ => UNIX_EPOCH.checked_sub(whole),
    };
    let fraction = Duration::from_nanos(time.nanoseconds.into());
    second.and_then(|second| second.checked_add(fraction)).unwrap_or(UNIX_EPOCH)
}

pub(crate) fn from_system(time: SystemTime) -> Time {
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    let second = i128::from(SECOND);
    Time { seconds: nanos.div_euclid(second) as i64, nanoseconds: nanos.rem_euclid(second) as u32 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_survives_the_way_to_the_kernel_and_back() {
        for seconds in [i64::MIN, -1 << 40, -1, 0, 1, 1 << 40, i64::MAX] {
            for nanoseconds in [0, 1, 999_999_999] {
                let time = Time { seconds, nanoseconds };
                assert_eq!(from_system(to_system(time)), time);
            }
        }
    }

    #[test]
    fn a_change_shows_within_one_tick_and_later_times_do_not_go_back() {
        for _ in 0..1000 {
            let seen = now();
            let changed = after(seen);
            assert!(seen < changed && changed <= now());
        }
    }
}
