// SPDX-License-Identifier: GPL-2.0

//! A server's life from mount to unmount.

use crate::asking::{Asking, Verdict};
use crate::attach::{self, Attached};
use crate::dispatch::Dispatcher;
use crate::memory::MemoryWatch;
use crate::monitor::{Home, Values};
use crate::options::Options;
use crate::server::Server;
use parking_lot::Mutex;
use raif_core::error::{Error, Result};
use raif_core::frontend::{self, Lowers, Mount, MountRequest, Opened, Registry};
use raif_core::lower::Shutdown;
use raif_core::sys::Thread;
use raif_core::text::Escaped;
use raif_core::volume::NodeId;
use rustix::process::{getegid, geteuid};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// How long data may stay dirty, as in the kernel.
const EXPIRY: Duration = Duration::from_secs(30);
/// The same where sync(2) does not reach the server.
const EXPIRY_WITHOUT_BARRIER: Duration = Duration::from_secs(5);
/// A request to a hung branch may never end, and holds that branch's directory.
const TIME_TO_LET_GO: Duration = Duration::from_secs(5);

/// What to mount, where and how.
pub struct Request<'a> {
    /// The raiftab's absolute path.
    pub raiftab: &'a Path,
    /// A directory.
    pub mount_point: &'a Path,
    /// The options.
    pub options: &'a Options,
    /// Why the module was asked for and could not be had.
    pub fallback: Option<&'a str>,
    /// Called once the volume is closed, before its unmounting returns.
    pub on_closed: fn(),
}

struct Parts {
    server: Arc<Server>,
    flusher: Option<Thread>,
    memory_watch: MemoryWatch,
    /// All that comes from the finder holds this.
    shutdown: Weak<Shutdown>,
    home: Home,
    on_closed: fn(),
}

/// An open volume, which whoever comes first closes.
pub(crate) struct Owned(Mutex<Option<Parts>>);

fn wait_until(limit: Option<Duration>, is_done: impl Fn() -> bool) {
    let began = Instant::now();
    while !is_done() && limit.is_none_or(|limit| began.elapsed() < limit) {
        std::thread::sleep(Duration::from_millis(1));
    }
}

impl Owned {
    /// Writes everything out, and returns when the branches are free for others.
    pub(crate) fn close(&self) {
        let mut own = self.0.lock();
        let Some(Parts { server, flusher, memory_watch, shutdown, home, on_closed }) = own.take()
        else {
            return;
        };
        server.barrier.end();
        server.flusher.stop();
        drop((flusher, memory_watch));
        // After a forced unmount, calls may still be at work.
        wait_until(None, || {
            server.flusher.stop();
            // The kernel sends no word of the inodes that it drops as it unmounts.
            server.inodes.forget_deleted();
            server.flusher.write_all();
            server.inodes.clear();
            Arc::strong_count(&server) == 1
        });
        drop(server);
        wait_until(Some(TIME_TO_LET_GO), || shutdown.strong_count() == 0);
        on_closed();
        home.remove();
    }
}

impl Drop for Owned {
    fn drop(&mut self) {
        self.close();
    }
}

/// A volume that is being served.
pub struct Mounted {
    /// The volume's id.
    pub volume: String,
    /// The mount's device number.
    pub device: u64,
    server: Weak<Server>,
    session: Mutex<Option<fuser::BackgroundSession>>,
}

impl Mounted {
    /// Makes all durable that has been written so far, unless the volume is closed.
    pub fn write_out(&self) {
        // A failure is in the log.
        let _ = self.server.upgrade().map(|server| server.write_out());
    }

    /// Returns once the volume has been unmounted everywhere, and is closed.
    pub fn wait(&self) -> std::io::Result<()> {
        self.session.lock().take().map_or(Ok(()), fuser::BackgroundSession::join)
    }
}

/// Opens the volume and mounts it. The threads that this starts serve it.
pub fn mount(request: &Request<'_>, lowers: Lowers) -> (Option<Mounted>, Verdict) {
    let mut asking =
        Asking::new(request.raiftab.as_os_str().as_bytes(), request.options.is_read_only());
    let outcome = open(request, &mut asking, lowers).and_then(|it| serve(request, &asking, it));
    let verdict = asking.verdict(&outcome);
    asking.home.take().inspect(Home::remove);
    (outcome.ok(), verdict)
}

fn open(
    request: &Request<'_>,
    asking: &mut Asking<'_>,
    lowers: Lowers,
) -> Result<(Arc<Server>, Arc<Owned>)> {
    let settings = request.options.settings(asking).ok_or(Error::Invalid)?;
    let (raiftab, shutdown) = (asking.read_raiftab()?, Arc::downgrade(&lowers.shutdown));
    let show = |_: &[u8], values| Values::show(asking.home.get().ok_or(Error::Invalid)?, values);
    let opened = Mount::open(&Registry::new()?, asking, &settings, raiftab, lowers, show)?;
    let Opened::New(mount) = opened else { return Err(Error::Busy) };
    request.fallback.inspect(|cause| mount.report_fallback(format_args!("{cause}")));
    mount.start_daemons()?;
    let server = Server::new(
        mount,
        request.options,
        request.fallback.map(Into::into),
        crate::cache::budget(),
    )?;
    let memory_watch = MemoryWatch::start(server.mount.volume().clone())?;
    let home = asking.home.take().ok_or(Error::Invalid)?;
    let parts = Parts {
        server: server.clone(),
        flusher: None,
        memory_watch,
        shutdown,
        home,
        on_closed: request.on_closed,
    };
    Ok((server, Arc::new(Owned(Mutex::new(Some(parts))))))
}

/// A new volume's root belongs to root, so a user who has made one could not write to it.
fn take_root(server: &Arc<Server>) -> Result {
    let root = server.inodes.look_up(server, NodeId::ROOT.0)?;
    let (stored, uid, gid) = (root.node().attributes(), geteuid().as_raw(), getegid().as_raw());
    let is_untouched = stored.uid == 0 && stored.changed == stored.born;
    if uid != 0 && is_untouched && server.mount.volume().is_writable() {
        frontend::change_attributes(&*root, |stored| (stored.uid, stored.gid) = (uid, gid))?;
    }
    Ok(())
}

fn serve(
    request: &Request<'_>,
    asking: &Asking<'_>,
    (server, owned): (Arc<Server>, Arc<Owned>),
) -> Result<Mounted> {
    let (volume, rooted) = (server.mount.volume().id().to_string(), take_root(&server));
    let (dispatcher, barrier) = (Dispatcher::new(&server, owned.clone()), server.barrier.clone());
    // Closing waits for every other holder, and a failure here closes.
    let server = Arc::downgrade(&{ server });
    rooted?;
    let Attached { session, device } =
        attach::attach(dispatcher, &barrier, request).map_err(|error| {
            let place = Escaped(request.mount_point.as_os_str().as_bytes());
            asking.explain(format_args!("cannot mount at {place} through FUSE: {error}"));
            Error::Io
        })?;
    if let Some(Parts { server, flusher, home, .. }) = &mut *owned.0.lock() {
        let _ = server.notifier.set(session.notifier());
        let (own, expiry) =
            (server.clone(), if barrier.works() { EXPIRY } else { EXPIRY_WITHOUT_BARRIER });
        *flusher = Some(Thread::start("raif-flush", move || own.flusher.run(expiry))?);
        home.note_device(device);
    }
    Ok(Mounted { volume, device, server, session: Mutex::new(Some(session)) })
}
