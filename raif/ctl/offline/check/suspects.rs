// SPDX-License-Identifier: GPL-2.0

//! Finds the nodes on which the entries, the links and the attributes may disagree.
//!
//! Looking each name up in the other tables would cost a seek for each, and counting all names would
//! take memory for each. So each table is read once, in order. What one table says of a node is
//! hashed and added to a sum, and what the other says is subtracted. Only the nodes that share a sum
//! which does not come to zero need a closer look.

use raif_core::catalog::tables::{Entries, Links, Nodes};
use raif_core::catalog::{Catalog, Table};
use raif_core::error::Result;
use raif_core::format::record::{mode, NodeId};
use raif_core::store::Next;
use std::hash::{BuildHasher, RandomState};

const SUMS: usize = 1 << 16;

/// Something that two tables must agree on.
#[derive(Hash)]
enum Fact {
    /// The node has the entry at this cookie of this directory.
    Name(u64, u64),
    /// It has a name, by which it is of this kind.
    Kind(u16),
    Subdirectory,
    /// No table can confirm this one.
    Fault,
}

pub struct Suspects {
    sums: Vec<u64>,
    hasher: RandomState,
}

impl Suspects {
    pub fn find(catalog: &Catalog) -> Result<Self> {
        let mut own = Self { sums: vec![0; SUMS], hasher: RandomState::new() };
        let mut last = None;
        catalog.scan(Entries.all(), |(directory, cookie), entry| {
            let is_in_directory = match last {
                Some((id, is_directory)) if id == directory => is_directory,
                _ => catalog.get(Nodes, directory)?.is_some_and(|it| it.is_directory()),
            };
            last = Some((directory, is_in_directory));
            let is_in_place = is_in_directory && catalog.cookie(directory, entry.name) == cookie;
            own.add(entry.id, Fact::Fault, (!is_in_place).into());
            own.add(entry.id, Fact::Name(directory.0, cookie), 1);
            own.add(entry.id, Fact::Kind(entry.kind), 1);
            own.add(directory, Fact::Subdirectory, (entry.kind == mode::DIRECTORY).into());
            Ok(Next::Continue)
        })?;
        catalog.scan(Links.all(), |(id, cookie), directory| {
            own.add(id, Fact::Name(directory.0, cookie), -1);
            Ok(Next::Continue)
        })?;
        catalog.scan(Nodes.all(), |id, attributes| {
            let (names, subdirectories) = match i64::from(attributes.links) {
                links if id == NodeId::ROOT => (0, links - 2),
                links @ 1.. if attributes.is_directory() => (1, links - 2),
                links => (links, 0),
            };
            own.add(id, Fact::Kind(attributes.kind()), -names);
            own.add(id, Fact::Subdirectory, -subdirectories);
            Ok(Next::Continue)
        })?;
        Ok(own)
    }

    fn add(&mut self, id: NodeId, fact: Fact, times: i64) {
        if times != 0 {
            // An odd hash has no multiple that is zero.
            let (hash, sum) = (self.hasher.hash_one((id.0, fact)) | 1, id.0 as usize % SUMS);
            self.sums[sum] = self.sums[sum].wrapping_add(hash.wrapping_mul(times as u64));
        }
    }

    pub fn insert(&mut self, id: NodeId) {
        self.add(id, Fact::Fault, 1);
    }

    pub fn contains(&self, id: NodeId) -> bool {
        self.sums[id.0 as usize % SUMS] != 0
    }

    pub fn is_empty(&self) -> bool {
        self.sums.iter().all(|&sum| sum == 0)
    }
}
