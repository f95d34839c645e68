// SPDX-License-Identifier: GPL-2.0

//! Which nodes suffer from the catalog's lost pages, and how to walk past those.

use super::{push_name, Volume};
use crate::error::{Error, Result};
use crate::format::key::Table;
use crate::format::record::{mode, NodeId};
use crate::store::Next;
use crate::sys::Vec;
use crate::text::Text;

/// What a node has in a lost page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Casualty {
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
impl core::fmt::Display for Casualty {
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

impl Volume {
    /// The first node with an id of `from` or more. One whose record is lost is known by its links.
    pub fn next_node(&self, from: NodeId) -> Result<Option<NodeId>> {
        let rest = |table: Table| table.key(from.0, 0).to_end_of_lane();
        let id = match self.store.first_key(rest(Table::Nodes)) {
            Err(Error::Damaged) if from <= NodeId::ROOT => Some(NodeId::ROOT.0),
            Err(Error::Damaged) => {
                let [node, link] = [Table::Nodes, Table::Links]
                    .map(|table| self.store.first_readable_key(rest(table)));
                node?.into_iter().chain(link?).map(|key| key.id).min()
            }
            key => key?.map(|key| key.id),
        };
        Ok(id.map(NodeId))
    }

    /// Whether any entry of `directory` can be read, whatever has become of its record.
    pub fn has_entries_left(&self, directory: NodeId) -> Result<bool> {
        let entries = Table::Entries.key(directory.0, 0).to_end_of_id();
        Ok(self.store.first_readable_key(entries)?.is_some())
    }

    /// Has the views compared with the catalog, for when chores may have been lost.
    pub fn review_views(&self) -> Result {
        self.review(self.working())
    }

    /// Whether a page that is known to be lost may hold anything that programs can see. Does no I/O.
    pub(crate) fn may_have_casualties(&self) -> bool {
        let visible = [Table::Nodes, Table::Entries, Table::Xattrs, Table::Targets, Table::Chunks];
        visible.into_iter().any(|table| self.store.has_gap_in(table.all()))
    }

    /// Whether a file's directories and pins are sure to be known, which its rule may depend on.
    pub(crate) fn knows_all_rules(&self) -> bool {
        let needed = [Table::Entries, Table::Links, Table::Pins];
        !needed.into_iter().any(|table| self.store.has_gap_in(table.all()))
    }

    /// The worst that a node suffers from the pages that are known to be lost.
    pub fn casualty(&self, id: NodeId) -> Result<Option<Casualty>> {
        let node = match self.node(id) {
            Err(Error::Damaged) if self.store.lost_pages() > 0 => {
                return Ok(Some(Casualty::Record))
            }
            Err(Error::NotFound) => return Ok(None),
            node => node?,
        };
        let attributes = node.attributes();
        let body = node.file().ok().and_then(|file| file.content().body);
        let own = |condition: bool| condition.then_some(id.0);
        let parts = [
            (Casualty::Entries, Table::Entries, own(attributes.is_directory())),
            (Casualty::Blocks, Table::Chunks, body.filter(|it| !it.placeholder).map(|it| it.id.0)),
            (Casualty::Target, Table::Targets, own(attributes.kind() == mode::SYMLINK)),
            (Casualty::Xattrs, Table::Xattrs, own(attributes.has_xattrs)),
        ];
        for (casualty, table, id) in parts {
            let Some(id) = id else { continue };
            if !self.store.is_readable(table.key(id, 0).to_end_of_id())? {
                return Ok(Some(casualty));
            }
        }
        Ok((id == NodeId::ROOT && self.has_root_stand_in()).then_some(Casualty::Access))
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
