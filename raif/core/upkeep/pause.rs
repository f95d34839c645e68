// SPDX-License-Identifier: GPL-2.0

//! Spaces out the attempts at something that keeps failing.

use super::PERIOD;
use crate::set::BranchSet;
use crate::volume::Volume;

/// The longest wait before work that made no progress is tried again.
const LONGEST_PAUSE: u64 = 720 * PERIOD;

/// A wait that doubles each time.
#[derive(Default)]
pub(crate) struct Pause {
    until: u64,
    length: u64,
    /// The attempt may go better once other branches are online.
    online: BranchSet,
}

impl Pause {
    pub(crate) fn is_over(&self, volume: &Volume, now: u64) -> bool {
        now >= self.until || self.online != volume.branches.serving()
    }

    pub(crate) fn start(&mut self, volume: &Volume, now: u64) {
        let online = volume.branches.serving();
        self.length =
            if online == self.online { self.length * 2 } else { 0 }.clamp(PERIOD, LONGEST_PAUSE);
        (self.until, self.online) = (now + self.length, online);
    }
}
