// SPDX-License-Identifier: GPL-2.0

//! An inode's attributes, and its tie to the core's state.

use super::mount::Mount;
use super::{Inode, Locked, Raif};
use crate::frontend::{self, flags, InodeState};
use crate::vfs::charge;
use crate::vfs::errno::ESTALE;
use crate::vfs::inode::{self, flag, Description, Extras, Operations};
use crate::vfs::memory::Array;
use crate::volume::{Attributes, NodeId};
use kernel::error::Result;

// The flags pass between the two as they are.
kernel::static_assert!(flags::APPEND == flag::APPEND && flags::IMMUTABLE == flag::IMMUTABLE);
kernel::static_assert!(flags::NOATIME == flag::NOATIME && flags::NODUMP == flag::NODUMP);
kernel::static_assert!(flags::SYNC == flag::SYNC && flags::DIRSYNC == flag::DIRSYNC);

impl frontend::Inode for Inode {
    #[inline]
    fn state(&self) -> &InodeState {
        self.state()
    }

    #[inline]
    fn mount(&self) -> &frontend::Mount {
        &self.mount().core
    }

    #[inline]
    fn caller_memory_limit(&self) -> Option<u64> {
        charge::caller_limit()
    }
}

pub(super) fn describe(description: frontend::Description) -> Description<Raif> {
    let frontend::Description { state, attributes: stored, size } = description;
    let Attributes { mode, uid, gid, links, device, flags, generation, has_xattrs, .. } = stored;
    let [accessed, modified, changed] =
        [stored.accessed, stored.modified, stored.changed].map(Into::into);
    let attributes = inode::Attributes { mode, uid, gid, accessed, modified, changed };
    let number = state.node().id().0;
    Description { state, number, generation, attributes, links, device, flags, size, has_xattrs }
}

/// Copies what the VFS may have changed in `inode`.
pub(super) fn copy_attributes(inode: &Inode, to: &mut Attributes) {
    let from = inode.attributes();
    (to.mode, to.uid, to.gid) = (from.mode, from.uid, from.gid);
    [to.accessed, to.modified, to.changed] =
        [from.accessed, from.modified, from.changed].map(Into::into);
}

impl Operations for Raif {
    fn load_inode(mount: &Mount, number: u64) -> Result<Description<Self>> {
        frontend::Description::load(&mount.core, NodeId(number))?.map(describe).ok_or(ESTALE)
    }

    fn link_target(state: &InodeState) -> Result<Array<u8>> {
        Ok(state.node().target()?.into_array())
    }

    #[inline]
    fn extras(inode: &Inode) -> Extras {
        let state = inode.state();
        let allocated = state.allocated(inode.size());
        Extras { allocated, born: state.born().into(), flags: state.flags() }
    }

    fn update(inode: &Inode, change: &mut dyn FnMut()) -> Result {
        Ok(frontend::change_attributes(inode, |stored| {
            change();
            copy_attributes(inode, stored);
        })?)
    }

    fn truncate(inode: &Locked<'_>, size: u64) -> Result {
        Ok(frontend::truncate(inode, size)?)
    }

    fn set_flags(inode: &Locked<'_>, flags: u32) -> Result {
        Ok(frontend::set_flags(inode, flags, || inode.stamp().into())?)
    }
}
