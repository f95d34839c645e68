// SPDX-License-Identifier: GPL-2.0

//! Gives directories the member table and the files of a new volume.

use super::name_branches::choose_name_branches;
use super::probe::{BranchScan, Probe};
use super::{attach_all, refuse, Config, Membership, Names, Purpose, Refusal};
use crate::branch::{Attachment, Branches, Fault, IoContext, Timeout};
use crate::error::{Error, Result};
use crate::format::label::{Features, MemberTable, Slot, VolumeId};
use crate::format::paths::{BranchFile, Half};
use crate::invariant::OrBug;
use crate::raiftab::{BranchEntry, Raiftab};
use crate::set::{BranchId, BranchSet};
use crate::sys::{random, Vec};
use crate::text::Escaped;

/// The member table of a new volume, if one may be made here.
pub(crate) fn first_table(
    raiftab: &Raiftab,
    scan: &BranchScan,
    may_create: bool,
    purpose: Purpose,
) -> Result<MemberTable, Refusal> {
    let mut table = MemberTable {
        volume: new_volume_id(),
        secret: [random(), random()],
        features: Features::NEWEST,
        ..MemberTable::default()
    };
    for ((entry, probe), number) in raiftab.branches.iter().zip(scan.0.iter()).zip(0..) {
        if matches!(probe.label, Err(Fault::Unreachable(Error::Denied))) {
            let (name, path) = (Escaped(&entry.label), Escaped(&entry.path));
            refuse!(Error::Denied, "branch '{name}' at {path}: permission denied; do this as root, or as the user who owns the branches");
        }
        if purpose == Purpose::Adopt {
            check_adoptable(entry, probe)?;
            table.unfinished = true;
        } else if may_create || matches!(probe.label, Err(Fault::Label(_))) {
            check_blank(entry, probe)?;
        }
        let id = BranchId::new(number)?;
        table.seats.push(Slot::new(id, random(), &entry.label)?)?;
        if entry.spare {
            table.spares.insert(id);
        }
    }
    if !may_create {
        refuse!(
            Error::NotFound,
            "no branch has a label; mount their disks first, or make a new volume with -o create"
        );
    }
    Ok(table)
}

/// Refuses to claim anything but an empty directory.
pub(super) fn check_blank(entry: &BranchEntry, probe: &Probe) -> Result<(), Refusal> {
    let (name, path) = (Escaped(&entry.label), Escaped(&entry.path));
    match probe.label {
        _ if probe.is_blank => Ok(()),
        Ok(_) => refuse!(Error::NotEmpty, "branch '{name}' at {path} is not empty: it has a volume's label; give it an empty directory"),
        Err(Fault::Bare) => refuse!(Error::NotEmpty, "branch '{name}' at {path} is not empty; give it an empty directory, such as a new one inside. To make a volume of disks that hold files, see 'raifctl adopt --help'"),
        Err(fault @ Fault::Label(_)) => refuse!(Error::Damaged, "branch '{name}' at {path} {fault}"),
        Err(fault) => refuse!(Error::NotFound, "branch '{name}' at {path} {fault}"),
    }
}

/// An adoption starts over where another was interrupted, but never where a volume has been.
fn check_adoptable(entry: &BranchEntry, probe: &Probe) -> Result<(), Refusal> {
    match &probe.label {
        Ok(found) if found.label.roster.unfinished => Ok(()),
        Err(Fault::Bare) if !entry.spare => Ok(()),
        _ => check_blank(entry, probe),
    }
}

/// A random UUID, version 4.
fn new_volume_id() -> VolumeId {
    let bits = (u128::from(random()) << 64) | u128::from(random());
    VolumeId(((bits & !(0xf << 76) & !(0x3 << 62)) | (0x4 << 76) | (0x2 << 62)).to_be_bytes())
}

/// Gives a directory the files that every branch has. Its label is still empty. One that
/// `has_users` stays open to them until its files have been taken in.
pub(super) fn format_branch(on: &Attachment, has_users: bool) -> Result {
    on.create_files(&[
        BranchFile::Stage(Half::Even),
        BranchFile::Stage(Half::Odd),
        BranchFile::Label,
    ])?;
    if !has_users {
        on.close_to_users();
    }
    on.note_view_is_marked();
    on.file(BranchFile::Label, crate::lower::Open::Existing)?.set_size(0)?;
    on.sync(BranchFile::Label)
}

/// Attaches the directories, and gives them everything but their labels and the catalog.
pub(crate) fn format_all(
    config: &Config,
    scan: &mut BranchScan,
    branches: &Branches,
    membership: &Membership,
) -> Result<(), Refusal> {
    let mut labels = membership.lock();
    for ((entry, probe), &id) in
        config.raiftab.branches.iter().zip(scan.0.iter_mut()).zip(config.ids.iter())
    {
        branches.get(id).link.lock().name = Vec::from_slice(&entry.label)?;
        probe.label = Err(Fault::Bare);
        probe.attach(id, &entry.path, branches, &mut labels)?;
    }
    let all: BranchSet = labels.roster.slot_ids();
    labels.roster.holders = choose_name_branches(config, branches, &labels.roster, 0)?;
    labels.roster.current = labels.roster.holders;
    let (current, has_users) = (labels.roster.current, labels.roster.unfinished);
    drop(labels);
    membership.believe(current);

    let format = move |_, on: &IoContext| format_branch(on, has_users);
    let unwritten = all - branches.sync_each(all, Timeout::Normal, format)?;
    if !unwritten.is_empty() {
        let (names, error) = (Names(branches, unwritten), branches.cause_of(Error::Io, unwritten));
        refuse!(error, "cannot write to {names} ({error}); the kernel's log says more");
    }
    Ok(())
}

/// Attaches the branches that are left, and has some of them take the names anew.
pub(crate) fn restart_names(
    config: &Config,
    scan: &mut BranchScan,
    branches: &Branches,
    membership: &Membership,
) -> Result<(), Refusal> {
    attach_all(config, scan, branches, membership)?;
    let (mut labels, online) = (membership.lock(), branches.online());
    let table = &mut labels.roster;
    // A name branch that turns up after all must keep its catalog, so its disk is retired.
    for id in (table.holders - online).iter() {
        let slot = table.slot_mut(id).or_bug()?;
        *slot = Slot::new(id, random(), &slot.name)?;
    }
    table.holders = table.holders & online;
    table.holders = choose_name_branches(config, branches, table, 0)?;
    let stand_ins = (online - table.spares).iter().take(table.holders.len()).collect();
    table.current =
        Some(table.holders & online).filter(|present| !present.is_empty()).unwrap_or(stand_ins);
    if table.current.is_empty() {
        refuse!(Error::Io, "no branch is left that could hold names");
    }
    // With another secret, what is left of the old catalog cannot pass for the new.
    (table.secret, table.unfinished) = ([random(), random()], true);
    Ok(membership.record(&mut labels)?)
}
