// SPDX-License-Identifier: GPL-2.0

//! Which volumes are open, so that none is opened twice.

use crate::error::Result;
use crate::lower::{Finder, Identity, Lower};
use crate::sys::{mutex, share, Arc, Map, Mutex, Vec};

type Id = [u8; 16];

struct Claims {
    /// The directories in which each open volume was found.
    open: Map<Id, Vec<Identity>>,
    epoch: Epoch,
}

/// Changes whenever a volume is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Epoch(u64);

/// The volumes that a front end has open.
#[derive(Clone)]
pub struct Registry(Arc<Mutex<Claims>>);

/// The right to have one volume open, until this is dropped.
pub(super) struct Claim {
    registry: Registry,
    id: Id,
}

/// What comes of claiming a volume.
pub(super) enum Answer {
    Granted(Claim),
    /// It is open on the same branches.
    Open(Id),
    /// It is open on other directories, so one of the two is a copy.
    Copy,
    /// It may have been closed since its labels were read.
    Outdated,
}

impl Registry {
    /// One that has none.
    pub fn new() -> Result<Self> {
        Ok(Self(share(mutex!(FrontEnd, Claims { open: Map::new(), epoch: Epoch(0) })?)?))
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.0.lock().epoch
    }

    /// Claims the volume whose labels were read from `directories`, no earlier than in `epoch`.
    pub(super) fn claim(&self, id: Id, directories: Vec<Identity>, epoch: Epoch) -> Result<Answer> {
        let mut claims = self.0.lock();
        Ok(match claims.open.get(&id) {
            Some(used) if used.iter().any(|one| directories.contains(one)) => Answer::Open(id),
            Some(_) => Answer::Copy,
            None if claims.epoch != epoch => Answer::Outdated,
            None => {
                claims.open.insert(id, directories)?;
                Answer::Granted(Claim { registry: self.clone(), id })
            }
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claims = self.registry.0.lock();
        claims.open.remove(&self.id);
        claims.epoch.0 = claims.epoch.0.wrapping_add(1);
    }
}

/// Notes the directories that are found while mounting.
pub(super) struct NotingFinder {
    finder: Arc<dyn Finder>,
    found: Mutex<Option<Vec<Identity>>>,
}

impl NotingFinder {
    pub(super) fn new(finder: Arc<dyn Finder>) -> Result<Self> {
        Ok(Self { finder, found: mutex!(Lower, Some(Vec::new()))? })
    }

    /// The directories that have been found so far. Later ones are not kept.
    pub(super) fn take_found(&self) -> Vec<Identity> {
        self.found.lock().take().unwrap_or_default()
    }
}

impl Finder for NotingFinder {
    fn find(&self, path: &[u8], writable: bool) -> Result<Arc<dyn Lower>> {
        let branch = self.finder.find(path, writable)?;
        if let Some(found) = &mut *self.found.lock() {
            found.push(branch.site().identity)?;
        }
        Ok(branch)
    }

    fn find_witness(&self, path: &[u8]) -> Result<Arc<dyn Lower>> {
        self.finder.find_witness(path)
    }
}
