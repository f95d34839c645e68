// SPDX-License-Identifier: GPL-2.0

//! Keeps a thread awake between the calls of a busy program. Waking an idle processor takes longer
//! than most requests do.

use parking_lot::Mutex;
use rustix::event::{poll, PollFd, PollFlags, Timespec};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

const LONGEST_WATCH: Duration = Duration::from_micros(50);
/// After a longer pause, the next request is not likely to come within a watch either.
const SHORT_PAUSE: Duration = Duration::from_micros(200);

#[derive(Default)]
pub(super) struct Linger {
    connection: OnceLock<OwnedFd>,
    last_answer: Mutex<Option<Instant>>,
    /// Held by the one thread that watches.
    watch: Mutex<()>,
}

impl Linger {
    pub(super) fn attach(&self, connection: BorrowedFd<'_>) {
        // Without it, the threads only sleep sooner.
        let _ = connection.try_clone_to_owned().map(|own| self.connection.set(own));
    }

    /// Comes when a thread has answered or passed on the request that it took up at `arrival`.
    pub(super) fn after_answer(&self, arrival: Instant) {
        let now = Instant::now();
        let before = self.last_answer.lock().replace(now);
        if before.is_none_or(|before| arrival.saturating_duration_since(before) > SHORT_PAUSE) {
            return;
        }
        let Some((connection, _turn)) = self.connection.get().zip(self.watch.try_lock()) else {
            return;
        };
        let watched = &mut [PollFd::new(connection, PollFlags::IN)];
        while now.elapsed() < LONGEST_WATCH && poll(watched, Some(&Timespec::default())) == Ok(0) {
            std::thread::yield_now();
        }
    }
}
