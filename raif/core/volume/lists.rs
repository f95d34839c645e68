// SPDX-License-Identifier: GPL-2.0

//! The catalog's lists of nodes. They are mostly empty, and then cost nothing.

use super::Volume;
use crate::error::Result;
use crate::format::key::{Key, Table};
use crate::format::record::NodeId;
use crate::store::{Batch, Store};
use crate::sys::Vec;
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Why a node is listed. The tables say more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Listed {
    Moving,
    Pinned,
    Suspect,
    Lost,
}

impl Listed {
    const ALL: [Self; 4] = [Self::Moving, Self::Pinned, Self::Suspect, Self::Lost];

    pub(crate) fn table(self) -> Table {
        match self {
            Self::Moving => Table::Moves,
            Self::Pinned => Table::Pins,
            Self::Suspect => Table::Suspects,
            Self::Lost => Table::Lost,
        }
    }

    pub(crate) fn key(self, id: NodeId) -> Key {
        self.table().key(id.0, 0)
    }
}

/// For each list, a count of additions that is 0 while the list is known to be empty.
#[derive(Default)]
pub(super) struct Lists([AtomicU64; 4]);

impl Lists {
    pub(super) fn load(store: &Store) -> Result<Self> {
        let lists = Self::default();
        for list in Listed::ALL {
            lists
                .additions(list)
                .store(store.first_key(list.table().all())?.is_some().into(), SeqCst);
        }
        Ok(lists)
    }

    fn additions(&self, list: Listed) -> &AtomicU64 {
        let [moving, pinned, suspect, lost] = &self.0;
        match list {
            Listed::Moving => moving,
            Listed::Pinned => pinned,
            Listed::Suspect => suspect,
            Listed::Lost => lost,
        }
    }
}

impl Volume {
    /// Whether a list may have entries. Does no I/O.
    pub(crate) fn has_any(&self, list: Listed) -> bool {
        self.lists.additions(list).load(SeqCst) > 0
    }

    /// Takes every list to have entries, until it is next looked at.
    pub(crate) fn reload_lists(&self) {
        Listed::ALL
            .into_iter()
            .for_each(|list| _ = self.lists.additions(list).fetch_add(1, SeqCst));
        Listed::ALL.into_iter().for_each(|list| _ = self.next_listed(list, NodeId::default()));
    }

    /// Adds to a batch that is applied before the node table's lock is given up.
    pub(super) fn add_to(
        &self,
        batch: &mut Batch,
        list: Listed,
        id: NodeId,
        value: Vec<u8>,
    ) -> Result {
        self.lists.additions(list).fetch_add(1, SeqCst);
        batch.put(list.key(id), value)
    }

    pub(super) fn strike_from(&self, batch: &mut Batch, list: Listed, id: NodeId) -> Result {
        if self.has_any(list) {
            batch.delete(list.key(id))?;
        }
        Ok(())
    }

    pub(crate) fn list_file(&self, list: Listed, id: NodeId) -> Result {
        self.list_with(list, id, Vec::new())
    }

    pub(crate) fn list_with(&self, list: Listed, id: NodeId, value: Vec<u8>) -> Result {
        self.make_room()?;
        let (_table, mut batch) = (self.table.lock(), Batch::new());
        self.add_to(&mut batch, list, id, value)?;
        self.store.apply(batch)?;
        self.upkeep.signal.raise();
        Ok(())
    }

    pub(crate) fn unlist(&self, list: Listed, id: NodeId) -> Result {
        let mut batch = Batch::new();
        if self.is_listed(list, id)? {
            self.make_room()?;
            batch.delete(list.key(id))?;
        }
        self.store.apply(batch).map(drop)
    }

    pub(crate) fn is_listed(&self, list: Listed, id: NodeId) -> Result<bool> {
        Ok(self.has_any(list) && self.store.get(list.key(id), |_| Ok(()))?.is_some())
    }

    /// The first node of a list from `from` on. Also notes if the list is empty.
    pub(crate) fn next_listed(&self, list: Listed, from: NodeId) -> Result<Option<NodeId>> {
        let additions = self.lists.additions(list);
        let table = self.table.lock();
        let before = additions.load(SeqCst);
        drop(table);
        if before == 0 {
            return Ok(None);
        }
        let next = self.store.first_key(list.key(from).to_end_of_lane())?;
        if next.is_none() && from == NodeId::default() {
            let _ = additions.compare_exchange(before, 0, SeqCst, SeqCst);
        }
        Ok(next.map(|key| NodeId(key.id)))
    }
}
