// SPDX-License-Identifier: GPL-2.0

//! Starts a catalog for pieces that exist already: adopted files, or those of a lost catalog.
//!
//! Until the catalog is whole, the labels say that the volume is unfinished, and it cannot be
//! mounted. Upkeep would take pieces that the catalog lacks for rubbish, and remove them.

use super::assemble::attach_all;
use super::holders::choose_holders;
use super::survey::Survey;
use super::{refuse, Refusal};
use crate::branch::Branches;
use crate::error::{Error, Result};
use crate::format::label::Slot;
use crate::membership::Membership;
use crate::store::Store;
use crate::sys::{random, Arc};
use crate::volume::{Policy, Volume};

/// What a volume is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// To use it as it is, or to make one of empty directories.
    Use,
    /// The same, but believing the pages below a lost one although their checksums went with it.
    Salvage,
    /// To use it as it was before the damaged place in its log.
    Rewind,
    /// To make one of directories that hold files.
    Adopt,
    /// To give it a new catalog, as it has lost all of its own.
    Rescue,
}

/// Attaches the branches that are left, and gives some of them an empty catalog.
pub(super) fn restart_store(
    policy: &Policy,
    survey: &mut Survey,
    branches: &Arc<Branches>,
    membership: &Arc<Membership>,
) -> Result<Store, Refusal> {
    attach_all(policy, survey, branches, membership)?;
    let (mut labels, online) = (membership.lock(), branches.online());
    let roster = &mut labels.roster;
    // A name branch that turns up after all must keep its catalog, so its disk is retired.
    for id in (roster.holders - online).iter() {
        let seat = roster.slot_mut(id).ok_or(Error::Invalid)?;
        *seat = Slot::new(id, random(), &seat.name)?;
    }
    roster.holders = roster.holders & online;
    roster.holders = choose_holders(policy, branches, roster, 0)?;
    let stand_ins = (online - roster.spares).iter().take(roster.holders.len()).collect();
    roster.current =
        Some(roster.holders & online).filter(|present| !present.is_empty()).unwrap_or(stand_ins);
    if roster.current.is_empty() {
        refuse!(Error::Io, "no branch is left that could hold names");
    }
    // With another secret, what is left of the old catalog cannot pass for the new.
    (roster.secret, roster.unfinished) = ([random(), random()], true);
    membership.record(&mut labels)?;
    drop(labels);
    Ok(Store::create(branches.clone(), membership.clone())?)
}

impl Volume {
    /// Declares the catalog whole. Until then, the volume must not be synced or closed.
    pub fn finish_import(&self) -> Result<(), Refusal> {
        self.settle_all()?;
        // Pieces on absent branches may have ids above all that were seen.
        self.count_mount(true)?;
        self.store.commit()?;
        self.change_roster(None, |roster| {
            roster.unfinished = false;
            Ok(())
        })
    }
}
