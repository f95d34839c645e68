// SPDX-License-Identifier: GPL-2.0

//! Which volumes are mounted, so that none is mounted twice.

use crate::error::Result;
use crate::sys::{mutex, share, Arc, Map, Mutex};

type Id = [u8; 16];

#[derive(Clone)]
pub(super) struct Registry(Arc<Mutex<Map<Id, ()>>>);

/// The right to have one volume mounted, until this is dropped.
pub(super) struct Claim {
    registry: Registry,
    id: Id,
}

impl Registry {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(share(mutex!(Map::new())?)?))
    }

    /// Gives `None` if the volume is mounted already.
    pub(super) fn claim(&self, id: Id) -> Result<Option<Claim>> {
        let mut mounted = self.0.lock();
        if mounted.get(&id).is_some() {
            return Ok(None);
        }
        mounted.insert(id, ())?;
        Ok(Some(Claim { registry: self.clone(), id }))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.registry.0.lock().remove(&self.id);
    }
}
