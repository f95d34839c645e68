// SPDX-License-Identifier: GPL-2.0

//! The state of a volume and its branches, from memory alone.

use super::super::shortage::Shortage;
use super::json::Json;
use super::Reporter;
use crate::catalog::List;
use crate::error::Result;
use crate::format::assessment::Assessment;
use crate::format::event::EventKind;
use crate::format::scrub::Scope;
use crate::jobs::JobKind;
use crate::layout::BLOCK_BYTES;
use crate::members::Redundancy;
use crate::set::{BranchId, BranchSet};
use crate::sys;
use core::sync::atomic::Ordering::Relaxed;

impl Reporter<'_> {
    pub(super) fn report_status(&self, reply: &mut Json, privileged: bool) -> Result {
        let capacity = self.capacity();
        let availability = self.members.availability();
        reply
            .text("volume", self.id())
            .bytes("raiftab", &self.members.source)
            .text("health", self.health().name());
        reply.plain("read_only", !self.catalog.is_writable());
        reply.plain("stopped_by_bug", self.branches.halt().is_set());
        reply.plain("total_bytes", capacity.total).plain("free_bytes", capacity.available);
        reply.plain("files", self.catalog.count_files(|_| true));
        reply.plain(
            "files_at_risk",
            self.catalog.count_files(|layout| availability.redundancy(layout) != Redundancy::Full),
        );
        reply.plain(
            "files_beyond_tolerance",
            self.catalog.count_files(|layout| availability.is_beyond_tolerance(layout)),
        );
        reply.plain(
            "has_lost_files",
            self.catalog.has_any(List::Lost) || self.catalog.may_have_damaged_nodes(),
        );
        reply.plain("lost_catalog_pages", self.catalog.lost_pages());
        reply.plain("can_upgrade", self.can_upgrade());
        reply.plain("has_old_checksums", self.members.membership.features().has_old_checksums());
        let is_copying_names = !((self.members.name_branches() & self.branches.online())
            - self.members.membership.current())
        .is_empty();
        let has_surplus_names = (self.members.name_branches() - self.members.membership.current())
            .is_empty()
            && self.members.name_branches() != self.members.membership.current();
        reply.plain(
            "is_copying_names",
            self.catalog.is_writable() && (is_copying_names || has_surplus_names),
        );
        reply.plain("is_looking", self.is_asked_to_scan.load(Relaxed));
        self.report_event_totals(reply)?;
        self.report_protection(reply);
        self.report_scrubs(reply);
        if let Some(shortage) = self.shortage(capacity, 1) {
            reply.text("low_on", shortage.name());
            if let Shortage::SpaceFor(index) = shortage {
                let config = self.members.config();
                config.raiftab.rules.get(index).map(|rule| reply.bytes("low_rule", &rule.name));
            }
        }
        self.report_raiftab_state(reply);
        self.report_disks(reply);
        reply.list("jobs", JobKind::ALL.into_iter(), |reply, kind| {
            let (state, record) = (self.job_state(kind), self.job(kind));
            reply
                .text("name", kind.name())
                .text("state", state.name())
                .plain("paused", record.paused);
            reply.plain("limit", record.rate).plain("ended", record.ended);
            reply.plain("is_counted", self.jobs.is_counted(kind));
            reply
                .plain("done", record.done)
                .plain("total", record.total)
                .plain("bytes", record.bytes);
            reply.plain("files", record.files).plain("failures", record.failures);
            let notes = self.jobs.notes(kind);
            reply.plain("cancelled", notes.is_cancelled).plain("first_event", notes.first_event);
            notes.cause.iter().for_each(|cause| _ = reply.text("cause", cause));
            Ok(())
        })?;
        let config = self.members.config();
        let listed: BranchSet = config.ids.iter().copied().collect();
        let in_order = config.ids.iter().copied().chain((self.members.all() - listed).iter());
        reply.list("branches", in_order, |reply, id| {
            self.report_branch(id, reply);
            self.report_strays(id, privileged, reply);
            Ok(())
        })
    }

    fn report_protection(&self, reply: &mut Json) {
        let (assessment, is_assessing) = (self.jobs.assessment(), self.jobs.is_assessing());
        reply.plain("files_underprotected", assessment.files).plain("is_assessing", is_assessing);
        reply.plain("is_assessed", assessment.next == Assessment::END);
        if is_assessing {
            // The caller is waiting for that.
            self.branches.wakeup.raise();
        }
    }

    fn report_scrubs(&self, reply: &mut Json) {
        let summary = self.jobs.scrub_summary();
        let every = self.members.config().raiftab.scrub_every();
        let waited = sys::wall_time().seconds.saturating_sub(summary.checked_since).max(0) as u64;
        let scope = match summary.scope {
            Scope::Whole => "whole",
            Scope::Subtree(_) => "path",
            Scope::Share(_) => "share",
        };
        reply.open_field("scrub").text("scope", scope).plain("unread", summary.unread.bits());
        reply.plain("checked_since", summary.checked_since).plain("every_seconds", every);
        reply.plain("is_overdue", waited > every && self.catalog.count_files(|_| true) > 0);
        reply.close_object();
    }

    /// The files that count on a branch for redundancy, and on another of the same file system.
    fn count_files_sharing(&self, id: BranchId) -> u64 {
        let filesystem = |id| self.branches.get(id).link.lock().filesystem;
        let (own, others) = (filesystem(id), self.branches.readable() - BranchSet::of(id));
        let sharers = others.filter(|other| own != 0 && filesystem(other) == own);
        if sharers.is_empty() || !self.branches.readable().contains(id) {
            return 0;
        }
        self.catalog.count_files(|layout| {
            let members = layout.branches();
            layout.tolerance() > 0 && members.contains(id) && !(members & sharers).is_empty()
        })
    }

    fn report_event_totals(&self, reply: &mut Json) -> Result {
        let events = &self.branches.events;
        reply.plain("unacknowledged_lost_writes", events.unacknowledged_losses());
        reply.list("event_totals", EventKind::ALL.iter(), |reply, &kind| {
            reply.text("kind", kind.name()).plain("count", events.count_of(kind));
            Ok(())
        })
    }

    fn report_branch(&self, id: BranchId, reply: &mut Json) {
        let (branch, is_stale) = (self.branches.get(id), self.members.stale().contains(id));
        let config = self.members.config();
        let cancelled = config.replacement.filter(|it| it.is_cancelled).map(|it| (it.old, it.new));
        for (lost, _) in config.stand_ins.iter().chain(&cancelled).filter(|(_, spare)| *spare == id)
        {
            reply.bytes("stands_for", &self.branches.get(*lost).link.lock().name);
        }
        reply
            .plain("id", id.number())
            .plain("room_bytes", self.space.accounts.room(id) * BLOCK_BYTES);
        reply.plain("kept_free_bytes", self.space.kept_free(&config, id));
        reply.text("state", self.branch_state(id));
        reply.plain("files_sharing_its_file_system", self.count_files_sharing(id));
        self.report_outdated_path(id, reply);
        let link = branch.link.lock();
        reply.bytes("label", &link.name).bytes("path", &link.path);
        if let Some(fault) = link.trouble {
            reply.text("trouble", fault).text("fault", fault.code());
        }
        if let Some(has_links) = link.attachment.as_ref().and_then(|to| to.known_to_have_links()) {
            reply.plain("has_view", has_links);
        }
        reply
            .plain("holds_names", self.members.name_branches().contains(id))
            .plain("stale", is_stale);
        reply.plain("total_bytes", link.space.total).plain("free_bytes", link.space.free);
        reply.plain("delay_microseconds", branch.delay.mean() / 1000);
        for (name, counter) in branch.counters.by_name() {
            reply.plain(name, counter.load(Relaxed));
        }
        let record = branch.lifetime();
        reply.plain("unacknowledged_errors", record.unacknowledged());
        reply.open_field("lifetime").plain("since", record.since);
        for ((name, _), count) in branch.counters.by_name().into_iter().zip(record.counters) {
            reply.plain(name, count);
        }
        reply.close_object();
    }
}
