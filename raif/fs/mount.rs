// SPDX-License-Identifier: GPL-2.0

//! A volume's life from mount to unmount.

use super::agent::Agent;
use super::allowance::Allowance;
use super::branch::Mounter;
use super::monitor::Monitor;
use super::options::{self, Settings};
use super::registry::{Answer, Claim, Registry};
use super::Raif;
use crate::error::Error;
use crate::level::BLOCK_SIZE;
use crate::mount::{Purpose, Refusal};
use crate::raiftab::{self, Raiftab};
use crate::sys::{self, mutex, share, Arc, Buffer, Mutex, Severity};
use crate::text::Escaped;
use crate::upkeep::Daemons;
use crate::vfs::errno::EINVAL;
use crate::vfs::inode::Kind;
use crate::vfs::lower::{Path, Transfer};
use crate::vfs::memory::Array;
use crate::vfs::mount::{Operations, Outcome, Properties, Request, Usage};
use crate::vfs::work::Lane;
use crate::volume::{self, NodeId, Options, Volume};
use core::ffi::CStr;
use kernel::error::Result;
use kernel::seq_file::SeqFile;

/// A volume that is closed when this is dropped.
struct OpenVolume(Arc<Volume>);

impl Drop for OpenVolume {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// A mounted volume. The order of the fields is the order of unmounting.
pub(crate) struct Mount {
    /// `None` while the volume is read-only or frozen.
    daemons: Mutex<Option<Daemons>>,
    monitor: Arc<Monitor>,
    volume: OpenVolume,
    _claim: Option<Claim>,
    agent: Arc<Agent>,
    stack_depth: u32,
    allowance: Allowance,
    /// For reading into the page cache, and for background writeback.
    pub(super) workers: Arc<Lane>,
}

impl Mount {
    pub(super) fn volume(&self) -> &Arc<Volume> {
        &self.volume.0
    }

    /// Refuses a change once the volume is shut down, since it could never be stored.
    #[inline]
    pub(super) fn require_running(&self) -> Result {
        Ok(self.agent.require_on_duty()?)
    }

    /// The same, before a change to the catalog that stores `bytes` besides the usual records.
    #[inline]
    pub(super) fn begin_change(&self, bytes: usize) -> Result {
        self.allowance.spend(self.volume(), bytes);
        self.require_running()
    }

    fn stop_daemons(&self) {
        let daemons = self.daemons.lock().take();
        drop(daemons);
    }

    /// The super block's lock keeps this from racing with itself.
    fn start_daemons(&self) -> Result {
        if !self.volume().options().read_only && self.daemons.lock().is_none() {
            let daemons = Daemons::start(self.volume(), self.monitor.clone())?;
            *self.daemons.lock() = Some(daemons);
        }
        Ok(())
    }
}

fn refuse(request: &Request, refusal: Refusal) -> kernel::error::Error {
    request.explain(format_args!("{}", refusal.message));
    refusal.error.into()
}

/// Reads one byte more than a raiftab may have, so that the parser can tell when it is too long.
fn read_text(file: Path) -> Result<(Buffer, usize)> {
    let (file, limit) = (file.open(false)?, raiftab::MAX_SIZE + 1);
    let (mut text, mut length) = (Buffer::new(limit.div_ceil(BLOCK_SIZE))?, 0);
    while length < limit {
        match file.read(length as u64, &mut text.0, length..limit, Transfer::Buffered)? {
            0 => break,
            count => length += count,
        }
    }
    Ok((text, length))
}

fn read_raiftab(request: &Request, path: &CStr) -> Result<Raiftab> {
    const CURE: &str =
        "give the raiftab as the source, as in: mount -t raif /etc/raiftab /mnt/raif";
    let name = Escaped(path.to_bytes());
    let unreadable = |error: &kernel::error::Error| match Error::from(*error) {
        Error::NoMemory => {}
        cause => request.explain(format_args!("{name}: cannot be read ({cause}); {CURE}")),
    };
    let file = Path::find(path).inspect_err(unreadable)?;
    if file.kind() != Kind::File {
        request.explain(format_args!("{name}: not a regular file; {CURE}"));
        return Err(EINVAL);
    }
    let (text, length) = read_text(file).inspect_err(unreadable)?;
    Raiftab::parse(text.get(..length).unwrap_or_default()).map_err(|problem| {
        request.explain(format_args!("{}", problem.in_file(path.to_bytes())));
        problem.error().into()
    })
}

impl Operations for Raif {
    type Settings = Settings;

    const NAME: &'static CStr = c"raif";
    const MAGIC: u32 = crate::control::MAGIC;
    const BLOCK_SIZE: usize = BLOCK_SIZE;
    const MAX_FILE_SIZE: u64 = volume::MAX_FILE_SIZE;
    /// Enough for several stripes, so that one reader keeps every member busy.
    const READAHEAD: usize = 4 << 20;
    const ROOT: u64 = NodeId::ROOT.0;

    fn load() -> Result<Self> {
        Ok(Self { registry: Registry::new()?, sysfs: crate::vfs::sysfs::Root::new(Self::NAME)? })
    }

    fn parse_option(
        request: &Request,
        settings: &mut Settings,
        name: &[u8],
        value: Option<&[u8]>,
    ) -> Result {
        settings.parse(request, name, value)
    }

    fn mount(&self, request: &Request, settings: &Settings) -> Result<Outcome<Mount>> {
        let source = request.source().unwrap_or_default();
        let raiftab = read_raiftab(request, source)?;
        let options = settings.over(Options::default(), request.read_only());
        let (mounter, daemons) = (share(Mounter::current()?)?, mutex!(Threads, None)?);
        let workers = share(Lane::new(usize::MAX)?)?;

        let (epoch, mut answer) = (self.registry.epoch(), Ok(Answer::Copy));
        let opened = Volume::open(
            Purpose::Use,
            source.to_bytes(),
            raiftab,
            options,
            mounter.clone(),
            &mut |id| {
                answer = self.registry.claim(id.0, mounter.take_found(), epoch);
                matches!(answer, Ok(Answer::Granted(_)))
            },
        );
        let claim = match answer? {
            Answer::Granted(claim) => Some(claim),
            Answer::Open(id) => return Ok(Outcome::Existing(id)),
            Answer::Outdated => return Ok(Outcome::TryAgain),
            Answer::Copy => None,
        };
        let volume = OpenVolume(opened.map_err(|refusal| refuse(request, refusal))?);

        let (agent, stack_depth) = (mounter.agent.clone(), mounter.settle_depth());
        let monitor = share(Monitor::new(&self.sysfs, &volume.0)?)?;
        let mount = Mount {
            daemons,
            monitor,
            volume,
            _claim: claim,
            agent,
            stack_depth,
            allowance: Allowance::default(),
            workers,
        };
        mount.start_daemons()?;
        Ok(Outcome::New(mount))
    }

    fn properties(mount: &Mount) -> Properties {
        Properties { uuid: mount.volume().id().0, stack_depth: mount.stack_depth }
    }

    fn remount(mount: &Mount, request: &Request, settings: &Settings) -> Result {
        let volume = mount.volume();
        let options = settings.over(volume.options(), request.read_only());
        if options.read_only != volume.options().read_only {
            mount.stop_daemons();
            let changed = volume.set_read_only(options);
            let started = mount.start_daemons();
            changed.map_err(|refusal| refuse(request, refusal))?;
            // The VFS keeps the mount read-only if this fails, and the volume must agree.
            started.inspect_err(|_| {
                _ = volume.set_read_only(Options { read_only: true, ..options })
            })?;
        }
        volume.set_tuning(options.balance, options.timeout_seconds);
        Ok(())
    }

    fn show_options(mount: &Mount, out: &SeqFile) {
        options::show(&mount.volume().options(), out);
    }

    fn usage(mount: &Mount) -> Usage {
        let volume::Capacity { total, available } = mount.volume().capacity();
        // Without a limit both counts are 0, as on btrfs.
        let files = mount.volume().file_capacity().unwrap_or_default();
        Usage { total, free: available, available, files: files.total, free_files: files.available }
    }

    fn sync_mount(mount: &Mount) -> Result {
        mount.require_running()?;
        Ok(mount.volume().sync_without_report()?)
    }

    fn take_lost_writes(mount: &Mount) -> bool {
        mount.volume().take_lost_writes()
    }

    fn commit_metadata(mount: &Mount) -> Result {
        mount.require_running()?;
        Ok(mount.volume().commit()?)
    }

    fn lower_roots(mount: &Mount) -> Result<Array<Path>> {
        Ok(mount.agent.roots()?.into_array())
    }

    fn freeze(mount: &Mount) -> Result {
        mount.stop_daemons();
        let frozen = mount.require_running().and_then(|()| Ok(mount.volume().freeze()?));
        frozen.inspect_err(|_| _ = mount.start_daemons())
    }

    fn thaw(mount: &Mount) -> Result {
        mount.volume().thaw();
        mount.start_daemons()
    }

    fn shut_down(mount: &Mount) {
        if mount.agent.dismiss() {
            let notice = "a volume was shut down on request; unmount it and mount it again";
            sys::log(Severity::Error, format_args!("{notice}"));
        }
    }

    fn cached_objects(mount: &Mount) -> usize {
        mount.volume().cached_objects()
    }

    fn shrink(mount: &Mount, count: usize) -> usize {
        mount.volume().shrink(count)
    }
}
