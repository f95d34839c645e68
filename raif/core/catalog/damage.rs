// SPDX-License-Identifier: GPL-2.0

//! Which nodes suffer from the catalog's lost pages, and how to walk past those.

use super::tables::{Chunks, Contents, Entries, Links, Nodes, Pins, Targets, Xattrs};
use super::{push_name, Catalog, Table};
use crate::error::{Error, Result};
use crate::format::key::Key;
use crate::format::record::{mode, NodeId};
use crate::store::Next;
use crate::sys::Vec;
use crate::text::Text;

/// What a node has in a lost page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeDamage {
    /// Its attributes or its layout, so it cannot be opened.
    Record,
    /// Some of a directory's entries.
    Entries,
    /// The checksums and places of some of a file's blocks.
    Blocks,
    /// A symlink's target.
    Target,
    /// Its extended attributes.
    Xattrs,
    /// The root directory's owner and mode.
    Access,
}

/// Completes a sentence that starts with the node's path.
impl core::fmt::Display for NodeDamage {
    fn fmt(&self, out: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        let what = match self {
            Self::Record => "its record",
            Self::Entries => "some of its entries",
            Self::Blocks => "the checksums of some blocks",
            Self::Target => "its target",
            Self::Xattrs => "its extended attributes",
            Self::Access => "its owner and mode",
        };
        write!(out, "has {what} in a lost page of the catalog")
    }
}

/// How far a check of the catalog's pages has come.
#[derive(Clone, Copy, Default)]
pub(crate) struct ScrubCursor(Key);

impl Catalog {
    /// Checks and repairs every copy of some pages. Says where to go on, and how many bytes it read.
    pub(crate) fn scrub(&self, from: ScrubCursor) -> Result<(Option<ScrubCursor>, u64)> {
        self.store.scrub(from.0).map(|(next, bytes)| (next.map(ScrubCursor), bytes))
    }

    /// Reads every page, and says how many are lost.
    pub fn find_lost_pages(&self) -> Result<usize> {
        let mut next = Some(ScrubCursor::default());
        while let Some(from) = next {
            next = self.scrub(from)?.0;
        }
        Ok(self.lost_pages())
    }

    /// The first node with an id of `from` or more. One whose record is lost is known by its links.
    pub fn next_node(&self, from: NodeId) -> Result<Option<NodeId>> {
        // Either half of its record will do.
        let (records, id_of) = (Nodes.starting_at(from).raw, |key: Key| NodeId(key.id));
        match self.store.first_key(records.clone()) {
            Err(Error::Damaged) if from <= NodeId::ROOT => Ok(Some(NodeId::ROOT)),
            Err(Error::Damaged) => {
                let node = self.store.first_readable_key(records)?.map(id_of);
                let link = self.first_readable_key(Links.starting_at((from, 0)))?;
                Ok(node.into_iter().chain(link.map(|(node, _)| node)).min())
            }
            key => Ok(key?.map(id_of)),
        }
    }

    /// Whether any entry of `directory` can be read, whatever has become of its record.
    pub fn has_entries_left(&self, directory: NodeId) -> Result<bool> {
        Ok(self.first_readable_key(Entries.rest_of((directory, 0)))?.is_some())
    }

    /// Whether a page that is known to be lost may hold anything that programs can see. Does no I/O.
    pub(crate) fn may_have_damaged_nodes(&self) -> bool {
        self.has_gap_in(Nodes.all())
            || self.has_gap_in(Entries.all())
            || self.has_gap_in(Xattrs.all())
            || self.has_gap_in(Targets.all())
            || self.has_gap_in(Chunks.all())
    }

    /// Whether a file's directories and pins are sure to be known, which its rule may depend on.
    pub(crate) fn knows_all_rules(&self) -> bool {
        !self.has_gap_in(Entries.all())
            && !self.has_gap_in(Links.all())
            && !self.has_gap_in(Pins.all())
    }

    /// The worst that a node suffers from the pages that are known to be lost.
    pub fn damage_of(&self, id: NodeId) -> Result<Option<NodeDamage>> {
        let record = self.attributes(id).and_then(|attributes| {
            let Some(attributes) = attributes.filter(|it| it.links > 0) else { return Ok(None) };
            let content = (attributes.kind() == mode::FILE).then(|| self.get(Contents, id));
            Ok(Some((attributes, content.transpose()?.flatten().and_then(|it| it.body))))
        });
        let Some(record) = self.unless_lost(record)? else { return Ok(Some(NodeDamage::Record)) };
        let Some((attributes, body)) = record else { return Ok(None) };
        let lacks_blocks = || match body.filter(|body| !body.placeholder) {
            Some(body) => self.is_readable(Chunks.rest_of((body.id, 0))).map(|is| !is),
            None => Ok(false),
        };
        let (kind, own) = (attributes.kind(), (id, 0));
        Ok(Some(match kind {
            mode::DIRECTORY if !self.is_readable(Entries.rest_of(own))? => NodeDamage::Entries,
            mode::FILE if lacks_blocks()? => NodeDamage::Blocks,
            mode::SYMLINK if !self.is_readable(Targets.rest_of(own))? => NodeDamage::Target,
            _ if attributes.has_xattrs && !self.is_readable(Xattrs.rest_of(own))? => {
                NodeDamage::Xattrs
            }
            _ if id == NodeId::ROOT && self.has_root_stand_in() => NodeDamage::Access,
            _ => return Ok(None),
        }))
    }

    /// Calls `visit` with each path of a node. What a lost page hides of one is given as a number.
    pub(crate) fn each_path(&self, id: NodeId, mut visit: impl FnMut(&[u8]) -> Next) -> Result {
        if id == NodeId::ROOT {
            visit(b".");
            return Ok(());
        }
        let number = |id: NodeId| {
            Vec::from_slice(Text::format(format_args!("(inode {})", id.0))?.as_bytes())
        };
        let named = self.each_name(id, |name| {
            let directory = match self.path_of(name.directory) {
                Err(Error::Damaged) => Some(number(name.directory)?),
                path => path?,
            };
            let Some(mut path) = directory else { return Ok(Next::Continue) };
            push_name(&mut path, &name.name).map(|()| visit(&path))
        });
        match named {
            Err(Error::Damaged) => number(id).map(|path| _ = visit(&path)),
            outcome => outcome,
        }
    }
}
