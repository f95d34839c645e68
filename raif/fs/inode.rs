// SPDX-License-Identifier: GPL-2.0

//! An inode's attributes, and its tie to the core's node.

use super::mount::Mount;
use super::{Inode, Locked, Raif};
use crate::error::Error;
use crate::level::BLOCK_SIZE;
use crate::vfs::cache::WHOLE_FILE;
use crate::vfs::errno::{EOPNOTSUPP, EPERM, ESTALE};
use crate::vfs::inode::{self, flag, Description, Extras, Kind, Operations};
use crate::vfs::memory::Array;
use crate::vfs::world::Time;
use crate::volume::{Attributes, Node, NodeId};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use kernel::error::Result;

/// An inode's node, and copies of what stat(2) and open(2) would otherwise ask it.
pub(crate) struct State {
    pub(super) node: Node,
    born: Time,
    flags: AtomicU32,
    stored_blocks: AtomicU64,
    pub(super) may_have_xattrs: AtomicBool,
    /// The file was emptied to be written anew, so its new bytes should not wait for writeback.
    pub(super) flush_at_close: AtomicBool,
}

impl State {
    pub(super) fn flags(&self) -> u32 {
        self.flags.load(Relaxed)
    }

    /// To be called after each change to what the branches hold of the file.
    pub(super) fn note_usage(&self) {
        loop {
            let blocks = self.node.usage().blocks;
            // Writebacks run side by side, and a slower one must not leave an older count.
            if self.stored_blocks.swap(blocks, Relaxed) == blocks {
                return;
            }
        }
    }
}

/// The flags of chattr(1) that a file of this kind can have.
pub(super) fn supported_flags(kind: Kind) -> u32 {
    let of_any = flag::NOATIME | flag::NODUMP;
    let of_files = of_any | flag::APPEND | flag::IMMUTABLE | flag::SYNC;
    match kind {
        Kind::Directory => of_files | flag::DIRSYNC,
        Kind::File => of_files,
        Kind::Symlink | Kind::Special | Kind::Unknown => of_any,
    }
}

pub(super) fn describe(node: Node) -> Description<Raif> {
    let stored = node.attributes();
    let Attributes { mode, uid, gid, links, device, flags, generation, has_xattrs, .. } = stored;
    let (size, blocks) = match Kind::of(mode) {
        Kind::File => (node.usage().size, node.usage().blocks),
        // Some programs take a directory of size 0 to be empty.
        Kind::Directory => (BLOCK_SIZE as u64, 1),
        Kind::Symlink | Kind::Special | Kind::Unknown => (0, 0),
    };
    let [accessed, modified, changed, born] =
        [stored.accessed, stored.modified, stored.changed, stored.born].map(Time::from);
    Description {
        number: node.id().0,
        generation,
        attributes: inode::Attributes { mode, uid, gid, accessed, modified, changed },
        links,
        device,
        flags,
        size,
        has_xattrs,
        state: State {
            node,
            born,
            flags: flags.into(),
            stored_blocks: blocks.into(),
            may_have_xattrs: has_xattrs.into(),
            flush_at_close: false.into(),
        },
    }
}

/// Copies what the VFS may have changed in `inode`. Called under the node's lock, so that the last
/// change to the inode is also the last to the node.
pub(super) fn copy_attributes(inode: &Inode, to: &mut Attributes) {
    let from = inode.attributes();
    (to.mode, to.uid, to.gid) = (from.mode, from.uid, from.gid);
    [to.accessed, to.modified, to.changed] =
        [from.accessed, from.modified, from.changed].map(Into::into);
}

impl Operations for Raif {
    fn load_inode(mount: &Mount, number: u64) -> Result<Description<Self>> {
        let description = match Node::load(mount.volume().clone(), NodeId(number)) {
            Err(Error::NotFound) => return Err(ESTALE),
            node => describe(node?),
        };
        // A file with no name is reachable only while it is open, and then its inode is cached.
        (description.links != 0).then_some(description).ok_or(ESTALE)
    }

    fn link_target(state: &State) -> Result<Array<u8>> {
        Ok(state.node.target()?.into_array())
    }

    #[inline]
    fn extras(inode: &Inode) -> Extras {
        let state = inode.state();
        // A dirty block may replace a stored one, and asking would slow down each write.
        let stored = state.stored_blocks.load(Relaxed);
        let most = stored.max(inode.size().div_ceil(BLOCK_SIZE as u64));
        let blocks = stored.saturating_add(state.node.reserved()).min(most);
        let allocated = blocks.saturating_mul(BLOCK_SIZE as u64);
        Extras { allocated, born: state.born, flags: state.flags() }
    }

    fn update(inode: &Inode, change: &mut dyn FnMut()) -> Result {
        inode.mount().begin_change(0)?;
        Ok(inode.state().node.change(|stored| {
            change();
            copy_attributes(inode, stored);
        })?)
    }

    fn truncate(inode: &Locked<'_>, size: u64) -> Result {
        inode.mount().require_running()?;
        let (state, old_size) = (inode.state(), inode.size());
        if size == 0 && old_size == 0 && state.node.usage().blocks == 0 {
            return Ok(());
        }
        let cache = inode.hold_cache();
        if size < old_size {
            inode.write_back(size - size % BLOCK_SIZE as u64..size)?;
        }
        cache.set_size(size);
        // A writeback that began earlier still carries the old size.
        inode.wait_for_writeback();
        let outcome = match size > old_size {
            true => state.node.set_size(size),
            false => state.node.cut_to(size),
        };
        if outcome.is_err() {
            // The branches still have what the cache has just dropped.
            cache.set_size(size.min(old_size).max(state.node.usage().size));
            cache.forget(size..WHOLE_FILE.end);
        }
        state.note_usage();
        state.flush_at_close.fetch_or(size == 0, Relaxed);
        Ok(outcome?)
    }

    fn set_flags(inode: &Locked<'_>, flags: u32) -> Result {
        if flags & !supported_flags(inode.kind()) != 0 {
            return Err(EOPNOTSUPP);
        }
        inode.mount().require_running()?;
        let old = inode.state().flags();
        if old != flags && old & flags & flag::IMMUTABLE != 0 {
            return Err(EPERM);
        }
        // Writeback also takes write access away from mappings.
        if flags & flag::IMMUTABLE != 0 {
            inode.write_back(WHOLE_FILE)?;
        }
        inode.state().node.change(|stored| {
            stored.flags = flags;
            stored.changed = inode.stamp().into();
        })?;
        inode.state().flags.store(flags, Relaxed);
        Ok(())
    }
}
