// SPDX-License-Identifier: GPL-2.0

//! Puts back, or gives up, what nodes had beyond their records and names: chunks, targets, extended
//! attributes, and their places in the lists of work.

use super::{unless_lost, Refiller};
use anyhow::Result;
use raif_core::error::Error;
use raif_core::format::items::{FRAGMENT_SIZE, MAX_XATTRS};
use raif_core::format::key::Table;
use raif_core::format::record::{mode, Attributes, NodeId};
use raif_core::store::Next;
use raif_core::sys;
use raif_core::volume::{Handle, Volume};

impl Refiller<'_> {
    pub(super) fn refill_parts(&mut self) -> Result<()> {
        let (store, mut nodes) = (&self.volume.store, Vec::new());
        store.scan_readable(Table::Nodes.all(), |key, value| {
            let id = NodeId(key.id);
            match (key == id.attributes_key()).then(|| Attributes::decode(value)).transpose()? {
                Some(it) if it.links == 0 => self.refill_orphan(id)?,
                Some(_) => nodes.push(id),
                None => {}
            }
            Ok(Next::Continue)
        })?;
        let queues = Table::Staged.key(0, 0)..=Table::Chores.key(0, 0);
        let lacks_queues = store.has_gap_in(queues);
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
        self.set([(Table::Orphans.key(id.0, 0), Some(sys::Vec::new()))])
    }

    fn refill_chunks(&mut self, node: &Handle<&Volume>, lacks_queues: bool) -> Result<()> {
        let (file, content) = (node.file()?, node.file()?.content());
        let Some(body) = content.body else { return Ok(()) };
        let lacks_chunks = !self.knows_all(Table::Chunks, body.id.0)?;
        if lacks_chunks {
            let pieces = self.remains.pieces(body.id, body.layout, content.size);
            let extents = self.remains.trees.extents_of(&pieces)?;
            let extents: Vec<_> = extents.iter().map(Option::as_deref).collect();
            if file.edit(self.volume).import_lost_chunks(&extents)? {
                let problem = "the checksums of some blocks were lost; they are taken as the pieces have them, without checksums until `raifctl apply`";
                self.note(node.id(), problem, true);
            }
        }
        // An earlier run may have been cut short between making the record and this.
        if lacks_chunks || lacks_queues || !self.knows_all(Table::Nodes, node.id().0)? {
            file.edit(self.volume).reckon_from_chunks(false)?;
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
        let mut fragments = target.chunks(FRAGMENT_SIZE).map(sys::Vec::from_slice);
        let [first, second] = [fragments.next().transpose()?, fragments.next().transpose()?];
        self.set([(Table::Targets.key(id.0, 0), first), (Table::Targets.key(id.0, 1), second)])?;
        if target.is_empty() {
            self.note(id, "its target was lost, and no view shows it; the name is removed", false);
            return Ok(self.set([(id.attributes_key(), None)])?);
        }
        self.note(id, "its target was lost, and is taken from the view", true);
        Ok(())
    }

    /// With an ACL the group's bits are its mask, and without it they would open the file up.
    fn give_up_xattrs(&mut self, node: &Handle<&Volume>) -> Result<()> {
        let key = |index| Table::Xattrs.key(node.id().0, index);
        let fragments = 0..MAX_XATTRS.div_ceil(FRAGMENT_SIZE) as u64;
        node.change(|attributes| {
            attributes.has_xattrs = false;
            attributes.mode &= if attributes.kind() == mode::SYMLINK { !0 } else { !0o070 };
        })?;
        self.set(fragments.map(|index| (key(index), None)))?;
        let problem =
            "its extended attributes are lost; in case one was an ACL, its group has no access now";
        self.note(node.id(), problem, false);
        Ok(())
    }
}
