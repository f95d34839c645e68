// SPDX-License-Identifier: GPL-2.0

//! Finds each request a thread.

use super::linger::Linger;
use crate::errno::Result;
use crate::inode::Inode;
use crate::server::Server;
use fuser::INodeNo;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

/// The threads that read requests. All but one of them may also carry one out, which saves a
/// hand-over. The last only hands over, so that a hung branch stops nothing else.
pub(crate) const THREADS: usize = 4;

pub(super) struct Threads {
    pub(super) server: Weak<Server>,
    pub(super) linger: Arc<Linger>,
    /// How many of them are carrying a request out.
    busy: AtomicUsize,
}

impl Threads {
    pub(super) fn new(server: &Arc<Server>) -> Self {
        Self { server: Arc::downgrade(server), linger: Arc::default(), busy: 0.into() }
    }

    /// Calls `here` if this thread may wait. If not, a worker runs what `elsewhere` makes. A request
    /// that is dropped gets EIO.
    pub(super) fn serve_with<R, F: FnOnce(&Arc<Server>) + Send + 'static>(
        &self,
        request: R,
        here: impl FnOnce(R, &Arc<Server>),
        elsewhere: impl FnOnce(R) -> F,
    ) {
        let Some(server) = self.server.upgrade() else { return };
        let arrival = Instant::now();
        if self.busy.fetch_add(1, Relaxed) + 1 < THREADS {
            here(request, &server);
        } else {
            let (work, own) = (elsewhere(request), server.clone());
            let _ = server.workers.spawn(move || work(&own));
        }
        self.busy.fetch_sub(1, Relaxed);
        drop(server);
        self.linger.after_answer(arrival);
    }

    pub(super) fn serve(&self, work: impl FnOnce(&Arc<Server>) + Send + 'static) {
        self.serve_with(work, |work, server| work(server), |work| work);
    }

    pub(super) fn on(
        &self,
        number: INodeNo,
        work: impl FnOnce(Result<Arc<Inode>>) + Send + 'static,
    ) {
        self.serve(move |server| work(server.inodes.get(number.0)));
    }
}
