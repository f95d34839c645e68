// SPDX-License-Identifier: GPL-2.0

//! Works out the records that no mount can do without, if they are in a lost page of the catalog:
//! the counters, the census and the root directory's attributes.

use super::census::Census;
use super::tables::{self, CensusInDoubt, Contents, Entries, Nodes, RootStandIn, Xattrs};
use super::{new_root, Catalog, State, Table, Transaction};
use crate::error::{Error, Result};
use crate::format::gap::Horizon;
use crate::format::items::Counters;
use crate::format::record::{mode, Attributes, BodyId, NodeId};
use crate::store::Next;
use crate::sys::{self, Severity};

/// The stand-in's permissions, until someone changes them. Nobody may gain access by the loss.
const CLOSED: u16 = 0o700;

/// No volume has been mounted this often, so ids made from it cannot overflow.
const MAX_MOUNTS: u64 = 1 << 24;

/// What had to be worked out at this mount.
#[derive(Clone, Copy, Default)]
pub(super) struct Estimates {
    /// The counters are only upper bounds.
    pub(super) has_guessed_counters: bool,
    has_recounted: bool,
    /// The census may lack the files of a lost page.
    is_census_partial: bool,
    /// The root directory's attributes, unless the stored ones will do.
    pub(super) root: Option<Attributes>,
    pub(super) has_root_stand_in: bool,
    has_root_back: bool,
}

impl Catalog {
    pub(super) fn read_or_estimate_state(&self) -> Result<State> {
        let mut estimates = Estimates::default();
        let counters = self.read_counters(&mut estimates)?;
        let census = self.read_census(&mut estimates)?;
        estimates.root = self.estimate_root(&mut estimates)?;
        let next_node = counters.node_limit.max(NodeId(NodeId::ROOT.0 + 1));
        Ok(State { counters, next_node, census, estimates, ..State::default() })
    }

    /// Also tells the store which ids have been given out.
    fn read_counters(&self, estimates: &mut Estimates) -> Result<Counters> {
        let epoch = self.members.membership.lock().roster.epoch;
        let counters = match self.unless_lost(self.get(tables::Counters, ()))? {
            Some(stored) => stored.unwrap_or_default(),
            None if epoch >= MAX_MOUNTS => return Err(Error::Damaged),
            None => {
                estimates.has_guessed_counters = true;
                // Each mount writes the labels at least twice, so there were fewer than that.
                let next_body = BodyId::first_of_mount(epoch);
                Counters { node_limit: self.limit_of_nodes(NodeId(next_body.0))?, next_body }
            }
        };
        let next_mount = BodyId::first_of_mount(counters.next_body.mount() + 1).0;
        let nodes = counters.node_limit.0.max(NodeId::ROOT.0 + 1);
        self.store.set_horizon(Horizon { nodes, bodies: next_mount, tickets: next_mount });
        Ok(counters)
    }

    /// The lowest id above every node's, or `bound` if the last nodes are lost too.
    fn limit_of_nodes(&self, bound: NodeId) -> Result<NodeId> {
        let (mut low, mut high) = (NodeId::ROOT.0 + 1, bound.0);
        while low < high {
            let middle = low + (high - low) / 2;
            match self.unless_lost(self.store.first_key(Nodes.starting_at(NodeId(middle)).raw))? {
                Some(None) => high = middle,
                _ => low = middle + 1,
            }
        }
        Ok(NodeId(low))
    }

    /// Reads the census, or counts the files anew.
    fn read_census(&self, estimates: &mut Estimates) -> Result<Census> {
        let mut census = Census::default();
        let read = self.scan(tables::Census.all(), |key, class| {
            census.0.insert(key, class).map(|()| Next::Continue)
        });
        let is_in_doubt = self.unless_lost(self.contains(CensusInDoubt, ()))? == Some(true);
        if self.unless_lost(read)?.is_some() && !is_in_doubt {
            return Ok(census);
        }
        let mut census = Census::default();
        self.scan_readable(Contents.all(), |_, content| {
            if let Some(body) = content.body.filter(|body| !body.placeholder) {
                census.class_after(&body.layout, 1)?;
                census.count(&body.layout, 1);
            }
            Ok(Next::Continue)
        })?;
        estimates.has_recounted = true;
        estimates.is_census_partial = !self.is_readable(Contents.all())?;
        Ok(census)
    }

    fn estimate_root(&self, estimates: &mut Estimates) -> Result<Option<Attributes>> {
        let own = self.unless_lost(self.get(Nodes, NodeId::ROOT))?;
        let stand_in = self.unless_lost(self.get(RootStandIn, ()))?.flatten();
        let attributes = match (own, stand_in) {
            (Some(Some(own)), Some(stand_in @ Attributes { modified, changed, .. })) => {
                estimates.has_root_back = true;
                let was_set =
                    (stand_in.mode, stand_in.uid, stand_in.gid) != (mode::DIRECTORY | CLOSED, 0, 0);
                let Attributes { mode, uid, gid, .. } = if was_set { stand_in } else { own };
                Attributes { modified, changed, mode, uid, gid, ..own }
            }
            (Some(_), _) => return Ok(None),
            (None, stand_in) => {
                estimates.has_root_stand_in = true;
                stand_in.unwrap_or_else(closed_root)
            }
        };
        let mut links = 2u32;
        self.scan_readable(Entries.rest_of((NodeId::ROOT, 0)), |_, entry| {
            links = links.saturating_add((entry.kind == mode::DIRECTORY).into());
            Ok(Next::Continue)
        })?;
        let xattrs = self.first_readable_key(Xattrs.rest_of((NodeId::ROOT, 0)))?;
        let has_xattrs = attributes.has_xattrs || xattrs.is_some();
        Ok(Some(Attributes { links, has_xattrs, ..attributes }))
    }

    /// Stores what was worked out. It comes before any change to a node.
    pub(crate) fn store_estimates(&self) -> Result {
        let (estimates, mut transaction) = (self.state.lock().estimates, self.begin());
        if estimates.has_recounted {
            self.scan_readable(tables::Census.all(), |key, _| {
                transaction.write(tables::Census, key, None).map(|()| Next::Continue)
            })?;
            transaction.write(CensusInDoubt, (), estimates.is_census_partial.then_some(&()))?;
        }
        let state = &mut *self.state.lock();
        for (&key, class) in state.census.0.iter().filter(|_| estimates.has_recounted) {
            transaction.write(tables::Census, key, Some(class))?;
        }
        drop_stand_in(&mut transaction, estimates.root.filter(|_| estimates.has_root_back))?;
        transaction.apply_to(state)?;
        (state.estimates.has_recounted, state.estimates.has_root_back) = (false, false);
        Ok(())
    }

    /// Whether some files may be missing from the census.
    pub(crate) fn is_census_partial(&self) -> bool {
        self.state.lock().estimates.is_census_partial
    }

    /// Whether the root directory's owner and mode are lost.
    pub fn has_root_stand_in(&self) -> bool {
        self.state.lock().estimates.has_root_stand_in
    }

    /// Comes before what the lost pages held is repaired, and they are given up. The root directory
    /// keeps its stand-in for good, and the next mount counts the files.
    pub fn prepare_to_give_up_pages(&self) -> Result {
        let (state, mut transaction) = (&mut *self.state.lock(), self.begin());
        transaction.write(CensusInDoubt, (), Some(&()))?;
        let Estimates { root, has_root_stand_in, .. } = state.estimates;
        drop_stand_in(&mut transaction, root.filter(|_| has_root_stand_in))?;
        transaction.apply_to(state)?;
        state.estimates.has_root_stand_in = false;
        Ok(())
    }
}

/// Makes `root`, if there is one, the root directory's own attributes.
fn drop_stand_in(transaction: &mut Transaction<'_>, root: Option<Attributes>) -> Result {
    let Some(root) = root else { return Ok(()) };
    transaction.write(Nodes, NodeId::ROOT, Some(&root))?;
    transaction.write(RootStandIn, (), None)
}

fn closed_root() -> Attributes {
    sys::log(Severity::Error, format_args!("the owner and mode of the root directory are in a lost page of the catalog, so it is open to root alone; use chmod to change that"));
    new_root(CLOSED)
}
