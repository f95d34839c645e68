// SPDX-License-Identifier: GPL-2.0

//! Changing an inode's attributes, flags and extended attributes.
//!
//! Each `edit` runs under the node's lock, so that the last change to the front end's inode is also
//! the last to the node. It must not use the volume, and may run more than once.

use super::cache::WHOLE_FILE;
use super::dirty::with_room;
use super::inode::begin_change;
use super::{flags, Inode, LockedFile, PageCache};
use crate::error::Result;
use crate::lower::Time;
use crate::volume::{Attributes, XattrMode};
use core::sync::atomic::Ordering::Relaxed;

/// Stores what `edit` makes of the mode, the owner and the times.
#[inline]
pub fn change_attributes(inode: &impl Inode, edit: impl FnOnce(&mut Attributes)) -> Result {
    begin_change(inode, 0)?;
    inode.state().node.change(edit)
}

/// Sets or removes an extended attribute, together with what `edit` makes of the attributes.
pub fn set_xattr(
    inode: &impl PageCache,
    name: &[u8],
    value: Option<&[u8]>,
    mode: XattrMode,
    mut edit: impl FnMut(&mut Attributes),
) -> Result {
    begin_change(inode, value.map_or(0, <[u8]>::len))?;
    inode.state().may_have_xattrs.fetch_or(value.is_some(), Relaxed);
    with_room(inode, || inode.state().node.set_xattr(name, value, mode, &mut edit))
}

/// Replaces the [flags], and stamps the inode with the time that `now` gives.
pub fn set_flags(inode: &impl LockedFile, new: u32, now: impl FnOnce() -> Time) -> Result {
    let state = inode.state();
    flags::require_supported(new, state.kind)?;
    inode.mount().require_running()?;
    flags::require_changeable(state.flags(), new)?;
    // Writeback also takes write access away from mappings.
    if new & flags::IMMUTABLE != 0 {
        inode.write_back(WHOLE_FILE)?;
    }
    state.node.change(|stored| (stored.flags, stored.changed) = (new, now()))?;
    state.flags.store(new, Relaxed);
    Ok(())
}
