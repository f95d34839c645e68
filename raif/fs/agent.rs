// SPDX-License-Identifier: GPL-2.0

//! The one way by which a volume's operations reach its branches.

use crate::error::Result;
use crate::lower::Shutdown;
use crate::sys::{mutex, share, Arc, Mutex, Vec};
use crate::vfs::lower::{Credentials, Path};
use crate::vfs::power;

/// Acts for whoever mounted the volume, until the volume is shut down.
pub(super) struct Agent {
    credentials: Credentials,
    pub(super) shutdown: Arc<Shutdown>,
    /// The directories that it has found and not let go of.
    roots: Mutex<Vec<Path>>,
}

impl Agent {
    pub(super) fn of_caller() -> Result<Self> {
        Ok(Self {
            credentials: Credentials::current(),
            shutdown: share(Shutdown::default())?,
            roots: mutex!(Lower, Vec::new())?,
        })
    }

    /// Keeps `root` until [`Self::leave`], which must come before the end of its mount.
    pub(super) fn enter(&self, root: &Path) -> Result {
        self.roots.lock().push(root.clone())
    }

    pub(super) fn leave(&self, root: &Path) {
        self.roots.lock().retain(|other| !other.is_on_mount_of(root));
    }

    pub(super) fn roots(&self) -> Result<Vec<Path>> {
        let roots = self.roots.lock();
        let mut copies = Vec::with_capacity(roots.len())?;
        roots.iter().try_for_each(|root| copies.push(root.clone()))?;
        Ok(copies)
    }

    #[inline]
    pub(super) fn act<R>(&self, operation: impl FnOnce() -> Result<R>) -> Result<R> {
        power::wait_until_awake();
        self.shutdown.require_running()?;
        self.credentials.act(operation)
    }
}
