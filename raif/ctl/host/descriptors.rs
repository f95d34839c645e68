// SPDX-License-Identifier: GPL-2.0

//! Counts the descriptors of open pieces and held directories. A piece stays open until it is synced,
//! and a plan of the view holds all its directories, so they can be more than a process may have.

use rustix::process::{getrlimit, setrlimit, Resource, Rlimit};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::LazyLock;

static OPEN: AtomicU64 = AtomicU64::new(0);

/// The process's limit, once it has been raised as far as it goes.
static LIMIT: LazyLock<u64> = LazyLock::new(|| {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
});

pub(super) fn raise_limit() {
    LazyLock::force(&LIMIT);
}

/// The last quarter is left for the files and directories that are opened during a sync.
pub(super) fn are_short() -> bool {
    OPEN.load(Relaxed) > *LIMIT / 4 * 3
}

/// Whether one may be used only to save time.
pub(super) fn are_plenty() -> bool {
    OPEN.load(Relaxed) < *LIMIT / 2
}

/// A descriptor that counts for as long as it lives.
pub(super) struct Counted(OwnedFd);

impl From<OwnedFd> for Counted {
    fn from(file: OwnedFd) -> Self {
        OPEN.fetch_add(1, Relaxed);
        Self(file)
    }
}

impl AsFd for Counted {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}
