// SPDX-License-Identifier: GPL-2.0

//! Spaces out the attempts at something that keeps failing.

use crate::branch::{Branches, SECOND};
use crate::set::BranchSet;

const SHORTEST_PAUSE: u64 = 5 * SECOND;
/// The longest wait before work that made no progress is tried again.
const LONGEST_PAUSE: u64 = 3600 * SECOND;

/// A wait that doubles each time.
#[derive(Default)]
pub(crate) struct Backoff {
    until: u64,
    length: u64,
    /// The attempt may go better once other branches are online.
    online: BranchSet,
}

impl Backoff {
    pub(crate) fn is_over(&self, branches: &Branches, now: u64) -> bool {
        now >= self.until || self.online != branches.serving()
    }

    pub(crate) fn start(&mut self, branches: &Branches, now: u64) {
        let online = branches.serving();
        self.length = if online == self.online { self.length * 2 } else { 0 }
            .clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        (self.until, self.online) = (now + self.length, online);
    }
}
