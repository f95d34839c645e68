// SPDX-License-Identifier: GPL-2.0

//! Where one file's bytes are.

use super::json::Json;
use super::Reporter;
use crate::error::Result;
use crate::file::FileRef;
use crate::format::paths::BranchFile;
use crate::format::record::Body;
use crate::layout::{Member, BLOCK_BYTES};
use crate::level::Level;

impl Reporter<'_> {
    pub(super) fn report_location(&self, file: FileRef<'_>, reply: &mut Json) -> Result {
        if self.catalog.is_writable() {
            // Only a published file has its misses in the catalog. A sync reports any loss.
            let _ = file.edit().flush_and_publish();
        }
        let (config, content) = (self.members.config(), file.content());
        let found = self.placement.match_rule(&config, &file.facts(), None)?;
        let rule = found.rule;
        reply
            .plain("pinned", found.is_pinned)
            .plain("suits_rule", self.placement.body_under_rule(&file.facts())?.is_none());
        let layout = content.body.map(|body| body.layout);
        let (level, unit) = layout.map_or((rule.level, rule.unit_blocks.into()), |layout| {
            (layout.level(), layout.unit())
        });
        reply.bytes("rule", &rule.name).text("level", level).plain("size", content.size);
        if level != Level::Mirror {
            reply.plain("stripe_unit", unit * BLOCK_BYTES);
        }
        reply.plain("tolerance", layout.map_or(rule.tolerance(), |layout| layout.tolerance()));
        let members = content
            .body
            .iter()
            .flat_map(|body| body.layout.members().map(move |member| (body, member)));
        reply.list("members", members, |reply, (body, member)| {
            self.report_member(body, member, content.size, reply)
        })
    }

    fn report_member(&self, body: &Body, member: Member, size: u64, reply: &mut Json) -> Result {
        let (layout, id) = (&body.layout, body.layout.branch(member));
        let role = match layout.level() {
            Level::Mirror | Level::MirroredStripe => "copy",
            Level::RotatingParity | Level::DoubleParity => "rotating",
            Level::FixedParity if member.0 == layout.data_columns() => "parity",
            Level::FixedParity | Level::Stripe => "data",
        };
        let state = match self.catalog.has_missed_of(id, body.id)? {
            _ if !self.branches.readable().contains(id) => "unreachable",
            false if self.branches.supplying().contains(id) => "current",
            _ => "stale",
        };
        let link = self.branches.get(id).link.lock();
        reply
            .bytes("branch", &link.name)
            .bytes("branch_path", &link.path)
            .text("role", role)
            .text("state", state);
        if layout.is_plain() || layout.piece_size(member, size) > 0 {
            reply.text("piece", BranchFile::Piece(body.id).path()?);
        }
        Ok(())
    }
}
