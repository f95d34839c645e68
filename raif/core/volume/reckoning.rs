// SPDX-License-Identifier: GPL-2.0

//! Works out the records that no mount can do without, if they are in a lost page of the catalog:
//! the counters, the census and the root directory's attributes.

use super::Volume;
use crate::error::{Error, Result};
use crate::format::gap::Horizon;
use crate::format::items::{decode_field, encode_field, Class, Counters, StoredEntry};
use crate::format::key::{Key, Table};
use crate::format::record::{mode, Attributes, BodyId, Content, NodeId};
use crate::store::{Batch, Next, Store};
use crate::sys::{self, Map, Severity, Vec};

/// Present while the stored census may be wrong.
const CENSUS_IN_DOUBT: Key = Key { index: 1, ..Counters::KEY };
/// The root directory's attributes for as long as its own are lost. They are kept apart, so that
/// its owner and mode come back with the page, unless they have been set meanwhile.
const ROOT_STAND_IN: Key = Key { index: 2, ..Counters::KEY };

/// The stand-in's mode, until someone changes it.
const CLOSED: u16 = mode::DIRECTORY | 0o700;

/// No volume has been mounted this often, so ids made from it cannot overflow.
const MAX_MOUNTS: u64 = 1 << 24;

/// What had to be worked out at this mount.
#[derive(Clone, Copy, Default)]
pub(super) struct Reckoning {
    /// The counters are only upper bounds.
    pub(super) has_guessed_counters: bool,
    has_recounted: bool,
    /// The census may lack the files of a lost page.
    is_census_partial: bool,
    has_root_stand_in: bool,
    has_root_back: bool,
}

/// Gives `None` for a record in a lost page.
fn unless_lost<T>(store: &Store, outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Damaged) if store.lost_pages() > 0 => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Reckoning {
    /// Reads the counters of a volume whose labels have `epoch`, and tells the store of them.
    pub(super) fn counters(&mut self, store: &Store, epoch: u64) -> Result<Counters> {
        let counters = match unless_lost(store, store.get(Counters::KEY, decode_field))? {
            Some(stored) => stored.unwrap_or_default(),
            None if epoch >= MAX_MOUNTS => return Err(Error::Damaged),
            None => {
                self.has_guessed_counters = true;
                // Each mount writes the labels at least twice, so there were fewer than that.
                let next_body = BodyId::first_of_mount(epoch);
                Counters { node_limit: limit_of_nodes(store, NodeId(next_body.0))?, next_body }
            }
        };
        let next_mount = BodyId::first_of_mount(counters.next_body.mount() + 1).0;
        let nodes = counters.node_limit.0.max(NodeId::ROOT.0 + 1);
        store.set_horizon(Horizon { nodes, bodies: next_mount, tickets: next_mount });
        Ok(counters)
    }

    /// Reads the census, or counts the files anew.
    pub(super) fn census(&mut self, store: &Store) -> Result<Map<Key, Class>> {
        let mut census = Map::new();
        let read = store.scan(Table::Census.all(), |key, value| {
            census.insert(key, decode_field(value)?).map(|()| Next::Continue)
        });
        let is_in_doubt = unless_lost(store, store.get(CENSUS_IN_DOUBT, |_| Ok(())))?.flatten();
        if unless_lost(store, read)?.is_some() && is_in_doubt.is_none() {
            return Ok(census);
        }
        let census = count_files(store)?;
        self.has_recounted = true;
        self.is_census_partial = !store.is_readable(Table::Nodes.all())?;
        Ok(census)
    }

    /// The root directory's attributes, unless the stored ones will do.
    pub(super) fn root(&mut self, store: &Store) -> Result<Option<Attributes>> {
        let own = unless_lost(store, store.get(NodeId::ROOT.attributes_key(), Attributes::decode))?;
        let stand_in = unless_lost(store, store.get(ROOT_STAND_IN, Attributes::decode))?.flatten();
        let attributes = match (own, stand_in) {
            (Some(Some(own)), Some(stand_in @ Attributes { modified, changed, .. })) => {
                self.has_root_back = true;
                let was_set = (stand_in.mode, stand_in.uid, stand_in.gid) != (CLOSED, 0, 0);
                let Attributes { mode, uid, gid, .. } = if was_set { stand_in } else { own };
                Attributes { modified, changed, mode, uid, gid, ..own }
            }
            (Some(_), _) => return Ok(None),
            (None, stand_in) => {
                self.has_root_stand_in = true;
                stand_in.unwrap_or_else(closed_root)
            }
        };
        let mut links = 2u32;
        store.scan_readable(Table::Entries.key(NodeId::ROOT.0, 0).to_end_of_id(), |_, value| {
            links =
                links.saturating_add((StoredEntry::decode(value)?.kind == mode::DIRECTORY).into());
            Ok(Next::Continue)
        })?;
        let xattrs =
            store.first_readable_key(Table::Xattrs.key(NodeId::ROOT.0, 0).to_end_of_id())?;
        let has_xattrs = attributes.has_xattrs || xattrs.is_some();
        Ok(Some(Attributes { links, has_xattrs, ..attributes }))
    }

    /// Where a node's attributes are written.
    pub(super) fn attributes_key(&self, id: NodeId) -> Key {
        match id {
            NodeId::ROOT if self.has_root_stand_in => ROOT_STAND_IN,
            _ => id.attributes_key(),
        }
    }
}

/// Nobody may gain access by the loss.
fn closed_root() -> Attributes {
    sys::log(Severity::Error, format_args!("the owner and mode of the root directory are in a lost page of the catalog, so it is open to root alone; use chmod to change that"));
    let now = sys::wall_time();
    Attributes {
        mode: CLOSED,
        accessed: now,
        modified: now,
        changed: now,
        born: now,
        ..Attributes::default()
    }
}

/// The lowest id above every node's, or `bound` if the last nodes are lost too.
fn limit_of_nodes(store: &Store, bound: NodeId) -> Result<NodeId> {
    let (mut low, mut high) = (NodeId::ROOT.0 + 1, bound.0);
    while low < high {
        let middle = low + (high - low) / 2;
        match unless_lost(store, store.first_key(Table::Nodes.key(middle, 0).to_end_of_lane()))? {
            Some(None) => high = middle,
            _ => low = middle + 1,
        }
    }
    Ok(NodeId(low))
}

fn count_files(store: &Store) -> Result<Map<Key, Class>> {
    let mut census: Map<Key, Class> = Map::new();
    store.scan_readable(Table::Nodes.all(), |key, value| {
        let is_content = key == NodeId(key.id).content_key();
        let body = is_content.then(|| Content::decode(value)).transpose()?.and_then(|it| it.body);
        if let Some(layout) = body.filter(|body| !body.placeholder).map(|body| body.layout) {
            match census.get_mut(&Class::key(&layout)) {
                Some(class) => class.files += 1,
                None => census.insert(Class::key(&layout), Class { layout, files: 1 })?,
            }
        }
        Ok(Next::Continue)
    })?;
    Ok(census)
}

impl Volume {
    /// Stores what was worked out. It comes before any change to a node.
    pub(crate) fn store_reckoning(&self) -> Result {
        let (reckoning, mut batch) = (self.table.lock().reckoning, Batch::new());
        if reckoning.has_recounted {
            self.store.scan_readable(Table::Census.all(), |key, _| {
                batch.delete(key).map(|()| Next::Continue)
            })?;
            batch.set(CENSUS_IN_DOUBT, reckoning.is_census_partial.then(Vec::new))?;
        }
        let mut table = self.table.lock();
        for (&key, &class) in table.census.iter().filter(|_| reckoning.has_recounted) {
            batch.put(key, encode_field(class)?)?;
        }
        if reckoning.has_root_back {
            batch.put(NodeId::ROOT.attributes_key(), table.attributes(NodeId::ROOT)?.encode()?)?;
            batch.delete(ROOT_STAND_IN)?;
        }
        self.store.apply(batch)?;
        (table.reckoning.has_recounted, table.reckoning.has_root_back) = (false, false);
        Ok(())
    }

    /// Whether some files may be missing from the census.
    pub(crate) fn is_census_partial(&self) -> bool {
        self.table.lock().reckoning.is_census_partial
    }

    /// Whether the root directory's owner and mode are lost.
    pub fn has_root_stand_in(&self) -> bool {
        self.table.lock().reckoning.has_root_stand_in
    }

    /// Comes before nodes are written past the volume, and the lost pages given up. The root
    /// directory keeps its stand-in for good, and the next mount counts the files.
    pub fn prepare_to_give_up_pages(&self) -> Result {
        let (mut table, mut batch) = (self.table.lock(), Batch::new());
        batch.put(CENSUS_IN_DOUBT, Vec::new())?;
        if table.reckoning.has_root_stand_in {
            batch.put(NodeId::ROOT.attributes_key(), table.attributes(NodeId::ROOT)?.encode()?)?;
            batch.delete(ROOT_STAND_IN)?;
        }
        self.store.apply(batch)?;
        table.reckoning.has_root_stand_in = false;
        Ok(())
    }
}
