// SPDX-License-Identifier: GPL-2.0

//! The directory tree. The kernel has locked the directories, and refuses loops.

use super::attributes::SET_GID;
use crate::acl::{self, Acl};
use crate::errno::{require, Result, EEXIST, ENAMETOOLONG, ENOENT};
use crate::inode::Inode;
use fuser::{Owner, RenameFlags};
use raif_core::error::Error;
use raif_core::format::items::MAX_TARGET;
use raif_core::format::record::mode;
use raif_core::format::MAX_NAME;
use raif_core::frontend::{self, flags, Inode as _, Target};
use raif_core::lower::Time;
use raif_core::volume::NewNode;
use std::sync::Arc;

/// A node that a program has asked for.
pub(crate) struct Draft {
    /// Its type and permissions.
    pub(crate) mode: u16,
    pub(crate) umask: u16,
    pub(crate) owner: Owner,
    pub(crate) device: u32,
    pub(crate) target: Vec<u8>,
    /// The names and values of its security labels.
    pub(crate) xattrs: Vec<(Vec<u8>, Vec<u8>)>,
}

impl Draft {
    pub(crate) fn new(mode: u16, umask: u16, owner: Owner) -> Self {
        Self { mode, umask, owner, device: 0, target: Vec::new(), xattrs: Vec::new() }
    }

    /// Takes the group and the default ACL of its directory, or else obeys the umask.
    fn inherit(&mut self, directory: &Inode) -> Result {
        let (above, kind) = (directory.node().attributes(), self.mode & mode::TYPE);
        if above.mode & SET_GID != 0 {
            self.owner.gid = above.gid;
            self.mode |= if kind == mode::DIRECTORY { SET_GID } else { 0 };
        }
        match directory.state().xattr(acl::DEFAULT) {
            _ if kind == mode::SYMLINK => {}
            Err(Error::NoAttribute) => self.mode &= !self.umask,
            default => {
                let mut acl = Acl::parse(&default?)?;
                if kind == mode::DIRECTORY {
                    self.xattrs.push((acl::DEFAULT.into(), acl.bytes().into()));
                }
                self.mode = acl.inherit(self.mode);
                if acl.is_extended() {
                    self.xattrs.push((acl::ACCESS.into(), acl.bytes().into()));
                }
            }
        }
        Ok(())
    }

    fn with_new_node<T>(
        mut self,
        directory: &Inode,
        make: impl FnOnce(&NewNode<'_>) -> raif_core::error::Result<T>,
    ) -> Result<T> {
        self.inherit(directory)?;
        let Self { mode, owner: Owner { uid, gid, .. }, device, ref target, .. } = self;
        let xattrs = &Vec::from_iter(self.xattrs.iter().map(|(name, value)| (&**name, &**value)));
        Ok(make(&NewNode { mode, uid, gid, device, flags: 0, target, xattrs })?)
    }
}

/// One of the references that keep an inode in the table, for as long as a call needs it.
struct Borrowed(Arc<Inode>);

impl Drop for Borrowed {
    fn drop(&mut self) {
        self.0.server.inodes.forget(self.0.number(), 1);
    }
}

fn borrow(directory: &Inode, name: &[u8]) -> Result<Option<Borrowed>> {
    Ok(look_up(directory, name)?.map(Borrowed))
}

/// Gives the kernel one more reference to what it finds. An NFS server asks for `.` and `..`.
pub(crate) fn look_up(directory: &Inode, name: &[u8]) -> Result<Option<Arc<Inode>>> {
    require(name.len() <= MAX_NAME, ENAMETOOLONG)?;
    let id = match name {
        b".." => Some(directory.node().parent()?),
        _ => directory.node().lookup(name)?,
    };
    id.map(|id| directory.server.inodes.look_up(&directory.server, id.0)).transpose()
}

fn latest_stamp(inodes: &[&Inode]) -> Time {
    inodes.iter().map(|inode| inode.stamp()).max().unwrap_or_default()
}

fn commit_names(directory: &Inode) -> Result {
    directory.end_change(flags::SYNC | flags::DIRSYNC)
}

/// Makes a node, with a name or without, and gives the kernel a reference to it.
pub(crate) fn create(directory: &Inode, name: Option<&[u8]>, draft: Draft) -> Result<Arc<Inode>> {
    directory.require_mutable()?;
    require(draft.target.len() <= MAX_TARGET, ENAMETOOLONG)?;
    let size = draft.target.len() as u64;
    let mut description = draft.with_new_node(directory, |new| match name {
        Some(name) => frontend::create(directory, name, new, || directory.stamp()),
        None => frontend::create_unnamed(directory, new, crate::clock::now),
    })?;
    description.size = description.size.max(size);
    commit_names(directory)?;
    Ok(directory.server.inodes.add(&directory.server, description))
}

/// Gives the kernel one more reference to `inode`.
pub(crate) fn link(directory: &Inode, name: &[u8], inode: &Inode) -> Result<Arc<Inode>> {
    directory.require_mutable()?;
    inode.require_unprotected()?;
    frontend::link(directory, name, inode, || latest_stamp(&[directory, inode]))?;
    commit_names(directory)?;
    directory.server.inodes.look_up(&directory.server, inode.number())
}

pub(crate) fn remove(directory: &Inode, name: &[u8]) -> Result {
    let Borrowed(inode) = &borrow(directory, name)?.ok_or(ENOENT)?;
    directory.require_unprotected()?;
    inode.require_unprotected()?;
    frontend::remove(directory, name, inode, || latest_stamp(&[directory, inode]))?;
    directory.server.inodes.note_unlinked(inode);
    commit_names(directory)
}

/// The owner of a `whiteout` is given if the old name is to get one.
pub(crate) fn rename(
    from: (&Inode, &[u8]),
    to: (&Inode, &[u8]),
    how: RenameFlags,
    whiteout: Option<Owner>,
) -> Result {
    let (moved, target) = (borrow(from.0, from.1)?.ok_or(ENOENT)?, borrow(to.0, to.1)?);
    let (moved, target) = (&*moved.0, target.as_ref().map(|target| &*target.0));
    let mut touched = vec![from.0, moved];
    touched.extend(target.into_iter().flat_map(|target| [to.0, target]));
    touched.iter().try_for_each(|inode| inode.require_unprotected())?;
    to.0.require_mutable()?;
    touched.push(to.0);

    let perform = |whiteout: Option<&NewNode<'_>>| {
        let target = match target {
            None => Target::Absent,
            Some(target) if how.contains(RenameFlags::RENAME_EXCHANGE) => Target::Exchanged(target),
            Some(target) => Target::Replaced(target),
        };
        let rename = frontend::Rename { from, to, moved, target, whiteout: whiteout.copied() };
        rename.perform(|| latest_stamp(&touched))
    };
    require(target.is_none() || !how.contains(RenameFlags::RENAME_NOREPLACE), EEXIST)?;
    match whiteout.map(|owner| Draft::new(libc::S_IFCHR as u16, 0, owner)) {
        Some(draft) => draft.with_new_node(from.0, |new| perform(Some(new)))?,
        None => perform(None)?,
    }
    target.inspect(|target| target.server.inodes.note_unlinked(target));
    commit_names(from.0).and_then(|()| commit_names(to.0))
}
