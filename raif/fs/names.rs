// SPDX-License-Identifier: GPL-2.0

//! The directory tree.

use super::inode::describe;
use super::{Inode, Locked, Raif};
use crate::frontend;
use crate::lower::Time;
use crate::vfs::inode::Description;
use crate::vfs::names::{Draft, Operations, Place, Rename, Target};
use crate::volume::NewNode;
use kernel::error::Result;

fn new_node<'a>(draft: &Draft<'a>) -> NewNode<'a> {
    let Draft { mode, uid, gid, device, target, xattrs } = *draft;
    NewNode { mode, uid, gid, device, flags: 0, target, xattrs }
}

/// Runs `change` with a clock that is later than any time seen on the inodes. Then, whether it worked
/// or not, gives them the times that their nodes have, and the `locked` ones their link counts.
fn changing<R>(
    locked: &[&Locked<'_>],
    others: &[&Inode],
    change: impl FnOnce(&dyn Fn() -> Time) -> crate::error::Result<R>,
) -> Result<R> {
    let inodes = || locked.iter().map(|inode| &***inode).chain(others.iter().copied());
    let outcome = change(&|| inodes().map(Inode::stamp).max().unwrap_or_default().into());
    for inode in locked {
        let stored = inode.state().node().attributes();
        inode.set_links(stored.links);
        inode.set_changed(stored.changed.into());
        // A file's is left alone, because a write through a mapping changes it with no lock.
        if inode.is_directory() {
            inode.set_modified(stored.modified.into());
        }
    }
    for inode in others {
        inode.set_changed(inode.state().node().attributes().changed.into());
    }
    Ok(outcome?)
}

impl Operations for Raif {
    fn lookup(directory: &Inode, name: &[u8]) -> Result<Option<u64>> {
        Ok(directory.state().node().lookup(name)?.map(|id| id.0))
    }

    fn parent(directory: &Inode) -> Result<u64> {
        Ok(directory.state().node().parent()?.0)
    }

    fn create(at: &Place<'_, Self>, draft: &Draft<'_>) -> Result<Description<Self>> {
        let (directory, new) = (&at.directory, new_node(draft));
        changing(&[directory], &[], |now| frontend::create(&**directory, at.name, &new, now))
            .map(describe)
    }

    fn create_unnamed(directory: &Inode, draft: &Draft<'_>) -> Result<Description<Self>> {
        let now = || directory.now().into();
        Ok(describe(frontend::create_unnamed(directory, &new_node(draft), now)?))
    }

    fn link(at: &Place<'_, Self>, inode: &Locked<'_>) -> Result {
        let Place { directory, name } = at;
        changing(&[directory, inode], &[], |now| {
            frontend::link::<Inode>(directory, name, inode, now)
        })
    }

    fn remove(at: &Place<'_, Self>, inode: &Locked<'_>) -> Result {
        let Place { directory, name } = at;
        changing(&[directory, inode], &[], |now| {
            frontend::remove::<Inode>(directory, name, inode, now)
        })
    }

    fn rename(rename: &Rename<'_, Self>) -> Result {
        let Rename { from, to, moved, target, whiteout } = rename;
        let (source, destination) = (&from.directory, &to.directory);
        let perform = |target, locked: &[&Locked<'_>], others: &[&Inode]| {
            let (from, to) = ((&**source, from.name), (&**destination, to.name));
            let whiteout = whiteout.map(new_node);
            let rename = frontend::Rename { from, to, moved, target, whiteout };
            changing(locked, others, |now| rename.perform(now))
        };
        match target {
            Target::Absent => perform(frontend::Target::Absent, &[source, destination], &[moved]),
            Target::Replaced(target) => perform(
                frontend::Target::Replaced(&**target),
                &[source, destination, target],
                &[moved],
            ),
            Target::Exchanged(target) => perform(
                frontend::Target::Exchanged(target),
                &[source, destination],
                &[moved, target],
            ),
        }
    }
}
