// SPDX-License-Identifier: GPL-2.0

//! Makes a new volume of empty directories.

use super::holders::choose_holders;
use super::survey::{Sighting, Survey};
use super::{refuse, Names, Purpose, Refusal};
use crate::branch::{Attachment, Branches, Fault, Timeout};
use crate::error::{Error, Result};
use crate::format::label::{Features, MemberTable, Slot, VolumeId};
use crate::format::paths::{BranchFile, Half};
use crate::lower::Appearance;
use crate::membership::Membership;
use crate::raiftab::{BranchEntry, Raiftab};
use crate::set::{BranchId, BranchSet};
use crate::store::Store;
use crate::sys::{random, Arc, Vec};
use crate::text::Escaped;
use crate::volume::{Options, Policy};

/// The roster of a new volume, if one may be made here.
pub(super) fn first_roster(
    raiftab: &Raiftab,
    survey: &Survey,
    options: Options,
    purpose: Purpose,
) -> Result<MemberTable, Refusal> {
    let mut roster = MemberTable {
        volume: new_volume_id(),
        secret: [random(), random()],
        features: Features::NEWEST,
        ..MemberTable::default()
    };
    for ((entry, sighting), number) in raiftab.branches.iter().zip(survey.0.iter()).zip(0..) {
        if purpose == Purpose::Adopt {
            check_adoptable(entry, sighting)?;
            roster.unfinished = true;
        } else if options.create || matches!(sighting.label, Err(Fault::Label(_))) {
            check_blank(entry, sighting)?;
        }
        let id = BranchId::new(number)?;
        roster.seats.push(Slot::new(id, random(), &entry.label)?)?;
        if entry.spare {
            roster.spares.insert(id);
        }
    }
    if !options.create {
        refuse!(
            Error::NotFound,
            "no branch has a label; mount their disks first, or make a new volume with -o create"
        );
    }
    if options.read_only {
        refuse!(Error::ReadOnly, "a new volume has to be written; leave out -o ro");
    }
    Ok(roster)
}

/// Refuses to claim anything but an empty directory.
pub(super) fn check_blank(entry: &BranchEntry, sighting: &Sighting) -> Result<(), Refusal> {
    let (name, path) = (Escaped(&entry.label), Escaped(&entry.path));
    match sighting.label {
        _ if sighting.is_blank => Ok(()),
        Ok(_) => refuse!(Error::NotEmpty, "branch '{name}' at {path} is not empty: it has a volume's label; give it an empty directory"),
        Err(Fault::Bare) => refuse!(Error::NotEmpty, "branch '{name}' at {path} is not empty; give it an empty directory, such as a new one inside"),
        Err(trouble @ Fault::Label(_)) => refuse!(Error::Damaged, "branch '{name}' at {path} {trouble}"),
        Err(trouble) => refuse!(Error::NotFound, "branch '{name}' at {path} {trouble}"),
    }
}

/// An adoption starts over where another was interrupted, but never where a volume has been.
fn check_adoptable(entry: &BranchEntry, sighting: &Sighting) -> Result<(), Refusal> {
    match &sighting.label {
        Ok(found) if found.label.roster.unfinished => Ok(()),
        Err(Fault::Bare) if !entry.spare => Ok(()),
        _ => check_blank(entry, sighting),
    }
}

/// A random UUID, version 4.
fn new_volume_id() -> VolumeId {
    let bits = (u128::from(random()) << 64) | u128::from(random());
    VolumeId(((bits & !(0xf << 76) & !(0x3 << 62)) | (0x4 << 76) | (0x2 << 62)).to_be_bytes())
}

/// Gives a directory the files that every branch has. Its label is still empty.
pub(crate) fn furnish(on: &Attachment) -> Result {
    on.create_files(&[
        BranchFile::Stage(Half::Even),
        BranchFile::Stage(Half::Odd),
        BranchFile::Label,
    ])?;
    // Not every file system has modes.
    let _ = on.lower.set_appearance(b"", &Appearance { mode: 0o700, owner: None, modified: None });
    on.file(BranchFile::Label, crate::lower::Open::Existing)?.set_size(0)?;
    on.sync(BranchFile::Label)
}

/// Attaches the directories, and gives them everything but their labels.
pub(super) fn create_store(
    policy: &Policy,
    survey: &mut Survey,
    branches: &Arc<Branches>,
    membership: &Arc<Membership>,
) -> Result<Store, Refusal> {
    let mut labels = membership.lock();
    for ((entry, sighting), &id) in
        policy.raiftab.branches.iter().zip(survey.0.iter_mut()).zip(policy.ids.iter())
    {
        branches.get(id).link.lock().name = Vec::from_slice(&entry.label)?;
        sighting.label = Err(Fault::Bare);
        sighting.attach(id, &entry.path, branches, &mut labels)?;
    }
    let all: BranchSet = labels.roster.slot_ids();
    labels.roster.holders = choose_holders(policy, branches, &labels.roster, 0)?;
    labels.roster.current = labels.roster.holders;
    let current = labels.roster.current;
    drop(labels);
    membership.believe(current);

    let unwritten = all - branches.sync_each(all, Timeout::Normal, |_, on| furnish(on))?;
    if !unwritten.is_empty() {
        let (names, error) = (Names(branches, unwritten), branches.cause_of(Error::Io, unwritten));
        refuse!(error, "cannot write to {names} ({error}); the kernel's log says more");
    }
    Store::create(branches.clone(), membership.clone()).or_else(|error| {
        let (names, error) = (Names(branches, current), branches.cause_of(error, current));
        refuse!(error, "cannot write the catalog on {names} ({error}); the kernel's log says more")
    })
}
