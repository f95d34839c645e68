// SPDX-License-Identifier: GPL-2.0

//! Puts back the lost records of nodes. A file's pieces know its layout, size, owner and mode, and
//! its chunks still have its checksums.

use super::{unless_lost, Refiller};
use crate::offline::import::{time, Found};
use anyhow::Result;
use raif_core::catalog::tables::{Chunks, Contents, Entries, Garbage, Nodes, Targets, Xattrs};
use raif_core::catalog::Table;
use raif_core::error::Error;
use raif_core::format::record::{mode, Attributes, Body, BodyId, Content, NodeId};
use raif_core::store::Next;
use raif_core::sys;
use rustix::fs::FileType;
use std::collections::BTreeSet;

/// The kinds of special file that need no device number.
const PIPES: [u16; 2] =
    [FileType::Fifo.as_raw_mode() as u16, FileType::Socket.as_raw_mode() as u16];

impl Refiller<'_> {
    /// Whether a body's pieces are only waiting to be freed.
    pub(super) fn is_released(&self, body: BodyId) -> Result<bool, Error> {
        let has_bytes =
            self.remains.bodies[&body].iter().any(|piece| self.remains.trees.has_bytes(piece));
        let lacks_chunks = self.catalog.is_readable(Chunks.rest_of((body, 0)))?
            && !self.has_any(Chunks.rest_of((body, 0)))?;
        Ok(self.has_any(Garbage.rest_of(body))? || (lacks_chunks && has_bytes))
    }

    /// Gives a node a record, if it has lost it. Its entry tells its `kind`, if it has one.
    pub(super) fn refill_record(
        &mut self,
        id: NodeId,
        kind: Option<u16>,
        path: Option<&[u8]>,
    ) -> Result<()> {
        let stored = unless_lost(self.catalog.get(Nodes, id))?;
        let kind = match stored {
            Some(Some(it)) if it.kind() == mode::FILE && self.is_lost(Contents, id)? => it.kind(),
            Some(_) => return Ok(()),
            None => match kind.map_or_else(|| self.guess_kind(id), |kind| Ok(Some(kind)))? {
                Some(kind) => kind,
                None => return Ok(()),
            },
        };
        self.paths.extend(path.map(|path| (id, path.to_vec())));
        let shown = path.map_or(Vec::new(), |path| self.remains.trees.at(path));
        let piece =
            self.described.get(&id).map(|&(.., piece)| piece).filter(|_| kind == mode::FILE);
        let like = piece.or(shown.iter().find(|found| found.kind() == kind));
        let content = match kind {
            mode::FILE => self.content_of(id)?,
            mode::DIRECTORY | mode::SYMLINK => Some(None),
            _ => PIPES.contains(&kind).then_some(None),
        };
        let Some(content) = content else {
            self.note(id, "its record was lost, and no piece says that it is this file's; the name is removed", false);
            return Ok(self.set_record(id, None, None)?);
        };
        let attributes =
            stored.flatten().map_or_else(|| self.attributes_like(id, kind, like), Ok)?;
        self.set_record(id, Some(&attributes), content.as_ref())?;
        let problem = match (content.map(|content| content.body), like) {
            (Some(Some(_)), _) => "its record was lost, and is made anew from its pieces",
            (Some(None), _) => {
                "its record was lost; it had no data, and is back as an empty file of root's"
            }
            (None, Some(_)) => "its record was lost, and is made anew from the view",
            (None, None) => "its record was lost, and it is back as root's",
        };
        self.note(id, problem, true);
        if content.is_some() {
            self.volume.node(id)?.edit()?.recount_from_chunks(true)?;
        }
        Ok(())
    }

    fn set_record(
        &self,
        id: NodeId,
        attributes: Option<&Attributes>,
        content: Option<&Content>,
    ) -> Result<(), Error> {
        self.catalog.repair(|repair| {
            repair.set(Nodes, id, attributes)?;
            repair.set(Contents, id, content)
        })
    }

    /// A node without entry and record is worth keeping only for what it holds.
    fn guess_kind(&self, id: NodeId) -> Result<Option<u16>, Error> {
        Ok(match () {
            () if self.described.contains_key(&id) => Some(mode::FILE),
            () if self.has_any(Entries.rest_of((id, 0)))? => Some(mode::DIRECTORY),
            () if self.has_any(Targets.rest_of((id, 0)))? => Some(mode::SYMLINK),
            () => None,
        })
    }

    /// A file's content, unless it may have had data that cannot be found.
    fn content_of(&mut self, id: NodeId) -> Result<Option<Option<Content>>> {
        if let Some(stored) = unless_lost(self.catalog.get(Contents, id))? {
            return Ok(Some(Some(stored.unwrap_or_default())));
        }
        let Some(&(body, note, _)) = self.described.get(&id) else {
            return Ok((!self.has_unclaimed_data()?).then_some(Some(Content::default())));
        };
        let (layout, size) = (note.layout, note.size);
        let placeholder = self.catalog.is_readable(Chunks.rest_of((body, 0)))?
            && !self.has_any(Chunks.rest_of((body, 0)))?;
        let body = Body { id: body, layout, checksums: true, placeholder, rule: 0 };
        let shown_on = layout.branches();
        Ok(Some(Some(Content { size, shown_on, body: Some(body), ..Content::default() })))
    }

    /// Whether a body has data, but neither a file's record nor a note says whose it is.
    fn has_unclaimed_data(&mut self) -> Result<bool> {
        if let Some(known) = self.has_unclaimed_data {
            return Ok(known);
        }
        let (catalog, branches) = (self.catalog, &self.volume.branches);
        let mut bodies: BTreeSet<BodyId> = self.remains.bodies.keys().copied().collect();
        let mut from = BodyId(0);
        while let Some((body, _)) = catalog.first_readable_key(Chunks.starting_at((from, 0)))? {
            bodies.insert(body);
            from = BodyId(body.0.checked_add(1).ok_or(Error::Damaged)?);
        }
        catalog.scan_readable(Contents.all(), |_, content| {
            content.body.inspect(|body| _ = bodies.remove(&body.id));
            Ok(Next::Continue)
        })?;
        catalog.scan(Garbage.all(), |body, _| {
            bodies.remove(&body);
            Ok(Next::Continue)
        })?;
        bodies.retain(|&body| self.remains.newest_note(body).is_none());
        // With its chunks lost too, a body on a missing branch leaves no trace.
        let lacks_branch =
            self.volume.branch_ids()?.iter().any(|&id| !branches.supplying().contains(id));
        let could_hide = lacks_branch && !catalog.is_readable(Chunks.all())?;
        Ok(*self.has_unclaimed_data.insert(could_hide || !bodies.is_empty()))
    }

    /// With nothing to go by, only root gets access.
    fn attributes_like(&self, id: NodeId, kind: u16, like: Option<&Found>) -> Result<Attributes> {
        let (is_directory, now) = (kind == mode::DIRECTORY, sys::wall_time());
        let stat = like.map(|like| like.stat);
        let closed = if is_directory { 0o700 } else { 0o600 };
        let modified = stat.map_or(now, |stat| time(stat.st_mtime, stat.st_mtime_nsec));
        Ok(Attributes {
            mode: kind | stat.map_or(closed, |stat| stat.st_mode as u16 & 0o777),
            uid: stat.map_or(0, |stat| stat.st_uid),
            gid: stat.map_or(0, |stat| stat.st_gid),
            links: 1 + u32::from(is_directory),
            accessed: modified,
            modified,
            changed: now,
            born: modified,
            has_xattrs: self.has_any(Xattrs.rest_of((id, 0)))?,
            ..Attributes::default()
        })
    }
}
