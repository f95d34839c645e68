// SPDX-License-Identifier: GPL-2.0

//! A volume's life from mount to unmount.
//!
//! The front end keeps remounting, freezing and thawing from running side by side.

use super::allowance::Allowance;
use super::monitor::Monitor;
use super::registry::{Answer, Claim, NotingFinder};
use super::request::Rereading;
use super::{
    read_raiftab, Directory, MountRequest, Registry, Settings, ShownOptions, VolumeValues,
};
use crate::error::{Error, Result};
use crate::format::event::EventKind;
use crate::lower::{Finder, Shutdown};
use crate::raiftab::Raiftab;
use crate::sys::{self, mutex, share, Arc, Buffer, Lane, Mutex, Severity};
use crate::text::Escaped;
use crate::volume::{Daemons, Observer, Options, Purpose, Refusal, Volume, VolumeId};
use core::fmt;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

/// How a front end reaches the lower file systems.
pub struct Lowers {
    /// Finds the branches.
    pub finder: Arc<dyn Finder>,
    /// Whatever comes from the finder fails once this does.
    pub shutdown: Arc<Shutdown>,
}

/// What comes of an attempt to mount.
pub enum Opened {
    /// The volume was not open, and now is. [`Mount::start_daemons`] comes next.
    New(Mount),
    /// It is mounted from the same branches, or is just being mounted or unmounted.
    /// [`Mount::join`] comes next, once the front end has found that mount.
    Existing(VolumeId),
    /// It may have been unmounted while its labels were read.
    TryAgain,
}

/// A volume that is closed when this is dropped.
struct OpenVolume(Arc<Volume>);

impl Drop for OpenVolume {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// A mounted volume. Dropping it unmounts, and must come after the last inode has gone.
// The order of the fields is the order of unmounting.
pub struct Mount {
    /// `None` while the volume is read-only or frozen.
    daemons: Mutex<Option<Daemons>>,
    monitor: Arc<dyn Observer>,
    volume: OpenVolume,
    _claim: Option<Claim>,
    shutdown: Arc<Shutdown>,
    allowance: Allowance,
    /// For reading into the page cache, and for background writeback.
    pub(super) workers: Arc<Lane>,
}

fn refuse(request: &impl MountRequest, refusal: Refusal) -> Error {
    request.explain(format_args!("{}", refusal.message));
    refusal.error
}

impl Mount {
    /// Opens the volume unless `registry` has it open, and shows its values by `add_directory`.
    pub fn open<D: Directory>(
        registry: &Registry,
        request: &impl MountRequest,
        settings: &Settings,
        raiftab: Raiftab,
        Lowers { finder, shutdown }: Lowers,
        add_directory: impl FnOnce(&[u8], VolumeValues) -> Result<D>,
    ) -> Result<Opened> {
        let options = settings.over(Options::default(), request.read_only());
        let (finder, daemons) = (share(NotingFinder::new(finder)?)?, mutex!(Threads, None)?);
        let workers = share(Lane::new(usize::MAX)?)?;

        settings.note_raiftab(&raiftab);
        let (epoch, mut answer) = (registry.epoch(), Ok(Answer::Copy));
        let claim = &mut |id: VolumeId| {
            answer = registry.claim(id.0, finder.take_found(), epoch);
            matches!(answer, Ok(Answer::Granted(_))) && request.claim(id)
        };
        let opened =
            Volume::open(Purpose::Use, request.source(), raiftab, options, finder.clone(), claim);
        let claim = match answer? {
            Answer::Granted(claim) => Some(claim),
            Answer::Open(id) => return Ok(Opened::Existing(VolumeId(id))),
            Answer::Outdated => return Ok(Opened::TryAgain),
            Answer::Copy => None,
        };
        let volume = OpenVolume(opened.map_err(|refusal| refuse(request, refusal))?);

        volume.0.tell_of_raiftab(&|warning| request.warn(warning));
        let monitor = share(Monitor::new(&volume.0, add_directory)?)?;
        let allowance = Allowance::default();
        let mount = Self { daemons, monitor, volume, _claim: claim, shutdown, allowance, workers };
        Ok(Opened::New(mount))
    }

    /// Takes a request for a second mount, whose raiftab these settings have noted.
    pub fn join(&self, request: &impl MountRequest, settings: &Settings) {
        self.warn_unless_in_force(request, request.source(), settings.raiftab.load(Relaxed));
    }

    /// Tells the owner that the module was asked for, and why another front end has the volume.
    pub fn report_fallback(&self, cause: fmt::Arguments<'_>) {
        let (branches, id) = (&self.volume().branches, self.volume().id());
        branches.report(
            EventKind::Fallback,
            b"",
            format_args!("volume {id} is mounted through FUSE, because {cause}"),
        );
        // No thread is going to send it.
        if !self.volume().is_writable() {
            self.monitor.alert(EventKind::Fallback.name());
        }
    }

    /// Comes with a remount, and looks whether the raiftab has been edited. `open` is given its path,
    /// and is otherwise as for [`read_raiftab`].
    pub fn reread_raiftab<E, R>(
        &self,
        request: &impl MountRequest,
        open: impl FnOnce(&[u8]) -> Result<Option<R>, E>,
    ) where
        E: Copy + From<Error> + Into<Error>,
        R: FnMut(&mut Buffer, Range<usize>) -> Result<usize, E>,
    {
        let source = self.volume().raiftab_path();
        if let Ok(raiftab) = read_raiftab(&Rereading { request, source }, || open(source)) {
            self.warn_unless_in_force(request, source, raiftab.digest().whole);
        }
    }

    fn warn_unless_in_force(&self, request: &impl MountRequest, source: &[u8], digest: u64) {
        const CAUSE: &str = "differs from the raiftab in force, which stays as long as the volume is mounted anywhere";
        let (own, name) = (self.volume().raiftab_path(), Escaped(source));
        match digest == self.volume().raiftab_digest() {
            true => {}
            false if own == source => {
                request.warn(format_args!("{name} {CAUSE}; run 'raifctl reload'"))
            }
            false => request.warn(format_args!(
                "{name} {CAUSE}; copy it to {}, and run 'raifctl reload'",
                Escaped(own)
            )),
        }
    }

    /// The volume, for the calls that need no decision, such as statfs(2).
    #[inline]
    pub fn volume(&self) -> &Arc<Volume> {
        &self.volume.0
    }

    /// Fails once the volume is shut down. Then no file may be opened or read, and no change could
    /// ever be stored.
    #[inline]
    pub fn require_running(&self) -> Result {
        self.shutdown.require_running()
    }

    /// The same, before a change that stores `bytes`, by a caller with this limit on its memory.
    #[inline]
    pub(super) fn begin_change(&self, bytes: usize, memory_limit: Option<u64>) -> Result {
        if let Some(limit) = memory_limit {
            self.allowance.spend(self.volume(), bytes, limit);
        }
        self.require_running()
    }

    fn stop_daemons(&self) {
        let daemons = self.daemons.lock().take();
        drop(daemons);
    }

    /// Starts the threads that commit and work in the background, unless the volume is read-only.
    pub fn start_daemons(&self) -> Result {
        if !self.volume().options().read_only && self.daemons.lock().is_none() {
            let daemons = Daemons::start(self.volume(), self.monitor.clone())?;
            *self.daemons.lock() = Some(daemons);
        }
        Ok(())
    }

    /// The options in force.
    pub fn options(&self) -> ShownOptions {
        ShownOptions(self.volume().options())
    }

    /// Changes a mount whose dirty data has just been written back.
    pub fn remount(&self, request: &impl MountRequest, settings: &Settings) -> Result {
        let volume = self.volume();
        let options = settings.over(volume.options(), request.read_only());
        if options.read_only != volume.options().read_only {
            self.stop_daemons();
            let changed = volume.set_read_only(options);
            let started = self.start_daemons();
            changed.map_err(|refusal| refuse(request, refusal))?;
            // The front end keeps the mount read-only if this fails, and the volume must agree.
            started.inspect_err(|_| {
                _ = volume.set_read_only(Options { read_only: true, ..options })
            })?;
        }
        volume.set_tuning(options.balance, options.timeout_seconds);
        Ok(())
    }

    /// Makes everything durable that has been written back.
    pub fn sync(&self) -> Result {
        self.require_running()?;
        self.volume().sync_without_report()
    }

    /// Makes the changes to names and attributes durable.
    pub fn commit(&self) -> Result {
        self.require_running()?;
        self.volume().commit()
    }

    /// Makes all durable, and leaves the branches alone until [`Self::thaw`].
    pub fn freeze(&self) -> Result {
        self.stop_daemons();
        let frozen = self.require_running().and_then(|()| self.volume().freeze());
        frozen.inspect_err(|_| _ = self.start_daemons())
    }

    /// Ends a freeze.
    pub fn thaw(&self) -> Result {
        self.volume().thaw();
        self.start_daemons()
    }

    /// Stops at once, and writes nothing more.
    pub fn shut_down(&self) {
        if self.shutdown.trigger() {
            let notice = "a volume was shut down on request; unmount it and mount it again";
            sys::log(Severity::Error, format_args!("{notice}"));
        }
    }
}
