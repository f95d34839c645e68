// SPDX-License-Identifier: GPL-2.0

//! Modes, owners, sizes and times.

use crate::acl::{self, Acl};
use crate::caller::Caller;
use crate::clock;
use crate::errno::{require, Result, EFBIG, EPERM};
use crate::inode::Inode;
use crate::options::AccessTimes;
use fuser::{SetAttr, TimeOrNow};
use raif_core::error::Error;
use raif_core::format::record::mode;
use raif_core::frontend::{self, flags, Inode as _};
use raif_core::volume::{Attributes, XattrMode, MAX_FILE_SIZE};
use std::sync::atomic::Ordering::Relaxed;

pub(crate) const SET_UID: u16 = libc::S_ISUID as u16;
pub(crate) const SET_GID: u16 = libc::S_ISGID as u16;
const GROUP_EXECUTE: u16 = libc::S_IXGRP as u16;
const DAY: i64 = 86400;

/// The set-id bits that a file loses when `caller` changes its data or its owner.
fn privileges_lost(stored: &Attributes, caller: Caller) -> u16 {
    let keeps_set_gid = || stored.mode & GROUP_EXECUTE == 0 && caller.may_keep_set_gid(stored.gid);
    match stored.mode & (SET_UID | SET_GID) {
        _ if stored.is_directory() => 0,
        bits if bits & SET_GID != 0 && keeps_set_gid() => bits & SET_UID,
        bits => bits,
    }
}

/// Comes before a file's data changes. An `unprivileged` caller takes its set-id bits away.
pub(crate) fn note_modified(inode: &Inode, unprivileged: Option<Caller>) -> Result {
    let (now, stored) = (inode.stamp(), inode.node().attributes());
    let lost = unprivileged.map_or(0, |caller| privileges_lost(&stored, caller));
    if lost != 0 || (stored.modified, stored.changed) != (now, now) {
        frontend::change_attributes(inode, |stored| {
            (stored.mode, stored.modified, stored.changed) = (stored.mode & !lost, now, now);
        })?;
    }
    if lost != 0 {
        inode.server.invalidate_attributes(inode);
    }
    Ok(())
}

/// Comes with each read that reaches the server. The kernel keeps no access times for FUSE.
pub(crate) fn note_accessed(inode: &Inode) {
    let (habits, now) = (inode.server.habits(), clock::now());
    let Attributes { accessed, modified, changed, .. } = inode.node().attributes();
    let is_due = match habits.access_times {
        _ if inode.kind == mode::DIRECTORY && !habits.times_directories => false,
        AccessTimes::Never => false,
        AccessTimes::Relative => {
            accessed <= modified.max(changed) || now.seconds.saturating_sub(accessed.seconds) >= DAY
        }
        AccessTimes::Strict => true,
    };
    if is_due && accessed != now && !inode.has_flag(flags::NOATIME) {
        // A file whose time cannot be stored can still be read.
        let _ = frontend::change_attributes(inode, |stored| stored.accessed = now);
    }
}

fn require_allowed(inode: &Inode, changes: &SetAttr) -> Result {
    let is_touch = matches!(changes, SetAttr { mode: None, uid: None, gid: None, size: None, .. })
        && [changes.atime, changes.mtime].iter().flatten().all(|&time| time == TimeOrNow::Now);
    inode.require_mutable()?;
    require(is_touch || !inode.has_flag(flags::APPEND), EPERM)
}

/// `drops_privileges` is the kernel's word that the set-id bits must go.
pub(crate) fn set(
    inode: &Inode,
    changes: SetAttr,
    caller: Caller,
    drops_privileges: bool,
) -> Result {
    require_allowed(inode, &changes)?;
    let (file, before) = (inode.lock(), inode.node().attributes());
    // So come chown(-1, -1), and a write or an fallocate(2) that has to clear those bits.
    let is_bare = changes == SetAttr::default()
        && (inode.writers.load(Relaxed) > 0 || caller.owns(before.uid));
    let lost = if drops_privileges || is_bare { privileges_lost(&before, caller) } else { 0 };

    // The kernel leaves the time of a truncation to the server, even with O_TRUNC on an empty file.
    let is_resized = changes.size.is_some();
    if let Some(size) = changes.size {
        require(size <= MAX_FILE_SIZE, EFBIG)?;
        frontend::truncate(&file, size)?;
    }

    let now = inode.stamp();
    let time = |time| match time {
        TimeOrNow::Now => now,
        TimeOrNow::SpecificTime(time) => clock::from_system(time),
    };
    let edit = |stored: &mut Attributes| {
        stored.mode = changes.mode.map_or(stored.mode & !lost, |it| inode.kind | it.bits());
        stored.uid = changes.uid.unwrap_or(stored.uid);
        stored.gid = changes.gid.unwrap_or(stored.gid);
        stored.accessed = changes.atime.map_or(stored.accessed, time);
        stored.modified =
            changes.mtime.map_or(if is_resized { now } else { stored.modified }, time);
        stored.changed = now;
    };
    match changes.mode.map(|mode| (mode, inode.state().xattr(acl::ACCESS))) {
        None | Some((_, Err(Error::NoAttribute))) => frontend::change_attributes(inode, edit)?,
        Some((mode, stored)) => {
            let mut acl = Acl::parse(&stored?)?;
            acl.set_mode(mode.bits());
            frontend::set_xattr(inode, acl::ACCESS, Some(acl.bytes()), XattrMode::Any, edit)?;
        }
    }
    inode.end_change(flags::SYNC)
}
