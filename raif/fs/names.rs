// SPDX-License-Identifier: GPL-2.0

//! The directory tree.

use super::inode::{describe, supported_flags};
use super::{Inode, Locked, Raif};
use crate::lower::Time;
use crate::vfs::cache::WHOLE_FILE;
use crate::vfs::inode::{flag, Description, Kind};
use crate::vfs::names::{Draft, Operations, Place, Rename, Target};
use crate::volume::{self, NewNode, Node};
use kernel::error::Result;

const INHERITED_FLAGS: u32 = flag::DIRSYNC | flag::NOATIME | flag::NODUMP | flag::SYNC;

fn node(inode: &Inode) -> &Node {
    &inode.state().node
}

fn new_node<'a>(directory: &Inode, draft: &Draft<'a>) -> NewNode<'a> {
    let Draft { mode, uid, gid, device, target, xattrs } = *draft;
    let flags = directory.state().flags() & INHERITED_FLAGS & supported_flags(Kind::of(mode));
    NewNode { mode, uid, gid, device, flags, target, xattrs }
}

/// What a new node brings besides its records.
fn stored_bytes(draft: &Draft<'_>) -> usize {
    draft.target.len() + draft.xattrs.iter().map(|(_, value)| value.len()).sum::<usize>()
}

/// Runs `change` with a time that is later than any seen on `inodes`. Then, whether it worked or
/// not, gives them the times that their nodes have, and the `locked` ones their link counts.
fn changing<R>(
    locked: &[&Locked<'_>],
    others: &[&Inode],
    change: impl FnOnce(Time) -> crate::error::Result<R>,
) -> Result<R> {
    let inodes = || locked.iter().map(|inode| &***inode).chain(others.iter().copied());
    inodes().take(1).try_for_each(|inode| inode.mount().begin_change(0))?;
    let outcome = change(inodes().map(Inode::stamp).max().unwrap_or_default().into());
    for inode in locked {
        let stored = node(inode).attributes();
        inode.set_links(stored.links);
        inode.set_changed(stored.changed.into());
        // A file's is left alone, because a write through a mapping changes it with no lock.
        if inode.is_directory() {
            inode.set_modified(stored.modified.into());
        }
    }
    for inode in others {
        inode.set_changed(node(inode).attributes().changed.into());
    }
    Ok(outcome?)
}

/// Hands a file's bytes to the core before it takes the place of another, so that a crash leaves
/// one of the two and never an empty file.
fn prepare_to_replace(inode: &Inode, replaced: &Inode, at: &Place<'_, Raif>) -> Result {
    if inode.kind() != Kind::File || replaced.kind() != Kind::File {
        return Ok(());
    }
    node(inode).expect_name(node(&at.directory), at.name);
    inode.write_back_all_of(WHOLE_FILE)
}

impl Operations for Raif {
    fn lookup(directory: &Inode, name: &[u8]) -> Result<Option<u64>> {
        Ok(node(directory).lookup(name)?.map(|id| id.0))
    }

    fn parent(directory: &Inode) -> Result<u64> {
        Ok(node(directory).parent()?.0)
    }

    fn create(at: &Place<'_, Self>, draft: &Draft<'_>) -> Result<Description<Self>> {
        let (directory, new) = (&at.directory, new_node(&at.directory, draft));
        if let bytes @ 1.. = stored_bytes(draft) {
            directory.mount().begin_change(bytes)?;
        }
        changing(&[directory], &[], |now| node(directory).create(Some(at.name), &new, now))
            .map(describe)
    }

    fn create_unnamed(directory: &Inode, draft: &Draft<'_>) -> Result<Description<Self>> {
        directory.mount().begin_change(stored_bytes(draft))?;
        let (new, now) = (new_node(directory, draft), directory.now().into());
        Ok(describe(node(directory).create(None, &new, now)?))
    }

    fn link(at: &Place<'_, Self>, inode: &Locked<'_>) -> Result {
        let directory = &at.directory;
        changing(&[directory, inode], &[], |now| node(directory).link(at.name, node(inode), now))
    }

    fn remove(at: &Place<'_, Self>, inode: &Locked<'_>) -> Result {
        let directory = &at.directory;
        changing(&[directory, inode], &[], |now| node(directory).remove(at.name, node(inode), now))
    }

    fn rename(rename: &Rename<'_, Self>) -> Result {
        let Rename { from, to, moved, target, whiteout } = rename;
        let whiteout = whiteout.map(|draft| new_node(&from.directory, draft));
        let change = |target: Option<&Inode>, exchange, now| {
            let (from, to) = ((node(&from.directory), from.name), (node(&to.directory), to.name));
            let (moved, target, whiteout) = (node(moved), target.map(node), whiteout.as_ref());
            volume::Rename { from, to, moved, target, exchange, whiteout }.perform(now)
        };
        let (source, destination) = (&from.directory, &to.directory);
        match target {
            Target::Absent => {
                changing(&[source, destination], &[moved], |now| change(None, false, now))
            }
            Target::Replaced(target) => {
                prepare_to_replace(moved, target, to)?;
                changing(&[source, destination, target], &[moved], |now| {
                    change(Some(target), false, now)
                })
            }
            Target::Exchanged(target) => {
                prepare_to_replace(moved, target, to)?;
                prepare_to_replace(target, moved, from)?;
                changing(&[source, destination], &[moved, target], |now| {
                    change(Some(target), true, now)
                })
            }
        }
    }
}
