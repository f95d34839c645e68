// SPDX-License-Identifier: GPL-2.0

//! Extended attributes.

use super::inode::copy_attributes;
use super::{Inode, Raif};
use crate::vfs::errno::ENODATA;
use crate::vfs::memory::Array;
use crate::vfs::xattr::{Expect, Operations};
use crate::volume::XattrMode;
use core::sync::atomic::Ordering::Relaxed;
use kernel::error::Result;

impl Operations for Raif {
    fn xattr(inode: &Inode, name: &[u8]) -> Result<Array<u8>> {
        match inode.state().may_have_xattrs.load(Relaxed) {
            true => Ok(inode.state().node.xattr(name)?.into_array()),
            false => Err(ENODATA),
        }
    }

    fn list_xattrs(inode: &Inode, visit: &mut dyn FnMut(&[u8])) -> Result {
        if inode.state().may_have_xattrs.load(Relaxed) {
            inode.state().node.each_xattr(&mut |name, _| {
                visit(name);
                Ok(())
            })?;
        }
        Ok(())
    }

    fn set_xattr(
        inode: &Inode,
        name: &[u8],
        value: Option<&[u8]>,
        expect: Expect,
        change: &mut dyn FnMut(),
    ) -> Result {
        inode.mount().begin_change(value.map_or(0, <[u8]>::len))?;
        let mode = match expect {
            Expect::Anything => XattrMode::Any,
            Expect::Absent => XattrMode::Create,
            Expect::Present => XattrMode::Replace,
        };
        inode.state().may_have_xattrs.fetch_or(value.is_some(), Relaxed);
        Ok(inode.state().node.set_xattr(name, value, mode, |stored| {
            change();
            copy_attributes(inode, stored);
        })?)
    }
}
