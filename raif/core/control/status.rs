// SPDX-License-Identifier: GPL-2.0

//! The state of a volume and its branches, from memory alone.

use super::json::Json;
use crate::branch::Trouble;
use crate::error::Result;
use crate::layout::Layout;
use crate::set::{BranchId, BranchSet};
use crate::volume::Volume;
use core::sync::atomic::Ordering::Relaxed;

/// How well a volume is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// Every branch is there and has all that it should.
    Healthy,
    /// Some redundancy is missing.
    Degraded,
    /// Some data cannot be read.
    Unreachable,
}

impl Health {
    /// The health in one word.
    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Degraded => "degraded",
            Self::Unreachable => "unreachable",
        }
    }
}

impl Volume {
    /// The branches that lack blocks or names.
    fn stale(&self) -> BranchSet {
        self.lagging.get() | (self.holders.get() - self.membership.current())
    }

    /// Whether files with this layout may have blocks that no branch can supply.
    fn is_beyond_tolerance(&self, layout: &Layout) -> bool {
        let gone = layout.branches() - self.branches.readable();
        !gone.is_empty() && !layout.survives(0, layout.members_on(gone | self.lagging.get()))
    }

    /// How well the volume is.
    pub fn health(&self) -> Health {
        let has_names = !(self.membership.current() & self.branches.readable()).is_empty();
        let weak = (self.working() - self.branches.online()) | self.stale();
        if weak.is_empty() {
            Health::Healthy
        } else if has_names && self.count_files(|layout| self.is_beyond_tolerance(layout)) == 0 {
            Health::Degraded
        } else {
            Health::Unreachable
        }
    }

    pub(super) fn report_status(&self, reply: &mut Json) -> Result {
        let capacity = self.capacity();
        let weak = (self.seats.get() - self.branches.online()) | self.lagging.get();
        reply
            .text("volume", self.id())
            .bytes("raiftab", &self.source)
            .text("health", self.health().name());
        reply.plain("read_only", !self.is_writable());
        reply.plain("total_bytes", capacity.total).plain("free_bytes", capacity.available);
        reply.plain("files", self.count_files(|_| true));
        reply.plain(
            "files_at_risk",
            self.count_files(|layout| !(layout.branches() & weak).is_empty()),
        );
        reply.plain(
            "files_beyond_tolerance",
            self.count_files(|layout| self.is_beyond_tolerance(layout)),
        );
        let policy = self.policy();
        let listed: BranchSet = policy.ids.iter().copied().collect();
        let in_order = policy.ids.iter().copied().chain((self.seats.get() - listed).iter());
        reply.list("branches", in_order, |reply, id| {
            self.report_branch(id, reply);
            Ok(())
        })
    }

    fn report_branch(&self, id: BranchId, reply: &mut Json) {
        let (branch, is_stale) = (self.branches.get(id), self.stale().contains(id));
        let link = branch.link.lock();
        let working_state = match () {
            () if self.spares.get().contains(id) => "spare",
            () if is_stale => "catching-up",
            () => "online",
        };
        reply.bytes("label", &link.name).bytes("path", &link.path);
        reply.text("state", link.trouble.map_or(working_state, Trouble::state));
        if let Some(trouble) = link.trouble {
            reply.text("trouble", trouble);
        }
        if let Some(has_links) = link.attachment.as_ref().and_then(|to| to.known_to_have_links()) {
            reply.plain("has_view", has_links);
        }
        reply.plain("holds_names", self.holders.get().contains(id)).plain("stale", is_stale);
        reply.plain("total_bytes", link.space.total).plain("free_bytes", link.space.free);
        reply.plain("delay_microseconds", branch.delay.mean() / 1000);
        let counters = &branch.counters;
        for (name, counter) in [
            ("reads", &counters.reads),
            ("read_bytes", &counters.read_bytes),
            ("written_bytes", &counters.written_bytes),
            ("errors", &counters.errors),
            ("mismatches", &counters.mismatches),
            ("repairs", &counters.repairs),
        ] {
            reply.plain(name, counter.load(Relaxed));
        }
    }
}
