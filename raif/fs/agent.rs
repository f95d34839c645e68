// SPDX-License-Identifier: GPL-2.0

//! The one way by which a volume's operations reach its branches.

use crate::error::{Error, Result};
use crate::vfs::lower::Credentials;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Acts for whoever mounted the volume, until the volume is shut down.
pub(super) struct Agent {
    credentials: Credentials,
    dismissed: AtomicBool,
}

impl Agent {
    pub(super) fn of_caller() -> Self {
        Self { credentials: Credentials::current(), dismissed: AtomicBool::new(false) }
    }

    #[inline]
    pub(super) fn require_on_duty(&self) -> Result {
        (!self.dismissed.load(SeqCst)).then_some(()).ok_or(Error::Io)
    }

    #[inline]
    pub(super) fn act<R>(&self, operation: impl FnOnce() -> Result<R>) -> Result<R> {
        self.require_on_duty()?;
        self.credentials.act(operation)
    }

    /// All branches fail at one moment, so none can record that another did: to the next mount,
    /// this is a crash. Returns whether the agent was still on duty.
    pub(super) fn dismiss(&self) -> bool {
        !self.dismissed.swap(true, SeqCst)
    }
}
