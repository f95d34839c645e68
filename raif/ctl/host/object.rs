// SPDX-License-Identifier: GPL-2.0

//! Calls on one name in a directory that is open.

use super::rights::IS_TRUSTED;
use crate::offline::{NOTE, TRUSTED_NOTE};
use rustix::fs::{self, AtFlags, Mode, OFlags, Stat, StatxFlags};
use rustix::io::{retry_on_intr, Errno};
use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

/// Linux has no longer value of an extended attribute, and no longer list of their names.
const XATTR_LIMIT: usize = 64 << 10;

/// Follows no symlink. SMB's client gives a file one link for as long as it has only listed it.
pub fn stat_at(directory: impl AsFd, name: &[u8]) -> rustix::io::Result<Stat> {
    let plainly = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
    let mut stat = fs::statat(&directory, name, plainly)?;
    if stat.st_nlink == 1 {
        let flags = plainly | AtFlags::STATX_FORCE_SYNC;
        let fresh = fs::statx(&directory, name, flags, fs::StatxFlags::NLINK);
        stat.st_nlink = fresh.map_or(1, |fresh| fresh.stx_nlink.into());
    }
    Ok(stat)
}

/// Opens a name without following it, and without touching its access time if that is allowed.
pub fn open_at(directory: impl AsFd, name: &[u8], flags: OFlags) -> rustix::io::Result<OwnedFd> {
    open_quietly(directory, name, flags | OFlags::NOFOLLOW | OFlags::NONBLOCK)
}

/// Opens what `file` has open once more, with an offset, flags and a record of errors of its own.
pub(super) fn reopen(file: impl AsFd, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let path = format!("/proc/self/fd/{}", file.as_fd().as_raw_fd());
    open_quietly(fs::CWD, path.as_bytes(), flags | OFlags::NONBLOCK)
}

pub(super) fn open_quietly(
    directory: impl AsFd,
    name: &[u8],
    flags: OFlags,
) -> rustix::io::Result<OwnedFd> {
    let open = |flags| {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY;
        retry_on_intr(|| fs::openat(&directory, name, flags, Mode::RUSR | Mode::WUSR))
    };
    open(flags | OFlags::NOATIME).or_else(|errno| {
        if errno == Errno::PERM {
            open(flags)
        } else {
            Err(errno)
        }
    })
}

/// A path for the calls that take no directory.
pub fn path_through(directory: impl AsFd, name: &[u8]) -> Vec<u8> {
    [format!("/proc/self/fd/{}/", directory.as_fd().as_raw_fd()).as_bytes(), name].concat()
}

pub(super) fn note_name(directory: impl AsFd, name: &[u8]) -> rustix::io::Result<&'static [u8]> {
    let mode = fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode;
    match fs::FileType::from_raw_mode(mode) {
        fs::FileType::RegularFile | fs::FileType::Directory => Ok(NOTE),
        _ if *IS_TRUSTED => Ok(TRUSTED_NOTE),
        _ => Err(Errno::OPNOTSUPP),
    }
}

/// An object's extended attributes, by name.
pub fn xattrs_at(
    directory: impl AsFd,
    name: &[u8],
) -> rustix::io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
    let (path, mut buffer) = (path_through(&directory, name), vec![0; XATTR_LIMIT]);
    let names = match fs::llistxattr(&*path, &mut buffer[..]) {
        Err(Errno::OPNOTSUPP) => Vec::new(),
        length => buffer[..length?].to_vec(),
    };
    let read = |name: &[u8]| {
        let length = fs::lgetxattr(&*path, name, &mut buffer[..])?;
        Ok((name.to_vec(), buffer[..length].to_vec()))
    };
    names.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(read).collect()
}

/// An object's note, if it has one that can be read.
pub fn note_at(directory: impl AsFd, name: &[u8]) -> Option<Vec<u8>> {
    let (attribute, mut note) = (note_name(&directory, name).ok()?, [0; 256]);
    let length = fs::lgetxattr(path_through(&directory, name), attribute, &mut note[..]).ok()?;
    Some(note[..length].to_vec())
}

/// See [`raif_core::lower::Lower::birth`].
pub fn birth_at(directory: impl AsFd, name: &[u8]) -> rustix::io::Result<u64> {
    let plainly = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
    let found = fs::statx(directory, name, plainly, StatxFlags::BTIME)?;
    let seconds = (found.stx_btime.tv_sec as u64).wrapping_mul(1_000_000_000);
    let is_known = found.stx_mask & StatxFlags::BTIME.bits() != 0;
    Ok(if is_known { seconds.wrapping_add(found.stx_btime.tv_nsec.into()) } else { 0 })
}

/// See [`raif_core::lower::Lower::set_note`].
pub fn set_note(directory: impl AsFd, name: &[u8], note: &[u8]) -> rustix::io::Result<()> {
    let attribute = note_name(&directory, name)?;
    fs::lsetxattr(path_through(&directory, name), attribute, note, fs::XattrFlags::empty())
}
