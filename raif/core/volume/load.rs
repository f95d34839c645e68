// SPDX-License-Identifier: GPL-2.0

//! Loads the catalog from the name branches, or says what can be done instead.

use super::Options;
use crate::branch::Branches;
use crate::error::Error;
use crate::members::{refuse, Membership, Names, Purpose, Refusal};
use crate::store::{LoadError, Loaded, Store};
use crate::sys::{self, Arc, Severity};

/// Returns the store, and whether no piece has to be swept away.
pub(super) fn load_store(
    branches: &Arc<Branches>,
    membership: &Arc<Membership>,
    options: Options,
    purpose: Purpose,
    salvages: bool,
) -> Result<(Store, bool), Refusal> {
    let (current, takes_older) = (membership.current(), options.read_only && options.degraded);
    let present = membership.lock().roster.holders & branches.online();
    if (current & branches.online()).is_empty() {
        let current = Names(branches, current);
        match (present.is_empty(), takes_older) {
            (false, true) => membership.believe(present),
            (false, false) => refuse!(
                Error::Io,
                "the newest names are only on {current}; bring that back, or mount with -o ro,degraded to read older ones"
            ),
            (true, _) => {
                return Err(Refusal::new(Error::Damaged, format_args!("no name branch is present; bring back {current}, or see 'raifctl fsck --help'")).with_remedy(Purpose::Rescue));
            }
        }
    }
    let tried = Names(branches, membership.current() & branches.online());
    let Loaded { store, clean, sound, has_broken_log } =
        Store::load(branches.clone(), membership.clone()).map_err(|error| match error {
            LoadError::NoRoot if (present - tried.1).is_empty() => {
                unreadable_catalog(Error::Damaged, &tried).with_remedy(Purpose::Rescue)
            }
            LoadError::NoRoot => unreadable_catalog(Error::Damaged, &tried),
            LoadError::Other(error) => unreadable_catalog(error, &tried),
        })?;
    membership.lock().roster.current = sound;
    if has_broken_log && takes_older {
        membership.disbelieve();
        sys::log(
            Severity::Warning,
            format_args!(
                "the catalog's log on {tried} is damaged, so the latest changes are missing"
            ),
        );
    } else if has_broken_log && purpose != Purpose::Rewind {
        return Err(Refusal::new(Error::Damaged, format_args!("the catalog's log on {tried} is damaged; bring back another name branch, mount with -o ro,degraded, or see 'raifctl fsck --help'")).with_remedy(Purpose::Rewind));
    }
    if salvages {
        store.salvage().map_err(|error| unreadable_catalog(error, &tried))?;
    }
    // The pieces of files that a rewind forgets may be someone's only copy.
    Ok((store, clean || has_broken_log))
}

pub(super) fn unreadable_catalog(error: Error, on: &Names<'_>) -> Refusal {
    if error == Error::NoMemory {
        return error.into();
    }
    Refusal::new(
        error,
        format_args!("the catalog on {on} is damaged or unreadable; bring back another name branch, or see 'raifctl fsck --help'"),
    )
}

/// Gives the name branches of a new volume an empty catalog.
pub(super) fn create_store(
    branches: &Arc<Branches>,
    membership: &Arc<Membership>,
) -> Result<Store, Refusal> {
    let current = membership.current();
    Store::create(branches.clone(), membership.clone()).or_else(|error| {
        let (names, error) = (Names(branches, current), branches.cause_of(error, current));
        refuse!(error, "cannot write the catalog on {names} ({error}); the kernel's log says more")
    })
}
