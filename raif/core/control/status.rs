// SPDX-License-Identifier: GPL-2.0

//! The state of a volume and its branches, from memory alone.

use super::json::Json;
use crate::branch::Fault;
use crate::error::Result;
use crate::jobs::JobKind;
use crate::layout::BLOCK_BYTES;
use crate::set::{BranchId, BranchSet};
use crate::volume::{Listed, Volume};
use core::sync::atomic::Ordering::Relaxed;

impl Volume {
    pub(super) fn report_status(&self, reply: &mut Json) -> Result {
        let capacity = self.capacity();
        let weak = (self.seats.get() - self.branches.serving()) | self.lagging.get();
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
        reply.plain("has_lost_files", self.has_any(Listed::Lost) || self.may_have_casualties());
        reply.plain("lost_catalog_pages", self.store.lost_pages());
        reply.plain("can_upgrade", self.can_upgrade());
        reply.plain("has_old_checksums", self.features().has_old_checksums());
        let is_copying_names =
            !((self.holders.get() & self.branches.online()) - self.membership.current()).is_empty();
        let has_surplus_names = (self.holders.get() - self.membership.current()).is_empty()
            && self.holders.get() != self.membership.current();
        reply.plain(
            "is_copying_names",
            self.is_writable() && (is_copying_names || has_surplus_names),
        );
        reply.plain("is_looking", self.upkeep.is_asked_to_look.load(Relaxed));
        reply.list("jobs", JobKind::ALL.into_iter(), |reply, kind| {
            let (state, record) = (self.job_state(kind), self.job(kind));
            reply
                .text("name", kind.name())
                .text("state", state.name())
                .plain("paused", record.paused);
            reply.plain("limit", record.rate).plain("ended", record.ended);
            reply.plain("is_counted", record.phase == crate::jobs::Phase::Working);
            reply
                .plain("done", record.done)
                .plain("total", record.total)
                .plain("bytes", record.bytes);
            reply.plain("files", record.files).plain("failures", record.failures);
            Ok(())
        })?;
        let policy = self.policy();
        let listed: BranchSet = policy.ids.iter().copied().collect();
        let in_order = policy.ids.iter().copied().chain((self.seats.get() - listed).iter());
        reply.list("branches", in_order, |reply, id| {
            self.report_branch(id, reply);
            Ok(())
        })
    }

    /// A branch's state in one word.
    pub fn branch_state(&self, id: BranchId) -> &'static str {
        let is_leaving = self.policy().leaving.contains(id);
        let working_state = match () {
            () if self.spares.get().contains(id) => "spare",
            () if is_leaving && self.has_files_on(id) => "draining",
            () if is_leaving => "drained",
            () if self.stale().contains(id) => "catching-up",
            () => "online",
        };
        self.branches.get(id).link.lock().trouble.map_or(working_state, Fault::state)
    }

    fn report_branch(&self, id: BranchId, reply: &mut Json) {
        let (branch, is_stale) = (self.branches.get(id), self.stale().contains(id));
        let policy = self.policy();
        for (lost, _) in policy.stand_ins.iter().filter(|(_, spare)| *spare == id) {
            reply.bytes("stands_for", &self.branches.get(*lost).link.lock().name);
        }
        reply.plain("id", id.number()).plain("room_bytes", self.ledger.room(id) * BLOCK_BYTES);
        reply.text("state", self.branch_state(id));
        let link = branch.link.lock();
        reply.bytes("label", &link.name).bytes("path", &link.path);
        if let Some(trouble) = link.trouble {
            reply.text("trouble", trouble);
        }
        if let Some(has_links) = link.attachment.as_ref().and_then(|to| to.known_to_have_links()) {
            reply.plain("has_view", has_links);
        }
        reply.plain("holds_names", self.holders.get().contains(id)).plain("stale", is_stale);
        reply.plain("total_bytes", link.space.total).plain("free_bytes", link.space.free);
        reply.plain("delay_microseconds", branch.delay.mean() / 1000);
        for (name, counter) in branch.counters.by_name() {
            reply.plain(name, counter.load(Relaxed));
        }
    }
}
