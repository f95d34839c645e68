// SPDX-License-Identifier: GPL-2.0

//! Names and what hangs on them: entries, links, renames, extended attributes and pins.
//!
//! The caller serialises changes as the VFS does, with a lock on each directory and node that an
//! operation changes, and sees to it beforehand that the catalog has room.

mod names;
mod rename;
mod rules;
mod xattr;

pub use xattr::XattrMode;

pub(crate) use rename::Renaming;

use crate::catalog::tables::Pins;
use crate::catalog::{Catalog, List};
use crate::error::{Error, Result};
use crate::file::Files;
use crate::format::record::NodeId;
use crate::members::Members;
use crate::placement::Placement;
use crate::sys::Arc;
use core::sync::atomic::AtomicU64;

/// The tree of one volume.
pub(crate) struct Namespace {
    members: Arc<Members>,
    catalog: Arc<Catalog>,
    placement: Arc<Placement>,
    files: Arc<Files>,
    /// Counts the pins and renames that may have brought whole trees under other rules.
    rule_changes: AtomicU64,
}

impl Namespace {
    pub(crate) fn new(
        members: Arc<Members>,
        catalog: Arc<Catalog>,
        placement: Arc<Placement>,
        files: Arc<Files>,
    ) -> Self {
        Self { members, catalog, placement, files, rule_changes: AtomicU64::new(0) }
    }

    /// The directory above `directory`. The root is its own.
    pub(crate) fn parent(&self, directory: NodeId) -> Result<NodeId> {
        if directory == NodeId::ROOT {
            return Ok(directory);
        }
        Ok(self.catalog.first_name(directory)?.ok_or(Error::NotFound)?.directory)
    }

    /// Pins a node, and all below it, to a rule, or takes its own pin away.
    pub(crate) fn pin(&self, id: NodeId, rule: Option<&[u8]>) -> Result {
        self.catalog.change(|transaction| {
            match rule {
                Some(name) if self.members.config().rule_named(name).is_none() => {
                    Err(Error::NotFound)
                }
                Some(name) => transaction.put(Pins, id, &name),
                None => transaction.delete(Pins, id),
            }?;
            transaction.put(List::Moving, id, &())
        })?;
        self.note_rule_change();
        self.members.branches.wakeup.raise();
        Ok(())
    }
}
