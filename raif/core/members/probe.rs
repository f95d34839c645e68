// SPDX-License-Identifier: GPL-2.0

//! Looks at what lies at the raiftab's paths, without writing there.

use super::membership::{read_label, vet, FoundLabel, Labels};
use super::witness::Witness;
use super::{refuse, Refusal};
use crate::branch::{self, Attachment, Branches, Fault};
use crate::error::{Error, Result};
use crate::format::chunk::MAX_STAGE_BLOCKS;
use crate::format::disks::{DiskList, DiskPath};
use crate::format::label::{Label, MemberTable};
use crate::format::paths::{self, BranchFile, Half};
use crate::level::MAX_BRANCHES;
use crate::lower::{Finder, Lower};
use crate::raiftab::Raiftab;
use crate::set::BranchId;
use crate::sys::{self, share, Arc, Task, Vec};
use crate::text::Escaped;

/// What lies at one path.
pub(crate) struct Probe {
    /// The directory, if there is one.
    pub(crate) attachment: Option<Arc<Attachment>>,
    pub(crate) label: Result<FoundLabel, Fault>,
    /// It holds nothing that anyone could miss.
    pub(crate) is_blank: bool,
    /// A user could have written its label.
    is_doubtful: bool,
    stage_blocks: [u64; 2],
}

impl Probe {
    fn of_nothing(fault: Fault) -> Self {
        Self {
            attachment: None,
            label: Err(fault),
            is_blank: false,
            is_doubtful: false,
            stage_blocks: [0; 2],
        }
    }

    /// Starts to probe `path`.
    pub(crate) fn start(
        finder: &Arc<dyn Finder>,
        path: &[u8],
        writable: bool,
    ) -> Result<Task<Self>> {
        let (finder, path) = (finder.clone(), Vec::from_slice(path)?);
        sys::spawn(move || {
            let probe = finder.find(&path, writable).and_then(Self::look);
            probe.unwrap_or_else(|error| Self::of_nothing(Fault::Unreachable(error)))
        })
    }

    /// Waits for a probe. Once one has hung, there is no `time_left` for the others.
    fn finish(mut task: Task<Self>, time_left: &mut u64) -> Result<Self> {
        let probe = branch::wait(&mut task, *time_left, || true).unwrap_or_else(|| {
            *time_left = 0;
            Self::of_nothing(Fault::Hung)
        });
        (!probe.lacked_memory()).then_some(probe).ok_or(Error::NoMemory)
    }

    fn look(lower: Arc<dyn Lower>) -> Result<Self> {
        // Whoever may write to the directory can put another `.raif` in the place of RAIF's.
        let is_exposed = lower.is_own(b"") == Ok(false);
        if is_exposed {
            lower.hold_private();
        }
        let attachment = share(Attachment::new(lower)?)?;
        let label = read_label(&attachment);
        let mut stage_blocks = [0; 2];
        for half in Half::BOTH.into_iter().filter(|_| label.is_ok()) {
            *half.pick(&mut stage_blocks) = match attachment.blocks_of(BranchFile::Stage(half)) {
                Err(Error::NotFound) => 0,
                blocks => attachment.forgive(blocks)?.unwrap_or_else(|| {
                    attachment.condemn(BranchFile::Stage(half));
                    MAX_STAGE_BLOCKS.into()
                }),
            };
        }
        let is_blank = !is_finished(&label) && is_blank(&*attachment.lower)?;
        let lower = &*attachment.lower;
        // The owner may yet let users write to a disk that is open to them.
        if !is_blank && lower.status(b"").is_ok_and(|top| top.mode & 0o077 != 0) {
            lower.hold_private();
        }
        let is_doubtful = is_exposed && label.is_ok() && has_only_own_files(lower) != Ok(true);
        Ok(Self { attachment: Some(attachment), label, is_blank, is_doubtful, stage_blocks })
    }

    /// Its label, if it has one that can be read.
    pub(crate) fn found(&self) -> Option<&Label> {
        self.label.as_ref().ok().map(|found| &found.label)
    }

    /// The branch that the directory is, or why it is none.
    pub(crate) fn identify(&self, table: &MemberTable) -> Result<BranchId, Fault> {
        let label = &self.label.as_ref().map_err(|fault| *fault)?.label;
        // Users can learn the id of a volume, but not its secret. Other labels may have an earlier
        // one, since a new catalog gets a new secret.
        if self.is_doubtful && label.roster.secret != table.secret {
            return Err(Fault::Foreign);
        }
        vet(table, label).map(|()| label.own)
    }

    /// Whether memory, not the directory, was at fault.
    pub(crate) fn lacked_memory(&self) -> bool {
        use crate::format::label::LabelError::Unreadable;
        matches!(
            self.label,
            Err(Fault::Unreachable(Error::NoMemory) | Fault::Label(Unreadable(Error::NoMemory)))
        )
    }

    /// Puts the directory, which lies at `path`, into service as the branch `id`.
    pub(crate) fn attach(
        &mut self,
        id: BranchId,
        path: &[u8],
        branches: &Branches,
        labels: &mut Labels,
    ) -> Result {
        let attachment = self.attachment.take().ok_or(Error::Invalid)?;
        labels.admit(id, self.label.as_ref().ok())?;
        let branch = branches.get(id);
        branch.link.lock().path = Vec::from_slice(path)?;
        branch.stage.lock().assume_used(self.stage_blocks);
        branches.attach(id, attachment, None);
        Ok(())
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        branch::discard(self.attachment.take());
    }
}

/// Whether there is a label, beyond the first that creation writes.
fn is_finished(label: &Result<FoundLabel, Fault>) -> bool {
    match label {
        Ok(found) => found.label.roster.epoch > 1,
        Err(fault) => *fault != Fault::Bare,
    }
}

/// Whether a directory holds neither a piece nor anything that is not RAIF's.
pub(crate) fn is_blank(lower: &dyn Lower) -> Result<bool> {
    Ok(has_only(lower, b"", &[b"lost+found", paths::PRIVATE])?
        && has_only(lower, paths::PIECES, &[])?)
}

/// Whether `.raif` is missing, or is the mounter's with all in it. Another owner could read and
/// change what is written there.
pub(crate) fn has_only_own_files(lower: &dyn Lower) -> Result<bool> {
    let mut names = Vec::new();
    match lower.status(paths::PRIVATE).and_then(|_| lower.is_own(paths::PRIVATE)) {
        Err(Error::NotFound) => return Ok(true),
        Ok(true) => lower.list(paths::PRIVATE, &mut |name| names.push(Vec::from_slice(name)?))?,
        outcome => return outcome,
    }
    for name in names.iter() {
        let mut path = Vec::from_slice(paths::PRIVATE)?;
        path.push(b'/').and_then(|()| path.extend_from_slice(name))?;
        if !lower.is_own(&path)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether RAIF may write to the `.raif` of a new branch. A user who can write to the branch's
/// directory can also give that name to some other directory of root's.
pub(super) fn may_take_private(lower: &dyn Lower) -> Result<bool> {
    if lower.is_own(b"")? {
        return Ok(true);
    }
    let check =
        &mut |name: &[u8]| paths::is_private_name(name).then_some(()).ok_or(Error::NotEmpty);
    match lower.list(paths::PRIVATE, check) {
        Ok(()) | Err(Error::NotFound) => has_only_own_files(lower),
        Err(Error::NotEmpty | Error::NotDirectory) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Whether the directory at `path` is missing, or has no names but those `allowed`.
pub(super) fn has_only(lower: &dyn Lower, path: &[u8], allowed: &[&[u8]]) -> Result<bool> {
    match lower.list(path, &mut |name| allowed.contains(&name).then_some(()).ok_or(Error::NotEmpty))
    {
        Ok(()) | Err(Error::NotFound) => Ok(true),
        Err(Error::NotEmpty | Error::NotDirectory) => Ok(false),
        Err(error) => Err(error),
    }
}

/// What lies at each of a raiftab's paths, in its order, and at each other that the labels know.
pub(crate) struct BranchScan(pub(crate) Vec<Probe>, pub(super) Vec<(Vec<u8>, Probe)>);

impl BranchScan {
    /// Probes all paths at once, for `timeout` nanoseconds.
    pub(crate) fn take(
        raiftab: &Raiftab,
        finder: &Arc<dyn Finder>,
        writable: bool,
        timeout: u64,
    ) -> Result<Self> {
        let mut tasks = Vec::with_capacity(raiftab.branches.len())?;
        for entry in raiftab.branches.iter() {
            tasks.push(Probe::start(finder, &entry.path, writable)?)?;
        }
        let (mut probes, mut time_left) = (Vec::with_capacity(tasks.len())?, timeout);
        for task in tasks {
            probes.push(Probe::finish(task, &mut time_left)?)?;
        }
        let (mut scan, mut time_left) = (Self(probes, Vec::new()), timeout);
        scan.drop_forged_labels();
        let recalled = scan.recall_disks(finder, timeout)?;
        // A label that is found this way may be newer, and know of yet another path.
        while let Some(DiskPath { disk, path }) = scan.next_path(raiftab, &recalled)? {
            let mut probe = Probe::finish(Probe::start(finder, &path, writable)?, &mut time_left)?;
            if probe.found().is_some_and(|label| label.disk() != disk) {
                probe = Probe::of_nothing(Fault::Displaced);
            }
            scan.1.push((path, probe))?;
            scan.drop_forged_labels();
        }
        Ok(scan)
    }

    /// While a disk may await its import, and so be open to users, a label that one of them could
    /// have written counts only if it has the secret of one that they could not.
    fn drop_forged_labels(&mut self) {
        let is_waiting = |table: &MemberTable| {
            table.features.has_guarded_branches() && !table.leaving.is_empty()
        };
        if !self.trusted_tables().any(is_waiting) {
            return;
        }
        for index in 0..self.0.len() + self.1.len() {
            let label = self.probe(index).filter(|it| it.is_doubtful).and_then(Probe::found);
            let is_known =
                |it: &Label| self.trusted_tables().any(|own| own.secret == it.roster.secret);
            if label.is_none_or(is_known) {
                continue;
            }
            let probe = match index.checked_sub(self.0.len()) {
                None => self.0.get_mut(index),
                Some(further) => self.1.get_mut(further).map(|(_, probe)| probe),
            };
            probe.into_iter().for_each(|probe| probe.label = Err(Fault::Foreign));
        }
    }

    fn probe(&self, index: usize) -> Option<&Probe> {
        self.0.get(index).or_else(|| Some(&self.1.get(index.checked_sub(self.0.len())?)?.1))
    }

    fn trusted_tables(&self) -> impl Iterator<Item = &MemberTable> {
        (0..self.0.len() + self.1.len()).filter_map(|index| {
            Some(&self.probe(index).filter(|probe| !probe.is_doubtful)?.found()?.roster)
        })
    }

    /// Each probe, with its path.
    pub(super) fn all<'a>(
        &'a self,
        raiftab: &'a Raiftab,
    ) -> impl Iterator<Item = (&'a [u8], &'a Probe)> + Clone {
        // Chained iterators would give the kernel symbols whose names are too long.
        (0..self.0.len() + self.1.len()).filter_map(|index| match index.checked_sub(self.0.len()) {
            None => Some((&*raiftab.branches.get(index)?.path, self.0.get(index)?)),
            Some(further) => self.1.get(further).map(|(path, probe)| (&**path, probe)),
        })
    }

    fn labels(&self) -> impl Iterator<Item = &FoundLabel> {
        let probes = self.0.iter().chain(self.1.iter().map(|(_, probe)| probe));
        probes.filter_map(|probe| probe.label.as_ref().ok())
    }

    /// The list of disks that goes with `table`, which is the newest.
    pub(crate) fn disks_of(&self, table: &MemberTable) -> Result<DiskList> {
        let key = |table: &MemberTable| (table.volume, table.epoch, table.token());
        let newest = self.labels().find(|found| key(&found.label.roster) == key(table));
        newest.map_or(Ok(DiskList::default()), |found| found.disks.duplicate())
    }

    /// The newest label of the volume that most of them belong to.
    fn newest(&self) -> Option<&FoundLabel> {
        let rank = |found: &&FoundLabel| {
            let table = &found.label.roster;
            (self.labels().filter(|it| it.label.roster.volume == table.volume).count(), table.epoch)
        };
        self.labels().max_by_key(rank)
    }

    fn has_found(&self, disk: u64) -> bool {
        self.labels().any(|found| found.label.disk() == disk)
    }

    /// Asks the machine where disks lie, if one is missing whose label might have told.
    fn recall_disks(&self, finder: &Arc<dyn Finder>, timeout: u64) -> Result<DiskList> {
        let table = self.newest().map(|found| &found.label.roster);
        let table = table.filter(|table| !table.seats.iter().all(|slot| self.has_found(slot.disk)));
        let witness = table.map(|table| Witness::find(finder, table.volume, timeout, false));
        witness.transpose()?.flatten().map_or(Ok(DiskList::default()), |mut it| it.recall())
    }

    /// A path that has not been probed, at which the newest label or the machine has a disk that
    /// was not found.
    fn next_path(&self, raiftab: &Raiftab, recalled: &DiskList) -> Result<Option<DiskPath>> {
        let newest = self.newest().filter(|_| self.1.len() < MAX_BRANCHES);
        let is_due = |known: &&DiskPath| {
            !self.has_found(known.disk) && self.all(raiftab).all(|(path, _)| *path != *known.path)
        };
        let due = newest.and_then(|found| {
            found.disks.paths.iter().find(is_due).or_else(|| recalled.paths.iter().find(is_due))
        });
        due.map(|it| Ok(DiskPath { disk: it.disk, path: Vec::from_slice(&it.path)? })).transpose()
    }

    /// Refuses directories that overlap, or that someone else has locked.
    pub(crate) fn check_sites(&self, raiftab: &Raiftab, source: &[u8]) -> Result<(), Refusal> {
        let mut sites = Vec::with_capacity(self.0.len())?;
        for (entry, probe) in raiftab.branches.iter().zip(self.0.iter()) {
            if matches!(probe.label, Err(Fault::Unreachable(Error::Busy))) {
                let path = Escaped(&entry.path);
                refuse!(
                    Error::Busy,
                    "{path} is locked; wait until raifctl's fsck, extract or adopt has ended, or unmount the volume that has it through FUSE or the module"
                );
            }
            sites.push(probe.attachment.as_ref().map(|attachment| attachment.lower.site()))?;
        }
        raiftab.check_sites(&sites).map_err(|problem| Refusal::of_raiftab(&problem, source))
    }

    /// Whether there is no label. A creation that was cut short may be started `again`.
    pub(crate) fn finds_no_volume(&self, again: bool) -> bool {
        let mut labelled = self.0.iter().filter(|probe| probe.label.is_ok());
        labelled.all(|probe| again && probe.is_blank)
    }
}
