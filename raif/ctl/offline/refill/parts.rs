// SPDX-License-Identifier: GPL-2.0

//! Puts back, or gives up, what nodes had beyond their records and names: chunks, targets, extended
//! attributes, and their places in the lists of work.

use super::{unless_lost, Refiller};
use anyhow::Result;
use raif_core::catalog::tables::{ChunkQueue, Chunks, Nodes, Orphans, Targets, Xattrs};
use raif_core::catalog::Table;
use raif_core::error::Error;
use raif_core::format::record::{mode, NodeId};
use raif_core::store::Next;
use raif_core::volume::{Handle, Volume};

impl Refiller<'_> {
    pub(super) fn refill_parts(&mut self) -> Result<()> {
        let (catalog, mut nodes) = (self.catalog, Vec::new());
        catalog.scan_readable(Nodes.all(), |id, attributes| {
            match attributes.links {
                0 => self.refill_orphan(id)?,
                _ => nodes.push(id),
            }
            Ok(Next::Continue)
        })?;
        let lacks_queues = ChunkQueue::BOTH.into_iter().any(|it| catalog.has_gap_in(it.all()));
        for id in nodes {
            self.refill_record(id, None, None)?;
            let node = match self.volume.node(id) {
                Err(Error::NotFound) => continue,
                node => node?,
            };
            let attributes = node.attributes();
            if attributes.has_xattrs && unless_lost(node.each_xattr(&mut |_, _| Ok(())))?.is_none()
            {
                self.give_up_xattrs(&node)?;
            }
            match attributes.kind() {
                mode::FILE => self.refill_chunks(&node, lacks_queues)?,
                mode::SYMLINK if unless_lost(node.target())?.is_none() => self.refill_target(id)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Lets the next mount remove a node that has no name.
    fn refill_orphan(&self, id: NodeId) -> Result<(), Error> {
        self.set(Orphans, id, Some(&()))
    }

    fn refill_chunks(&mut self, node: &Handle<&Volume>, lacks_queues: bool) -> Result<()> {
        let content = node.file()?.content();
        let Some(body) = content.body else { return Ok(()) };
        let lacks_chunks = !self.catalog.is_readable(Chunks.rest_of((body.id, 0)))?;
        if lacks_chunks {
            let pieces = self.remains.pieces(body.id, body.layout, content.size);
            let extents = self.remains.trees.extents_of(&pieces)?;
            let extents: Vec<_> = extents.iter().map(Option::as_deref).collect();
            if node.edit()?.import_lost_chunks(&extents)? {
                let problem = "the checksums of some blocks were lost; they are taken as the pieces have them, without checksums until `raifctl apply`";
                self.note(node.id(), problem, true);
            }
        }
        // An earlier run may have been cut short between making the record and this.
        if lacks_chunks || lacks_queues || !self.catalog.is_readable(Nodes.rest_of(node.id()))? {
            node.edit()?.recount_from_chunks(false)?;
        }
        Ok(())
    }

    fn refill_target(&mut self, id: NodeId) -> Result<()> {
        let path = unless_lost(self.volume.path_of(id))?.flatten().map(|path| path.to_vec());
        let shown = path.as_deref().map_or(Vec::new(), |path| self.remains.trees.at(path));
        self.paths.extend(path.map(|path| (id, path)));
        let link = shown.iter().find(|found| found.kind() == mode::SYMLINK);
        let target =
            link.map(|link| self.remains.trees.target(link)).transpose()?.unwrap_or_default();
        self.catalog.repair(|repair| repair.set_fragments(Targets, id, &target))?;
        if target.is_empty() {
            self.note(id, "its target was lost, and no view shows it; the name is removed", false);
            return Ok(self.set(Nodes, id, None)?);
        }
        self.note(id, "its target was lost, and is taken from the view", true);
        Ok(())
    }

    /// With an ACL the group's bits are its mask, and without it they would open the file up.
    fn give_up_xattrs(&mut self, node: &Handle<&Volume>) -> Result<()> {
        node.change(|attributes| {
            attributes.has_xattrs = false;
            attributes.mode &= if attributes.kind() == mode::SYMLINK { !0 } else { !0o070 };
        })?;
        self.catalog.repair(|repair| repair.set_fragments(Xattrs, node.id(), &[]))?;
        let problem =
            "its extended attributes are lost; in case one was an ACL, its group has no access now";
        self.note(node.id(), problem, false);
        Ok(())
    }
}
