// SPDX-License-Identifier: GPL-2.0

//! What is kept for each inode that a front end has in memory, and what stat(2) shows of it.

use super::blocks::BLOCK;
use super::readahead::Streak;
use super::write_behind::Behind;
use super::Mount;
use crate::error::{Error, Result};
use crate::format::record::mode;
use crate::layout::Layout;
use crate::lower::Time;
use crate::sys::Vec;
use crate::volume::{Attributes, Node, NodeId};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

/// A front end's inode.
pub trait Inode {
    /// The state from its [`Description`].
    fn state(&self) -> &InodeState;
    /// The mount that it belongs to.
    fn mount(&self) -> &Mount;
    /// The most bytes that the calling program's control group may use, if there is a limit.
    fn caller_memory_limit(&self) -> Option<u64>;
}

/// Comes before a change to the catalog that stores `bytes` besides the usual records.
#[inline]
pub(super) fn begin_change(inode: &impl Inode, bytes: usize) -> Result {
    inode.mount().begin_change(bytes, inode.caller_memory_limit())
}

/// Answers a request of raifctl's that has come through `about`.
pub fn control(
    about: &impl Inode,
    request: &[u8],
    privileged: bool,
    is_mount_read_only: bool,
) -> Result<Vec<u8>> {
    let state = about.state();
    let reply = about.mount().volume().control_through(
        request,
        &state.node,
        privileged,
        is_mount_read_only,
    );
    // An import gives a file its blocks this way.
    if state.kind == mode::FILE {
        state.note_usage();
    }
    reply
}

/// All that goes into a new inode.
pub struct Description {
    /// What the inode is to keep.
    pub state: InodeState,
    /// Its attributes.
    pub attributes: Attributes,
    /// Its size. That of a symlink is the length of its target, and is not given here.
    pub size: u64,
}

impl Description {
    /// Reads a node that has no inode in memory. `None` means that the id is stale.
    pub fn load(mount: &Mount, id: NodeId) -> Result<Option<Self>> {
        let description = match Node::load(mount.volume().clone(), id) {
            Err(Error::NotFound) => return Ok(None),
            node => Self::of(node?),
        };
        // A file with no name is reachable only while it is open, and then its inode is in memory.
        Ok((description.attributes.links != 0).then_some(description))
    }

    #[inline]
    pub(super) fn of(node: Node) -> Self {
        let attributes = node.attributes();
        let (size, blocks) = match attributes.kind() {
            mode::FILE => {
                let usage = node.usage();
                (usage.size, usage.blocks)
            }
            // Some programs take a directory of size 0 to be empty.
            mode::DIRECTORY => (BLOCK, 1),
            _ => (0, 0),
        };
        let state = InodeState {
            node,
            kind: attributes.kind(),
            born: attributes.born,
            flags: attributes.flags.into(),
            stored_blocks: blocks.into(),
            may_have_xattrs: attributes.has_xattrs.into(),
            flush_at_close: false.into(),
            streak: Streak::default(),
            behind: Behind::default(),
        };
        Self { state, attributes, size }
    }
}

/// An inode's node, and copies of what stat(2) and open(2) would otherwise ask it.
pub struct InodeState {
    pub(super) node: Node,
    /// The type bits of its mode.
    pub(super) kind: u16,
    born: Time,
    pub(super) flags: AtomicU32,
    stored_blocks: AtomicU64,
    pub(super) may_have_xattrs: AtomicBool,
    /// The file was emptied to be written anew, so its new bytes should not wait for writeback.
    pub(super) flush_at_close: AtomicBool,
    pub(super) streak: Streak,
    pub(super) behind: Behind,
}

impl InodeState {
    /// Its node, for the calls that need no decision, such as a lookup.
    #[inline]
    pub fn node(&self) -> &Node {
        &self.node
    }

    /// When it was made.
    #[inline]
    pub fn born(&self) -> Time {
        self.born
    }

    /// Its [flags](super::flags).
    #[inline]
    pub fn flags(&self) -> u32 {
        self.flags.load(Relaxed)
    }

    /// The bytes that it takes, counting dirty ones, if programs see a length of `size`.
    #[inline]
    pub fn allocated(&self, size: u64) -> u64 {
        // A dirty block may replace a stored one, and asking would slow down each write.
        let stored = self.stored_blocks.load(Relaxed);
        let most = stored.max(size.div_ceil(BLOCK));
        stored.saturating_add(self.node.reserved()).min(most).saturating_mul(BLOCK)
    }

    /// The value of an extended attribute.
    #[inline]
    pub fn xattr(&self, name: &[u8]) -> Result<Vec<u8>> {
        match self.may_have_xattrs.load(Relaxed) {
            true => self.node.xattr(name),
            false => Err(Error::NoAttribute),
        }
    }

    /// Calls `visit` with the name of each extended attribute.
    pub fn list_xattrs(&self, visit: &mut dyn FnMut(&[u8])) -> Result {
        if !self.may_have_xattrs.load(Relaxed) {
            return Ok(());
        }
        self.node.each_xattr(&mut |name, _| {
            visit(name);
            Ok(())
        })
    }

    /// `None` unless it is a file that has been given a place.
    pub(super) fn layout(&self) -> Option<Layout> {
        Some(self.node.file().ok()?.content().body?.layout)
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
